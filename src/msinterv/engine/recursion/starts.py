"""Keeping each subject's own start of treatment on its true side of a later window's ends.

On a bounded grid the entry and the start are both rounded, so a start near an end counts as partly
inside. That noise would shrink only as the root of the cells' width. The fitted law stays rounded:
what moves is the unit of probability that the start adds to the subject's own change in it.
"""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints, ratio
from msinterv._util.times import snap
from msinterv.contracts.bands import Band
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.tilt import Tilt
from msinterv.contracts.transform import derivative
from msinterv.engine.timegrid.clock import Clock, knots_of


@attrs.frozen(eq=False, kw_only=True)
class Starts:
    """The stays that end by treatment. Each array is `(starts,)`.

    Attributes
    ----------
    stay
        Their positions among the stays, in order.
    entry, wait
        The true time of entry, and from then to the start.
    cell, probability
        The start's cell, and the fitted probability g of a start there.
    mass
        What the start adds to g in the stay's change: 1 / (S(k-) K(k-)).
    """

    stay: Ints
    entry: Floats
    wait: Floats
    cell: Ints
    probability: Floats
    mass: Floats

    def __getitem__(self, some: Bools | Ints) -> Self:
        return type(self)(**{k: v[some] for k, v in attrs.asdict(self, recurse=False).items()})

    def among(self, stays: Ints, first: int) -> Self:
        """Those of some of the stays, counted among them, and with cells from the `first`."""
        some = self[np.isin(self.stay, stays)]
        return attrs.evolve(some, stay=stays.searchsorted(some.stay), cell=some.cell - first)

    def waits(self, knots: Floats) -> Floats:
        """`wait`, where one that is at a knot but for rounding error is exactly there."""
        return snap(self.wait, knots, self.entry.max(initial=0.0))

    def allow(self, weight: Floats) -> Bools:
        """Whether each ratio g̃/g keeps g̃ at most 1, which fails in a nearly empty window."""
        return np.asarray(weight * self.probability <= 1, dtype=bool)


def placed_in_bands(
    starts: Starts,
    tilt: Tilt,
    bands: Sequence[Band],
    which: Ints,
    tilted: Floats,
    change: Floats,
    total: Floats,
) -> Floats:
    """Give the starts their true weights in `change`, and return `(stays,)`: g̃/g, or NaN.

    `which` is each stay's band, and the last three are what `contracts.bands.tilted` gave.
    """
    starts = starts[(which[starts.stay] < len(bands)) & (total[starts.stay] > 0)]
    waits, true = starts.waits(knots_of(tilt)), np.zeros(starts.stay.size)
    inside = (tilt.window[0] <= waits) & (waits <= tilt.window[1])
    true[inside] = tilt.weight_at(waits[inside]) if inside.any() else 0.0
    ends = np.array([(band.first, band.stop - 1) for band in bands])[which[starts.stay]]
    nearest = starts.cell.clip(*ends.T)
    offsets = np.cumsum([0, *(band.weights.size for band in bands)])[which[starts.stay]]
    rounded = np.concatenate([band.weights for band in bands])[offsets + nearest - ends[:, 0]]
    rounded *= nearest == starts.cell
    some = (np.abs(true - rounded) > 1e-12) & starts.allow(true / total[starts.stay])
    rows, extra = starts.stay[some], ((true - rounded) * starts.mass)[some, None]
    to_come = np.arange(tilted.shape[1]) <= nearest[some, None]
    change[rows] += extra * (to_come - tilted[rows]) / total[rows, None]
    weight = np.full(total.size, np.nan)
    weight[rows] = true[some] / total[rows]
    return weight


def placed_on_clock(
    starts: Starts,
    change: Intervention,
    clock: Clock,
    curve: Floats,
    answer: Floats,
    along: Floats,
    covariates: pd.DataFrame,
) -> tuple[Ints, Floats, Floats]:
    """For any transform: the stays whose starts move, their change in G̃, and their g̃/g.

    G, G̃ and the change in G are `(stays, columns)`, on the `clock` of the stays' one entry cell.
    """
    knots = knots_of(change)
    sides, true = (
        knots.searchsorted(times) + knots.searchsorted(times, "right")
        for times in (clock.times, starts.waits(knots))
    )
    cells = np.arange(sides.size) if clock.cell is None else clock.cell
    low, high = sides.searchsorted(true), sides.searchsorted(true, "right") - 1
    first, last = cells.searchsorted(starts.cell), cells.searchsorted(starts.cell, "right") - 1
    wrong = (low <= high) & ((first < low) | (last > high))
    starts, column = starts[wrong], first.clip(low, high)[wrong]
    if not (rows := starts.stay).size:
        return rows, np.empty((0, cells[-1] + 1)), np.empty(0)
    passed = clock.spread((np.arange(cells[-1] + 2) > starts.cell[:, None]).astype(float))
    shift = passed - (np.arange(sides.size) >= column[:, None])
    curve, answer, along = curve[rows], answer[rows], along[rows] + starts.mass[:, None] * shift
    moved = derivative(change, curve, answer, along, clock.times, covariates.iloc[rows])
    own = np.arange(rows.size), column

    def drop(each: Floats, before_entry: float) -> Floats:
        return np.asarray(-np.diff(each, prepend=before_entry)[own])

    # Where the column has no fitted probability, g̃/g is 0/0. Its limit is the ratio of the changes.
    weight = np.where(
        drop(curve, 1.0) > 1e-9 * curve[own],
        ratio(drop(answer, 1.0), drop(curve, 1.0)),
        ratio(drop(moved, 0.0), drop(along, 0.0)),
    )
    kept = starts.allow(weight)
    return rows[kept], clock.collect(moved[kept]), weight[kept]
