"""Weighted quasi-binomial regression with a logit link, for several outcomes at once."""

from typing import Protocol, Self

import attrs
import numpy as np

from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.columns import TIME_TOLERANCE
from msinterv_learners.logits import expit
from msinterv_learners.products import chunks, cross_moments, second_moments

# The penalty is this over the number of rows, times half the variance of the fitted logits. So it
# does not depend on how the columns are coded, and it moves a small group no more than a large one.
RIDGE = 1e-6
COLLINEAR = 1e-7
# The intercept has no curvature left where every fitted value is 0 or 1.
LEAST_CURVATURE = 1e-15
# A fit has converged once a step promises less than this rise in the mean log-likelihood.
_LEAST_RISE = 1e-10
_MOST_STEPS = 200
# The curvature grows at most e-fold for a unit of logit, so a shorter Newton's step always gains.
_SAFE_CHANGE = 1.75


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
        rotation, basis = whitened(matrix, center, shares)
        found = np.zeros((len(outcomes), len(basis)))
        found[:, 0] = mean_logits(outcomes, shares)
        if len(rotation):
            found = maximise(_DenseLikelihood(basis, outcomes, shares), found)
        return cls(center, found[:, :1], found[:, 1:] @ rotation)

    def logits(self, matrix: Floats) -> Floats:
        """`(times, subjects)`, from `(columns, subjects)`."""
        found = self.slopes @ (matrix - self.center)
        found += self.intercepts
        return found


def mean_logits(outcomes: Floats, shares: Floats) -> Floats:
    """`(times,)`: the logit of each outcome's mean, with weights that are `shares` of 1."""
    means = outcomes @ shares
    # One less the mean would not be exactly 0 for an outcome that is always 1.
    rest = (1 - outcomes) @ shares if means.max(initial=0) > 0.99 else 1 - means
    with np.errstate(divide="ignore"):
        return np.log(means) - np.log(rest)


def intercepts_with_offsets(offsets: Floats, outcomes: Floats, shares: Floats) -> Floats:
    """`(times, 1)`: the fit with no columns, on top of `(times, subjects)` logits."""
    likelihood = _DenseLikelihood(np.ones((1, shares.size)), outcomes, shares, offsets)
    return maximise(likelihood, np.zeros((len(outcomes), 1)))


def whitened(matrix: Floats, center: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Uncorrelated columns with variance 1, which span the same space as the `matrix`.

    Returns the rotation that makes them from the centred columns, `(rank, columns)`; and the
    columns themselves after a column of ones, `(1 + rank, subjects)`.
    """
    low, high = matrix.min(axis=1), matrix.max(axis=1)
    varies = high - low > TIME_TOLERANCE * np.maximum(high, -low)
    basis, rotation = np.empty((1 + varies.sum(), shares.size)), np.zeros((varies.sum(), low.size))
    basis[0] = 1.0
    if not varies.any():
        return rotation, basis
    columns, squares = basis[1:], np.zeros(len(rotation))
    np.subtract(matrix if varies.all() else matrix[varies], center[varies], out=columns)
    covariance = second_moments(columns, shares)
    spread = np.sqrt(covariance.diagonal())
    directions = np.linalg.eigh(covariance / spread / spread[:, None])[1].T / spread
    # Each direction's size is measured on the data, since its eigenvalue has only half the digits.
    # That is too few to tell a calendar year and its square from collinear columns.
    for rows in chunks(shares.size):
        columns[:, rows] = rotated = directions @ columns[:, rows]
        squares += np.square(rotated, out=rotated) @ shares[rows]
    sizes = np.sqrt(squares)
    kept = sizes > COLLINEAR * sizes.max()
    basis = basis if kept.all() else basis[np.append(True, kept)]
    basis[1:] *= 1 / sizes[kept, None]
    rotation[:, varies] = directions
    return rotation[kept] / sizes[kept, None], basis


class Likelihood(Protocol):
    """The penalised likelihood of each outcome. Coefficients and steps are `(times, columns)`."""

    def newton_step(self, current: Floats, times: Ints) -> tuple[Floats, Floats]:
        """The gradient and Newton's step, for the outcomes at these positions."""

    def largest_change(self, step: Floats) -> Floats:
        """`(times,)`: a bound on how far the step moves any subject's logit."""


class _DenseLikelihood:
    """For a `basis` of an intercept, and then uncorrelated columns with variance 1."""

    def __init__(
        self, basis: Floats, outcomes: Floats, shares: Floats, offsets: Floats | None = None
    ) -> None:
        self._basis, self._shares, self._offsets = basis, shares, offsets
        self._observed = cross_moments(outcomes, basis, shares)
        self._ridge = RIDGE / shares.size * (np.arange(len(basis)) > 0)
        self._least = np.diag(self._ridge + LEAST_CURVATURE)[None]
        self._extremes = np.maximum(basis.max(axis=1), -basis.min(axis=1))

    def largest_change(self, step: Floats) -> Floats:
        return np.abs(step) @ self._extremes

    def newton_step(self, current: Floats, times: Ints) -> tuple[Floats, Floats]:
        from msinterv_learners.logit_loops import add_derivatives

        gradient = self._observed[times] - self._ridge * current
        if self._offsets is None and not current[:, 1:].any():
            # With the intercept alone the curvature is diagonal, as the columns are uncorrelated.
            fitted = expit(current[:, :1])
            gradient -= fitted * (self._basis @ self._shares)
            return gradient, gradient / (fitted * (1 - fitted) + self._least[0].diagonal())
        curvature = self._least.repeat(times.size, axis=0)
        offsets = np.empty((0, 0)) if self._offsets is None else self._offsets[times]
        add_derivatives(gradient, curvature, current, self._basis, self._shares, offsets)
        return gradient, np.linalg.solve(curvature, gradient[..., None])[..., 0]


def maximise(likelihood: Likelihood, start: Floats) -> Floats:
    """The coefficients at the maximum, by Newton's method with step halving.

    An outcome with an infinite start keeps it. The others are `active` until they converge.
    """
    found, active = start.copy(), np.flatnonzero(np.isfinite(start[:, 0]))
    if not active.size:
        return found
    gradient, step = likelihood.newton_step(found[active], active)
    for _ in range(_MOST_STEPS):
        rise, change = (step * gradient).sum(axis=1), likelihood.largest_change(step)
        if (converged := rise <= _LEAST_RISE).any():
            found[active] += step * (converged & (change <= _SAFE_CHANGE))[:, None]
            if converged.all():
                break
            active, gradient, step, rise, change = (
                each[~converged] for each in (active, gradient, step, rise, change)
            )
        new_gradient, new_step = likelihood.newton_step(found[active] + step, active)
        # Before its peak along the step, the likelihood gains at least `gain`. After it, it loses
        # at most the slope at the step's end.
        gain, fall = rise * np.log1p(change) / (2 * change), -(step * new_gradient).sum(axis=1)
        taken = ((change <= _SAFE_CHANGE) | (fall <= gain))[:, None]
        found[active] += step * taken
        gradient = np.where(taken, new_gradient, gradient)
        step = np.where(taken, new_step, step / 2)
    return found
