"""What the estimand pays for events that recur, on the rows of a cell."""

import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.estimand import Rewards
from msinterv.engine.history.person_time import Cell, PersonTime


class Earnings:
    """Each such event closes a row, since it changes the count so far.

    Attributes
    ----------
    at_time_zero
        `(subjects,)`: what is earned before any decision on treatment.
    """

    def __init__(self, person_time: PersonTime, rewards: Rewards) -> None:
        cohort, timeline = person_time.cohort, person_time.timeline
        self._span, self.at_time_zero = len(timeline) + 1, np.zeros(len(cohort))
        self._paid: list[tuple[Ints, Floats]] = []
        # The tick after the one event that counts, if only a first does.
        self._done: Ints | None = None
        for events, amount in cohort.rewarded_events(rewards):
            later, earned = events.time > 0, amount * events.count
            self.at_time_zero[events.subject[~later]] += earned[~later]
            # A time on a trial's clock may be out by a rounding error.
            ticks = timeline.tick_after(events.time * (1 - 1e-12)) * later
            self._paid.append(((events.subject * self._span + ticks)[later], earned[later]))
            if rewards.first_event is not None:
                self._done = np.full(len(cohort), self._span)
                self._done[events.subject] = ticks

    def __bool__(self) -> bool:
        return bool(self._paid)

    def at_row_ends(self, cell: Cell, rows: Ints) -> Floats:
        """`(rows,)`: what the events that close them earn."""
        keys, found = cell.subject[rows] * self._span + cell.stop[rows], np.zeros(rows.size)
        for paid, earned in (each for each in self._paid if each[0].size):
            at = paid.searchsorted(keys).clip(max=paid.size - 1)
            found += earned[at] * (paid[at] == keys)
        return found

    def with_past(self, cell: Cell, rows: Ints, values: Floats) -> Floats:
        """From V on some first rows, `(times, rows)`, to all that their subjects can expect."""
        past = self.at_time_zero.copy()
        for paid, earned in self._paid:
            subjects, ticks = np.divmod(paid, self._span)
            past += np.bincount(subjects, earned * (ticks <= cell.low), past.size)
        can_earn = self.can_earn(cell, rows)
        return past[cell.subject[rows]] + (values if can_earn is None else values * can_earn)

    def can_earn(self, cell: Cell, rows: Ints) -> Bools | None:
        """`(rows,)`: whether a first event is still to come. None if any event counts."""
        return None if self._done is None else cell.first[rows] < self._done[cell.subject[rows]]
