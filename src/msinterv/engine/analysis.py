"""An analysis: fit its working models once, and evaluate them as often as needed."""

from collections.abc import Hashable, Mapping, Sequence

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.learner import Learner
from msinterv.contracts.model import Transition
from msinterv.data.cohort import Cohort
from msinterv.engine.evaluation import Evaluated, Targets, evaluate
from msinterv.engine.fitting.working_models import Fits, fit_working_models
from msinterv.engine.tallies import Incidents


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

    def fit(self) -> Fits:
        with parallel.single_threaded_blas():
            return fit_working_models(
                self.cohort,
                self.learners,
                list(dict.fromkeys(each.exit_order for each in self.targets.strategies)),
                self.splits,
                self.unit,
                self.targets.payoffs.grid.resolution,
                self.seed,
                self.n_jobs,
                self.progress,
            )

    def evaluate(self, fits: Fits) -> tuple[dict[str, list[Evaluated]], Incidents]:
        """Each strategy's influence values, under each split into folds."""
        with parallel.single_threaded_blas():
            return evaluate(
                self.targets,
                self.cohort,
                fits,
                self.splits,
                self.group,
                len(self.labels),
                self.n_jobs,
                self.progress,
            )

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
