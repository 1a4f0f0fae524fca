"""The loops of the logistic regressions. Importing this module imports numba."""

import math

import numpy as np

from msinterv_learners.arrays import Floats
from msinterv_learners.compiling import compiled, inlined, summing

# So many rows at a time stay in the processor's nearest cache.
_CHUNK = 512
_LARGEST_LOGIT = 690.0
# A number that this is added to is rounded, and ends in the bits of 2 to its power.
_ROUNDER = 1.5 * 2.0**52 + 1023


@inlined
def _probability(logit: float) -> float:
    """1 / (1 + exp(-logit)), to 14 digits. With the library's exp, a loop would not vectorise.

    The odds are a power of 2 times exp(rest), for which Padé's approximant is a ratio.
    """
    bounded = min(max(logit, -_LARGEST_LOGIT), _LARGEST_LOGIT)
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
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@compiled
def add_derivatives(
    gradient: Floats,
    curvature: Floats,
    coefficients: Floats,
    basis: Floats,
    shares: Floats,
    offsets: Floats,
) -> None:
    """Take the fitted values' part from the `gradient`, and add to the `curvature`.

    Those two and the `coefficients` have the outcomes first, and then the columns. `basis` is
    `(columns, subjects)`, and `offsets` is `(outcomes, subjects)` or empty.
    """
    work = np.empty((3, _CHUNK))
    for first in range(0, shares.size, _CHUNK):
        size = min(_CHUNK, shares.size - first)
        rows = slice(first, first + size)
        fitted, variance, product, share = (
            work[0, :size],
            work[1, :size],
            work[2, :size],
            shares[rows],
        )
        for outcome in range(len(coefficients)):
            for i in range(size):
                fitted[i] = offsets[outcome, first + i] if offsets.size else 0.0
            for j in range(len(basis)):
                column, coefficient = basis[j, rows], coefficients[outcome, j]
                for i in range(size):
                    fitted[i] += coefficient * column[i]
            for i in range(size):
                p = _probability(fitted[i])
                fitted[i], variance[i] = share[i] * p, share[i] * p * (1 - p)
            for j in range(len(basis)):
                column = basis[j, rows]
                gradient[outcome, j] -= _dot(fitted, column)
                for i in range(size):
                    product[i] = variance[i] * column[i]
                for k in range(j + 1):
                    curvature[outcome, j, k] += _dot(product, basis[k, rows])
                    curvature[outcome, k, j] = curvature[outcome, j, k]
