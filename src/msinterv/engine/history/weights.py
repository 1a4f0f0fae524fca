"""The weight w = G̃ / (G·K) along each path, and what flows out of it in a piece."""

from collections.abc import Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Floats, ratio
from msinterv.engine.history.chances import Chances
from msinterv.engine.history.hazards import Exposure, Exposures
from msinterv.engine.history.pieces import CENSORED, LEAD, Pieces
from msinterv.engine.recursion.laws import LARGEST_HAZARD


@attrs.frozen(eq=False, kw_only=True)
class Weights:
    """The weights in one cell's pieces. Each array is `(pieces,)`.

    Attributes
    ----------
    start, stop
        w at the piece's start, and just before whatever ends it.
    onward
        w just after the piece's end, for a subject who starts treatment there or goes on.
    """

    start: Floats
    stop: Floats
    onward: Floats

    @classmethod
    def of(cls, pieces: Pieces, exposure: Exposure, chances: Chances) -> "Weights":
        start = chances.untreated * np.exp(exposure.so_far)
        grown = np.exp((exposure.lead + exposure.lost).clip(max=LARGEST_HAZARD))
        stop = start * chances.staying(exposure.chances) * grown
        onward = stop * np.exp(exposure.lost_at_end.clip(max=LARGEST_HAZARD))
        if (leads := pieces.ending == LEAD).any():
            # Where a held-out subject is treated though the fit is 0, π/a is taken as its limit.
            density = ratio(chances.taking(exposure.chances), -np.expm1(-exposure.rate))
            onward[leads] = (stop * np.where(np.isnan(density), chances.slope, density))[leads]
        onward[pieces.ending == CENSORED] = 0.0
        return cls(start=start, stop=stop, onward=onward)


def treated_mass(exposure: Exposure, chances: Chances, start: Floats) -> Floats:
    """Σ g̃/(G·K) over the opportunities that a piece lets go: the weight that is treated."""
    count = np.minimum(exposure.chances, chances.left)
    each = exposure.rate + ratio(exposure.lost, exposure.chances, 0.0) - chances.hazard
    return start * chances.taking(0.0) * count * _growth(count * each) / _growth(each)


def _growth(exponent: Floats) -> Floats:
    """(exp(x) - 1) / x, which is 1 at 0."""
    safe = np.where(exponent == 0, 1e-200, exponent.clip(max=LARGEST_HAZARD))
    return np.expm1(safe) / safe


def at_report_times(exposures: Exposures, plan: Sequence[Chances]) -> tuple[Floats, Floats, Floats]:
    """The weight and its peak so far, `(subjects, times)`; and the weight on starting treatment.

    Outside the phase, a subject keeps the weight with which they entered or left it.
    """
    phase, reports = exposures.phase, exposures.phase.timeline.reports
    weight, peak, starting = (np.full(len(phase.cohort), each) for each in (1.0, 1.0, 0.0))
    found = np.ones((2, len(phase.cohort), reports.size))
    for cell, (pieces, exposure) in enumerate(zip(phase.cells, exposures.cells, strict=True)):
        weights, last = Weights.of(pieces, exposure, plan[cell]), pieces.last
        leads = pieces.ending == LEAD
        # Censoring at the cell's very end comes after a report time there.
        lost = (pieces.ending == CENSORED) & (pieces.stop < phase.timeline.edges[cell + 1])
        now = np.where(leads | lost, weights.onward, weights.stop)
        pieces.carried(peak, np.maximum(now, weights.stop), np.maximum)
        weight[pieces.subject[last]], starting[pieces.subject[leads]] = now[last], now[leads]
        for report in np.flatnonzero(reports == cell + 1):
            found[:, :, report] = weight, peak
        weight[pieces.subject[pieces.ending == CENSORED]] = 0.0
    return found[0], found[1], starting
