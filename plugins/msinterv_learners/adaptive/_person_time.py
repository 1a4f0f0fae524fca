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

_EVENTS_PER_INTERVAL = 10
# A cut lies this share of the follow-up past an observed time. That is beyond the rounding error
# of `entry + duration`, so tied times fall on the same side of it in any unit.
_MARGIN = 1e-10


@attrs.frozen(eq=False)
class TimeCuts:
    """The cuts on the three time axes. A cell is one interval of each axis."""

    time: Floats
    entry: Floats
    duration: Floats

    @classmethod
    def of(cls, stays: msi.Stays, most: int) -> Self:
        """Cut each axis into intervals that hold equal shares of the events."""
        entered = entry_times(stays)
        entry, exit = entered[stays.event], stays.exit[stays.event]
        parts = int(np.clip(exit.size // _EVENTS_PER_INTERVAL, min(2, most), most))
        margin = _MARGIN * stays.exit.max()

        def cuts(values: Floats) -> Floats:
            ends = quantiles(values, parts)
            # Events at the very start, such as deaths in surgery, have a hazard of their own.
            if parts > 1 and np.count_nonzero(values == 0) >= _EVENTS_PER_INTERVAL / 2:
                ends = np.union1d(ends, [0.0])
            return ends[:-1][np.diff(ends) > 2 * margin] + margin

        if np.ptp(entered) == 0:
            return cls(cuts(exit), np.empty(0), np.empty(0))
        return cls(cuts(exit), cuts(entry), cuts(exit - entry))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of intervals on each axis."""
        return self.time.size + 1, self.entry.size + 1, self.duration.size + 1

    def intervals(self, entry: Floats) -> tuple[Floats, Ints]:
        """The intervals of time into which the cuts divide a stay, for each time of entry.

        Returns where each interval but the last ends, `(entries, intervals - 1)`, and each
        interval's cell, `(entries, intervals)`. Intervals that end before the entry are included.
        """
        cuts = np.hstack([np.tile(self.time, (entry.size, 1)), entry[:, None] + self.duration])
        order = cuts.argsort(axis=1, kind="stable")
        # Each cut moves one interval along its own axis of the cells.
        _, entries, durations = self.shape
        steps = np.where(order < self.time.size, entries * durations, 1)
        first_cell = self.entry.searchsorted(entry) * durations
        cells = np.column_stack([first_cell, steps]).cumsum(axis=1)
        return np.sort(cuts, axis=1), cells

    def interval_of(self, entry: Floats, times: Floats) -> Ints:
        """The position among `intervals` of the one that holds each time. They broadcast."""
        return np.searchsorted(self.time, times) + np.searchsorted(self.duration, times - entry)

    def possible_cells(self) -> Ints:
        """The cells that some time at or after some entry falls in."""
        (t0, t1), (e0, e1), (d0, d1) = (
            (np.append(0.0, cuts)[at], np.append(cuts, np.inf)[at])
            for cuts, at in zip(
                (self.time, self.entry, self.duration), np.indices(self.shape), strict=True
            )
        )
        return np.flatnonzero((t0 <= e1 + d1) & (t1 >= e0 + d0))


@attrs.frozen(eq=False, kw_only=True)
class PersonTime:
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
    def of(cls, stays: msi.Stays, start: Start, time_cuts: TimeCuts) -> Self:
        """Split the stays at the cuts."""
        risk = start.risk(stays.covariates)(stays.entry)
        first, before_exit = start.before(stays.entry), start.before(stays.exit)
        jump = np.where(stays.preempted, 0.0, start.through(stays.exit) - before_exit) * risk
        at_exit = np.where(stays.event, _spent_before_event(jump), jump)
        entered = entry_times(stays)
        ends, cells = time_cuts.intervals(entered if np.ptp(entered) else entered[:1])
        last = time_cuts.interval_of(entered, stays.exit)
        at_cuts = np.minimum(np.maximum(start.through(ends), first[:, None]), before_exit[:, None])
        exposure = np.diff(np.column_stack([first, at_cuts, before_exit])) * risk[:, None]
        exposure[np.arange(len(stays)), last] += at_exit
        exposed = exposure > 0
        stay, interval = np.nonzero(exposed)
        weights = stays.weights / np.average(stays.weights, weights=subject_shares(stays))
        return cls(
            stay=stay,
            cell=np.broadcast_to(cells, exposed.shape)[exposed],
            event=stays.event[stay] & (interval == last[stay]),
            exposure=exposure[exposed],
            weights=weights[stay],
        )


def _spent_before_event(jump: Floats) -> Floats:
    """The part of a jump in the hazard that is expected to be lived through, given an event in it.

    With this exposure the Poisson score equals that of a step with probability
    `1 - exp(-jump)`, so tied times do not pull the multiplier down.
    """
    large = np.clip(jump, 1e-5, msi.CERTAIN)
    return np.where(jump < 1e-5, jump / 2, 1 - large / np.expm1(large))


@attrs.frozen(eq=False)
class Training:
    """What a multiplier is fitted to.

    Attributes
    ----------
    features, names
        `(features, stays)`, and the covariate behind each feature.
    held_out
        `(folds, rows)`: the rows that each fold's model does not see.
    """

    rows: PersonTime
    time_cuts: TimeCuts
    features: Floats
    names: list[str]
    held_out: Bools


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
