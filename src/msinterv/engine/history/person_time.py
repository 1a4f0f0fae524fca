"""A cohort as (start, stop] rows, over each of which treatment and covariates stay the same.

A row opens with a decision: treatment goes from `before` to `label`, which are mostly the same.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.compiled import kernel
from msinterv._util.frames import arrays_of, taken
from msinterv._util.memory import total_memory
from msinterv.contracts.treatments import NOT_STARTED
from msinterv.data.records import Records
from msinterv.engine.history.timeline import Timeline
from msinterv.engine.history.visits import visit_rows
from msinterv.errors import DataError

# How a row ends, if not in a cause, whose code is its position in `model.absorbing`.
CENSORED, CONTINUES = -1, -2
_BYTES_FOR_A_ROW, _MOST_CELLS = 250, 5000
# Taking this many subjects at a time bounds the memory of the working arrays. With fewer, threads
# would spend more of their time waiting for the interpreter.
_MOST_IN_A_BLOCK = 250_000

Cuts: TypeAlias = tuple[tuple[int, float], ...]
"""Some labels' codes, each with a time since the move to it at which a rule changes."""


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Cell:
    """The rows of a `block` of subjects that lie in the ticks from `low` up to `high`.

    Each array is `(rows,)`, in the order of the subjects.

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
    present, measured
        How many subjects are followed at the cell's start, and how many have a record just then.
    cuts
        Where its rows have been split.
    """

    low: int
    high: int
    block: range
    present: int
    measured: int
    cuts: Cuts = ()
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

    @property
    def key(self) -> tuple[int, int, range, Cuts]:
        """What tells it from the other cells, in the order that `FittedHazards.cell` takes."""
        return self.low, self.high, self.block, self.cuts

    def arrays(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False, filter=lambda _, v: isinstance(v, np.ndarray))

    def take(self, rows: Ints) -> "Cell":
        """All the rows of some subjects, or the first few of each."""
        return attrs.evolve(self, **taken(self.arrays(), rows))

    @property
    def position(self) -> Ints:
        """That of its subject in the block."""
        return self.subject - self.block.start if self.block.start else self.subject

    def ticks(self, rows: Ints | slice = slice(None)) -> tuple[Ints, Ints]:
        """`first` and `stop` of some rows: `(rows,)`, or one for all in a cell of one tick."""
        if self.high - self.low == 1:
            return np.array([self.low]), np.array([self.high])
        return self.first[rows], self.stop[rows]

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


class RowTable(NamedTuple):
    """The rows from which `_cut` takes those of a cell.

    Attributes
    ----------
    rows
        `(rows, 4)`: the first tick, the record, the change and the label.
    opens_at
        `(rows, 2)`: whether the row opens at a visit, and whether at a record.
    bounds
        Where the rows of each subject of the source begin, and the end.
    source, part
        `(subjects,)`: whose rows each one reads, and by which row of `ticks`.
    ticks
        `(parts, source's ticks + 1)`: those ticks on the subjects' clock; -1 before it starts.
    """

    rows: NDArray[np.int32]
    opens_at: Bools
    bounds: Ints
    source: Ints
    part: Ints
    ticks: NDArray[np.int32]


