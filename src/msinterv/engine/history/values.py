"""One step of the backward pass: V in a cell from V in the next, and the influence values with it.

Every array of values is `(times, rows)`, for the report times that are still to come.
"""

import functools
import graphlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints, on_rows
from msinterv._util.compiled import kernel
from msinterv.contracts.treatments import state_of
from msinterv.engine.history.cell_terms import CellTerms
from msinterv.engine.history.decisions import Decider
from msinterv.engine.history.earnings import Earnings
from msinterv.engine.history.models import RowModels
from msinterv.engine.history.regressions import Fitter, Sample, bounds_of, joined
from msinterv.engine.history.situations import Situations, State
from msinterv.engine.history.terms import Term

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
    for t in range(len(totals)):
        for row in range(slot.size):
            totals[t, np.uint64(slot[row])] += coefficient[row] * values[t, row]


def add(totals: Floats, slot: Ints, coefficient: Floats | None, values: Floats) -> None:
    """Add each row's coefficient times its `(times, rows)` values to its slot of the totals."""
    if coefficient is not None:
        _add_to_slots(totals, slot, coefficient, np.ascontiguousarray(values))


@attrs.frozen(eq=False)
class Ahead:
    """What the later cells have settled at an edge, for some report `times`.

    Attributes
    ----------
    values
        Each state's V just after the decision.
    jumps
        Whether V just before the edge needs a regression of its own.
    """

    times: Floats
    values: Mapping[State, Value] = attrs.field(factory=dict)
    jumps: bool = False

    @classmethod
    def joined(cls, parts: Sequence["Ahead"]) -> "Ahead":
        """For the report times of them all."""
        if len(parts) == 1:
            return parts[0]

        def value(situations: Situations) -> Floats:
            state = situations.state
            return np.vstack(
                [evaluated(p.values.get(state), p.times.size, situations) for p in parts]
            )

        times = np.concatenate([each.times for each in parts])
        values = {state: value for each in parts for state in each.values}
        return cls(times, values, any(each.jumps for each in parts))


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
        self, models: RowModels, fit: Fitter, decider: Decider, earnings: Earnings
    ) -> None:
        self.models, self.fit, self.named, self.earnings = models, fit, decider.named, earnings
        codes = models.labels.codes
        try:
            graph = {code: decider.rulebook.leads_to(code) for code in codes}
            order, self.has_circle = list(graphlib.TopologicalSorter(graph).static_order()), False
        except graphlib.CycleError:
            order, self.has_circle = list(reversed(codes)), True
        self.order = [State(code, True) for code in codes] + [State(code) for code in order]
        self._bounds: dict[str, Floats] = {}

    def bounds(self, state: str, since: float, times: Floats, seen: Floats) -> Floats:
        """As `bounds_of`. Unless something accrues, they are the same at all times."""
        payoffs = self.earnings.payoffs
        if payoffs.rewards.per_time or payoffs.rewards.per_event:
            return bounds_of(payoffs, state, since, times, seen)
        if state not in self._bounds:
            self._bounds[state] = bounds_of(payoffs, state, since, times[:1], seen[:1])
        return self._bounds[state].repeat(times.size, axis=1)


class _Observations(NamedTuple):
    """One block's rows of a regression, with `(rows,)` weights and `(times, rows)` outcomes."""

    situations: Situations
    weights: Floats
    outcomes: Floats


