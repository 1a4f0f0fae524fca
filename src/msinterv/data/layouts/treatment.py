"""The layouts with one treatment: a row for each subject, or (start, stop] rows."""

from collections.abc import Hashable

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.model import MultistateModel
from msinterv.data.layouts.durations import durations, merged, negative, require
from msinterv.data.layouts.events import read_events
from msinterv.data.layouts.layout import Layout, Paths, Pending
from msinterv.data.table import Table

_CODING = (
    "Leave the treatment time missing for the untreated. If they are coded 0, 999 or with their "
    "follow-up time, pass treated=, an indicator column of who was treated."
)


def _paths(model: MultistateModel, end: Floats, start: Floats, cause: Ints) -> Paths:
    """From each subject's last time, treatment time (NaN if never) and cause (-1 if censored)."""
    treated = ~np.isnan(start)
    after = np.flatnonzero(treated)
    first_exit = np.where(treated, 0, np.where(cause < 0, -1, cause + 1))
    return model, {
        "untreated": (np.arange(end.size), np.zeros(end.size), np.fmin(start, end), first_exit),
        "treated": (after, start[after], end[after], cause[after]),
    }


@attrs.frozen
class OneRow(Layout):
    """A row for each subject."""

    time: Hashable
    event: Hashable
    treatment_time: Hashable
    treated: Hashable
    censored: object
    origin: Hashable

    def outcomes(self) -> dict[Hashable, str]:
        return {
            self.time: "the end of follow-up",
            self.event: "the event",
            self.treatment_time: "the treatment time",
            self.treated: "the treatment",
        }

    def read(self, table: Table) -> Pending:
        name = self.treatment_time
        end, start = durations(table, [self.time, name], self.origin)
        require(table, self.time, end)
        cause, model = read_events(table, self.event, self.censored)
        if self.treated is None:
            treated = ~np.isnan(start)
            # With nobody left untreated these are codes, and dropping them would drop that arm.
            if treated.all():
                problem = f"Column {name!r} gives a negative or infinite time"
                table.check(np.isinf(start) | negative(start), problem, _CODING, name)
        else:
            treated = table.indicator(self.treated)
            start = np.where(treated, start, np.nan)
        require(table, name, start, treated)
        return lambda: _paths(model, *self._checked(table, end, start), cause)

    def _checked(self, table: Table, end: Floats, start: Floats) -> tuple[Floats, Floats]:
        end, start = merged([end, start])
        table.check(
            start > end,
            f"The treatment in column {self.treatment_time!r} comes after the end of follow-up",
            f"Correct the times. {_CODING if self.treated is None else ''}".strip(),
            self.treatment_time,
            self.time,
        )
        if self.treated is None and not np.isnan(start).any():
            self._check_coding(table, start == 0, start == end)
        return end, start

    def _check_coding(self, table: Table, first: Bools, last: Bools) -> None:
        everyone = f"Column {self.treatment_time!r} says that every subject is treated"
        hint = f"{_CODING} If all really were treated, pass an indicator that is 1 for all."
        heap = max(first.sum(), last.sum())
        if (first | last).all() or heap >= max(5, 0.05 * first.size):
            problem = f"{everyone}, at exactly time 0 or at their last time"
            table.refuse(first | last, problem, hint, self.treatment_time, self.time)
        table.notes.append(f"{everyone}. {hint}")


@attrs.frozen
class Intervals(Layout):
    """(start, stop] rows."""

    start: Hashable
    stop: Hashable
    event: Hashable
    treated: Hashable
    censored: object
    origin: Hashable
    long = True

    def outcomes(self) -> dict[Hashable, str]:
        return {
            self.start: "the start of an interval",
            self.stop: "the end of an interval",
            self.event: "the event",
            self.treated: "the treatment",
        }

    def read(self, table: Table) -> Pending:
        start, stop = durations(table, [self.start, self.stop], self.origin)
        require(table, self.start, start)
        require(table, self.stop, stop)
        cause, model = read_events(table, self.event, self.censored)
        treated = table.indicator(self.treated)
        return lambda: _paths(model, *self._collapsed(table, start, stop, treated, cause))

    def _collapsed(
        self, table: Table, start: Floats, stop: Floats, treated: Bools, cause: Ints
    ) -> tuple[Floats, Floats, Ints]:
        start, stop = merged([start, stop])
        problem = f"An interval's {self.stop!r} comes before its {self.start!r}"
        table.check(stop < start, problem, "Correct the times.", self.start, self.stop)
        order = np.lexsort((cause, treated, stop, start, table.subject))
        start, stop, treated, cause = start[order], stop[order], treated[order], cause[order]
        first = np.append(True, np.diff(table.subject[order]) > 0)
        last = np.roll(first, -1)
        was_treated = ~first & np.roll(treated, 1)
        reached = np.roll(stop, 1)
        for bad, problem, repair in [
            (
                first & (start > 0),
                f"The first interval starts after 0 in column {self.start!r}",
                "Everyone is followed from time 0: delayed entry into the cohort cannot be "
                "expressed. Count time from each subject's entry (origin= does that), and make "
                "the time before it a covariate.",
            ),
            (
                ~first & (start < reached),
                f"Intervals overlap in columns {self.start!r} and {self.stop!r}",
                "Each must start where the one before it stops. Remove repeated rows.",
            ),
            (
                ~first & (start > reached),
                f"Intervals leave a gap in columns {self.start!r} and {self.stop!r}",
                "Follow-up must be unbroken. Fill the gap, or censor the subject where it begins.",
            ),
            (
                ~last & (cause >= 0),
                f"Follow-up goes on after an event in column {self.event!r}",
                "Mark the event on the last interval only. An event that does not end follow-up "
                "can be a state of a MultistateModel, with Cohort.from_transitions.",
            ),
            (
                was_treated & ~treated,
                f"Treatment stops in column {self.treated!r}",
                "Here it means 'has started treatment': keep it at 1 from then on. Stopping can be "
                "a state of a MultistateModel, with Cohort.from_transitions.",
            ),
        ]:
            if bad.any():
                table.refuse(order[bad], problem, repair, self.start, self.stop)
        begins = treated & ~was_treated
        treatment_time = np.full(len(table.ids), np.nan)
        treatment_time[table.subject[order[begins]]] = start[begins]
        return stop[last], treatment_time, cause[last]
