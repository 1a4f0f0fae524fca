"""The layout with a row for each subject."""

from collections.abc import Hashable

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.model import MultistateModel
from msinterv.contracts.treatments import TreatmentLabels
from msinterv.data.courses import Sojourns
from msinterv.data.layouts.durations import durations, merged, negative, require
from msinterv.data.layouts.events import EventColumns, event_columns, read_events
from msinterv.data.layouts.layout import Layout, Paths, Pending
from msinterv.data.layouts.suspicions import note_unused_treatment_time
from msinterv.data.layouts.treatment_column import TreatmentColumn
from msinterv.data.table import Table
from msinterv.data.treatments import Treatments
from msinterv.errors import DataError, unknown_name

_USUAL = "treatment_time"
_CODING = (
    "Leave the treatment time missing for the untreated. If they are coded 0, 999 or with their "
    "follow-up time, pass treated=, an indicator column of who was treated."
)


def treatment_paths(model: MultistateModel, end: Floats, start: Floats, cause: Ints) -> Paths:
    """From each subject's last time, treatment time (NaN if never) and cause (-1 if censored)."""
    treated = ~np.isnan(start)
    after = np.flatnonzero(treated)
    first_exit = np.where(treated, 0, np.where(cause < 0, -1, cause + 1))
    stays = {
        "untreated": Sojourns(
            np.arange(end.size), np.zeros(end.size), np.fmin(start, end), first_exit
        ),
        "treated": Sojourns(after, start[after], end[after], cause[after]),
    }
    return Paths(model, stays)


@attrs.frozen
class OneRow(Layout):
    """A row for each subject."""

    time: Hashable
    event: EventColumns
    treatment_time: Hashable
    treatment: TreatmentColumn
    censored: object

    @property
    def treated(self) -> Hashable:
        """The column that says who was treated, if there is one."""
        return self.treatment.name

    def settled(self, table: Table) -> Layout:
        name = self.treatment_time
        if self.treated is None or not (name is None or (name == _USUAL and not table.has(name))):
            return self
        return AtBaseline(**attrs.asdict(self, recurse=False))

    def outcomes(self) -> dict[Hashable, str]:
        return {
            self.time: "the end of follow-up",
            **dict.fromkeys(event_columns(self.event), "the event"),
            self.treatment_time: "the treatment time",
            self.treated: "the treatment",
        }

    def times(self) -> list[Hashable]:
        return [self.time, self.treatment_time]

    def read(self, table: Table) -> Pending:
        name = self.treatment_time
        if name is None or (name == _USUAL and not table.has(name)):
            raise DataError(
                f"{unknown_name('column', _USUAL, table.frame.columns)} Name the start of "
                "treatment in treatment_time=. If it is settled at time 0, pass treated=, an "
                "indicator column, or treatment=, a column of labels."
            )
        end, start = durations(table, [self.time, name], self.origin)
        require(table, self.time, end)
        cause, model = read_events(table, self.event, self.censored)
        if self.treated is None:
            treated = ~np.isnan(start)
            drug, labels = treated.astype(np.intp), TreatmentLabels()
            # With nobody left untreated these are codes, and dropping them would drop that arm.
            if treated.all():
                problem = f"Column {name!r} gives a negative or infinite time"
                table.check(np.isinf(start) | negative(start), problem, _CODING, name)
        else:
            drug, labels = self.treatment.read(table)
            treated = drug > 0
            start = np.where(treated, start, np.nan)
        require(table, name, start, treated)
        return lambda: self._labelled(
            treatment_paths(model, *self._checked(table, end, start), cause), drug, labels
        )

    def _labelled(self, paths: Paths, drug: Ints, labels: TreatmentLabels) -> Paths:
        """The paths with each subject's drug, if the column has labels."""
        if not self.treatment.has_labels:
            return paths
        subject, start = paths.stays["treated"].subject, paths.stays["treated"].entry
        starts = Treatments.of_rows(subject, start, drug[subject], labels, self.treatment.declared)
        return attrs.evolve(paths, treatments=starts)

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
class AtBaseline(OneRow):
    """A row for each subject, who is treated from time 0 or never."""

    def outcomes(self) -> dict[Hashable, str]:
        return OneRow.outcomes(attrs.evolve(self, treatment_time=None))

    def times(self) -> list[Hashable]:
        return [self.time]

    def read(self, table: Table) -> Pending:
        (end,) = durations(table, [self.time], self.origin)
        require(table, self.time, end)
        cause, model = read_events(table, self.event, self.censored)
        drug, labels = self.treatment.read(table)
        if self.treatment_time is not None:
            note_unused_treatment_time(table, self.treated, drug > 0)

        def paths() -> Paths:
            found = treatment_paths(model, merged([end])[0], np.where(drug, 0.0, np.nan), cause)
            return attrs.evolve(self._labelled(found, drug, labels), ties="treatment_first")

        return paths
