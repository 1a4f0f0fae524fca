"""From a curve and its errors to intervals, p-values and bands."""

import math
import statistics

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats
from msinterv.inference import score
from msinterv.inference.curves import Curve as Curve

INTERVALS = ("score", "transformed", "wald")

_BAND_DRAWS = 20_000
# Estimates closer than this to an end of their range, in units of the range, are at that end.
_AT_THE_END = 1e-9


@attrs.frozen(eq=False, kw_only=True)
class Scale:
    """The range of a quantity, each end `(points,)`, and the link that keeps intervals inside it.

    `link` is "logit", "log" or "identity". `null` is the value that means no effect, if any.
    A contrast's has the scale of its `arms`.
    """

    low: Floats
    high: Floats
    link: str
    null: float | None = None
    arms: "Scale | None" = None

    def interval(self, curve: Curve, normal: Floats | float, kind: str) -> tuple[Floats, Floats]:
        """The limits, for a critical value of the `normal`.

        At an end of the range no link applies, and "transformed" cuts Wald's.
        """
        critical = _studentised(normal, curve.degrees_of_freedom)
        if kind == "score":
            found = np.clip(
                [score.limit(curve, critical, side) for side in (-1, 1)], self.low, self.high
            )
            if curve.arms:
                found = found.clip(*self._allowed_by_arms(curve, normal))
            if self.null is not None:
                ends = np.sort([curve.estimate, np.full_like(curve.estimate, self.null)], axis=0)
                found = np.where(self._fixed(curve), ends, found)
            return found[0], found[1]
        estimate, margin = curve.estimate, critical * curve.se
        if kind == "wald":
            return estimate - margin, estimate + margin
        limits = np.array([estimate - margin, estimate + margin]).clip(self.low, self.high)
        sides = np.array([[-1.0], [1.0]])
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if self.link == "log":
                linked = estimate * np.exp(sides * margin / estimate)
                limits = np.where(estimate > _AT_THE_END, linked, limits)
            elif self.link == "logit":
                width = self.high - self.low
                share = (estimate - self.low) / width
                shift = np.exp(-sides * margin / (width * share * (1 - share)))
                linked = self.low + width / (1 + shift * (1 - share) / share)
                limits = np.where(np.minimum(share, 1 - share) > _AT_THE_END, linked, limits)
        return limits[0], limits[1]

    def p_value(self, curve: Curve, kind: str) -> Floats:
        """Two-sided, on the scale of the interval, so that the two always agree."""
        assert self.null is not None
        if kind == "score":
            statistic = np.where(self._fixed(curve), 0.0, score.statistic(curve, self.null))
            found = _two_sided(statistic, curve.degrees_of_freedom)
            if curve.arms:
                found = np.minimum(found, self._p_value_of_arms(curve, self.null, statistic))
            return found
        distance = curve.estimate - self.null
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.link == "log" and kind != "wald":
                linked = curve.estimate * np.log(curve.estimate)
                distance = np.where(curve.estimate > _AT_THE_END, linked, distance)
            same = self._rounding(distance, curve.se)
            statistic = np.where(same, 0.0, np.abs(distance) / curve.se)
        return _two_sided(statistic, curve.degrees_of_freedom)

    def _allowed_by_arms(self, curve: Curve, normal: Floats | float) -> tuple[Floats, Floats]:
        """The contrast's extremes while each arm stays within its own score limits."""
        assert self.arms is not None
        first, second = (np.array(self.arms.interval(arm, normal, "score")) for arm in curve.arms)
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high = first / second[::-1] if self.link == "log" else first - second[::-1]
        # Over several splits, the median contrast is not quite the contrast of the medians.
        low, high = np.fmin(low, curve.estimate), np.fmax(high, curve.estimate)
        unknown = np.isnan(first + second).any(axis=0) | np.isnan(low + high)
        return np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high)

    def _p_value_of_arms(self, curve: Curve, null: float, statistic: Floats) -> Floats:
        """From the level at which the arms' limits first allow the null.

        Mostly they do so at the contrast's own `statistic` already, and then this gives 1.
        """

        def allows(normal: Floats) -> Bools:
            low, high = self._allowed_by_arms(curve, normal)
            return (low <= null) & (null <= high) | fixed

        fixed, none = self._fixed(curve), np.zeros_like(curve.estimate)
        is_normal = np.isinf(curve.degrees_of_freedom) & np.isfinite(statistic)
        if is_normal.all() and allows(statistic).all():
            return none + 1
        return _two_sided(score.least_critical(allows, none), none + np.inf)

    def _rounding(self, *errors: Floats) -> Bools:
        """Before a window opens, two curves differ by rounding error alone."""
        width = self.high - self.low
        return np.abs(errors).max(axis=0) <= 1e-9 * np.where(np.isfinite(width), width, 1.0)

    def _fixed(self, curve: Curve) -> Bools:
        """Where a contrast is at its null, and no event could have made it otherwise."""
        assert self.null is not None
        return self._rounding(curve.estimate - self.null, curve.se, *curve.unseen.span)


