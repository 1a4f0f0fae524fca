"""A cell's part of the influence values, and the responses of its regressions, as sums over V.

Within a cell V runs in a straight line from a regression at its start to one at its end. So both
sums are linear in those two, with coefficients that the forward pass has settled.

A response is the outcome along a *run*: a subject's rows up to the first move that a rule decides.
The strategy's moves along it earn V of their target, and what is left earns the reward or the next
cell's V. Runs that reach their end are weighted to stand for those that do not.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.treatments import NOT_STARTED
from msinterv.engine.history.decisions import Decider, Prospects
from msinterv.engine.history.person_time import CENSORED, CONTINUES, PersonTime, running
from msinterv.engine.history.situations import Situations, State
from msinterv.engine.history.weights import OVER, Flow, Passage
from msinterv.engine.recursion.laws import LARGEST_HAZARD

# A smaller coefficient is the rounding error of terms that cancel.
_NEGLIGIBLE = 1e-13


@attrs.frozen(eq=False)
class Term:
    """V in some `situations`, and what it is multiplied by.

    Attributes
    ----------
    influence, response
        `(2, rows)`: the coefficients of V at the cell's start and at its end, in the subject's
        influence value and in one of the responses.
    slot
        `(rows,)`: that response. The runs come first, and then each subject's V on arrival.
    starts
        `(rows,)`: whether the reward for a first start of treatment is added to V.
    """

    situations: Situations
    influence: Floats
    response: Floats
    slot: Ints
    starts: Bools

    def take(self, chosen: Ints) -> "Term":
        if chosen.size == self.slot.size:
            return self
        return Term(
            situations=self.situations.take(chosen),
            influence=self.influence[:, chosen],
            response=self.response[:, chosen],
            slot=self.slot[chosen],
            starts=self.starts[chosen],
        )

    def uses(self, end: int) -> Bools:
        """`(rows,)`: whether V at the cell's start (0) or at its end (1) counts."""
        return (np.abs(self.influence[end]) > _NEGLIGIBLE) | (self.response[end] != 0)


@attrs.frozen(eq=False, kw_only=True)
class Runs:
    """Each array is `(runs,)`.

    Attributes
    ----------
    first, last
        Their rows.
    weight
        For a regression: the inverse probability of getting to its end, or 0 if it does not.
    remaining
        The strategy's probability of making no move along it.
    """

    first: Ints
    last: Ints
    weight: Floats
    remaining: Floats


class CellTerms:
    """All that the backward pass needs of one cell.

    Attributes
    ----------
    held
        By state: the rows on which a follower could be, as they are.
    arrives
        `(rows,)`: whether it goes on into the next cell, and outstays no deadline.
    event_rows, event_weight
        The rows that end in an event and carry weight, and that weight.
    """

    def __init__(self, passage: Passage, decider: Decider, person_time: PersonTime) -> None:
        self.cell = cell = passage.cell
        self.event_rows = np.flatnonzero((cell.ending >= 0) & (passage.closing > 0))
        self.event_weight = passage.closing[self.event_rows]
        self.arrives = cell.is_last & (cell.ending == CONTINUES) & (passage.on_time_during > OVER)
        builder = _Builder(passage, decider, person_time)
        self.runs, self.held, self.terms = builder.runs, builder.held, list(builder.terms())


