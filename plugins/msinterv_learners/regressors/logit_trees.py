"""The logistic loss for boosting a regression, and the trees that it gives. This imports numba.

All the outcomes share each tree's splits, and have leaf values of their own. A general-purpose
booster would need a model for each outcome, and would spend most of so small a fit on overhead.
"""

import math
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from msinterv_learners import trees
from msinterv_learners.arrays import BINS, Bools, Codes, Floats, Ints, Nodes
from msinterv_learners.logits import expit
from msinterv_learners.regressors.logit import loss
from msinterv_learners.stages import rounds_to_keep

FOLDS = 3

_DEPTH = 2
_NODES = 2 * FOLDS << _DEPTH
_PATIENCE = 6
# In units of log-likelihood. Noise alone seldom gains as much on held-out rows.
_LEAST_GAIN = 2.0
_SHRINKAGE = 2.0
_LONGEST_STEP = 3.0
_MOST_ROWS_SEARCHED = 1 << 14


@attrs.frozen(eq=False)
class Trees:
    """The rounds that were kept, for the outcomes that `gained` from them, `(times,)`."""

    gained: Bools
    rounds: list[trees.Round]

    def logits(self, codes: Codes) -> Floats:
        """`(gained, subjects)`: what the trees add, averaged over the folds."""
        total = np.zeros((self.gained.sum(), len(codes)))
        for fold in range(FOLDS):
            roots = _roots(np.full(len(codes), fold))
            for each in self.rounds:
                total += each.values.take(each.leaves(codes, roots), axis=1)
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


class _LogisticLoss(trees.Loss):
    """A quasi-likelihood for each outcome. A leaf's value is one Newton step.

    The rows come in random order, since a large fit seeks each round's splits in one part of them.
    """

    def __init__(self, sample: Sample) -> None:
        # So scaled, the weights add up to the effective number of rows.
        weights = sample.weights * (sample.weights.sum() / (sample.weights @ sample.weights))
        self._held_out = attrs.evolve(sample, weights=weights, logits=sample.logits.copy())
        self._training = self._held_out.for_training()
        self._dispersion, self._at_start = self._held_out.dispersion(), self._held_out.losses()
        self.folds, self.codes, self.roots = (
            FOLDS,
            self._training.codes,
            _roots(self._training.fold),
        )

    def start_round(self, number: int) -> tuple[slice, Sequence[Floats]]:
        training, rows = self._training, self.roots.size
        fitted = expit(training.logits)
        # (2, times, rows): the slope and the curvature of each row's log-likelihood.
        self._derivatives = np.array([training.outcomes - fitted, fitted * (1 - fitted)])
        self._derivatives *= training.weights
        parts = math.ceil(rows / _MOST_ROWS_SEARCHED)
        first = number % parts * rows // parts
        searched = slice(first, first + rows // parts)
        return searched, [row[searched] for kind in self._derivatives for row in kind]

    def best_splits(self, histograms: Floats, level: slice) -> tuple[Ints, Ints]:
        """Those that gain most over all outcomes."""
        dispersion = self._dispersion
        left = histograms.reshape(2, -1, *histograms.shape[1:])[:, :, level].cumsum(axis=-1)
        right, prior = left[..., -1:] - left, _SHRINKAGE * dispersion[:, None, None, None]
        gain = left[0] ** 2 / (left[1] + prior) + right[0] ** 2 / (right[1] + prior)
        gain = ((1 / dispersion) @ gain.reshape(len(gain), -1)).reshape(gain.shape[1], -1)
        # The first of equal splits is taken, so that rounding error does not choose.
        best = (gain >= (1 - 1e-9) * gain.max(axis=1, keepdims=True)).argmax(axis=1)
        return np.divmod(best, BINS)

    def step(self, leaf: Nodes, learning_rate: float) -> Floats:
        at = leaf.astype(np.intp)
        slope, curvature = (
            np.array([np.bincount(at, row, _NODES) for row in kind]) for kind in self._derivatives
        )
        steps = slope / (curvature + _SHRINKAGE * self._dispersion[:, None])
        values = learning_rate * steps.clip(-_LONGEST_STEP, _LONGEST_STEP)
        self._training.logits[:] += values.take(at, axis=1)
        return values

    def held_out_gain(self, grown: trees.Round) -> Floats:
        rows = self._held_out
        rows.logits[:] += grown.values.take(grown.leaves(rows.codes, _roots(rows.fold)), axis=1)
        return (self._at_start - rows.losses()) / self._dispersion


def boost(sample: Sample, max_rounds: int, learning_rate: float) -> Trees | None:
    """Add trees for as long as they help on the held-out rows. None if no outcome gains."""
    settings = trees.Settings(max_rounds, _PATIENCE, _DEPTH, learning_rate)
    rounds, best, gain = trees.boost(_LogisticLoss(sample), settings)
    if not (gained := gain > _LEAST_GAIN).any():
        return None
    counts = np.array([rounds_to_keep(each) for each in best[gained]])
    kept = [
        attrs.evolve(each, values=each.values[gained] * (number < counts[:, None]))
        for number, each in enumerate(rounds[: counts.max()])
    ]
    return Trees(gained, kept)


def _roots(fold: Ints) -> Nodes:
    return (FOLDS + fold).astype(np.uint32)