class PersonTime:
    """Everyone's rows, from which those of any cell are cut.

    Attributes
    ----------
    ends, end_ticks, cause
        `(subjects,)`: when follow-up ends, the tick after its last, and how it ends.
    first_start
        `(subjects,)`: when treatment first starts, or 0.
    names, edges
        Those of the covariates, and those of the cells that all strategies share.
    source, part
        The person-time on which the hazards are fitted; and `(subjects,)`, a number that those
        share whose clocks start at the same time in it. Only person-trials have another's.
    """

    def __init__(self, cohort: Records, grid: str | int) -> None:
        self.cohort, self.treatments, self.source = cohort, cohort.course_of_treatment(), self
        (self.ends, self.cause), self.first_start = cohort.endings(), np.zeros(len(cohort))
        starts = self.treatments.origin == NOT_STARTED
        self.first_start[self.treatments.subject[starts]] = self.treatments.time[starts]
        self._baseline = arrays_of(cohort.covariates)
        self._lay_out(grid)
        history = self.source.cohort.history
        self._current = {} if history is None else arrays_of(history.values)
        self.names = {*self._baseline, *self._current}
        later = self.treatments.time[self.treatments.time > 0]
        happenings = np.append(self.ends[self.cause >= 0], later)
        self.edges = self.timeline.edges(grid, self.ends, happenings)
        self._refuse_if_too_large(grid)

    def _lay_out(self, grid: str | int) -> None:
        """Make the `timeline` and the `table`. The rows' keys sort by subject, then by tick."""
        history, treatments, subjects = self.cohort.history, self.treatments, len(self.cohort)
        measured = np.zeros(subjects) if history is None else history.time
        timeline = Timeline.of(self.cohort, self.ends, np.unique(measured, return_counts=True))
        records = origin = np.arange(subjects) * (len(timeline) + 1)
        if history is not None:
            records = records[history.subject] + timeline.times.searchsorted(history.time)
        # Of two changes at one time, the second comes a tick later. The event comes after both.
        changes = origin[treatments.subject] + timeline.tick_from(treatments.time)
        position = np.arange(changes.size)
        changes = np.maximum.accumulate(changes - position) + position
        changes = np.minimum(changes, origin[treatments.subject] + len(timeline) - 1)
        end = origin + timeline.tick_after(self.ends)
        np.maximum.at(end, treatments.subject, changes + 1)
        self.timeline, self.end_ticks, self.part = timeline, end - origin, np.zeros_like(origin)

        # A stable sort merges two sorted runs in linear time.
        order = (keys := np.append(records, changes)).argsort(kind="stable")
        keys, record = keys[order], np.cumsum(order < records.size) - 1
        subject = keys // (len(timeline) + 1)
        kept = np.flatnonzero(np.append(keys[1:] > keys[:-1], True) & (keys < end[subject]))
        keys, subject, record = keys[kept], subject[kept], record[kept]
        change = kept - record - 1
        started = np.append(treatments.subject, -1)[change] == subject
        label = np.append(treatments.code, NOT_STARTED)[np.where(started, change, -1)]
        recorded, at_visit = records[record] == keys, np.zeros(keys.size, dtype=bool)
        if history is not None:
            visits = visit_rows(history, float(timeline.before[self.end_ticks].sum()))
            at_visit = visits[record] & recorded
        columns = keys - origin[subject], record, change, label
        self.table = RowTable(
            rows=np.stack(columns, axis=1, dtype=np.int32, casting="unsafe"),
            opens_at=np.column_stack([at_visit, recorded]),
            bounds=subject.searchsorted(np.arange(subjects + 1)),
            source=np.arange(subjects),
            part=self.part,
            ticks=np.arange(len(timeline) + 1, dtype=np.int32)[None],
        )
        self._opened_by = np.bincount(columns[0], minlength=len(timeline) + 1).cumsum()

    def source_ticks(self, part: Ints, ticks: Ints | int, *, of_exits: bool = False) -> Ints:
        """Where ticks begin in the `source`: for moves, or else for the events and censoring."""
        return np.broadcast_to(ticks, part.shape)

    def ticks_of_parts(self, tick: int) -> Ints:
        """`(parts,)`: where a tick begins in the `source`."""
        return self.source_ticks(np.arange(len(self.table.ticks)), tick)

    @property
    def has_cell_for_each_period(self) -> bool:
        """Whether all times are whole periods and no cell is longer, here and in the `source`."""
        both = self, self.source
        return all(
            each.timeline.in_periods and each.edges.size > len(each.timeline) for each in both
        )

    def in_source(self, cell: Cell) -> Cell:
        """The cell with the source's subjects and first ticks, to look up their covariates."""
        return cell

    def for_source(self, values: Any) -> Any:
        """From a value for each subject to one for each of the source's."""
        return values

    def cut_by_data_end(self) -> Bools:
        """For the source's subjects: whether their censoring is modelled on the trials' clock."""
        return np.zeros(len(self.cohort), dtype=bool)

    def offsets(self, subjects: Ints) -> Floats | float:
        """When their clocks start in the source."""
        return 0.0

    def rows_until(self, tick: int) -> int:
        """About how many rows the shared cells have in all, up to a tick."""
        cells = self.edges.searchsorted(np.minimum(self.end_ticks, tick)).sum()
        at_edges = np.diff(self._opened_by, prepend=0)[self.edges[self.edges <= tick]].sum()
        return int(cells + self._opened_by[tick] - at_edges)

    def _refuse_if_too_large(self, grid: str | int) -> None:
        cells, memory = self.edges.size - 1, total_memory()
        rows = self.rows_until(len(self.timeline))
        if grid != "auto" and (rows * _BYTES_FOR_A_ROW > memory / 2 or cells > _MOST_CELLS):
            raise DataError(
                f"grid={grid!r} is too large here: {cells:,} cells, each with its own regressions, "
                f"cut follow-up into {rows:,} rows, which need about "
                f'{rows * _BYTES_FOR_A_ROW / 1e9:.1f} GB. Use grid="auto", or a number such as '
                "grid=48. To check the grid, double the number."
            )

    @property
    def cell_ends(self) -> Floats:
        """`(cells,)`: the last time in each of the cells that all strategies share."""
        return np.unique(self.timeline.exit_times[self.edges[1:] - 1].clip(max=self.ends.max()))

    @property
    def blocks(self) -> list[range]:
        """The subjects, in equal parts that are taken through the cells one after the other."""
        subjects = len(self.cohort)
        bounds = np.linspace(0, subjects, math.ceil(subjects / _MOST_IN_A_BLOCK) + 1).astype(int)
        return [range(*each) for each in itertools.pairwise(bounds.tolist())]

    def cell(self, low: int, high: int, block: range | None = None) -> Cell:
        """The rows in the ticks from `low` up to a later `high`, of a block or of everyone."""
        block = range(len(self.cohort)) if block is None else block
        present = int(np.count_nonzero(self.end_ticks[block.start : block.stop] > low))
        # That is room for everyone's later rows. `_cut` says how many the block has.
        room = present + self._opened_by[high - 1] - self._opened_by[low]
        subject, marks = np.empty(room, dtype=np.intp), np.empty((2, room), dtype=bool)
        found: Any = np.empty((4, room), dtype=np.int32)
        codes: Any = np.empty((3, room), dtype=np.int16)
        span, size = np.array([low, high, block.start, block.stop]), np.zeros(1, dtype=np.intp)
        latest = np.array(
            [each.searchsorted(np.int32(low), "right") - 1 for each in self.table.ticks]
        )
        arrays = subject, found, codes, marks
        _cut(*arrays, size, *self.table, self.end_ticks, self.cause, span, latest)
        if size[0] < room:
            subject, found, codes, marks = (each[..., : size[0]].copy() for each in arrays)
        (first, stop, record, change), (before, label, ending) = found, codes
        at_visit = marks[0]
        if low <= self.timeline.zero:
            at_visit |= (first == self.timeline.zero) & np.equal(self.offsets(subject), 0)
        return Cell(
            low=low,
            high=high,
            block=block,
            present=present,
            measured=int(np.count_nonzero(marks[1])),
            subject=subject,
            first=first,
            stop=stop,
            record=record,
            change=change,
            before=before,
            label=label,
            ending=ending,
            at_visit=at_visit,
        )

    def split(self, cell: Cell, cuts: Cuts) -> Cell:
        """The cell with a new row wherever a label has been held for one of these times."""
        for code, length in cuts:
            rows = np.flatnonzero(cell.label == code)
            ticks = self.timeline.tick_from(
                (self.held_since(cell, rows, code) + length) * (1 - 1e-12)
            )
            inside = (cell.first[rows] < ticks) & (ticks < cell.stop[rows])
            rows, ticks = rows[inside], ticks[inside]
            cell = cell.take(np.insert(np.arange(len(cell)), rows, rows))
            early = rows + np.arange(rows.size)
            cell.stop[early], cell.ending[early] = ticks, CONTINUES
            cell.first[early + 1], cell.before[early + 1], cell.at_visit[early + 1] = (
                ticks,
                code,
                False,
            )
        return attrs.evolve(cell, cuts=cuts)

    def covariates(self, cell: Cell, rows: Ints) -> dict[str, Any]:
        """The baseline and the current values on some of a cell's rows."""
        history, subject = self.source.cohort.history, cell.subject.take(rows)
        columns = taken(self._baseline, subject)
        if history is None:
            return columns
        record = cell.record.take(rows).astype(np.intp)
        columns |= taken(self._current, record)
        if history.clocks:
            # A time since a measurement moves on at each shared edge. If it did so wherever a row
            # opens, it would be larger for those who change treatment there.
            edge = self.edges[self.edges.searchsorted(cell.first[rows], "right") - 1]
            as_of = np.maximum(
                history.time[record], self.timeline.times[edge] + self.offsets(subject)
            )
            columns |= {name: as_of - columns[name] for name in history.clocks}
        return columns

    def first_values(self, subjects: Ints) -> dict[str, Any]:
        """The covariates of some subjects at time zero."""
        columns = taken(self._baseline, subjects)
        if (history := self.cohort.history) is None:
            return columns
        rows = history.subject.searchsorted(subjects)
        return columns | history.columns_at(rows, np.zeros(subjects.size))

    def held_since(self, cell: Cell, rows: Ints, code: int) -> Floats:
        """When the treatment `code` began, for rows on which it is held or which leave it."""
        if code == NOT_STARTED:
            return np.zeros(rows.size)
        change = cell.change.take(rows).astype(np.intp) - (cell.label.take(rows) != code)
        return self.source.treatments.time.take(change) - self.offsets(cell.subject.take(rows))


