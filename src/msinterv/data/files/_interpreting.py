"""From a file's text to numbers, dates and labels, by the conventions of the whole file."""

import collections
import functools
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Floats
from msinterv._util.text import fold, listed
from msinterv.data.dates import WrittenDates, day_comes_first, is_date, on_one_clock
from msinterv.data.files._numbers import as_floats, is_number, proven_marks
from msinterv.data.files._raw import Options, Raw
from msinterv.data.files._text_column import CellError, TextColumn
from msinterv.data.table import as_numbers
from msinterv.errors import DataError

# More labels than this are names or ids, in which letter case may well matter.
_LABELS = 100
_ASK_DAY = "Pass --day-first or --month-first (in Python, day_first=True or day_first=False)."


def interpret(
    columns: dict[int, Any], wanted: list[int], raw: Raw, options: Options, source: str
) -> None:
    """Replace the wanted text columns. The others still count towards the file's conventions."""
    texts = {at: each for at, each in columns.items() if isinstance(each, TextColumn)}
    seen: dict[object, tuple[float, ...]] = {}
    dates = {
        at: WrittenDates.parse(each.name, each.texts, seen)
        for at, each in texts.items()
        if each.mostly(is_date)
    }
    numeric = {at for at, each in texts.items() if at not in dates and each.mostly(is_number)}
    codes = {at for at in numeric if (raw.typed or at in raw.codes) and _stays_text(texts[at])}
    marks = {raw.decimal} - {None} | proven_marks(
        text for at in numeric - codes for text in texts[at].sample
    )

    @functools.cache
    def day_first() -> bool:
        if options.day_first is None:
            return day_comes_first(dates.values(), _ASK_DAY)
        return options.day_first

    zones, undecided = {}, collections.defaultdict(list)
    for at in filter(texts.__contains__, wanted):
        column = texts[at]
        try:
            if at in dates:
                swap = bool(dates[at].open.any()) and day_first()
                columns[at] = _dates(column, dates[at], swap, raw.notes)
                if not np.isnan(dates[at].offset).all():
                    zones[at] = columns[at], column.spread(dates[at].offset, np.nan)
            elif at in codes:
                columns[at] = column.spread(column.texts, np.nan)
            elif at in numeric:
                columns[at] = _numbers(column, options, marks, raw.separator)
            else:
                columns[at] = _labels(column, raw.notes)
        except DataError as error:
            if options.columns is not None:
                raise DataError(str(error)) from None
            columns[at] = column.unread(error, source)
            if not (isinstance(error, CellError) and error.stray):
                undecided[str(error)].append(column.name)
    # Left as text without a word, these would invite the user's own, silent, guess.
    for problem, names in undecided.items():
        raw.notes.append(f"Left as text, and an error if used: {listed(names)}. {problem}")
    columns.update(on_one_clock(zones))


def _stays_text(column: TextColumn) -> bool:
    """Whether numbers that the file calls text can be left to a cohort, as they are written."""
    # It would take 30,5 for a label, and the "?" among events 0 and 1 for a cause.
    events = "0" in column.texts and not all(map(is_number, column.texts))
    return not events and "," not in proven_marks(column.sample)


def _stray_repair(column: TextColumn) -> str:
    return (
        "Correct those cells, or empty them if the value is missing. If the column holds labels, "
        f"pass categorical=[{column.name!r}] (--categorical)."
    )


def _dates(
    column: TextColumn, written: WrittenDates, day_first: bool, notes: list[str]
) -> NDArray[np.datetime64]:
    values = written.values(day_first)
    if (invalid := np.isnat(values) & ~written.zeros).any():
        order = f" with the {'day' if day_first else 'month'} first" if written.open.any() else ""
        problem = f"holds dates, but has no valid date{order}"
        repair = f"A date is best written as 1970-12-31. {_stray_repair(column)}"
        raise column.fault(invalid, problem, repair, stray=True)
    closed, opened = written.day[~written.open], written.open
    impossible = np.maximum(written.day, written.month)[opened] > 12
    if closed.size >= 5 and closed.max() <= 12 and opened.any() and impossible.all():
        raise column.fault(
            opened,
            "has proper dates only where day and month can be swapped, and text",
            "A spreadsheet has probably swapped day and month in the others. Go back to the "
            "file that it imported.",
        )
    if zeros := written.example(written.zeros):
        notes.append(f'The placeholder {zeros} was read as "no date".')
    return column.spread(values, "NaT")


def _numbers(column: TextColumn, options: Options, marks: set[Any], separator: str | None) -> Any:
    texts, given = column.texts, options.decimal
    if all(text.isdigit() for text in texts) and max(map(len, texts)) > 15:
        return column.spread(texts, np.nan)
    values = as_floats(texts, given) if given else _either_mark(column, marks, separator)
    stray = np.isnan(values)
    if not stray.any():
        return whole_again(pd.Series(column.spread(values, np.nan))).array
    plain = stray | (as_numbers(texts) == values)
    # 1, 2 and 3a may be ids or clusters. A cohort refuses them by itself as anything else, save
    # as events, which have a 0.
    codes = all(re.fullmatch(r"[\w./-]*\d[\w./-]*", text) for text in texts[stray])
    if options.columns is None and codes and plain.all() and not (values == 0).any():
        return column.spread(texts, np.nan)
    # Once the strays are corrected, the others must not be read with another decimal mark.
    spelled = np.where(plain, texts, values.astype(str).astype(object))
    problem = "holds numbers, but has other text"
    raise column.fault(stray, problem, _stray_repair(column), stray=True, texts=spelled)


def _either_mark(column: TextColumn, marks: set[Any], separator: str | None) -> Floats:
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
    raise column.fault(
        differ,
        "has a mark that may be a decimal mark or a thousands separator",
        "Pass the decimal mark as decimal='.' or decimal=',' (--decimal).",
    )


def _labels(column: TextColumn, notes: list[str]) -> Any:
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


def whole_again(column: pd.Series) -> pd.Series:
    """Undo what empty rows did to a column of whole numbers or booleans."""
    if (
        column.dtype == float
        and (column.abs() < 2**53).all()
        and (np.floor(column) == column).all()
    ):
        return column.astype(np.int64)
    return column.astype(bool) if column.dtype == "boolean" and column.notna().all() else column
