"""The layouts with several rows a subject: (start, stop] rows and periods."""

from collections.abc import Hashable, Mapping

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.text import counted, listed, shown
from msinterv.contracts.model import MultistateModel
from msinterv.contracts.treatments import TreatmentLabels
from msinterv.data.date_codes import calendar_form
from msinterv.data.layouts.covariates import column_names
from msinterv.data.layouts.durations import ONE_ORIGIN, durations, merged, require
from msinterv.data.layouts.events import UNKNOWN, EventColumns, event_columns, read_events
from msinterv.data.layouts.layout import Layout, Paths, Pending
from msinterv.data.layouts.padding import padding
from msinterv.data.layouts.recurrent import note_running_total, read_counts, refuse_events_on
from msinterv.data.layouts.treatment import treatment_paths
from msinterv.data.layouts.treatment_column import TreatmentColumn
from msinterv.data.recurrences import Recurrences
from msinterv.data.table import Table
from msinterv.data.treatments import Treatments
from msinterv.errors import DataError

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
    if columns[1:] and not first.all() and (start - reached == 1)[~first].all():
        _refuse_inclusive(table, order[~first], start[first], columns)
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


def _refuse_inclusive(table: Table, rows: Ints, firsts: Floats, columns: list[Hashable]) -> None:
    one = "1 day" if table.unit == "days" else "1"
    repair = f"add {one} to {columns[-1]!r}"
    if (firsts == 1).all():
        repair = f"subtract {one} from {columns[0]!r}"
    table.refuse(
        rows,
        f"Intervals leave a gap of {one} after every {columns[-1]!r}",
        f"That is how intervals look that include both their ends. If these do, {repair} on every "
        "row. Otherwise fill the gaps.",
        *columns,
    )


@attrs.frozen(eq=False)
class _Statuses:
    """`(rows,)`: how each row ends, and its treatment as `TreatmentColumn.read` gives it."""

    model: MultistateModel
    cause: Ints
    drug: Ints
    labels: TreatmentLabels
    # The rows of an event on which the treatment is missing.
    unseen: Bools
    counts: Mapping[Hashable, Floats]


