"""From the text in a table's cells to numbers, dates and labels."""

import datetime
import re
from typing import Any, NoReturn

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.text import MISSING, counted, fold, listed, shown, trim
from msinterv.data.dates import WrittenDates, day_comes_first, is_date
from msinterv.data.files._numbers import as_floats, is_number, proven_marks
from msinterv.data.files._raw import Options, Raw
from msinterv.data.table import find_column
from msinterv.errors import DataError

_SAMPLE = 500
# More labels than this are names or ids, in which letter case may well matter.
_LABELS = 100
_ASK_DAY = "Pass --day-first or --month-first (in Python, day_first=True or day_first=False)."


@attrs.frozen(eq=False)
class _Text:
    """A column of text: `(rows,)` codes, -1 where missing, into its trimmed `texts`."""

    name: str
    rows: pd.Index
    codes: Ints
    texts: NDArray[np.object_]

    @classmethod
    def of(cls, name: str, column: pd.Series, missing: frozenset[str] = MISSING) -> "_Text":
        codes, distinct = pd.factorize(column)
        values = distinct.to_numpy(dtype=object)
        texts = [trim(each if type(each) is str else _as_text(each)) for each in values]
        real = np.array([len(each) > 4 or each.lower() not in missing for each in texts], bool)
        if not real.all():
            codes = np.append(np.where(real, np.cumsum(real) - 1, -1), -1)[codes]
        return cls(name, column.index, codes, np.array(texts, dtype=object)[real])

    @property
    def sample(self) -> NDArray[np.object_]:
        return self.texts[:: self.texts.size // _SAMPLE + 1]

    def mostly(self, test: Any) -> bool:
        """Whether `test` holds for at least half of the distinct texts, or of the cells."""
        passed = np.array([test(text) for text in self.sample], dtype=bool)
        if not passed.any() or passed.mean() >= 0.5:
            return bool(passed.any())
        cells = np.bincount(self.codes + 1)[1:][:: self.texts.size // _SAMPLE + 1]
        return bool(cells[passed].sum() >= cells.sum() / 2)

    def spread(self, values: NDArray[Any], missing: Any) -> NDArray[Any]:
        """`(rows,)` from `(texts,)`."""
        return np.append(values, np.array([missing], dtype=values.dtype))[self.codes]

    def refuse(self, bad: Bools, problem: str, repair: str) -> NoReturn:
        at = np.flatnonzero(self.spread(bad, False))
        cells = [f"row {self.rows[row]} ({shown(self.texts[self.codes[row]])})" for row in at[:5]]
        raise DataError(
            f"Column {self.name!r} {problem} in {counted(at.size, 'cell')}: "
            f"{', '.join(cells)}{' and more' if at.size > 5 else ''}. {repair}"
        )


def _as_text(value: object) -> str:
    """A typed cell among text, written so that it can be read in one way only."""
    if isinstance(value, float | np.floating):
        text = repr(float(value)).removesuffix(".0")
        return f"{text}0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def tidy(raw: Raw, options: Options) -> pd.DataFrame:
    """The table with a type for each column, and without its empty rows and row names."""
    names = pd.Index([trim(str(name)) for name in raw.frame.columns], dtype=object)
    labels = {find_column(names, name) for name in options.categorical}
    codes = {find_column(names, name) for name in options.text} - labels
    wanted = list(range(names.size))
    if options.columns is not None:
        wanted = sorted({find_column(names, name) for name in options.columns} | labels | codes)
    columns: dict[int, Any] = {}
    for at, name in enumerate(names):
        column = raw.frame.iloc[:, at]
        if at in labels:
            columns[at] = _as_written(_Text.of(name, column, frozenset({""})))
        else:
            columns[at] = _typed(name or f"column {at + 1}", column)
        if at in codes and isinstance(columns[at], _Text):
            columns[at] = _codes(columns[at])
    filled = _filled_rows(columns, raw)
    _interpret(columns, wanted, raw, options)
    frame = pd.DataFrame({at: columns[at] for at in wanted}, copy=False)
    if not filled.all():
        frame = frame[filled].reset_index(drop=True).apply(_whole_again)
    if not len(frame):
        raise DataError("The table has a header, but no rows.")
    kept = [at for at in wanted if names[at] or not _is_padding(at, frame[at])]
    frame = frame if kept == wanted else frame[kept]
    frame.columns = [names[at] or f"column {at + 1}" for at in kept]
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
    try:
        return _Text.of(name, column)
    except TypeError:
        # Lists and the like: no analysis can use them, and they should not stop one.
        return column.array


def _filled_rows(columns: dict[int, Any], raw: Raw) -> Bools:
    """`(rows,)`: False where a row has nothing in it."""
    filled = np.zeros(len(raw.frame), dtype=bool)
    for column in columns.values():
        filled |= column.codes >= 0 if isinstance(column, _Text) else ~pd.isna(column)
        if filled.all():
            break
    return filled


def _whole_again(column: pd.Series) -> pd.Series:
    """Undo what empty rows did to a column of whole numbers or booleans."""
    if column.dtype == float and (column.abs() < 2**53).all() and (column % 1 == 0).all():
        return column.astype(np.int64)
    return column.astype(bool) if column.dtype == "boolean" and column.notna().all() else column


def _is_padding(at: int, column: pd.Series) -> bool:
    """Whether a column with no name is empty, or numbers the rows as R and pandas do."""
    return column.isna().all() or (at == 0 and column.dtype.kind in "iu" and column.is_unique)


def _interpret(columns: dict[int, Any], wanted: list[int], raw: Raw, options: Options) -> None:
    """Replace the wanted text columns. The others still count towards the file's conventions."""
    texts = {at: each for at, each in columns.items() if isinstance(each, _Text)}
    dates = {
        at: WrittenDates.parse(each.name, each.texts)
        for at, each in texts.items()
        if each.mostly(is_date)
    }
    numbers = [at for at, each in texts.items() if at not in dates and each.mostly(is_number)]
    marks = {raw.decimal} - {None} | proven_marks(
        text for at in numbers for text in texts[at].sample
    )
    day_first = options.day_first
    if day_first is None and any(dates[at].open.any() for at in wanted if at in dates):
        day_first = day_comes_first(dates.values(), _ASK_DAY)
    for at in wanted:
        if at in dates:
            columns[at] = _dates(texts[at], dates[at], bool(day_first))
        elif at in numbers:
            columns[at] = _numbers(texts[at], options.decimal, marks, raw.separator)
        elif at in texts:
            columns[at] = _labels(texts[at], raw.notes)


def _stray_repair(column: _Text) -> str:
    return (
        "Correct those cells, or empty them if the value is missing. If the column holds labels, "
        f"pass categorical=[{column.name!r}] (--categorical). If it is not needed, leave it out "
        "with columns=."
    )


def _dates(column: _Text, written: WrittenDates, day_first: bool) -> NDArray[np.datetime64]:
    values = written.values(day_first)
    if np.isnat(values).any():
        order = f" with the {'day' if day_first else 'month'} first" if written.open.any() else ""
        problem = f"holds dates, but has no valid date{order}"
        column.refuse(np.isnat(values), problem, _stray_repair(column))
    closed, opened = written.day[~written.open], written.open
    impossible = np.maximum(written.day, written.month)[opened] > 12
    if closed.size >= 5 and closed.max() <= 12 and opened.any() and impossible.all():
        column.refuse(
            opened,
            "has proper dates only where day and month can be swapped, and text",
            "A spreadsheet has probably swapped day and month in the others. Go back to the "
            "file that it imported.",
        )
    return column.spread(values, "NaT")


def _numbers(column: _Text, given: str | None, marks: set[Any], separator: str | None) -> Any:
    texts = column.texts
    if all(text.isdigit() for text in texts) and max(map(len, texts)) > 15:
        return column.spread(texts, np.nan)
    values = as_floats(texts, given) if given else _either_mark(column, marks, separator)
    if np.isnan(values).any():
        column.refuse(np.isnan(values), "holds numbers, but has other text", _stray_repair(column))
    return _whole_again(pd.Series(column.spread(values, np.nan))).array


def _either_mark(column: _Text, marks: set[Any], separator: str | None) -> Floats:
    """The numbers with the mark that the column proves, or else with the one the file does."""
    point, comma = as_floats(column.texts, "."), as_floats(column.texts, ",")
    if (np.isnan(point) != np.isnan(comma)).any():
        return comma if np.isnan(comma).sum() < np.isnan(point).sum() else point
    differ = ~np.isnan(point) & (point != comma)
    if not differ.any() or marks == {"."}:
        return point
    if marks == {","}:
        return comma
    usual = "," if separator == ";" else "."
    # Thousands separators leave the small numbers bare, and fixed decimals do not.
    telling = column.texts[differ] if separator == "," else column.texts
    if not marks and all(usual in text for text in telling):
        return comma if usual == "," else point
    column.refuse(
        differ,
        "has a mark that may be a decimal mark or a thousands separator",
        "Pass the decimal mark as decimal='.' or decimal=',' (--decimal).",
    )


def _labels(column: _Text, notes: list[str]) -> Any:
    texts = column.texts
    if not texts.size:
        return np.full(column.codes.size, np.nan)
    words = [fold(text) for text in texts] if texts.size <= 10 * _LABELS else None
    if words is not None and set(words) <= {"true", "false"}:
        flags = column.spread(np.array(words) == "true", False)
        return pd.arrays.BooleanArray(flags, column.codes < 0) if -1 in column.codes else flags
    if words is not None and len(set(words)) <= _LABELS and len(set(words)) < len(set(texts)):
        cells = np.bincount(column.codes + 1)[1:]
        commonest = {words[at]: texts[at] for at in np.argsort(cells, kind="stable")}
        texts = np.array([commonest[word] for word in words], dtype=object)
        changed = sorted(set(column.texts) - set(texts))
        notes.append(
            f"Column {column.name!r} spells some labels in several ways, so {listed(changed)} "
            f"became {listed(commonest[fold(each)] for each in changed)}. To keep them apart, "
            f"pass categorical=[{column.name!r}] (--categorical)."
        )
    return column.spread(texts, np.nan)


def _codes(column: _Text) -> Any:
    """Ids as written. Plain whole numbers become integers, so that they sort as numbers."""
    if re.fullmatch(r"(?:(?:0|[1-9][0-9]{0,14})\0)*+", "\0".join([*column.texts, ""])):
        return _whole_again(pd.Series(column.spread(column.texts.astype(float), np.nan))).array
    return column.spread(column.texts, np.nan)


def _as_written(column: _Text) -> pd.Categorical:
    levels = sorted(set(column.texts))
    if all(map(is_number, levels)):
        levels = [levels[at] for at in np.argsort(as_floats(levels, "."), kind="stable")]
    return pd.Categorical(column.spread(column.texts, np.nan), categories=levels)
