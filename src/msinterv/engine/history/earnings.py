"""What the estimand pays before follow-up ends: for events that recur, and for moves.

A move that a strategy decides is paid along with V of its target, since the subject may not have
made it. So is a start of treatment. Any other move, like an event, is paid at the end of the row
that it closes.
"""

from collections.abc import Iterator

import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.estimand import amounts
from msinterv.contracts.treatments import FIRST_DRUG, NOT_STARTED, Move, state_of
from msinterv.data import payments
from msinterv.data.payments import Payments
from msinterv.engine.history.person_time import Cell, PersonTime
from msinterv.engine.history.rulebook import Rulebook
from msinterv.engine.history.situations import Situations
from msinterv.engine.recursion.payoffs import Payoffs


class Earnings:
    """Those of one estimand under one strategy."""

    def __init__(self, person_time: PersonTime, payoffs: Payoffs, rulebook: Rulebook) -> None:
        self._person_time, self.payoffs = person_time, payoffs
        rewards = self._rewards = payoffs.rewards
        cohort, self._model = person_time.cohort, person_time.cohort.model
        decided = rulebook.moves if self._model.treatment is None else [(NOT_STARTED, FIRST_DRUG)]
        self._decided = {(self._state(origin), self._state(target)) for origin, target in decided}
        self._at_row_ends = payments.for_events(cohort, rewards)
        moves = {} if self._model.treatment else payments.for_moves(cohort, rewards)
        # Where subjects start in several states, no rule decides in which.
        self._first_is_given = bool(moves) and not rulebook.starts_from_zero.all()
        at_openings = []
        for move, each in moves.items():
            is_decided = ((each.time > 0) | (not self._first_is_given)) & (move in self._decided)
            self._at_row_ends.append(each.take(np.flatnonzero(~is_decided)))
            at_openings.append(each.take(np.flatnonzero(is_decided)))
        self._span = len(person_time.timeline) + 1
        self._keys = [each.subject * self._span + self._ticks(each) for each in self._at_row_ends]

        # Where only a first event or entry pays: the tick from which a subject can earn no more.
        self._once, self._done = rewards.paid_once(self._model), None
        if rewards.first_event is not None or self._once is not None:
            self._done = np.full(len(cohort), self._span)
            firsts = [(each, 0) for each in self._at_row_ends] + [(each, 1) for each in at_openings]
            for each, delay in firsts:
                paid = each.lump > 0
                np.minimum.at(self._done, each.subject[paid], self._ticks(each)[paid] + delay)
            if self._once == self._model.initial:
                self._done[~cohort.starts_elsewhere()] = 0

    def _state(self, code: int) -> str:
        return state_of(self._model, code)

    def _ticks(self, paid: Payments) -> Ints:
        """Those at which the rows open that follow them. That is 0 for time 0."""
        timeline, times = self._person_time.timeline, paid.time * (1 - 1e-12)
        return np.where(times > 0, timeline.tick_from(times), 0)

    def before(self, tick: int, times: Floats) -> Floats:
        """`(times, subjects)`: what the rows that close by a tick have earned, or time 0 itself."""
        found = np.zeros((times.size, len(self._person_time.cohort)))
        for paid, keys in zip(self._at_row_ends, self._keys, strict=True):
            past = paid.take(np.flatnonzero(keys % self._span <= tick))
            found += past.totals(self._rewards, times, found.shape[1])
        return found

    def at_row_ends(self, cell: Cell) -> Iterator[tuple[Ints, Payments]]:
        """Some rows, and the payments that close them."""
        own = cell.subject * self._span + cell.stop if self._keys else np.empty(0, dtype=np.intp)
        for paid, keys in zip(self._at_row_ends, self._keys, strict=True):
            ticks = keys % self._span
            inside = np.flatnonzero((cell.low < ticks) & (ticks <= cell.high))
            if inside.size and own.size:
                rows = own.searchsorted(keys[inside]).clip(max=own.size - 1)
                here = cell.subject[rows] == paid.subject[inside]
                yield rows[here], paid.take(inside[here])

    def can_earn(self, situations: Situations) -> Bools | None:
        """`(rows,)`: whether what pays only once is still to come. None if nothing does."""
        if self._done is None:
            return None
        if self._state(situations.state.code) == self._once:
            return np.zeros(len(situations), dtype=bool)
        return situations.cell.ticks(situations.rows)[0] < self._done.take(situations.subjects)

    def for_endings(self, cell: Cell, rows: Ints, times: Floats) -> Floats:
        """`(times, rows)`: the rewards on rows that end in an event."""
        model, subjects = self._model, cell.subject[rows]
        when, found = self._person_time.ends[subjects], np.zeros((times.size, rows.size))
        moves = cell.label[rows].astype(np.intp) * len(model.absorbing) + cell.ending[rows]
        for move in np.flatnonzero(np.bincount(moves)).tolist():
            (label, cause), some = divmod(move, len(model.absorbing)), np.flatnonzero(moves == move)
            pair = self._state(label), model.absorbing[cause]
            found[:, some] = self._rewards.paid(*pair, when[some], times).T
        # Nothing is paid after a first event.
        return found if self._done is None else found * (cell.stop[rows] < self._done[subjects])

    def for_move(
        self, move: Move, cell: Cell, rows: Ints, when: Floats
    ) -> Iterator[tuple[Ints, Payments]]:
        """Those of the rows on which a move is paid along with V of its target, and how much."""
        pair = self._state(move[0]), self._state(move[1])
        if pair in self._decided and any(paid := amounts(self._rewards, *pair)):
            chosen = (when > 0) | (not self._first_is_given)
            if self._done is not None:
                chosen &= cell.first[rows] < self._done[cell.subject[rows]]
            among = np.flatnonzero(chosen)
            lump = np.full(among.size, paid[0])
            yield among, Payments(cell.subject[rows[among]], when[among], lump, paid[1])
