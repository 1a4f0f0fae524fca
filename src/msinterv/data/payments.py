"""What an estimand pays along the subjects' own paths, before their follow-up ends."""

from typing import NamedTuple

import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.estimand import Rewards, amounts
from msinterv.data.courses import Courses


class Payments(NamedTuple):
    """For the events of one kind, or the moves along one transition. Each array is `(payments,)`.

    Each pays `lump` at its time, and `rate` for each unit of time after it.
    """

    subject: Ints
    time: Floats
    lump: Floats
    rate: float = 0.0

    def by(self, rewards: Rewards, times: Floats) -> Floats:
        """`(times, payments)`: what each has paid by then."""
        # A time on a trial's clock may be out by a rounding error.
        in_time, found = self.time * (1 - 1e-12) <= times[:, None], self.lump
        if self.rate:
            found = found + self.rate * (rewards.clock(times)[:, None] - rewards.clock(self.time))
        return in_time * found

    def totals(self, rewards: Rewards, times: Floats, subjects: int) -> Floats:
        """`(times, subjects)`: the sums of `by`."""
        paid = (self.by(rewards, np.array([time]))[0] for time in times)
        return np.array([np.bincount(self.subject, each, subjects) for each in paid], dtype=float)

    def take(self, chosen: Ints) -> "Payments":
        return Payments(self.subject[chosen], self.time[chosen], self.lump[chosen], self.rate)


def for_events(cohort: Courses, rewards: Rewards) -> list[Payments]:
    """Those for the events that recur."""
    found = []
    for kind, amount in rewards.for_events.items():
        events = cohort.recurrences[kind]
        events = events if rewards.first_event is None else events.firsts()
        found.append(Payments(events.subject, events.time, amount * events.count))
    return found


def for_moves(cohort: Courses, rewards: Rewards) -> dict[tuple[str, str], Payments]:
    """Those for the moves between transient states. A reward on entry is paid once.

    Whoever starts in another state than the first counts as moving there at time 0.
    """
    states, (subject, time, state) = cohort.model.transient, cohort.entries()
    starts = np.diff(subject, prepend=-1) > 0
    origin = np.where(starts, 0, np.roll(state, 1))
    is_return = np.ones(subject.size, dtype=bool)
    is_return[np.unique(subject * len(states) + state, return_index=True)[1]] = False
    on_entry = np.array([rewards.on_entry.get(each, 0.0) for each in states])
    unearned = on_entry[state] * is_return + on_entry[0] * starts
    found, moves = {}, origin * len(states) + state
    for move in np.unique(moves[origin != state]).tolist():
        rows, pair = moves == move, (states[move // len(states)], states[move % len(states)])
        lump, rate = amounts(rewards, *pair)
        if rate or (lump - unearned[rows]).any():
            found[pair] = Payments(subject[rows], time[rows], lump - unearned[rows], rate)
    return found
