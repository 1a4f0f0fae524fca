"""The backward pass: V in each cell from V in the next, and the influence values with it.

Every array of values is `(times, rows)`, for the report times that are still to come.
"""

import functools
import graphlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv._util.compiled import kernel
from msinterv.contracts.estimand import amounts
from msinterv.contracts.treatments import NOT_STARTED
from msinterv.engine.history.models import RowModels
from msinterv.engine.history.person_time import CENSORED
from msinterv.engine.history.regressions import Fitter, reach
from msinterv.engine.history.rulebook import Rulebook
from msinterv.engine.history.situations import Situations, State
from msinterv.engine.history.terms import CellTerms, Term
from msinterv.engine.recursion.payoffs import Payoffs

Value: TypeAlias = Callable[[Situations], Floats]
"""V at one moment."""

# With fewer in a state at a cell's start, those who enter it within the cell join the regression.
_ENOUGH_AT_START = 30
# With fewer still, the state keeps the next cell's regression, and only its level is fitted.
_ENOUGH_FOR_SLOPES = 10
# V jumps at an edge at which more than this share of the subjects are measured.
_MANY_MEASURED = 0.02


@kernel
def _add_to_slots(totals: Floats, slot: Ints, coefficient: Floats, values: Floats) -> None:
    """`totals` is `(times, slots)`, and `values` is `(times, rows)`."""
    for t in range(len(totals)):
        for row in range(slot.size):
            totals[t, slot[row]] += coefficient[row] * values[t, row]


def _add(totals: Floats, slot: Ints, coefficient: Floats, values: Floats) -> None:
    _add_to_slots(totals, slot, np.ascontiguousarray(coefficient), np.ascontiguousarray(values))


@attrs.frozen(eq=False)
class Ahead:
    """What the later cells have settled at an edge, for some report `times`.

    Attributes
    ----------
    arrival
        `(times, subjects)`: each one's V there, before any decision.
    values
        Each state's V just after the decision.
    jumps
        Whether V just before the edge needs a regression of its own.
    """

    times: Floats
    arrival: Floats
    values: Mapping[State, Value]
    jumps: bool

    @classmethod
    def at_report(cls, times: Floats, subjects: int) -> "Ahead":
        return cls(times, np.zeros((times.size, subjects)), {}, False)

    @classmethod
    def joined(cls, parts: Sequence["Ahead"]) -> "Ahead":
        """For the report times of them all."""
        if len(parts) == 1:
            return parts[0]
        functions = [(each.times.size, each.values) for each in parts]

        def value(situations: Situations) -> Floats:
            return np.vstack(
                [
                    evaluated(values.get(situations.state), size, situations)
                    for size, values in functions
                ]
            )

        times, arrival = ([getattr(each, name) for each in parts] for name in ("times", "arrival"))
        values = {state: value for each in parts for state in each.values}
        return cls(np.concatenate(times), np.vstack(arrival), values, any(p.jumps for p in parts))


def evaluated(value: Value | None, times: int, situations: Situations) -> Floats:
    """V is 0 in a state in which nobody is left."""
    return np.zeros((times, len(situations))) if value is None else value(situations)


class Setting:
    """What every cell of one backward pass shares.

    Attributes
    ----------
    named
        The ticks at which a rule changes.
    order, has_circle
        The states, each after those to which a rule sends it; and whether that is impossible.
    """

    def __init__(
        self,
        models: RowModels,
        payoffs: Payoffs,
        fit: Fitter,
        rulebook: Rulebook,
        named: Collection[int],
    ) -> None:
        self.models, self.payoffs, self.fit, self.named = models, payoffs, fit, named
        codes = models.labels.codes
        try:
            graph = {code: rulebook.leads_to(code) for code in codes}
            order, self.has_circle = list(graphlib.TopologicalSorter(graph).static_order()), False
        except graphlib.CycleError:
            order, self.has_circle = list(reversed(codes)), True
        self.order = [State(code, True) for code in codes] + [State(code) for code in order]

    def with_start_reward(self, term: Term, values: Floats, times: Floats) -> Floats:
        """V, plus what a first start of treatment earns by itself, as for the time on treatment."""
        rewards, move = self.payoffs.rewards, self.payoffs.model.transient
        if not any(amounts(rewards, *move)) or not term.starts.any():
            return values
        when = term.situations.started(self.models.person_time)
        return values + rewards.paid(*move, when, times).T * term.starts


