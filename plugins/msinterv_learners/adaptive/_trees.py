"""Histogram gradient boosting with Poisson loss, for several held-out folds side by side.

A general-purpose booster spends most of a small fit on overhead, and predicts row by row. Here the
folds share each NumPy call, and prediction uses the fact that a leaf is a box of covariates times
a box of time cells.
"""

from collections.abc import Sequence
from typing import Self, TypeAlias

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv_learners.adaptive._rows import AXES, Pieces, Rows
from msinterv_learners.adaptive._shared import Boosted, quantiles, rounds_to_keep
from msinterv_learners.arrays import Bools, Floats, Ints

Codes: TypeAlias = NDArray[np.uint8]

BINS = 32

_PRIOR_EVENTS = 3.0
_PATIENCE = 8
# Multiples of this add up exactly, so a prediction is the same in any block and with any BLAS.
_QUANTUM = 2.0**-30
_CHUNK = 1 << 21


@attrs.frozen
class Settings:
    """The user's options for the trees."""

    max_rounds: int
    depth: int
    rate: float


@attrs.frozen(eq=False)
class Trees:
    """The leaves of a sum of trees, which together give the log multiplier.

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
        """The log multiplier, `(subjects, cells)`, for features and `(3, cells)` pieces."""
        split = len(self.thresholds)
        timed = ((self.low[split:] > 0) | (self.high[split:] < BINS - 1)).any(axis=0)
        always, sometimes = np.flatnonzero(~timed), np.flatnonzero(timed)
        by_cell = (self._holds(cells, split, sometimes) * self.values[sometimes]).T
        codes = _binned(features, self.thresholds)
        total = np.empty((codes.shape[1], cells.shape[1]))
        size = max(1, _CHUNK // self.values.size)
        for first in range(0, len(total), size):
            block = codes[:, first : first + size]
            level = self._holds(block, 0, always) @ self.values[always]
            total[first : first + size] = (
                level[:, None] + self._holds(block, 0, sometimes) @ by_cell
            )
        return total

    def _holds(self, codes: Codes | Ints, first: int, leaves: Ints) -> Bools:
        """`(points, leaves)`: whether a point is in a leaf, on the features from `first` on."""
        inside = np.ones((codes.shape[1], leaves.size), dtype=bool)
        bins = np.arange(BINS)[:, None]
        for feature, code in enumerate(codes, start=first):
            table = (bins >= self.low[feature, leaves]) & (bins <= self.high[feature, leaves])
            if not table.all():
                inside &= table[code]
        return inside


def _thresholds(values: Floats) -> Floats:
    distinct = np.unique(values)
    below = distinct[:-1] if distinct.size <= BINS else quantiles(values, BINS)[:-1]
    above = distinct[np.searchsorted(distinct, below) + 1]
    # Off centre, since an unseen value often lies exactly midway and rounding would pick its side.
    return below + 0.5001 * (above - below)


def _binned(features: Floats, thresholds: Sequence[Floats]) -> Codes:
    codes = np.empty(features.shape, dtype=np.uint8)
    for code, values, between in zip(codes, features, thresholds, strict=True):
        code[:] = np.searchsorted(between, values)
    return codes


@attrs.define(eq=False)
class _Sample:
    """The rows of every fold's training or held-out set, end to end, with the events first."""

    codes: Codes  # (features, rows)
    fold: Ints  # (rows,)
    observed: Floats  # (events,)
    expected: Floats  # (rows,)

    @classmethod
    def of(cls, rows: Rows, codes: Codes, chosen: Bools) -> Self:
        fold, row = np.hstack([np.nonzero(chosen & kind) for kind in (rows.event, ~rows.event)])
        weights = rows.weights[row]
        observed = weights[rows.event[row]]
        return cls(codes.take(row, axis=1), fold, observed, weights * rows.exposure[row])

    def descend(self, node: Ints, feature: Ints, last_left: Ints) -> Ints:
        """Each row's node on the next level."""
        place = (feature * node.size).take(node)
        place += np.arange(node.size)
        return 2 * node + (self.codes.take(place) > last_left.take(node))

    def totals(self, index: Ints, size: int) -> Floats:
        """`(2, size)`: the observed and expected events of the rows with each index."""
        observed = np.bincount(index[: self.observed.size], self.observed, size)
        return np.array([observed, np.bincount(index, self.expected, size)])

    def step(self, leaf: Ints, values: Floats) -> float:
        """Add the leaves' values to the log hazard, and return the rise in log-likelihood."""
        before = self.expected.sum()
        self.expected *= np.exp(values).take(leaf)
        events = (self.observed * values.take(leaf[: self.observed.size])).sum()
        return float(events + before - self.expected.sum())


def _evidence(totals: Floats) -> Floats:
    """The penalised log-likelihood that a node gains from a multiplier of its own."""
    observed, expected = totals + _PRIOR_EVENTS
    return observed * np.log(observed / expected) - observed + expected


