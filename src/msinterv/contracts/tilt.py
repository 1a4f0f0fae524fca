"""The contract for tilts: interventions that reweight the observed law of the treatment time."""

import abc
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv._util.compiled import by_step, kernel
from msinterv._util.scratch import scratch
from msinterv._util.times import TOLERANCE
from msinterv.contracts.intervention import Intervention


class Tilt(Intervention):
    """Reweight the observed law within a closed window: g̃ = g·w/c. Only `window` must be written.

    The engine works out a tilt inside its window alone, which is faster than any `transform`.
    """

    @property
    @abc.abstractmethod
    def window(self) -> tuple[float, float]:
        """The first and the last time at which treatment may start."""

    def weight_at(self, times: Floats) -> Floats | float:
        """The weight w, at least 0, at each of these times inside the window."""
        return 1.0

    def includes_never(self, follow_up: float) -> bool:
        """Whether "never" has the weight 1. By default it has if the window outlasts follow-up."""
        return self.window[1] > follow_up * (1 + TOLERANCE)

    def grid_times(self) -> Sequence[float]:
        return self.window

    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        return _on_steps(self, untreated, times)[0]

    def derivative(
        self, untreated: Floats, direction: Floats, times: Floats, covariates: pd.DataFrame
    ) -> Floats:
        return _on_steps(self, untreated, times, direction)[0]

    def adherence(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        return _on_steps(self, untreated, times)[1]


@attrs.frozen(eq=False)
class Band:
    """A tilt's weight for each cell from `first`, and whether it includes "never"."""

    first: int
    weights: Floats
    never: bool

    @classmethod
    def of(
        cls, tilt: Tilt, times: Floats, cell: Ints | None = None, width: Floats | float = 1.0
    ) -> Self:
        """With a `cell` for each of the times, each stands for that `width` of its cell."""
        cell = np.arange(times.size) if cell is None else cell
        inside = slice(
            times.searchsorted(tilt.window[0]), times.searchsorted(tilt.window[1], "right")
        )
        weights = np.zeros(times.size)
        weights[inside] = tilt.weight_at(times[inside])
        weights = np.bincount(cell, weights * width).astype(float)
        last = int(cell[max(int(inside.stop) - 1, 0)])
        first = int(np.flatnonzero(weights).min(initial=last))
        return cls(first, weights[first : last + 1].copy(), tilt.includes_never(times[-1]))

    @property
    def stop(self) -> int:
        return self.first + self.weights.size


def tilted(
    bands: Sequence[Band], which: Ints, untreated: Floats, direction: Floats | None
) -> tuple[Floats, Floats | None, Floats]:
    """G̃ and its change along any `direction`, up to the last band's end; and c, `(subjects,)`.

    The curves are `(subjects, 1 + cells)`, with the value before entry first. `which` gives each
    subject's band, or one for all. A subject whose `which` is past the bands is never treated.
    """
    first, stop = min(band.first for band in bands), max(band.stop for band in bands)
    weights = np.zeros((len(bands) + 1, stop - first))
    for row, band in zip(weights, bands, strict=False):
        row[band.first - first : band.stop - first] = band.weights
    subjects, curves = len(untreated), [untreated, *([] if direction is None else [direction])]
    never = np.array([*(band.never for band in bands), True], dtype=float)
    found, totals = scratch(len(curves), stop + 1, subjects), np.empty((len(curves), subjects))
    which = np.broadcast_to(which, subjects).copy()
    for at, curve in enumerate(curves):
        # Before the window, G̃ is 1 whatever the law.
        found[at, : first + 1] = at == 0
        _tilt(
            found[at, first:],
            totals[at],
            by_step(curve)[first:],
            weights,
            never,
            which,
            found[0, first:],
            totals[0],
            at > 0,
        )
    changed, total = found[0].T, totals[0]
    if (forced := total <= 0).any():
        # With no law to tilt, treatment comes at the window's end. The engine reports it.
        ends = np.array([*(band.stop for band in bands), stop + 1])[which]
        changed[forced] = np.arange(stop + 1) < ends[forced, None]
    return changed, None if direction is None else found[1].T, total


@kernel
def _tilt(
    found: Floats,
    total: Floats,
    curve: Floats,
    weights: Floats,
    never: Floats,
    which: Ints,
    tilted: Floats,
    divisor: Floats,
    is_change: bool,
) -> None:
    """G̃ is the weighted probability that is still to come, over its `total`, c.

    For a change in G, the quotient rule takes G̃ itself, `tilted`, and its c, the `divisor`.
    """
    cells, end = weights.shape[1], len(curve) - 1
    band, shared = which[0] if which.size else 0, True
    for i in range(total.size):
        found[cells, i] = curve[end, i] * never[which[i]]
        shared &= which[i] == band
    for k in range(cells - 1, -1, -1):
        common, earlier, later = weights[band, k], found[k], found[k + 1]
        for i in range(0 if shared else total.size):
            total[i] = weights[np.uint64(which[i]), k]
        for i in range(total.size):
            drop = curve[k, i] - curve[k + 1, i]
            earlier[i] = later[i] + (common if shared else total[i]) * drop
    for i in range(total.size):
        total[i], found[0, i] = found[0, i], not is_change
    for k in range(1, cells + 1):
        now = found[k]
        for i in range(total.size if is_change else 0):
            share = (now[i] - tilted[k, i] * total[i]) / divisor[i]
            now[i] = share if divisor[i] > 0 else 0.0
        for i in range(0 if is_change else total.size):
            share = now[i] / total[i]
            now[i] = share if total[i] > 0 else 0.0


def _on_steps(
    tilt: Tilt, untreated: Floats, times: Floats, direction: Floats | None = None
) -> tuple[Floats, Floats]:
    """G̃, or its change along a `direction`, `(subjects, steps)`; and c."""
    along = None if direction is None else np.insert(direction, 0, 0.0, axis=1)
    curve, which = np.insert(untreated, 0, 1.0, axis=1), np.zeros(1, dtype=np.intp)
    changed, moved, total = tilted([Band.of(tilt, times)], which, curve, along)
    wanted = changed if moved is None else moved
    return wanted.take(np.arange(1, times.size + 1), axis=1, mode="clip"), total
