"""The terms of one cell, from its weights and from what the strategy does on its rows."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints, on_rows
from msinterv.contracts.treatments import NOT_STARTED, Move
from msinterv.engine.history.decisions import Decider, Prospects
from msinterv.engine.history.earnings import Earnings
from msinterv.engine.history.passage import Flow
from msinterv.engine.history.person_time import CENSORED, CONTINUES, Cell, PersonTime
from msinterv.engine.history.regressions import joined
from msinterv.engine.history.runs import Runs, Shares
from msinterv.engine.history.situations import Situations, State, entering, remembered
from msinterv.engine.history.terms import Coefficients, Earned, Term
from msinterv.engine.history.weights import OVER, Weights


@attrs.frozen(eq=False, kw_only=True, slots=False)
class CellTerms:
    """All that the backward pass needs of one block of subjects in one cell.

    Attributes
    ----------
    held, possible
        By state, the rows that hold or leave it; and `(rows,)`, as in `Weights`.
    lost
        By state, the positions among the `held` at which a usable run ends in censoring.
    arrives
        `(rows,)`: whether it goes on into the next cell, and outstays no deadline.
    event_rows, event_weight
        The rows that end in an event and carry weight, and that weight.
    earned
        For each estimand: by events that recur, and by moves.
    """

    cell: Cell
    terms: list[Term]
    runs: Runs
    held: dict[State, Situations]
    possible: Bools
    lost: dict[State, Ints]
    arrives: Bools
    event_rows: Ints
    event_weight: Floats
    earned: dict[Earnings, list[Earned]]

    @classmethod
    def of(
        cls,
        weights: Weights,
        decider: Decider,
        person_time: PersonTime,
        earnings: Sequence[Earnings],
    ) -> "CellTerms":
        cell, builder = weights.passage.cell, _Builder(weights, decider, person_time, earnings)
        event_rows = np.flatnonzero((cell.ending >= 0) & (weights.closing > 0))
        terms, in_time = list(builder.terms()), weights.passage.on_time_during > OVER
        return cls(
            cell=cell,
            terms=terms,
            runs=builder.shares.runs,
            held=builder.held,
            possible=weights.possible,
            lost=dict(builder.lost()),
            arrives=cell.is_last & (cell.ending == CONTINUES) & in_time,
            event_rows=event_rows,
            event_weight=weights.closing[event_rows],
            earned=builder.earned,
        )

    @functools.cached_property
    def moves(self) -> list[Term]:
        """The terms by which V at the cell's start enters the response of some run."""
        return [term for term in self.terms if term.response.start is not None]


def _on(rows: Ints, *parts: tuple[Floats | None, Bools]) -> Floats | None:
    """For some of a cell's rows: the sum of the parts, each where it counts."""
    found = [on_rows(values, rows) * counts for values, counts in parts if values is not None]
    return functools.reduce(np.add, found) if found else None


class _Moves(NamedTuple):
    """Moves on some `rows`. The last four are as in `Term`, for V at the time `when` each comes."""

    rows: Ints
    when: Floats
    first_start: Floats
    run: Ints
    influence: Floats
    arrival: Floats
    response: Floats

    def take(self, chosen: Ints) -> "_Moves":
        return _Moves._make(on_rows(each, chosen) for each in self)


