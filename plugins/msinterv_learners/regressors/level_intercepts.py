"""The fit of `Logit` with an intercept for each level of a large category, and no indicators.

The category's block of the curvature is diagonal, so it is eliminated from each of Newton's steps.
"""

import numpy as np

from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.logits import expit
from msinterv_learners.regressors.logit import LEAST_CURVATURE, RIDGE, Logit, mean_logits
from msinterv_learners.regressors.newton import maximise, mean_correction
from msinterv_learners.regressors.whitening import COLLINEAR, whitened

_CHUNK = 1 << 19


class _LevelLikelihood:
    """A logit for each level, and then columns that are centred and uncorrelated within the levels.

    The subjects are in the order of their levels, which have `counts` of them.
    """

    def __init__(self, counts: Ints, basis: Floats, outcomes: Floats, shares: Floats) -> None:
        self.basis, self._outcomes, self.shares = basis, outcomes, shares
        self._counts, self._ridge = counts, RIDGE / shares.size
        self._level_shares, self._extremes = _totals(shares, counts), np.abs(basis).max(axis=1)

    def _levels_and_slopes(self, coefficients: Floats) -> tuple[Floats, Floats]:
        return coefficients[:, : self._counts.size], coefficients[:, self._counts.size :]

    def _deviations(self, levels: Floats) -> Floats:
        return levels - (levels @ self._level_shares)[:, None]

    def largest_change(self, step: Floats) -> Floats:
        levels, slopes = self._levels_and_slopes(np.abs(step))
        return levels.max(axis=1) + slopes @ self._extremes

    def newton_step(self, current: Floats, times: Ints) -> tuple[Floats, Floats]:
        found, size = (
            np.empty((2, *current.shape)),
            max(1, _CHUNK // max(self.basis.size, self.shares.size)),
        )
        for first in range(0, times.size, size):
            some = slice(first, first + size)
            found[:, some] = self._step(current[some], self._outcomes[times[some]])
        return found[0], found[1]

    def _step(self, current: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        """Solve for the columns first, by the Schur complement, and then for each level.

        The penalty pulls the levels toward their mean, which is solved for as a last column.
        """
        (levels, slopes), pull = self._levels_and_slopes(current), self._ridge * self._level_shares
        fitted = expit(levels.repeat(self._counts, axis=1) + slopes @ self.basis)
        residuals, weights = (outcomes - fitted) * self.shares, fitted * (1 - fitted) * self.shares
        by_level = _totals(residuals, self._counts) - pull * self._deviations(levels)
        by_column = residuals @ self.basis.T - self._ridge * slopes
        weighted = self.basis * weights[:, None]
        diagonal = _totals(weights, self._counts) + LEAST_CURVATURE * self._level_shares + pull
        toward_mean = np.broadcast_to(-pull, (len(current), 1, pull.size))
        cross = np.concatenate([_totals(weighted, self._counts), toward_mean], axis=1)
        scaled = cross / diagonal[:, None]
        complement = -scaled @ cross.transpose(0, 2, 1)
        complement[:, :-1, :-1] += weighted @ self.basis.T + self._ridge * np.eye(len(self.basis))
        complement[:, -1, -1] += self._ridge
        right_side = np.pad(by_column, ((0, 0), (0, 1)))[..., None] - scaled @ by_level[..., None]
        solved = np.linalg.solve(complement, right_side)
        own = by_level / diagonal - (scaled * solved).sum(axis=1)
        return np.hstack([by_level, by_column]), np.hstack([own, solved[:, :-1, 0]])


def _totals(values: Floats, counts: Ints) -> Floats:
    """From a last axis of subjects to one of levels."""
    return np.add.reduceat(values, counts.cumsum() - counts, axis=-1)


def fit_with_levels(
    codes: Ints, levels: int, matrix: Floats, outcomes: Floats, weights: Floats
) -> tuple[Logit, Floats]:
    """The model of the other columns, and `(times, levels + 1)`: what each level adds to it.

    The last, like any level that the fit lacks, adds nothing. The rest is as for `Logit.fit`.
    """
    order = codes.argsort(kind="stable")
    seen, counts = np.unique(codes, return_counts=True)
    matrix, shares = matrix.take(order, axis=1), weights[order] / weights.sum()
    outcomes, level_shares = outcomes.take(order, axis=1), _totals(shares, counts)
    center = (matrix @ shares)[:, None]
    rotation, centred = whitened(matrix, center, shares)[0], matrix - center
    means = _totals(centred * shares, counts) / level_shares
    within = rotation @ (centred - means.repeat(counts, axis=1))
    sizes, directions = np.empty(0), np.empty((0, 0))
    if len(rotation):
        triangle = np.linalg.qr((within * np.sqrt(shares)).T, mode="r")
        _, sizes, directions = np.linalg.svd(triangle)
    own = sizes > COLLINEAR
    within_rotation = directions[own] / sizes[own, None]

    intercepts = mean_logits(outcomes, shares)
    varies = np.isfinite(intercepts)
    start = np.pad(
        intercepts[varies, None].repeat(seen.size, axis=1), ((0, 0), (0, len(within_rotation)))
    )
    likelihood = _LevelLikelihood(counts, within_rotation @ within, outcomes[varies], shares)
    gradient, step = likelihood.newton_step(start, np.arange(len(start)))
    step[:, : seen.size] += mean_correction(intercepts[varies], gradient, step)[:, None]
    found = maximise(likelihood, start, gradient, step)
    slopes = found[:, seen.size :] @ within_rotation @ rotation
    found = np.hstack([slopes, found[:, : seen.size] - slopes @ means])

    # The fitted values do not say how to share an effect between the levels and a column that is
    # constant within them, or the intercept. `Logit` takes the least standardised coefficients.
    constant_within = directions[~own] @ rotation
    null_space = np.vstack(
        [
            np.hstack([constant_within, -constant_within @ means]),
            np.arange(found.shape[1]) >= len(matrix),
        ]
    )
    spreads = np.sqrt(
        np.append(centred**2 @ shares, level_shares * (1 - level_shares) if seen.size > 1 else 1.0)
    )
    amounts = np.linalg.lstsq((null_space * spreads).T, (found * spreads).T, rcond=None)[0].T
    found -= amounts @ null_space

    intercepts[varies] = amounts[:, -1]
    slopes, effects = (np.zeros((len(outcomes), each)) for each in (len(matrix), levels + 1))
    slopes[varies], effects[np.ix_(varies, seen)] = np.split(found, [len(matrix)], axis=1)
    return Logit(center, intercepts[:, None], slopes), effects
