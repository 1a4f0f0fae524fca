"""Warnings about the strategies that are followed along the history."""

from collections.abc import Iterator, Sequence

from msinterv.contracts.regressor import Regressor
from msinterv.data.cohort import Cohort
from msinterv.engine.analysis import Analysis
from msinterv.engine.checks.findings import Finding, as_warnings
from msinterv.engine.checks.wording import FITTED_OTHERWISE, NOBODY_LIKE_THEM, WHO
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.history import roles
from msinterv.engine.history.rulebook import Rulebook
from msinterv.engine.history.scope import protocols_of
from msinterv.engine.strategy import Strategy
from msinterv.engine.warning_counts import WarningCounts
from msinterv.errors import DataError, DataWarning, MsintervWarning, WorkingModelWarning

# Shares of the cohort whose treatment a strategy changes when the data show no such change.
_NOTABLE, _HOPELESS = 0.05, 0.5


def check_regressor(regressor: Regressor, cohort: Cohort) -> None:
    changing = [] if cohort.history is None else list(cohort.history.values)
    added = roles.ENTRY, roles.LAST_CHANGE, roles.HAS_STOPPED, roles.TIME_LEFT
    regressor.check_covariates([*cohort.covariates, *changing, *added])


def refuse_what_nobody_did(cohort: Cohort, strategies: Sequence[Strategy]) -> None:
    for each in strategies:
        Rulebook(
            each.name, protocols_of(each, cohort), cohort.course_of_treatment()
        ).refuse_what_nobody_did()


def about_history(
    analysis: Analysis, fits: Fits, counts: WarningCounts
) -> Iterator[MsintervWarning]:
    for note in counts.regressions:
        yield WorkingModelWarning(f"The value regressions: {note}", gist=FITTED_OTHERWISE)
    yield from as_warnings(_about_rules(analysis, fits, counts))


def _about_rules(analysis: Analysis, fits: Fits, counts: WarningCounts) -> Iterator[Finding]:
    total = analysis.cohort.weights.sum() * len(analysis.splits)
    for strategy in analysis.targets.strategies:
        share = min(counts.unsupported.get(strategy.name, 0.0) / total, 1.0)
        if share < _NOTABLE or not strategy.has_influence_function:
            continue
        problem = (
            f"Under {WHO}, treatment changes for about {share:.0%} of the cohort at times when the "
            "data show nobody like them starting, stopping or switching in that way."
        )
        repair = (
            "Move or lengthen the grace period, and check that it is in the data's unit of time."
        )
        if share > _HOPELESS:
            raise DataError(f"{problem.replace(WHO, repr(strategy.name))} {repair}")
        yield Finding(
            cause="unsupported",
            strategy=strategy.name,
            problem=problem,
            advice=f"That part rests on the value regressions alone. {repair}",
            gist=NOBODY_LIKE_THEM,
        )
    for name, why in counts.idle_triggers.items():
        yield Finding(
            cause="idle condition",
            strategy=name,
            problem=f"The condition of {WHO} {why}.",
            advice="Check its unit, and the spelling of any level.",
            category=DataWarning,
        )
    if counts.smoothed and fits.models is not None:
        share = max(each.share for each in fits.models.at_visits.values())
        for name in counts.smoothed:
            yield Finding(
                cause="between visits",
                strategy=name,
                problem=f"{share:.0%} of the changes of treatment fall on the subject's own "
                f"visits, but under {WHO} it also changes between visits.",
                advice="The weights take the hazard of treatment as smooth in time, so the "
                "estimate is approximate. A strategy that acts at visits needs no such step: "
                "TreatWhen with no grace period, ScaleHazard, or never.",
                gist=f"The estimate for {WHO} is approximate: it changes treatment between visits, "
                "and in the data treatment tends to change at one.",
            )
