"""Weighted quasi-binomial regression with a logit link, for several outcomes at once."""

from typing import Any, Protocol, Self

import attrs
import numpy as np

from msinterv_learners.arrays import Bools, Floats, Ints
from msinterv_learners.columns import TIME_TOLERANCE
from msinterv_learners.logits import expit
from msinterv_learners.products import chunks, second_moments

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
# Columns that are more correlated than this are made uncorrelated first.
_MOST_VARIANCE_INFLATION = 20.0
# So many subjects at a time stay in the processor's nearest cache.
_AT_ONCE = 256
_NO_OFFSETS = np.empty((0, 0))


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
        center, low, high = matrix @ shares, matrix.min(axis=1), matrix.max(axis=1)
        varies, slopes = _varies(low, high), np.zeros((len(outcomes), len(matrix)))
        intercepts = mean_logits(outcomes, shares)
        if varies.any() and (times := np.flatnonzero(np.isfinite(intercepts))).size:
            columns = matrix if varies.all() else matrix[varies]
            reach = np.maximum(high - center, center - low)[varies]
            rest = outcomes if times.size == len(outcomes) else outcomes[times], shares
            found = _fit(_DenseLikelihood(columns, center[varies], reach, *rest), intercepts[times])
            intercepts[times], slopes[times[:, None], varies] = found[:, 0], found[:, 1:]
        return cls(center[:, None], intercepts[:, None], slopes)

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
    no_columns, start = np.empty((0, shares.size)), np.zeros((len(outcomes), 1))
    likelihood = _DenseLikelihood(no_columns, np.empty(0), np.empty(0), outcomes, shares, offsets)
    return maximise(likelihood, start, *likelihood.newton_step(start, np.arange(len(start))))


def _varies(low: Floats, high: Floats) -> Bools:
    """Whether columns with these least and greatest values differ by more than rounding error."""
    return high - low > TIME_TOLERANCE * np.maximum(high, -low)


