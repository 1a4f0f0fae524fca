"""Applying an intervention to a block of curves, and differentiating it."""

import attrs
import numpy as np
import pandas as pd

from msinterv._arrays import Floats, Ints
from msinterv._times import snap
from msinterv.engine.grid import Grid
from msinterv.errors import PluginError
from msinterv.interventions.base import Intervention

NO_SUPPORT = (
    "That puts probability where the data have none, so it has no influence function. Make "
    "`transform` drop only where `untreated` drops, or set `has_influence_function` to False to "
    "get a plug-in estimate with a bootstrap interval."
)

_ROUNDING = 1e-9
# Near the cube root of the machine precision, less a margin for narrow windows.
_NUDGE = 2e-6


def _shaped(change: Intervention, method: str, answer: object, like: Floats) -> Floats:
    who = f"The intervention {type(change).__name__}"
    try:
        array = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(())
    if array.shape != like.shape:
        got = f"shape {array.shape}" if array.ndim else type(answer).__name__
        raise PluginError(
            f"{who} returned {got} from `{method}`. It must return an array of the shape of "
            f"`untreated`, {like.shape}."
        )
    if not np.isfinite(array.sum()):
        raise PluginError(
            f"{who} returned missing or infinite values from `{method}`. Check for a division by "
            "a probability that can be 0."
        )
    return array


def checked_transform(
    change: Intervention, untreated: Floats, times: Floats, covariates: pd.DataFrame
) -> Floats:
    """`change.transform`, or an error that says why its answer is no survival curve."""
    answer = change.transform(untreated.copy(), times.copy(), covariates)
    curve = _shaped(change, "transform", answer, untreated)
    rises = curve[:, 1:] - curve[:, :-1]
    if curve[:, 0].max() > 1 + _ROUNDING:
        problem = f"goes above 1, to {curve.max():g}"
    elif curve[:, -1].min() < -_ROUNDING:
        problem = f"goes below 0, to {curve.min():g}"
    elif rises.size and rises.max() > _ROUNDING:
        problem = f"rises at time {times[1 + rises.max(axis=0).argmax()]:g}"
    else:
        return curve
    raise PluginError(
        f"The intervention {type(change).__name__} returned no survival curve: it {problem}. "
        "`transform` must return the probability of not yet being treated."
    )


def derivative(
    change: Intervention,
    untreated: Floats,
    changed: Floats,
    direction: Floats,
    reach: Floats,
    times: Floats,
    covariates: pd.DataFrame,
) -> Floats:
    """How the transform's answer, `changed`, moves as `untreated` moves along `direction`.

    A row stays a survival curve for a forward step of up to its `reach`, but not backward, so
    the numerical derivative is a one-sided difference of second order.
    """
    answer = change.derivative(untreated.copy(), direction.copy(), times.copy(), covariates)
    if answer is not None:
        return _shaped(change, "derivative", answer, untreated)
    size = (_NUDGE * reach)[:, None]
    nudge = size * direction
    near, far = (
        _shaped(change, "transform", change.transform(curve, times.copy(), covariates), untreated)
        for curve in (untreated + nudge, untreated + 2 * nudge)
    )
    return (4 * (near - changed) - (far - changed)) * (0.5 / size)


@attrs.frozen(eq=False)
class Clock:
    """The cells from one entry on, as an intervention sees them.

    A window that counts from entry into a later state can end inside a pooled cell. That cell is
    then shown as several columns, which share its probability in proportion to their length.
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


def clock(grid: Grid, entry_cell: int, change: Intervention) -> Clock:
    """The clock that starts with an entry in this cell."""
    entry = grid.times[entry_cell]
    knots = np.unique(np.asarray(change.grid_times(), dtype=float))
    knots = knots[np.isfinite(knots) & (knots >= 0)]
    times = snap(grid.times[entry_cell:] - entry, knots, entry)
    ends = snap(grid.ends[entry_cell:] - entry, knots, entry)
    knots = knots[knots <= ends[-1]]
    holder = np.searchsorted(ends, knots)
    split = grid.pooled[entry_cell + holder]
    if not split.any():
        return Clock(times)
    columns = [(times[cell], cell, 1.0) for cell in np.setdiff1d(range(times.size), holder[split])]
    for cell in np.unique(holder[split]):
        low, high = ends[cell - 1] if cell else -grid.resolution, ends[cell]
        previous, filled = max(low, 0.0), 0.0
        for knot in knots[holder == cell]:
            if knot > previous:
                # With tied times, those at the knot itself belong to the knot's own column.
                filled = max(filled, (knot - grid.resolution - low) / (high - low))
                columns.append(((previous + knot) / 2 if cell or previous else 0.0, cell, filled))
            previous, filled = knot, (knot - low) / (high - low)
            columns.append((knot, cell, filled))
        if high > previous:
            columns.append(((previous + high) / 2, cell, 1.0))
    at, cells, shares = zip(*sorted(columns), strict=True)
    return Clock(np.array(at), np.array(cells, dtype=np.intp), np.array(shares))
