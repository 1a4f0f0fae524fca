"""How well the hazards on the current covariates describe the data: balance and calibration."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, ratio
from msinterv._util.frames import rows_of
from msinterv.contracts.learner import Hazard, design_matrix
from msinterv.engine.history.chances import Chances
from msinterv.engine.history.hazards import Exposures, Kind, concerns, seen_by
from msinterv.engine.history.pieces import CENSORED, LEAD
from msinterv.engine.history.weights import Weights

# Balance is judged over stretches of time with this many starts or more, and at most this many.
_LEAST_STARTS, _MOST_STRETCHES = 50, 8


def start_totals(exposures: Exposures, plan: Sequence[Chances], chosen: Bools) -> Floats:
    """`(cells, 4, 2 + columns)`: weighted sums over the `chosen` followers who could start.

    The four are for those who start, those whom the fit expects to, those at risk, and the squares
    of those at risk. The first column counts the subjects, and the second sums their weights.
    """
    phase, found = exposures.phase, []
    for cell, (pieces, exposure) in enumerate(zip(phase.cells, exposures.cells, strict=True)):
        weights = Weights.of(pieces, exposure, plan[cell]).start * chosen[pieces.subject]
        weights = weights * phase.cohort.weights[pieces.subject]
        starts = pieces.ending == LEAD
        chances = exposure.chances + starts
        design = np.column_stack([np.ones(len(pieces)), design_matrix(phase.frame(cell))[0]])
        sums = weights * np.array([starts, -np.expm1(-exposure.rate) * chances, chances]) @ design
        sums = np.vstack([sums, weights * chances @ design**2])
        found.append(np.insert(sums, 0, np.count_nonzero(weights * starts), axis=1))
    return np.array(found)


def balance(totals: Floats, edges: Floats, names: Sequence[str]) -> pd.DataFrame:
    """The followers who start against those at risk, in each stretch of time and each column."""
    counts = totals[:, 0, 0].cumsum()
    stretches = int(np.clip(counts[-1] // _LEAST_STARTS, 1, _MOST_STRETCHES))
    stretch = ((counts - totals[:, 0, 0]) * stretches // max(counts[-1], 1)).clip(max=stretches - 1)
    parts = []
    for each in np.unique(stretch):
        cells = np.flatnonzero((stretch == each) & (totals[:, 2, 1] > 0))
        if not totals[cells, 0, 0].any():
            continue
        sums = totals[cells].sum(axis=0)
        started, expected, at_risk, squares = ratio(sums[:, 2:], sums[:, 1:2])
        spread = np.sqrt((squares - at_risk**2).clip(0))
        spread *= spread > 1e-6 * np.abs(at_risk)
        columns = {
            "start": round(max(edges[cells[0]], 0.0), 10),
            "time": round(edges[cells[-1] + 1], 10),
            "covariate": names,
            "starts": int(sums[0, 0]),
            "unadjusted": ratio(started - at_risk, spread),
            "standardised_difference": ratio(started - expected, spread),
        }
        parts.append(pd.DataFrame(columns)[spread > 0])
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def calibration(exposures: Exposures, kind: Kind, hazard: Hazard, chosen: Bools) -> Floats:
    """`(4, pieces)`: case weight, predicted hazard, observed and expected events."""
    phase, found = exposures.phase, [np.empty((4, 0))]
    timeline, end = phase.timeline, phase.timeline.edges[-1:]
    if kind == "at visits" and timeline.own_visits is not None:
        end = timeline.own_visits.period(end).astype(float)
    for cell, (pieces, exposure) in enumerate(zip(phase.cells, exposures.cells, strict=True)):
        happened = pieces.ending == (CENSORED if kind == "censoring" else LEAD)
        if kind == "censoring":
            expected = exposure.lost - np.expm1(-exposure.lost_at_end)
        elif phase.treated:
            expected = -np.expm1(-exposure.lead) if timeline.atom[cell] else exposure.lead
        else:
            expected = -np.expm1(-exposure.rate) * (exposure.chances + happened)
        kept = chosen[pieces.subject] & (happened | (expected > 0)) & concerns(kind, phase, pieces)
        if kept.any():
            frame = rows_of(seen_by(kind, phase.frame(cell)), np.flatnonzero(kept))
            predicted = hazard.cumulative(frame, np.zeros(len(frame)), end)[:, 0]
            weights = phase.cohort.weights[pieces.subject[kept]]
            found.append(np.array([weights, predicted, happened[kept], expected[kept]]))
    return np.concatenate(found, axis=1)
