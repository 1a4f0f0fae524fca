"""What the user must be told of the strategies that are followed along the history."""

from collections.abc import Iterator

import numpy as np

from msinterv.contracts.regressor import Regressor
from msinterv.data.cohort import Cohort
from msinterv.engine.analysis import Analysis, last_seen
from msinterv.engine.history.influence import TIME_LEFT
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
        yield WorkingModelWarning(f"The value regressions: {note}")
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
        )
    yield from _about_visits(analysis.cohort)


def _about_visits(cohort: Cohort) -> Iterator[MsintervWarning]:
    """A start that can come only at one's own visits has no hazard between them."""
    if cohort.history is None:
        return
    history, treated = cohort.history, cohort.visits[cohort.model.transient[1]]
    start = np.full(len(cohort), np.nan)
    start[treated.subject] = treated.entry
    at_visit = (history.time == start[history.subject]) & (history.time > 0)
    # Rows that are split at the start of treatment repeat the values of the row before.
    rows = np.flatnonzero(at_visit)
    new = (history.values.take(rows).to_numpy() != history.values.take(rows - 1).to_numpy()).any(
        axis=1
    )
    times, later = history.time[rows[new]], np.count_nonzero(treated.entry)
    if times.size < max(later / 2, 10):
        return
    distinct, counts = np.unique(history.time, return_counts=True)
    followed = len(cohort) - np.sort(last_seen(cohort)).searchsorted(times)
    if np.median(counts[distinct.searchsorted(times)] / followed) < 0.5:
        yield DataWarning(
            f"{times.size / later:.0%} of the starts of treatment fall on the subject's own "
            "visits, which come at different times for different subjects. The hazard of "
            "treatment is modelled as smooth in time, so the weights are approximate. Add the time "
            "since the last measurement with cohort.with_history(since=...), or group time into "
            "periods that hold about one visit each."
        )
