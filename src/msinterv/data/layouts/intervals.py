"""The layouts with several rows a subject: (start, stop] rows and periods."""

from collections.abc import Hashable

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.text import listed, shown
from msinterv.contracts.model import MultistateModel
from msinterv.contracts.treatments import TreatmentLabels
from msinterv.data.layouts.durations import ONE_ORIGIN, durations, merged, require
from msinterv.data.layouts.events import UNKNOWN, EventColumns, event_columns, read_events
from msinterv.data.layouts.layout import Layout, Paths, Pending
from msinterv.data.layouts.treatment import treatment_paths
from msinterv.data.layouts.treatment_column import TreatmentColumn
from msinterv.data.table import Table
from msinterv.data.treatments import Treatments

_DELAYED = (
    "Everyone is followed from time 0: delayed entry into the cohort cannot be expressed. Count "
    "time from each subject's entry (origin= does that), and make the time before it a covariate."
)


def check_unbroken(
    table: Table,
    order: Ints,
    start: Floats,
    stop: Floats,
    columns: list[Hashable],
    overlap: str = "",
) -> None:
    """Insist that each subject's intervals run from 0 without gaps. They come in this `order`.

    `overlap` is more advice for intervals that do.
    """
    first = np.diff(table.subject[order], prepend=-1) > 0
    reached = np.roll(stop, 1)
    where = f"column{'s' * (len(columns) > 1)} {' and '.join(map(repr, columns))}"
    for bad, problem, repair in [
        (
            stop < start,
            f"An interval's {columns[-1]!r} comes before its {columns[0]!r}",
            "Correct the times.",
        ),
        (
            first & (start > 0),
            f"The first interval starts after 0 in column {columns[0]!r}",
            _DELAYED,
        ),
        (
            ~first & (start < reached),
            f"Intervals overlap in {where}",
            f"Each must start where the one before it stops. Remove repeated rows.{overlap}",
        ),
        (
            ~first & (start > reached),
            f"Intervals leave a gap in {where}",
            "Follow-up must be unbroken. Fill the gap, or censor the subject where it begins.",
        ),
    ]:
        if bad.any():
            table.refuse(order[bad], problem, repair, *columns)


@attrs.frozen(eq=False)
class _Statuses:
    """`(rows,)`: how each row ends, and its treatment as `TreatmentColumn.read` gives it."""

    model: MultistateModel
    cause: Ints
    drug: Ints
    labels: TreatmentLabels


@attrs.frozen
class Intervals(Layout):
    """(start, stop] rows."""

    start: Hashable
    stop: Hashable
    event: EventColumns
    treatment: TreatmentColumn
    censored: object
    long = True
    changes = "Name one that changes in time_varying=."

    def outcomes(self) -> dict[Hashable, str]:
        return {
            self.stop: "the end of an interval",
            self.start: "the start of an interval",
            **dict.fromkeys(event_columns(self.event), "the event"),
            self.treatment.name: "the treatment",
        }

    def times(self) -> list[Hashable]:
        return list(dict.fromkeys([self.start, self.stop]))

    def read(self, table: Table) -> Pending:
        start, stop = durations(table, [self.start, self.stop], self.origin)
        require(table, self.start, start)
        require(table, self.stop, stop)
        statuses = self._statuses(table, stop)
        return lambda: self._paths(table, statuses, *merged([start, stop]))

    def _statuses(self, table: Table, stop: Floats) -> _Statuses:
        """A subject's last row may leave them open."""
        end = np.full(len(table.ids), -np.inf)
        np.fmax.at(end, table.subject, stop)
        cause, model = read_events(table, self.event, self.censored, stop < end[table.subject])
        return _Statuses(model, cause, *self.treatment.read(table, cause != UNKNOWN))

    def _paths(self, table: Table, statuses: _Statuses, starts: Floats, stops: Floats) -> Paths:
        drug, cause = statuses.drug, statuses.cause
        order = table.in_order(starts, stops, drug, cause)
        start, stop, drug, cause = starts[order], stops[order], drug[order], cause[order]
        check_unbroken(table, order, start, stop, self.times())
        subject = table.subject[order]
        last, events = np.diff(subject, append=-1) != 0, listed(event_columns(self.event))
        if (bad := ~last & (cause >= 0)).any():
            table.refuse(
                order[bad],
                f"Follow-up goes on after an event in column {events}",
                "Mark the event on the last interval only, and name in censored= any other value "
                "that means no event. An event that does not end follow-up can be a state of a "
                "MultistateModel, with Cohort.from_stays.",
                *self.times(),
            )
        if (unknown := cause == UNKNOWN).any():
            if (bad := unknown & ~last).any():
                problem = f"The outcome in {events} is missing before the last row"
                table.refuse(order[bad], problem, "Fill it in.", *self.times())
            self._note_unknown(table, order[unknown])
            stop[unknown], cause[unknown] = start[unknown], -1
            drug[unknown] = np.roll(drug * ~last, 1)[unknown]
        begins = _first_of_each(subject, drug > 0)
        treatment_time = np.full(len(table.ids), np.nan)
        treatment_time[subject[begins]] = start[begins]
        paths = treatment_paths(statuses.model, stop[last], treatment_time, cause[last])
        paths = attrs.evolve(paths, starts=starts, ties="treatment_last")
        if not self.treatment.has_labels:
            ends = _first_of_each(subject, (drug == 0) & np.roll((drug > 0) & ~last, 1))
            if not ends.size:
                return paths
            table.notes.append(
                f"Treatment stops in column {self.treatment.name!r} for "
                f"{table.who(order[ends], self.start)}. They count as treated from their first "
                "start. A strategy sets that start and leaves the stopping as observed: only "
                "Sustained(...) prevents it."
            )
        changes = Treatments.of_rows(subject, start, drug, statuses.labels, self.treatment.declared)
        return attrs.evolve(paths, treatments=changes)

    def _note_unknown(self, table: Table, rows: Ints) -> None:
        names = event_columns(self.event)
        table.notes.append(
            f"The outcome in {listed(names)} is missing on the last row for "
            f"{table.who(rows, self.start)}. They are censored where that row starts. If a "
            "competing event ended their follow-up, list its indicator too, as in "
            f"event={[*names, 'its column']!r}."
        )


