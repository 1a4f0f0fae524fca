"""Frames from frames, without the copies that `assign` and `reset_index` make."""

import functools
from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Ints, as_slice

# From here a slice is quicker to copy, though it takes longer to set up.
_MANY_ROWS = 10_000


def arrays_of(frame: pd.DataFrame) -> dict[str, Any]:
    """Each column as an array or a `Categorical`, which are far quicker to index."""
    return {
        str(name): column.array
        if isinstance(column.dtype, pd.CategoricalDtype)
        else column.to_numpy()
        for name, column in frame.items()
    }


def as_frame(columns: dict[str, Any], rows: int) -> pd.DataFrame:
    """A copy. Numbers alone go into one block, which pandas builds and reads many times faster."""
    if columns and all(isinstance(each, np.ndarray) for each in columns.values()):
        block = np.array(list(columns.values()), dtype=float).T
        return pd.DataFrame(block, pd.RangeIndex(rows), _names(tuple(columns)), copy=False)
    return pd.DataFrame(columns, pd.RangeIndex(rows), copy=True)


_names = functools.lru_cache(pd.Index)


def taken(columns: Mapping[str, Any], rows: Ints) -> dict[str, Any]:
    """Some rows of each of a frame's `arrays_of`."""
    return {name: values.take(rows) for name, values in columns.items()}


@attrs.frozen(eq=False)
class Rows:
    """A frame's `arrays_of`, for rows that are taken often and seldom needed as a frame."""

    columns: Mapping[str, Any]
    size: int

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Self:
        return cls(arrays_of(frame), len(frame))

    def __len__(self) -> int:
        return self.size

    def take(self, rows: Ints) -> "Rows":
        at = as_slice(rows)
        return Rows({name: each[at] for name, each in self.columns.items()}, rows.size)

    def frame(self) -> pd.DataFrame:
        """A copy, indexed from 0."""
        return pd.DataFrame(self.columns, index=pd.RangeIndex(self.size), copy=True)


def with_columns(frame: pd.DataFrame, columns: Mapping[str, object]) -> pd.DataFrame:
    found = frame.copy(deep=False)
    for name, values in columns.items():
        found[name] = values
    return found


def copied_rows(frame: pd.DataFrame, rows: Ints) -> pd.DataFrame:
    """A copy of these rows, which may repeat, indexed from 0."""
    run = as_slice(rows) if len(rows) > _MANY_ROWS else rows
    found = frame.iloc[run].copy() if isinstance(run, slice) else frame.take(rows)
    found.index = pd.RangeIndex(len(rows))
    return found


def rows_of(frame: pd.DataFrame, rows: Ints) -> pd.DataFrame:
    """These distinct rows, in order, indexed from 0."""
    return frame if rows.size == len(frame) else copied_rows(frame, rows)
