"""Boosted trees of two levels on the logit scale. Importing this module imports numba.

All the outcomes share each tree's splits, and have leaf values of their own. A general-purpose
booster would need a model for each outcome, and would spend most of so small a fit on overhead.
"""

import math
from typing import Self

import attrs
import numpy as np

from msinterv_learners import tree_loops
from msinterv_learners.arrays import BINS, Bools, Codes, Floats, Ints, Nodes
from msinterv_learners.regressors.logit import expit, loss
from msinterv_learners.stages import rounds_to_keep

FOLDS = 3

_DEPTH = 2
_INNER_NODES = FOLDS << _DEPTH
_PATIENCE = 6
# In units of log-likelihood. Noise alone seldom gains as much on held-out rows.
_LEAST_GAIN = 2.0
_SHRINKAGE = 2.0
_LONGEST_STEP = 3.0
_MOST_ROWS_SEARCHED = 1 << 14


@attrs.frozen(eq=False)
class Round:
    """A tree for each fold, with its nodes numbered as in `tree_loops`."""

    feature: Nodes  # (inner nodes,)
    last_left: Codes  # (inner nodes,)
    values: Floats  # (times, nodes): what each leaf adds to each outcome's logit

    def logits(self, codes: Codes, fold: Ints) -> Floats:
        """`(times, rows)`: what the tree of each row's `fold` adds."""
        leaf = tree_loops.leaves(codes, _roots(fold), self.feature, self.last_left, _DEPTH)
        return self.values.take(leaf, axis=1)


@attrs.frozen(eq=False)
class Trees:
    """The rounds that were kept, for the outcomes that `gained` from them, `(times,)`."""

    gained: Bools
    rounds: list[Round]

    def logits(self, codes: Codes) -> Floats:
        """`(gained, subjects)`: what the trees add, averaged over the folds."""
        total = np.zeros((self.gained.sum(), len(codes)))
        for fold in range(FOLDS):
            same_fold = np.full(len(codes), fold)
            for each in self.rounds:
                total += each.logits(codes, same_fold)
        return total / FOLDS


@attrs.frozen(eq=False)
class Sample:
    """Rows, each with the fold whose trees apply to it. Boosting updates the logits in place."""

    codes: Codes  # (rows, features)
    fold: Ints  # (rows,)
    weights: Floats  # (rows,)
    outcomes: Floats  # (times, rows)
    logits: Floats  # (times, rows)

    def for_training(self) -> Self:
        """A copy of each row for each fold that does not hold it out."""
        rows, fold = np.nonzero(self.fold[:, None] != np.arange(FOLDS))
        outcomes, logits = (each.take(rows, axis=1) for each in (self.outcomes, self.logits))
        return type(self)(self.codes[rows], fold, self.weights[rows], outcomes, logits)

    def losses(self) -> Floats:
        return loss(self.logits, self.outcomes) @ self.weights

    def dispersion(self) -> Floats:
        """`(times,)`: the residual variance as a share of that of outcomes that are 0 or 1."""
        fitted = expit(self.logits)
        residual = (self.outcomes - fitted) ** 2 @ self.weights
        binomial = (fitted * (1 - fitted)) @ self.weights
        # The floor keeps rounding error from looking like a signal.
        return np.clip(residual / np.maximum(binomial, 1e-300), 1e-8, 1)


def boost(sample: Sample, max_rounds: int, learning_rate: float) -> Trees | None:
    """Add trees for as long as they help on the held-out rows. None if no outcome gains.

    The rows come in random order, since a large fit seeks each split in one part of them.
    """
    # So scaled, the weights add up to the effective number of rows.
    weights = sample.weights * (sample.weights.sum() / (sample.weights @ sample.weights))
    held_out = attrs.evolve(sample, weights=weights, logits=sample.logits.copy())
    training, dispersion = held_out.for_training(), held_out.dispersion()
    rows = training.fold.size
    parts = math.ceil(rows / _MOST_ROWS_SEARCHED)
    start, gains = held_out.losses(), [np.zeros(dispersion.size)]
    best = np.zeros(dispersion.size, dtype=np.intp)
    rounds: list[Round] = []
    while len(rounds) < min(max_rounds, best.max() + _PATIENCE):
        first = len(rounds) % parts * rows // parts
        rounds.append(
            _grow(training, slice(first, first + rows // parts), dispersion, learning_rate)
        )
        held_out.logits[:] += rounds[-1].logits(held_out.codes, held_out.fold)
        gains.append((start - held_out.losses()) / dispersion)
        best = np.argmax(gains, axis=0)
    gained = np.max(gains, axis=0) > _LEAST_GAIN
    if not gained.any():
        return None
    counts = np.array([rounds_to_keep(each) for each in best[gained]])
    kept = [
        attrs.evolve(each, values=each.values[gained] * (number < counts[:, None]))
        for number, each in enumerate(rounds[: counts.max()])
    ]
    return Trees(gained, kept)


def _roots(fold: Ints) -> Nodes:
    return (FOLDS + fold).astype(np.uint32)


def _grow(training: Sample, searched: slice, dispersion: Floats, learning_rate: float) -> Round:
    """The next trees, with splits chosen on the `searched` rows. It updates the training logits."""
    fitted, codes = expit(training.logits), training.codes
    # (2, times, rows): the slope and the curvature of each row's log-likelihood.
    derivatives = np.array([training.outcomes - fitted, fitted * (1 - fitted)]) * training.weights
    feature, last_left = np.zeros(_INNER_NODES, np.uint32), np.zeros(_INNER_NODES, np.uint8)
    histograms = np.zeros((2, dispersion.size, _INNER_NODES, codes.shape[1], BINS))
    node = _roots(training.fold)
    for depth in range(_DEPTH):
        for at in np.ndindex(2, dispersion.size):
            values = derivatives[at][searched]
            tree_loops.add_to_bins(codes[searched], node[searched], values, histograms[at])
        level = slice(FOLDS << depth, 2 * FOLDS << depth)
        feature[level], last_left[level] = _best_splits(histograms[:, :, level], dispersion)
        tree_loops.descend(codes, node, feature, last_left)
    leaf = node.astype(np.intp)
    slope, curvature = (
        np.array([np.bincount(leaf, row, 2 * _INNER_NODES) for row in each]) for each in derivatives
    )
    steps = slope / (curvature + _SHRINKAGE * dispersion[:, None])
    values = learning_rate * steps.clip(-_LONGEST_STEP, _LONGEST_STEP)
    training.logits[:] += values.take(leaf, axis=1)
    return Round(feature, last_left, values)


def _best_splits(histograms: Floats, dispersion: Floats) -> tuple[Ints, Ints]:
    """`(nodes,)` each: the feature and the last bin to go left that gain most over all outcomes.

    `histograms`, `(2, times, nodes, features, bins)`, holds the sums of slopes and of curvatures.
    """
    left = histograms.cumsum(axis=-1)
    right, prior = left[..., -1:] - left, _SHRINKAGE * dispersion[:, None, None, None]
    gain = left[0] ** 2 / (left[1] + prior) + right[0] ** 2 / (right[1] + prior)
    gain = ((1 / dispersion) @ gain.reshape(len(gain), -1)).reshape(gain.shape[1], -1)
    # The first of equal splits is taken, so that rounding error does not choose.
    best = (gain >= (1 - 1e-9) * gain.max(axis=1, keepdims=True)).argmax(axis=1)
    return np.divmod(best, BINS)
