"""The times at which treatment can change: each period, each day, or any time at all.

Continuous time counts as a very fine lattice, so one set of formulas serves all three.
"""

from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv._util.times import snap

_FINEST = 1e-9
_LARGEST_LATTICE = 1_000_000
# Times count as tied once the typical time of treatment is shared by this many subjects.
_TIED = 3
# Starts that share times on a lattice of at most this many steps are in periods, however few.
_MOST_PERIODS = 150


@attrs.frozen(eq=False)
class Opportunities:
    """When treatment can change.

    Attributes
    ----------
    spacing
        The time that one opportunity stands for.
    times
        `(opportunities,)`: up to the end of follow-up. None in continuous time.
    tied
        Whether single opportunities hold enough starts for a hazard of their own.
    coarse
        Whether a single opportunity has a chance of treatment that the data can show.
    """

    spacing: float
    times: Floats | None
    tied: bool
    coarse: bool

    @classmethod
    def of(cls, starts: Floats, exits: Floats, known: Floats, in_periods: bool) -> Self:
        """From the times of the changes and of leaving. `known` has all distinct times, sorted."""
        distinct, counts = np.unique(starts, return_counts=True)
        tied = in_periods or (distinct.size > 1 and np.median(counts) >= _TIED)
        spacing = 1.0 if in_periods else _spacing(distinct)
        coarse = bool(tied or (spacing and _in_steps(distinct, counts, spacing)))
        if not coarse:
            spacing = _spacing(np.append(distinct, exits))
        if spacing and known[-1] / spacing < _LARGEST_LATTICE:
            steps = np.arange(int(known[-1] / spacing + 1e-6) + 1)
            lattice = snap((spacing * steps).astype(float), known, 1e4 * spacing)
            # Visits at 0, 1, 3, 6 and 12 are whole numbers too, but nothing can happen between.
            if not tied or in_periods or distinct[-1] / spacing < 2 * distinct.size:
                return cls(spacing, lattice, bool(tied), coarse)
        if tied:
            return cls(float(np.median(np.diff(distinct))), distinct, True, True)
        return cls(_FINEST * (known[-1] or 1.0), None, False, False)

    @property
    def slack(self) -> float:
        """Counts of opportunities that differ by less are equal. Continuous time may be one out."""
        return 1.5 if self.times is None else 0.5

    def before(self, times: Floats) -> Floats:
        """How many come before each time."""
        if self.times is None:
            return times / self.spacing
        return self.times.searchsorted(times).astype(float)

    def through(self, times: Floats) -> Floats:
        """How many come by each time. After the last, they go on at the usual spacing."""
        if self.times is None:
            return times / self.spacing + 1
        times = times + 1e-6 * self.spacing
        later = np.floor((times - self.times[-1]).clip(0) / self.spacing)
        return self.times.searchsorted(times) + later


def _in_steps(distinct: Floats, counts: Ints, spacing: float) -> bool:
    """Whether the starts after time 0 lie on a short lattice, and most share their time."""
    later = counts[distinct > 0]
    return distinct[-1] / spacing <= _MOST_PERIODS and later[later > 1].sum() > later.sum() / 2


def _spacing(times: Floats) -> float | None:
    """The step of the lattice from 0 on which these times lie, if they lie on one."""
    distinct = np.union1d(times, 0.0)
    if distinct.size < 2:
        return None
    gap = np.diff(distinct).min()
    # A few scattered days need not hold two that are neighbours.
    for parts in range(1, 11):
        steps = np.round(distinct[-1] / gap * parts)
        counts = distinct * (steps / distinct[-1])
        if steps < _LARGEST_LATTICE and np.abs(counts - counts.round()).max() < 1e-6:
            return float(distinct[-1] / steps)
    return None
