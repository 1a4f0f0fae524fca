"""The cells of the value regressions, made by merging those of the analysis's grid.

A cell from b to b' holds the treatments in [b, b') and the exits in (b, b']. That puts treatment
last in a tie. To put it first, every exit is moved an instant later. An atom is a cell of one
instant: it holds one opportunity of treatment, and no time passes in it.
"""

import functools
from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.times import snap
from msinterv.data.cohort import Cohort
from msinterv.engine.history.opportunities import Opportunities
from msinterv.engine.history.own_visits import OwnVisits
from msinterv.engine.timegrid.grid import Grid

_CELLS = 24
# Tied data get an atom for each opportunity, up to this many. So does any lattice of a few.
_MOST_ATOMS, _FEW_ATOMS = 150, 24
# The hazard of treatment is taken as constant over stretches that hold at least this many starts.
_STARTS_IN_A_POOL = 10
# Far below the gap between any two merged times, and far above rounding error.
_INSTANT = 2.0**-46


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Timeline:
    """Cells up to the last report time.

    Attributes
    ----------
    edges
        `(cells + 1,)`.
    atom, alone
        `(cells,)`: whether it is an atom, and whether an atom with a fitted hazard of its own.
    pool
        `(cells, 2)`: the ends of the stretch over which its hazard of treatment is pooled.
    reports
        `(times,)`: the edge of each report time.
    moments
        Every distinct time in the data, in order.
    own_visits
        Those at which treatment tends to start, if there are any.
    instant, delay
        The length of an atom, and how much later than recorded an exit is placed.
    """

    edges: Floats
    atom: Bools
    alone: Bools
    pool: Floats
    reports: Ints
    opportunities: Opportunities
    moments: Floats
    own_visits: OwnVisits | None
    instant: float
    delay: float

    @classmethod
    def of(cls, cohort: Cohort, grid: Grid, times: Floats, knots: Floats, merge: bool) -> Self:
        """`knots` are the times that the strategies name. Without `merge`, no cells are merged."""
        untreated, treated = (cohort.visits[state] for state in cohort.model.transient)
        starts, exits = treated.entry, np.append(untreated.exit, treated.exit)
        stops = np.empty(0) if cohort.stopped is None else cohort.stopped[cohort.stopped < np.inf]
        measured = np.zeros(1) if cohort.history is None else np.unique(cohort.history.time)
        moments = np.unique(np.concatenate([exits, stops, measured]))
        known = np.union1d(moments, times)
        knots = snap(knots, known)
        opportunities = Opportunities.of(starts, exits, np.union1d(known, knots), cohort.in_periods)
        instant = _INSTANT * (known[-1] or 1.0)
        delay = 2 * instant * (cohort.ties == "treatment_first")
        end = times[-1] + delay

        ends, alone = snap(grid.follow_up_ends, known), _heaps(starts)
        ends = ends[ends <= times[-1]]
        lattice = opportunities.times
        if lattice is not None and (lattice := lattice[lattice < end]).size <= (
            _MOST_ATOMS if opportunities.tied else _FEW_ATOMS
        ):
            # Too few starts at a single time leave its hazard to a pool.
            alone = lattice if opportunities.tied or grid.exact else alone
            knots, merge = np.append(knots, lattice), merge and not np.isin(ends, lattice).all()
        atoms = np.union1d(alone, knots)
        atoms = atoms[atoms < end]
        stride = max(round(ends.size / _CELLS), 1) if merge else 1
        later = np.concatenate([ends[::-stride], times, _heaps(exits)]) + delay
        origin = [-instant] * bool(not delay and (times[0] == 0 or (exits == 0).any()))
        edges = np.unique(np.concatenate([origin, [0.0], atoms, atoms + instant, later]))
        edges = edges[edges <= end]
        is_alone, own = np.isin(edges[:-1], alone), OwnVisits.of(cohort)
        pooled = starts if own is None or own.nearly_all else starts[~own.starts]
        return cls(
            edges=edges,
            atom=np.isin(edges[:-1], atoms),
            alone=is_alone,
            pool=_pools(edges, is_alone, np.sort(pooled)),
            reports=edges.searchsorted(times + delay),
            opportunities=opportunities,
            moments=moments,
            own_visits=own,
            instant=instant,
            delay=delay,
        )

    def __len__(self) -> int:
        return self.atom.size

    def just_after(self, times: Floats) -> Floats:
        """The end of the one opportunity of treatment at each of these times."""
        if self.opportunities.times is not None:
            return times + self.instant
        in_atom = np.isin(times, self.edges[:-1][self.atom])
        return times + np.where(in_atom, self.instant, self.opportunities.spacing)

    def active(self, cell: int) -> slice:
        """The report times by which the cell is over."""
        return slice(int(self.reports.searchsorted(cell, "right")), self.reports.size)

    def count(self, cell: int, start: Floats, stop: Floats) -> Floats:
        """The opportunities from each `start` until just before its `stop`, within a cell."""
        if self.atom[cell] and self.opportunities.times is None:
            return (stop > start).astype(float)
        return self.opportunities.before(stop.clip(0)) - self.opportunities.before(start.clip(0))

    def size(self, cell: int) -> float:
        """The opportunities in a whole cell."""
        return self._sizes[cell]

    @functools.cached_property
    def _sizes(self) -> list[float]:
        ends = self.edges[:, None]
        return [float(self.count(c, ends[c], ends[c + 1])[0]) for c in range(len(self))]

    def moment_from(self, times: Floats, *, exits: bool = False, closed: bool = True) -> Ints:
        """The first of the `moments` after each time, or at it if `closed`; perhaps as `exits`."""
        return self.moments.searchsorted(
            times - self.delay * exits + self.instant / 4 * (-1 if closed else 1)
        )


def _heaps(times: Floats) -> Floats:
    """The times that hold far more than their share, such as baseline or the end of a study."""
    distinct, counts = np.unique(times, return_counts=True)
    if distinct.size == 1:
        return distinct
    typical = np.sort(counts)[(counts.size - 1) // 2] if counts.size else 0
    return distinct[counts >= max(5 * typical, 0.02 * times.size)]


def _pools(edges: Floats, alone: Bools, starts: Floats) -> Floats:
    """Runs of cells with enough starts between them. An atom that is `alone` ends a run."""
    so_far, pool = starts.searchsorted(edges), np.column_stack([edges[:-1], edges[1:]])
    first = 0
    for cell in range(alone.size):
        last = cell + 1 + int(np.append(alone[cell + 1 :], True).argmax())
        held, ahead = so_far[cell + 1] - so_far[first], so_far[last] - so_far[cell + 1]
        if alone[cell] or last == cell + 1 or min(held, ahead) >= _STARTS_IN_A_POOL:
            pool[first : cell + 1] = edges[first], edges[cell + 1]
            first = cell + 1
    return pool
