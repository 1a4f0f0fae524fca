"""Weighted quasi-binomial regression with a logit link, for several outcomes at once."""

from typing import Protocol, Self

import attrs
import numpy as np

from msinterv_learners.arrays import Floats
from msinterv_learners.columns import TIME_TOLERANCE

# The penalty is this over the number of rows, times half the variance of the fitted logits. So it
# does not depend on how the columns are coded, and it moves a small group no more than a large one.
RIDGE = 1e-6
COLLINEAR = 1e-7
# The intercept has no curvature left where every fitted value is 0 or 1.
LEAST_CURVATURE = 1e-15
_DECREMENT = 1e-10
_MOST_STEPS = 100
_CHUNK = 1 << 19


def expit(logits: Floats) -> Floats:
    """The probabilities with these logits."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-logits))


def loss(logits: Floats, outcomes: Floats) -> Floats:
    """Minus the quasi-binomial log-likelihood of each outcome."""
    return np.log1p(np.exp(-np.abs(logits))) + np.maximum(logits, 0) - outcomes * logits


@attrs.frozen(eq=False)
class Logit:
    """A fitted model. An outcome that is always 0 or always 1 has an infinite intercept."""

    center: Floats  # (columns, 1)
    intercepts: Floats  # (times, 1)
    slopes: Floats  # (times, columns)

    @classmethod
    def fit(cls, matrix: Floats, outcomes: Floats, weights: Floats) -> Self:
        """From `(columns, subjects)`, `(times, subjects)` and `(subjects,)`."""
        shares = weights / weights.sum()
        center = (matrix @ shares)[:, None]
        rotation = whitening(matrix, center, shares)
        found = np.zeros((len(outcomes), 1 + len(rotation)))
        found[:, 0] = mean_logits(outcomes, shares)
        if len(rotation):
            basis = np.ones((1 + len(rotation), shares.size))
            np.matmul(rotation, matrix - center, out=basis[1:])
            found = maximise(_DenseBasis(basis, shares), outcomes, found)
        return cls(center, found[:, :1], found[:, 1:] @ rotation)

    def logits(self, matrix: Floats) -> Floats:
        """`(times, subjects)`, from `(columns, subjects)`."""
        return self.intercepts + self.slopes @ (matrix - self.center)


def mean_logits(outcomes: Floats, shares: Floats) -> Floats:
    """`(times,)`: the logit of each outcome's mean, with weights that are `shares` of 1."""
    with np.errstate(divide="ignore"):
        return np.log(outcomes @ shares) - np.log((1 - outcomes) @ shares)


def intercepts_with_offsets(offsets: Floats, outcomes: Floats, shares: Floats) -> Floats:
    """`(times, 1)`: the fit with no columns, on top of `(times, subjects)` logits."""
    basis = _DenseBasis(np.ones((1, shares.size)), shares)
    return _newton(basis, outcomes, np.zeros((len(outcomes), 1)), offsets)


def whitening(matrix: Floats, center: Floats, shares: Floats) -> Floats:
    """`(rank, columns)`: from the centred columns to uncorrelated ones with variance 1."""
    low, high = matrix.min(axis=1), matrix.max(axis=1)
    varies = high - low > TIME_TOLERANCE * np.maximum(high, -low)
    if not varies.any():
        return np.zeros((0, len(matrix)))
    weighted = matrix[varies]
    weighted -= center[varies]
    weighted *= np.sqrt(shares)
    spread = np.sqrt(np.einsum("ij,ij->i", weighted, weighted))
    # The cross-products would lose half the digits, which a year and its square cannot spare.
    triangle = np.linalg.qr(weighted.T, mode="r") / spread
    _, sizes, directions = np.linalg.svd(triangle, full_matrices=False)
    kept = sizes > COLLINEAR * sizes[0]
    rotation = np.zeros((kept.sum(), len(matrix)))
    rotation[:, varies] = directions[kept] / sizes[kept, None] / spread
    return rotation


class Basis(Protocol):
    """The columns of a fit. Coefficients are `(times, columns)`, and rows `(times, subjects)`."""

    @property
    def basis(self) -> Floats:
        """`(columns, subjects)`: the columns that are held as a matrix."""

    @property
    def shares(self) -> Floats:
        """`(subjects,)`: the weights, which sum to 1."""

    def logits(self, coefficients: Floats) -> Floats: ...

    def penalty(self, coefficients: Floats) -> Floats: ...

    def newton_step(
        self, current: Floats, residuals: Floats, variances: Floats
    ) -> tuple[Floats, Floats]:
        """The penalised gradient and Newton's step, from each row's y - p and p(1 - p)."""


class _DenseBasis:
    """An intercept, and then uncorrelated columns with variance 1."""

    def __init__(self, basis: Floats, shares: Floats) -> None:
        self.basis, self.shares = basis, shares
        self._ridge = RIDGE / shares.size * (np.arange(len(basis)) > 0)
        self._floor = self._ridge + LEAST_CURVATURE

    def logits(self, coefficients: Floats) -> Floats:
        return coefficients @ self.basis

    def penalty(self, coefficients: Floats) -> Floats:
        return coefficients**2 @ self._ridge / 2

    def newton_step(
        self, current: Floats, residuals: Floats, variances: Floats
    ) -> tuple[Floats, Floats]:
        gradient = (residuals * self.shares) @ self.basis.T - self._ridge * current
        if not current[:, 1:].any():
            # With the intercept alone the curvature is diagonal, as the columns are uncorrelated.
            return gradient, gradient / ((variances @ self.shares)[:, None] + self._floor)
        weights = variances * self.shares
        curvature = (self.basis * weights[:, None]) @ self.basis.T + np.diag(self._floor)
        return gradient, np.linalg.solve(curvature, gradient[..., None])[..., 0]


def maximise(design: Basis, outcomes: Floats, start: Floats) -> Floats:
    """The coefficients at the penalised maximum. An outcome with an infinite start keeps it."""
    found, varying = start.copy(), np.flatnonzero(np.isfinite(start[:, 0]))
    size = max(1, _CHUNK // max(design.basis.size, design.shares.size))
    for first in range(0, varying.size, size):
        some = varying[first : first + size]
        found[some] = _newton(design, outcomes[some], start[some], design.logits(start[some]))
    return found


def _newton(design: Basis, outcomes: Floats, start: Floats, logits: Floats) -> Floats:
    """Newton's method with step halving, from the coefficients `start` and the `logits` there.

    Each outcome drops out of the `active` ones when it has converged.
    """

    def objective(coefficients: Floats, logits: Floats) -> Floats:
        return loss(logits, outcomes) @ design.shares + design.penalty(coefficients)

    found, active = start.copy(), np.arange(len(start))
    current, value = start, None
    for _ in range(_MOST_STEPS):
        fitted = expit(logits)
        gradient, step = design.newton_step(current, outcomes - fitted, fitted * (1 - fitted))
        unconverged = (step * gradient).sum(axis=1) > _DECREMENT
        change = design.logits(step)
        # The curvature grows at most e-fold for a unit of logit, so a shorter step always gains.
        if np.abs(change).max() > 1.75:
            before = objective(current, logits) if value is None else value
            for _ in range(60):
                value = objective(current + step, logits + change)
                worse = value > before + 1e-15
                if not worse.any():
                    break
                step[worse] /= 2
                change[worse] /= 2
        else:
            value = None
        found[active] = current = current + step
        if not unconverged.any():
            break
        logits = logits + change
        if not unconverged.all():
            active, current, logits, outcomes = (
                each[unconverged] for each in (active, current, logits, outcomes)
            )
            value = None
    return found
