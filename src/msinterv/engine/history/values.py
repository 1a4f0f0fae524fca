"""The backward pass: V in each cell from V in the next, and the influence values with it.

Every array of values is `(times, rows)`, for the report times that are still to come.
"""

import functools
import graphlib
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.compiled import kernel
from msinterv.contracts.treatments import state_of
from msinterv.engine.history.decisions import Decider
from msinterv.engine.history.earnings import Earnings
from msinterv.engine.history.models import RowModels
from msinterv.engine.history.person_time import CENSORED
from msinterv.engine.history.regressions import Fitter, bounds_of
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


def _add(totals: Floats, slot: Ints, coefficient: Floats | None, values: Floats) -> None:
    if coefficient is not None:
        _add_to_slots(totals, slot, coefficient, np.ascontiguousarray(values))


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
        self, models: RowModels, payoffs: Payoffs, fit: Fitter, decider: Decider, earnings: Earnings
    ) -> None:
        self.earnings = earnings
        self.models, self.payoffs, self.fit, self.named = models, payoffs, fit, decider.named
        codes = models.labels.codes
        try:
            graph = {code: decider.rulebook.leads_to(code) for code in codes}
            order, self.has_circle = list(graphlib.TopologicalSorter(graph).static_order()), False
        except graphlib.CycleError:
            order, self.has_circle = list(reversed(codes)), True
        self.order = [State(code, True) for code in codes] + [State(code) for code in order]


