"""Bounding what one held-out subject can do to an estimate.

A fit never finds the path of a subject whom it has seen all but impossible. A fit without them can,
and their weight is then anything up to 1e80.
"""

import math

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints, ratio
from msinterv._util.frames import Rows
from msinterv.engine.analysis import Analysis, last_seen
from msinterv.engine.tallies import Observed, Support

_LEAST_BOUND = 20.0
# Few follow a narrow window, so each of them rightly has a large weight.
_TIMES_TYPICAL = 5.0
_FEWEST_TYPICAL = 10


@attrs.frozen(eq=False, kw_only=True)
class ScaledDown:
    """The subjects of one group who passed the bound.

    Attributes
    ----------
    rows
        Their positions in the cohort.
    largest
        The largest weight among them, as it was.
    """

    rows: Ints
    largest: float


def least_bound(subjects: int) -> float:
    """It outgrows √n, so it ceases to bind, while the most that one subject can do falls to 0."""
    return max(math.sqrt(subjects) * math.log(subjects) / 5, _LEAST_BOUND)


def _bound(at_risk: Floats, subjects: int) -> float:
    """At one time, given the weights of the followers who are still at risk."""
    typical = np.median(at_risk) if at_risk.size else 0.0
    # Together they stand for no more than everyone.
    typical = min(typical, subjects / max(at_risk.size, _FEWEST_TYPICAL))
    return max(least_bound(subjects), _TIMES_TYPICAL * float(typical))


def scale_down(
    analysis: Analysis, rows: Ints, influence: Floats, plug_in: Floats, support: Support
) -> tuple[Support, ScaledDown] | None:
    """Pull the `influence` values that pass the bound towards the plug-in estimate, in place.

    `rows` are one group's subjects, in the order of `support.subjects`. Returns the support that
    is left, or None if nobody passes.
    """
    payoffs = analysis.targets.payoffs
    low, high = payoffs.rewards.bounds(payoffs.model, payoffs.times)
    # Outliving an event hazard enlarges a correction too, and shows in no weight.
    size = ratio(np.abs(influence[rows] - plug_in), high - low, 0.0)
    if max(size.max(), support.largest.max()) <= least_bound(rows.size):
        return None
    weight = np.concatenate([each.weight for each in support.subjects], dtype=float)
    np.maximum(size, weight, out=size)
    present = last_seen(analysis.cohort)[rows, None] >= payoffs.times
    bound = np.array([_bound(each[each > 0], rows.size) for each in (weight * present).T])
    if not (passed := size > bound).any():
        return None
    # Capped at the bound, the subject whom the fit gets most wrong would still count the most.
    factor = np.square(bound / np.maximum(size, bound))
    pulled = plug_in + factor * (influence[rows] - plug_in)
    influence[rows] = np.where(passed, pulled, influence[rows])

    cohort, weight = analysis.cohort.take(rows), weight * factor
    own = Observed.of(cohort, payoffs), Rows.of(cohort.covariates)
    left = attrs.evolve(
        Support.of(weight, weight, *own, passed.sum(axis=0)),
        at_risk=support.at_risk,
        events=support.events,
        inverse_censoring=support.inverse_censoring,
    )
    return left, ScaledDown(rows=rows[passed.any(axis=1)], largest=float(size[passed].max()))