@attrs.frozen
class Intervals(Layout):
    """(start, stop] rows."""

    start: Hashable
    stop: Hashable
    event: EventColumns
    treatment: TreatmentColumn
    censored: object
    recurrent: list[Hashable] = attrs.field(default=(), converter=column_names, kw_only=True)
    long = True
    changes = "Name one that changes in time_varying=."

    @property
    def _never_ends(self) -> bool:
        """Whether all events recur, so that everyone is censored."""
        return self.event is None and bool(self.recurrent)

    def outcomes(self) -> dict[Hashable, str]:
        return {
            self.stop: "the end of an interval",
            self.start: "the start of an interval",
            **dict.fromkeys(event_columns(self.event), "the event"),
            self.treatment.name: "the treatment",
            **dict.fromkeys(self.recurrent, "in recurrent=, whose count so far is adjusted for"),
        }

    def times(self) -> list[Hashable]:
        return list(dict.fromkeys([self.start, self.stop]))

    def read(self, table: Table) -> Pending:
        start, stop = durations(table, [self.start, self.stop], self.origin)
        if self._removes_padding(table, stop):
            return self.read(table)
        require(table, self.start, start)
        require(table, self.stop, stop)
        statuses = self._statuses(table, stop)
        return lambda: self._paths(table, statuses, *merged([start, stop]))

    def _removes_padding(self, table: Table, stop: Floats) -> bool:
        """Whether there was any."""
        if self._never_ends:
            return False
        notes = [*table.notes]
        rows = padding(table, stop, self.event, self.censored, self.treatment.name)
        # The events are read again, with the same notes.
        table.notes = notes
        for name in self.recurrent if rows.any() else ():
            refuse_events_on(table, name, rows)
        if rows.any():
            table.remark(
                f"Rows with no outcome in {listed(event_columns(self.event))} after the end of "
                f"follow-up were left out: {counted(int(rows.sum()), 'row')}."
            )
            table.remove_rows(rows)
        return bool(rows.any())

    def _statuses(self, table: Table, stop: Floats) -> _Statuses:
        """A subject's last row may leave its outcome open, or the treatment if it has the event."""
        last = ~(stop < table.greatest(stop))
        if self._never_ends:
            cause, model = np.full(stop.size, -1), MultistateModel.illness_death()
        else:
            cause, model = read_events(table, self.event, self.censored, ~last)
        unseen = last & (cause >= 0) & (table.words(self.treatment.name)[0] < 0)
        if self.treatment.has_labels and unseen.any():
            # With no row before it, nothing says which of several treatments they had.
            unseen &= stop > -table.greatest(-stop)
        drug, labels = self.treatment.read(table, (cause != UNKNOWN) & ~unseen)
        for name in {*self.recurrent} & {*event_columns(self.event), self.treatment.name}:
            raise DataError(
                f"Column {name!r} cannot be both in recurrent= and the event or the treatment. If "
                "it codes several kinds of event, give each that recurs a column of counts."
            )
        if self.recurrent:
            exits = {state: model.exits(state) for state in model.transient}
            model = MultistateModel(exits, [str(name) for name in self.recurrent])
        counts = {name: read_counts(table, name) for name in self.recurrent}
        return _Statuses(model, cause, drug, labels, unseen, counts)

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
                "If it happened where it is first marked, remove the rows after that. If the "
                "column says only whether a subject ever had it, mark it on the last row only. "
                "Name in censored= any other value that means no event. Name an event that does "
                "not end follow-up in recurrent=, or make it a state, with Cohort.from_stays.",
                *self.times(),
            )
        if (unknown := cause == UNKNOWN).any():
            if (bad := unknown & ~last).any():
                problem = f"The outcome in {events} is missing before the last row"
                table.refuse(order[bad], problem, "Fill it in.", *self.times())
            self._note_unknown(table, order[unknown])
            stop[unknown], cause[unknown] = start[unknown], -1
        if (unseen := statuses.unseen[order]).any():
            table.notes.append(
                f"Column {self.treatment.name!r} is missing on the row of the event for "
                f"{table.who(order[unseen], self.start)}. Their treatment is taken to be that of "
                "the row before, or none on a first row. If it may have changed, fill it in."
            )
        if (carried := unknown | unseen).any():
            drug[carried] = np.roll(drug * ~last, 1)[carried]
        begins = _first_of_each(subject, drug > 0)
        treatment_time = np.full(len(table.ids), np.nan)
        treatment_time[subject[begins]] = start[begins]
        paths = treatment_paths(statuses.model, stop[last], treatment_time, cause[last])
        recurrences = {}
        for name, counts in statuses.counts.items():
            note_running_total(table, name, subject, counts[order])
            if (bad := unknown & (counts[order] > 0)).any():
                problem = f"The outcome in {events} is missing on a row with an event in {name!r}"
                table.refuse(order[bad], problem, "Fill it in.", *self.times())
            recurrences[str(name)] = Recurrences.of(subject, stop, counts[order])
        paths = attrs.evolve(paths, starts=starts, ties="treatment_last", recurrences=recurrences)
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
        table.when = period = self._whole_numbers(table, self.start)
        if self._removes_padding(table, period):
            return self.read(table)
        self._require(table, self.start, period)
        if self.origin is not None:
            origin = self._whole_numbers(table, self.origin)
            self._require(table, self.origin, origin)
            require(table, self.start, period - origin)
        statuses = self._statuses(table, period)

        def paths() -> Paths:
            self._check_consecutive(table, period)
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
        whole = numbers.round()
        table.check(
            np.isfinite(whole) & ~np.isclose(numbers, whole, 0, 1e-9), problem, repair, name
        )
        return whole

    def _require(self, table: Table, name: Hashable, periods: Floats) -> None:
        table.unusable(~np.isfinite(periods), f"Column {name!r} gives no period", name)

    def _check_consecutive(self, table: Table, period: Floats) -> None:
        """Name a numbering that skips by design, which would otherwise look like gaps."""
        name, distinct = self.start, np.unique(period)
        if distinct.size < 2 or np.ptp(distinct) < distinct.size:
            return
        order = table.in_order(period)
        steps = np.diff(period[order])[np.diff(table.subject[order]) == 0].astype(np.int64)
        if not (steps > 1).any():
            return
        column, too = f"frame[{name!r}]", " Do the same to origin=." * (self.origin is not None)
        if found := calendar_form(distinct):
            how = f", as 12 * ({column} // 100) + {column} % 100 does" * (found[0] == "YYYYMM")
            raise DataError(
                f"Column {name!r} holds dates in the form {found[0]}, such as {found[1]}. Number "
                f"the periods consecutively{how}.{too}"
            )
        if (step := np.gcd.reduce(steps)) > 1 and (steps <= step).mean() > 0.5:
            raise DataError(
                f"Column {name!r} counts in steps of {step}. If each row covers {step} units of "
                f"time, use Cohort.from_intervals, with this column as the start and {step} more "
                "as the stop. Otherwise fill the gaps between the rows."
            )

    def _first_periods(self, table: Table, period: Floats) -> Floats:
        """`(subjects,)`: the period that starts at time 0."""
        if self.origin not in (None, self.start):
            return table.per_subject(self.origin, table.numbers(self.origin).round(), ONE_ORIGIN)
        first = np.full(len(table.ids), np.inf)
        np.minimum.at(first, table.subject, period)
        if self.origin is not None:
            return first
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
                f"first period. Pass origin={name!r} to confirm it."
            )
            return first
        # Numbers from 0 or 1 count follow-up, so whoever begins later has entered late.
        late = (period == first[table.subject]) & (period > earliest)
        table.check(
            late,
            f"Column {name!r} begins after period {shown(earliest)}",
            f"If it counts calendar time, pass origin={name!r}: each subject's time then counts "
            "from their first period, and Cohort.trials can begin a trial in each. If it counts "
            f"follow-up, these subjects entered late. {_DELAYED}",
            name,
        )
        if earliest:
            table.notes.append(
                f"Column {name!r} begins at {shown(earliest)}, so that period runs from time 0 to "
                f"time 1. Treatment in period k starts at time k - {shown(earliest)}, and the risk "
                "at time t is the risk over the first t periods."
            )
        return first
