"""Subjects' paths, cut into pieces over which nothing that is known of them changes."""

import functools
from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.frames import arrays_of
from msinterv.data.cohort import Cohort
from msinterv.data.history import History
from msinterv.engine.history.timeline import Timeline

# How a piece ends, if not by one of its state's other exits, which count from 0. The lead is the
# start of treatment or, where a strategy prevents it, its stopping.
CENSORED, CONTINUES, LEAD = -1, -2, -3

ENTRY, STOPPED = "entry_time", "stopped_treatment"

_CACHED_VALUES = 10_000_000
_MANY = 0.02


@attrs.frozen(eq=False, slots=False)
class Pieces:
    """Stretches of follow-up, by subject and then by time. Each array is `(pieces,)`.

    `row` is the row of the history that holds. A piece that ends in the lead may have no length.
    """

    subject: Ints
    row: Ints
    start: Floats
    stop: Floats
    ending: NDArray[np.int8]

    def __len__(self) -> int:
        return self.subject.size

    def take(self, chosen: Ints | Bools) -> Self:
        return type(self)(*(each[chosen] for each in attrs.astuple(self, recurse=False)))

    @functools.cached_property
    def first(self) -> Bools:
        """Whether it is its subject's first."""
        found = np.ones(len(self), dtype=bool)
        np.not_equal(self.subject[1:], self.subject[:-1], out=found[1:])
        return found

    @functools.cached_property
    def last(self) -> Bools:
        return np.concatenate([self.first[1:], self.first[:1]])

    @functools.cached_property
    def one_each(self) -> bool:
        """Whether no subject has several, as in a period."""
        return bool(self.first.all())

    def carried(self, running: Floats, values: Floats, combine: np.ufunc) -> Floats:
        """Fold each piece's value into its subject's `running` one, and give that from before."""
        if self.one_each:
            before = running[self.subject]
            running[self.subject] = combine(before, values)
            return before
        before, chosen, follows = np.empty(len(self)), np.flatnonzero(self.first), ~self.last
        while chosen.size:
            who = self.subject[chosen]
            before[chosen] = running[who]
            running[who] = combine(before[chosen], values[chosen])
            chosen = chosen[follows[chosen]] + 1
        return before