class _Builder:
    def __init__(
        self,
        weights: Weights,
        decider: Decider,
        person_time: PersonTime,
        earnings: Sequence[Earnings],
    ) -> None:
        self._weights, self._passage, self._cell = weights, weights.passage, weights.passage.cell
        self._decider, self._person_time = decider, person_time
        self._times, self.shares = person_time.timeline.times, Shares.of(weights)
        self.held: dict[State, Situations] = {}
        self.earned = {each: list(self._at_row_ends(each)) for each in earnings}

    def _at_row_ends(self, earnings: Earnings) -> Iterator[Earned]:
        for rows, paid in earnings.at_row_ends(self._cell):
            response = self.shares.share[rows] * self._passage.staying[rows]
            run = self.shares.runs.of_row[rows]
            yield Earned(paid, self._weights.closing[rows], None, response, run)

    def _progress(self, times: Floats) -> Floats:
        """How far into the cell, from 0 to 1."""
        low, high = self._times[self._cell.low], self._times[self._cell.high]
        return (times - low) / (high - low or 1.0)

    def terms(self) -> Iterator[Term]:
        passage, cell = self._passage, self._cell
        opening, staying = self._staying()
        for code in self._person_time.treatments.labels.codes:
            yield from self._of_treatment_held(
                State(code), passage.ruled_rows(code), opening, staying
            )
            if self._decider.rulebook.has_excuse:
                rows = np.flatnonzero(
                    ((cell.before == code) | (cell.label == code)) & passage.excused
                )
                yield from self._of_treatment_held(State(code, True), rows, opening, staying)
        flows = [(each, True) for each in passage.at_opening]
        flows += [(each, False) for each in passage.during]
        flows = [(flow, kind) for flow, kind in flows if flow.chance.any() or flow.influence.any()]
        for code in sorted({flow.move[1] for flow, _ in flows}):
            yield from self._of_moves_to(code, [each for each in flows if each[0].move[1] == code])

    def lost(self) -> Iterator[tuple[State, Ints]]:
        """`CellTerms.lost`, once the `terms` have been taken."""
        cell, runs = self._cell, self.shares.runs
        rows = np.flatnonzero(cell.ending == CENSORED)
        remaining = runs.weight if runs.remaining is None else runs.remaining
        rows = rows[(remaining[runs.of_row[rows]] > 0) & self._weights.possible[rows]]
        for state, held in self.held.items() if rows.size else ():
            own = rows[cell.label[rows] == state.code]
            among = held.rows.searchsorted(own)
            if (among := among[held.rows.take(among, mode="clip") == own]).size:
                yield state, among

    def _staying(self) -> tuple[Coefficients, Coefficients]:
        """The influence of V under the treatment before each row's opening, and after it.

        The second is the weight times the change in V over the row, less V at its end and V
        wherever the strategy moves. The next row, the reward or the move's target takes it up.
        """
        passage, weights, cell = self._passage, self._weights, self._cell
        opening = weights.arriving * passage.stay_influence
        leaving = np.where(cell.ending >= 0, weights.closing, weights.onward)
        if passage.is_instant:
            return Coefficients(opening), Coefficients(-weights.opened, weights.opened - leaving)
        first, stop = cell.ticks()
        begins = self._progress(self._times[first])
        ends = np.where(stop == cell.high, 1.0, self._progress(self._times[stop]))
        end = weights.opened * passage.mean_weight * (ends - begins) - leaving * ends
        start = -leaving - end
        for flow in (each for each in passage.during if each.influence.any()):
            rows = flow.rows
            moved = weights.opened[rows] * flow.influence
            later = moved * self._progress(self._time_of_move(rows))
            start[rows] -= moved - later
            end[rows] -= later
        return Coefficients.at(begins, opening), Coefficients(start, end)

    def _time_of_move(self, rows: Ints) -> Floats:
        """When, on average, the strategy moves during these rows."""
        opens, closes = (self._times[each] for each in self._cell.ticks(rows))
        return opens + self._passage.middle[rows] * (closes - opens)

    def _of_treatment_held(
        self, state: State, rows: Ints, opening: Coefficients, staying: Coefficients
    ) -> Iterator[Term]:
        """V under a treatment that the subject holds, or leaves at the row's opening."""
        if not rows.size:
            return
        passage, cell = self._passage, self._cell
        prospects = None if state.excused else passage.prospects.get(state.code)
        situations = self.held[state] = remembered(self._decider, cell, state, rows, prospects)
        holds, came = (on_rows(each == state.code, rows) for each in (cell.label, cell.before))
        influence = Coefficients(
            _on(rows, (opening.start, came), (staying.start, holds)),
            _on(rows, (opening.end, came), (staying.end, holds)),
        )
        arrival = _on(rows, (passage.stay_chance, came & on_rows(cell.is_first, rows)))
        term = Term(situations, influence, arrival, Coefficients(), rows[:0])
        yield from self._with_deadlines(term, prospects)

    def _of_moves_to(self, code: int, flows: list[tuple[Flow, bool]]) -> Iterator[Term]:
        """V just after a move, which the subject may or may not have made."""
        every = _Moves(*map(joined, zip(*(self._of_flow(*each) for each in flows), strict=True)))
        excused = self._passage.excused[every.rows]
        for state in (State(code), State(code, True)):
            if (chosen := np.flatnonzero(excused == state.excused)).size:
                yield from self._with_deadlines(*self._after(every.take(chosen), state))

    def _after(self, moves: _Moves, state: State) -> tuple[Term, Prospects | None]:
        """The term for V just after some moves to a state, and what then lies ahead."""
        situations, prospects = entering(
            self._decider, self._cell, state, moves.rows, moves.first_start, moves.when
        )
        progress = self._progress(moves.when)
        influence = Coefficients.at(progress, moves.influence)
        response = Coefficients.at(progress, moves.response)
        return Term(situations, influence, moves.arrival, response, moves.run), prospects

    def _of_flow(self, flow: Flow, at_opening: bool) -> _Moves:
        """Its moves on the rows on which they count. Any reward for them is noted."""
        weights, shares, cell, rows = self._weights, self.shares, self._cell, flow.rows
        if at_opening:
            weight, share, run = weights.arriving, shares.opening_share, shares.opening_run
            arrival = flow.chance * on_rows(cell.is_first, rows)
        else:
            weight, share, run = weights.opened, shares.share, shares.runs.of_row
            arrival = np.zeros(rows.size)
        influence, response = (
            on_rows(weight, rows) * flow.influence,
            on_rows(share, rows) * flow.chance,
        )
        used = np.flatnonzero((influence != 0) | (arrival != 0) | (response != 0))
        rows, amounts = (
            on_rows(rows, used),
            (on_rows(v, used) for v in (influence, arrival, response)),
        )
        when = self._times.take(cell.first.take(rows)) if at_opening else self._time_of_move(rows)
        is_start = flow.move[0] == NOT_STARTED
        first_start = when if is_start else self._person_time.first_start[cell.subject[rows]]
        moves = _Moves(rows, when, first_start, run.take(rows), *amounts)
        self._pay(flow.move, moves)
        return moves

    def _pay(self, move: Move, moves: _Moves) -> None:
        """Any reward for a move has the coefficients of V after it."""
        for earnings, earned in self.earned.items():
            for among, paid in earnings.for_move(move, self._cell, moves.rows, moves.when):
                own = moves.take(among)
                earned.append(Earned(paid, own.influence, own.arrival, own.response, own.run))

    def _with_deadlines(self, term: Term, prospects: Prospects | None) -> Iterator[Term]:
        """The term, and those that its deadlines take out of it.

        Nobody outstays a deadline, so where one falls in the cell there is no V at its end. V then
        runs from its own start to the target's V at the deadline.
        """
        situations, origin = term.situations, term.situations.state.code
        for target, some, when in self._deadlines(prospects, term):
            progress, is_start = self._progress(when), origin == NOT_STARTED
            moves = _Moves(
                rows=situations.rows[some],
                when=when,
                first_start=when if is_start else situations.started(self._person_time)[some],
                run=term.run[some] if term.run.size else np.zeros_like(some),
                influence=term.influence.hand_over(some, progress),
                arrival=np.zeros(some.size),
                response=term.response.hand_over(some, progress),
            )
            self._pay((origin, target), moves)
            yield self._after(moves, State(target))[0].trimmed()
        yield term.trimmed()

    def _deadlines(
        self, prospects: Prospects | None, term: Term
    ) -> Iterator[tuple[int, Ints, Floats]]:
        """For each target: the rows whose next deadline falls in the cell, and when."""
        timeline, cell = self._person_time.timeline, self._cell
        ends = [each.end for each in (term.influence, term.response) if each.end is not None]
        if prospects is None or timeline.before[cell.high] - timeline.before[cell.low] < 1.5:
            return
        due, counts = prospects.due.min(axis=0), np.any(ends, axis=0)
        rows = np.flatnonzero(counts & (self._times[cell.low] < due) & (due < np.inf))
        last = timeline.opportunities.through(due[rows])
        rows = rows[last < timeline.before[cell.high] + timeline.opportunities.slack]
        nearest = prospects.due[:, rows].argmin(axis=0)
        for at, target in enumerate(prospects.targets):
            if (some := rows[nearest == at]).size:
                yield target, some, due[some]