@kernel
def _cut(
    subjects: Ints,
    found: Ints,
    codes: Ints,
    marks: Bools,
    size: Ints,
    table: Ints,
    opens_at: Bools,
    bounds: Ints,
    source: Ints,
    part: Ints,
    ticks: Ints,
    ends: Ints,
    cause: Ints,
    span: Ints,
    latest: Ints,
) -> None:
    """Fill in the rows of a cell from a `RowTable`, and their number in `size`.

    `span` has the cell's first tick and its end, and then the same for its block of subjects.
    `latest` is `(parts,)`: the last of the source's ticks that is not after the cell's start.
    `subjects`, `found` and `codes` are `(rows,)`, `(4, rows)` and `(3, rows)`, in the order of
    `Cell`. `marks` is `(2, rows)`: whether the row opens at a visit, and whether it is recorded at
    the cell's start.
    """
    # Unsigned positions spare the loop a test of each for counting from the end.
    low, high, at, one = span[0], span[1], np.uint64(0), np.uint64(1)
    for subject in range(np.uint64(span[2]), np.uint64(span[3])):
        if ends[subject] <= low:
            continue
        own, spell = np.uint64(part[subject]), np.uint64(source[subject])
        top, end = np.uint64(bounds[spell]), np.uint64(bounds[spell + one])
        # With a row for each tick, the one that holds then is known. Otherwise bisect for it.
        row = top + np.uint64(latest[own])
        if row >= end or table[row, 0] > latest[own]:
            row, beyond = top, row if row < end else end
            while beyond - row > one:
                middle = (row + beyond) >> one
                row, beyond = (middle, beyond) if table[middle, 0] <= latest[own] else (row, middle)
        began = ticks[own, np.uint64(table[row, 0])]
        before = table[row - one, 3] if row > top else NOT_STARTED
        while began < high:
            label, is_last = table[row, 3], row + one == end
            stop = ends[subject] if is_last else ticks[own, np.uint64(table[row + one, 0])]
            subjects[at], found[0, at] = subject, began if began > low else low
            found[1, at] = stop if stop < high else high
            found[2, at], found[3, at] = table[row, 1], table[row, 2]
            codes[0, at], codes[1, at] = before if began >= low else label, label
            codes[2, at] = cause[subject] if is_last and stop <= high else CONTINUES
            marks[0, at] = opens_at[row, 0] & (began >= low)
            marks[1, at] = opens_at[row, 1] & (began == low)
            row, at, before, began = row + one, at + one, label, high if is_last else stop
    size[0] = at
