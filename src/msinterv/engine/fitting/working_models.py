"""Choosing and fitting the working models."""

import itertools
import zlib
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Ints
from msinterv.contracts import registry
from msinterv.contracts.learner import Hazard, Learner, Stays, ZeroHazard
from msinterv.contracts.model import CENSORED, MultistateModel, Transition
from msinterv.data.cohort import Cohort
from msinterv.engine.fitting.prediction import Hazards
from msinterv.engine.strategy import ExitOrder
from msinterv.errors import DataError, PluginError, unknown_name

LearnerChoice: TypeAlias = Learner | str | Mapping[str | tuple[str, str], Learner | str]

_LARGE_COHORT = 20_000


def choose_learners(choice: LearnerChoice, model: MultistateModel) -> dict[Transition, Learner]:
    """The learner for each working model. An unsuitable one is refused before any fitting."""
    roles = model.roles
    given: dict[object, Learner] = {}
    for key, each in (choice if isinstance(choice, Mapping) else {"default": choice}).items():
        given[_role(key, model)] = registry.resolve("learner", Learner, each)
    chosen = {}
    for role, move in roles.items():
        keys = [role, role.partition(":")[0], "default"]
        if move[1] == CENSORED and model.treatment is None:
            keys.insert(1, "censoring")
        found = (given[each] for each in keys if each in given)
        chosen[move] = learner = next(found, None) or registry.get_learner("cox")
        if move[0] != model.initial and not learner.handles_delayed_entry:
            later = [name for name, (origin, _) in roles.items() if origin != model.initial]
            raise DataError(
                f"The learner {type(learner).__name__} cannot take delayed entry, which the "
                f"working model {role!r} has. Choose another learner for {later}, as in "
                f'learners={{"default": this one, {role!r}: "cox"}}.'
            )
    return chosen


def _role(key: object, model: MultistateModel) -> str:
    if isinstance(key, tuple) and len(key) == 2:
        move = (model.state(key[0]), CENSORED) if key[1] == CENSORED else model.transition(key)
        if move[0] in model.transient:
            return model.role(*move)
    groups = [role.partition(":")[0] for role in model.roles if model.treatment]
    known = list(dict.fromkeys([*model.roles, *groups, "censoring", "default"]))
    if key not in known:
        raise DataError(unknown_name("working model", key, known))
    return str(key)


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


def _fit(
    cohort: Cohort,
    job: _Job,
    learner: Learner,
    groups: Ints,
    resolution: float,
    held_out: tuple[Ints, int] | None,
    seed: int,
) -> Hazard:
    state, target = job.move
    visits, targets = cohort.visits[state], cohort.model.exits(state)
    rows = np.arange(visits.subject.size)
    if held_out is not None:
        rows = np.flatnonzero(held_out[0][visits.subject] != held_out[1])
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
        groups=groups[subjects],
        delayed_entry=state != cohort.model.initial,
        resolution=resolution,
    )
    with parallel.single_threaded_blas():
        hazard = learner.fit(stays, seed)
    if not isinstance(hazard, Hazard):
        raise PluginError(
            f"{type(learner).__name__}.fit returned {type(hazard).__name__}; it must return a "
            "msinterv.Hazard."
        )
    return hazard


Fits: TypeAlias = Mapping[ExitOrder, Mapping[tuple[int, int], Hazards]]


def fit_working_models(
    cohort: Cohort,
    learners: Mapping[Transition, Learner],
    exit_orders: Sequence[ExitOrder],
    splits: Sequence[Ints],
    groups: Ints,
    resolution: float,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> Fits:
    """For each order of exits, and each `(repeat, fold)`, the hazards fitted without that fold."""
    crossed = any(split.any() for split in splits)
    parts = [(r, int(fold)) for r, split in enumerate(splits) for fold in np.unique(split)]
    jobs = list(dict.fromkeys(job for exit_order in exit_orders for job in _jobs(exit_order)))
    work = list(itertools.product(parts, jobs))

    def task(repeat: int, fold: int, job: _Job) -> tuple[object, ...]:
        role = zlib.crc32(repr(job.move).encode())
        own_seed = int(np.random.SeedSequence([seed, repeat, fold, role]).generate_state(1)[0])
        held_out = (splits[repeat], fold) if crossed else None
        return cohort, job, learners[job.move], groups, resolution, held_out, own_seed >> 1

    hazards = parallel.run(
        _fit,
        (task(*part, job) for part, job in work),
        total=len(work),
        label="Fitting working models",
        n_jobs=n_jobs,
        progress=progress,
        large=len(cohort) >= _LARGE_COHORT,
    )
    fitted = dict(zip(work, hazards, strict=True))
    return {
        exit_order: {
            part: {job.move: fitted[part, job] for job in _jobs(exit_order)} for part in parts
        }
        for exit_order in exit_orders
    }
