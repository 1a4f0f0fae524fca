"""What each simulated path has earned by the report times, however it was simulated."""

from collections.abc import Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.estimand import Rewards
from msinterv.contracts.model import MultistateModel


@attrs.frozen(eq=False)
class SimulatedPaths:
    """Uncensored paths of some `subjects`.

    Attributes
    ----------
    entries
        Entries into states, as `(subjects, times, positions in model.states)`. Each subject's come
        in order of time, from their first state on.
    recurrences
        The events that recur, as `(kind, subjects, times)`.
    """

    model: MultistateModel
    subjects: int
    entries: Sequence[tuple[Ints, Floats, Ints]]
    recurrences: Sequence[tuple[str, Ints, Floats]] = ()

    def earned(self, rewards: Rewards, times: Floats) -> Floats:
        """`(subjects, times)`: for the states that were entered, and for the events that recur."""
        subject, entry, state = map(np.concatenate, zip(*self.entries, strict=True))
        order = subject.argsort(kind="stable")
        subject, entry, state = subject[order], entry[order], state[order]
        following = np.where(np.diff(subject, append=-1) == 0, np.roll(entry, -1), np.inf)
        exit = np.maximum(entry, following)

        def clock(when: Floats) -> Floats:
            until = np.minimum(when[:, None], times)
            return np.reshape(rewards.clock(until.ravel()), until.shape)

        total = np.zeros((self.subjects, times.size))
        for position, name in enumerate(self.model.states):
            rows = np.flatnonzero(state == position)
            first = rows[np.diff(subject[rows], prepend=-1) > 0]
            if name in rewards.on_entry:
                total[subject[first]] += rewards.on_entry[name] * (entry[first, None] <= times)
            if name in rewards.at_time:
                there = (entry[rows, None] <= times) & (times < exit[rows, None])
                _add(total, subject[rows], rewards.at_time[name] * there)
            if name in rewards.per_time:
                spent = clock(exit[rows]) - clock(entry[rows])
                _add(total, subject[rows], rewards.per_time[name] * spent)
        for kind, who, when in self.recurrences:
            total[who] += rewards.for_events.get(kind, 0.0) * (when[:, None] <= times)
        return total if rewards.first_event is None else total.clip(max=1)


def _add(total: Floats, subjects: Ints, amounts: Floats) -> None:
    """Add `(stays, times)` to `(subjects, times)`. The `subjects` are sorted, and may repeat."""
    if np.diff(subjects).all():
        total[subjects] += amounts
    else:
        np.add.at(total, subjects, amounts)
