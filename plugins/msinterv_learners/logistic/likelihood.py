"""The pooled logistic likelihood, with the intercept of each event time profiled out."""

from typing import Self

import attrs
import numpy as np

import msinterv as msi
from msinterv_learners.arrays import Bools, Floats, Ints
from msinterv_learners.cox.large_categories import ImplicitInformation, LargeCategories
from msinterv_learners.cox.likelihood import DenseInformation, Information, Likelihood, Point
from msinterv_learners.logits import expit_in_place
from msinterv_learners.products import second_moments
from msinterv_learners.risk_sets import RiskSets, Slots

_MOST_ADDED_ROWS = 10_000_000
# Odds stay within exp(±this), so that no sum of probabilities is 0.
_LOGIT_LIMIT = 300.0
_TOLERANCE = 1e-6
_ITERATIONS = 200


@attrs.frozen(eq=False, kw_only=True)
class PersonPeriods(RiskSets):
    """A row for each stay at each event time at which it is at risk: by slot, the survivors first.

    Only the `uncertain` of the `slots`, those that somebody survives, have rows and are numbered.
    """

    uncertain: Bools

    @classmethod
    def of(cls, stays: msi.Stays, stratum: Ints | None) -> Self:
        times = np.unique(stays.exit[stays.event])
        first, longer = times.searchsorted(stays.exit), stays.entry < stays.exit
        at_event_time = times.take(first, mode="clip") == stays.exit
        end = first + (stays.event | (at_event_time & ~stays.preempted))
        slots = Slots(times, None)
        if stratum is not None:
            slots = Slots(times, np.unique((stratum * (times.size + 1) + first)[stays.event]))
        first[longer] = times.searchsorted(stays.entry[longer])
        end = slots.locate(stratum, end)
        counts = end - slots.locate(stratum, first)
        ends = counts.cumsum()
        if ends[-1] > len(stays) + _MOST_ADDED_ROWS:
            raise msi.DataError(
                f"The pooled logistic model for {stays.role!r} would need {ends[-1]:,} rows, one "
                f"for each subject at risk at each of {times.size:,} event times. Use the learner "
                '"cox" for it, or round the times to longer periods.'
            )
        rows = np.arange(len(stays)).repeat(counts)
        keys = 2 * (np.arange(rows.size) + (end - ends)[rows])
        keys[ends[stays.event] - 1] += 1
        sizes = np.bincount(keys).reshape(-1, 2)
        uncertain = sizes[:, 0] > 0
        # Short integers are sorted in linear time.
        order = keys.astype(np.min_scalar_type(sizes.size)).argsort(kind="stable")
        rows, sizes = rows[order[uncertain.repeat(sizes.sum(axis=1))]], sizes[uncertain]
        first = np.arange(len(sizes)).repeat(sizes.sum(axis=1))
        survives = np.tile([True, False], len(sizes)).repeat(sizes.ravel())
        return cls(
            slots=slots,
            rows=rows,
            first=first,
            stop=first + survives,
            events=np.flatnonzero(~survives),
            tied=sizes[:, 1],
            delayed=True,
            emptied=rows[:0],
            uncertain=uncertain,
        )


class ProfileLikelihood(Likelihood):
    """The likelihood of `PersonPeriods`, at the best intercepts for the given coefficients.

    Each search for the intercepts starts where the last ended, and overwrites its arrays.
    """

    def __init__(self, risk_sets: RiskSets, design: Floats, weights: Floats) -> None:
        super().__init__(risk_sets, design, weights)
        ends = risk_sets.events[risk_sets.tied.cumsum() - 1] + 1
        # Where each slot's survivors begin, and then its events.
        self._starts = np.append(0, np.column_stack([ends - risk_sets.tied, ends]))[:-1]
        self._sizes, self._signs = np.diff(ends, prepend=0), np.ones(weights.size)
        self._signs[risk_sets.events] = -1.0
        self._work = np.empty((4, weights.size))
        survivors, events = self._by_outcome(weights)
        self._crude = self._latest = np.log(events / survivors)

    def _by_outcome(self, values: Floats) -> Floats:
        """`(at risk,)` to `(2, slots)`: the sums over the survivors, and over the events."""
        return np.add.reduceat(values, self._starts).reshape(-1, 2).T

    def by_slot(self, values: Floats) -> Floats:
        """`(at risk,)` to `(slots,)`: the sums."""
        return np.add.reduceat(values, self._starts[::2])

    def intercepts(self, linear: Floats) -> Floats:
        """`(slots,)`: those that make the expected number of events the observed one.

        There the survivors' residuals balance the others'. The log of their ratio is close to
        linear even under separation, so Newton's steps on it seldom leave the bracket.
        """
        # For each row: the log odds against its outcome, the probability of that outcome, and
        # the weighted |y - p| and p(1 - p).
        against, probability, residuals, curvatures = self._work
        low = self._crude - np.maximum.reduceat(linear, self._starts[::2])
        high = self._crude - np.minimum.reduceat(linear, self._starts[::2])
        found = np.clip(self._latest, low, high)
        for _ in range(_ITERATIONS):
            self._latest = found
            np.add(found.repeat(self._sizes), linear, out=against)
            against *= self._signs
            against.clip(-_LOGIT_LIMIT, _LOGIT_LIMIT, out=residuals)
            expit_in_place(np.negative(residuals, out=probability))
            expit_in_place(residuals)
            residuals *= self.weights
            sums = self._by_outcome(residuals)
            slopes = self._by_outcome(np.multiply(residuals, probability, out=curvatures)) / sums
            step = np.log(sums[1] / sums[0]) / slopes.sum(axis=0)
            if (np.abs(step) < _TOLERANCE).all():
                break
            low, high = np.where(step > 0, found, low), np.where(step < 0, found, high)
            inside = (np.abs(step) < _TOLERANCE) | (np.abs(step) < high - low)
            found = np.where(inside, found + step, (low + high) / 2)
        return self._latest + step

    def at(self, coefficients: Floats) -> Point:
        best = self.intercepts(self.linear(coefficients))
        against, probability, residuals, curvatures = self._work
        value = float(self.weights @ np.log(probability, out=probability))
        if against.max() > _LOGIT_LIMIT:
            value -= float(self.weights @ np.maximum(against - _LOGIT_LIMIT, 0))
        # The score takes the intercepts' last small step too, to keep all its digits.
        residuals *= self._signs
        residuals += curvatures * (best - self._latest).repeat(self._sizes)
        return Point(coefficients, value, -self.sums(residuals), self._curvature(curvatures), 1.0)

    def _curvature(self, curvatures: Floats) -> Information:
        totals = self.by_slot(curvatures)
        means = np.array([self.by_slot(column * curvatures) for column in self.design]) / totals
        second = second_moments(self.design, curvatures)
        return DenseInformation(second - second_moments(means, totals), second.diagonal())


class LargeCategoriesProfile(LargeCategories, ProfileLikelihood):
    """The same likelihood, for a design with categories of many levels."""

    def _curvature(self, curvatures: Floats) -> Information:
        curvatures = curvatures.copy()
        return _WithinSlots(self, curvatures, self.by_slot(curvatures), curvatures)


class _WithinSlots(ImplicitInformation):
    """`expected_events` holds each row's weighted p(1 - p), and `totals` their sum in each slot."""

    likelihood: LargeCategoriesProfile

    def dot(self, vector: Floats) -> Floats:
        likelihood, curvatures = self.likelihood, self.expected_events
        linear = likelihood.linear(vector)
        means = likelihood.by_slot(curvatures * linear) / self.totals
        return likelihood.sums(curvatures * (linear - means[likelihood.risk_sets.first]))
