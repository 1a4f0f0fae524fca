"""Weighted sums of products. Millions of rows leave no room for a second copy of a design."""

import numpy as np

from msinterv_learners.arrays import Floats

_CHUNK = 1 << 15
# With so few columns, a product with each in turn is quicker than one of two matrices.
_FEW = 6


def chunks(rows: int) -> list[slice]:
    """The rows, in parts that stay in the processor's cache."""
    return [slice(first, first + _CHUNK) for first in range(0, rows, _CHUNK)]


def second_moments(design: Floats, weights: Floats) -> Floats:
    """`(columns, columns)`: the weighted sums of products of a design, `(columns, rows)`."""
    found = np.zeros((len(design), len(design)))
    for rows in chunks(weights.size):
        weighted = design[:, rows] * weights[rows]
        if len(design) <= _FEW:
            found += (design[:, rows] @ weighted[:, :, None])[:, :, 0]
        else:
            found += weighted @ design[:, rows].T
    return found
