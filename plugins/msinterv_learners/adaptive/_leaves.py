"""A sum of trees on binned features, kept as its leaves.

A general-purpose booster predicts row by row. Here prediction uses the fact that a leaf is a
range of each covariate and of each time axis, so that subjects and times can be tested separately.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from msinterv_learners.adaptive._shared import quantiles
from msinterv_learners.arrays import BINS, Bools, Codes, Floats, Ints

_CHUNK = 1 << 21


@attrs.frozen(eq=False)
class Trees:
    """The leaves of a sum of trees, which give the log of the factor on the starting hazard.

    Attributes
    ----------
    thresholds
        For each covariate feature, the values between its bins.
    low, high
        `(features + 3, leaves)`: the first and last bin of each leaf, on each covariate feature
        and then on the three time axes.
    values
        `(leaves,)`.
    """

    thresholds: Sequence[Floats]
    low: Codes
    high: Codes
    values: Floats

    def predict(self, features: Floats, cells: Ints) -> Floats:
        """The log multiplier, `(subjects, cells)`.

        `features` is `(features, subjects)`, and `cells` is `(3, cells)`: bins on the time axes.
        """
        first_axis = len(self.thresholds)
        # A leaf that spans all time adds the same to each of a subject's cells.
        timed = ((self.low[first_axis:] > 0) | (self.high[first_axis:] < BINS - 1)).any(axis=0)
        untimed_leaves, timed_leaves = np.flatnonzero(~timed), np.flatnonzero(timed)
        by_cell = (self._contains(cells, first_axis, timed_leaves) * self.values[timed_leaves]).T
        codes = binned(features, self.thresholds)
        total = np.empty((codes.shape[1], cells.shape[1]))
        size = max(1, _CHUNK // self.values.size)
        for first in range(0, len(total), size):
            block = codes[:, first : first + size]
            constant = self._contains(block, 0, untimed_leaves) @ self.values[untimed_leaves]
            varying = self._contains(block, 0, timed_leaves) @ by_cell
            total[first : first + size] = constant[:, None] + varying
        return total

    def _contains(self, codes: Codes | Ints, first: int, leaves: Ints) -> Bools:
        """`(points, leaves)`: whether a point is in a leaf, on the features from `first` on."""
        inside = np.ones((codes.shape[1], leaves.size), dtype=bool)
        bins = np.arange(BINS)[:, None]
        for feature, code in enumerate(codes, start=first):
            table = (bins >= self.low[feature, leaves]) & (bins <= self.high[feature, leaves])
            if not table.all():
                inside &= table[code]
        return inside


def thresholds_of(values: Floats) -> Floats:
    """The values between a feature's bins."""
    distinct = np.unique(values)
    below = distinct[:-1] if distinct.size <= BINS else quantiles(values, BINS)[:-1]
    above = distinct[np.searchsorted(distinct, below) + 1]
    # Off centre, since an unseen value often lies exactly midway and rounding would pick its side.
    return below + 0.5001 * (above - below)


def binned(features: Floats, thresholds: Sequence[Floats]) -> Codes:
    """`(features, subjects)`: each value's bin."""
    codes = np.empty(features.shape, dtype=np.uint8)
    for code, values, between in zip(codes, features, thresholds, strict=True):
        code[:] = np.searchsorted(between, values)
    return codes
