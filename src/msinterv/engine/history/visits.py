"""Visits, and whether treatment tends to change at them.

A change that is decided at visits has a probability at each one. No hazard that is smooth in time
fits that, so such a move gets two working models: one at visits, and one between them.
"""

from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Ints
from msinterv.data.history import History

# A move gets both if so many are made at visits, they are this share, and their rate this multiple.
_LEAST_MOVES, _LEAST_SHARE, _LEAST_RATE_RATIO = 10, 0.05, 2.0
# Above this share, too few moves come between visits to stand for a strategy that moves there.
_NEARLY_ALL = 0.75
_MOVES_IN_A_STRETCH, _MOST_STRETCHES = 40, 12
# A covariate that changes on this share of the rows, such as age, does not mark the visits.
_ALWAYS_CHANGING = 0.9


def visit_rows(history: History, opportunities: float) -> Bools:
    """`(rows of the history,)`: whether it is a visit.

    That is a row with a measurement. But a covariate that is recorded at most of the cohort's
    `opportunities` to change treatment may be carried forward, so there it is a new value.
    """
    found, later = np.zeros(history.time.size, dtype=bool), history.time > 0
    for name, measured in history.measured.items():
        rows = measured.rows
        if 2 * np.count_nonzero(rows) > opportunities:
            values = history.values[name].values
            rows = rows & np.append(False, values[1:] != values[:-1])
            if np.count_nonzero(rows & later) > _ALWAYS_CHANGING * np.count_nonzero(later):
                continue
        found |= rows
    return found


def stretch_ends(ticks: Ints) -> Ints:
    """The last ticks of all but the last of some stretches, which share these moves evenly."""
    stretches = np.clip(ticks.size // _MOVES_IN_A_STRETCH, 1, _MOST_STRETCHES)
    cuts = np.quantile(ticks, np.arange(1, stretches) / stretches, method="lower")
    return np.unique(cuts[cuts < ticks.max()]).astype(np.intp)


@attrs.frozen(eq=False, kw_only=True)
class AtVisits:
    """How a move that tends to be made at visits is spread over them.

    Attributes
    ----------
    share
        The share of the moves after time zero that are made at a visit.
    cuts
        The ticks that divide follow-up into stretches with a baseline probability each. Time zero
        is a stretch of its own.
    """

    share: float
    cuts: Ints

    @classmethod
    def of(cls, ticks: Ints, at_visit: Bools, visits: int, others: float, zero: int) -> Self | None:
        """From the `(moves,)` after time zero, and the numbers of opportunities at visits and not.

        None unless the move is made at visits notably often.
        """
        there, elsewhere = ticks[at_visit], np.count_nonzero(~at_visit)
        if there.size < max(_LEAST_MOVES, _LEAST_SHARE * ticks.size) or others < 1:
            return None
        # The margin of three standard errors keeps chance from deciding.
        least = there.size - 3 * np.sqrt(there.size) / 2
        if least / visits < _LEAST_RATE_RATIO * elsewhere / others:
            return None
        return cls(share=there.size / ticks.size, cuts=np.union1d(stretch_ends(there), zero))

    @property
    def nearly_all(self) -> bool:
        return self.share > _NEARLY_ALL
