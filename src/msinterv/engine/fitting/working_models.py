"""Fitting the working models, once without each fold."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Bools
from msinterv._util.frames import arrays_of, copied_rows
from msinterv.contracts import registry
from msinterv.contracts.learner import Hazard, Learner, Stays, ZeroHazard
from msinterv.contracts.model import CENSORED, Transition
from msinterv.data.cohort import Cohort
from msinterv.data.courses import Sojourns
from msinterv.engine.analysis import Analysis
from msinterv.engine.fitting.deferred import Deferred, OnDemand, is_needed, needed_states
from msinterv.engine.fitting.periods import ByPeriod, Periods
from msinterv.engine.history.models import RowModels
from msinterv.engine.history.population import EVERYONE
from msinterv.engine.history.roles import GIVEN_BASELINE
from msinterv.engine.history.rulebook import Rulebook
from msinterv.engine.history.scope import (
    always_on_rows,
    needs_baseline_fits,
    protocols_of,
)
from msinterv.engine.history.trial_time import person_time_of
from msinterv.engine.prediction import check_ignores_row_start
from msinterv.engine.strategy import ExitOrder
from msinterv.engine.timegrid.ties import ends_by_treatment, in_order
from msinterv.errors import DataError, PluginError

LARGE_COHORT = 20_000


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
        if treatment_last and exits.treatment is not None:
            order = (*order[1:], exits.treatment)
        found += [
            _Job((state, target), frozenset(order[:at]), exit_order if treatment_last else None)
            for at, target in enumerate(order)
        ]
    return found


def _sojourns(analysis: Analysis, job: _Job) -> tuple[Sojourns, Periods | None]:
    """The stays in the job's state, and their periods if the hazard does not act at entry."""
    cohort, grid, (state, target) = analysis.cohort, analysis.targets.payoffs.grid, job.move
    if job.exit_order is None or grid.observed is None:
        return cohort.sojourns[state], None
    exit_order = dict(job.exit_order)
    sojourns = in_order(cohort, exit_order, grid.resolution)[state]
    treated = ends_by_treatment(cohort, state, exit_order[state])
    at_once = sojourns.exit - sojourns.entry < 0.75 * grid.resolution
    if target == exit_order[state].treatment:
        acts_at_entry = state == cohort.model.initial or bool((at_once & treated).any())
    else:
        acts_at_entry = state == cohort.model.initial and bool((at_once & ~treated).any())
    return sojourns, None if acts_at_entry else Periods(grid.observed, grid.resolution)


def _stays(analysis: Analysis, training: Bools, job: _Job, sojourns: Sojourns) -> Stays:
    cohort, (state, target) = analysis.at_baseline, job.move
    targets, rows = cohort.model.exits(state), np.flatnonzero(training[sojourns.subject])
    subjects, ends = sojourns.subject[rows], sojourns.target[rows]
    return Stays(
        role=cohort.model.role(state, target),
        covariates=copied_rows(cohort.covariates, subjects),
        entry=sojourns.entry[rows],
        exit=sojourns.exit[rows],
        event=ends == (-1 if target == CENSORED else targets.index(target)),
        preempted=np.array([each in job.earlier for each in (*targets, CENSORED)])[ends],
        weights=cohort.weights[subjects],
        groups=analysis.unit[subjects],
        delayed_entry=bool(sojourns.entry.any()),
        resolution=analysis.targets.payoffs.grid.resolution,
        everyone=cohort.covariates,
    )


def _baseline_learner(analysis: Analysis, move: Transition) -> Learner:
    """The learner of a hazard that is given the baseline covariates."""
    suffix = GIVEN_BASELINE if always_on_rows(analysis.cohort) else ""
    return analysis.learner_for(analysis.cohort.model.role(*move) + suffix, False)


def _row_learner(analysis: Analysis, models: RowModels, role: str) -> Learner:
    """The learner of a model that is fitted on the rows."""
    learner, which = analysis.learner_for(role, role in models.discrete), models.by_role[role]
    if which.kind != "first treatment" and not learner.handles_delayed_entry:
        raise DataError(
            f"The learner {type(learner).__name__} cannot take delayed entry, which the working "
            f"model {which.role!r} needs to follow each subject's rows. Choose another, such as "
            '"cox" or "boosting".'
        )
    return learner


def _without_idle_starting_values(stays: Stays, cohort: Cohort) -> Stays:
    """Leave out a changing covariate that says nothing at time 0: that is no mistake to warn of.

    A count starts alike for everyone, and a lag starts as a copy of its covariate.
    """
    assert cohort.history is not None
    kept: dict[str, Any] = {}
    for name, values in arrays_of(stays.covariates).items():
        others = (np.asarray(each) for each in (values[:1].repeat(len(values)), *kept.values()))
        if name not in cohort.history.values or not any(np.array_equal(values, e) for e in others):
            kept[name] = values
    return attrs.evolve(stays, covariates=stays.covariates[list(kept)])


def _row_models(analysis: Analysis) -> RowModels | None:
    """The working models on rows of person-time, if a strategy is followed along the history."""
    cohort = analysis.cohort
    if not (strategies := analysis.targets.along_history):
        return None
    person_time = person_time_of(cohort, analysis.grid)
    rulebooks = [
        Rulebook(s.name, protocols_of(s, cohort), person_time.treatments) for s in strategies
    ]
    return RowModels(person_time, rulebooks, analysis.targets.population != EVERYONE)


