"""The test that a contrast is the same at every point of its curve."""

import attrs
import numpy as np

from msinterv._util.arrays import Floats
from msinterv.inference import score
from msinterv.inference.curves import Curve

_FAR = 37.0


@attrs.frozen
class Variation:
    """A chi-squared `statistic` on `df` degrees of freedom. NaN where there can be no test."""

    statistic: float
    df: int
    p_value: float


def no_variation(curve: Curve, clusters: int | None) -> Variation:
    """From each point's score statistic against the common value that suits them all best.

    Wald's test would take a point with no events for one that is known exactly. With `clusters`
    the covariance is estimated from only so many, which Hotelling's correction allows for.
    """
    from scipy.optimize import minimize_scalar
    from scipy.special import chdtrc, fdtrc

    centre, is_ratio = score.limit(curve, 0.0, -1.0), bool(curve.sides)
    known = np.isfinite(curve.sides[0].se + curve.sides[1].se if is_ratio else curve.se)
    if is_ratio:
        known &= curve.sides[0].estimate + curve.sides[1].estimate > 0
    df = int(known.sum()) - 1
    if df < 1 or np.isnan(curve.estimate).all() or (clusters is not None and clusters <= df + 1):
        return Variation(np.nan, max(df, 0), np.nan)
    # A ratio is searched for as r / (1 + r), which is finite.
    places = (1 - 1 / (1 + centre) if is_ratio else centre)[known]
    if np.ptp(places) <= 1e-9 * max(np.abs(places).max(), 1.0):
        return Variation(0.0, df, 1.0)
    correlation = curve.correlation[np.ix_(known, known)].copy()
    np.fill_diagonal(correlation, 1.0)
    precision = np.linalg.pinv(correlation, hermitian=True)

    def distance(place: float) -> float:
        common = place / max(1 - place, 1e-12) if is_ratio else place
        signed = _deviates(curve, common)[known] * np.sign(places - place)
        return float(signed @ precision @ signed)

    # A point at which the strategies coincide is known exactly, and is a candidate of its own.
    fixed = places[(curve.se[known] <= 1e-9 * np.nanmax(curve.se, initial=0.0))][:1]
    ends, options = (places.min(), places.max()), {"xatol": 1e-4 * np.ptp(places)}
    best = minimize_scalar(distance, bounds=ends, method="bounded", options=options)
    statistic = min([float(best.fun), *map(distance, fixed)])
    if clusters is None:
        return Variation(statistic, df, float(chdtrc(df, statistic)))
    spare = clusters - df
    return Variation(
        statistic, df, float(fdtrc(df, spare, statistic * spare / (clusters - 1) / df))
    )


def _deviates(curve: Curve, common: float) -> Floats:
    """`(points,)`: the score statistics, as normal deviates with the same tails."""
    from scipy.special import ndtri, stdtr

    found, df = score.statistic(curve, common), curve.degrees_of_freedom
    finite = np.isfinite(df)
    found[finite] = -ndtri(stdtr(df[finite], -found[finite]))
    return np.minimum(found, _FAR)
