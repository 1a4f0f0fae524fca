"""The order of what happens at one time, and the cells of the value regressions.

The data's distinct times are numbered, and each number is a *tick*. In a tick the covariates are
measured, then treatment may change, then the event may happen, and then censoring. If treatment
comes last in a tie, a tick's events and censoring are those recorded at the next distinct time.
"""

import itertools
from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.times import snap
from msinterv.data.records import Records
from msinterv.engine.history.opportunities import Opportunities

_CELLS, _CELLS_IN_A_WINDOW = 24, 4
# Tied times, or visits that everyone shares, each begin a cell if they are at most this many.
_MOST_PERIODS = 150


@attrs.frozen(eq=False, kw_only=True)
class Timeline:
    """The ticks of a cohort. Nothing here depends on the strategies or the report times.

    Attributes
    ----------
    times, before
        `(ticks + 1,)`: when each begins, and how many opportunities to change treatment precede it.
    zero
        The tick of the first treatment. It is 1 if some events or censoring at time 0 come first.
    in_periods
        Whether everything happens at whole periods, however the table was laid out.
    common
        `(ticks + 1,)`: whether so many change treatment in it that it has a hazard of its own.
    shared_visits
        The ticks at which most of those under follow-up are measured.
    """

    times: Floats
    before: Floats
    zero: int
    treatment_last: bool
    in_periods: bool
    opportunities: Opportunities
    common: Bools
    shared_visits: Ints

    @classmethod
    def of(
        cls,
        cohort: Records,
        ends: Floats,
        measured: tuple[Floats, Floats | Ints],
        others: Floats | None = None,
        opportunities: Opportunities | None = None,
    ) -> Self:
        """`ends` is `(subjects,)`: when follow-up ends.

        `measured` has the distinct times of the measurements, and how many each has. `others` are
        further times that need a tick. By default the `opportunities` follow from the data.
        """
        treatments, (visit_times, visitors) = cohort.course_of_treatment(), measured
        times = np.unique(np.concatenate([ends, treatments.time, visit_times]))
        times = times if others is None else np.union1d(times, others)
        if opportunities is None:
            opportunities = Opportunities.of(treatments.time, ends, times, cohort.in_periods)
        lattice = np.empty(0) if opportunities.times is None else opportunities.times
        last = cohort.ties == "treatment_last"
        zero = int(last and (ends == 0).any())
        times = np.union1d(times, lattice)
        times = np.concatenate([[0.0] * zero, times, [times[-1] + opportunities.spacing]])
        common = np.append(_heaps(treatments.time), _heaps(treatments.time[treatments.time > 0]))
        if few := opportunities.tied and lattice.size <= _MOST_PERIODS + 1:
            common = lattice
        followed = ends.size - np.sort(ends).searchsorted(visit_times)
        return cls(
            times=times,
            before=opportunities.before(times),
            zero=zero,
            treatment_last=last,
            in_periods=cohort.in_periods or (few and times.size - zero <= lattice.size + 1),
            opportunities=opportunities,
            common=np.isin(times, common) & (np.arange(times.size) >= zero),
            shared_visits=times.searchsorted(visit_times[2 * visitors > followed], "right") - 1,
        )

    def __len__(self) -> int:
        return self.times.size - 1

    @property
    def exit_times(self) -> Floats:
        """`(ticks,)`: when the events and the censoring in each were recorded."""
        return self.times[1:] if self.treatment_last else self.times[:-1]

    def tick_from(self, times: Floats) -> Ints:
        """The first tick in which treatment can change at or after each time."""
        return np.maximum(self.times.searchsorted(times), self.zero)

    def tick_after(self, times: Floats) -> Ints:
        """The first tick that comes after the events of each time."""
        if self.treatment_last:
            return self.tick_from(times)
        return self.times.searchsorted(times, "right")

    def edges(self, grid: str | int, ends: Floats, happenings: Floats) -> Ints:
        """The ticks at which a cell begins, and the end. `grid` is as `estimate` takes it.

        The cells are about equal in a blend of time and of the `happenings`, the times of the
        events and the changes of treatment. They are shorter early on, where most reports are.
        """
        if grid == "exact":
            return np.arange(len(self) + 1)
        opens = np.flatnonzero(np.diff(self.before)) if self.opportunities.coarse else np.empty(0)
        required: list[ArrayLike] = [
            [0, self.zero, len(self)],
            np.flatnonzero(self.common),
            self.tick_after(_heaps(ends)),
            opens if opens.size <= _CELLS else [],
            self.shared_visits if self.shared_visits.size <= _MOST_PERIODS else [],
        ]
        elapsed = (self.times / (np.quantile(ends, 0.95) or 1.0)).clip(max=1)
        passed = np.sort(happenings).searchsorted(self.times) / max(happenings.size, 1)
        cells = _CELLS if isinstance(grid, str) else grid
        size = cells * (elapsed + np.sqrt(elapsed) + passed) / 3
        return _divided(np.unique(np.concatenate(required)).astype(np.intp), size)

    def with_named_times(self, edges: Ints, named: Floats) -> tuple[Ints, dict[int, float]]:
        """The edges with those that a strategy needs, and the time that it names at each."""
        ticks = self.tick_from(snap(named, self.times)).clip(max=len(self))
        edges = np.union1d(edges, ticks)
        for first, stop in itertools.pairwise(ticks):
            if np.count_nonzero((first <= edges) & (edges < stop)) < _CELLS_IN_A_WINDOW:
                inside = np.linspace(self.times[first], self.times[stop], _CELLS_IN_A_WINDOW + 1)
                edges = np.union1d(edges, self.tick_from(inside[1:-1]))
        return edges, dict(zip(ticks.tolist()[::-1], named.tolist()[::-1], strict=True))


def _divided(required: Ints, size: Floats) -> Ints:
    """Cut the stretches between `required` ticks into cells in which `size` grows by about 1."""
    found = [required]
    for first, stop in itertools.pairwise(required):
        if (cells := round(size[stop] - size[first])) > 1:
            cuts = np.linspace(size[first], size[stop], cells + 1)[1:-1]
            found.append(size.searchsorted(cuts - 1e-9).clip(first, stop))
    return np.unique(np.concatenate(found))


def _heaps(times: Floats) -> Floats:
    """The times that hold far more than their share, such as baseline or the end of a study."""
    distinct, counts = np.unique(times, return_counts=True)
    if distinct.size == 1:
        return distinct
    typical = np.sort(counts)[(counts.size - 1) // 2] if counts.size else 0
    return distinct[counts >= max(5 * typical, 0.02 * times.size)]
