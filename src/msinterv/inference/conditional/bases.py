"""The columns of a regression: natural splines for a number, and indicators for a category."""

from typing import Any, TypeAlias

import numpy as np

from msinterv._util.arrays import Floats, Ints

# A NumPy array, or a sparse one of SciPy's.
Matrix: TypeAlias = Any

# Harrell's (2015) outer quantiles for each number of knots. The others lie evenly between them.
_OUTER = {2: 0.1, 3: 0.1, 4: 0.05, 5: 0.05, 6: 0.05}
_OUTERMOST = 0.025


def knots_for(values: Floats, count: int) -> Floats:
    """At most `count` distinct knots, and at least 2 unless the values are all the same."""
    outer = _OUTER.get(count, _OUTERMOST)
    shares = np.linspace(outer, 1 - outer, count)
    knots = np.unique(np.quantile(values, shares, method="nearest"))
    if knots.size < count:
        # Many share one value, as with a dose of 0. Counted once, it takes only one knot.
        distinct, counts = np.unique(values, return_counts=True)
        rest = np.repeat(distinct, np.minimum(counts, max(np.sort(counts)[-2:][0], 1)))
        again = np.unique(np.quantile(rest, shares, method="nearest"))
        knots = max(knots, again, key=len)
    return knots if knots.size > 1 else np.unique([values.min(), values.max()])


def spline(values: Floats, knots: Floats) -> Floats:
    """`(values, knots)`: a natural cubic spline, with its heights at the knots as coefficients."""
    from scipy.interpolate import CubicSpline

    if knots.size == 1:
        return np.ones((values.size, 1))
    curve = CubicSpline(knots, np.eye(knots.size), bc_type="natural")
    inside = values.clip(knots[0], knots[-1])
    return curve(inside) + (values - inside)[:, None] * curve(inside, 1)


def indicators(codes: Ints | Floats, count: int) -> Matrix:
    """`(codes, count)`, sparse."""
    from scipy.sparse import csr_array

    parts = np.ones(codes.size), codes.astype(np.intp), np.arange(codes.size + 1)
    return csr_array(parts, shape=(codes.size, count))


def dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def scaled(matrix: Matrix, factors: Floats) -> Matrix:
    """With each row multiplied by its factor."""
    found = matrix * factors[:, None]
    return found if isinstance(found, np.ndarray) else found.tocsr()


def gram(matrix: Matrix, weights: Floats) -> Floats:
    """`(columns, columns)`: the weighted sums of the columns' products."""
    return dense(matrix.T @ scaled(matrix, weights))


def by_unit(matrix: Matrix, unit: Ints) -> Matrix:
    """The sums of the rows of each unit."""
    return indicators(unit, int(unit.max()) + 1).T @ matrix


def quadratic(rows: Matrix, middle: Floats) -> Floats:
    """`(rows,)`: the diagonal of `rows @ middle @ rows.T`."""
    return np.asarray((rows * (rows @ middle)).sum(axis=1)).ravel()
