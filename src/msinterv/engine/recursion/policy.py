"""What an intervention does to a block of stays."""

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.transform import checked_transform, derivative
from msinterv.engine.recursion.laws import drops
from msinterv.engine.timegrid.clock import clock
from msinterv.engine.timegrid.grid import Grid
from msinterv.interventions.hazard import NeverTreat
from msinterv.interventions.windows import (
    TreatFromStart,
    TreatInSmoothWindow,
    TreatInWindow,
    _Window,
)

# Exactly these types, since a subclass may have a transform of its own.
_TILTS = (TreatInWindow, TreatFromStart, TreatInSmoothWindow)


@attrs.frozen(eq=False)
class Policy:
    """The law of the treatment time under an intervention.

    Attributes
    ----------
    untreated, change
        `(stays, 1 + cells)`: G̃, and its change along a direction, if one was given. They may have
        fewer columns, and then keep their last values.
    first
        The cell before which nobody is treated.
    forced
        `(stays,)`: who is treated where G does not drop. None for nobody.
    adherence
        `(stays,)`: c*(L), where it is defined.
    """

    untreated: Floats
    change: Floats | None
    first: int = 0
    forced: Bools | None = None
    adherence: Floats | None = None


@attrs.frozen(eq=False)
class Tilt:
    """A window's weight for each cell from `first`, counted from entry, and for "never"."""

    first: int
    weights: Floats
    never: bool

    @property
    def stop(self) -> int:
        return self.first + self.weights.size


class Policies:
    """Applies interventions on one grid, up to the cell `stop`. Built-ins take a shortcut."""

    def __init__(self, grid: Grid, stop: int) -> None:
        self._grid, self._stop = grid, stop
        self._tilts: dict[tuple[_Window, int], Tilt] = {}

    def _tilt(self, window: _Window, cell: int) -> Tilt:
        if (found := self._tilts.get((window, cell))) is None:
            local = clock(self._grid, cell, window)
            inside, weights = window._inside(local.times), np.zeros(local.times.size)
            weights[inside] = window._weight(local.times[inside])
            weights = local.average(weights)
            used = np.flatnonzero(weights)
            last = max(inside.stop - 1, 0) if local.cell is None else local.cell[inside.stop - 1]
            band = slice(int(used[0] if used.size else last), int(last) + 1)
            found = Tilt(band.start, weights[band].copy(), window._open_ended(local.times[-1]))
            if self._grid.ends.size <= 1000 or not cell:
                self._tilts[window, cell] = found
        return found

    def looks_until(self, change: Intervention | None, cell: int) -> int:
        """The cell up to which G must be known, after an entry in `cell`."""
        if change is None:
            return self._stop
        if type(change) is NeverTreat:
            return cell
        if type(change) in _TILTS and isinstance(change, _Window):
            tilt = self._tilt(change, cell)
            if not tilt.never:
                return cell + tilt.stop
        return self._grid.ends.size

    def apply(
        self,
        change: Intervention | None,
        untreated: Floats,
        covariates: pd.DataFrame,
        entry: Ints,
        start: int = 0,
        direction: Floats | None = None,
    ) -> Policy:
        """The policy for stays that begin in the cells `entry`, with curves from the cell `start`.

        `entry` may have one item for all. With a `direction`, the policy has its change along it.
        """
        if change is None:
            return Policy(untreated, direction)
        if type(change) is NeverTreat:
            ones = np.ones((len(untreated), 1))
            return Policy(ones, None if direction is None else 0 * ones)
        # A stay that begins after the last report time earns nothing, under any policy.
        cells, which = np.unique(np.minimum(entry, self._stop), return_inverse=True)
        cells = cells[cells < self._stop].tolist()
        if not cells:
            return Policy(untreated, direction)
        staggered = which.any()
        if type(change) in _TILTS and isinstance(change, _Window):
            tilts = [(cell - start, self._tilt(change, cell)) for cell in cells]
            return _tilted(tilts, which if staggered else which[:1], untreated, direction)

        changed = untreated.copy()
        moved = None if direction is None else np.zeros_like(untreated)
        adherence = np.full(len(untreated), np.nan)
        for position, cell in enumerate(cells):
            rows = np.flatnonzero(which == position) if staggered else slice(None)
            theirs = covariates.iloc[rows] if staggered else covariates
            local, at = clock(self._grid, cell, change), cell - start
            curve = local.spread(untreated[rows, at:])
            answer = checked_transform(change, curve, local.times, theirs)
            changed[rows, at + 1 :] = local.collect(answer)
            if moved is None or direction is None:
                continue
            if change.has_influence_function:
                along = local.spread(direction[rows, at:])
                moved[rows, at + 1 :] = local.collect(
                    derivative(change, curve, answer, along, local.times, theirs)
                )
            chance = change.adherence(curve, local.times, theirs)
            adherence[rows] = np.nan if chance is None else chance
        forced = None
        if direction is not None and change.has_influence_function:
            forced = np.asarray(((drops(changed) > 1e-9) & (drops(untreated) <= 0)).any(axis=1))
        return Policy(changed, moved, 0, forced, adherence)


def _tilted(
    tilts: list[tuple[int, Tilt]], which: Ints, untreated: Floats, direction: Floats | None
) -> Policy:
    """g̃ = g·w/c, worked out inside the window alone. A `which` past the tilts is never treated."""
    first = min(at + tilt.first for at, tilt in tilts)
    stop = max(at + tilt.stop for at, tilt in tilts)
    weights = np.zeros((len(tilts) + 1, stop - first))
    for row, (at, tilt) in zip(weights, tilts, strict=False):
        row[at + tilt.first - first : at + tilt.stop - first] = tilt.weights
    weights, never = weights[which], np.array([*(t.never for _, t in tilts), True])[which]

    def still_to_come(curve: Floats) -> Floats:
        mass = np.empty((len(curve), stop - first + 1))
        np.subtract(curve[:, first:stop], curve[:, first + 1 : stop + 1], out=mass[:, :-1])
        mass[:, :-1] *= weights
        mass[:, -1] = curve[:, -1] * never
        return np.cumsum(mass[:, ::-1], axis=1)[:, ::-1]

    later = still_to_come(untreated)
    total = later[:, :1]
    forced = total[:, 0] <= 0
    divisor = np.where(total > 0, total, np.inf)
    changed = np.ones((len(untreated), stop + 1))
    np.divide(later[:, 1:], divisor, out=changed[:, first + 1 :])
    if forced.any():
        # With no law to tilt, treatment comes at the window's end. The user is told.
        ends = np.array([*(at + tilt.stop for at, tilt in tilts), stop + 1])[which]
        changed[forced] = np.arange(stop + 1) < np.broadcast_to(ends, forced.shape)[forced, None]
    moved = None
    if direction is not None:
        later, moved = still_to_come(direction), np.zeros_like(changed)
        np.divide(
            later[:, 1:] - changed[:, first + 1 :] * later[:, :1],
            divisor,
            out=moved[:, first + 1 :],
        )
    return Policy(changed, moved, first, forced, np.where(which < len(tilts), total[:, 0], np.nan))
