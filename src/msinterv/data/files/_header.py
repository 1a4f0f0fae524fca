"""Where in a grid of cells the table starts."""

import re
from collections.abc import Iterable, Sequence

from msinterv._util.text import MISSING, fold, listed, trim
from msinterv.data.dates import is_date
from msinterv.errors import DataError

_NUMBER = re.compile(r"[-+−]?[\d.,' ]*\d\.?(e[-+]?\d+)?", re.IGNORECASE)
_NAME = re.compile(r"[^\W\d][\w.]*")
_UNIT = re.compile(r"(day|week|month|year|hour|yr)s?|kg|[cm]m|mg|mmhg|[(\[].+[)\]]", re.IGNORECASE)
_USUAL = frozenset({"id", "time", "event", "treatment_time"})

Grid = Sequence[Sequence[str]]


def is_value(cell: str) -> bool:
    """Whether the text is a number or a date, and so hardly a column's name."""
    return bool(_NUMBER.fullmatch(cell)) or is_date(cell)


def find_header(rows: Grid, named: Iterable[str], notes: list[str]) -> tuple[int, int]:
    """Which of a file's first rows names the columns, and at which the data start.

    Titles and empty rows may be above the header, and a row of labels or units on either side.
    """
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
        if _has_data(filled[at]):
            break
        if len(filled[at]) > len(filled[header]) and all(map(trim, rows[at][1:width])):
            row_names = len(rows[at]) == len(rows[header]) + 1 and at == wide[1]
            if not row_names or any(map(is_value, filled[wide[2]] if wide[2:] else ())):
                header = at
    if sum(map(is_value, filled[header])) > len(filled[header]) / 2:
        raise DataError(
            f"Row {header + 1} holds values ({listed(filled[header], 4)}) where the columns' names "
            "should be. Add a header row."
        )
    wanted = set(map(fold, named))
    held = {at: len(wanted.intersection(map(fold, cells))) for at, cells in filled.items()}
    last = header
    for at in [at for at in filled if at > header][:3]:
        if _has_data(filled[at]) or not (held[at] > held[header] or _describes(rows, at)):
            break
        last = at
    choices = [at for at in filled if at <= last and (at >= header or held[at] > held[header])]
    usual = {at: len(_USUAL.intersection(map(fold, filled[at]))) for at in choices}
    best = max(choices, key=lambda at: (held[at], _like_names(filled[at], width), usual[at]))
    # The names that the user gave leave no doubt about the rows above theirs.
    if left := [at for at in choices if at > best or (at < best and not held[best])]:
        notes.append(
            f"Row {best + 1} was taken as the columns' names, and row {left[0] + 1} "
            f"({listed(filled[left[0]], 3)}) was left out as their labels or units"
            + "".join(f", as was row {at + 1}" for at in left[1:])
            + "."
        )
    return best, last + 1


def _has_data(cells: list[str]) -> bool:
    return any(is_value(cell) or cell.casefold() in MISSING for cell in cells)


def _describes(rows: Grid, at: int) -> bool:
    """Whether a row has words of its own above several columns of numbers or dates."""
    words, above_values = [trim(cell) for cell in rows[at]], []
    # A dash stands for no unit. A subject would have an id.
    if all(not word.strip("-–—") or _UNIT.fullmatch(word) for word in words):
        return True
    for column, word in enumerate(words):
        below = {trim(row[column]) for row in rows[at + 1 :] if column < len(row)}
        below = {cell for cell in below if cell.casefold() not in MISSING}
        if word in below:
            return False
        if word and sum(map(is_value, below)) > len(below) / 2:
            above_values.append(word)
    # The same word throughout is more likely a subject of whom all is "unknown".
    return len(set(above_values)) > 1 or any(map(_UNIT.fullmatch, above_values))


def _like_names(cells: list[str], width: int) -> bool:
    """Whether these could be the names of variables in a program, unlike labels and units."""
    distinct = len(set(cells)) == len(cells) >= width - 1
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells) / 2
    return distinct and not units and all(map(_NAME.fullmatch, cells))
