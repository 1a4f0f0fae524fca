"""The layout with a row for each entry into a state."""

from collections.abc import Hashable

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv._util.text import fold
from msinterv.contracts.model import MultistateModel, state_name
from msinterv.data.layouts.covariates import column_names
from msinterv.data.layouts.durations import durations, merged, require
from msinterv.data.layouts.layout import Layout, Paths, Pending
from msinterv.data.layouts.moves import NO_MOVE, Rows, StateLabels, follow, note_events
from msinterv.data.table import Table
from msinterv.errors import unknown_name


@attrs.frozen
class Transitions(Layout):
    """A row for each entry into a state, and one where follow-up is censored."""

    model: MultistateModel
    time: Hashable
    state: Hashable
    censored: object
    long = True

    def outcomes(self) -> dict[Hashable, str]:
        return {self.time: "the time of a transition", self.state: "the state"}

    def times(self) -> list[Hashable]:
        return [self.time]

    def read(self, table: Table) -> Pending:
        (time,) = durations(table, [self.time], self.origin)
        require(table, self.time, time)
        state = self._states(table)
        labels = StateLabels.of(self.model, None)
        note_events(table, self.model, labels, state)
        return lambda: self._paths(table, labels, merged([time])[0], state)

    def _states(self, table: Table) -> Ints:
        """`(rows,)`: a position in the model's states, with censoring after the last."""
        states = self.model.states
        names = [*states, *map(state_name, column_names(self.censored))]
        exact = {name: min(at, len(states)) for at, name in enumerate(names)}
        loose = {fold(name): at for name, at in exact.items()}
        codes, labels = table.labels(self.state)
        table.unusable(codes < 0, f"Column {self.state!r} is missing")
        positions = [exact.get(state_name(each), loose.get(fold(each), -1)) for each in labels]
        if -1 in positions:
            unknown = positions.index(-1)
            table.refuse(
                codes == unknown,
                f"Column {self.state!r} has the unknown state {state_name(labels[unknown])!r}",
                unknown_name("state", state_name(labels[unknown]), names)
                + " Add it to the model, or pass it as censored= if it ends follow-up.",
            )
        return np.array([*positions, -1], dtype=np.intp)[codes]

    def _paths(self, table: Table, labels: StateLabels, time: Floats, state: Ints) -> Paths:
        model = self.model
        table.check(
            (state == 0) & (time > 0) & (model.initial not in model.revisited),
            f"The first state, {model.initial!r}, is entered after time 0",
            "Every subject starts there at time 0 and the model has no way back. Count time "
            "from that entry (origin= does that), or add the return to the model.",
            self.time,
        )
        # Rows at one time come in the order of the graph, or with returns in that of the table.
        among_ties = state >= len(model.transient) if model.revisited else state
        order = np.lexsort((among_ties, time, table.subject))
        self._check_ends(table, order, state[order])
        order = order[(state[order] > 0) | (time[order] > 0)]
        subject, state = table.subject[order], state[order]
        again = state == np.where(np.diff(subject, prepend=-1) > 0, 0, np.roll(state, 1))
        if again.any():
            name = model.states[state[again][0]]
            table.refuse(
                order[again & (state == state[again][0])],
                f"The model does not allow the transition from {name!r} to {name!r}, which column "
                f"{self.state!r} has",
                "Remove the repeated rows.",
                self.time,
            )
        target = np.where(state < len(model.states), state, NO_MOVE)
        rows = Rows(order, subject, time[order], np.full(order.size, NO_MOVE), target)
        return Paths(model, follow(table, model, labels, rows, [self.state, self.time]))

    def _check_ends(self, table: Table, order: Ints, state: Ints) -> None:
        last = np.append(np.diff(table.subject[order]) > 0, True)
        ends = state >= len(self.model.transient)
        for bad, problem, repair in [
            (
                ends & ~last,
                f"Column {self.state!r} has a row after the end of follow-up",
                f"A subject's last row is an absorbing state or {self.censored!r}, and only one "
                "of them. Remove the later rows, or give the state its exits in the model.",
            ),
            (
                last & ~ends,
                f"Follow-up has no end in column {self.state!r}",
                f"Add a row with the state {self.censored!r} at the last time each was seen.",
            ),
        ]:
            if bad.any():
                table.refuse(order[bad], problem, repair, self.state, self.time)
