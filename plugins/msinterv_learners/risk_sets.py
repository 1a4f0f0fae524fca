"""Who is at risk at each event time, in a form that gives every risk-set sum in linear time."""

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
    # With delayed entry, the slots that nobody survives.
    _emptied: Ints

    @classmethod
    def of(cls, stays: msi.Stays, stratum: Ints | None) -> Self:
        """The risk sets of stays with at least one event."""
        # A stable sort is several times slower, and the order within a tie does not matter.
        rows = stays.exit.argsort()
        ended, event = stays.exit[rows].astype(float, copy=False), stays.event[rows]
        times = ended[event]
        times = times[np.append(True, times[1:] > times[:-1])]
        # How many of the event times each stay survives, if it is at risk from the start.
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
        delayed, emptied = bool(first.any()), np.empty(0, dtype=np.intp)
        if delayed:
            entering, leaving = (np.bincount(each, None, tied.size + 1) for each in (first, stop))
            emptied = np.flatnonzero((entering - leaving)[:-1].cumsum() == 0)
        return cls(
            slots=slots,
            rows=rows[kept],
            first=first,
            stop=stop,
            events=events,
            tied=tied,
            delayed=delayed,
            emptied=emptied,
        )

    def sums(self, weights: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """`(1 + columns, slots)` each: the sums over those who survive, and over those who do not.

        They are of the `(at risk,)` weights, and then of those times each of `(columns, at risk)`.
        """
        from msinterv_learners.risk_set_loops import sum_by_outcome

        surviving, failing = np.zeros((2, 1 + len(columns), self.tied.size))
        first = self.first if self._delayed else self.first[:0]
        parts, accurate = (first, self.stop, self.events, self._emptied), True
        for at, column in enumerate([weights[:0], *columns]):
            leaving, entering = np.zeros((2, self.tied.size + 1))
            own = leaving, entering, weights, np.ascontiguousarray(column)
            accurate &= sum_by_outcome(surviving[at], failing[at], *own, *parts)
            if not accurate:
                values = (weights * column if at else weights)[None]
                surviving[at] = sum_by_slot(values, self.first, self.stop, self.tied.size)[0]
        return surviving, failing

    def survived(self, increments: Floats) -> Floats:
        """`(slots,)` to `(at risk,)`: each stay's sum over the slots that it survives."""
        total = running_total(increments)
        if total is None:
            return sum_by_range(increments, self.first, self.stop)
        return total[self.stop] - total[self.first] if self._delayed else total[self.stop]
