"""What an analysis is to estimate, from whom, and with which learners and folds."""

from collections.abc import Hashable, Mapping, Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.frailty import Frailty
from msinterv.contracts.learner import Learner
from msinterv.contracts.model import Transition
from msinterv.data.cohort import Cohort
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.strategy import Strategy


@attrs.frozen(eq=False, kw_only=True)
class Targets:
    """What to work out for every subject."""

    payoffs: Payoffs
    strategies: Sequence[Strategy]
    frailty: Frailty | None = None
    max_weight: float | None = None


@attrs.frozen(eq=False, kw_only=True)
class Analysis:
    """Everything that is settled before any fitting.

    Attributes
    ----------
    splits
        For each repeat, `(subjects,)`: the folds.
    unit
        `(subjects,)`: the independent unit, a subject or a cluster, as a code from 0.
    group, labels
        `(subjects,)`: the subgroup, as a position among the labels. With no subgroups the one
        label is None.
    """

    cohort: Cohort
    targets: Targets
    learners: Mapping[Transition, Learner]
    splits: Sequence[Ints]
    unit: Ints
    group: Ints
    labels: Sequence[Hashable]
    seed: int
    n_jobs: int | None
    progress: bool | None

    def group_weights(self) -> Floats:
        """`(groups,)`: the sum of the case weights."""
        return np.bincount(self.group, self.cohort.weights, len(self.labels)).astype(float)

    def shares(self, group: int) -> Floats:
        """`(subjects,)`: each one's share of a group's case weights, and 0 outside it."""
        weights = self.cohort.weights * (self.group == group)
        return weights / weights.sum()

    def mean(self, values: Floats, group: int) -> Floats:
        """`(times,)`: a group's weighted mean of `(subjects, times)`."""
        return np.einsum("i,it->t", self.shares(group), values)
