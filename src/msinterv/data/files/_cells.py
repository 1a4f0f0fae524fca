"""From a file's cells to a table: the rows and columns to keep, and the type of each column."""

import re
from typing import Any

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Ints
from msinterv._util.text import fold, trim
from msinterv.data.files._interpreting import interpret, whole_again
from msinterv.data.files._numbers import as_floats, is_number
from msinterv.data.files._raw import Options, Raw
from msinterv.data.files._text_column import TextColumn
from msinterv.data.files._totals import subjects_only
from msinterv.data.table import find_column
from msinterv.errors import DataError

_WHOLE = re.compile(r"(?:(?:[1-9][0-9]{0,14}+|0)\0)*+")


def tidy(raw: Raw, options: Options, source: str) -> pd.DataFrame:
    """The table with a type for each column, and without its empty rows, footer and row names.

    `source` names the file in the errors that wait until a column is used.
    """
    cells = raw.frame if raw.typed else subjects_only(raw.frame, raw.notes)
    names = pd.Index([trim(str(name)) for name in cells.columns], dtype=object)
    named = {find_column(names, name) for name in options.named}
    named |= {at for at, name in enumerate(names) if fold(name) in options.optional}
    labels = {find_column(names, name) for name in options.categorical}
    codes = {find_column(names, name) for name in options.text} - labels
    wanted = list(range(names.size)) if options.columns is None else sorted(named)
    titles = [name or f"column {at + 1}" for at, name in enumerate(names)]
    columns: dict[int, Any] = {}
    for at, name in enumerate(titles):
        column = cells.iloc[:, at]
        if at in raw.faults:
            error = DataError(f"Column {name!r} {raw.faults[at]}")
            if at in named:
                raise error
            columns[at] = TextColumn.of(name, column).unread(error, source)
        elif at in labels:
            columns[at] = _as_written(TextColumn.of(name, column, frozenset({""})))
        elif at in codes:
            columns[at] = _codes(name, column, declared=raw.typed or at in raw.codes)
        else:
            columns[at] = _typed(name, column)
    filled = _filled_rows(columns, len(cells))
    raw.notes.extend(f"Column {titles[at]!r} {text}" for at, text in raw.remarks if at in wanted)
    interpret(columns, wanted, raw, options, source)
    for at, name in enumerate(names):
        if options.glance and name and at not in wanted and options.glance(name):
            wanted.append(at)
            if isinstance(column := columns[at], TextColumn):
                columns[at] = column.spread(column.texts, np.nan)
    if not filled.all():
        columns = {at: pd.Series(columns[at])[filled].reset_index(drop=True) for at in wanted}
    if not filled.all() or len(cells) < len(raw.frame):
        columns = {at: whole_again(pd.Series(columns[at], copy=False)) for at in wanted}
    frame = pd.DataFrame({at: columns[at] for at in wanted}, copy=False)
    if not len(frame):
        raise DataError("The table has a header, but no rows.")
    kept = [at for at in wanted if names[at] or not _is_padding(at, frame[at])]
    frame = frame if kept == wanted else frame[kept]
    frame.columns = [titles[at] for at in kept]
    return frame


def _typed(name: str, column: pd.Series) -> Any:
    """The column's values if they have one type, and otherwise its text."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind not in "OSU":
        return column.array
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("floating", "mixed-integer-float", "decimal", "empty"):
        return column.to_numpy(dtype=float, na_value=np.nan)
    if kind.startswith("timedelta"):
        return pd.to_timedelta(column).array
    # pandas leaves the last numbers above a footnote as text.
    if kind == "mixed-integer" and (integers := _plain_integers(column)) is not None:
        return integers
    try:
        return TextColumn.of(name, column)
    except TypeError:
        # Lists and the like: no analysis can use them, and they should not stop one.
        return column.array


def _filled_rows(columns: dict[int, Any], rows: int) -> Bools:
    """`(rows,)`: False where a row has nothing in it."""
    filled = np.zeros(rows, dtype=bool)
    for column in columns.values():
        filled |= (
            column.codes >= 0 if isinstance(column, TextColumn) else np.asarray(pd.notna(column))
        )
        if filled.all():
            break
    return filled


def _is_padding(at: int, column: pd.Series) -> bool:
    """Whether a column with no name is empty, or numbers the rows as R and pandas do."""
    return column.isna().all() or (at == 0 and column.dtype.kind in "iu" and column.is_unique)


def _codes(name: str, column: pd.Series, declared: bool) -> Any:
    """Ids as written. Plain whole numbers become integers, to sort as such, if not `declared`."""
    if not declared and (integers := _plain_integers(column)) is not None:
        return integers
    typed = _typed(name, column)
    if not isinstance(typed, TextColumn):
        return typed
    if not declared and (integers := _plain_integers(pd.Series(typed.texts))) is not None:
        return whole_again(pd.Series(typed.spread(integers.astype(float), np.nan))).array
    return typed.spread(typed.texts, np.nan)


def _plain_integers(column: pd.Series) -> Ints | None:
    """The cells as integers, if each is a whole number or is written just as one would be."""
    cells = column.to_numpy(dtype=object)
    if not cells.size or not {*map(type, cells)} <= {int, str}:
        return None
    texts = [*filter(str.__instancecheck__, cells)]
    if not texts:
        return None
    return cells.astype(np.int64) if _WHOLE.fullmatch("\0".join(texts) + "\0") else None


def _as_written(column: TextColumn) -> pd.Categorical:
    levels = sorted(set(column.texts))
    if all(map(is_number, levels)):
        levels = [levels[at] for at in np.argsort(as_floats(levels, "."), kind="stable")]
    return pd.Categorical(column.spread(column.texts, np.nan), categories=levels)
