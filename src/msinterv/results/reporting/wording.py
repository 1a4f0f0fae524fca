"""A user's names in the sentences of a report."""

from collections.abc import Sequence

from msinterv._util.text import in_a_row
from msinterv.data.cohort import Cohort


def quoted(name: str) -> str:
    return f"“{name}”"


def some_of(labels: Sequence[str], most: int = 8) -> str:
    """As in "age, sex and 3 more"."""
    names = [quoted(each) if "," in each else each for each in labels[:most]]
    return in_a_row(names + [f"{len(labels) - len(names)} more"] * (len(labels) > len(names)))


def exclusion(reason: str, cohort: Cohort) -> str:
    """A reason for dropping subjects, with the covariates by their labels."""
    for name, label in cohort.labels.covariates.items():
        reason = reason.replace(f"Covariate {name!r}", label)
    return reason
