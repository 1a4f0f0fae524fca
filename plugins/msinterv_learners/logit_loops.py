"""The loops of the logistic regressions. Importing this module imports numba."""

import math

import numpy as np

from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.compiling import compiled, inlined, summing

_LARGEST_LOGIT = 690.0
# A number that this is added to is rounded, and ends in the bits of 2 to its power.
_ROUNDER = 1.5 * 2.0**52 + 1023


@inlined
def _probability(logit: float) -> float:
    """1 / (1 + exp(-logit)), to 14 digits. With the library's exp, a loop would not vectorise.

    The odds are a power of 2 times exp(rest), for which Padé's approximant is a ratio.
    """
    bounded = -_LARGEST_LOGIT if logit < -_LARGEST_LOGIT else logit
    bounded = _LARGEST_LOGIT if logit > _LARGEST_LOGIT else bounded
    rounded = bounded * (1 / math.log(2)) + _ROUNDER
    power = np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
    rest = bounded - (rounded - _ROUNDER) * math.log(2)
    square = rest * rest
    even, odd = 30240 + square * (3360 + square * 30), rest * (15120 + square * (420 + square))
    in_favour = 0.0 if logit < -_LARGEST_LOGIT else power * (even + odd)
    return in_favour / (in_favour + (even - odd))


@compiled
def to_probabilities(logits: Floats) -> None:
    """Overwrite some logits, which have one axis."""
    for i in range(logits.size):
        logits[i] = _probability(logits[i])


@summing
def _dot(rows: Floats, left: int, right: int, size: int) -> float:
    """That of the beginnings of two of the `rows`."""
    total = 0.0
    for i in range(size):
        total += rows[left, i] * rows[right, i]
    return total


@compiled
def add_derivatives(
    gradient: Floats,
    curvature: Floats,
    coefficients: Floats,
    times: Ints,
    matrix: Floats,
    center: Floats,
    outcomes: Floats,
    shares: Floats,
    offsets: Floats,
    work: Floats,
) -> None:
    """Add those of the log-likelihood, for the `outcomes` at the positions `times`.

    The first three have those outcomes first, and then an intercept and the centred columns of the
    `matrix`, `(columns, subjects)`. `offsets` is like the `outcomes`, or empty. `work` holds a few
    subjects at a time: a row of ones, a row for each column, and three more.
    """
    terms, room = coefficients.shape[1], work.shape[1]
    residual, variance, product = terms, terms + 1, terms + 2
    for start in range(0, shares.size, room):
        size = room if start + room < shares.size else shares.size - start
        for j in range(1, terms):
            mean = center[j - 1]
            for i in range(size):
                # An index that might be negative would stop the loop vectorising.
                work[j, i] = matrix[j - 1, np.uint64(start + i)] - mean
        for at in range(times.size):
            time = times[at]
            for i in range(size):
                work[product, i] = offsets[time, np.uint64(start + i)] if offsets.size else 0.0
            for j in range(terms):
                coefficient = coefficients[at, j]
                for i in range(size):
                    work[product, i] += coefficient * work[j, i]
            for i in range(size):
                p, subject = _probability(work[product, i]), np.uint64(start + i)
                work[residual, i] = shares[subject] * (outcomes[time, subject] - p)
                work[variance, i] = shares[subject] * p * (1 - p)
            for j in range(terms):
                gradient[at, j] += _dot(work, residual, j, size)
                for i in range(size):
                    work[product, i] = work[variance, i] * work[j, i]
                for k in range(j + 1):
                    curvature[at, j, k] += _dot(work, product, k, size)
                    curvature[at, k, j] = curvature[at, j, k]