def _first_of_each(subject: Ints, marked: Bools) -> Ints:
    """The first marked row of each subject who has one. The rows are sorted by subject."""
    rows = np.flatnonzero(marked)
    return rows[np.diff(subject[rows], prepend=-1) > 0]


@attrs.frozen
class Periods(Intervals):
    """A row for each subject and period. `start` and `stop` are both the period's column."""

    in_periods = True

    def read(self, table: Table) -> Pending:
        period = self._whole_numbers(table, self.start)
        if self.origin is not None:
            require(table, self.start, period - self._whole_numbers(table, self.origin))
        statuses = self._statuses(table, period)

        def paths() -> Paths:
            first = self._first_periods(table, period)
            start = period - first[table.subject]
            table.origins = pd.Index(first) if first.any() else None
            return self._paths(table, statuses, start, start + 1)

        return paths

    def _whole_numbers(self, table: Table, name: Hashable) -> Floats:
        repair = "Number the periods 0, 1, 2, ..., or use Cohort.from_intervals for other times."
        problem = f"Column {name!r} must number the periods, and has something else"
        if table.column(name).dtype.kind in "Mm":
            table.refuse(table.any_rows(), problem, repair, name)
        numbers = table.numbers(name)
        table.unusable(~np.isfinite(numbers), f"Column {name!r} gives no period", name)
        whole = numbers.round()
        table.check(
            np.isfinite(whole) & ~np.isclose(numbers, whole, 0, 1e-9), problem, repair, name
        )
        return whole

    def _first_periods(self, table: Table, period: Floats) -> Floats:
        """`(subjects,)`: the period that starts at time 0."""
        if self.origin is not None:
            return table.per_subject(self.origin, table.numbers(self.origin).round(), ONE_ORIGIN)
        first = np.full(len(table.ids), np.inf)
        np.minimum.at(first, table.subject, period)
        earliest, name = first.min(), self.start
        table.check(
            period < 0,
            f"Column {name!r} has a period before 0",
            "Remove the rows before baseline. To use their values, add them with "
            "cohort.with_measurements.",
            name,
        )
        if earliest > 1 and (first > earliest).any():
            table.notes.append(
                f"Subjects begin in different periods of column {name!r}, from {shown(earliest)} "
                f"to {shown(first.max())}. Each one's time counts from the start of their own "
                "first period. Pass origin=, a column with that period, to confirm it."
            )
            return first
        # Numbers from 0 or 1 count follow-up, so whoever begins later has entered late.
        late = (period == first[table.subject]) & (period > earliest)
        table.check(late, f"Column {name!r} begins after period {shown(earliest)}", _DELAYED, name)
        if earliest:
            table.notes.append(
                f"Column {name!r} begins at {shown(earliest)}, so that period runs from time 0 to "
                f"time 1. Treatment in period k starts at time k - {shown(earliest)}, and the risk "
                "at time t is the risk over the first t periods."
            )
        return first
