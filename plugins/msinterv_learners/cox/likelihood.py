"""Cox's partial likelihood with Efron's ties, for a design that is held as a matrix."""

import functools
from typing import Protocol

import attrs
import numpy as np

from msinterv_learners.arrays import Bools, Floats
from msinterv_learners.products import second_moments
from msinterv_learners.risk_sets import RiskSets


class Information(Protocol):
    """Minus the second derivative of the log-likelihood at some coefficients."""

    def matrix(self) -> Floats:
        """`(columns, columns)`, as a new array."""

    def solve(self, ridge: Floats, score: Floats) -> Floats:
        """Newton's step, with `ridge` added to the diagonal. `LinAlgError` if that is singular."""

    def better_step(self, step: Floats) -> Floats | None:
        """A step that should raise the likelihood more than Newton's `step`, if one is known."""

    def scatter(self) -> tuple[Floats, Floats]:
        """What is needed to find the constant and the collinear columns.

        That is a new matrix that is singular in the same directions as the information, and each
        column's uncentred second moment, against which a diagonal element counts as zero.
        """


@attrs.frozen(eq=False)
class DenseInformation:
    """The information as a matrix, with each column's uncentred second moment."""

    _values: Floats
    _second_moment: Floats

    def matrix(self) -> Floats:
        return self._values.copy()

    def solve(self, ridge: Floats, score: Floats) -> Floats:
        return np.asarray(np.linalg.solve(self._values + np.diag(ridge), score), dtype=float)

    def better_step(self, step: Floats) -> None:
        return None

    def scatter(self) -> tuple[Floats, Floats]:
        return self.matrix(), self._second_moment


@attrs.frozen(eq=False)
class Point:
    """The log-likelihood and its derivatives at some coefficients.

    `smallest` is the least risk-set total, where the largest relative risk is 1.
    """

    coefficients: Floats
    value: float
    score: Floats
    information: Information
    smallest: float


class Likelihood:
    """The partial likelihood of `design`, `(columns, at risk)`, with `weights`, `(at risk,)`.

    Tied events share their mean weight, as in lifelines and R.
    """

    def __init__(self, risk_sets: RiskSets, design: Floats, weights: Floats) -> None:
        self.risk_sets, self.design, self.weights = risk_sets, design, weights
        self.columns = len(design)
        tied, events = risk_sets.tied, risk_sets.events
        self._has_ties = tied.size < events.size
        self.event_weights = weights[events]
        self._observed = design.take(events, axis=1) @ self.event_weights
        if self._has_ties:
            self._slot = slot = risk_sets.stop[events]
            self._remaining = (tied.cumsum()[slot] - np.arange(slot.size)) / tied[slot]
            self.event_weights = (np.bincount(slot, weights[events]) / tied)[slot]

    def keeping(self, kept: Bools) -> "Likelihood":
        """The likelihood of some of the columns."""
        return type(self)(self.risk_sets, self.design[kept], self.weights)

    @functools.cached_property
    def _largest(self) -> Floats:
        return np.maximum(self.design.max(axis=1), -self.design.min(axis=1))

    def largest_linear(self, coefficients: Floats) -> float:
        """A bound on the size of the linear predictor."""
        return float(np.abs(coefficients) @ self._largest)

    def is_known_separated(self, ridge: Floats) -> bool:
        """Whether it is known without a search that this penalty leaves no maximum."""
        return False

    def totals(self, risks: Floats, columns: Floats | None = None) -> Floats:
        """`(1 + columns, events)`: the sums over each event's risk set, less Efron's share of ties.

        They are of the weighted `risks`, and then of those times each of `(columns, at risk)`.
        """
        columns = self.design[:0] if columns is None else columns
        surviving, failing = self.risk_sets.sums(risks, columns)
        if not self._has_ties:
            return np.add(surviving, failing, out=surviving)
        tied = self.risk_sets.tied
        return surviving.repeat(tied, axis=1) + self._remaining * failing.repeat(tied, axis=1)

    def accrued(self, shares: Floats) -> Floats:
        """The transpose of `totals`: each stay's sum of positive `(events,)` shares."""
        own = shares
        if self._has_ties:
            own = np.bincount(self._slot, shares * self._remaining).astype(float)[self._slot]
            shares = np.bincount(self._slot, shares).astype(float)
        accrued = self.risk_sets.survived(shares)
        accrued[self.risk_sets.events] += own
        return accrued

    def jumps(self, risks: Floats) -> Floats:
        """`(slots,)`: Efron's baseline hazard, for these relative risks."""
        shares = self.event_weights / self.totals(self.weights * risks)[0]
        return np.bincount(self._slot, shares).astype(float) if self._has_ties else shares

    def at(self, coefficients: Floats) -> Point | None:
        """None if the relative risks are too far apart for floating point."""
        risks = self.linear(coefficients)
        top = risks.max()
        risks -= top
        np.exp(risks, out=risks)
        risks *= self.weights
        totals = self.totals(risks, self._columns_to_total())
        smallest = totals[0].min()
        if not smallest > 1e-200:
            return None
        expected_events = self.accrued(self.event_weights / totals[0])
        expected_events *= risks
        return Point(
            coefficients,
            self._observed @ coefficients - self.event_weights @ (np.log(totals[0]) + top),
            self._observed - self.sums(expected_events),
            self._information(risks, totals, expected_events),
            smallest,
        )

    def linear(self, coefficients: Floats) -> Floats:
        """`(columns,)` to `(at risk,)`."""
        return coefficients @ self.design

    def sums(self, values: Floats) -> Floats:
        """`(at risk,)` to `(columns,)`: the transpose of `linear`."""
        return self.design @ values

    def _columns_to_total(self) -> Floats | None:
        """The columns whose totals `_information` needs."""
        return self.design

    def _information(self, risks: Floats, totals: Floats, expected_events: Floats) -> Information:
        means = totals[1:] / totals[0]
        second = second_moments(self.design, expected_events)
        return DenseInformation(
            second - second_moments(means, self.event_weights), second.diagonal()
        )