def whitened(matrix: Floats, center: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Uncorrelated columns with mean 0 and variance 1, which span the same space as the `matrix`.

    Returns the rotation that makes them from the centred columns, `(rank, columns)`; and the
    columns themselves, `(rank, subjects)`.
    """
    varies = _varies(matrix.min(axis=1), matrix.max(axis=1))
    columns, rotation = matrix[varies], np.zeros((varies.sum(), len(matrix)))
    if not varies.any():
        return rotation, columns
    columns -= center[varies]
    covariance, squares = second_moments(columns, shares), np.zeros(len(rotation))
    spread = np.sqrt(covariance.diagonal())
    directions = np.linalg.eigh(covariance / spread / spread[:, None])[1].T / spread
    # Each direction's size is measured on the data, since its eigenvalue has only half the digits.
    # That is too few to tell a calendar year and its square from collinear columns.
    for rows in chunks(shares.size):
        columns[:, rows] = rotated = directions @ columns[:, rows]
        squares += np.square(rotated, out=rotated) @ shares[rows]
    sizes = np.sqrt(squares)
    kept = sizes > COLLINEAR * sizes.max()
    columns = columns if kept.all() else columns[kept]
    columns *= 1 / sizes[kept, None]
    rotation[:, varies] = directions
    return rotation[kept] / sizes[kept, None], columns


class _DenseLikelihood:
    """For an intercept and the columns of a `matrix`, which lie within `reach` of their `center`.

    Attributes
    ----------
    penalty
        The ridge's curvature, `(1 + columns, 1 + columns)`.
    """

    def __init__(
        self,
        matrix: Floats,
        center: Floats,
        reach: Floats,
        outcomes: Floats,
        shares: Floats,
        offsets: Floats = _NO_OFFSETS,
    ) -> None:
        matrix, outcomes, shares, offsets = map(_plain, (matrix, outcomes, shares, offsets))
        self.data = matrix, center, outcomes, shares, offsets
        self._reach, self._work = np.append(1.0, reach), _aligned_ones(len(matrix) + 4)
        self.penalty = np.zeros((self._reach.size, self._reach.size))

    def largest_change(self, step: Floats) -> Floats:
        return np.abs(step) @ self._reach

    def derivatives(self, current: Floats, times: Ints) -> tuple[Floats, Floats]:
        """The gradient, and the curvature."""
        from msinterv_learners.logit_loops import add_derivatives

        gradient, curvature = -current @ self.penalty, self.penalty[None].repeat(times.size, axis=0)
        add_derivatives(gradient, curvature, current, times, *self.data, self._work)
        return gradient, curvature

    def newton_step(self, current: Floats, times: Ints) -> tuple[Floats, Floats]:
        gradient, curvature = self.derivatives(current, times)
        curvature[:, 0, 0] += LEAST_CURVATURE
        step = np.linalg.solve(curvature, gradient[..., None])[..., 0]
        return gradient, np.asarray(step, dtype=float)


def _plain(values: Floats) -> Floats:
    """Another layout, or an array that is read-only, would be compiled again."""
    return values if values.flags.carray else values.copy()


def _aligned_ones(rows: int) -> Floats:
    """Rows that begin where the cache's lines of 64 bytes do, which saves a third of the time."""
    room = np.ones(rows * _AT_ONCE + 8)
    return room[-room.__array_interface__["data"][0] % 64 // 8 :][: rows * _AT_ONCE].reshape(
        rows, _AT_ONCE
    )


def _fit(likelihood: _DenseLikelihood, intercepts: Floats, is_whitened: bool = False) -> Floats:
    """`(times, 1 + columns)`: the coefficients, from the `intercepts` that fit alone."""
    matrix, center, outcomes, shares, _ = likelihood.data
    start = np.zeros((intercepts.size, 1 + len(matrix)))
    # With all fitted values at one half, the curvature is a quarter of the second moments.
    gradient, curvature = likelihood.derivatives(start, np.arange(intercepts.size))
    moments, means = 4 * curvature[0], expit(intercepts)[:, None]
    inverse = np.eye(len(moments)) if is_whitened else _inverse_unless_correlated(moments)
    if inverse is None:
        rotation, basis = whitened(matrix, center[:, None], shares)
        reach = np.maximum(basis.max(axis=1), -basis.min(axis=1))
        found = _fit(_DenseLikelihood(basis, 0 * reach, reach, outcomes, shares), intercepts, True)
        return np.hstack([found[:, :1], found[:, 1:] @ rotation])
    likelihood.penalty[1:, 1:] = (RIDGE / shares.size + LEAST_CURVATURE) * moments[1:, 1:]
    gradient += (0.5 - means) * moments[0]
    start[:, 0], gradient[:, 0] = intercepts, 0.0
    step = gradient @ inverse / (means * (1 - means) + RIDGE / shares.size)
    step[:, 0] += mean_correction(intercepts, gradient, step)
    return maximise(likelihood, start, gradient, step)


def mean_correction(intercepts: Floats, gradient: Floats, step: Floats) -> Floats:
    """`(times,)`: what to add to all logits in the first step from the `intercepts` alone.

    Slopes move the mean of the fitted values. This undoes that if the columns are normal, and
    saves about one step in five. A large shift would be far off for other columns.
    """
    return (np.sinh(intercepts.clip(-20, 20)) * (gradient * step).sum(axis=1)).clip(-1, 1)


def _inverse_unless_correlated(moments: Floats) -> Floats | None:
    try:
        inverse = np.asarray(np.linalg.inv(moments), dtype=float)
    except np.linalg.LinAlgError:
        return None
    inflation = np.abs(inverse.diagonal() * moments.diagonal())
    return inverse if inflation.max() < _MOST_VARIANCE_INFLATION else None


class Likelihood(Protocol):
    """The penalised likelihood of each outcome. Coefficients and steps are `(times, columns)`."""

    def newton_step(self, current: Floats, times: Ints) -> tuple[Floats, Floats]:
        """The gradient and Newton's step, for the outcomes at these positions."""

    def largest_change(self, step: Floats) -> Floats:
        """`(times,)`: a bound on how far the step moves any subject's logit."""


def maximise(likelihood: Likelihood, start: Floats, gradient: Floats, step: Floats) -> Floats:
    """The coefficients at the maximum, by Newton's method with step halving.

    It is given the `gradient` and the `step` at the `start`. Outcomes are `active` until they
    converge.
    """
    found, current, active = start.copy(), start, np.arange(len(start))
    for _ in range(_MOST_STEPS if active.size else 0):
        rise, change = (step * gradient).sum(axis=1), likelihood.largest_change(step)
        if (converged := rise <= _LEAST_RISE).any():
            found[active] = current + step * (change <= _SAFE_CHANGE)[:, None]
            if converged.all():
                return found
            active, current, gradient, step, rise, change = (
                each[~converged] for each in (active, current, gradient, step, rise, change)
            )
        tried = current + step
        new: Any = tried, *likelihood.newton_step(tried, active)
        if change.max() > _SAFE_CHANGE:
            # Before its peak along the step, the likelihood gains at least `gain`. After it, it
            # loses at most the slope at the step's end.
            gain, fall = rise * np.log1p(change) / (2 * change), -(step * new[1]).sum(axis=1)
            if not (taken := (change <= _SAFE_CHANGE) | (fall <= gain)).all():
                new = np.where(taken[:, None], new, (current, gradient, step / 2))
        current, gradient, step = new
    found[active] = current
    return found
