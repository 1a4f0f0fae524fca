"""The names that a learner's options can refer to."""

import difflib
import re
from collections.abc import Iterable, Sequence

import msinterv as msi

ENTRY = "entry_time"

# The core's tolerance for times that differ only by floating-point noise.
TIME_TOLERANCE = 1e-11


def as_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    """One name, several or none, without repeats."""
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names or ()))


def listed(names: Sequence[object], most: int = 8) -> str:
    """The first few names, quoted."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def nearest(name: object, known: Sequence[str]) -> str:
    """A sentence or two that offer the known names, the nearest first."""
    near = difflib.get_close_matches(str(name), known, n=1)
    return f"{f'Did you mean {near[0]!r}? ' if near else ''}The choices are {listed(known, 20)}."


def require(names: Iterable[str], stays: msi.Stays, option: str) -> None:
    """Refuse a name that is neither a covariate nor the entry time."""
    columns = stays.covariates.columns
    for name in names:
        if name == ENTRY and name in columns and not stays.split:
            raise msi.DataError(
                f"A covariate is called {ENTRY!r}, which stands for the time of entry into a "
                "state. Rename the column."
            )
        if name != ENTRY and name not in columns:
            raise msi.DataError(
                f"{option} of the working model {stays.role!r} names {name!r}, which is not one "
                f"of the cohort's covariates. {nearest(name, [*columns, ENTRY])}"
            )


def used_by(formula: str | None, covariates: Sequence[str]) -> list[str]:
    """The covariates that a formula names. No formula means all of them."""
    return [
        name
        for name in covariates
        if formula is None or re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", formula)
    ]
