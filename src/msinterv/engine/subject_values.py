"""A strategy's influence values and their totals, put together from blocks of subjects."""

from collections.abc import Iterator

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints, as_slice
from msinterv._util.frames import Rows
from msinterv.data.courses import Courses
from msinterv.engine.analysis import Targets
from msinterv.engine.moments import Moments
from msinterv.engine.recursion.influence import Followed
from msinterv.engine.strategy import Strategy
from msinterv.engine.tallies import Observed, Support
from msinterv.engine.warning_counts import WarningCounts
from msinterv.engine.weight_bounds import ScaledDown


@attrs.define(eq=False, kw_only=True)
class SubjectValues:
    """One strategy, under one split into folds.

    Attributes
    ----------
    influence
        `(subjects, times)`: the uncentred influence values. Without an influence function, V.
    plug_in
        `(groups, times)`: the sum of V, times case weight.
    adherence
        `(subjects,)`: c*(L) in the first state that is intervened on, or NaN.
    support
        For each group.
    moments
        For each group, those of `influence`, unless it has been changed since. See `moments_of`.
    rows
        For each group, the positions in the cohort of each of its `support.subjects`.
    scaled_down
        For each group in which held-out weights passed their bound.
    """

    influence: Floats
    plug_in: Floats
    adherence: Floats
    support: dict[int, Support] = attrs.field(factory=dict)
    moments: dict[int, Moments] = attrs.field(factory=dict)
    rows: dict[int, list[Ints]] = attrs.field(factory=dict)
    scaled_down: dict[int, ScaledDown] = attrs.field(factory=dict)

    @classmethod
    def empty(cls, count: int, subjects: int, groups: int, times: int) -> Iterator["SubjectValues"]:
        """So many of them. The system provides one large array much faster than several."""
        for influence in np.empty((count, times, subjects)):
            plug_in, adherence = np.zeros((groups, times)), np.broadcast_to(np.nan, subjects)
            yield cls(influence=influence.T, plug_in=plug_in, adherence=adherence)

    def add(self, group: int, rows: Ints, part: "SubjectValues") -> None:
        """Take in some subjects of one group, which is the only one in `part`."""
        at, support, moments = as_slice(rows), part.support[0], part.moments[0]
        self.influence[at] = part.influence
        if not np.isnan(part.adherence).all():
            # Only a strategy that has one needs the memory.
            self.adherence = np.require(self.adherence, requirements="W")
            self.adherence[at] = part.adherence
        self.plug_in[group] += part.plug_in[0]
        if group in self.rows:
            support, moments = self.support[group] + support, self.moments[group] + moments
        self.support[group], self.moments[group] = support, moments
        self.rows.setdefault(group, []).append(rows)

    def moments_of(self, group: int, cases: Floats) -> Moments:
        """`cases` are the whole cohort's case weights."""
        if group not in self.moments:
            rows = as_slice(np.concatenate(self.rows[group]))
            self.moments[group] = Moments.of(self.influence[rows], cases[rows])
        return self.moments[group]


@attrs.frozen(eq=False)
class Part:
    """Some `rows` of one group in one `repeat`, and their `values` under each strategy."""

    repeat: int
    rows: Ints
    values: list[SubjectValues]
    counts: WarningCounts


class Summariser:
    """From some subjects' paths under a strategy to their influence values and their totals."""

    def __init__(self, targets: Targets, cohort: Courses, covariates: Rows) -> None:
        self._targets, self._cohort = targets, cohort
        self._own = Observed.of(cohort, targets.payoffs), covariates

    def __call__(self, strategy: Strategy, followed: Followed) -> SubjectValues:
        targets, cases, correction = self._targets, self._cohort.weights, followed.correction
        start, adherence = targets.payoffs.at_start, followed.adherence
        truncated = np.zeros(start.size, dtype=np.intp)
        if not strategy.has_influence_function:
            correction = np.zeros_like(correction)
        elif targets.max_weight is not None and targets.max_weight < np.inf:
            assert followed.peak is not None
            truncated = (followed.peak > targets.max_weight).sum(axis=0)
            correction = correction * np.minimum(targets.max_weight / followed.peak, 1.0)
        value = followed.value + start if start.any() else followed.value
        influence = value + correction
        return SubjectValues(
            influence=influence,
            moments={0: Moments.of(influence, cases)},
            plug_in=(cases @ value)[None],
            adherence=np.broadcast_to(np.nan, cases.size) if adherence is None else adherence,
            support={
                0: Support.of(followed.weight, followed.inverse_censoring, *self._own, truncated)
            },
        )
