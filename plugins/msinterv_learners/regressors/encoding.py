"""From a table of covariates to the columns of a value regression."""

from typing import Protocol, Self

import attrs
import numpy as np
import pandas as pd

from msinterv_learners.arrays import Floats, Ints


class Encoding(Protocol):
    """A coding that was learnt from one fit's rows."""

    def matrix(self, covariates: pd.DataFrame) -> Floats:
        """`(columns, subjects)`."""


def level_codes(column: pd.Categorical, levels: pd.Index) -> Ints:
    """`(subjects,)`: each value's position among the levels, or -1."""
    if column.categories is levels or column.categories.equals(levels):
        return column.codes
    return levels.get_indexer(column.categories)[column.codes]


def indicators(column: pd.Categorical, levels: pd.Index) -> Floats:
    """`(levels, subjects)`. No level is a reference, so one that a fit lacks is like no other."""
    return (level_codes(column, levels) == np.arange(levels.size)[:, None]).astype(float)


@attrs.frozen(eq=False)
class EveryColumn:
    """Each number as it is, and an indicator for each level of each category."""

    levels: dict[str, pd.Index | None]

    @classmethod
    def of(cls, covariates: pd.DataFrame) -> Self:
        dtypes = covariates.dtypes.to_dict()
        return cls({name: getattr(dtype, "categories", None) for name, dtype in dtypes.items()})

    def matrix(self, covariates: pd.DataFrame) -> Floats:
        numbers_alone = all(each is None for each in self.levels.values())
        if numbers_alone and covariates.columns.tolist() == list(self.levels):
            return covariates.to_numpy(float).T
        blocks = [np.empty((0, len(covariates)))]
        for name, levels in self.levels.items():
            column = covariates[name]
            blocks.append(
                column.to_numpy(float)[None] if levels is None else indicators(column.array, levels)
            )
        return np.concatenate(blocks)
