"""Who is at risk at each event time, in a form that gives every risk-set sum in linear time."""

from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np

import msinterv as msi
from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.ranges import running_total, sum_by_range, sum_by_slot


@attrs.frozen(eq=False)
class Slots:
    """The pairs of a stratum and an event time in it, in that order.

    `times` holds the distinct event times. `keys` codes the pairs, or is None for one stratum.
    """

    times: Floats
    keys: Ints | None

    def locate(self, stratum: Ints | None, rank: Ints) -> Ints:
        """The stratum's first slot at or after `times[rank]`."""
        if self.keys is None or stratum is None:
            return rank
        return self.keys.searchsorted(stratum * (self.times.size + 1) + rank)


def _ranks(ordered: Floats, values: Floats) -> Ints:
    """`ordered.searchsorted(values)`, without a cache miss for each value of a large cohort."""
    if ordered.size < 1000:
        return ordered.searchsorted(values)
    order = values.argsort()
    ranks = np.empty(values.size, dtype=np.intp)
    ranks[order] = ordered.searchsorted(values[order])
    return ranks


def _products(weights: Floats, columns: Floats) -> Iterator[Floats]:
    """The weights, and then their product with each column, one at a time to save memory."""
    yield weights
    for column in columns:
        yield weights * column


@attrs.frozen(eq=False, kw_only=True)
class RiskSets:
    """The stays that are at risk of some event, sorted by stratum and exit.

    A risk set is kept in two parts, those who survive the time and those who do not, so that
    neither is ever found by subtracting the other.

    Attributes
    ----------
    rows
        `(at risk,)`: the position of each among the stays.
    first, stop
        `(at risk,)`: each survives the slots from `first` up to, but not including, `stop`.
    events
        `(events,)`: the positions in `rows` of those who then have the event, in slot `stop`.
    tied
        `(slots,)`: the number of events.
    """

    slots: Slots
    rows: Ints
    first: Ints
    stop: Ints
    events: Ints
    tied: Ints
    _delayed: bool
    _emptied: Ints

    @classmethod
    def of(cls, stays: msi.Stays, stratum: Ints | None) -> Self:
        """The risk sets of stays with at least one event."""
        # A stable sort is several times slower, and the order within a tie does not matter.
        rows = stays.exit.argsort()
        ended, event = stays.exit[rows], stays.event[rows]
        times = ended[event]
        times = times[np.append(True, times[1:] > times[:-1])]
        stop = times.searchsorted(ended)
        stop += (times.take(stop, mode="clip") == ended) & ~event & ~stays.preempted[rows]
        first = _ranks(times, stays.entry)[rows] if stays.entry.any() else np.zeros_like(stop)
        slots = Slots(times, None)
        if stratum is not None:
            order = stratum[rows].argsort(kind="stable")
            rows, event, first, stop = rows[order], event[order], first[order], stop[order]
            stratum = stratum[rows]
            slots = Slots(times, np.unique((stratum * (times.size + 1) + stop)[event]))
            first, stop = slots.locate(stratum, first), slots.locate(stratum, stop)
        kept = np.flatnonzero(event | (stop > first))
        first, stop, events = first[kept], stop[kept], np.flatnonzero(event[kept])
        tied = np.bincount(stop[events])
        change = np.bincount(first, None, tied.size + 1) - np.bincount(stop, None, tied.size + 1)
        return cls(
            slots=slots,
            rows=rows[kept],
            first=first,
            stop=stop,
            events=events,
            tied=tied,
            delayed=bool(first.any()),
            emptied=np.flatnonzero(change[:-1].cumsum() == 0),
        )

    def failing(self, weights: Floats, columns: Floats) -> Floats:
        """`(1 + columns, slots)`: the sums over those who have the event.

        They are of the `(at risk,)` weights, and then of those times each of `(columns, at risk)`.
        """
        weights = weights[self.events]
        values = np.vstack([weights, weights * columns[:, self.events]])
        if self.tied.size == self.events.size:
            return values
        return np.add.reduceat(values, self.tied.cumsum() - self.tied, axis=1)

    def surviving(self, weights: Floats, columns: Floats) -> Floats:
        """As `failing`, over those at risk who do not have the event. The weights are positive."""
        size = self.tied.size
        change = np.empty((1 + len(columns), size + 1))
        for index, row in enumerate(_products(weights, columns)):
            change[index] = np.bincount(self.stop, row, size + 1)
            if self._delayed:
                if not index:
                    # This shows whether running sums are accurate enough.
                    gross = change[0, :0:-1].cumsum()[::-1]
                change[index] -= np.bincount(self.first, row, size + 1)
        if not self._delayed:
            return change[:, :0:-1].cumsum(axis=1)[:, ::-1]
        sums = change[:, :0:-1].cumsum(axis=1)[:, ::-1]
        sums[:, self._emptied] = gross[self._emptied] = 0.0
        if (gross > 1e6 * sums[0]).any():
            rows = _products(weights, columns)
            return np.vstack([sum_by_slot(row[None], self.first, self.stop, size) for row in rows])
        return sums

    def survived(self, increments: Floats) -> Floats:
        """`(slots,)` to `(at risk,)`: each stay's sum over the slots that it survives."""
        total = running_total(increments)
        if total is None:
            return sum_by_range(increments, self.first, self.stop)
        return total[self.stop] - total[self.first] if self._delayed else total[self.stop]