class _Builder:
    def __init__(self, passage: Passage, decider: Decider, person_time: PersonTime) -> None:
        self._passage, self._decider, self._person_time = passage, decider, person_time
        cell = self._cell = passage.cell
        self._times = person_time.timeline.times
        self._from = self._progress(self._times[cell.first])
        self._to = np.where(cell.stop == cell.high, 1.0, self._progress(self._times[cell.stop]))
        self._find_runs()
        self.held: dict[State, Situations] = {}

    def _progress(self, times: Floats) -> Floats:
        """How far into the cell, from 0 to 1."""
        low, high = self._times[self._cell.low], self._times[self._cell.high]
        return (times - low) / (high - low or 1.0)

    def _find_runs(self) -> None:
        passage, cell = self._passage, self._cell
        begins = cell.is_first | passage.departs
        self._run, first = begins.cumsum() - 1, np.flatnonzero(begins)
        last = np.append(first[1:], len(cell)) - 1
        # The strategy's probability of no move along the run, after each row's opening.
        step = np.where(begins, passage.possible, np.roll(passage.staying, 1) * passage.goes_on)
        self._remaining = running(np.multiply, step, begins)
        at_end = self._remaining * passage.staying
        # An opening counts for the run of the row before it, or for the subject's arrival.
        arrival = first.size + cell.is_first.cumsum() - 1
        self._opening_slot = np.where(cell.is_first, arrival, np.roll(self._run, 1))
        self._opening_share = np.where(cell.is_first, 1.0, np.roll(at_end, 1))

        carried_over = np.roll(passage.lost_at_end, 1) - np.log(passage.goes_on_fitted)
        inverse = (passage.fitted + passage.lost + carried_over * ~begins) * (
            self._remaining > OVER
        )
        remaining = at_end[last] * np.where(cell.is_last, 1.0, np.roll(passage.goes_on, -1))[last]
        cut_short = ~cell.is_last | ((cell.ending == CENSORED) & (cell.stop < cell.high))
        complete = passage.possible[first] & ((remaining <= OVER) | ~cut_short[last])
        weight = np.exp(np.bincount(self._run, inverse).clip(max=LARGEST_HAZARD)) * complete
        self.runs = Runs(first=first, last=last, weight=weight, remaining=remaining * complete)

    def terms(self) -> Iterator[Term]:
        passage = self._passage
        staying = self._staying()
        for code in np.flatnonzero(np.bincount(np.append(self._cell.before, self._cell.label))):
            yield from self._of_treatment_held(int(code), staying)
        flows = [(each, True) for each in passage.at_opening]
        flows += [(each, False) for each in passage.during]
        for code in sorted({flow.move[1] for flow, _ in flows}):
            yield from self._of_moves_to(code, [each for each in flows if each[0].move[1] == code])

    def _staying(self) -> Floats:
        """`(2, rows)`: the coefficients of V under the row's own treatment, from its opening on.

        The first is their sum, and the second that of V at the cell's end.
        """
        passage, cell = self._passage, self._cell
        moved = np.zeros(len(cell))
        for flow in passage.during:
            moved[flow.rows] += flow.influence
        moved *= passage.opened
        leaving = np.where(cell.ending >= 0, passage.closing, passage.onward)
        length = self._to - self._from
        at_end = passage.mean * length - moved * (self._from + passage.middle * length)
        return np.array([-moved - leaving, at_end - leaving * self._to])

    def _of_treatment_held(self, code: int, staying: Floats) -> Iterator[Term]:
        """V under a treatment that the subject holds, or leaves at the row's opening."""
        passage, cell, rulebook = self._passage, self._cell, self._decider.rulebook
        concerned = (cell.before == code) | (cell.label == code)
        reached = self._decider.can_hold(cell, code)
        for excused in (False, True)[: 1 + rulebook.has_excuse]:
            rows = np.flatnonzero(
                concerned & (passage.excused if excused else reached & ~passage.excused)
            )
            if not rows.size:
                continue
            prospects = None if excused else passage.prospects.get(code)
            situations = self._situations(State(code, excused), rows, prospects)
            holds, came = cell.label[rows] == code, cell.before[rows] == code
            self.held[situations.state] = situations.take(
                np.flatnonzero(holds & passage.possible[rows])
            )
            opening = passage.arriving[rows] * passage.stay_influence[rows] * came
            influence = staying[:, rows] * holds + [opening, opening * self._from[rows]]
            response = np.zeros((2, rows.size))
            response[0] = passage.stay_chance[rows] * (came & cell.is_first[rows])
            slot, starts = self._opening_slot[rows], np.zeros(rows.size, dtype=bool)
            yield from self._split(Term(situations, influence, response, slot, starts), prospects)

    def _of_moves_to(self, code: int, flows: list[tuple[Flow, bool]]) -> Iterator[Term]:
        """V just after a move, which the subject may or may not have made."""
        passage, cell, parts = self._passage, self._cell, []
        for flow, at_opening in flows:
            used = np.flatnonzero((flow.influence != 0) | (flow.chance != 0))
            rows, when = flow.rows[used], self._times[cell.first[flow.rows[used]]]
            weight, share, slot = passage.arriving, self._opening_share, self._opening_slot
            if not at_opening:
                when = when + passage.middle[rows] * (self._times[cell.stop[rows]] - when)
                weight, share, slot = passage.opened, self._remaining, self._run
            starts = np.full(rows.size, flow.move[0] == NOT_STARTED)
            amounts = weight[rows] * flow.influence[used], share[rows] * flow.chance[used]
            parts.append((rows, when, starts, slot[rows], *amounts))
        rows, when, starts, slot, *amounts = map(np.concatenate, zip(*parts, strict=True))
        influence, response = (np.array([each, each * self._progress(when)]) for each in amounts)
        for excused in (False, True):
            chosen = np.flatnonzero((passage.excused[rows] == excused) & np.any(amounts, axis=0))
            if not chosen.size:
                continue
            own = self._person_time.first_start[cell.subject[rows[chosen]]]
            first_start = np.where(starts[chosen], when[chosen], own)
            state = State(code, excused)
            situations, prospects = self._entering(state, rows[chosen], first_start, when[chosen])
            coefficients = influence[:, chosen], response[:, chosen]
            yield from self._split(
                Term(situations, *coefficients, slot[chosen], starts[chosen]), prospects
            )

    def _entering(
        self, state: State, rows: Ints, first_start: Floats, when: Floats
    ) -> tuple[Situations, Prospects | None]:
        prospects = None
        if not state.excused and self._decider.rulebook.leads_to(state.code):
            prospects = self._decider.prospects(self._cell, state.code, rows, when)
        situations = self._situations(state, rows, prospects)
        return attrs.evolve(situations, first_start=first_start, since=when), prospects

    def _situations(self, state: State, rows: Ints, prospects: Prospects | None) -> Situations:
        rulebook, stratum, countdown = self._decider.rulebook, None, None
        if len(rulebook.protocols) > 1 and not state.excused:
            stratum = rulebook.part[self._cell.subject[rows]]
        if prospects is not None and self._decider.remembers[state.code]:
            has_held = np.isfinite(prospects.trigger_time)
            stratum = np.zeros(rows.size, dtype=np.intp) if stratum is None else stratum
            stratum = 2 * stratum + has_held.any(axis=0)
            countdown = np.where(np.isfinite(prospects.due), prospects.due, prospects.trigger_time)
            countdown = np.where(has_held, countdown, np.inf).min(axis=0)
        return Situations(
            cell=self._cell, state=state, rows=rows, stratum=stratum, countdown=countdown
        )

    def _split(self, summed: Term, prospects: Prospects | None) -> Iterator[Term]:
        """From coefficients as `_staying` has them, to those of the cell's start and its end.

        Nobody outstays a deadline, so where one falls in the cell there is no V at its end. V then
        runs from its own start to the target's V at the deadline.
        """
        both, situations = np.array([summed.influence, summed.response]), summed.situations
        own = np.stack([both[:, 0] - both[:, 1], both[:, 1]], axis=1)
        for target, chosen, when in self._deadlines(prospects, both[:, 1].any(axis=0)):
            total, timed = both[:, 0, chosen], both[:, 1, chosen]
            handed_over = timed / self._progress(when)
            own[:, 0, chosen], own[:, 1, chosen] = total - handed_over, 0.0
            is_start = situations.state.code == NOT_STARTED
            first_start = when if is_start else situations.started(self._person_time)[chosen]
            entered, _ = self._entering(State(target), situations.rows[chosen], first_start, when)
            theirs = np.stack([handed_over - timed, timed], axis=1)
            yield Term(entered, *theirs, summed.slot[chosen], summed.starts[chosen] | is_start)
        term = attrs.evolve(summed, influence=own[0], response=own[1])
        if (used := np.flatnonzero(term.uses(0) | term.uses(1))).size:
            yield term.take(used)

    def _deadlines(
        self, prospects: Prospects | None, wanted: Bools
    ) -> Iterator[tuple[int, Ints, Floats]]:
        """For each target: the `wanted` rows whose next deadline falls in the cell, and when."""
        timeline, cell = self._person_time.timeline, self._cell
        if prospects is None or timeline.before[cell.high] - timeline.before[cell.low] < 1.5:
            return
        due = prospects.due.min(axis=0)
        chosen = np.flatnonzero(wanted & (self._times[cell.low] < due) & (due < np.inf))
        last = timeline.opportunities.through(due[chosen])
        chosen = chosen[last < timeline.before[cell.high] + timeline.opportunities.slack]
        nearest = prospects.due[:, chosen].argmin(axis=0)
        for at in np.unique(nearest):
            yield prospects.targets[at], chosen[nearest == at], due[chosen[nearest == at]]
