"""Histogram gradient boosting with Poisson loss, for several held-out folds side by side.

A general-purpose booster spends most of a small fit on overhead. Importing this imports numba.
"""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from msinterv_learners import tree_loops
from msinterv_learners.adaptive import _compiled
from msinterv_learners.adaptive._leaves import Trees, binned, thresholds_of
from msinterv_learners.adaptive._person_time import AXES, PersonTime, Training
from msinterv_learners.adaptive._shared import Boosted
from msinterv_learners.arrays import BINS, Bools, Codes, Floats, Nodes
from msinterv_learners.stages import rounds_to_keep

_PATIENCE = 8
# Multiples of this add up exactly, so a prediction is the same in any block and with any BLAS.
_QUANTUM = 2.0**-30


@attrs.frozen
class Settings:
    """The user's options for the trees."""

    max_rounds: int
    depth: int
    rate: float


@attrs.frozen(eq=False)
class _Sample:
    """The rows of every fold's training or held-out set, end to end, with the events first."""

    codes: Codes  # (rows, features)
    root: Nodes  # (rows,)
    observed: Floats  # (events,)
    expected: Floats  # (rows,)

    @classmethod
    def of(cls, rows: PersonTime, codes: Codes, chosen: Bools) -> Self:
        parts = [
            np.flatnonzero(each & kind) for kind in (rows.event, ~rows.event) for each in chosen
        ]
        folds, row = len(chosen), np.concatenate(parts)
        roots = np.tile(np.arange(folds, 2 * folds, dtype=np.uint32), 2)
        weights, sizes = rows.weights[row], [each.size for each in parts]
        observed, expected = weights[: sum(sizes[:folds])].copy(), weights * rows.exposure[row]
        return cls(codes.take(row, axis=0), roots.repeat(sizes), observed, expected)

    def apply(self, leaf: Nodes, values: Floats) -> float:
        """Add the leaves' values to the log hazard, and return the rise in log-likelihood."""
        return _compiled.apply(leaf, self.observed, self.expected, values, np.exp(values))


@attrs.frozen(eq=False)
class _Round:
    """A tree for each fold, with its nodes numbered as in `tree_loops`.

    Attributes
    ----------
    feature, last_left, gain
        `(inner nodes,)`: what each splits on, the last bin to go left, and the evidence for that.
    values
        `(2 * inner nodes,)`: in its second half, what each leaf adds to the log hazard.
    """

    feature: Nodes
    last_left: Codes
    gain: Floats
    values: Floats


def _grow(training: _Sample, folds: int, settings: Settings, rng: np.random.Generator) -> _Round:
    """The next trees, whose values are then applied to the training rows."""
    inner, node = folds << settings.depth, training.root.copy()
    feature, last_left = np.zeros(inner, np.uint32), np.zeros(inner, np.uint8)
    gain, ratio = np.zeros(inner), np.ones(2 * inner)
    observed, expected = np.zeros((2, inner, training.codes.shape[1], BINS))
    for level in range(settings.depth):
        tree_loops.add_to_bins(training.codes, node, training.observed, observed)
        tree_loops.add_to_bins(training.codes, node, training.expected, expected)
        uniform = rng.random((folds << level, *observed.shape[1:]))
        _compiled.choose_splits(observed, expected, uniform, (feature, last_left, gain, ratio))
        tree_loops.descend(training.codes, node, feature, last_left)
    values = settings.rate * np.log(ratio)
    training.apply(node, values)
    return _Round(feature, last_left, gain, values)


def _held_out_gain(testing: _Sample, trees: _Round, depth: int) -> float:
    """Apply the trees to the held-out rows, and return the rise in their log-likelihood."""
    leaf = tree_loops.leaves(testing.codes, testing.root, trees.feature, trees.last_left, depth)
    return testing.apply(leaf, trees.values)


def _leaves(rounds: _Round, folds: int, features: int) -> tuple[Codes, Codes, Floats]:
    """The arrays of `Trees`, from those of every round stacked as `(rounds, nodes)`."""
    low = np.zeros((features, len(rounds.values) * folds), dtype=np.uint8)
    high, width = np.full_like(low, BINS - 1), folds
    while width < rounds.feature.shape[1]:
        feature = rounds.feature[:, width : 2 * width].ravel()
        last_left = rounds.last_left[:, width : 2 * width].ravel()
        low, high, width = low.repeat(2, axis=1), high.repeat(2, axis=1), 2 * width
        left = 2 * np.arange(feature.size)
        high[feature, left] = np.minimum(high[feature, left], last_left)
        low[feature, left + 1] = np.maximum(low[feature, left + 1], last_left + 1)
    kept = (low <= high).all(axis=0)
    values = np.round(rounds.values[:, width:].ravel()[kept] / folds / _QUANTUM) * _QUANTUM
    return low[:, kept], high[:, kept], values


def boost(data: Training, settings: Settings, rng: np.random.Generator) -> Boosted:
    """Boost once without each held-out set, and stop when their joint likelihood stops rising."""
    rows, features, time_cuts, held_out = data.rows, data.features, data.time_cuts, data.held_out
    thresholds = [thresholds_of(values) for values in features]
    axes = np.indices(time_cuts.shape, dtype=np.uint8).reshape(len(AXES), -1)
    codes = np.vstack(
        [binned(features, thresholds).take(rows.stay, axis=1), axes.take(rows.cell, axis=1)]
    )
    varies = np.ptp(codes, axis=1) > 0
    # The time axis always stays, so that there is at least one feature.
    varies[-len(AXES)] = True
    used, folds = np.flatnonzero(varies), len(held_out)
    by_row = np.column_stack(tuple(codes[used]))
    training, testing = (_Sample.of(rows, by_row, each) for each in (~held_out, held_out))

    rounds: list[_Round] = []
    gains, best = [0.0], 0
    patience = max(_PATIENCE, round(2 / settings.rate))
    while len(rounds) < settings.max_rounds and len(rounds) - best < patience:
        rounds.append(_grow(training, folds, settings, rng))
        gains.append(gains[-1] + _held_out_gain(testing, rounds[-1], settings.depth))
        best = len(rounds) if gains[-1] > gains[best] else best

    if not best:
        return Boosted()
    arrays = (attrs.astuple(each, recurse=False) for each in rounds[: rounds_to_keep(best)])
    feature, *others = map(np.array, zip(*arrays, strict=True))
    kept = _Round(used.astype(np.uint32)[feature], *others)
    return Boosted(
        multiplier=Trees(thresholds, *_leaves(kept, folds, len(codes))),
        rounds=len(feature),
        gain=gains[best],
        stopped=len(rounds) - best == patience,
        details=_importance(kept, [*data.names, *AXES]),
    )


def _importance(rounds: _Round, names: Sequence[str]) -> dict[str, float]:
    """Each covariate's and time axis's share of the splits' gains, largest first."""
    distinct, owner = np.unique(names, return_inverse=True)
    gains = np.bincount(owner[rounds.feature.ravel()], rounds.gain.ravel(), distinct.size)
    order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
    return {f"share of {distinct[each]}": gains[each] / gains[order].sum() for each in order}
