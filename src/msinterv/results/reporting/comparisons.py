"""Which contrasts a report shows."""

from collections.abc import Iterable
from typing import Any

from msinterv.engine.strategy import reference_among
from msinterv.errors import DataError
from msinterv.results.contrast import Contrast
from msinterv.results.estimates import Estimates


def default_contrasts(estimates: Estimates) -> list[Contrast]:
    """Each intervention against never-treat, or else the natural course, or else the first."""
    strategies = estimates.influence.analysis.targets.strategies
    reference = reference_among(strategies) or strategies[0]
    others = (each.name for each in strategies if each is not reference)
    return [Contrast.of(estimates, name, reference.name, "difference") for name in others]


def checked_contrasts(contrasts: object, result: Estimates) -> list[Contrast]:
    given: list[Any] = list(contrasts) if isinstance(contrasts, Iterable) else [contrasts]
    for each in given:
        if not isinstance(each, Contrast):
            raise DataError(
                f"contrasts= holds a {type(each).__name__}. Give a list of contrasts, as in "
                '[result.contrast("early", "never")].'
            )
        mine, theirs = result.influence, each.influence
        same = theirs.analysis.splits is mine.analysis.splits
        if not same or theirs.imputations != mine.imputations:
            raise DataError(
                f"The contrast of {each.first!r} with {each.second!r} comes from another analysis, "
                "which this page's settings and diagnostics would not describe. Make it from this "
                "result, or pass it in extras=."
            )
    return given
