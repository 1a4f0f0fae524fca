"""Quantiles of the time to the event, by inverting a curve and its limits.

The interval is Brookmeyer and Crowley's (1982): the times at which the curve's own interval holds
the probability. Two quantiles are compared by Zou and Donner's (2008) MOVER, from their limits.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.engine.other_times import curve_times, most_points, none_between, retimed, thinned
from msinterv.engine.timegrid.spacing import observed_times
from msinterv.inference.curves import Curve, Linear
from msinterv.inference.influence import Influence
from msinterv.inference.intervals import Scale

_ROUNDING = 1e-9
# Up to so many subjects times distinct times, a quantile is found on the exact grid.
_SMALL = 4_000_000
_FINE_POINTS = 96
_HALVINGS, _FAR = 24, 8.0


@attrs.frozen(eq=False)
class Inverse:
    """One strategy's curve in one group, as far as any of its followers are at risk.

    It is put together from `pieces`, whose `kept` points are at the `times`. `steps` says where it
    is known not to move since the time before; elsewhere it is taken as straight, but moves only
    at the `observed` times.
    """

    pieces: Sequence[tuple[Curve, Scale]]
    kept: Ints
    times: Floats
    steps: Bools
    observed: Floats
    rises: bool
    interval: str

    def _share(self, parts: Sequence[Floats]) -> Floats:
        """`(times,)`: the share who have had the event."""
        values = np.concatenate(parts)[self.kept]
        return values if self.rises else 1 - values

    def _first(self, shares: Floats, probability: float) -> float:
        reached = np.flatnonzero(shares >= probability - _ROUNDING)
        if not reached.size:
            return math.inf
        if (at := reached[0]) == 0 or self.steps[at]:
            return float(self.times[at])
        between = np.interp(probability, shares[at - 1 : at + 1], self.times[at - 1 : at + 1])
        return float(min(self.observed[self.observed[:-1].searchsorted(between)], self.times[at]))

    def estimate(self, probability: float) -> float:
        """Infinite if it is not reached. Where the curve rests on it, the middle, as in R."""
        shares = self._share([curve.estimate for curve, _ in self.pieces])
        first, passed = (self._first(shares, probability + k * _ROUNDING) for k in (0, 2))
        return (first + min(passed, self.times[-1])) / 2 if first < math.inf else first

    def limits(self, probability: float, critical: float) -> tuple[float, float]:
        """If even the lower one is not reached, it is the last time."""
        sides = zip(*(s.interval(c, critical, self.interval) for c, s in self.pieces), strict=True)
        shares = [self._share(side) for side in sides]
        if np.isnan(shares).all():
            return math.nan, math.nan
        found = [*(self._first(each, probability) for each in shares), self.estimate(probability)]
        return min(*found, float(self.times[-1])), max(found)


@attrs.frozen(eq=False)
class Inverted:
    """Every strategy's curve in every group, over all of follow-up."""

    coarse: Influence
    inverses: dict[tuple[str, int], Inverse]

    @classmethod
    def of(cls, influence: Influence, probabilities: Floats, rises: bool, kind: str) -> "Inverted":
        analysis, copies = influence.analysis, influence.imputations
        observed, groups = observed_times(analysis.cohort)[0], range(len(analysis.labels))
        whole = retimed(analysis, observed[-1:], grid=analysis.grid)
        coarse = influence.at(curve_times(whole, influence.fits, copies))
        most = min(most_points(analysis, copies), _FINE_POINTS)
        small = observed.size * len(analysis.cohort) <= _SMALL and analysis.grid == "auto"
        inverses: dict[tuple[str, int], Inverse] = {}
        for strategy in analysis.targets.strategies:
            exact = small and strategy.has_influence_function and not strategy.along_history
            parts = [coarse]
            while True:
                own = [_inverse(strategy.name, rises, kind, group, parts) for group in groups]
                near = np.any([_near(each, probabilities) for each in own], axis=0)
                # A second, closer look is worth its cost only if it settles the matter.
                if not near.any() or len(parts) > 1 + (near.sum() <= most):
                    break
                options = {"strategies": [strategy], "grid": "exact" if exact else None}
                parts.append(influence.at(thinned(observed[near], most), **options))
            inverses |= {(strategy.name, group): each for group, each in enumerate(own)}
        return cls(coarse, inverses)

    def correlation(self, first: str, second: str, group: int) -> Callable[[float, float], float]:
        """Of two quantiles, given where they are: that of the two curves there."""

        def both(influence: Influence) -> Iterator[Linear]:
            return map(Linear.joined, influence.curves([first, second], group))

        times, matrix = self.coarse.times, self.coarse.summarised(both, group).correlation
        across = matrix[: times.size, times.size :]
        return lambda *at: float(across[tuple(times[:-1].searchsorted(at))])


