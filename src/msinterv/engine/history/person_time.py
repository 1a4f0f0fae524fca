"""A cohort as (start, stop] rows, over each of which treatment and covariates stay the same.

A row opens with a decision: treatment goes from `before` to `label`, which are mostly the same.
"""

import functools
from typing import Any

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints, ranges
from msinterv._util.frames import arrays_of
from msinterv.contracts.treatments import NOT_STARTED
from msinterv.data.cohort import Cohort
from msinterv.data.treatments import Treatments
from msinterv.engine.history.timeline import Timeline
from msinterv.engine.history.visits import visit_rows

# How a row ends, if not in a cause, whose code is its position in `model.absorbing`.
CENSORED, CONTINUES = -1, -2


def treatments_of(cohort: Cohort) -> Treatments:
    if cohort.treatments is not None:
        return cohort.treatments
    treated = cohort.visits[cohort.model.transient[1]]
    return Treatments.of_starts(treated.subject, treated.entry)


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Cell:
    """The rows that lie in the ticks from `low` up to `high`, by subject. Each array is `(rows,)`.

    Attributes
    ----------
    first, stop
        The row's first tick, and the one after its last.
    record, change
        The row of the cohort's history that holds, and the latest of its `Treatments`.
    before, label
        The codes of the treatment before the row and during it.
    at_visit
        Whether the row opens at a visit.
    share_measured
        The share of the subjects whose covariates are recorded at the cell's very start.
    """

    low: int
    high: int
    share_measured: float
    subject: Ints
    first: Ints
    stop: Ints
    record: Ints
    change: Ints
    before: Ints
    label: Ints
    ending: Ints
    at_visit: Bools

    def __len__(self) -> int:
        return self.subject.size

    def arrays(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False, filter=lambda _, v: isinstance(v, np.ndarray))

    def take(self, rows: Ints) -> "Cell":
        """All the rows of some subjects."""
        return attrs.evolve(self, **{name: each[rows] for name, each in self.arrays().items()})

    @functools.cached_property
    def is_first(self) -> Bools:
        """Whether it is its subject's first in the cell."""
        found = np.ones(len(self), dtype=bool)
        np.not_equal(self.subject[1:], self.subject[:-1], out=found[1:])
        return found

    @functools.cached_property
    def is_last(self) -> Bools:
        return np.append(self.is_first[1:], self.is_first[:1])

    @functools.cached_property
    def moved(self) -> Bools:
        return self.before != self.label


