"""Who follows a strategy, subject by subject, for the checks that need more than totals."""

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.data.courses import Courses
from msinterv.engine.analysis import Analysis, last_seen
from msinterv.engine.probe import tried_out
from msinterv.engine.strategy import Strategy
from msinterv.engine.subject_values import SubjectValues
from msinterv.engine.tallies import Support


def is_censored(cohort: Courses) -> Bools:
    """`(subjects,)`: whose follow-up ends in censoring."""
    found = np.zeros(len(cohort), dtype=bool)
    for sojourns in cohort.sojourns.values():
        found[sojourns.subject[sojourns.target < 0]] = True
    return found


@attrs.frozen(eq=False, slots=False)
class Followers:
    """One strategy in one group, under one split into folds.

    Attributes
    ----------
    rows
        `(subjects,)`: the group's positions in the cohort, in the order of every array here.
    tilt
        For the whole cohort, each subject's weight in the population. None if that is everyone.
    """

    analysis: Analysis
    strategy: Strategy
    support: Support
    rows: Ints
    tilt: Floats | None = None

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        strategy: Strategy,
        found: SubjectValues,
        group: int,
        tilt: Floats | None = None,
    ) -> "Followers":
        return cls(
            analysis, strategy, found.support[group], np.concatenate(found.rows[group]), tilt
        )

    def in_blocks(self) -> Iterator["Followers"]:
        """A few at a time, to save memory, and time where a check can stop early."""
        if len(self.support.subjects) == 1 or not self.strategy.has_influence_function:
            yield self
            return
        stop = 0
        for block in self.support.subjects:
            first, stop = stop, stop + len(block.weight)
            support = attrs.evolve(self.support, subjects=(block,))
            yield attrs.evolve(self, support=support, rows=self.rows[first:stop])

    @property
    def times(self) -> Floats:
        return self.analysis.targets.payoffs.times

    @functools.cached_property
    def cases(self) -> Floats:
        """`(subjects,)`: the case weights."""
        return self.analysis.cohort.weights[self.rows]

    @functools.cached_property
    def target(self) -> Floats:
        """`(subjects,)`: the shares of the population that the followers are to stand for."""
        weights = self.cases if self.tilt is None else self.cases * self.tilt[self.rows]
        return weights / weights.sum()

    def by_person(self, values: Floats) -> Floats:
        """`(subjects, columns)` summed over each person's trials, if there are any."""
        if (trials := self.analysis.cohort.sequence) is None:
            return values
        return np.column_stack([np.bincount(trials.person[self.rows], each) for each in values.T])

    @functools.cached_property
    def persons_at_risk(self) -> Ints:
        """`(times,)`: how many distinct persons follow it and are still under follow-up."""
        if self.analysis.cohort.sequence is None:
            return self.support.at_risk
        return np.count_nonzero(self.by_person(self.at_risk.astype(float)), axis=0)

    @functools.cached_property
    def heaviest(self) -> Floats:
        """`(times,)`: the largest weight times case weight of one person."""
        if self.analysis.cohort.sequence is None:
            return self.support.heaviest
        return self.by_person(self.weight * self.cases[:, None]).max(axis=0)

    @functools.cached_property
    def total(self) -> float:
        """The sum of the case weights."""
        return float(self.cases.sum())

    @functools.cached_property
    def last_seen(self) -> Floats:
        """`(subjects,)`."""
        return last_seen(self.analysis.cohort)[self.rows]

    @functools.cached_property
    def weight(self) -> Floats:
        """`(subjects, times)`: 0 for those who do not follow it."""
        if self.strategy.has_influence_function:
            return np.concatenate([each.weight for each in self.support.subjects])
        # Nobody starts at the very time that it asks for, so all who are not lost stand in.
        return ((self.last_seen[:, None] >= self.times) | ~self.censored[:, None]).astype(float)

    @functools.cached_property
    def censored(self) -> Bools:
        """`(subjects,)`: whose follow-up ends in censoring."""
        return is_censored(self.analysis.cohort)[self.rows]

    @functools.cached_property
    def at_risk(self) -> Bools:
        """`(subjects, times)`: who follows it and is still under follow-up."""
        return (self.weight > 0) & (self.last_seen >= self.times[:, None]).T

    @functools.cached_property
    def had_event(self) -> Bools:
        """`(subjects, times)`: who has made a move that the estimand counts."""
        return np.concatenate([each.own.earned != 0 for each in self.support.subjects])

    def _entered(self, state: str, at: Bools) -> Bools:
        """`(subjects, times)`: who has entered a transient state, `at` some of the times."""
        column, grid = (
            self.strategy.model.transient.index(state),
            self.analysis.targets.payoffs.grid,
        )
        entries = np.concatenate([each.own.entries[:, column] for each in self.support.subjects])
        return (grid.counted_from(entries) <= self.times[at, None]).T

    def after_entering(self, state: str, at: Bools) -> tuple[Bools, Floats]:
        """`at` some times: whether a follower has entered the state and had an event.

        And the weight, times case weight, of those who have entered it.
        """
        weight = self.weight[:, at] * self._entered(state, at)
        had_event = (self.had_event[:, at] & (weight > 0)).any(axis=0)
        return np.asarray(had_event), np.asarray(self.cases @ weight)

    @functools.cached_property
    def over(self) -> Bools:
        """`(times,)`: whether the strategy itself has by then ended everyone's follow-up."""
        model, payoffs = self.strategy.model, self.analysis.targets.payoffs
        target, change = self.strategy.changes.get(model.initial, (model.initial, None))
        if change is not None and not model.exits(target):
            times = np.union1d(payoffs.grid.times, self.times)
            if tried := tried_out(change, times, self.analysis.at_baseline.covariates):
                return np.less(tried[1][:, times.searchsorted(self.times)].max(axis=0), 1e-9)
        return np.zeros(self.times.size, dtype=bool)