def _two_sided(statistic: Floats, degrees_of_freedom: Floats) -> Floats:
    found = np.array([math.erfc(each / math.sqrt(2)) for each in statistic])
    if (finite := np.isfinite(degrees_of_freedom)).any():
        from scipy.special import stdtr

        found[finite] = 2 * stdtr(degrees_of_freedom[finite], -statistic[finite])
    return found


def _studentised(normal: Floats | float, degrees_of_freedom: Floats) -> Floats:
    """`(points,)`: the critical value of Student's t that has the same tail."""
    found = np.full(degrees_of_freedom.shape, normal)
    if (finite := np.isfinite(degrees_of_freedom)).any():
        from scipy.special import ndtr, stdtrit

        found[finite] = -stdtrit(degrees_of_freedom[finite], ndtr(-found[finite]))
    return found


def pointwise(level: float) -> float:
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


def simultaneous(curve: Curve, level: float, seed: int) -> float:
    """The critical value of a band over the curve's points, by the multiplier bootstrap.

    A sum of influence values with Gaussian multipliers is exactly Gaussian with their covariance,
    so it is drawn from that, at a cost that does not grow with the cohort.
    """
    # Points with no error but rounding would add noise of their own to the maximum.
    real = curve.se > 1e-8 * np.nanmax(curve.se, initial=0.0)
    if real.sum() < 2:
        return pointwise(level)
    values, vectors = np.linalg.eigh(curve.correlation[np.ix_(real, real)])
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    sums = np.random.default_rng(seed).standard_normal((_BAND_DRAWS, len(root))) @ root
    return max(float(np.quantile(np.abs(sums).max(axis=1), level)), pointwise(level))


def projected(values: Floats, increasing: bool) -> Floats:
    """The nearest monotone curve, in least squares."""
    from scipy.optimize import isotonic_regression

    return isotonic_regression(values, increasing=increasing).x


def columns(
    curve: Curve, scale: Scale, level: float, interval: str, band: bool, seed: int
) -> dict[str, Floats]:
    """The numbers of a tidy table, in the order in which they are shown."""
    lower, upper = scale.interval(curve, pointwise(level), interval)
    found = {"estimate": curve.estimate, "se": curve.se, "lower": lower, "upper": upper}
    found |= {"one_step": curve.one_step, "plug_in": curve.plug_in}
    if scale.null is not None:
        found["p_value"] = scale.p_value(curve, interval)
    if band:
        limits = scale.interval(curve, simultaneous(curve, level, seed), interval)
        found["band_lower"], found["band_upper"] = limits
    if curve.missing_share is not None:
        found |= {"df": curve.degrees_of_freedom, "missing_share": curve.missing_share}
    return found