class PersonTime:
    """Everyone's rows, from which those of any cell are cut.

    Attributes
    ----------
    ends, end_ticks, cause
        `(subjects,)`: when follow-up ends, the tick after its last, and how it ends.
    first_start
        `(subjects,)`: when treatment first starts, or 0.
    edges
        Those of the cells that all strategies share.
    """

    def __init__(self, cohort: Cohort, grid: str | int) -> None:
        self.cohort, self.treatments = cohort, treatments_of(cohort)
        self.ends, self.cause, self.first_start = _outcomes(cohort)
        timeline = self.timeline = Timeline.of(cohort, self.treatments, self.ends)
        later = self.treatments.time[self.treatments.time > 0]
        self.edges = timeline.edges(grid, self.ends, np.append(self.ends[self.cause >= 0], later))
        self._baseline = arrays_of(cohort.covariates)
        self._current = {} if cohort.history is None else arrays_of(cohort.history.values)
        self._lay_out()

    def _lay_out(self) -> None:
        """Each row gets a key, which sorts by subject and then by first tick."""
        timeline, history, treatments = self.timeline, self.cohort.history, self.treatments
        self._origin = np.arange(len(self.cohort)) * (len(timeline) + 1)
        records = self._origin
        if history is not None:
            records = records[history.subject] + timeline.times.searchsorted(history.time)
        # Of two changes at one time, the second comes a tick later. The event comes after both.
        changes = self._origin[treatments.subject] + timeline.tick_from(treatments.time)
        position = np.arange(changes.size)
        changes = np.maximum.accumulate(changes - position) + position
        changes = np.minimum(changes, self._origin[treatments.subject] + len(timeline) - 1)
        end = self._origin + timeline.tick_after(self.ends)
        np.maximum.at(end, treatments.subject, changes + 1)
        self.end_ticks = end - self._origin

        # A stable sort merges two sorted runs in linear time.
        keys = np.sort(np.append(records, changes), kind="stable")
        subject = keys // (len(timeline) + 1)
        kept = (np.diff(keys, prepend=-1) > 0) & (keys < end[subject])
        self._keys, subject = keys[kept], subject[kept]
        self._record = records.searchsorted(self._keys, "right") - 1
        self._change = changes.searchsorted(self._keys, "right") - 1
        started = np.append(treatments.subject, -1)[self._change] == subject
        codes: Any = np.append(treatments.code, NOT_STARTED).astype(np.int8)
        self._label = codes[np.where(started, self._change, -1)]
        self._recorded = records[self._record] == self._keys
        self._at_visit = np.zeros(self._keys.size, dtype=bool)
        if history is not None:
            visits = visit_rows(history, float(timeline.before[self.end_ticks].sum()))
            self._at_visit = visits[self._record] & self._recorded

    @property
    def cell_ends(self) -> Floats:
        """`(cells,)`: the last time in each of the cells that all strategies share."""
        return np.unique(self.timeline.exit_times[self.edges[1:] - 1].clip(max=self.ends.max()))

    def cell(self, low: int, high: int) -> Cell:
        present = np.flatnonzero(self.end_ticks > low)
        origin = self._origin[present]
        first_row, stop_row = np.zeros((2, present.size), dtype=np.intp)
        if high > low:
            first_row = self._keys.searchsorted(origin + low, "right") - 1
            stop_row = self._keys.searchsorted(origin + high)
        rows, subject = first_row, present
        if not (stop_row - first_row == 1).all():
            rows, subject = ranges(first_row, stop_row), present.repeat(stop_row - first_row)
        began, end = self._keys[rows] - self._origin[subject], self.end_ticks[subject]
        is_last = np.diff(subject, append=-1) != 0
        label, whole = self._label[rows], began >= low
        before = np.where(began > 0, self._label[rows - 1], NOT_STARTED)
        first, recorded = np.maximum(began, low), self._recorded[rows] & (began == low)
        return Cell(
            low=low,
            high=high,
            share_measured=np.count_nonzero(recorded) / max(present.size, 1),
            subject=subject,
            first=first,
            stop=np.where(is_last, np.minimum(end, high), np.roll(began, -1)),
            record=self._record[rows],
            change=self._change[rows],
            before=np.where(whole, before, label),
            label=label,
            ending=np.where(is_last & (end <= high), self.cause[subject], CONTINUES),
            at_visit=(self._at_visit[rows] & whole) | (first == self.timeline.zero),
        )

    def covariates(self, cell: Cell, rows: Ints) -> dict[str, Any]:
        """The baseline and the current values on some of a cell's rows."""
        history, subject = self.cohort.history, cell.subject[rows]
        columns = {name: values[subject] for name, values in self._baseline.items()}
        if history is None:
            return columns
        record = cell.record[rows]
        columns |= {name: values[record] for name, values in self._current.items()}
        if history.clocks:
            # A time since a measurement moves on at each shared edge. If it did so wherever a row
            # opens, it would be larger for those who change treatment there.
            edge = self.edges[self.edges.searchsorted(cell.first[rows], "right") - 1]
            as_of = np.maximum(history.time[record], self.timeline.times[edge])
            columns |= {name: as_of - columns[name] for name in history.clocks}
        return columns

    def held_since(self, cell: Cell, rows: Ints, code: int) -> Floats:
        """When the treatment `code` began, for rows on which it is held or which leave it."""
        if code == NOT_STARTED:
            return np.zeros(rows.size)
        return self.treatments.time[cell.change[rows] - (cell.label[rows] != code)]


def as_frame(columns: dict[str, Any], rows: int) -> pd.DataFrame:
    """Numbers alone go into one block, which pandas builds and reads many times faster."""
    if columns and all(isinstance(each, np.ndarray) for each in columns.values()):
        block = np.array(list(columns.values()), dtype=float).T
        return pd.DataFrame(block, pd.RangeIndex(rows), _names(tuple(columns)), copy=False)
    return pd.DataFrame(columns, pd.RangeIndex(rows), copy=False)


_names = functools.lru_cache(pd.Index)


def _outcomes(cohort: Cohort) -> tuple[Floats, Ints, Floats]:
    """`PersonTime.ends`, `cause` and `first_start`."""
    model, (ends, first_start) = cohort.model, np.zeros((2, len(cohort)))
    cause = np.empty(len(cohort), dtype=np.intp)
    for state in model.transient:
        stays, codes = (
            cohort.visits[state],
            pd.Index(model.absorbing).get_indexer(model.exits(state)),
        )
        ends[stays.subject], first_start[stays.subject] = stays.exit, stays.entry
        cause[stays.subject] = np.append(codes, CENSORED)[stays.target]
    return ends, cause, first_start


def running(combine: np.ufunc, values: Any, begins: Bools) -> Any:
    """`combine.accumulate(values)`, started afresh wherever `begins` is true."""
    found = values.copy()
    if begins.all():
        return found
    at, goes_on = np.flatnonzero(begins), np.append(~begins[1:], False)
    while (at := at[goes_on[at]] + 1).size:
        found[at] = combine(found[at - 1], values[at])
    return found
