"""The layout with a row for each entry into a state."""

from collections.abc import Hashable

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv._util.text import fold
from msinterv.contracts.model import CENSORED, MultistateModel, state_name
from msinterv.data.layouts.covariates import column_names
from msinterv.data.layouts.durations import durations, merged, require
from msinterv.data.layouts.layout import Layout, Paths, Pending
from msinterv.data.layouts.suspicions import note_lost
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
        absorbing = [self.model.states.index(each) for each in self.model.absorbing]
        table.events = table.subject[np.isin(state, absorbing)]
        repair = "take it out of the model and pass it as censored="
        note_lost(table, self.model.absorbing, "The model", repair)
        return lambda: self._paths(table, merged([time])[0], state)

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

    def _paths(self, table: Table, time: Floats, state: Ints) -> Paths:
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
        subject, time, state = table.subject[order], time[order], state[order]
        first = np.append(True, np.diff(subject) > 0)
        origin = np.where(first, 0, np.roll(state, 1))
        entry = np.where(first, 0.0, np.roll(time, 1))
        target = self._targets(table, order, origin, state)
        stays = {}
        for name in model.transient:
            rows = origin == model.states.index(name)
            stays[name] = subject[rows], entry[rows], time[rows], target[rows]
        return Paths(model, stays)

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

    def _targets(self, table: Table, order: Ints, origin: Ints, state: Ints) -> Ints:
        """`(stays,)`: a position among the origin's exits, or -1 for censoring."""
        model, forbidden = self.model, -2
        names = [*model.states, CENSORED]
        exits = np.full((len(names), len(names)), forbidden, dtype=np.intp)
        exits[:, -1] = -1
        for source, goal in model.transitions:
            exits[names.index(source), names.index(goal)] = model.exits(source).index(goal)
        target = exits[origin, state]
        if (bad := np.flatnonzero(target == forbidden)).size:
            source, goal = names[origin[bad[0]]], names[state[bad[0]]]
            table.refuse(
                order[(origin == origin[bad[0]]) & (state == state[bad[0]])],
                f"The model does not allow the transition from {source!r} to {goal!r}, which "
                f"column {self.state!r} has",
                "Remove the repeated rows."
                if source == goal
                else f"The exits of {source!r} are {list(model.exits(source))}. Add it to the "
                "model, or correct those rows.",
                self.time,
            )
        return target
