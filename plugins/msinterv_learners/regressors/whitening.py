"""Constant and correlated columns: finding them, and making them harmless."""

import numpy as np

from msinterv_learners.arrays import Bools, Floats
from msinterv_learners.columns import TIME_TOLERANCE
from msinterv_learners.products import chunks, second_moments

COLLINEAR = 1e-7
# Columns that are more correlated than this are made uncorrelated first.
_MOST_VARIANCE_INFLATION = 20.0


def differ(low: Floats, high: Floats) -> Bools:
    """Whether columns with these least and greatest values differ by more than rounding error."""
    return high - low > TIME_TOLERANCE * np.maximum(high, -low)


def whitened(matrix: Floats, center: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Uncorrelated columns with mean 0 and variance 1, which span the same space as the `matrix`.

    Returns the rotation that makes them from the centred columns, `(rank, columns)`; and the
    columns themselves, `(rank, subjects)`.
    """
    varies = differ(matrix.min(axis=1), matrix.max(axis=1))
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


def inverse_unless_correlated(moments: Floats) -> Floats | None:
    """That of some columns' second moments, or None if they need to be `whitened`."""
    try:
        inverse = np.asarray(np.linalg.inv(moments), dtype=float)
    except np.linalg.LinAlgError:
        return None
    # With several collinear sets, rounding can leave the diagonal small and only the rest huge.
    spread = np.sqrt(moments.diagonal())
    inflation = np.abs(inverse * spread * spread[:, None])
    return inverse if inflation.max() < _MOST_VARIANCE_INFLATION else None
