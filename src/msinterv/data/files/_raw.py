"""A table as it comes out of a file, and where in a grid of cells it starts."""

import re
from collections.abc import Sequence

import attrs
import pandas as pd

from msinterv._util.text import MISSING, listed, trim
from msinterv.data import limits
from msinterv.data.dates import is_date
from msinterv.errors import DataError

HEAD = 200
"""How many rows are looked at to work out a file's layout."""

_NUMBER = re.compile(r"[-+−]?[\d.,' ]*\d\.?(e[-+]?\d+)?", re.IGNORECASE)


@attrs.frozen(kw_only=True)
class Options:
    """The options of `read_table`."""

    columns: tuple[str, ...] | None
    categorical: tuple[str, ...]
    text: tuple[str, ...]
    day_first: bool | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


@attrs.frozen(eq=False)
class Raw:
    """A table whose text has yet to be interpreted.

    Attributes
    ----------
    frame
        Indexed by the row numbers that the user sees in the file.
    notes
        What the user is to be warned of.
    separator
        What parts the cells of a text file.
    decimal
        The decimal mark of the columns that are already numbers, if they prove one.
    """

    frame: pd.DataFrame
    notes: list[str] = attrs.Factory(list)
    separator: str | None = None
    decimal: str | None = None


def check_size(size: int, limit: int) -> None:
    """Refuse a file of more than `limit` bytes."""
    if size > limit:
        raise DataError(
            f"The file holds more than the limit of {limit / 2**30:g} GiB. Export only the "
            "columns that the analysis needs."
        )


def check_width(columns: int) -> None:
    """Refuse a table with too many columns."""
    if columns > limits.FILE_COLUMNS:
        raise DataError(
            f"The table has {columns:,} columns, and the limit is {limits.FILE_COLUMNS:,}. "
            "Export only those that the analysis needs."
        )


def is_value(cell: str) -> bool:
    """Whether the text is a number or a date, and so hardly a column's name."""
    return bool(_NUMBER.fullmatch(cell)) or is_date(cell)


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """Which of a file's first rows names the columns. Titles and empty rows may be above it."""
    filled = {
        at: cells for at, row in enumerate(rows) if (cells := [*filter(None, map(trim, row))])
    }
    if not filled:
        raise DataError("The file is empty.")
    counts = sorted(map(len, filled.values()))
    # One overlong row must not make the header look like a title.
    width = counts[-1] if len(counts) < 5 else counts[len(counts) * 3 // 4]
    wide = [at for at, cells in filled.items() if len(cells) > width / 2]
    header = wide[0]
    for at in wide[1:]:
        if any(is_value(cell) or cell.casefold() in MISSING for cell in filled[at]):
            break
        if len(filled[at]) > len(filled[header]) and all(map(trim, rows[at][1:width])):
            row_names = len(rows[at]) == len(rows[header]) + 1 and at == wide[1]
            if not row_names or _has_values(filled, wide[2:3]):
                header = at
    if sum(map(is_value, filled[header])) > len(filled[header]) / 2:
        raise DataError(
            f"Row {header + 1} holds values ({listed(filled[header], 4)}) where the columns' names "
            "should be. Add a header row."
        )
    return header


def _has_values(filled: dict[int, list[str]], rows: list[int]) -> bool:
    return any(is_value(cell) for at in rows for cell in filled[at])
