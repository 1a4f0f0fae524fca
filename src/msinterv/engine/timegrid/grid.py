"""The time grid.

Follow-up is cut into cells. On the exact grid each distinct time is a cell of one step. On a
bounded grid a cell that pools several times has two steps, its early and its late half, and the
data are rounded symmetrically so that the first-order errors cancel (Strang splitting):

    other exits, early half -> treatment, whole cell -> other exits, late half -> censoring

Censoring runs from the middle of one cell to the middle of the next, and the next state is always
entered in the middle of the cell. Working models are fitted to the times as they are.

When treatment comes last in a tie, a treatment at one time is the first thing that happens on the
way to the next. It goes into that next time's cell, so the order within a cell stays as above. The
first cell then has no treatment, and a last cell is added for treatment at the end of follow-up.
Any other move at a cell's last time enters its state in the next cell too.
"""

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints, ratio
from msinterv.data.courses import Sojourns
from msinterv.engine.timegrid.ties import LaterSojourns


@attrs.frozen(eq=False, kw_only=True)
class Grid:
    """Cells, and the steps within them.

    Attributes
    ----------
    ends
        `(cells,)`: the last time in each cell.
    times
        `(cells,)`: when treatment starts, and the next state is entered.
    last_start, last_seen
        `(cells,)`: the last time at which the cell's treatment can start, and the last observed
        time up to then. Treatment gets no probability after it. Negative if it cannot start yet.
    pooled
        `(cells,)`: whether the cell holds more than one time.
    late_step
        `(cells,)`: the step that begins with treatment.
    step_ends, step_times, step_cell
        `(steps,)`: each step's last time, mean time and cell.
    at_cell_end
        `(steps,)`: the share of the step's exits that come at its cell's last time.
    resolution
        The smallest gap between two observed times.
    observed
        If treatment comes last in a tie, the data's distinct times from 0. Otherwise None.
    keeps_sides
        Whether a subject's own start stays on its true side of the ends of a later state's window.
    """

    ends: Floats
    times: Floats
    last_start: Floats
    last_seen: Floats
    pooled: Bools
    late_step: Ints
    step_ends: Floats
    step_times: Floats
    step_cell: Ints
    at_cell_end: Floats
    resolution: float
    observed: Floats | None = None
    keeps_sides: bool = False

    @property
    def treatment_last(self) -> bool:
        return self.observed is not None

    @property
    def first_start(self) -> int:
        """The first cell in which treatment can start."""
        return int(self.treatment_last)

    @property
    def follow_up_ends(self) -> Floats:
        """`ends`, without any cell that is only for treatment at the end of follow-up."""
        return self.ends[: self.ends.size - self.treatment_last]

    def counted_from(self, starts: Floats) -> Floats:
        """The first report time that comes after a treatment at each of these times."""
        return np.nextafter(starts, np.inf) if self.treatment_last else starts

    @property
    def exact(self) -> bool:
        return not self.pooled.any()

    def step(self, times: Floats) -> Ints:
        return self.step_ends.searchsorted(times)

    def place(self, sojourns: Sojourns, treatment: int | None) -> tuple[Ints, Ints]:
        """The cell in which each stay begins, and the step in which it ends."""
        step = self.step(sojourns.exit)
        late = self.late_step[self.step_cell[step]]
        step = step - ((sojourns.target < 0) & (step < late))
        if self.treatment_last:
            late = self.late_step[self._cell_after(sojourns.exit)]
        if treatment is not None:
            step = np.where(sojourns.target == treatment, late, step)
        if not isinstance(sojourns, LaterSojourns):
            entry = self.step_cell[self.step(sojourns.entry)]
            return entry, np.maximum(step, self.late_step[entry])
        entry = self._cell_after(sojourns.entry)
        # Someone who is censored as they enter has been at risk in no step.
        never_at_risk = (
            (sojourns.target < 0) & (sojourns.exit == sojourns.entry) & ~self.pooled[entry]
        )
        return entry, np.maximum(step, self.late_step[entry] - never_at_risk)

    def _cell_after(self, times: Floats) -> Ints:
        return self.ends.searchsorted(times, "right")


def make_grid(points: Floats, counts: Floats, mass: Floats, opens: Bools) -> Grid:
    """The grid whose cells begin where `opens` is true, halved by `mass`.

    `points` are the sorted times that matter, and `counts` the stays that end at each.
    """
    cell = np.cumsum(opens) - 1
    first = np.flatnonzero(opens)
    last = np.append(first[1:], points.size) - 1
    so_far = np.cumsum(mass)
    halfway = (so_far[first] - mass[first] + so_far[last]) / 2
    # An untied time goes by its middle. A tied one goes by its end, because treatment comes first
    # in a tie. The margin keeps rounding error from deciding.
    late = so_far - mass * np.where(counts > 1, 1e-9, 0.5 + 1e-9) > halfway[cell]
    late[last] = True
    step_first = np.flatnonzero(opens | (late & ~np.roll(late, 1)))
    step_last = np.append(step_first[1:], points.size) - 1
    late_step = np.flatnonzero(late[step_first])
    stays = np.add.reduceat(counts, step_first)
    mean = np.add.reduceat(counts * points, step_first) / np.maximum(stays, 1)
    seen = points[(counts > 0) | (points == 0)]
    at_cell_end = np.zeros(stays.size)
    at_cell_end[late_step] = np.where(last > first, ratio(counts[last], stays[late_step], 0.0), 1.0)
    return Grid(
        ends=points[last],
        times=points[step_first[late_step]],
        last_start=points[last],
        last_seen=seen[np.searchsorted(seen, points[last], side="right") - 1],
        pooled=last > first,
        late_step=late_step,
        step_ends=points[step_last],
        step_times=np.clip(mean, points[step_first], points[step_last]),
        step_cell=cell[step_first],
        at_cell_end=at_cell_end,
        resolution=smallest_gap(seen),
    )


def with_treatment_last(grid: Grid, points: Floats, counts: Floats, observed: Floats) -> Grid:
    """The grid that was made of `points`, with each cell's treatment one point earlier."""
    earlier = np.append(-np.inf, points)
    last_start = earlier[points.searchsorted(grid.ends)]
    seen = np.append(-np.inf, points[(counts > 0) | (points == 0)])
    return attrs.evolve(
        grid,
        times=earlier[points.searchsorted(grid.times)].clip(0),
        last_start=last_start,
        last_seen=seen[seen.searchsorted(last_start, side="right") - 1],
        resolution=smallest_gap(observed),
        observed=observed,
    )


def smallest_gap(times: Floats) -> float:
    return float(np.diff(times).min()) if times.size > 1 else 1.0
