"""A design's weighted sums of products, with one category's diagonal block eliminated."""

from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.indicators import Indicators
from msinterv_learners.products import second_moments

# A table with more cells than this, such as matched sets by hospitals, is mostly zeros.
_MOST_CELLS = 1 << 18
# Keeps rounding from failing the factorisation, which steers a search and does not move its end.
_JITTER = 1e-13


def _table(one: Indicators, other: Indicators, weights: Floats) -> Any:
    """The weight of each pair of two categories' indicators, dense or sparse."""
    from scipy import sparse

    shape = one.rows.size + 1, other.rows.size + 1
    table = sparse.coo_array((weights, (one.codes, other.codes)), shape=shape)
    return (table.toarray() if shape[0] * shape[1] <= _MOST_CELLS else table.tocsr())[1:, 1:]


def _by_level(category: Indicators, numbers: Floats, weights: Floats) -> Floats:
    """`(indicators, numbers)`: each level's weighted sum of each column."""
    sums = np.empty((category.rows.size, len(numbers)))
    for index, column in enumerate(numbers):
        sums[:, index] = category.totals(weights * column)[1:]
    return sums


def _dense(table: Any) -> Floats:
    return table if isinstance(table, np.ndarray) else table.toarray()


def _whole(categories: Sequence[Indicators], numbers: Floats, weights: Floats) -> Floats:
    """The sums of products of the categories' indicators, and then the numbers."""
    ends = np.cumsum([0, *(each.rows.size for each in categories)])
    whole, last = np.zeros((ends[-1] + len(numbers),) * 2), slice(ends[-1], None)
    whole[last, last] = second_moments(numbers, weights)
    for index, category in enumerate(categories):
        own = slice(ends[index], ends[index + 1])
        np.fill_diagonal(whole[own, own], category.totals(weights)[1:])
        later = [_dense(_table(category, other, weights)) for other in categories[index + 1 :]]
        whole[own, own.stop :] = np.hstack([*later, _by_level(category, numbers, weights)])
        whole[own.stop :, own] = whole[own, own.stop :].T
    return whole


@attrs.frozen(eq=False)
class Moments:
    """The matrix `[[diag(diagonal), cross], [cross.T, whole]]` of the `first` columns and the rest.

    Attributes
    ----------
    first, rest
        `(first,)` and `(rest,)`: their positions in the design.
    slopes
        `(first, rest)`, dense or sparse: `cross / diagonal`.
    remainder
        `(rest, rest)`: `whole - cross.T @ slopes`, the rest's spread within the first's levels.
    whole_diagonal
        `(rest,)`: the diagonal of `whole`, which sets the size of the remainder's rounding error.
    """

    first: Ints
    rest: Ints
    diagonal: Floats
    slopes: Any
    remainder: Floats
    whole_diagonal: Floats

    @classmethod
    def of(
        cls,
        categories: Sequence[Indicators],
        numbers: Floats,
        rows: Ints,
        weights: Floats,
        ridge: Floats,
    ) -> Self:
        """Eliminate the first category. `numbers`, `(rows, at risk)`, are the other columns."""
        from scipy import sparse

        first, *others = categories
        diagonal = first.totals(weights)[1:] + ridge[first.rows]
        if not diagonal.min() > np.finfo(float).tiny:
            raise np.linalg.LinAlgError("A level has no weight.")
        blocks = [_table(first, other, weights) for other in others]
        blocks.append(_by_level(first, numbers, weights))
        if any(map(sparse.issparse, blocks)):
            cross = sparse.hstack([sparse.csr_array(each) for each in blocks], format="csr")
            slopes = sparse.diags_array(1 / diagonal) @ cross
        else:
            cross = np.hstack(blocks)
            slopes = cross / diagonal[:, None]
        rest = np.concatenate([*(each.rows for each in others), rows])
        remainder = _whole(others, numbers, weights)
        whole_diagonal = remainder.diagonal() + ridge[rest]
        np.fill_diagonal(remainder, whole_diagonal)
        remainder -= _dense(cross.T @ slopes)
        return cls(first.rows, rest, diagonal, slopes, remainder, whole_diagonal)


class Inverse:
    """Solves equations in a `Moments`, or raises `LinAlgError` if that is singular."""

    def __init__(self, moments: Moments) -> None:
        from scipy import linalg

        self._moments = moments
        padded = moments.remainder + np.diag(_JITTER * moments.whole_diagonal)
        self._factor = linalg.cho_factor(padded, overwrite_a=True, check_finite=False)

    def __call__(self, values: Floats) -> Floats:
        from scipy import linalg

        moments, solved = self._moments, np.empty_like(values)
        first = values[moments.first]
        rest = values[moments.rest] - moments.slopes.T @ first
        solved[moments.rest] = rest = linalg.cho_solve(self._factor, rest, check_finite=False)
        solved[moments.first] = first / moments.diagonal - moments.slopes @ rest
        return solved
