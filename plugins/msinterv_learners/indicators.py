"""A category's indicator columns, held as one code for each subject."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from msinterv_learners.arrays import Bools, Floats, Ints

MANY = 32
"""A category with more indicators than this is held as codes, with no matrix of indicators."""


@attrs.frozen(eq=False)
class Indicators:
    """Columns of a design, of which at most one is 1 for any subject.

    Attributes
    ----------
    rows
        `(indicators,)`: their positions among the design's columns, in rising order.
    codes
        `(subjects,)`: which of them is 1, counted from 1, or 0 for none.
    """

    rows: Ints
    codes: Ints

    def totals(self, values: Floats) -> Floats:
        """`(1 + indicators,)`: the sum of the `(subjects,)` values with each code."""
        return np.bincount(self.codes, values, self.rows.size + 1).astype(float, copy=False)

    def effects(self, coefficients: Floats) -> Floats:
        """`(1 + indicators,)`: each code's coefficient, from those of the whole design."""
        return np.append(0.0, coefficients[self.rows])

    def centred(self, coefficients: Floats, center: Floats) -> Floats:
        """`(subjects,)`: these columns' part of the design's `coefficients @ (matrix - center)`."""
        effects = self.effects(coefficients) - coefficients[self.rows] @ center[self.rows]
        return effects[self.codes]

    def matrix(self) -> Floats:
        """`(indicators, subjects)`."""
        return (np.arange(1, self.rows.size + 1)[:, None] == self.codes).astype(float)

    def take(self, subjects: Ints | slice) -> Self:
        return attrs.evolve(self, codes=self.codes[subjects])

    def keeping(self, kept: Bools) -> Self:
        """Those that are left, in a design that has only its `kept` columns."""
        own = kept[self.rows]
        recoded = np.append(0, own.cumsum() * own)
        return type(self)(kept.cumsum()[self.rows[own]] - 1, recoded[self.codes])


def other_rows(columns: int, taken: Sequence[Ints]) -> Ints:
    """The positions among a design's columns that are in none of `taken`."""
    free = np.ones(columns, dtype=bool)
    for rows in taken:
        free[rows] = False
    return np.flatnonzero(free)
