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
from msinterv.engine.analysis import Analysis
from msinterv.engine.prediction import Hazards
from msinterv.engine.strategy import ExitOrder
from msinterv.errors import PluginError

_LARGE_COHORT = 20_000


@attrs.frozen
class _Job:
    """One working model: its transition, and the exits that come before it in a tie."""

    move: Transition
    earlier: frozenset[str]


def _jobs(exit_order: ExitOrder) -> list[_Job]:
    return [
        _Job((state, target), frozenset(exits.order[:position]))
        for state, exits in exit_order
        for position, target in enumerate((*exits.order, CENSORED))
    ]


def _fit(analysis: Analysis, repeat: int, fold: int, job: _Job) -> Hazard:
    cohort, learner, split = analysis.cohort, analysis.learners[job.move], analysis.splits[repeat]
    state, target = job.move
    visits, targets = cohort.visits[state], cohort.model.exits(state)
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
        preempted=np.array([*(each in job.earlier for each in targets), False])[ends],
        weights=cohort.weights[subjects],
        groups=analysis.unit[subjects],
        delayed_entry=state != cohort.model.initial,
        resolution=analysis.targets.payoffs.grid.resolution,
    )
    key = [analysis.seed, repeat, fold, zlib.crc32(repr(job.move).encode())]
    with parallel.single_threaded_blas():
        hazard = learner.fit(stays, int(np.random.SeedSequence(key).generate_state(1)[0]) >> 1)
    if not isinstance(hazard, Hazard):
        raise PluginError(
            f"{type(learner).__name__}.fit returned {type(hazard).__name__}; it must return a "
            "msinterv.Hazard."
        )
    return hazard


Fits: TypeAlias = Mapping[ExitOrder, Mapping[tuple[int, int], Hazards]]


def fit_working_models(analysis: Analysis) -> Fits:
    """For each order of exits, and each `(repeat, fold)`, the hazards fitted without that fold."""
    exit_orders = dict.fromkeys(each.exit_order for each in analysis.targets.strategies)
    parts = [(r, int(fold)) for r, split in enumerate(analysis.splits) for fold in np.unique(split)]
    jobs = list(dict.fromkeys(job for exit_order in exit_orders for job in _jobs(exit_order)))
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
        exit_order: {
            part: {job.move: fitted[part, job] for job in _jobs(exit_order)} for part in parts
        }
        for exit_order in exit_orders
    }
