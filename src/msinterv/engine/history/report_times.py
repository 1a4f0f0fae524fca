"""The report times on a strategy's cells, and those of them that get value regressions.

An influence value is the weighted rewards plus an augmentation, which is made of the regressions
and has mean zero if the weights are right. Where three or more report times share a cell, and
events have been many, only the first and the last get regressions. The others have their own
weighted rewards, and an augmentation between those two. So hundreds of times cost little more than
two in each cell.
"""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints, ratio
from msinterv.contracts.estimand import amounts
from msinterv.engine.history.person_time import PersonTime
from msinterv.engine.recursion.payoffs import Payoffs

# With fewer events so far, one more can move a regression enough to show in the estimate.
_ENOUGH_EVENTS = 500


@attrs.frozen(eq=False)
class ReportTimes:
    """The report `times`, the `ticks` after them, and the positions of the `regressed` ones."""

    times: Floats
    ticks: Ints
    regressed: Ints

    @classmethod
    def of(
        cls, times: Floats, person_time: PersonTime, edges: Ints, estimands: Sequence[Payoffs]
    ) -> Self:
        ticks = person_time.timeline.tick_after(times)
        apart = np.diff(edges.searchsorted(ticks), prepend=-1, append=-1) != 0
        regressed = apart[:-1] | apart[1:] | any(map(_pays_for_moves, estimands))
        if not regressed.all():
            regressed |= times <= _time_of_enough_events(person_time)
        return cls(times, ticks, np.flatnonzero(regressed))

    @property
    def all_regressed(self) -> bool:
        return self.regressed.size == self.times.size

    def ending_at(self, tick: int) -> slice:
        """The regressed times that have this tick, by their positions among the regressed."""
        ticks = self.ticks[self.regressed]
        return slice(int(ticks.searchsorted(tick)), int(ticks.searchsorted(tick, "right")))

    def served_by(self, regressed: slice) -> slice:
        """The positions of some regressed times, and of the others that come just before them."""
        stops = np.append(0, self.regressed + 1)
        return slice(int(stops[regressed.start]), int(stops[regressed.stop]))

    def interpolated(self, values: Floats, progress: Floats) -> Floats:
        """From `(regressed times, subjects)` to `(times, subjects)`.

        Between two regressed times, the values move in step with the `(times,)` of `progress`.
        """
        positions = np.arange(self.times.size)
        before = self.regressed.searchsorted(positions, "right") - 1
        after = self.regressed.searchsorted(positions)
        gone, whole = (
            each - progress[self.regressed[before]]
            for each in (progress, progress[self.regressed[after]])
        )
        shares = ratio(gone * np.sign(whole), np.abs(whole), 0.0).clip(0, 1)
        found = np.empty((self.times.size, values.shape[1]))
        for at, share in enumerate(shares):
            found[at] = (1 - share) * values[before[at]] + share * values[after[at]]
        return found


def _pays_for_moves(payoffs: Payoffs) -> bool:
    """Such moves are paid at their mean time along a row, so no report time may fall within one."""
    moves = (each for each in payoffs.model.transitions if each[1] in payoffs.model.transient)
    return any(any(amounts(payoffs.rewards, *each)) for each in moves)


def _time_of_enough_events(person_time: PersonTime) -> float:
    """When even the rarest kind of event has happened often enough, or infinity."""
    ends, cause = person_time.ends, person_time.cause
    kinds = [ends[cause == each] for each in np.unique(cause[cause >= 0])]
    kinds += [each.time for each in person_time.cohort.recurrences.values() if each.time.size]
    if not kinds or min(map(len, kinds)) < _ENOUGH_EVENTS:
        return np.inf
    return float(max(np.partition(each, _ENOUGH_EVENTS - 1)[_ENOUGH_EVENTS - 1] for each in kinds))
