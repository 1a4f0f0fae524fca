"""The layout with a row for each subject and a time column for each state."""

from collections.abc import Hashable, Mapping
from typing import Any

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.text import fold
from msinterv.contracts.model import MultistateModel
from msinterv.data.courses import Sojourns
from msinterv.data.layouts.durations import durations, merged, require
from msinterv.data.layouts.layout import Layout, Paths, Pending
from msinterv.data.layouts.suspicions import note_lost, note_reversed
from msinterv.data.table import Table
from msinterv.errors import DataError, unknown_name


@attrs.frozen
class _Source:
    """Where one kind of event is recorded: its time, and perhaps a status and its value."""

    time: Hashable
    status: Hashable = None
    value: Hashable = None

    def happened(self, table: Table, times: Floats) -> Bools:
        if self.status is None:
            return ~np.isnan(times)
        if self.value is None:
            repair = (
                f"If so, give the state as {(self.time, self.status, 0)!r}; if not, with 1 for 0."
            )
            note_reversed(table, self.status, repair)
            return table.indicator(self.status)
        codes, labels = table.words(self.status)
        table.unusable(codes < 0, f"Column {self.status!r} is missing")
        matches = [fold(label) == fold(self.value) for label in labels]
        if not any(matches):
            unknown = unknown_name("value", self.value, labels)
            table.notes.append(f"Column {self.status!r} sends nobody to its state. {unknown}")
        return np.array([*matches, False])[codes]

    def __str__(self) -> str:
        return repr(self.time if self.status is None else self.status)


def _sources(model: MultistateModel, states: Mapping[Any, Any]) -> dict[str, _Source]:
    sources = {}
    for label, given in states.items():
        parts = given if isinstance(given, tuple | list) else [given]
        if not 1 <= len(parts) <= 3:
            raise DataError(
                f"The entry for {label!r} in states= must be a time column, (time column, "
                f"indicator column) or (time column, status column, value), not {given!r}."
            )
        sources[model.state(label)] = _Source(*parts)
    if model.initial in sources:
        raise DataError(
            f"Every subject is in {model.initial!r} from time 0, so it takes no column in states=. "
            "If the times are dates, pass the first as origin=."
        )
    if absent := [state for state in model.states[1:] if state not in sources]:
        raise DataError(f"states= does not say which column holds the entry into {absent}.")
    for origin in model.transient:
        seen: dict[_Source, str] = {}
        for target in model.exits(origin):
            if (other := seen.setdefault(sources[target], target)) != target:
                raise DataError(
                    f"{other!r} and {target!r} both follow {origin!r} and both come from column "
                    f"{sources[target]}. Tell them apart with (time column, status column, value)."
                )
    return sources


@attrs.frozen
class Wide(Layout):
    """A row for each subject, and a time column for each state."""

    model: MultistateModel
    states: Mapping[Any, Any]
    time: Hashable
    unmodelled: str

    def outcomes(self) -> dict[Hashable, str]:
        roles = {self.time: "the end of follow-up"}
        for state, source in _sources(self.model, self.states).items():
            for name in (source.time, source.status):
                roles.setdefault(name, f"the entry into {state!r}")
        return roles

    def times(self) -> list[Hashable]:
        return [self.time, *(each.time for each in _sources(self.model, self.states).values())]

    def read(self, table: Table) -> Pending:
        if self.unmodelled not in ("error", "ignore"):
            raise DataError(f"unmodelled= must be 'error' or 'ignore', not {self.unmodelled!r}.")
        by_state = _sources(self.model, self.states)
        sources = list(dict.fromkeys(by_state.values()))
        end, *times = durations(table, [self.time, *(each.time for each in sources)], self.origin)
        require(table, self.time, end)
        absorbing = {by_state[state] for state in self.model.absorbing}
        for at, source in enumerate(sources):
            happened = source.happened(table, times[at])
            if source in absorbing:
                table.events = np.append(table.events, table.subject[happened])
            if source.time != self.time:
                require(table, source.time, times[at], happened)
            times[at] = np.where(happened, times[at], np.nan)
        note_lost(table, self.model.absorbing, "The model", "take it out of the model")
        feeds = {state: sources.index(source) for state, source in by_state.items()}
        return lambda: self._paths(table, sources, feeds, merged([end, *times]))

    def _paths(
        self, table: Table, sources: list[_Source], feeds: dict[str, int], columns: list[Floats]
    ) -> Paths:
        end, unused = columns[0], np.array(columns[1:])
        for source, times in zip(sources, unused, strict=True):
            table.check(
                times > end,
                f"The time in column {source.time!r} comes after the end of follow-up",
                "Leave it missing where the state was not entered, or give the state as "
                "(time column, indicator column).",
                source.time,
                self.time,
            )
        model = self.model
        entered = np.full((len(model.states), end.size), np.nan)
        entered[0] = 0.0
        stays = {
            state: self._leave(state, feeds, unused, entered, end) for state in model.transient
        }
        for at, source in enumerate(sources):
            final = all(state in model.absorbing for state in feeds if feeds[state] == at)
            self._report_unused(table, source, unused[at], entered, final)
        return Paths(model, stays)

    def _leave(
        self, state: str, feeds: dict[str, int], unused: Floats, entered: Floats, end: Floats
    ) -> Sojourns:
        """The stays in `state`. Each takes its exit out of `unused` and notes it in `entered`.

        `unused` is `(sources, subjects)` and `entered` is `(states, subjects)`.
        """
        model, exits = self.model, self.model.exits(state)
        subject = np.flatnonzero(~np.isnan(entered[model.states.index(state)]))
        entry = entered[model.states.index(state), subject]
        ahead = np.where(unused[:, subject] >= entry, unused[:, subject], np.inf)
        soonest = ahead[[feeds[each] for each in exits]].min(axis=0)
        due = (ahead == soonest) & np.isfinite(soonest)
        # Of the exits due at one time, take the one that lets most of the others follow it.
        merit = [
            due[feeds[each]] * due[sorted({feeds[later] for later in model.reachable(each)})].sum(0)
            for each in exits
        ]
        target: Ints = np.where(np.isfinite(soonest), np.argmax(merit, axis=0), -1)
        for at, each in enumerate(exits):
            entered[model.states.index(each), subject[target == at]] = soonest[target == at]
            unused[feeds[each], subject[target == at]] = np.nan
        return Sojourns(subject, entry, np.minimum(soonest, end[subject]), target)

    def _report_unused(
        self, table: Table, source: _Source, times: Floats, entered: Floats, final: bool
    ) -> None:
        left = ~np.isnan(times)
        if not left.any():
            return
        states = self.model.states
        held = len(states) - 1 - np.argmax((entered <= times)[::-1], axis=0)
        for at in np.unique(held[left]):
            rows, state = left & (held == at), states[at]
            if state in self.model.absorbing:
                table.notes.append(
                    f"Follow-up ends in the state {state!r}, so the event in column {source} that "
                    f"follows it is left out for {table.who(rows, source.time)}."
                )
                continue
            problem = f"The model has no transition from {state!r} for the event in column {source}"
            # Ignoring a death would turn it into censoring.
            if final or self.unmodelled == "error":
                other = "" if final else ', or pass unmodelled="ignore" to let them stay there'
                repair = f"Add the transition to the model{other}."
                table.refuse(rows, f"{problem}, which is recorded", repair, source.time)
            table.notes.append(f"{problem}. It is ignored for {table.who(rows, source.time)}.")
