"""Stays as person-time rows, on each of which the boosted multiplier is constant."""

from typing import Self

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.adaptive._shared import quantiles
from msinterv_learners.adaptive._start import Start
from msinterv_learners.arrays import Bools, Floats, Ints
from msinterv_learners.columns import ENTRY
from msinterv_learners.subjects import entry_times, subject_shares

AXES = ("time", "entry time", "time since entry")

_EVENTS_PER_PIECE = 10
# A cut lies this share of the follow-up past an observed time. That is beyond the rounding error
# of `entry + duration`, so tied times fall on the same side of it in any unit.
_MARGIN = 1e-10


@attrs.frozen(eq=False)
class Pieces:
    """The cuts on the three time axes. A cell is one piece of each axis."""

    time: Floats
    entry: Floats
    duration: Floats

    @classmethod
    def of(cls, stays: msi.Stays, most: int) -> Self:
        """Cut each axis into pieces that hold equal shares of the events."""
        entered = entry_times(stays)
        entry, exit = entered[stays.event], stays.exit[stays.event]
        parts = int(np.clip(exit.size // _EVENTS_PER_PIECE, min(2, most), most))
        margin = _MARGIN * stays.exit.max()

        def cuts(values: Floats) -> Floats:
            ends = quantiles(values, parts)
            # Events at the very start, such as deaths in surgery, have a hazard of their own.
            if parts > 1 and np.count_nonzero(values == 0) >= _EVENTS_PER_PIECE / 2:
                ends = np.union1d(ends, [0.0])
            return ends[:-1][np.diff(ends) > 2 * margin] + margin

        if np.ptp(entered) == 0:
            return cls(cuts(exit), np.empty(0), np.empty(0))
        return cls(cuts(exit), cuts(entry), cuts(exit - entry))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of pieces on each axis."""
        return self.time.size + 1, self.entry.size + 1, self.duration.size + 1

    def along(self, entry: Floats) -> tuple[Floats, Ints]:
        """The stretches of time through which a stay passes, in order.

        Returns where each stretch but the last ends, `(entries, stretches - 1)`, and each
        stretch's cell, `(entries, stretches)`. Stretches that end before the entry are included.
        """
        from msinterv_learners.adaptive._time_loops import merge_cuts

        ends = np.empty((entry.size, self.time.size + self.duration.size))
        cell = np.empty((entry.size, ends.shape[1] + 1), dtype=np.intp)
        merge_cuts(self.time, self.entry, self.duration, entry.astype(float), ends, cell)
        return ends, cell

    def stretch(self, entry: Floats, times: Floats) -> Ints:
        """The stretch that holds each time; the arguments broadcast."""
        return np.searchsorted(self.time, times) + np.searchsorted(self.duration, times - entry)

    def possible_cells(self) -> Ints:
        """The cells that some time at or after some entry falls in."""
        (t0, t1), (e0, e1), (d0, d1) = (
            (np.append(0.0, cuts)[piece], np.append(cuts, np.inf)[piece])
            for cuts, piece in zip(
                (self.time, self.entry, self.duration), np.indices(self.shape), strict=True
            )
        )
        return np.flatnonzero((t0 <= e1 + d1) & (t1 >= e0 + d0))


@attrs.frozen(eq=False, kw_only=True)
class Rows:
    """Person-time rows; every array is `(rows,)`.

    Attributes
    ----------
    stay, cell
        Whose time the row is, and in which cell of the time axes.
    event
        Whether the row ends in the event.
    exposure
        The starting fit's cumulative hazard over the row, so a multiplier of 1 is that fit.
    weights
        Case weights, scaled to a mean of 1 over the subjects.
    """

    stay: Ints
    cell: Ints
    event: Bools
    exposure: Floats
    weights: Floats

    @classmethod
    def of(cls, stays: msi.Stays, start: Start, pieces: Pieces) -> Self:
        """Split the stays at the cuts."""
        from msinterv_learners.adaptive._time_loops import cut_into_rows

        risk = start.risk(stays.covariates)(stays.entry)
        first, before_exit = start.before(stays.entry), start.before(stays.exit)
        jump = np.where(stays.preempted, 0.0, start.through(stays.exit) - before_exit) * risk
        at_exit = np.where(stays.event, _spent_before_event(jump), jump)
        entered = entry_times(stays)
        ends, cells = pieces.along(entered if np.ptp(entered) else entered[:1])
        by_stay = first, before_exit, risk, pieces.stretch(entered, stays.exit), at_exit

        most = len(stays) * cells.shape[1]
        stay, cell = np.empty((2, most), dtype=np.intp)
        final, exposure = np.empty(most, dtype=bool), np.empty(most)
        size = cut_into_rows(start.through(ends), cells, *by_stay, stay, cell, final, exposure)
        stay = stay[:size]
        weights = stays.weights / np.average(stays.weights, weights=subject_shares(stays))
        return cls(
            stay=stay,
            cell=cell[:size],
            event=final[:size] & stays.event[stay],
            exposure=exposure[:size],
            weights=weights[stay],
        )


def _spent_before_event(jump: Floats) -> Floats:
    """The part of a jump in the hazard that is expected to be lived through, given an event in it.

    With this exposure the Poisson score equals that of a step with probability
    `1 - exp(-jump)`, so tied times do not pull the multiplier down.
    """
    large = np.clip(jump, 1e-5, msi.CERTAIN)
    return np.where(jump < 1e-5, jump / 2, 1 - large / np.expm1(large))


def features(covariates: pd.DataFrame, split: bool) -> tuple[Floats, list[str]]:
    """Covariates as numbers, `(features, subjects)`, and the covariate behind each feature.

    Unlike a regression, a tree needs an indicator for the first of three or more levels too.
    The entry time of `split` rows is no feature, because it is one of the time axes.
    """
    columns: list[Floats] = []
    names: list[str] = []
    for name, column in covariates.items():
        if split and name == ENTRY:
            continue
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = len(column.dtype.categories)
            new = [column.array.codes == code for code in range(levels <= 2, levels)]
        else:
            new = [column.to_numpy()]
        columns += new
        names += [str(name)] * len(new)
    return np.array(columns, dtype=float).reshape(len(names), len(covariates)), names
