"""The Poisson loss for boosting a hazard, and the trees that it gives. This imports numba."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from msinterv_learners import trees
from msinterv_learners.adaptive import _compiled
from msinterv_learners.adaptive._leaves import Trees, binned, thresholds_of
from msinterv_learners.adaptive._person_time import AXES, PersonTime, Training
from msinterv_learners.adaptive._shared import Boosted
from msinterv_learners.arrays import BINS, Bools, Codes, Floats, Ints, Nodes
from msinterv_learners.stages import rounds_to_keep

# Multiples of this add up exactly, so a prediction is the same in any block and with any BLAS.
_QUANTUM = 2.0**-30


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


class _PoissonLoss(trees.Loss):
    """Observed against expected events. A leaf's value is the log of their ratio.

    `split_gains` has an array for each round, `(inner nodes,)`: the evidence for each split.
    """

    def __init__(self, data: Training, codes: Codes, depth: int, rng: np.random.Generator) -> None:
        self._training = _Sample.of(data.rows, codes, ~data.held_out)
        self._held_out = _Sample.of(data.rows, codes, data.held_out)
        self.folds = len(data.held_out)
        self.codes, self.roots = self._training.codes, self._training.root
        self.split_gains: list[Floats] = []
        self._inner, self._rng, self._gain = self.folds << depth, rng, 0.0

    def start_round(self, number: int) -> tuple[slice, Sequence[Floats]]:
        self.split_gains.append(np.zeros(self._inner))
        self._ratio = np.ones(2 * self._inner)
        return slice(None), (self._training.observed, self._training.expected)

    def best_splits(self, histograms: Floats, level: slice) -> tuple[Nodes, Codes]:
        feature, last_left = np.zeros(self._inner, np.uint32), np.zeros(self._inner, np.uint8)
        uniform = self._rng.random(histograms[0, level].shape)
        tree = feature, last_left, self.split_gains[-1], self._ratio
        _compiled.choose_splits(histograms[0], histograms[1], uniform, tree)
        return feature[level], last_left[level]

    def step(self, leaf: Nodes, learning_rate: float) -> Floats:
        values = learning_rate * np.log(self._ratio)
        self._training.apply(leaf, values)
        return values[None]

    def held_out_gain(self, grown: trees.Round) -> Floats:
        leaf = grown.leaves(self._held_out.codes, self._held_out.root)
        self._gain += self._held_out.apply(leaf, grown.values[0])
        return np.array([self._gain])


def _leaves(
    rounds: Sequence[trees.Round], split_on: Ints, folds: int, features: int
) -> tuple[Codes, Codes, Floats]:
    """The arrays of `Trees`. `split_on` is `(rounds, inner nodes)`: each split's feature."""
    splits = np.array([each.last_left for each in rounds])
    low = np.zeros((features, len(rounds) * folds), dtype=np.uint8)
    high, width = np.full_like(low, BINS - 1), folds
    while width < split_on.shape[1]:
        feature = split_on[:, width : 2 * width].ravel()
        last_left = splits[:, width : 2 * width].ravel()
        low, high, width = low.repeat(2, axis=1), high.repeat(2, axis=1), 2 * width
        left = 2 * np.arange(feature.size)
        high[feature, left] = np.minimum(high[feature, left], last_left)
        low[feature, left + 1] = np.maximum(low[feature, left + 1], last_left + 1)
    kept = (low <= high).all(axis=0)
    values = np.concatenate([each.values[0, width:] for each in rounds])[kept] / folds
    return low[:, kept], high[:, kept], np.round(values / _QUANTUM) * _QUANTUM


def boost(data: Training, settings: trees.Settings, rng: np.random.Generator) -> Boosted:
    """Boost once without each held-out set, and stop when their joint likelihood stops rising."""
    rows, features, time_cuts = data.rows, data.features, data.time_cuts
    thresholds = [thresholds_of(values) for values in features]
    axes = np.indices(time_cuts.shape, dtype=np.uint8).reshape(len(AXES), -1)
    codes = np.vstack(
        [binned(features, thresholds).take(rows.stay, axis=1), axes.take(rows.cell, axis=1)]
    )
    varies = np.ptp(codes, axis=1) > 0
    # The time axis always stays, so that there is at least one feature.
    varies[-len(AXES)] = True
    used = np.flatnonzero(varies)
    loss = _PoissonLoss(data, np.column_stack(tuple(codes[used])), settings.depth, rng)
    rounds, (best,), (gain,) = trees.boost(loss, settings)
    if not best:
        return Boosted()
    kept = rounds[: rounds_to_keep(best)]
    split_on = used[np.array([each.feature for each in kept])]
    split_gains = np.array(loss.split_gains[: len(kept)])
    return Boosted(
        multiplier=Trees(thresholds, *_leaves(kept, split_on, loss.folds, len(codes))),
        rounds=len(kept),
        gain=float(gain),
        stopped=bool(len(rounds) - best == settings.patience),
        details=_importance(split_on, split_gains, [*data.names, *AXES]),
    )


def _importance(split_on: Ints, split_gains: Floats, names: Sequence[str]) -> dict[str, float]:
    """Each covariate's and time axis's share of the splits' gains, largest first."""
    distinct, owner = np.unique(names, return_inverse=True)
    gains = np.bincount(owner[split_on.ravel()], split_gains.ravel(), distinct.size)
    order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
    return {f"share of {distinct[each]}": gains[each] / gains[order].sum() for each in order}
