"""Checking which strategies and covariates a question about patients is to use."""

from collections.abc import Iterable

from msinterv._util.options import as_names
from msinterv.errors import DataError, unknown_name
from msinterv.inference.influence import Influence


def strategies(influence: Influence, names: str | Iterable[str] | None, repair: str) -> list[str]:
    """These interventions, or all of them. Each must have influence values."""
    if not influence.is_plain:
        raise DataError(
            "A landmark's estimates and a rate while alive are ratios of means, which cannot be "
            "taken by covariate. Ask for a risk or a mean count, or use by= for subgroups."
        )
    found = list(influence.found if names is None else dict.fromkeys(as_names(names)))
    if not found:
        raise DataError("interventions= is empty. Name some, or leave it out to use them all.")
    for name in found:
        if influence.needs_resamples(name):
            raise DataError(
                f"{name!r} treats at times to which the data give no probability, so it has no "
                "influence values to regress on covariates. Estimate a window around that time in "
                f"its place{repair}."
            )
    return found


def covariates(influence: Influence, names: str | Iterable[str] | None) -> list[str]:
    """These baseline covariates, or all of them. One that changes counts by its value at time 0."""
    adjusted = list(influence.analysis.at_baseline.covariates.columns)
    known = list(influence.analysis.cohort.for_subgroups().columns)
    if not known:
        raise DataError(
            "The cohort has no covariates. Read it with covariates=, and estimate again."
        )
    try:
        found = (
            [each for each in adjusted if each in known]
            if names is None
            else list(dict.fromkeys(as_names(names)))
        )
    except TypeError:
        found = []
    if not found:
        raise DataError(f"Name one or more of the cohort's covariates, not {names!r}.")
    for name in found:
        if name not in known:
            raise DataError(
                f"{unknown_name('covariate', name, known)} To use another, add it to the cohort's "
                "covariates and estimate again."
            )
    return found