class Backward:
    """Works out one cell, and adds its part to the `influence`, `(times, subjects)`."""

    def __init__(self, terms: CellTerms, ahead: Ahead, influence: Floats, setting: Setting) -> None:
        self._terms, self._ahead, self._influence, self._setting = terms, ahead, influence, setting
        self._cell, self._times = terms.cell, ahead.times
        self._clock = setting.models.person_time.timeline.times
        self._at_start: dict[State, Value] = {}
        self._at_end: dict[State, Value | None] = {}

    def run(self) -> Ahead:
        terms, cell, runs = self._terms, self._cell, self._terms.runs
        subjects = cell.subject[cell.is_first]
        responses = np.zeros((self._times.size, runs.first.size + subjects.size))
        responses[:, : runs.first.size] = runs.remaining * self._outcomes_of_runs()
        rows = terms.event_rows
        _add(self._influence, cell.subject[rows], terms.event_weight, self._rewards(rows))
        for term in terms.terms:
            if (used := np.flatnonzero(term.uses(1))).size:
                self._add(term.take(used), 1, self._end_value, responses)
        self._regress_all(responses)
        for term in terms.terms:
            self._add(term, 0, self._start_value, responses)
        arrival = np.zeros(self._ahead.arrival.shape)
        arrival[:, subjects] = responses[:, runs.first.size :]
        timeline = self._setting.models.person_time.timeline
        jumps = timeline.common[cell.low] or cell.low in self._setting.named
        jumps |= self._setting.models.person_time.share_measured(cell) > _MANY_MEASURED
        return Ahead(self._times, arrival, {**self._ahead.values, **self._at_start}, bool(jumps))

    def _add(self, term: Term, end: int, value: Value, responses: Floats) -> None:
        """A term's part at the cell's start (0) or end (1)."""
        values = self._setting.with_start_reward(term, value(term.situations), self._times)
        _add(self._influence, self._cell.subject[term.situations.rows], term.influence[end], values)
        if term.response[end].any():
            _add(responses, term.slot, term.response[end], values)

    def _rewards(self, rows: Ints) -> Floats:
        """For rows that end in an event."""
        cell, payoffs = self._cell, self._setting.payoffs
        when = self._setting.models.person_time.ends[cell.subject[rows]]
        found, started = np.zeros((self._times.size, rows.size)), cell.label[rows] != NOT_STARTED
        for at, state in enumerate(payoffs.model.transient):
            for code, cause in enumerate(payoffs.model.absorbing):
                if (some := (cell.ending[rows] == code) & (started == at)).any():
                    found[:, some] = payoffs.rewards.paid(state, cause, when[some], self._times).T
        return found

    def _outcomes_of_runs(self) -> Floats:
        """What each run ends in: the reward, or V at the cell's end."""
        cell, runs = self._cell, self._terms.runs
        found, ending = self._ahead.arrival[:, cell.subject[runs.last]], cell.ending[runs.last]
        found[:, ending >= 0] = self._rewards(runs.last[ending >= 0])
        run = np.full(len(cell), -1)
        lost = np.flatnonzero((ending == CENSORED) & (runs.remaining > 0))
        run[runs.last[lost]] = lost
        for held in self._terms.held.values() if lost.size else ():
            if (some := np.flatnonzero(run[held.rows] >= 0)).size:
                found[:, run[held.rows[some]]] = self._end_value(held.take(some))
        return found

    def _end(self, state: State) -> Value | None:
        """V just before the cell's end. None if nobody is left in the state."""
        if state not in self._at_end:
            cell, value = self._cell, self._ahead.values.get(state)
            if self._ahead.jumps and (held := self._terms.held.get(state)) is not None:
                held = held.take(np.flatnonzero(self._terms.arrives[held.rows]))
                outcomes = self._ahead.arrival[:, cell.subject[held.rows]]
                value = self._regress(held, np.ones(len(held)), outcomes, cell.high, lambda: value)
            self._at_end[state] = value
        return self._at_end[state]

    def _end_value(self, situations: Situations) -> Floats:
        return evaluated(self._end(situations.state), self._times.size, situations)

    def _start_value(self, situations: Situations) -> Floats:
        return self._at_start.get(situations.state, self._end_value)(situations)

    def _regress_all(self, responses: Floats) -> None:
        """V at the cell's start. A state comes after those that the strategy moves it to."""
        runs, cell = self._terms.runs, self._cell
        run = np.full(len(cell), -1)
        run[runs.first[runs.weight > 0]] = np.flatnonzero(runs.weight > 0)
        moves = [
            term.take(some)
            for term in self._terms.terms
            if (
                some := np.flatnonzero((term.slot < runs.first.size) & (term.response[0] != 0))
            ).size
        ]
        # Around a circle of moves, the first sweep has to start from V at the cell's end.
        for state in self._setting.order * (1 + (self._setting.has_circle and bool(moves))):
            if (held := self._terms.held.get(state)) is None:
                continue
            usable = run[held.rows] >= 0
            if (
                np.count_nonzero(from_start := usable & cell.is_first[held.rows])
                >= _ENOUGH_AT_START
            ):
                usable = from_start
            held = held.take(np.flatnonzero(usable))
            own, position = run[held.rows], np.full(runs.first.size, -1)
            position[own], outcomes = np.arange(own.size), np.ascontiguousarray(responses[:, own])
            for term in moves:
                if (some := np.flatnonzero(position[term.slot] >= 0)).size:
                    term = term.take(some)
                    values = self._setting.with_start_reward(
                        term, self._start_value(term.situations), self._times
                    )
                    _add(outcomes, position[term.slot], term.response[0], values)
            neighbour = functools.partial(self._end, state)
            if value := self._regress(held, runs.weight[own], outcomes, cell.low, neighbour):
                self._at_start[state] = value

    def _regress(
        self,
        situations: Situations,
        weights: Floats,
        outcomes: Floats,
        tick: int,
        neighbour: Callable[[], Value | None],
    ) -> Value | None:
        """V at a tick. With too few subjects it borrows from its `neighbour` in time."""
        setting, time = self._setting, float(self._clock[tick])
        training = np.flatnonzero(setting.fit.training[self._cell.subject[situations.rows]])
        if not training.size:
            return neighbour()
        if training.size < len(situations):
            situations, weights, outcomes = (
                situations.take(training),
                weights[training],
                outcomes[:, training],
            )
        subjects = self._cell.subject[situations.rows]
        state = setting.payoffs.model.transient[situations.state.code != NOT_STARTED]
        bounds = reach(setting.payoffs, state, time, self._times)
        if training.size < _ENOUGH_FOR_SLOPES and (borrowed := neighbour()) is not None:
            weights = weights * setting.fit.weights[subjects]
            shift = (outcomes - borrowed(situations)) @ weights / weights.sum()
            return lambda asked: (borrowed(asked) + shift[:, None]).clip(*bounds[:, :, None])
        columns = situations.columns(setting.models, time)
        fitted = setting.fit(columns, subjects, weights, outcomes, bounds, situations.stratum)
        return lambda asked: fitted(asked.columns(setting.models, time), len(asked), asked.stratum)