def _best_splits(
    sample: _Sample, node: Ints, nodes: int, rng: np.random.Generator
) -> tuple[Ints, Ints, Floats]:
    """For each node, the feature to split on, the last bin to go left, and the gain."""
    first_bin = node * BINS
    histogram = np.stack(
        [sample.totals(first_bin + codes, nodes * BINS) for codes in sample.codes], axis=1
    ).reshape(2, -1, nodes, BINS)
    left = histogram.cumsum(axis=3)
    whole = left[..., -1:]
    right = whole - left
    gain = _evidence(left) + _evidence(right) - _evidence(whole)
    gain[(histogram[1] == 0) | (right[1] == 0)] = -np.inf
    gain = gain.transpose(1, 0, 2).reshape(nodes, -1)
    # Gumbel noise draws a split in proportion to its likelihood. That smooths the steps, tries
    # the first half of an interaction, and keeps rounding error from deciding a tie.
    best = (gain + rng.gumbel(size=gain.shape)).argmax(axis=1)
    return best // BINS, best % BINS, gain[np.arange(nodes), best]


@attrs.frozen(eq=False)
class _Tree:
    """One round's tree for each fold. Node `j` of a level has the children `2j` and `2j + 1`."""

    levels: list[tuple[Ints, Ints, Floats]]
    values: Floats


def _grow(
    training: _Sample, folds: int, settings: Settings, rng: np.random.Generator
) -> tuple[_Tree, Ints]:
    levels = []
    node = training.fold
    for level in range(settings.depth):
        feature, last_left, gain = _best_splits(training, node, folds << level, rng)
        # A node that cannot be split sends every row to the left.
        idle = np.isinf(gain)
        last_left[idle], gain[idle] = BINS - 1, 0.0
        levels.append((feature, last_left, gain))
        node = training.descend(node, feature, last_left)
    observed, expected = training.totals(node, folds << len(levels)) + _PRIOR_EVENTS
    return _Tree(levels, settings.rate * np.log(observed / expected)), node


def _leaves(tree: _Tree, folds: int, features: int) -> tuple[Codes, Codes, Floats]:
    low = np.zeros((features, folds), dtype=np.uint8)
    high = np.full((features, folds), BINS - 1, dtype=np.uint8)
    for feature, last_left, _ in tree.levels:
        low, high = low.repeat(2, axis=1), high.repeat(2, axis=1)
        left = 2 * np.arange(feature.size)
        high[feature, left] = np.minimum(high[feature, left], last_left)
        low[feature, left + 1] = np.maximum(low[feature, left + 1], last_left + 1)
    kept = (low <= high).all(axis=0)
    values = np.round(tree.values[kept] / folds / _QUANTUM) * _QUANTUM
    return low[:, kept], high[:, kept], values


def boost(
    rows: Rows,
    features: Floats,
    names: Sequence[str],
    pieces: Pieces,
    held_out: Bools,
    settings: Settings,
    rng: np.random.Generator,
) -> Boosted:
    """Boost once without each `(folds, rows)` held-out set, and stop on their joint likelihood."""
    thresholds = [_thresholds(values) for values in features]
    axes = np.array(np.unravel_index(rows.cell, pieces.shape), dtype=np.uint8)
    codes = np.vstack([_binned(features, thresholds)[:, rows.stay], axes])
    varies = np.ptp(codes, axis=1) > 0
    varies[-3] = True
    used, folds = np.flatnonzero(varies), len(held_out)
    training, testing = (_Sample.of(rows, codes[used], each) for each in (~held_out, held_out))

    trees: list[_Tree] = []
    gains, best = [0.0], 0
    patience = max(_PATIENCE, round(2 / settings.rate))
    while len(trees) < settings.max_rounds and len(trees) - best < patience:
        tree, leaf = _grow(training, folds, settings, rng)
        training.step(leaf, tree.values)
        leaf = testing.fold
        for feature, last_left, _ in tree.levels:
            leaf = testing.descend(leaf, feature, last_left)
        gains.append(gains[-1] + testing.step(leaf, tree.values))
        trees.append(_Tree([(used[f], at, gain) for f, at, gain in tree.levels], tree.values))
        best = int(np.argmax(gains))

    if not best:
        return Boosted()
    kept = trees[: rounds_to_keep(best)]
    leaves = zip(*(_leaves(tree, folds, len(codes)) for tree in kept), strict=True)
    return Boosted(
        multiplier=Trees(thresholds, *map(np.hstack, leaves)),
        rounds=len(kept),
        gain=gains[best],
        stopped=len(trees) - best == patience,
        details=_importance(kept, [*names, *AXES]),
    )


def _importance(trees: Sequence[_Tree], names: Sequence[str]) -> dict[str, float]:
    """Each covariate's and time axis's share of the splits' gains, largest first."""
    feature, _, gain = map(np.hstack, zip(*(s for tree in trees for s in tree.levels), strict=True))
    shares = pd.Series(gain).groupby(np.array(names)[feature]).sum().loc[lambda total: total > 0]
    shares = shares.sort_values(ascending=False) / shares.sum()
    return {f"share of {name}": share for name, share in shares.items()}
