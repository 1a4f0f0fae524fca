"""A table as it comes out of a file, and what the readers of all formats share."""

import contextlib
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Floats
from msinterv._util.memory import total_memory
from msinterv._util.text import fold
from msinterv.data import limits
from msinterv.errors import DataError, unknown_name

HEAD = 200
"""How many rows are looked at to work out a file's layout."""


@attrs.frozen(kw_only=True)
class Options:
    """The options of `read_table`, and two with which the command reads a file only once.

    Attributes
    ----------
    optional
        Folded names that count among the `columns` if the file has them.
    glance
        Whether a column of this name comes along, as it is written and never at fault.
    """

    columns: tuple[str, ...] | None
    categorical: tuple[str, ...]
    text: tuple[str, ...]
    day_first: bool | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    optional: frozenset[str] = frozenset()
    glance: Callable[[str], bool] | None = None

    @property
    def named(self) -> tuple[str, ...]:
        """The columns that the user has named."""
        return (*(self.columns or ()), *self.categorical, *self.text)


@attrs.frozen(eq=False)
class Raw:
    """A table whose text has yet to be interpreted.

    Attributes
    ----------
    frame
        Indexed by the row numbers that the user sees in the file.
    notes
        What the user is to be warned of.
    remarks
        Likewise, but only if the column at this position is returned. Each follows its name.
    faults
        Why the column at this position cannot be used. Each follows its name.
    codes
        The positions of the columns that are text even where they spell numbers.
    typed
        Whether the file declares its columns' types, as a sheet and a text file do not.
    separator
        What parts the cells of a text file.
    decimal
        The decimal mark of the columns that are already numbers, if they prove one.
    """

    frame: pd.DataFrame
    notes: list[str] = attrs.Factory(list)
    remarks: list[tuple[int, str]] = attrs.Factory(list)
    faults: dict[int, str] = attrs.Factory(dict)
    codes: frozenset[int] = frozenset()
    typed: bool = False
    separator: str | None = None
    decimal: str | None = None


def check_size(size: int, limit: int) -> None:
    """Refuse a file of more than `limit` bytes, or one that cannot fit in memory."""
    if size > limit:
        raise DataError(
            f"The file holds more than the limit of {limit / 2**30:g} GiB. Export only the "
            "columns that the analysis needs."
        )
    # Its bytes and its table are held at once, and Linux ends a process that asks for too much.
    if 2 * size > total_memory():
        raise MemoryError


def check_width(columns: int) -> None:
    """Refuse a table with too many columns."""
    if columns > limits.FILE_COLUMNS:
        raise DataError(
            f"The table has {columns:,} columns, and the limit is {limits.FILE_COLUMNS:,}. "
            "Export only those that the analysis needs."
        )


@contextlib.contextmanager
def library(name: str, kind: str) -> Iterator[Any]:
    """An optional library, whose many ways to fail on a damaged file become one."""
    try:
        module = importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise DataError(
            f"Reading {kind} needs the library {package}. Install it with: pip install {package}"
        ) from None
    try:
        yield module
    except (DataError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        if "allocate memory" in reason:
            raise MemoryError(reason) from None
        raise DataError(f"This is not {kind}, or it is damaged: {reason}") from None


def numbered(frame: pd.DataFrame, first: int = 1) -> pd.DataFrame:
    """The frame, with its rows numbered as in the file."""
    frame.index = pd.RangeIndex(first, first + len(frame))
    return frame


def chosen(kind: str, name: str, names: list[str]) -> str:
    """The one of `names` that the user means."""
    alike = [each for each in names if fold(each) == fold(name)]
    if name not in names and len(alike) != 1:
        raise DataError(unknown_name(kind, name, names))
    return name if name in names else alike[0]


def spans(counts: Floats, seconds: float) -> NDArray[np.timedelta64]:
    """Counts of a unit of so many `seconds`, as time spans. NaT where they are not finite."""
    known = np.isfinite(counts)
    total = np.where(known, counts, 0) * seconds
    if (beyond := np.abs(total) > 4e11).any():
        raise DataError(
            f"is marked as dates or times, but holds {counts[beyond][0]:.10g}, which is more than "
            "10,000 years. Correct its values or its format."
        )
    # Whole seconds apart, since a float cannot count the microseconds since 1582.
    whole, part = np.divmod(total, 1)
    micro = whole.astype(np.int64) * 10**6 + np.round(part * 1e6).astype(np.int64)
    return np.where(known, micro.astype("timedelta64[us]"), np.timedelta64("NaT", "us"))
