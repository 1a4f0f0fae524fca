"""The layouts with a row for each time spent in a state: mstate's, etm's and R survival's."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.text import YES, fold
from msinterv.contracts.model import MultistateModel, state_name
from msinterv.data.layouts.covariates import column_names
from msinterv.data.layouts.durations import durations, merged, require
from msinterv.data.layouts.events import CENSORING_WORDS
from msinterv.data.layouts.intervals import check_unbroken
from msinterv.data.layouts.layout import Layout, Paths, Pending
from msinterv.data.layouts.moves import NO_MOVE, Rows, StateLabels, follow, note_events
from msinterv.data.layouts.suspicions import note_reversed
from msinterv.data.table import Table
from msinterv.errors import DataError, unknown_name

_MISSING, _UNKNOWN = -2, -3
_STARTS = {"tstart", "start", "entry", "enter", "begin", "t0", "time1", "start_time"}
OPTIONAL_COLUMNS = {"start": _STARTS, "from_state": {"from", "istate"}, "status": {"status"}}
"""For each argument that a table can do without, the columns that bear on it, folded."""


def _numbered(table: Table, name: Hashable, labels: StateLabels, others: dict[str, int]) -> Ints:
    """`(rows,)`: a position among the `labels`, or what `others` has for a word that is none."""
    codes, values = table.labels(name)
    found = [labels.find(value, others.get(fold(value), _UNKNOWN)) for value in values]
    return np.array([*found, _MISSING])[codes]


@attrs.frozen
class Stays(Layout):
    """Rows that each say in which state a subject was, or which they entered at the row's end."""

    model: MultistateModel
    start: Hashable
    stop: Hashable
    from_state: Hashable
    to_state: Hashable
    status: Hashable
    states: Mapping[Any, Any] | None
    censored: object
    long = True
    changes = "Name one that changes in time_varying=."

    def settled(self, table: Table) -> Self:
        present = {fold(name) for name in table.frame.columns}
        start, from_state, to_state = self.start, self.from_state, self.to_state
        if start == "Tstart" and "tstart" not in present:
            # A start that goes unread would hide a late entry.
            if likely := present & _STARTS:
                raise DataError(
                    f"There is no column 'Tstart'. Pass start={min(likely)!r} if that is where "
                    "each row starts, or start=None if the rows have no start."
                )
            start = None
        if from_state == "from" and "from" not in present:
            from_state = "istate" if "istate" in present else None
        if to_state is None and from_state is None:
            from_state = "from"
        layout = attrs.evolve(self, start=start, from_state=from_state)
        if self.status == "status" and not layout.status_is_mstates(table):
            return attrs.evolve(layout, status=None)
        return layout

    def status_is_mstates(self, table: Table) -> bool:
        """Whether there is a column "status", and not the one that so many cohorts have anyway."""
        states = [name for name in (self.to_state, self.from_state) if name is not None]
        if self.to_state is None or not table.has("status") or "status" in map(fold, states):
            return False
        labels, ends = StateLabels.of(self.model, self.states), self._ends()
        target, *source = (_numbered(table, name, labels, ends) for name in states)
        enters = (target >= 0) & (target != (source[0] if source else 0))
        codes, values = table.labels("status")
        denied = enters & np.array([fold(value) not in YES for value in values] + [True])[codes]
        if (~enters & (target != _MISSING)).any():
            if denied.any():
                table.notes.append(
                    f"Column 'status' is not used, since column {self.to_state!r} says by itself "
                    "where no state is entered. Pass status=None to confirm it."
                )
            return False
        rows = pd.DataFrame({"subject": table.subject, "stop": table.column(self.stop).array})
        if denied.any() and not source and not rows.duplicated().any():
            table.refuse(
                denied,
                f"Column {self.to_state!r} names a state, but column 'status' is not 1",
                "Pass status=None if the state is entered all the same. If it is not, as in "
                "mstate, name the state during each row in from_state=.",
                self.to_state,
                "status",
            )
        return True

    def _ends(self) -> dict[str, int]:
        words = CENSORING_WORDS if self.censored is None else column_names(self.censored)
        return {fold(word): NO_MOVE for word in words}

    def outcomes(self) -> dict[Hashable, str]:
        return {
            self.start: "the start of an interval",
            self.stop: "the end of an interval",
            self.from_state: "the state",
            self.to_state: "the next state",
            self.status: "whether a transition is made",
        }

    def times(self) -> list[Hashable]:
        return [self.stop] if self.start is None else [self.start, self.stop]

    def read(self, table: Table) -> Pending:
        times = durations(table, self.times(), self.origin)
        for name, each in zip(self.times(), times, strict=True):
            require(table, name, each)
        labels, everywhere = StateLabels.of(self.model, self.states), np.ones(times[0].size, bool)
        source = target = np.full(everywhere.size, NO_MOVE)
        if self.from_state is not None:
            source = self._labels(table, self.from_state, labels, everywhere, {"(s0)": 0})
        if self.to_state is not None:
            made = everywhere
            if self.status is not None:
                made = table.indicator(self.status)
                note_reversed(
                    table, self.status, "If so, give a column that is 1 for a transition."
                )
            target = self._labels(table, self.to_state, labels, made, self._ends())
        note_events(table, self.model, labels, source, target)
        return lambda: self._paths(table, labels, source, target, merged(times))

    def _labels(
        self, table: Table, name: Hashable, labels: StateLabels, used: Bools, others: dict[str, int]
    ) -> Ints:
        """`(rows,)`: the label's number where the row is `used`, and `NO_MOVE` elsewhere."""
        numbers = np.where(used, _numbered(table, name, labels, others), NO_MOVE)
        repair = 'Name the state, or write "none" where a row enters none'
        table.unusable(numbers == _MISSING, f"Column {name!r} is missing", repair=repair)
        if (unknown := numbers == _UNKNOWN).any():
            codes, values = table.labels(name)
            label = state_name(values[code := codes[unknown].min()])
            table.refuse(
                used & (codes == code),
                f"Column {name!r} has the unknown state {label!r}",
                f"{unknown_name('state', label, labels.names)} Add it to the model, say in "
                "states= which state it stands for, or pass it as censored= if it means that "
                "no state is entered.",
            )
        return numbers

    def _paths(
        self, table: Table, labels: StateLabels, source: Ints, target: Ints, times: list[Floats]
    ) -> Paths:
        last_if_none = np.where(target < 0, len(labels.names), target)
        order = table.in_order(*times, self._among_ties(table, source, times), last_if_none)
        subject = table.subject[order]
        kept = np.ones(order.size, dtype=bool)
        if self.status is not None:
            kept = self._one_row_each(table, order, target, [*times, source])
        rows, subject = order[kept], subject[kept]
        first, stop = np.diff(subject, prepend=-1) > 0, times[-1][rows]
        start = np.where(first, 0.0, np.roll(stop, 1)) if self.start is None else times[0][rows]
        check_unbroken(table, rows, start, stop, self.times(), self._overlap())
        source, target = source[rows], target[rows]
        if self.to_state is None:
            target = np.where(np.roll(first, -1), NO_MOVE, np.roll(source, -1))
        columns = [name for name in (self.from_state, self.to_state) if name is not None]
        found = Rows(rows, subject, stop, source, target)
        hint = " To give a return a state of its own, name its label in states=."
        stays = follow(table, self.model, labels, found, [*columns, self.stop], hint)
        if self.from_state is None:
            self._note_early_moves(table, found, first)
        starts = np.empty(order.size)
        starts[order] = start[kept.cumsum() - 1]
        # Whoever enters a state at a row's end is at risk there from the next row on. A row of
        # length 0 shows that the table does not keep to that.
        instant = ((start == stop) & (start > 0)).any()
        return Paths(self.model, stays, starts, ties=None if instant else "treatment_last")

    def _among_ties(self, table: Table, source: Ints, times: list[Floats]) -> Ints:
        """`(rows,)`: the order of rows at one time: the graph's, or with returns the table's."""
        if not self.model.revisited:
            return source
        position = pd.Series(np.arange(source.size))
        if self.status is not None:
            # mstate's rows for one stay must remain together.
            position = position.groupby([table.subject, *times, source]).transform("min")
        return np.asarray(position, dtype=np.intp)

    def _note_early_moves(self, table: Table, rows: Rows, first: Bools) -> None:
        """Warn where a heap of moves on the first row suggests that they began in that state."""
        moved = rows.target > 0
        early = first & moved & ~np.roll(first, -1) & (np.roll(rows.target, -1) == rows.target)
        next_ = ~first & moved & np.roll(first & (rows.target == 0), 1)
        if (rows.target == 0).any() and early.sum() >= max(5, 4 * next_.sum()):
            table.notes.append(
                f"The first row of column {self.to_state!r} already has a later state for "
                f"{table.who(rows.row[early], self.to_state)}. They count as starting in "
                f"{self.model.initial!r} and moving at that row's end. If the column is the state "
                "during each row, pass it as from_state=, with to_state=None."
            )

    def _overlap(self) -> str:
        if self.status is not None:
            return ""
        return " If there is a row for each possible transition, as in mstate, pass status=."

    def _one_row_each(
        self, table: Table, order: Ints, target: Ints, keys: list[Floats | Ints]
    ) -> Bools:
        """Of mstate's sorted rows for one time in a state, the one whose transition is made."""
        changed = [np.diff(key[order], prepend=-1) != 0 for key in (table.subject, *keys)]
        opens: Bools = np.any(changed, axis=0)
        if (second := ~opens & (target[order] >= 0)).any():
            table.refuse(
                order[second],
                f"Column {self.status!r} marks two transitions out of a state at one time",
                "Keep the one that came first, and give the other a row of length 0 after it.",
                self.stop,
            )
        return opens
