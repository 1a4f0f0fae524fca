"""What an intervention does to a block of stays."""

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.bands import Band, tilted
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.tilt import Tilt, band_of
from msinterv.contracts.transform import checked_transform, declares, derivative, is_plain_tilt
from msinterv.engine.prediction import Predictor
from msinterv.engine.recursion.laws import drops
from msinterv.engine.recursion.starts import Starts, placed_in_bands, placed_on_clock
from msinterv.engine.timegrid.clock import clock
from msinterv.engine.timegrid.grid import Grid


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
    start_weight
        `(stays,)`: g̃/g for the own `Starts` that were moved to their true side, and otherwise NaN.
    """

    untreated: Floats
    change: Floats | None
    first: int = 0
    forced: Bools | None = None
    adherence: Floats | None = None
    start_weight: Floats | None = None


class Policies:
    """Applies interventions on one grid, up to the cell `stop`, by any shortcut that they offer."""

    def __init__(self, grid: Grid, stop: int) -> None:
        self._grid, self._stop = grid, stop
        self._bands: dict[tuple[int, int], tuple[Tilt, Band]] = {}

    def _band(self, tilt: Tilt, cell: int, start: int = 0) -> Band:
        """The band after an entry in `cell`, counted from the cell `start`."""
        # A plugin need not be hashable, and in a worker process its id may be another's.
        owner, band = self._bands.get((id(tilt), cell), (None, None))
        first = max(cell, self._grid.first_start)
        if band is None or owner is not tilt:
            local = clock(self._grid, first, tilt)
            band = band_of(tilt, local.times, local.cell, local.width)
            if self._grid.ends.size <= 1000 or not cell:
                self._bands[id(tilt), cell] = tilt, band
        return Band(band.first + first - start, band.weights, band.never)

    def looks_until(self, change: Intervention | None, cell: int) -> int:
        """The cell up to which G must be known, after an entry in `cell`."""
        if change is None:
            return self._stop
        if declares(change, "never_treats"):
            return cell
        if is_plain_tilt(change) and not (band := self._band(change, cell)).never:
            return band.stop
        return self._grid.ends.size

    def apply(
        self,
        change: Intervention | None,
        untreated: Floats,
        subjects: Predictor,
        entry: Ints,
        start: int = 0,
        direction: Floats | None = None,
        starts: Starts | None = None,
    ) -> Policy:
        """The policy for stays that begin in the cells `entry`, with curves from the cell `start`.

        `entry` may have one item for all. With a `direction`, the policy has its change along it,
        in which any `starts` keep their true side of the intervention's times.
        """
        if change is None:
            return Policy(untreated, direction)
        if declares(change, "never_treats"):
            ones = np.ones((len(untreated), 1))
            return Policy(ones, None if direction is None else 0 * ones)
        # A stay that begins after the last report time earns nothing, under any policy.
        cells, which = np.minimum(entry[:1], self._stop), np.zeros(entry.size, dtype=np.intp)
        if entry.size > 1 and np.ptp(entry):
            cells, which = np.unique(np.minimum(entry, self._stop), return_inverse=True)
        cells = cells[cells < self._stop].tolist()
        if not cells:
            return Policy(untreated, direction)
        staggered = which.any()
        if is_plain_tilt(change):
            bands = [self._band(change, cell, start) for cell in cells]
            changed, moved, total = tilted(bands, which, untreated, direction)
            first = min(band.first for band in bands)
            adherence = np.where(which < len(bands), total, np.nan)
            weight = None
            if starts is not None and moved is not None:
                weight = placed_in_bands(starts, change, bands, which, changed, moved, total)
            return Policy(changed, moved, first, total <= 0, adherence, weight)

        changed = untreated.copy()
        moved = None if direction is None else np.zeros_like(untreated)
        adherence, weight = np.full((2, len(untreated)), np.nan)
        for position, cell in enumerate(cells):
            rows = np.flatnonzero(which == position) if staggered else slice(None)
            theirs = subjects.covariates.iloc[rows] if staggered else subjects.covariates
            first = max(cell, self._grid.first_start)
            local, at = clock(self._grid, first, change), first - start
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
                if starts is not None:
                    some = np.flatnonzero(which == position)
                    own = starts.among(some, first)
                    found = placed_on_clock(own, change, local, curve, answer, along, theirs)
                    moved[some[found[0]], at + 1 :], weight[some[found[0]]] = found[1:]
            known = change.adherence(curve, local.times, theirs)
            adherence[rows] = np.nan if known is None else known
        forced = None
        if direction is not None and change.has_influence_function:
            forced = np.asarray(((drops(changed) > 1e-9) & (drops(untreated) <= 0)).any(axis=1))
        return Policy(changed, moved, 0, forced, adherence, weight)
