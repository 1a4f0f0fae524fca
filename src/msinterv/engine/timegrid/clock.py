"""The grid as an intervention sees it: counted from one entry into its state."""

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv._util.times import snap
from msinterv.contracts.intervention import Intervention
from msinterv.engine.timegrid.grid import Grid


@attrs.frozen(eq=False)
class Clock:
    """The columns that a transform is shown, for the cells from one entry on.

    A window that counts from entry into a later state can end inside a pooled cell. That cell is
    then shown as several columns, which share its probability in proportion to their length.

    Attributes
    ----------
    times, cell, share
        `(columns,)`: the time since entry, the cell, and how much of the cell has passed. The last
        two are None if the columns are the cells.
    """

    times: Floats
    cell: Ints | None = None
    share: Floats | None = None

    def spread(self, curve: Floats) -> Floats:
        """From `(subjects, 1 + cells)`, with the value before entry, to the columns."""
        if self.cell is None or self.share is None:
            return curve[:, 1:]
        before, after = curve[:, self.cell], curve[:, self.cell + 1]
        return np.where(self.share == 1, after, before + self.share * (after - before))

    def collect(self, curve: Floats) -> Floats:
        """From the columns to `(subjects, cells)`."""
        if self.cell is None:
            return curve
        return curve[:, np.diff(self.cell, append=-1) != 0]

    @property
    def width(self) -> Floats | float:
        """`(columns,)`: the share of its cell that each column stands for."""
        if self.cell is None or self.share is None:
            return 1.0
        return self.share - np.append(0.0, self.share[:-1] * (self.cell[1:] == self.cell[:-1]))


def knots_of(change: Intervention | None) -> Floats:
    """The times that an intervention names, in order."""
    named = () if change is None else change.grid_times()
    return np.array(sorted({float(each) for each in named if 0 <= each < np.inf}))


def clock(grid: Grid, entry_cell: int, change: Intervention) -> Clock:
    """The clock that starts with an entry in this cell."""
    entry, knots = grid.times[entry_cell], knots_of(change)
    times = snap(grid.times[entry_cell:] - entry, knots, entry)
    if grid.observed is not None and change.has_influence_function:
        # A treatment that was put just before its recorded time keeps its side of a window's end.
        starts = grid.times[entry_cell:]
        recorded = grid.observed.take(grid.observed.searchsorted(starts), mode="clip")
        moved = (recorded > starts) & (starts == grid.last_seen[entry_cell:])
        since = np.where(moved, recorded, starts)
        since = snap(since - since[0], knots, entry)
        across = knots.searchsorted(np.minimum(times, since)) < knots.searchsorted(since, "right")
        times = np.maximum.accumulate(np.where(across, since, times))
    if entry_cell <= grid.first_start or not knots.size or grid.exact:
        return Clock(times)
    ends = snap(grid.last_start[entry_cell:] - entry, knots, entry)
    inside: dict[int, list[float]] = {}
    for knot, cell in zip(knots.tolist(), ends.searchsorted(knots).tolist(), strict=True):
        if cell < ends.size and grid.pooled[entry_cell + cell]:
            inside.setdefault(cell, []).append(knot)
    columns: list[tuple[float, int, float]] = []
    for cell, cuts in inside.items():
        low, high = ends[cell - 1] if cell else -grid.resolution, ends[cell]
        previous, filled = max(low, 0.0), 0.0
        for knot in cuts:
            if knot > previous:
                # With tied times, those at the knot itself belong to the knot's own column.
                filled = max(filled, (knot - grid.resolution - low) / (high - low))
                columns.append(((previous + knot) / 2 if cell or previous else 0.0, cell, filled))
            previous, filled = knot, (knot - low) / (high - low)
            columns.append((knot, cell, filled))
        if high > previous:
            columns.append(((previous + high) / 2, cell, 1.0))
    whole = np.column_stack([times, np.arange(times.size), np.ones(times.size)])
    every = np.vstack([np.delete(whole, list(inside), axis=0), *columns])
    at, cells, shares = every[every[:, 1].argsort(kind="stable")].T.copy()
    # A start that is shown at its recorded time may lie past the next cell's first column.
    return Clock(np.maximum.accumulate(at), cells.astype(np.intp), shares)
