"""Which contrasts a report shows."""

from collections.abc import Iterable
from typing import Any

from msinterv.contracts.treatments import NOT_STARTED
from msinterv.data.cohort import Cohort
from msinterv.engine.history.scope import protocols_of
from msinterv.engine.strategy import Strategy, reference_among
from msinterv.errors import DataError
from msinterv.results.contrast import Contrast
from msinterv.results.estimates import Estimates
from msinterv.results.reporting.design import Adherence, adherence


def default_contrasts(estimates: Estimates) -> list[Contrast]:
    """Each intervention against never-treat, or else the natural course, or else the first.

    Two or more by intention to treat are compared with each other, and so are the rest.
    """
    analysis = estimates.influence.analysis
    strategies, cohort = analysis.targets.strategies, analysis.cohort
    assigned = [each for each in strategies if adherence(each, cohort) is Adherence.ASSIGNED]
    trials = [assigned, [each for each in strategies if each not in assigned]]
    contrasts = []
    for arms in trials if min(map(len, trials)) > 1 else [list(strategies)]:
        untreated = (each for each in arms if _begins_untreated(each, cohort))
        reference = reference_among(arms) or next(untreated, arms[0])
        others = (each.name for each in arms if each is not reference)
        contrasts += [Contrast.of(estimates, name, reference.name, "difference") for name in others]
    return contrasts


def _begins_untreated(strategy: Strategy, cohort: Cohort) -> bool:
    """Whether it assigns no treatment at time 0."""
    if cohort.model.treatment is None:
        return False
    return all(each.first == NOT_STARTED for each, _ in protocols_of(strategy, cohort))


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
