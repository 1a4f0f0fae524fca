"""What an analysis is to estimate, from whom, and with which learners and folds."""

import zlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.estimand import Estimand, Rewards, checked_rewards
from msinterv.contracts.frailty import Frailty
from msinterv.contracts.learner import Learner
from msinterv.contracts.regressor import Regressor
from msinterv.data.cohort import Cohort
from msinterv.data.courses import Courses
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.strategy import Strategy

# So far below the limit, a logit is a logarithm, and a binomial variance is Poisson's.
_HEADROOM = 10.0


@attrs.frozen(eq=False, kw_only=True)
class Targets:
    """What to work out for every subject."""

    payoffs: Payoffs
    strategies: Sequence[Strategy]
    frailty: Frailty | None = None
    max_weight: float | None = None
    population: Hashable = "all"

    @property
    def along_history(self) -> list[Strategy]:
        return [each for each in self.strategies if each.along_history]


@attrs.frozen(eq=False, kw_only=True)
class Analysis:
    """Everything that is settled before any fitting.

    Attributes
    ----------
    at_baseline
        The cohort as it is known at time 0.
    learner_for
        The learner of a working model, given its role and whether its decisions are discrete.
    regressor
        What fits the value regressions of the strategies that are followed along the history.
    splits
        For each repeat, `(subjects,)`: the folds.
    unit
        `(subjects,)`: the independent unit, a subject or a cluster, as a code from 0.
    group, labels
        `(subjects,)`: the subgroup, as a position among the labels. With no subgroups the one
        label is None.
    by, grid, bootstrap, seed, n_jobs, progress
        As `estimate` takes them.
    """

    cohort: Cohort
    at_baseline: Cohort
    targets: Targets
    learner_for: Callable[[str, bool], Learner]
    regressor: Regressor
    splits: Sequence[Ints]
    unit: Ints
    group: Ints
    labels: Sequence[Hashable]
    by: str | None
    grid: str | int
    bootstrap: int
    seed: int
    n_jobs: int | None
    progress: bool | None

    def with_targets(self, **changes: Any) -> Self:
        return attrs.evolve(self, targets=attrs.evolve(self.targets, **changes))

    def training(self, repeat: int, fold: int) -> Bools:
        """`(subjects,)`: whom a fold's fits learn from. With one fold, that is everyone."""
        split = self.splits[repeat]
        return split != (fold if split.any() else -1)

    def seed_for(self, repeat: int, fold: int, what: object) -> int:
        key = [self.seed, repeat, fold, zlib.crc32(repr(what).encode())]
        return int(np.random.SeedSequence(key).generate_state(1)[0]) >> 1

    def group_weights(self) -> Floats:
        """`(groups,)`: the sum of the case weights."""
        if len(self.labels) == 1:
            return self.cohort.weights.sum(keepdims=True)
        return np.bincount(self.group, self.cohort.weights, len(self.labels)).astype(float)

    def shares(self, group: int) -> Floats:
        """`(subjects,)`: each one's share of a group's case weights, and 0 outside it."""
        weights = self.cohort.weights * (self.group == group)
        return weights / weights.sum()

    def mean(self, values: Floats, group: int) -> Floats:
        """`(times,)`: a group's weighted mean of `(subjects, times)`."""
        return np.einsum("i,it->t", self.shares(group), values)


def at_baseline(cohort: Cohort) -> Cohort:
    """The cohort as it is known at time 0: the first values of what changes are covariates too."""
    if cohort.history is None and not cohort.needs_rows:
        return cohort
    known = cohort.at_time_0()
    return attrs.evolve(cohort, covariates=known, history=None, sequence=None, needs_rows=False)


def rewards_for(estimand: Estimand, cohort: Courses, outcome: str | None, times: Floats) -> Rewards:
    """The estimand's rewards, with a limit on any count that no subject comes near."""
    rewards = checked_rewards(estimand, cohort.model, outcome, times)
    counts = [cohort.recurrences[kind].so_far.max(initial=1.0) for kind in rewards.per_event]
    most = _HEADROOM * max(counts, default=1.0)
    return attrs.evolve(rewards, most_events=most, any_start=cohort.is_irregular)


def last_seen(cohort: Courses) -> Floats:
    """`(subjects,)`: when each one's follow-up ends."""
    ends = np.zeros(len(cohort))
    for stays in cohort.sojourns.values():
        np.maximum.at(ends, stays.subject, stays.exit)
    return ends
