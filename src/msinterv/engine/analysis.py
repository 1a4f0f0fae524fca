"""An analysis with its working models fitted, ready to be asked more than once."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.learner import Learner
from msinterv.contracts.model import Transition
from msinterv.data.cohort import Cohort
from msinterv.engine.evaluation import Evaluated, Request, evaluate
from msinterv.engine.fitting.folds import content_rank, unit_rank
from msinterv.engine.fitting.working_models import Fits, fit_working_models
from msinterv.engine.tallies import Events

_LARGE_BOOTSTRAP = 500_000


@attrs.frozen(eq=False, kw_only=True)
class Plan:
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
    request: Request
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
                list(dict.fromkeys(each.layout for each in self.request.strategies)),
                self.splits,
                self.unit,
                self.request.question.grid.resolution,
                self.seed,
                self.n_jobs,
                self.progress,
            )

    def evaluate(self, fits: Fits, **changes: Any) -> tuple[dict[str, list[Evaluated]], Events]:
        """The influence values, after any `changes` to the request."""
        with parallel.single_threaded_blas():
            return evaluate(
                attrs.evolve(self.request, **changes),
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

    def means(self, influence: Floats) -> Floats:
        """`(groups, times)`: the weighted mean of `(subjects, times)` in each group."""
        shares = self.cohort.weights / self.group_weights()[self.group]
        return np.array(
            [
                np.einsum("i,it->t", shares * (self.group == group), influence)
                for group in range(len(self.labels))
            ]
        )


def _resampled(plan: Plan, members: Ints, starts: Ints, draw: int) -> Floats | None:
    """`(strategies, groups, times)`: the estimates in one resample, if it can give them."""
    sizes = np.diff(starts)
    drawn = np.random.default_rng([plan.seed, 0, draw, 1]).integers(sizes.size, size=sizes.size)
    ends = np.cumsum(sizes[drawn])
    subjects = members[np.arange(ends[-1]) + np.repeat(starts[1:][drawn] - ends, sizes[drawn])]
    # Copies of a subject keep their fold and their unit, so none is fitted on and held out at once.
    plan = attrs.evolve(
        plan,
        cohort=plan.cohort._take(subjects),
        splits=[plan.splits[0][subjects]],
        unit=plan.unit[subjects],
        group=plan.group[subjects],
        n_jobs=1,
        progress=False,
    )
    if not plan.group_weights().all():
        return None
    found, events = plan.evaluate(plan.fit())
    if any(
        count and state == plan.cohort.model.initial for (_, state), count in events.forced.items()
    ):
        return None
    return np.array([plan.means(each[0].influence) for each in found.values()])


def bootstrap(plan: Plan, draws: int) -> Floats:
    """`(resamples, strategies, groups, times)`, without the resamples that gave no estimate."""
    rank = content_rank(plan.cohort)
    members = np.lexsort([rank, unit_rank(rank, plan.unit)[plan.unit]])
    starts = np.flatnonzero(np.diff(plan.unit[members], prepend=-1, append=-1))
    found = parallel.run(
        _resampled,
        ((plan, members, starts, draw) for draw in range(draws)),
        total=draws,
        label="Bootstrap",
        n_jobs=plan.n_jobs,
        progress=plan.progress,
        prefer="processes",
        large=draws * rank.size >= _LARGE_BOOTSTRAP,
    )
    return np.array([each for each in found if each is not None])