class Backward:
    """Works out one cell, and adds its part to the `influence`, `(times, subjects)`."""

    def __init__(self, terms: CellTerms, ahead: Ahead, influence: Floats, setting: Setting) -> None:
        self._terms, self._ahead, self._influence, self._setting = terms, ahead, influence, setting
        self._cell, self._times = terms.cell, ahead.times
        self._person_time = setting.models.person_time
        self._at_start: dict[State, Value] = {}
        self._at_end: dict[State, Value | None] = {}
        # For each term: the function that was last taken for V at the start, and its values.
        self._known: dict[Term, tuple[Value | None, Floats]] = {}

    def run(self) -> Ahead:
        terms, cell, runs = self._terms, self._cell, self._terms.runs
        subjects, rows = cell.subject[cell.is_first], terms.event_rows
        responses = np.zeros((self._times.size, len(runs) + subjects.size))
        np.multiply(runs.remaining, self._outcomes_of_runs(), out=responses[:, : len(runs)])
        _add(self._influence, cell.subject[rows], terms.event_weight, self._rewards(rows))
        for earned in terms.earned:
            paid = earned.paid.by(self._setting.payoffs.rewards, self._times)
            _add(self._influence, earned.paid.subject, earned.influence, paid)
            _add(responses, earned.slot, earned.response, paid)
        for term in terms.terms:
            if term.influence.end is not None or term.response.end is not None:
                values = self._values(term, self._end(term.situations.state))
                _add(self._influence, term.situations.subjects, term.influence.end, values)
                _add(responses, term.slot, term.response.end, values)
        self._regress_all(responses)
        for term in terms.terms:
            if term.influence.start is not None or term.response.start is not None:
                values = self._start_values(term)
                _add(self._influence, term.situations.subjects, term.influence.start, values)
                _add(responses, term.slot, term.response.start, values)
        arrival = np.zeros(self._ahead.arrival.shape)
        _add(arrival, subjects, np.ones(subjects.size), responses[:, len(runs) :])
        jumps = self._person_time.timeline.common[cell.low] or cell.low in self._setting.named
        jumps = bool(jumps or cell.share_measured > _MANY_MEASURED)
        return Ahead(self._times, arrival, {**self._ahead.values, **self._at_start}, jumps)

    def _values(self, term: Term, value: Value | None) -> Floats:
        values = evaluated(value, self._times.size, term.situations)
        can_earn = self._setting.earnings.can_earn(term.situations)
        return values if can_earn is None else values * can_earn

    def _start_values(self, term: Term) -> Floats:
        """V at the cell's start, or at its end for a state that has no regression there yet."""
        state = term.situations.state
        value = self._at_start.get(state) or self._end(state)
        if term not in self._known or self._known[term][0] is not value:
            self._known[term] = value, self._values(term, value)
        return self._known[term][1]

    def _rewards(self, rows: Ints) -> Floats:
        """For rows that end in an event."""
        cell, payoffs = self._cell, self._setting.payoffs
        when = self._person_time.ends[cell.subject[rows]]
        found, labels, endings = (
            np.zeros((self._times.size, rows.size)),
            cell.label[rows],
            cell.ending[rows],
        )
        for label, ending in {*zip(labels.tolist(), endings.tolist(), strict=True)}:
            state, cause = state_of(payoffs.model, label), payoffs.model.absorbing[ending]
            some = (labels == label) & (endings == ending)
            found[:, some] = payoffs.rewards.paid(state, cause, when[some], self._times).T
        return found * np.logical_not(self._setting.earnings.after_first_event(cell, rows))

    def _outcomes_of_runs(self) -> Floats:
        """What each run ends in: the reward, or V at the cell's end."""
        cell, runs = self._cell, self._terms.runs
        found = self._ahead.arrival.take(cell.subject[runs.last], axis=1)
        ending = cell.ending[runs.last]
        events = np.flatnonzero(ending >= 0)
        found[:, events] = self._rewards(runs.last[events])
        lost = np.flatnonzero((ending == CENSORED) & (runs.remaining > 0))
        if lost.size and self._ahead.values:
            run = np.full(len(cell), -1)
            run[runs.last[lost]] = lost
            for state in self._terms.held:
                if len(held := self._holding(state, run >= 0)):
                    found[:, run[held.rows]] = evaluated(self._end(state), self._times.size, held)
        return found

    def _holding(self, state: State, chosen: Bools) -> Situations:
        """The `chosen` rows on which a follower could be in the state, with something to earn."""
        held = self._terms.held[state]
        wanted = (chosen & self._terms.possible & (self._cell.label == state.code))[held.rows]
        if (can_earn := self._setting.earnings.can_earn(held)) is not None:
            wanted &= can_earn
        return held.take(np.flatnonzero(wanted))

    def _end(self, state: State) -> Value | None:
        """V just before the cell's end. None if nobody is left in the state."""
        if state not in self._at_end:
            value = self._ahead.values.get(state)
            if self._ahead.jumps and state in self._terms.held:
                training = self._setting.fit.training[self._cell.subject]
                held = self._holding(state, self._terms.arrives & training)
                outcomes = self._ahead.arrival.take(held.subjects, axis=1)
                value = self._regress(
                    held, np.ones(len(held)), outcomes, self._cell.high, lambda: value
                )
            self._at_end[state] = value
        return self._at_end[state]

    def _regress_all(self, responses: Floats) -> None:
        """V at the cell's start. A state comes after those that the strategy moves it to."""
        runs, cell = self._terms.runs, self._cell
        run = np.full(len(cell), -1)
        run[runs.first] = np.where(runs.weight > 0, np.arange(len(runs)), -1)
        usable = (run >= 0) & self._setting.fit.training[cell.subject]
        moves = [
            term
            for term in self._terms.terms
            if term.response.start is not None and term.response.start[term.slot < len(runs)].any()
        ]
        # Around a circle of moves, the first sweep has to start from V at the cell's end.
        sweeps = 2 if self._setting.has_circle and moves else 1
        for state in (each for each in self._setting.order * sweeps if each in self._terms.held):
            if len(held := self._holding(state, usable & cell.is_first)) < _ENOUGH_AT_START:
                held = self._holding(state, usable)
            own, is_own = run[held.rows], np.zeros(responses.shape[1], dtype=bool)
            is_own[own] = True
            feeding = [term for term in moves if is_own[term.slot].any()]
            outcomes = responses.copy() if feeding else responses
            for term in feeding:
                _add(outcomes, term.slot, term.response.start, self._start_values(term))
            outcomes, neighbour = outcomes.take(own, axis=1), functools.partial(self._end, state)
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
        if not len(situations):
            return neighbour()
        setting, time = self._setting, float(self._person_time.timeline.times[tick])
        state = state_of(setting.payoffs.model, situations.state.code)
        bounds = bounds_of(setting.payoffs, state, time, self._times, outcomes)
        subjects = situations.subjects
        if len(situations) < _ENOUGH_FOR_SLOPES and (borrowed := neighbour()) is not None:
            weights = weights * setting.fit.weights[subjects]
            shift = (outcomes - borrowed(situations)) @ weights / weights.sum()
            return lambda asked: (borrowed(asked) + shift[:, None]).clip(*bounds[:, :, None])
        columns = situations.columns(setting.models, time)
        fitted = setting.fit(columns, subjects, weights, outcomes, bounds, situations.stratum)
        return lambda asked: fitted(asked.columns(setting.models, time), len(asked), asked.stratum)
