"""Weighted sums of products. Millions of rows leave no room for a second copy of a design."""

import numpy as np

from msinterv_learners.arrays import Floats

_CHUNK = 1 << 15
# With so few columns, a product with each in turn is quicker than one of two matrices.
_FEW = 6


def chunks(rows: int) -> list[slice]:
    """The rows, in parts that stay in the processor's cache."""
    return [slice(first, first + _CHUNK) for first in range(0, rows, _CHUNK)]


def cross_moments(left: Floats, right: Floats, weights: Floats) -> Floats:
    """`(left's columns, right's)`: the weighted sums of products of two `(columns, rows)`."""
    if len(left) > len(right):
        return cross_moments(right, left, weights).T
    found = np.zeros((len(left), len(right)))
    for rows in chunks(weights.size):
        weighted = left[:, rows] * weights[rows]
        if len(left) <= _FEW:
            found += (right[:, rows] @ weighted[:, :, None])[:, :, 0]
        else:
            found += weighted @ right[:, rows].T
    return found


def second_moments(design: Floats, weights: Floats) -> Floats:
    """The `cross_moments` of a design with itself."""
    return cross_moments(design, design, weights)
