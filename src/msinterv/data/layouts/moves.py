"""Following each subject through the model, along rows that name states."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv._util.text import fold
from msinterv.contracts.model import MultistateModel, state_name
from msinterv.data.layouts.layout import StayArrays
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


def follow(
    table: Table, model: MultistateModel, labels: StateLabels, rows: Rows, columns: list[Hashable]
) -> dict[str, StayArrays]:
    """The stays in each state. Messages quote the `columns`."""
    first = np.diff(rows.subject, prepend=-1) > 0
    told = np.where(rows.target >= 0, rows.target, np.where(first, 0, NO_MOVE))
    after = told[np.maximum.accumulate(np.where(told >= 0, np.arange(told.size), 0))]
    before = np.where(first, 0, np.roll(after, 1))
    wrong = (rows.source >= 0) & (rows.source != before)
    for bad, problem, repair in [
        (
            wrong & first,
            f"Follow-up does not start in the model's first state, {model.initial!r},",
            "Everyone starts there at time 0. Leave these subjects out, or give each a first row "
            f"of length 0 that leads from {model.initial!r} to their state.",
        ),
        (
            wrong,
            "A row starts in another state than the row before it led to",
            "Add the transition that is missing, or correct the states.",
        ),
    ]:
        if bad.any():
            table.refuse(rows.row[bad], problem, repair, *columns)
    moves = np.flatnonzero(after != before)
    ends = rows.stop[np.roll(first, -1)]
    # Each subject's next move, the move after their last, their state, and when they entered it.
    ahead = rows.subject[moves].searchsorted(np.arange(ends.size))
    beyond = np.append(ahead[1:], moves.size)
    state, entry = np.zeros(ends.size, dtype=np.intp), np.zeros(ends.size)
    stays = {}
    for at, origin in enumerate(model.states):
        subject, exits = np.flatnonzero(state == at), model.exits(origin)
        leaves = ahead[subject] < beyond[subject]
        movers = subject[leaves]
        move = moves[ahead[movers]]
        exit_of = np.full(len(labels.names), -1)
        exit_of[[labels.of_state[each] for each in exits]] = np.arange(len(exits))
        taken = exit_of[after[move]]
        if (taken < 0).any():
            label = after[move[taken < 0][0]]
            table.refuse(
                rows.row[move[after[move] == label]],
                f"The model does not allow the transition from {origin!r} to "
                f"{labels.names[label]!r}, which the table has",
                f"The exits of {origin!r} are {list(exits)}. Add it to the model, or correct those "
                "rows. A return to a state needs a state of its own: name its label in states=.",
                *columns,
            )
        if exits:
            exit_, target = ends[subject], np.full(subject.size, -1)
            exit_[leaves], target[leaves] = rows.stop[move], taken
            stays[origin] = subject, entry[subject], exit_, target
            state[movers] = np.array([model.states.index(each) for each in exits])[taken]
            entry[movers] = rows.stop[move]
            ahead[movers] += 1
    return stays
