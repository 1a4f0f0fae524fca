"""Following each subject through the model, along rows that name states."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv._util.text import fold
from msinterv.contracts.model import MultistateModel, state_name
from msinterv.data.courses import Sojourns
from msinterv.data.layouts.suspicions import note_lost
from msinterv.data.table import Table
from msinterv.errors import DataError

NO_MOVE = -1


@attrs.frozen
class StateLabels:
    """What a table calls the states: its labels, and each state's as a position among them."""

    names: list[str]
    of_state: dict[str, int]

    @classmethod
    def of(cls, model: MultistateModel, given: Mapping[Any, Any] | None) -> Self:
        """The states' own names, except where another label is `given`."""
        labels = {state: state for state in model.states}
        labels |= {model.state(state): state_name(label) for state, label in (given or {}).items()}
        for origin in model.transient:
            near = [origin, *model.exits(origin)]
            if len({labels[state] for state in near}) < len(near):
                raise DataError(
                    f"states= gives one label to two of {near}, so a row cannot say which is meant."
                )
        names = list(dict.fromkeys(labels.values()))
        return cls(names, {state: names.index(label) for state, label in labels.items()})

    def find(self, value: object, otherwise: int) -> int:
        """The position of the label that a value stands for."""
        if state_name(value) in self.names:
            return self.names.index(state_name(value))
        return {fold(name): at for at, name in enumerate(self.names)}.get(fold(value), otherwise)


@attrs.frozen(eq=False)
class Rows:
    """Unbroken intervals, sorted by subject and time. Each array is `(rows,)`.

    `row` is a position in the table. `source` and `target` are the labels of the state during the
    interval and at its end, or `NO_MOVE` where the table does not say.
    """

    row: Ints
    subject: Ints
    stop: Floats
    source: Ints
    target: Ints


def note_events(table: Table, model: MultistateModel, labels: StateLabels, *named: Ints) -> None:
    """Tell the table who has an event. Each of `named` is `(rows,)`: positions among the labels."""
    absorbing = [labels.of_state[state] for state in model.absorbing]
    table.events = table.subject[np.isin(named, absorbing).any(axis=0)]
    repair = "take it out of the model and pass it as censored="
    note_lost(table, model.absorbing, "The model", repair)


def follow(
    table: Table,
    model: MultistateModel,
    labels: StateLabels,
    rows: Rows,
    columns: list[Hashable],
    hint: str = "",
) -> dict[str, Sojourns]:
    """The stays in each state.

    Messages quote the `columns`. `hint` is more advice for a transition that the model lacks.
    """
    first = np.diff(rows.subject, prepend=-1) > 0
    start = rows.source[first].clip(0)
    named = np.where(rows.target >= 0, rows.target, np.where(first, rows.source.clip(0), NO_MOVE))
    after = named[np.maximum.accumulate(np.where(named >= 0, np.arange(named.size), 0))]
    before = np.where(first, rows.source.clip(0), np.roll(after, 1))
    if (wrong := (rows.source >= 0) & (rows.source != before)).any():
        problem = "A row starts in another state than the row before it led to"
        repair = "Add the transition that is missing, or correct the states."
        table.refuse(rows.row[wrong], problem, repair, *columns)
    own_label = np.array([labels.of_state[state] for state in model.states])
    state = (own_label == start[:, None]).argmax(axis=1)
    if (over := state >= len(model.transient)).any():
        problem = "Follow-up starts in a state that cannot be left"
        table.refuse(rows.row[first][over], problem, "Leave these subjects out.", *columns)

    # For each state and label: the position among its exits, and in the model's states.
    exit_of, state_after = np.full((2, len(model.states), len(labels.names)), -1)
    for origin, goal in model.transitions:
        at = model.states.index(origin), labels.of_state[goal]
        exit_of[at], state_after[at] = model.exits(origin).index(goal), model.states.index(goal)
    moves, ends = np.flatnonzero(after != before), rows.stop[np.roll(first, -1)]
    # Everyone's next stay in turn: their next move, and when they entered their state.
    who, entry, stays = np.arange(ends.size), np.zeros(ends.size), []
    ahead = rows.subject[moves].searchsorted(who)
    beyond = np.append(ahead[1:], moves.size)
    while who.size:
        leaves = ahead < beyond[who]
        move, exit_, target = moves[ahead[leaves]], ends[who], np.full(who.size, -1)
        exit_[leaves], target[leaves] = rows.stop[move], exit_of[state[leaves], after[move]]
        if (bad := np.flatnonzero(target[leaves] < 0)).size:
            at = state[leaves][bad[0]], after[move[bad[0]]]
            alike = move[(state[leaves] == at[0]) & (after[move] == at[1])]
            origin, label = model.states[at[0]], labels.names[at[1]]
            table.refuse(
                rows.row[alike],
                f"The model does not allow the transition from {origin!r} to {label!r}, which the "
                "table has",
                f"The exits of {origin!r} are {list(model.exits(origin))}. Add it to the model, or "
                f"correct those rows.{hint}",
                *columns,
            )
        stays.append((who, state, entry, exit_, target))
        state = state_after[state[leaves], after[move]]
        who, entry, ahead = who[leaves], rows.stop[move], ahead[leaves] + 1
    return _by_state(model, *map(np.concatenate, zip(*stays, strict=True)))


def _by_state(
    model: MultistateModel, subject: Ints, state: Ints, entry: Floats, exit: Floats, target: Ints
) -> dict[str, Sojourns]:
    """From `(stays,)`, with each subject's in order.

    With one treatment, whoever starts on it gets a stay of length 0 before that.
    """
    if model.treatment is not None:
        late = np.flatnonzero(np.bincount(subject, state == 0) == 0)
        moves_on = np.full(late.size, model.exits(model.initial).index(model.treatment[1]))
        subject, state = np.append(subject, late), np.append(state, 0 * late)
        entry, exit = np.append(entry, 0.0 * late), np.append(exit, 0.0 * late)
        target = np.append(target, moves_on)
    found = {}
    for at, name in enumerate(model.transient):
        rows = np.flatnonzero(state == at)
        rows = rows[subject[rows].argsort(kind="stable")]
        found[name] = Sojourns(subject[rows], entry[rows], exit[rows], target[rows])
    return found
