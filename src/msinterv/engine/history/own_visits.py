"""Visits that come at each subject's own times, and at which treatment tends to start.

Where treatment is started on the day of a measurement, its hazard has an atom at each such visit.
No smooth hazard fits that, so those starts get a working model of their own: the chance of starting
at a visit. If most subjects share every visit, the timeline's atoms are enough.
"""

from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.data.cohort import Cohort
from msinterv.engine.analysis import last_seen

# The starts at visits get a model if they are this many, this share, and twice what chance gives.
_LEAST_STARTS, _LEAST_SHARE = 10, 0.05
# Above this share, too few starts come between visits to stand for a strategy that starts there.
_NEARLY_ALL = 0.75
_STARTS_IN_A_STRETCH, _MOST_STRETCHES = 40, 12


@attrs.frozen(eq=False, kw_only=True)
class OwnVisits:
    """The visits of a cohort in which that happens, any shared ones included.

    Attributes
    ----------
    rows
        `(rows of the history,)`: whether it is one.
    starts
        `(treated subjects,)`: whether treatment starts at one.
    share
        The share of the starts that do, apart from those at shared visits such as baseline.
    cuts
        The times that divide follow-up into the periods of their working model. Time 0 is one.
    """

    rows: Bools
    starts: Bools
    share: float
    cuts: Floats

    @classmethod
    def of(cls, cohort: Cohort) -> Self | None:
        """None unless treatment starts at them notably often."""
        if (history := cohort.history) is None:
            return None
        treated = cohort.visits[cohort.model.transient[1]]
        measured = np.any([each.rows for each in history.measured.values()], axis=0)
        times, followed = np.sort(history.time[measured]), np.sort(last_seen(cohort))

        def seen(at: Floats) -> Floats:
            """The share of those under follow-up who are measured at each of these times."""
            count = times.searchsorted(at, "right") - times.searchsorted(at)
            return count / (followed.size - followed.searchsorted(at)).clip(1)

        start = np.full(len(cohort), np.nan)
        start[treated.subject] = treated.entry
        at_start = history.subject[measured & (history.time == start[history.subject])]
        chance = seen(treated.entry)
        starts, unshared = np.isin(treated.subject, at_start), chance < 0.5
        own = treated.entry[starts & unshared]
        by_chance, everyone = chance[unshared].sum(), unshared.sum()
        if own.size < max(_LEAST_STARTS, _LEAST_SHARE * everyone, 2 * by_chance):
            return None
        stretches = np.clip(own.size // _STARTS_IN_A_STRETCH, 1, _MOST_STRETCHES)
        cuts = np.union1d(np.quantile(own, np.arange(1, stretches) / stretches), 0.0)
        return cls(rows=measured, starts=starts, share=own.size / everyone, cuts=cuts)

    @property
    def nearly_all(self) -> bool:
        return self.share > _NEARLY_ALL

    def period(self, times: Floats) -> Ints:
        """The working model's clock, from 0."""
        return self.cuts.searchsorted(times)
