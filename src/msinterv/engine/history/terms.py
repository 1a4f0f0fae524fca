"""A cell's part of the influence values, and the responses of its regressions, as sums over V.

Within a cell V runs in a straight line from a regression at its start to one at its end. So both
sums are linear in those two, with coefficients that the forward pass has settled.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints, on_rows
from msinterv.contracts.treatments import NOT_STARTED, Move
from msinterv.data.payments import Payments
from msinterv.engine.history.decisions import Decider, Prospects
from msinterv.engine.history.earnings import Earnings
from msinterv.engine.history.passage import Flow
from msinterv.engine.history.person_time import CONTINUES, Cell, PersonTime
from msinterv.engine.history.runs import Runs, Shares
from msinterv.engine.history.situations import Situations, State, entering, remembered
from msinterv.engine.history.weights import OVER, Weights

# A smaller coefficient is the rounding error of terms that cancel.
_NEGLIGIBLE = 1e-13


class Coefficients(NamedTuple):
    """`(rows,)`: those of V at the cell's start, and at its end. None stands for all 0."""

    start: Floats | None
    end: Floats | None


@attrs.frozen(eq=False)
class Term:
    """V in some `situations`, and what it is multiplied by.

    Attributes
    ----------
    influence, response
        In the subject's influence value, and in one of the responses.
    slot
        `(rows,)`: that response, as `Shares` numbers them.
    """

    situations: Situations
    influence: Coefficients
    response: Coefficients
    slot: Ints


class Earned(NamedTuple):
    """What is `paid` for some events or moves. The other arrays are as in `Term`."""

    paid: Payments
    influence: Floats
    response: Floats
    slot: Ints


@attrs.frozen(eq=False, kw_only=True, slots=False)
class CellTerms:
    """All that the backward pass needs of one block of subjects in one cell.

    Attributes
    ----------
    held, possible
        By state, the rows that hold or leave it; and `(rows,)`, as in `Weights`.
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
        in_time = weights.passage.on_time_during > OVER
        return cls(
            cell=cell,
            terms=list(builder.terms()),
            runs=builder.shares.runs,
            held=builder.held,
            possible=weights.possible,
            arrives=cell.is_last & (cell.ending == CONTINUES) & in_time,
            event_rows=event_rows,
            event_weight=weights.closing[event_rows],
            earned=builder.earned,
        )

    @functools.cached_property
    def run_from(self) -> Ints:
        """`(rows,)`: the run that begins with each and that a regression can use, or -1."""
        found, complete = np.full(len(self.cell), -1), np.flatnonzero(self.runs.weight > 0)
        found[self.runs.first.take(complete)] = complete
        return found

    @functools.cached_property
    def moves(self) -> list[Term]:
        """The terms by which V at the cell's start enters the response of some run."""
        return [
            term
            for term in self.terms
            if term.response.start is not None
            and (term.response.start * (term.slot < len(self.runs))).any()
        ]