class Phase:
    """Everyone's follow-up in one state: `whole`, and the pieces in each of the `cells`.

    With `until_stopping`, the time after treatment ends where treatment stops.
    """

    def __init__(
        self, cohort: Cohort, timeline: Timeline, state: str, until_stopping: bool = False
    ) -> None:
        self.cohort, self.timeline, self.state = cohort, timeline, state
        self.treated, self.until_stopping = state != cohort.model.initial, until_stopping
        # For each row of the history: when its visit is over, or minus infinity.
        self._visit_ends: Floats | None = None
        if (own := timeline.own_visits) and cohort.history is not None and not self.treated:
            self._visit_ends = np.where(own.rows, timeline.just_after(cohort.history.time), -np.inf)
        self.whole = self._whole()
        self._baseline, self._entry = arrays_of(cohort.covariates), np.zeros(len(cohort))
        self._entry[cohort.visits[state].subject] = cohort.visits[state].entry
        self._frames: dict[int, pd.DataFrame] = {}

    @functools.cached_property
    def cells(self) -> list[Pieces]:
        return list(self._cut())

    @functools.cached_property
    def _size(self) -> int:
        return sum(map(len, self.cells))

    @property
    def has_lead(self) -> bool:
        return self.until_stopping or not self.treated

    def is_small(self, columns: int) -> bool:
        """Whether this many numbers for every piece are few enough to keep."""
        return columns * self._size < _CACHED_VALUES

    def jumps_after(self, cell: int) -> bool:
        """Whether V jumps where the cell ends: at an atom, or a time when many are measured."""
        history, timeline = self.cohort.history, self.timeline
        if cell + 1 == len(timeline):
            return False
        if timeline.atom[cell + 1] or history is None:
            return bool(timeline.atom[cell + 1])
        following = self.cells[cell + 1]
        measured = history.time[following.row] == timeline.edges[cell + 1]
        return bool(measured.sum() > _MANY * following.first.sum())

    def at_visit(self, pieces: Pieces) -> Bools:
        """`(pieces,)`: whether it holds the opportunity of treatment at one of the own visits."""
        if self._visit_ends is None:
            return np.zeros(len(pieces), dtype=bool)
        return pieces.start < self._visit_ends[pieces.row]

    def frame(self, cell: int) -> pd.DataFrame:
        """What is known at the start of each of a cell's pieces."""
        found = self._frames.get(cell)
        if found is None:
            found = self.known(self.cells[cell])
            if self.is_small(found.shape[1]):
                self._frames[cell] = found
        return found

    def known(self, pieces: Pieces) -> pd.DataFrame:
        """The baseline covariates, the current ones and, after treatment, its time."""
        cohort, who = self.cohort, pieces.subject
        columns = {name: values[who] for name, values in self._baseline.items()}
        if cohort.history is not None:
            columns |= cohort.history.columns_at(pieces.row, pieces.start)
        if self.treated:
            columns[ENTRY] = self._entry[who]
            if cohort.stopped is not None:
                stopped = (cohort.stopped[who] <= pieces.start) & (not self.until_stopping)
                columns[STOPPED] = stopped.astype(float)
        return pd.DataFrame(columns, pd.RangeIndex(len(pieces)), copy=False)

    def _whole(self) -> Pieces:
        cohort, timeline, visits = self.cohort, self.timeline, self.cohort.visits[self.state]
        ending, end = visits.target.astype(np.int8), visits.exit + timeline.delay
        begin = np.full(end.size, timeline.edges[0])
        if self.treated:
            begin = visits.entry + timeline.instant
            end = np.maximum(end, visits.entry + 2 * timeline.instant)
            if self.until_stopping and cohort.stopped is not None:
                stops = np.maximum(cohort.stopped[visits.subject], begin)
                ending[stops < end], end = LEAD, np.minimum(end, stops)
        else:
            starts = ending == cohort.model.exits(self.state).index(cohort.model.transient[1])
            ending[starts], end[starts] = LEAD, visits.exit[starts]
        subject, time, row = _changes(cohort, self.treated)
        if self._visit_ends is not None:
            # A visit's one opportunity is a piece of its own.
            after = np.flatnonzero(self._visit_ends > -np.inf)
            subject, row = (np.insert(each, after + 1, each[after]) for each in (subject, row))
            time = np.insert(time, after + 1, self._visit_ends[after])
        until = np.full(time.size, np.inf)
        np.copyto(until[:-1], time[1:], where=subject[1:] == subject[:-1])
        stay = np.full(len(cohort), -1)
        stay[visits.subject] = np.arange(end.size)
        here = np.flatnonzero(stay[subject] >= 0)
        stay, until = stay[subject[here]], until[here]
        start = np.where(time[here] > 0, np.maximum(time[here], begin[stay]), begin[stay])
        end, ending = end[stay], ending[stay]
        # A value that is recorded at the time of treatment is known before it.
        last = np.where(
            ending == LEAD, (start <= end) & (end < until), (start < end) & (end <= until)
        )
        stop, ending = np.minimum(until, end), np.where(last, ending, np.int8(CONTINUES))
        return Pieces(subject[here], row[here], start, stop, ending).take(last | (start < stop))

    def _cut(self) -> Iterator[Pieces]:
        whole, edges = self.whole, self.timeline.edges
        first = (edges.searchsorted(whole.start, "right") - 1).astype(np.int32)
        last = (edges.searchsorted(whole.stop) - 1).astype(np.int32)
        leads = whole.ending == LEAD
        last[leads] = edges.searchsorted(whole.stop[leads], "right") - 1
        for cell in range(len(self.timeline)):
            inside = np.flatnonzero((first <= cell) & (cell <= last))
            some = whole.take(inside)
            some.start.clip(edges[cell], out=some.start)
            some.stop.clip(None, edges[cell + 1], out=some.stop)
            some.ending[last[inside] > cell] = CONTINUES
            yield some


def _changes(cohort: Cohort, with_stops: bool) -> tuple[Ints, Floats, Ints]:
    """The subject, the time and the history's row, each time that something becomes known."""
    history = cohort.history or History(
        subject=np.arange(len(cohort)), time=np.zeros(len(cohort)), values=pd.DataFrame()
    )
    subject, time, row = history.subject, history.time, np.arange(history.time.size)
    if cohort.stopped is None or not with_stops:
        return subject, time, row
    who = np.flatnonzero(cohort.stopped < np.inf)
    earlier = np.bincount(subject, time <= cohort.stopped[subject], len(cohort)).astype(np.intp)
    at = (history.first_rows() + earlier)[who]
    return (
        np.insert(subject, at, who),
        np.insert(time, at, cohort.stopped[who]),
        np.insert(row, at, at - 1),
    )