def _inverse(name: str, rises: bool, kind: str, group: int, parts: Sequence[Influence]) -> Inverse:
    """From the coarse curve, with any finer one in its place wherever that has a time."""
    times, kept = np.unique(np.concatenate([each.times for each in parts[::-1]]), return_index=True)
    steps = none_between(parts[0].analysis, times)
    known = np.ones(times.size, dtype=bool)
    if parts[0].strategy(name).has_influence_function:
        counts = [each.found[name][0].support[group].at_risk for each in parts[::-1]]
        later = np.logical_or.accumulate(np.concatenate(counts)[kept][::-1] > 0)[::-1]
        # The last followers may leave between two of the times.
        known = later | np.append(True, later[:-1] & ~steps[1:])
    pieces = [(each.summary(name, group), each.range) for each in parts[::-1]]
    observed = observed_times(parts[0].analysis.cohort)[0]
    return Inverse(pieces, kept[known], times[known], steps[known], observed, rises, kind)


def _near(inverse: Inverse, probabilities: Floats) -> Bools:
    """Which observed times are around a quantile, where the curve has not got them all."""
    observed, times = inverse.observed, inverse.times
    found = np.zeros(observed.size, dtype=bool)
    for quantile in filter(math.isfinite, map(inverse.estimate, probabilities)):
        at = int(times.searchsorted(quantile))
        first, last = max(at - 2, 0), min(at + 1, times.size - 1)
        if not inverse.steps[first + 1 : last + 1].all():
            found |= (times[first] <= observed) & (observed <= times[last])
    return found


@attrs.frozen(eq=False)
class Comparison:
    """One quantile minus, or over, another."""

    first: Inverse
    second: Inverse
    probability: float
    correlation: float
    is_ratio: bool

    def _scaled(self, *times: float) -> Floats:
        return np.log(times) if self.is_ratio else np.array(times)

    def _unscaled(self, value: float) -> float:
        return float(np.exp(value) if self.is_ratio else value)

    @property
    def estimate(self) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            mine, theirs = self._scaled(
                *(e.estimate(self.probability) for e in (self.first, self.second))
            )
            return self._unscaled(mine - theirs) if math.isfinite(mine - theirs) else math.nan

    def limits(self, critical: float) -> tuple[float, float]:
        """With a side that is not reached, they are the extremes of the two sides' limits."""
        with np.errstate(divide="ignore", invalid="ignore"):
            mine, theirs = (
                self._scaled(
                    each.estimate(self.probability), *each.limits(self.probability, critical)
                )
                for each in (self.first, self.second)
            )
            extremes = mine[1:] - theirs[:0:-1]
            one, two = np.abs(mine[1:] - mine[0]), np.abs(theirs[:0:-1] - theirs[0])
            distance = np.sqrt((one**2 + two**2 - 2 * self.correlation * one * two).clip(0))
            found = mine[0] - theirs[0] + np.array([-1, 1]) * distance
        lower, upper = np.where(np.isfinite(found), found, extremes)
        return self._unscaled(lower), self._unscaled(upper)

    def p_value(self) -> float:
        """Two-sided: the level at which the interval just holds no effect."""
        excluded, held = 0.0, _FAR
        if np.isnan(self.limits(held)).any():
            return math.nan
        for _ in range(_HALVINGS):
            lower, upper = self.limits(middle := (excluded + held) / 2)
            excluded, held = (
                (excluded, middle) if lower <= self.is_ratio <= upper else (middle, held)
            )
        return math.erfc(excluded / math.sqrt(2))