@attrs.frozen(eq=False)
class _Sum:
    """A sum of coefficients times V at several times, `(rows,)`.

    `total` adds the coefficients, and `timed` each times how far into the cell its time is.
    """

    total: Floats
    timed: Floats

    def coefficients(self) -> Coefficients:
        both = self.total - self.timed, self.timed
        return Coefficients(*(c if max(c.max(), -c.min()) > _NEGLIGIBLE else None for c in both))

    def on(self, rows: Ints, counts: Bools) -> "_Sum":
        """That of some rows, and 0 on those of them that do not count."""
        both = on_rows(self.total, rows), on_rows(self.timed, rows)
        return _Sum(*both) if counts.all() else _Sum(*(each * counts for each in both))

    def hand_over(self, rows: Ints, deadline: Floats) -> "_Sum":
        """Take out the part of V at a `deadline`, given as how far into the cell it is."""
        theirs = _Sum(self.timed[rows] / deadline, self.timed[rows])
        self.total[rows] -= theirs.total
        self.timed[rows] = 0.0
        return theirs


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
            yield Earned(paid, self._weights.closing[rows], response, self.shares.slot[rows])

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
        flows = [(flow, kind) for flow, kind in flows if flow.influence.any() or flow.chance.any()]
        for code in sorted({flow.move[1] for flow, _ in flows}):
            yield from self._of_moves_to(code, [each for each in flows if each[0].move[1] == code])

    def _staying(self) -> tuple[_Sum, _Sum]:
        """The influence of V under the treatment before each row's opening, and after it.

        The second is the weight times the change in V over the row, less V at its end and V
        wherever the strategy moves. The next row, the reward or the move's target takes it up.
        """
        passage, weights, cell = self._passage, self._weights, self._cell
        first, stop = cell.ticks()
        begins = self._progress(self._times[first])
        ends = np.where(stop == cell.high, 1.0, self._progress(self._times[stop]))
        leaving = np.where(cell.ending >= 0, weights.closing, weights.onward)
        total, timed = (
            -leaving,
            weights.opened * passage.mean_weight * (ends - begins) - leaving * ends,
        )
        for flow in (each for each in passage.during if each.influence.any()):
            rows = flow.rows
            moved = weights.opened[rows] * flow.influence
            total[rows] -= moved
            timed[rows] -= moved * self._progress(self._time_of_move(rows))
        opening = weights.arriving * passage.stay_influence
        return _Sum(opening, opening * begins), _Sum(total, timed)

    def _time_of_move(self, rows: Ints) -> Floats:
        """When, on average, the strategy moves during these rows."""
        opens, closes = (self._times[each] for each in self._cell.ticks(rows))
        return opens + self._passage.middle[rows] * (closes - opens)

    def _of_treatment_held(
        self, state: State, rows: Ints, opening: _Sum, staying: _Sum
    ) -> Iterator[Term]:
        """V under a treatment that the subject holds, or leaves at the row's opening."""
        if not rows.size:
            return
        passage, cell = self._passage, self._cell
        prospects = None if state.excused else passage.prospects.get(state.code)
        situations = self.held[state] = remembered(self._decider, cell, state, rows, prospects)
        holds, came = (on_rows(each, rows) == state.code for each in (cell.label, cell.before))
        influence, later = opening.on(rows, came), staying.on(rows, holds)
        influence = _Sum(influence.total + later.total, influence.timed + later.timed)
        arrives = came & on_rows(cell.is_first, rows)
        response = _Sum(on_rows(passage.stay_chance, rows) * arrives, np.zeros(rows.size))
        slot = self.shares.opening_slot.take(rows)
        yield from self._with_deadlines(situations, prospects, (influence, response), slot)

    def _of_moves_to(self, code: int, flows: list[tuple[Flow, bool]]) -> Iterator[Term]:
        """V just after a move, which the subject may or may not have made."""
        weights, shares, parts = self._weights, self.shares, []
        for flow, at_opening in flows:
            rows, weight = flow.rows, weights.arriving if at_opening else weights.opened
            share = shares.opening_share if at_opening else shares.share
            influence, response = weight[rows] * flow.influence, share[rows] * flow.chance
            used = np.flatnonzero((influence != 0) | (response != 0))
            rows, starts = rows[used], np.full(used.size, flow.move[0] == NOT_STARTED)
            when = self._times[self._cell.first[rows]] if at_opening else self._time_of_move(rows)
            slot = (shares.opening_slot if at_opening else shares.slot)[rows]
            parts.append((rows, when, starts, slot, influence[used], response[used]))
            self._pay(flow.move, rows, when, slot, (influence[used], response[used]))
        every = list(map(np.concatenate, zip(*parts, strict=True)))
        excused = self._passage.excused[every[0]]
        for state in (State(code), State(code, True)):
            if (chosen := excused == state.excused).any():
                rows, when, starts, slot, *amounts = (
                    every if chosen.all() else [each[chosen] for each in every]
                )
                first_start = np.where(
                    starts, when, self._person_time.first_start[self._cell.subject[rows]]
                )
                situations, prospects = entering(
                    self._decider, self._cell, state, rows, first_start, when
                )
                progress = self._progress(when)
                sums = (
                    _Sum(amounts[0], amounts[0] * progress),
                    _Sum(amounts[1], amounts[1] * progress),
                )
                yield from self._with_deadlines(situations, prospects, sums, slot)

    def _pay(
        self, move: Move, rows: Ints, when: Floats, slot: Ints, coefficients: tuple[Floats, Floats]
    ) -> None:
        """Any reward for a move has the coefficients of V after it."""
        influence, response = coefficients
        for earnings, earned in self.earned.items():
            for among, paid in earnings.for_move(move, self._cell, rows, when):
                earned.append(Earned(paid, influence[among], response[among], slot[among]))

    def _with_deadlines(
        self,
        situations: Situations,
        prospects: Prospects | None,
        sums: tuple[_Sum, _Sum],
        slot: Ints,
    ) -> Iterator[Term]:
        """The terms for the sums of the influence and of the responses.

        Nobody outstays a deadline, so where one falls in the cell there is no V at its end. V then
        runs from its own start to the target's V at the deadline.
        """
        is_start = situations.state.code == NOT_STARTED
        for target, some, when in self._deadlines(prospects, sums):
            first_start = when if is_start else situations.started(self._person_time)[some]
            entered, _ = entering(
                self._decider, self._cell, State(target), situations.rows[some], first_start, when
            )
            theirs = [each.hand_over(some, self._progress(when)) for each in sums]
            move = situations.state.code, target
            self._pay(move, entered.rows, when, slot[some], (theirs[0].total, theirs[1].total))
            yield Term(entered, theirs[0].coefficients(), theirs[1].coefficients(), slot[some])
        yield Term(situations, sums[0].coefficients(), sums[1].coefficients(), slot)

    def _deadlines(
        self, prospects: Prospects | None, sums: tuple[_Sum, _Sum]
    ) -> Iterator[tuple[int, Ints, Floats]]:
        """For each target: the rows whose next deadline falls in the cell, and when."""
        timeline, cell = self._person_time.timeline, self._cell
        if prospects is None or timeline.before[cell.high] - timeline.before[cell.low] < 1.5:
            return
        due, counts = prospects.due.min(axis=0), (sums[0].timed != 0) | (sums[1].timed != 0)
        rows = np.flatnonzero(counts & (self._times[cell.low] < due) & (due < np.inf))
        last = timeline.opportunities.through(due[rows])
        rows = rows[last < timeline.before[cell.high] + timeline.opportunities.slack]
        nearest = prospects.due[:, rows].argmin(axis=0)
        for at, target in enumerate(prospects.targets):
            if (some := rows[nearest == at]).size:
                yield target, some, due[some]
