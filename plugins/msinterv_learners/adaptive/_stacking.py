"""The likelihood on which any two hazards can be compared, and the mixture that maximises it."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

import msinterv as msi
from msinterv_learners.adaptive._shared import quantiles
from msinterv_learners.arrays import Floats, Ints

_MOST_INTERVALS = 20
_EVENTS_PER_INTERVAL = 10
# Every learner's likelihood is mixed with this much of the pooled hazard's, so that one held-out
# stay that a step function calls impossible does not make its loss infinite.
_FLOOR = 1e-3
_LEAST_WEIGHT = 1e-3


@attrs.frozen(eq=False)
class Grid:
    """Intervals with equal shares of the events, and the pooled hazard that shapes each of them.

    A fit that jumps at its training times gives a held-out event time no likelihood at all. So a
    learner is asked only for its hazard over each interval, and that is spread over the interval
    in the same way for every learner: in proportion to the pooled Nelson-Aalen increments.

    Attributes
    ----------
    ends
        `(intervals,)`: each interval's last time.
    times
        `(jumps,)`: the distinct event times.
    clock
        `(jumps + 1,)`: 0, then the pooled cumulative hazard at each of `times`.
    """

    ends: Floats
    times: Floats
    clock: Floats

    @classmethod
    def of(cls, stays: msi.Stays) -> Self:
        """The grid for one working model."""
        exits = stays.exit[stays.event]
        times, step = np.unique(exits, return_inverse=True)
        first = np.searchsorted(times, stays.entry)
        past = _first_step_not_at_risk(times, stays)
        change = [np.bincount(each, stays.weights, times.size + 1) for each in (first, past)]
        events = np.bincount(step, stays.weights[stays.event])
        at_risk = np.maximum(np.cumsum(change[0] - change[1])[:-1], events)
        parts = int(np.clip(exits.size // _EVENTS_PER_INTERVAL, 1, _MOST_INTERVALS))
        return cls(quantiles(exits, parts), times, np.append(0.0, np.cumsum(events / at_risk)))

    def log_likelihood(self, fits: Sequence[msi.Hazard], stays: msi.Stays) -> Floats:
        """`(stays, fits)`: the log probability of what happened in each stay, given its entry."""
        first = self.clock[np.searchsorted(self.times, stays.entry)][:, None]
        past = _first_step_not_at_risk(self.times, stays)
        last, survived = self.clock[past][:, None], self.clock[past - stays.event][:, None]
        ends = self.clock[np.searchsorted(self.times, self.ends, side="right")]
        edges = np.maximum(np.append(0.0, ends), first)
        pooled = np.diff(edges, axis=1)
        width = np.where(pooled > 0, pooled, 1.0)
        lived = np.diff(np.minimum(edges, survived), axis=1) / width
        fatal = np.diff(np.clip(edges, survived, last), axis=1)[stays.event] / width[stays.event]

        def score(hazard: Floats) -> Floats:
            total = -(hazard * lived).sum(axis=1)
            with np.errstate(divide="ignore"):
                total[stays.event] += np.log(-np.expm1(-(hazard[stays.event] * fatal).sum(axis=1)))
            return total

        floor = np.log(_FLOOR) + score(pooled)
        columns = []
        for fit in fits:
            cumulative = fit.cumulative(stays.covariates, stays.entry, self.ends)
            hazard = np.maximum(np.diff(cumulative, axis=1, prepend=0.0), 0.0)
            columns.append(np.logaddexp(np.log1p(-_FLOOR) + score(hazard), floor))
        return np.column_stack(columns)


def _first_step_not_at_risk(times: Floats, stays: msi.Stays) -> Ints:
    sides = np.searchsorted(times, stays.exit), np.searchsorted(times, stays.exit, side="right")
    return np.where(stays.preempted, *sides)


def best_weights(log_likelihood: Floats, shares: Floats) -> tuple[Floats, float]:
    """The mixture of the `(stays, learners)` columns with the least loss, and that loss.

    The loss is convex. Each step moves weight from the worst learner that has any to the best,
    by as much as helps, which unlike EM reaches a weight of exactly 0. `shares` sum to 1.
    """
    top = log_likelihood.max(axis=1)
    likelihood = np.maximum(np.exp(log_likelihood.T - top), 1e-100)
    weights = np.full(len(likelihood), 1 / len(likelihood))
    for _ in range(1000):
        mixed = (weights[:, None] * likelihood).sum(axis=0)
        slope = (likelihood * (shares / mixed)).sum(axis=1)
        best, worst = slope.argmax(), np.where(weights > 0, slope, np.inf).argmin()
        if slope[best] - slope[worst] < 1e-12:
            break
        moved = _line_search(mixed, likelihood[best] - likelihood[worst], shares, weights[worst])
        weights[best] += moved
        weights[worst] -= moved
    # A learner with a negligible weight is not worth fitting and predicting.
    weights[weights < _LEAST_WEIGHT * weights.max()] = 0.0
    weights /= weights.sum()
    mixed = (weights[:, None] * likelihood).sum(axis=0)
    return weights, -float((shares * (np.log(mixed) + top)).sum())


def _line_search(mixed: Floats, direction: Floats, shares: Floats, most: float) -> float:
    """A Newton step of at most `most`, halved until it goes no further than helps."""
    ratio = direction / mixed
    slope = (shares * ratio).sum()
    step = min(most, slope / (shares * ratio**2).sum())
    while step * ratio.min() <= -1 or (shares * np.log1p(step * ratio)).sum() < step * slope / 4:
        step /= 2
    return float(step)