class Step:
    """Works out one cell, from the terms of each of its `blocks` of subjects.

    Both arrays are `(times, subjects)`. The cell's terms in V are added to the `augmentation`.
    `arrival` comes with each subject's V on arriving at the cell's end, before any decision there,
    and is left with the same at its start.
    """

    def __init__(
        self,
        blocks: Sequence[CellTerms],
        ahead: Ahead,
        setting: Setting,
        augmentation: Floats,
        arrival: Floats,
    ) -> None:
        self._blocks, self._ahead, self._setting = blocks, ahead, setting
        self._augmentation, self._arrival = augmentation, arrival
        self._low, self._high, self._times = blocks[0].cell.low, blocks[0].cell.high, ahead.times
        self._held = {state for block in blocks for state in block.held}
        self._training = {each: setting.fit.training.take(each.cell.subject) for each in blocks}
        self._at_start: dict[State, Value] = {}
        self._at_end: dict[State, Value | None] = {}
        # For each term: the function that was last taken for V at the start, and its values.
        self._known: dict[Term, tuple[Value | None, Floats]] = {}

    def run(self) -> Ahead:
        self._regress_all({block: self._without_start(block) for block in self._blocks})
        # V at the end is regressed on the arrivals, so it comes before they are overwritten.
        for term in (each for block in self._blocks for each in block.terms if each.takes_start):
            self._start(term.situations.state)
        self._arrival.fill(0.0)
        for block in self._blocks:
            self._add_start(block)
        present = sum(block.cell.present for block in self._blocks)
        measured = sum(block.cell.measured for block in self._blocks)
        common = self._setting.models.person_time.timeline.common[self._low]
        jumps = common or self._low in self._setting.named or measured > _MANY_MEASURED * present
        return Ahead(self._times, {**self._ahead.values, **self._at_start}, bool(jumps))

    def _without_start(self, block: CellTerms) -> Floats:
        """`(times, runs)`: the responses, but for their terms in V at the cell's start."""
        earnings, terms = self._setting.earnings, [each for each in block.terms if each.takes_end]
        at_end = {
            t.situations: self._values(t.situations, self._end(t.situations.state)) for t in terms
        }
        responses = self._outcomes_of_runs(block, at_end)
        if block.runs.remaining is not None:
            responses *= block.runs.remaining
        for earned in block.earned[earnings]:
            paid = earned.paid.by(earnings.payoffs.rewards, self._times)
            add(responses, earned.run, earned.response, paid)
        for term in terms:
            values = at_end[term.situations]
            add(self._augmentation, term.situations.subjects, term.influence.end, values)
            add(responses, term.run, term.response.end, values)
        return responses

    def _add_start(self, block: CellTerms) -> None:
        """The terms in V at the cell's start, of the augmentation and of the new arrivals."""
        earnings = self._setting.earnings
        for term in (each for each in block.terms if each.takes_start):
            values, subjects = self._start_values(term), term.situations.subjects
            add(self._augmentation, subjects, term.influence.start, values)
            add(self._arrival, subjects, term.arrival, values)
            del self._known[term]
        for earned in (each for each in block.earned[earnings] if each.arrival is not None):
            paid = earned.paid.by(earnings.payoffs.rewards, self._times)
            add(self._arrival, earned.paid.subject, earned.arrival, paid)

    def _values(self, situations: Situations, value: Value | None) -> Floats:
        values = evaluated(value, self._times.size, situations)
        can_earn = self._setting.earnings.can_earn(situations)
        return values if can_earn is None else values * can_earn

    def _start(self, state: State) -> Value | None:
        """V at the cell's start, or at its end for a state that has no regression there yet."""
        return self._at_start.get(state) or self._end(state)

    def _start_values(self, term: Term) -> Floats:
        value = self._start(term.situations.state)
        if term not in self._known or self._known[term][0] is not value:
            self._known[term] = value, self._values(term.situations, value)
        return self._known[term][1]

    def _outcomes_of_runs(self, block: CellTerms, at_end: Mapping[Situations, Floats]) -> Floats:
        """What each run ends in: the reward, or V at the cell's end, of which some is known."""
        cell, runs = block.cell, block.runs
        found = self._arrival.take(on_rows(cell.subject, runs.last), axis=1)
        events = np.flatnonzero(on_rows(cell.ending, runs.last) >= 0)
        found[:, events] = self._setting.earnings.for_endings(cell, runs.last[events], self._times)
        for state, among in block.lost.items() if self._ahead.values else ():
            held = block.held[state]
            found[:, runs.of_row[held.rows[among]]] = (
                at_end[held][:, among]
                if held in at_end
                else self._values(held.take(among), self._end(state))
            )
        return found

    def _holding(self, block: CellTerms, state: State, chosen: Bools) -> Situations:
        """The `chosen` rows on which a follower could be in the state, with something to earn."""
        held = block.held[state]
        wanted = on_rows(chosen & block.possible & (block.cell.label == state.code), held.rows)
        if (can_earn := self._setting.earnings.can_earn(held)) is not None:
            wanted &= can_earn
        return held.take(np.flatnonzero(wanted))

    def _end(self, state: State) -> Value | None:
        """V just before the cell's end. None if nobody is left in the state."""
        if state not in self._at_end:
            value = self._ahead.values.get(state)
            if self._ahead.jumps and state in self._held:
                found = (self._arriving(state, each) for each in self._blocks if state in each.held)
                value = self._regress(found, self._high, lambda: value)
            self._at_end[state] = value
        return self._at_end[state]

    def _arriving(self, state: State, block: CellTerms) -> _Observations:
        """Those who reach the cell's end in this state, with their V on arrival."""
        held = self._holding(block, state, block.arrives & self._training[block])
        return _Observations(held, np.ones(len(held)), self._arrival.take(held.subjects, axis=1))

    def _regress_all(self, responses: Mapping[CellTerms, Floats]) -> None:
        """V at the cell's start. A state comes after those that the strategy moves it to."""
        usable = {block: block.runs.usable_from & self._training[block] for block in responses}
        # Around a circle of moves, the first sweep has to start from V at the cell's end.
        sweeps = 2 if self._setting.has_circle and any(block.moves for block in responses) else 1
        for state in (each for each in self._setting.order * sweeps if each in self._held):
            blocks = [each for each in responses if state in each.held]
            held = {b: self._holding(b, state, usable[b] & b.cell.is_first) for b in blocks}
            if sum(map(len, held.values())) < _ENOUGH_AT_START:
                held = {block: self._holding(block, state, usable[block]) for block in blocks}
            found = (self._of_runs(block, held.pop(block), responses[block]) for block in blocks)
            if value := self._regress(found, self._low, functools.partial(self._end, state)):
                self._at_start[state] = value

    def _of_runs(self, block: CellTerms, held: Situations, responses: Floats) -> _Observations:
        """The runs that begin in these situations, with V after the strategy's moves along them."""
        runs = on_rows(block.runs.of_row, held.rows)
        outcomes = responses.take(runs, axis=1)
        if block.moves:
            position = np.full(responses.shape[1], -1)
            position[runs] = np.arange(runs.size)
            for term in block.moves:
                assert term.response.start is not None
                slot = position.take(term.run)
                if (coefficient := term.response.start * (slot >= 0)).any():
                    add(outcomes, slot.clip(0), coefficient, self._start_values(term))
        return _Observations(held, block.runs.weight.take(runs), outcomes)

    def _regress(
        self, blocks: Iterable[_Observations], tick: int, neighbour: Callable[[], Value | None]
    ) -> Value | None:
        """V at a tick. With too few subjects it borrows from its `neighbour` in time."""
        if not (blocks := [each for each in blocks if len(each.situations)]):
            return neighbour()
        models, fit = self._setting.models, self._setting.fit
        time = float(models.person_time.timeline.times[tick])
        state = state_of(models.person_time.cohort.model, blocks[0].situations.state.code)
        sample = _sample_of(blocks, self._setting, time)
        bounds = self._setting.bounds(state, time, self._times, sample.outcomes)
        if sample.units.size < _ENOUGH_FOR_SLOPES and (borrowed := neighbour()) is not None:
            residuals = sample.outcomes - joined([borrowed(each.situations) for each in blocks])
            shift = residuals @ sample.weights / sample.weights.sum()
            return lambda asked: (borrowed(asked) + shift[:, None]).clip(*bounds[:, :, None])
        # A large cohort has no room for the blocks beside the fit.
        del blocks
        fitted = fit(sample, bounds)
        return lambda asked: fitted(asked.columns(models, time), len(asked), asked.stratum)


def _sample_of(blocks: Sequence[_Observations], setting: Setting, time: float) -> Sample:
    situations, weights, outcomes = zip(*blocks, strict=True)
    subjects = joined([each.subjects for each in situations])
    parts = [each.columns(setting.models, time) for each in situations]
    columns = {name: joined([each.pop(name) for each in parts]) for name in list(parts[0])}
    stratum = None if situations[0].stratum is None else joined([s.stratum for s in situations])
    units, cases = setting.fit.unit.take(subjects), setting.fit.weights.take(subjects)
    return Sample(columns, units, joined(weights) * cases, joined(outcomes), stratum)
