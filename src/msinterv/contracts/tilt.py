"""The contract for tilts: interventions that reweight the observed law of the treatment time."""

import abc
from collections.abc import Sequence

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv._util.times import TOLERANCE
from msinterv.contracts.bands import Band, tilted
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


def band_of(
    tilt: Tilt, times: Floats, cell: Ints | None = None, width: Floats | float = 1.0
) -> Band:
    """The tilt's weights on a grid. Each of the times stands for a `width` of its `cell`."""
    cell = np.arange(times.size) if cell is None else cell
    inside = slice(times.searchsorted(tilt.window[0]), times.searchsorted(tilt.window[1], "right"))
    weights = np.zeros(times.size)
    weights[inside] = tilt.weight_at(times[inside])
    weights = np.bincount(cell, weights * width).astype(float)
    last = int(cell[max(int(inside.stop) - 1, 0)])
    first = int(np.flatnonzero(weights).min(initial=last))
    return Band(first, weights[first : last + 1].copy(), tilt.includes_never(times[-1]))


def _on_steps(
    tilt: Tilt, untreated: Floats, times: Floats, direction: Floats | None = None
) -> tuple[Floats, Floats]:
    """G̃, or its change along a `direction`, `(subjects, steps)`; and c."""
    along = None if direction is None else np.insert(direction, 0, 0.0, axis=1)
    curve, which = np.insert(untreated, 0, 1.0, axis=1), np.zeros(1, dtype=np.intp)
    changed, moved, total = tilted([band_of(tilt, times)], which, curve, along)
    wanted = changed if moved is None else moved
    return wanted.take(np.arange(1, times.size + 1), axis=1, mode="clip"), total
