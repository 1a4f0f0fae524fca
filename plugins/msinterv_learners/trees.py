"""Gradient boosting of trees on binned features, for any loss. Importing this module imports numba.

A round of boosting grows one tree for each fold, and those trees share their arrays. The roots are
the nodes from `folds` to `2 * folds - 1`, and node `j` has the children `2j` and `2j + 1`. A row
goes left if its bin of the node's `feature` is at most `last_left`. `codes`, `(rows, features)`,
holds the bins. Indices are unsigned, which spares numba a test for counting from the end.
"""

import abc
from collections.abc import Sequence

import attrs
import numpy as np

from msinterv_learners.arrays import BINS, Codes, Floats, Ints, Nodes
from msinterv_learners.compiling import compiled


@attrs.frozen
class Settings:
    """Boosting stops once `patience` rounds in a row have brought no outcome a new best."""

    max_rounds: int
    patience: int
    depth: int
    learning_rate: float


@attrs.frozen(eq=False)
class Round:
    """A tree for each fold.

    Attributes
    ----------
    feature, last_left
        `(inner nodes,)`: what each splits on, and the last bin to go left.
    values
        `(outcomes, 2 * inner nodes)`: in its second half, what each leaf adds to each outcome.
    """

    depth: int
    feature: Nodes
    last_left: Codes
    values: Floats

    def leaves(self, codes: Codes, roots: Nodes) -> Nodes:
        """`(rows,)`: the leaf that each row reaches from its root."""
        node = roots.copy()
        for _ in range(self.depth):
            _descend(codes, node, self.feature, self.last_left)
        return node


class Loss(abc.ABC):
    """A likelihood, with its current fit to every fold's training rows and held-out rows.

    `codes` and `roots`, `(rows,)`, are those of the training rows.
    """

    folds: int
    codes: Codes
    roots: Nodes

    @abc.abstractmethod
    def start_round(self, number: int) -> tuple[slice, Sequence[Floats]]:
        """The rows in which to seek splits, and their statistics, which are summed in each bin.

        A statistic that is shorter than the rows is 0 for the rest.
        """

    @abc.abstractmethod
    def best_splits(self, histograms: Floats, level: slice) -> tuple[Ints | Nodes, Ints | Codes]:
        """For the nodes of one `level`: the feature, and the last bin to go left.

        `histograms` is `(statistics, inner nodes, features, bins)`.
        """

    @abc.abstractmethod
    def step(self, leaf: Nodes, learning_rate: float) -> Floats:
        """Work out `Round.values` from the training rows' leaves, and add them to those rows."""

    @abc.abstractmethod
    def held_out_gain(self, grown: Round) -> Floats:
        """Add the trees to the held-out rows. `(outcomes,)`: the log-likelihood gained so far."""


def boost(loss: Loss, settings: Settings) -> tuple[list[Round], Ints, Floats]:
    """Every round that was grown; and `(outcomes,)`: the best number of them, and its gain."""
    rounds: list[Round] = []
    best, best_gain = np.zeros(1, dtype=np.intp), np.zeros(1)
    while len(rounds) < min(settings.max_rounds, best.max() + settings.patience):
        rounds.append(_grow(loss, len(rounds), settings))
        gain = loss.held_out_gain(rounds[-1])
        best, best_gain = np.where(gain > best_gain, len(rounds), best), np.fmax(gain, best_gain)
    return rounds, best, best_gain


def _grow(loss: Loss, number: int, settings: Settings) -> Round:
    """The next trees, one level at a time."""
    inner, codes, node = loss.folds << settings.depth, loss.codes, loss.roots.copy()
    feature, last_left = np.zeros(inner, np.uint32), np.zeros(inner, np.uint8)
    searched, statistics = loss.start_round(number)
    histograms = np.zeros((len(statistics), inner, codes.shape[1], BINS))
    for depth in range(settings.depth):
        for values, histogram in zip(statistics, histograms, strict=True):
            _add_to_bins(codes[searched], node[searched], values, histogram)
        level = slice(loss.folds << depth, 2 * loss.folds << depth)
        feature[level], last_left[level] = loss.best_splits(histograms, level)
        _descend(codes, node, feature, last_left)
    return Round(settings.depth, feature, last_left, loss.step(node, settings.learning_rate))


@compiled
def _descend(codes: Codes, node: Nodes, feature: Nodes, last_left: Codes) -> None:
    """Move each row's `node` one level down."""
    for row in range(node.size):
        at = node[row]
        node[row] = at + at + (codes[row, feature[at]] > last_left[at])


@compiled
def _add_to_bins(codes: Codes, node: Nodes, values: Floats, histogram: Floats) -> None:
    """Add the `values` of the first rows to the `(nodes, features, bins)` histogram."""
    for row in range(values.size):
        at, value = node[row], values[row]
        for feature in range(codes.shape[1]):
            histogram[at, feature, codes[row, feature]] += value
