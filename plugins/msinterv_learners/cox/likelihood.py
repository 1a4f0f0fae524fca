"""Cox's partial likelihood with Efron's ties, and Newton's method on it."""

import attrs
import numpy as np

from msinterv_learners.arrays import Floats
from msinterv_learners.risk_sets import RiskSets

_ITERATIONS = 60
_HALVINGS = 30
# Millions of rows leave no room for a second copy of the design.
_CHUNK = 1 << 15


@attrs.frozen(eq=False)
class Point:
    """The log-likelihood and its derivatives at some coefficients.

    `second_moment` is the part of the information's diagonal from which the rest is subtracted,
    and `smallest` is the least risk-set total, where the largest relative risk is 1.
    """

    coefficients: Floats
    value: float
    score: Floats
    information: Floats
    second_moment: Floats
    smallest: float


class Likelihood:
    """The partial likelihood of `design`, `(columns, at risk)`, with `weights`, `(at risk,)`.

    Tied events share their mean weight, as in lifelines and R.
    """

    def __init__(self, risk_sets: RiskSets, design: Floats, weights: Floats) -> None:
        self.risk_sets, self.design, self.weights = risk_sets, design, weights
        tied, events = risk_sets.tied, risk_sets.events
        self._has_ties = tied.size < events.size
        self._observed = design[:, events] @ weights[events]
        self._event_weights = weights[events]
        if self._has_ties:
            self._slot = slot = risk_sets.stop[events]
            self._remaining = (tied.cumsum()[slot] - np.arange(slot.size)) / tied[slot]
            self._event_weights = (np.bincount(slot, weights[events]) / tied)[slot]

    def _totals(self, risks: Floats) -> Floats:
        """`(1 + columns, events)`: the sums over each event's risk set, less Efron's share of ties.

        They are of the weighted `risks`, and then of those times each column.
        """
        surviving = self.risk_sets.surviving(risks, self.design)
        failing = self.risk_sets.failing(risks, self.design)
        if not self._has_ties:
            return surviving + failing
        tied = self.risk_sets.tied
        return surviving.repeat(tied, axis=1) + self._remaining * failing.repeat(tied, axis=1)

    def jumps(self, risks: Floats) -> Floats:
        """`(slots,)`: Efron's baseline hazard, for these relative risks."""
        shares = self._event_weights / self._totals(self.weights * risks)[0]
        return np.bincount(self._slot, shares).astype(float) if self._has_ties else shares

    def at(self, coefficients: Floats) -> Point | None:
        """None if the relative risks are too far apart for floating point."""
        design, risk_sets = self.design, self.risk_sets
        risks = coefficients @ design
        top = risks.max()
        risks -= top
        np.exp(risks, out=risks)
        risks *= self.weights
        totals = self._totals(risks)
        smallest = totals[0].min()
        if not smallest > 1e-200:
            return None
        shares = own = self._event_weights / totals[0]
        if self._has_ties:
            own = np.bincount(self._slot, shares * self._remaining)[self._slot]
            shares = np.bincount(self._slot, shares)
        exposure = risk_sets.survived(shares)
        exposure[risk_sets.events] += own
        exposure *= risks
        means = totals[1:] / totals[0]
        second = np.zeros((len(design), len(design)))
        for first in range(0, risks.size, _CHUNK):
            some = design[:, first : first + _CHUNK]
            second += (some * exposure[first : first + _CHUNK]) @ some.T
        return Point(
            coefficients,
            self._observed @ coefficients - self._event_weights @ (np.log(totals[0]) + top),
            self._observed - design @ exposure,
            second - (means * self._event_weights) @ means.T,
            second.diagonal(),
            smallest,
        )


@attrs.frozen(eq=False)
class Solution:
    """Where Newton's method stopped. It has not `converged` if it found no maximum."""

    coefficients: Floats
    information: Floats
    converged: bool


def _climb(likelihood: Likelihood, point: Point, step: Floats, ridge: Floats) -> Point | None:
    """The first of the step, its half, its quarter and so on that does not go downhill."""
    floor = point.value - ridge @ point.coefficients**2 / 2 - 1e-11 * (1 + abs(point.value))
    for _ in range(_HALVINGS):
        trial = likelihood.at(point.coefficients + step)
        if trial is not None and trial.value - ridge @ trial.coefficients**2 / 2 >= floor:
            return trial
        step = step / 2
    return None


def maximise(likelihood: Likelihood, point: Point, ridge: Floats) -> Solution:
    """Maximise the log-likelihood less `ridge @ coefficients**2 / 2`, for standardised columns."""
    penalty = np.diag(ridge)
    reach = np.maximum(likelihood.design.max(axis=1), -likelihood.design.min(axis=1))
    for _ in range(_ITERATIONS):
        coefficients, information = point.coefficients, point.information + penalty
        score = point.score - ridge * coefficients
        try:
            step = np.asarray(np.linalg.solve(information, score), dtype=float)
        except np.linalg.LinAlgError:
            break
        size = (np.abs(step) / (1 + np.abs(coefficients))).max()
        # Under separation the likelihood levels off while the steps stay long.
        if not np.isfinite(size) or (score @ step < 1e-10 and size > 1e-3):
            break
        if size < 1e-6:
            return Solution(coefficients + step, information, True)
        # For a rare level with a large effect, a full step would leap far past the maximum.
        step *= min(1.0, (20 + np.abs(coefficients) @ reach) / (np.abs(step) @ reach))
        trial = _climb(likelihood, point, step, ridge)
        if trial is None:
            break
        point = trial
        if point.smallest < 1e-100:
            break
    return Solution(point.coefficients, point.information + penalty, False)
