"""The likelihood on which any two hazards can be compared, and the mixture that maximises it."""

import itertools
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

import msinterv as msi
from msinterv_learners.adaptive._shared import quantiles
from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.subjects import entry_times, subject_shares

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
    pooled_hazard
        `(jumps + 1,)`: 0, then the pooled cumulative hazard at each of `times`.
    """

    ends: Floats
    times: Floats
    pooled_hazard: Floats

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

    def hazards(self, fits: Sequence[msi.Hazard], stays: msi.Stays) -> tuple[Floats, Floats]:
        """The hazard that each stay survives, and the hazard in the step of each event.

        They are `(stays, fits + 1)` and `(events, fits + 1)`, with the pooled hazard last.
        """
        entered = entry_times(stays)
        origin = self.pooled_hazard[np.searchsorted(self.times, entered), None]
        first = self.pooled_hazard[np.searchsorted(self.times, stays.entry), None]
        past = _first_step_not_at_risk(self.times, stays)
        last = self.pooled_hazard[past, None]
        survived = self.pooled_hazard[past - stays.event, None]
        ends = self.pooled_hazard[np.searchsorted(self.times, self.ends, side="right")]
        edges = np.maximum(np.append(0.0, ends), origin)
        pooled = np.diff(edges, axis=1)
        width = np.where(pooled > 0, pooled, 1.0)
        share_survived = np.diff(np.clip(edges, first, survived), axis=1) / width
        at_event = np.diff(np.clip(edges, survived, last), axis=1)[stays.event] / width[stays.event]

        def by_interval(fit: msi.Hazard) -> Floats:
            cumulative = fit.cumulative(stays.covariates, entered, self.ends)
            return np.maximum(np.diff(cumulative, axis=1, prepend=0.0), 0.0)

        sums = [
            ((hazard * share_survived).sum(axis=1), (hazard[stays.event] * at_event).sum(axis=1))
            for hazard in itertools.chain(map(by_interval, fits), [pooled])
        ]
        survived_sums, event_sums = zip(*sums, strict=True)
        return np.column_stack(survived_sums), np.column_stack(event_sums)


def mix_curves(survived: Floats, at_event: Floats, stays: msi.Stays) -> tuple[Floats, Floats]:
    """The best mixture of survival curves, from the result of `Grid.hazards`.

    Returns the `(learners,)` weights, and the loss of each learner followed by the mixture's.
    """
    scores = -survived
    with np.errstate(divide="ignore"):
        scores[stays.event] += np.log(-np.expm1(-at_event))
    likelihood = np.logaddexp(np.log1p(-_FLOOR) + scores[:, :-1], np.log(_FLOOR) + scores[:, -1:])
    shares = stays.weights / stays.weights.sum()
    weights, loss = best_weights(likelihood, shares)
    return weights, np.append(-(shares[:, None] * likelihood).sum(axis=0), loss)


def mix_hazards(survived: Floats, at_event: Floats, stays: msi.Stays) -> tuple[Floats, Floats]:
    """As `mix_curves`, for a weighted sum of the hazards. The loss is convex here too."""
    from scipy.optimize import brentq

    shares = stays.weights / (stays.weights @ subject_shares(stays))
    mean_survived, at_event = (
        (1 - _FLOOR) * each[..., :-1] + _FLOOR * each[..., -1:]
        for each in (shares @ survived, at_event)
    )
    shares = shares[stays.event]

    def slopes(weights: Floats) -> Floats:
        return (
            shares / np.expm1(np.minimum(at_event @ weights, msi.CERTAIN))
        ) @ at_event - mean_survived

    def slope_after(step: float, weights: Floats, direction: Floats) -> float:
        return float(slopes(weights + step * direction) @ direction)

    alone = np.eye(mean_survived.size)
    weights = alone.mean(axis=0)
    for _ in range(1000):
        slope = slopes(weights)
        best, worst = slope.argmax(), np.where(weights > 0, slope, np.inf).argmin()
        if slope[best] - slope[worst] < 1e-10:
            break
        moved, line = weights[worst], (weights, alone[best] - alone[worst])
        if slope_after(moved, *line) < 0:
            moved = brentq(slope_after, 0.0, moved, args=line)
        weights = weights + moved * line[1]
    weights = _without_negligible(weights)
    candidates = np.column_stack([alone, weights])
    return weights, mean_survived @ candidates - shares @ np.log(-np.expm1(-at_event @ candidates))


def _without_negligible(weights: Floats) -> Floats:
    """A learner with a negligible weight is not worth fitting and predicting."""
    weights = np.where(weights < _LEAST_WEIGHT * weights.max(), 0.0, weights)
    return weights / weights.sum()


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
    weights = _without_negligible(weights)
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
