"""From influence values to standard errors, intervals, p-values and bands."""

import math
import statistics
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Floats

INTERVALS = ("transformed", "wald")

_BAND_DRAWS = 20_000
# Estimates closer than this to an end of their range, in units of the range, are at that end.
_AT_THE_END = 1e-9


@attrs.frozen(eq=False, kw_only=True)
class Linear:
    """A curve of estimates from one split into folds, with its errors to first order.

    `scores` is `(units, points)`, scaled so that `scores.T @ scores` is the covariance. A unit is
    a subject, a cluster or a bootstrap resample. The other arrays are `(points,)`.
    """

    estimate: Floats
    one_step: Floats
    plug_in: Floats
    scores: Floats

    def __sub__(self, other: "Linear") -> "Linear":
        pairs = zip(*(attrs.astuple(each, recurse=False) for each in (self, other)), strict=True)
        estimate, one_step, plug_in, scores = (mine - theirs for mine, theirs in pairs)
        return Linear(estimate=estimate, one_step=one_step, plug_in=plug_in, scores=scores)

    def __truediv__(self, other: "Linear") -> "Linear":
        def over(top: Floats, bottom: Floats) -> Floats:
            return top / np.where(np.abs(bottom) > 1e-12, bottom, np.nan)

        estimate = over(self.estimate, other.estimate)
        return Linear(
            estimate=estimate,
            one_step=over(self.one_step, other.one_step),
            plug_in=over(self.plug_in, other.plug_in),
            scores=over(self.scores - estimate * other.scores, other.estimate),
        )

    @classmethod
    def joined(cls, parts: Sequence["Linear"]) -> "Linear":
        """One curve through the points of several."""
        return cls(
            **{
                field.name: np.concatenate([getattr(each, field.name) for each in parts], axis=-1)
                for field in attrs.fields(cls)
            }
        )


@attrs.frozen(eq=False, kw_only=True)
class Curve:
    """Estimates and their standard errors, `(points,)`, and the errors' correlation."""

    estimate: Floats
    one_step: Floats
    plug_in: Floats
    se: Floats
    correlation: Floats

    @classmethod
    def of(cls, splits: Iterable[Linear]) -> "Curve":
        """The median over the splits, with a variance that includes their spread."""
        with parallel.single_threaded_blas():
            parts = [(s.estimate, s.one_step, s.plug_in, s.scores.T @ s.scores) for s in splits]
        estimates, one_steps, plug_ins, covariances = map(np.array, zip(*parts, strict=True))

        def median(values: Floats) -> Floats:
            return values[0] if len(values) == 1 else np.median(values, axis=0)

        estimate, covariance = median(estimates), covariances.mean(axis=0)
        variances = np.diagonal(covariances, axis1=1, axis2=2) + (estimates - estimate) ** 2
        spread = np.sqrt(np.diagonal(covariance))
        spread = np.where(spread > 0, spread, np.inf)
        return cls(
            estimate=estimate,
            one_step=median(one_steps),
            plug_in=median(plug_ins),
            se=np.sqrt(median(variances)),
            correlation=np.nan_to_num(covariance / spread / spread[:, None]),
        )


@attrs.frozen(eq=False, kw_only=True)
class Scale:
    """The range of a quantity, each end `(points,)`, and the link that keeps intervals inside it.

    `link` is "logit", "log" or "identity". `null` is the value that means no effect, if any.
    """

    low: Floats
    high: Floats
    link: str
    null: float | None = None

    def interval(self, curve: Curve, critical: float, kind: str) -> tuple[Floats, Floats]:
        """The limits. At an end of the range no link applies, and Wald's are cut to the range."""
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
        distance = curve.estimate - self.null
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.link == "log" and kind != "wald":
                linked = curve.estimate * np.log(curve.estimate)
                distance = np.where(curve.estimate > _AT_THE_END, linked, distance)
            # Before a window opens, two curves differ by rounding error alone.
            size = 1.0 if self.link == "log" else self.high - self.low
            same = (np.abs(distance) <= 1e-9 * size) & (curve.se <= 1e-9 * size)
            z = np.where(same, 0.0, np.abs(distance) / curve.se)
        return np.array([math.erfc(each / math.sqrt(2)) for each in z])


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
    return found
