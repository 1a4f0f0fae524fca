"""What the user must be told of the strategies that are followed along the history."""

from collections.abc import Iterator

from msinterv.contracts.regressor import Regressor
from msinterv.data.cohort import Cohort
from msinterv.engine.analysis import Analysis
from msinterv.engine.checks.wording import FITTED_OTHERWISE, nobody_like_them
from msinterv.engine.history.influence import TIME_LEFT
from msinterv.engine.history.own_visits import OwnVisits
from msinterv.engine.history.pieces import ENTRY, STOPPED
from msinterv.engine.tallies import Incidents
from msinterv.errors import (
    DataError,
    DataWarning,
    MsintervWarning,
    SupportWarning,
    WorkingModelWarning,
)

# Shares of the cohort that a strategy treats at times when the data show nobody like them starting.
_NOTABLE, _HOPELESS = 0.05, 0.5


def check_regressor(regressor: Regressor, cohort: Cohort) -> None:
    changing = [] if cohort.history is None else list(cohort.history.values)
    regressor.check_covariates([*cohort.covariates, *changing, ENTRY, STOPPED, TIME_LEFT])


def about_history(analysis: Analysis, incidents: Incidents) -> Iterator[MsintervWarning]:
    for note in incidents.regressions:
        yield WorkingModelWarning(f"The value regressions: {note}", gist=FITTED_OTHERWISE)
    total = analysis.cohort.weights.sum() * len(analysis.splits)
    for strategy in analysis.targets.strategies:
        share = min(incidents.unsupported.get(strategy.name, 0.0) / total, 1.0)
        if share < _NOTABLE or not strategy.has_influence_function:
            continue
        problem = (
            f"{strategy.name!r} starts treatment for about {share:.0%} of the cohort at times when "
            "the data show nobody like them starting."
        )
        repair = (
            "Move or lengthen the grace period, and check that it is in the data's unit of time."
        )
        if share > _HOPELESS:
            raise DataError(f"{problem} {repair}")
        yield SupportWarning(
            f"{problem} That part rests on the value regressions alone. {repair}",
            interventions=[strategy.name],
            gist=nobody_like_them(strategy.name),
        )
    for name, why in incidents.idle_triggers.items():
        yield DataWarning(
            f"The condition of {name!r} {why}. Check its unit, and the spelling of any level.",
            interventions=[name],
        )
    if incidents.smoothed and (own := OwnVisits.of(analysis.cohort)) is not None:
        for name in incidents.smoothed:
            yield SupportWarning(
                f"{own.share:.0%} of the starts of treatment fall on the subject's own visits, but "
                f"{name!r} also starts it between visits. Its weights take the hazard of treatment "
                "as smooth in time, so its estimate is approximate. A strategy that acts at visits "
                "needs no such step: TreatWhen with no grace period, ScaleHazard, or never.",
                interventions=[name],
                gist=f"The estimate for {name!r} is approximate: it starts treatment between "
                "visits, and in the data treatment tends to start at one.",
            )
