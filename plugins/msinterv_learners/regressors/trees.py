"""Boosted trees of two levels on the logit scale, shared by the outcomes, for several folds.

A general-purpose booster would spend most of so small a fit on overhead. Here the folds and the
outcomes share each NumPy call, and the trees add up to one table for each pair of features.
"""

from typing import Self

import attrs
import numpy as np

from msinterv_learners.adaptive._shared import rounds_to_keep
from msinterv_learners.arrays import Bools, Floats, Ints
from msinterv_learners.regressors.logit import expit, loss

BINS = 32
FOLDS = 3

_PATIENCE = 6
# In units of log-likelihood. Noise alone seldom gains as much on held-out rows.
_LEAST_GAIN = 2.0
_SHRINKAGE = 2.0
_LONGEST_STEP = 3.0
_SEARCHED = 1 << 14


@attrs.frozen(eq=False)
class Tables:
    """A sum of trees: for pairs of features, `(times, BINS * BINS)` additions to the logit."""

    pairs: dict[tuple[int, int], Floats]

    def logits(self, codes: Ints) -> Floats:
        """`(times, subjects)`, from each feature's bins, `(features, subjects)`."""
        parts = (
            table.take(codes[first] * BINS + codes[second], axis=1)
            for (first, second), table in self.pairs.items()
        )
        return sum(parts, np.zeros(1))


@attrs.frozen(eq=False)
class _Sample:
    """Rows that one of the folds' models learns from, or is tested on. The logits move."""

    codes: Ints  # (features, rows)
    fold: Ints  # (rows,)
    weights: Floats  # (rows,)
    outcomes: Floats  # (times, rows)
    logits: Floats  # (times, rows)

    def take(self, rows: Ints, fold: Ints) -> Self:
        outcomes, logits = (each.take(rows, axis=1) for each in (self.outcomes, self.logits))
        return type(self)(self.codes.take(rows, axis=1), fold, self.weights[rows], outcomes, logits)

    def leaves(self, splits: list[tuple[Ints, Ints]]) -> Ints:
        node = self.fold
        for split in splits:
            node = _descend(self.codes, node, *split)
        return node

    def losses(self) -> Floats:
        return loss(self.logits, self.outcomes) @ self.weights


def _descend(codes: Ints, node: Ints, feature: Ints, last_left: Ints) -> Ints:
    """Each row's node on the next level: node j has the children 2j and 2j + 1."""
    own = codes.take((feature * node.size)[node] + np.arange(node.size))
    return 2 * node + (own > last_left[node])


def _splits(codes: Ints, fold: Ints, sums: Floats, dispersion: Floats) -> list[tuple[Ints, Ints]]:
    """For each level and node, the feature and the last bin to go left, best for all outcomes.

    `sums` is `(2, times, rows)`: the slope and the curvature of the log-likelihood.
    """
    features, node = len(codes), fold
    splits: list[tuple[Ints, Ints]] = []
    slots = codes + BINS * np.arange(features)[:, None]
    repeated = np.tile(sums.reshape(-1, node.size), features)
    prior = _SHRINKAGE * dispersion[:, None, None, None]
    for nodes in (FOLDS, 2 * FOLDS):
        if splits:
            node = _descend(codes, node, *splits[-1])
        index = (slots + node * (features * BINS)).ravel()
        totals = np.array([np.bincount(index, row, nodes * features * BINS) for row in repeated])
        left = totals.reshape(2, -1, nodes, features, BINS).cumsum(axis=-1)
        right = left[..., -1:] - left
        gain = left[0] ** 2 / (left[1] + prior) + right[0] ** 2 / (right[1] + prior)
        gain = ((1 / dispersion) @ gain.reshape(len(gain), -1)).reshape(nodes, -1)
        # The first of equal splits is taken, so that rounding error does not choose.
        best = (gain >= (1 - 1e-9) * gain.max(axis=1, keepdims=True)).argmax(axis=1)
        splits.append(np.divmod(best, BINS))
    return splits


def boost(
    codes: Ints,
    logits: Floats,
    outcomes: Floats,
    weights: Floats,
    fold: Ints,
    max_rounds: int,
    rate: float,
) -> tuple[Bools, Tables | None]:
    """Which outcomes gain from trees, and the trees' sum for those, averaged over the folds.

    `codes` is `(features, subjects)`, and `logits` and `outcomes` are `(times, subjects)`. The
    subjects come in random order, since a large fit seeks each split among a run of them.
    """
    # So scaled, the weights add up to the effective number of rows.
    weights = weights * (weights.sum() / (weights @ weights))
    testing = _Sample(codes, fold, weights, outcomes, logits.copy())
    training = testing.take(*np.nonzero(fold[:, None] != np.arange(FOLDS)))
    fitted = expit(logits)
    spread, variance = (outcomes - fitted) ** 2 @ weights, (fitted * (1 - fitted)) @ weights
    # The floor keeps rounding error from looking like a signal.
    dispersion = np.clip(spread / np.maximum(variance, 1e-300), 1e-8, 1)
    runs = -(-training.fold.size // _SEARCHED)
    start, gains = testing.losses(), [np.zeros(len(logits))]
    best = np.zeros(len(logits), dtype=np.intp)
    trees: list[tuple[list[tuple[Ints, Ints]], Floats]] = []
    while len(trees) < min(max_rounds, best.max() + _PATIENCE):
        fitted = expit(training.logits)
        sums = np.array([training.outcomes - fitted, fitted * (1 - fitted)]) * training.weights
        first = len(trees) % runs * training.fold.size // runs
        run = slice(first, first + training.fold.size // runs)
        searched = np.ascontiguousarray(training.codes[:, run])
        splits = _splits(searched, training.fold[run], sums[..., run], dispersion)
        leaf = training.leaves(splits)
        slope, curvature = ([np.bincount(leaf, row, 4 * FOLDS) for row in each] for each in sums)
        steps = np.array(slope) / (np.array(curvature) + _SHRINKAGE * dispersion[:, None])
        values = rate * steps.clip(-_LONGEST_STEP, _LONGEST_STEP)
        training.logits[:] += values.take(leaf, axis=1)
        testing.logits[:] += values.take(testing.leaves(splits), axis=1)
        trees.append((splits, values))
        gains.append((start - testing.losses()) / dispersion)
        best = np.argmax(gains, axis=0)
    gained = np.max(gains, axis=0) > _LEAST_GAIN
    if not gained.any():
        return gained, None
    rounds = np.array([rounds_to_keep(each) for each in best[gained]])
    kept = [
        (splits, values[gained] * (number < rounds[:, None]) / FOLDS)
        for number, (splits, values) in enumerate(trees[: rounds.max()])
    ]
    return gained, _tables(kept)


def _tables(trees: list[tuple[list[tuple[Ints, Ints]], Floats]]) -> Tables:
    values = np.hstack([values for _, values in trees])
    leaf, features, inside = np.arange(values.shape[1]), [], []
    for level, below in enumerate((4, 2)):
        feature, last_left = np.hstack([splits[level] for splits, _ in trees]).repeat(below, axis=1)
        features.append(feature)
        inside.append((np.arange(BINS) > last_left[:, None]) == (2 * leaf // below % 2)[:, None])
    pairs = {}
    for first, second in sorted(set(zip(*features, strict=True))):
        own = (features[0] == first) & (features[1] == second)
        table = (values[:, None, own] * inside[0][own].T) @ inside[1][own]
        pairs[first, second] = table.reshape(len(values), -1)
    return Tables(pairs)
