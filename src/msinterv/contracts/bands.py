"""The calculation behind `Tilt`: reweighting the law of the treatment time within a window."""

from collections.abc import Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv._util.compiled import by_step, kernel
from msinterv._util.scratch import scratch


@attrs.frozen(eq=False)
class Band:
    """A tilt's weight for each cell from `first`, and whether it includes "never"."""

    first: int
    weights: Floats
    never: bool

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
