"""Weighted quasi-binomial regression with a logit link, for several outcomes at once."""

from typing import Self

import attrs
import numpy as np

from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.logits import expit
from msinterv_learners.regressors.newton import maximise, mean_correction
from msinterv_learners.regressors.whitening import differ, inverse_unless_correlated, whitened

# The penalty is this over the number of rows, times half the variance of the fitted logits. So it
# does not depend on how the columns are coded, and it moves a small group no more than a large one.
RIDGE = 1e-6
# The intercept has no curvature left where every fitted value is 0 or 1.
LEAST_CURVATURE = 1e-15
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
    def fit(
        cls, matrix: Floats, outcomes: Floats, weights: Floats, *, collinear: bool = False
    ) -> Self:
        """From `(columns, subjects)`, `(times, subjects)` and `(subjects,)`.

        It saves time to say if the columns are known to be `collinear`.
        """
        shares = weights / weights.sum()
        center, low, high = matrix @ shares, matrix.min(axis=1), matrix.max(axis=1)
        varies, slopes = differ(low, high), np.zeros((len(outcomes), len(matrix)))
        intercepts = mean_logits(outcomes, shares)
        if varies.any() and (times := np.flatnonzero(np.isfinite(intercepts))).size:
            columns = matrix if varies.all() else matrix[varies]
            reach = np.maximum(high - center, center - low)[varies]
            rest = outcomes if times.size == len(outcomes) else outcomes[times], shares
            likelihood = _DenseLikelihood(columns, center[varies], reach, *rest)
            found = (_fit_whitened if collinear else _fit)(likelihood, intercepts[times])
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
    first = -room.__array_interface__["data"][0] % 64 // 8
    return room[first : first + rows * _AT_ONCE].reshape(rows, _AT_ONCE)


def _fit(likelihood: _DenseLikelihood, intercepts: Floats, is_whitened: bool = False) -> Floats:
    """`(times, 1 + columns)`: the coefficients, from the `intercepts` that fit alone."""
    matrix, _, _, shares, _ = likelihood.data
    start = np.zeros((intercepts.size, 1 + len(matrix)))
    # With all fitted values at one half, the curvature is a quarter of the second moments.
    gradient, curvature = likelihood.derivatives(start, np.arange(intercepts.size))
    moments, means = 4 * curvature[0], expit(intercepts)[:, None]
    inverse = np.eye(len(moments)) if is_whitened else inverse_unless_correlated(moments)
    if inverse is None:
        return _fit_whitened(likelihood, intercepts)
    likelihood.penalty[1:, 1:] = (RIDGE / shares.size + LEAST_CURVATURE) * moments[1:, 1:]
    gradient += (0.5 - means) * moments[0]
    start[:, 0], gradient[:, 0] = intercepts, 0.0
    step = gradient @ inverse / (means * (1 - means) + RIDGE / shares.size)
    step[:, 0] += mean_correction(intercepts, gradient, step)
    return maximise(likelihood, start, gradient, step)


def _fit_whitened(likelihood: _DenseLikelihood, intercepts: Floats) -> Floats:
    """`_fit`, for columns that are too correlated to be taken as they are."""
    matrix, center, outcomes, shares, _ = likelihood.data
    rotation, basis = whitened(matrix, center[:, None], shares)
    reach = np.maximum(basis.max(axis=1), -basis.min(axis=1))
    found = _fit(_DenseLikelihood(basis, 0 * reach, reach, outcomes, shares), intercepts, True)
    return np.hstack([found[:, :1], found[:, 1:] @ rotation])
