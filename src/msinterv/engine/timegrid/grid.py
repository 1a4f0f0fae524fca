"""The time grid.

Follow-up is cut into cells. On the exact grid each distinct time is a cell of one step. On a
bounded grid a cell that pools several times has two steps, its early and its late half, and the
data are rounded symmetrically so that the first-order errors cancel (Strang splitting):

    other exits, early half -> treatment, whole cell -> other exits, late half -> censoring

Censoring runs from the middle of one cell to the middle of the next, and the next state is always
entered in the middle of the cell. Working models are fitted to the times as they are.
"""

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.data.cohort import Visits


@attrs.frozen(eq=False, kw_only=True)
class Grid:
    """Cells, and the steps within them.

    Attributes
    ----------
    ends
        `(cells,)`: the last time in each cell.
    times
        `(cells,)`: when treatment starts, and the next state is entered.
    last_seen
        `(cells,)`: the last observed time so far. Treatment gets no probability after it.
    pooled
        `(cells,)`: whether the cell holds more than one time.
    late_step
        `(cells,)`: the step that begins with treatment.
    step_ends, step_times, step_cell
        `(steps,)`: each step's last time, mean time and cell.
    resolution
        The smallest gap between two observed times.
    """

    ends: Floats
    times: Floats
    last_seen: Floats
    pooled: Bools
    late_step: Ints
    step_ends: Floats
    step_times: Floats
    step_cell: Ints
    resolution: float

    @property
    def exact(self) -> bool:
        return not self.pooled.any()

    def step(self, times: Floats) -> Ints:
        return np.searchsorted(self.step_ends, times)

    def place(self, visits: Visits, lead: int | None) -> tuple[Ints, Ints]:
        """The cell in which each stay begins, and the step in which it ends."""
        entry = self.step_cell[self.step(visits.entry)]
        step = self.step(visits.exit)
        late = self.late_step[self.step_cell[step]]
        step = step - ((visits.target < 0) & (step < late))
        if lead is not None:
            step = np.where(visits.target == lead, late, step)
        return entry, np.maximum(step, self.late_step[entry])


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
    return Grid(
        ends=points[last],
        times=points[step_first[late_step]],
        last_seen=seen[np.searchsorted(seen, points[last], side="right") - 1],
        pooled=last > first,
        late_step=late_step,
        step_ends=points[step_last],
        step_times=np.clip(mean, points[step_first], points[step_last]),
        step_cell=cell[step_first],
        resolution=float(np.diff(seen).min()) if seen.size > 1 else 1.0,
    )
