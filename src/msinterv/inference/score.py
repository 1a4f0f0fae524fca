"""Score intervals: every value that a test accepts, with the variance that the value implies.

`critical` is the test's critical value, and `side` is -1 for a lower limit and 1 for an upper one.
Each is a number or `(points,)`. A p-value is found from the critical value at which the interval
first holds the null, so the two cannot disagree.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from msinterv._util.arrays import Bools, Floats, ratio
from msinterv.inference.curves import Curve
from msinterv.inference.unseen import Unseen

_Test: TypeAlias = Callable[[Floats], Bools]

_HALVINGS = 42
# For a single point, so many halvings are tried at once in little more than the time of one.
_HALVINGS_AT_ONCE = 6
# Variance beyond this multiple of the binomial one does not come from the followers' outcomes, so
# it does not change with them.
_MOST_DISPERSION = 3.0


def margin(se: Floats, unseen: Unseen, critical: Floats | float, side: Floats | float) -> Floats:
    """`(points,)`: how far the interval runs from the estimate.

    Each kind of follower gets Wilson's limit, with a variance that is scaled so that the kinds
    together give `se`. Their distances add in squares, as in Newcombe's interval for a difference.
    """
    count, square = unseen.followers, np.square(critical)
    # From here on each share is counted in the direction in which it has to move.
    rises = side * unseen.span > 0
    share, heavy = (np.where(rises, each, 1 - each) for each in (unseen.share, unseen.heavy_share))
    binomial = share * (1 - share) / count
    scale, unexplained = _dispersion(se, unseen.span**2 * binomial, count)
    growth = square * scale / count

    def wilson(start: Floats) -> Floats:
        """The root of d² = z²·scale·(binomial + (h(start + d) - h(start)) / count)."""
        shift = growth * (0.5 - start)
        return (shift + np.sqrt(shift**2 + (1 + growth) * square * scale * binomial)) / (1 + growth)

    # Whatever was seen, a share z²/(m + z²) of the followers may have an outcome that none had.
    distance = np.maximum(wilson(heavy), (1 - share) * square / (count + square))
    if len(count) == 1:
        # One strategy pools light followers and heavy ones, and the change may lie with either.
        distance = np.maximum(distance, wilson(share))
    return np.sqrt(np.square(unseen.span * distance).sum(axis=0) + square * unexplained)


def _dispersion(se: Floats, variances: Floats, count: Floats) -> tuple[Floats, Floats]:
    """`(points,)`: `se`² as a multiple of the kinds' binomial `variances`, and a remainder."""
    binomial = variances.sum(axis=0)
    # The standard error divides by n - 1. That alone is no sign of more than binomial variance.
    allowed = (variances / np.maximum(count - 1, 1)).sum(axis=0)
    variance = np.minimum(se**2, np.maximum(binomial, se**2 - allowed))
    scale = np.minimum(ratio(variance, binomial, 1.0), _MOST_DISPERSION)
    return scale, (variance - scale * binomial).clip(0)


def limit(curve: Curve, critical: Floats | float, side: Floats | float) -> Floats:
    """`(points,)`: one limit, not yet cut to any range."""
    if curve.image is not None:
        ends = curve.image(*(margin(curve.se, curve.unseen, critical, way) for way in (-1, 1)))
        return np.where(np.less(side, 0), ends[0], ends[1])
    if not curve.sides:
        return curve.estimate + side * margin(curve.se, curve.unseen, critical, side)
    if curve.sides[0].sides:
        return _ratio_of_ratios(curve, critical, side)
    accepts, start = _fieller(curve, critical)
    even, end = np.full_like(start, 0.5), np.full_like(start, (1 + side) / 2)
    # Trying the null first keeps the limit on the side of it that the p-value says.
    on_the_way, holds_null = side * (even - start) >= 0, accepts(even)
    inside = np.where(on_the_way & holds_null, even, start)
    outside = np.where(on_the_way & ~holds_null, even, end)
    edge = _edge(accepts, inside, outside, broadcasts=True)
    share = np.where(accepts(outside), outside, edge)
    known = np.isfinite(curve.sides[0].se + curve.sides[1].se)
    return np.where(known, ratio(share, 1 - share, np.inf), np.nan)


