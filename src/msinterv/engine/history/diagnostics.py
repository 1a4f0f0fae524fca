"""How well the working models describe the data, and how well the data support a strategy."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, ratio
from msinterv._util.frames import as_frame
from msinterv.contracts.learner import Hazard, design_matrix
from msinterv.contracts.treatments import Move
from msinterv.engine.history.models import RowModel, RowModels
from msinterv.engine.history.person_time import PersonTime
from msinterv.engine.history.row_hazards import between_ticks
from msinterv.engine.history.weights import Weights
from msinterv.engine.prediction import checked_curves

# Balance is judged over stretches of time with this many moves or more, and at most this many.
_LEAST_MOVES, _MOST_STRETCHES = 50, 8


def move_totals(weighed: Weights, person_time: PersonTime, chosen: Bools) -> dict[Move, Floats]:
    """By move, `(4, 2 + columns)`: weighted sums over the `chosen` followers who could make it.

    The four are for those who do, those whom the fit expects to, those at risk, and the squares of
    those at risk. The first column counts the subjects, and the second sums their weights.
    """
    passage, cell = weighed.passage, weighed.passage.cell
    found: dict[Move, Floats] = {}
    covariates = design_matrix(
        as_frame(person_time.covariates(cell, np.arange(len(cell))), len(cell))
    )[0]
    design = np.column_stack([np.ones(len(cell)), covariates])
    cases = (person_time.cohort.weights * chosen)[cell.subject]
    for flows, weight in ((passage.at_opening, weighed.arriving), (passage.during, weighed.opened)):
        for flow in flows:
            if flow.fitted is None:
                continue
            weights, own = (weight * cases)[flow.rows], design[flow.rows]
            made, at_risk = cell.label[flow.rows] == flow.move[1], weights * flow.opportunities
            sums = np.array([weights * made, -np.expm1(-flow.fitted) * at_risk, at_risk]) @ own
            sums = np.insert(
                np.vstack([sums, at_risk @ own**2]), 0, np.count_nonzero(weights * made), axis=1
            )
            found[flow.move] = found.get(flow.move, 0.0) + sums
    return found


def balance(totals: Floats, edges: Floats, names: Sequence[str]) -> pd.DataFrame:
    """The followers who make a move against those at risk, in each stretch of time and column.

    `totals` has the `move_totals` of each cell.
    """
    counts = totals[:, 0, 0].cumsum()
    stretches = int(np.clip(counts[-1] // _LEAST_MOVES, 1, _MOST_STRETCHES))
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
            "start": round(edges[cells[0]], 10),
            "time": round(edges[cells[-1] + 1], 10),
            "covariate": names,
            "starts": int(sums[0, 0]),
            "unadjusted": ratio(started - at_risk, spread),
            "standardised_difference": ratio(started - expected, spread),
        }
        parts.append(pd.DataFrame(columns)[spread > 0])
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def calibration(models: RowModels, which: RowModel, fit: Hazard, chosen: Bools, end: int) -> Floats:
    """`(4, rows)`: case weight, predicted hazard, observed and expected events before a tick."""
    risk, cases = (
        models.at_risk(which),
        models.of_subjects(which, models.person_time.cohort.weights),
    )
    if models.source is not models.person_time and which.kind != "end of data":
        end = len(models.source.timeline)
    kept = models.of_subjects(which, chosen)[risk.cell.subject[risk.rows]] & (risk.first < end)
    if not kept.any():
        return np.empty((4, 0))
    rows, first, stop = risk.rows[kept], risk.first[kept], risk.stop[kept].clip(max=end)
    during, last = between_ticks(models, which, fit, risk.cell, rows, first, stop - 1, stop)
    curves = checked_curves(fit, which.role, models.frame(which, risk.cell, rows))
    clock, (final,) = models.on_clock(which, np.array([end - 1]))
    predicted = curves(np.zeros(rows.size), clock[final])[:, 0]
    weights = cases[risk.cell.subject[rows]]
    observed = risk.event[kept] & (risk.stop[kept] <= end)
    return np.array([weights, predicted, observed, during - np.expm1(-last)])