def _fit(
    analysis: Analysis, models: RowModels | None, repeat: int, fold: int, job: _Job | str
) -> Hazard:
    training, what = analysis.training(repeat, fold), job.move if isinstance(job, _Job) else job
    if isinstance(job, _Job):
        (sojourns, periods), learner = (
            _sojourns(analysis, job),
            _baseline_learner(analysis, job.move),
        )
        stays = _stays(analysis, training, job, sojourns)
        stays = stays if periods is None else periods.shown(stays)
    else:
        assert models is not None
        learner, periods = _row_learner(analysis, models, job), None
        stays = models.stays(models.by_role[job], analysis.unit, training)
    at_time_zero = isinstance(job, _Job) or (models and models.by_role[job].is_at_time_zero)
    defaults = map(registry.bundled_learner, ("logistic", "cox"))
    if at_time_zero and analysis.cohort.history is not None and learner in defaults:
        stays = _without_idle_starting_values(stays, analysis.cohort)
    if not stays.event.any():
        return ZeroHazard()
    with parallel.single_threaded_blas():
        hazard = learner.fit(stays, analysis.seed_for(repeat, fold, what))
    if not isinstance(hazard, Hazard):
        raise PluginError(
            f"{type(learner).__name__}.fit returned {type(hazard).__name__}; it must return a "
            "msinterv.Hazard."
        )
    if stays.split:
        check_ignores_row_start(hazard, stays)
    return hazard if periods is None else ByPeriod(hazard, periods)


@attrs.frozen(eq=False)
class Fits:
    """The hazards that were fitted without each `(repeat, fold)`.

    Attributes
    ----------
    at_baseline
        Those given the baseline covariates, for each order of exits.
    current, models
        Those given the current covariates, and what they are about. They are empty and None if no
        strategy is followed along the history.
    """

    at_baseline: Mapping[ExitOrder, Mapping[tuple[int, int], OnDemand[Transition]]]
    current: Mapping[tuple[int, int], OnDemand[str]]
    models: RowModels | None

    def without(self, role: str) -> "Fits":
        """As if that hazard of the rows were 0."""
        zero = {role: ZeroHazard()} if self.models and role in self.models.by_role else {}
        current = {part: OnDemand({**each.held, **zero}) for part, each in self.current.items()}
        return attrs.evolve(self, current=current)

    def named(self, cohort: Cohort) -> Iterator[tuple[str, tuple[int, int], Hazard | Deferred]]:
        """Each fit, after its working model's name and its `(repeat, fold)`."""
        given = GIVEN_BASELINE * always_on_rows(cohort)
        for folds in self.at_baseline.values():
            for part, hazards in folds.items():
                yield from (
                    (cohort.model.role(*k) + given, part, v) for k, v in hazards.held.items()
                )
        for part, by_role in self.current.items():
            yield from ((role, part, hazard) for role, hazard in by_role.held.items())


def fit_working_models(analysis: Analysis) -> Fits:
    cohort, strategies = analysis.cohort, analysis.targets.strategies
    models = _row_models(analysis)
    last = analysis.targets.payoffs.grid.treatment_last
    jobs = {
        each.exit_order: [
            job
            for job in _jobs(each.exit_order, last)
            # Along the history, the baseline values say only how the first state is left.
            if not always_on_rows(cohort) or job.move[0] == cohort.model.initial
        ]
        for each in strategies
        if needs_baseline_fits(each, cohort)
    }
    roles = [] if models is None else list(models.by_role)
    parts = [
        (r, int(fold))
        for r, split in enumerate(analysis.splits)
        for fold in np.flatnonzero(np.bincount(split))
    ]
    distinct: list[_Job | str] = [*dict.fromkeys(itertools.chain(*jobs.values())), *roles]
    needed = {r for r in roles if is_needed(r, analysis)} - (models.idle if models else set())
    states, work = needed_states(analysis.targets), []
    fitted: dict[tuple[tuple[int, int], _Job | str], Any] = {}
    for part, job in itertools.product(parts, distinct):
        if job.move[0] in states if isinstance(job, _Job) else job in needed:
            work.append((part, job))
        else:
            fitted[part, job] = Deferred(functools.partial(_fit, analysis, models, *part, job))
    hazards = parallel.run(
        _fit,
        ((analysis, models, *part, job) for part, job in work),
        total=len(work),
        label="Fitting working models",
        n_jobs=analysis.n_jobs,
        progress=analysis.progress,
        large=len(cohort) >= LARGE_COHORT,
    )
    with parallel.single_threaded_blas():
        fitted |= dict(zip(work, hazards, strict=True))
    if models is not None:
        models.forget_rows()
    return Fits(
        {
            order: {part: OnDemand({job.move: fitted[part, job] for job in its}) for part in parts}
            for order, its in jobs.items()
        },
        {part: OnDemand({r: fitted[part, r] for r in roles}) for part in parts if models},
        models,
    )


def learners_by_role(analysis: Analysis, fits: Fits) -> dict[str, Learner]:
    """The learner of every role that the model or the fits have."""
    cohort = analysis.cohort
    found = {role: _baseline_learner(analysis, move) for role, move in cohort.model.roles.items()}
    if always_on_rows(cohort):
        fitted = {role for role, _, _ in fits.named(cohort)}
        given = {role + GIVEN_BASELINE: each for role, each in found.items()}
        found |= {role: each for role, each in given.items() if role in fitted}
    if (models := fits.models) is not None:
        found |= {role: _row_learner(analysis, models, role) for role in models.by_role}
    return found