def statistic(curve: Curve, null: float) -> Floats:
    """`(points,)`: the least critical value at which the interval holds `null`."""
    none = np.zeros_like(curve.estimate)
    if curve.sides and not curve.sides[0].sides:
        share = none + null / (1 + null)
        found = least_critical(lambda z: _fieller(curve, z)[0](share), none, broadcasts=True)
        return np.where(np.isfinite(curve.sides[0].se + curve.sides[1].se), found, np.nan)
    centre = limit(curve, 0.0, -1.0)
    toward = np.where(centre > null, -1.0, 1.0)

    def holds(critical: Floats) -> Bools:
        return toward * (limit(curve, critical, toward) - null) >= 0

    return np.where(np.isnan(centre), np.nan, least_critical(holds, none))


def least_critical(holds: _Test, none: Floats, *, broadcasts: bool = False) -> Floats:
    """`(points,)`: the least critical value that `holds`. `none` is 0 at each point."""
    # Student's tails are long, so the search is over z / (1 + z), which covers every z.
    edge = _edge(lambda at: holds(at / (1 - at)), none + 1, none, broadcasts=broadcasts)
    least = np.where(holds(none), 0.0, edge)
    return ratio(least, 1 - least, np.inf)


def _edge(holds: _Test, inside: Floats, outside: Floats, *, broadcasts: bool) -> Floats:
    """The last value from `inside` toward `outside` that `holds`, for each point at once.

    A test that `broadcasts` can take many values for a single point.
    """
    halvings = _HALVINGS_AT_ONCE if broadcasts and inside.size == 1 else 1
    shares, points = np.linspace(0, 1, 2**halvings + 1)[:, None], np.arange(inside.size)
    for _ in range(_HALVINGS // halvings):
        values = inside * (1 - shares) + outside * shares
        held = holds(values[1:-1].ravel()).reshape(len(values) - 2, inside.size)
        # How many hold in a row, from the inside on.
        at = held.cumprod(axis=0).sum(axis=0)
        inside, outside = values[at, points], values[at + 1, points]
    return inside


def _covariance(curve: Curve) -> Floats:
    """Of a ratio's two sides, as its own standard error implies. With a side at 0, it is 0."""
    (top, bottom), estimate = curve.sides, curve.estimate
    twice = top.se**2 + (estimate * bottom.se) ** 2 - (curve.se * bottom.estimate) ** 2
    most = top.se * bottom.se
    return ratio(twice, 2 * estimate, 0.0).clip(-most, most)


def _fieller(curve: Curve, critical: Floats | float) -> tuple[_Test, Floats]:
    """The test that a ratio is r, which is that top - r·bottom is 0, and the estimate.

    Both speak of the share r / (1 + r), which is finite whichever side is 0.
    """
    (top, bottom), covariance = curve.sides, _covariance(curve)
    # Over several splits, the median ratio is not quite the ratio of the medians.
    above = np.where(np.isnan(curve.estimate), top.estimate, curve.estimate * bottom.estimate)
    above, below = (np.where(each > 1e-12, each, 0.0) for each in (above, bottom.estimate))

    def accepts(share: Floats) -> Bools:
        rest = 1 - share
        variance = (rest * top.se) ** 2 + (share * bottom.se) ** 2 - 2 * rest * share * covariance
        se, gap = np.sqrt(np.maximum(variance, 0)), share * below - rest * above
        unseen = top.unseen * rest + bottom.unseen * -share
        return np.abs(gap) <= margin(se, unseen, critical, np.sign(gap))

    return accepts, ratio(above, above + below, 0.5)


def _ratio_of_ratios(curve: Curve, critical: Floats | float, side: Floats | float) -> Floats:
    """From the two ratios' own limits, on the log scale: Zou and Donner's MOVER.

    Where a ratio is 0 or missing there is no log, and the limit is the extreme of theirs.
    """
    top, bottom = curve.sides
    mine, theirs = limit(top, critical, side), limit(bottom, critical, -side)
    correlation = ratio(_covariance(curve), top.se * bottom.se, 0.0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        one, two = np.abs(np.log([mine / top.estimate, theirs / bottom.estimate]))
        distance = np.sqrt((one**2 + two**2 - 2 * correlation * one * two).clip(0))
        found = curve.estimate * np.exp(side * distance)
        extreme = np.where(np.isnan(mine / theirs), np.exp(side * np.inf), mine / theirs)
    return np.where(np.isnan(found) & ~np.isnan(mine + theirs), extreme, found)
