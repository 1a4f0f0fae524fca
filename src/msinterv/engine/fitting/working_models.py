"""Fitting the working models, once without each fold."""

import itertools
import zlib
from collections.abc import Mapping
from typing import TypeAlias

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv.contracts.learner import Hazard, Stays, ZeroHazard
from msinterv.contracts.model import CENSORED, Transition
from msinterv.data.cohort import Visits
from msinterv.engine.analysis import Analysis
from msinterv.engine.fitting.periods import ByPeriod, Periods
from msinterv.engine.prediction import Hazards
from msinterv.engine.strategy import ExitOrder
from msinterv.engine.timegrid.ties import ends_by_lead, in_order
from msinterv.errors import PluginError

_LARGE_COHORT = 20_000


@attrs.frozen
class _Job:
    """One working model: its transition, and the exits that come before it in a tie.

    If treatment comes last, the stays themselves depend on every state's `exit_order`.
    """

    move: Transition
    earlier: frozenset[str]
    exit_order: ExitOrder | None


def _jobs(exit_order: ExitOrder, treatment_last: bool) -> list[_Job]:
    found = []
    for state, exits in exit_order:
        order = (*exits.order, CENSORED)
        if treatment_last and exits.lead is not None:
            order = (*order[1:], exits.lead)
        found += [
            _Job((state, target), frozenset(order[:at]), exit_order if treatment_last else None)
            for at, target in enumerate(order)
        ]
    return found


def _visits(analysis: Analysis, job: _Job) -> tuple[Visits, Periods | None]:
    """The stays in the job's state, and their periods if the hazard does not act at entry."""
    cohort, grid, (state, target) = analysis.cohort, analysis.targets.payoffs.grid, job.move
    if job.exit_order is None or grid.observed is None:
        return cohort.visits[state], None
    exit_order = dict(job.exit_order)
    visits = in_order(cohort, exit_order, grid.resolution)[state]
    lead = ends_by_lead(cohort, state, exit_order[state])
    at_once = visits.exit - visits.entry < 0.75 * grid.resolution
    if target == exit_order[state].lead:
        acts_at_entry = state == cohort.model.initial or (at_once & lead).any()
    else:
        acts_at_entry = state == cohort.model.initial and (at_once & ~lead).any()
    return visits, None if acts_at_entry else Periods(grid.observed, grid.resolution)


def _fit(analysis: Analysis, repeat: int, fold: int, job: _Job) -> Hazard:
    cohort, learner, split = analysis.cohort, analysis.learners[job.move], analysis.splits[repeat]
    state, target = job.move
    (visits, periods), targets = _visits(analysis, job), cohort.model.exits(state)
    rows = np.flatnonzero(split[visits.subject] != (fold if split.any() else -1))
    subjects, ends = visits.subject[rows], visits.target[rows]
    event = ends == (-1 if target == CENSORED else targets.index(target))
    if not event.any():
        return ZeroHazard()
    stays = Stays(
        role=cohort.model.role(state, target),
        covariates=cohort.covariates.take(subjects).reset_index(drop=True),
        entry=visits.entry[rows],
        exit=visits.exit[rows],
        event=event,
        preempted=np.array([each in job.earlier for each in (*targets, CENSORED)])[ends],
        weights=cohort.weights[subjects],
        groups=analysis.unit[subjects],
        delayed_entry=bool(visits.entry.any()),
        resolution=analysis.targets.payoffs.grid.resolution,
    )
    if periods is not None and not (stays := periods.shown(stays)).event.any():
        return ZeroHazard()
    key = [analysis.seed, repeat, fold, zlib.crc32(repr(job.move).encode())]
    with parallel.single_threaded_blas():
        hazard = learner.fit(stays, int(np.random.SeedSequence(key).generate_state(1)[0]) >> 1)
    if not isinstance(hazard, Hazard):
        raise PluginError(
            f"{type(learner).__name__}.fit returned {type(hazard).__name__}; it must return a "
            "msinterv.Hazard."
        )
    return hazard if periods is None else ByPeriod(hazard, periods)


Fits: TypeAlias = Mapping[ExitOrder, Mapping[tuple[int, int], Hazards]]


def fit_working_models(analysis: Analysis) -> Fits:
    """For each order of exits, and each `(repeat, fold)`, the hazards fitted without that fold."""
    last = analysis.targets.payoffs.grid.treatment_last
    exit_orders = {
        each.exit_order: _jobs(each.exit_order, last) for each in analysis.targets.strategies
    }
    parts = [(r, int(fold)) for r, split in enumerate(analysis.splits) for fold in np.unique(split)]
    jobs = list(dict.fromkeys(job for each in exit_orders.values() for job in each))
    work = list(itertools.product(parts, jobs))
    hazards = parallel.run(
        _fit,
        ((analysis, *part, job) for part, job in work),
        total=len(work),
        label="Fitting working models",
        n_jobs=analysis.n_jobs,
        progress=analysis.progress,
        large=len(analysis.cohort) >= _LARGE_COHORT,
    )
    with parallel.single_threaded_blas():
        fitted = dict(zip(work, hazards, strict=True))
    return {
        exit_order: {part: {job.move: fitted[part, job] for job in own} for part in parts}
        for exit_order, own in exit_orders.items()
    }
