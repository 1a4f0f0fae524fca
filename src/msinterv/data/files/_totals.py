"""The totals and notes that go with a table in a sheet or a text file, which are no subjects."""

import re
from typing import Any

import numpy as np
import pandas as pd

from msinterv._util.text import counted, is_missing, listed, trim, unaccented
from msinterv.data.files._header import is_value
from msinterv.data.files._numbers import as_floats
from msinterv.data.files._raw import HEAD

_TAIL = 40
_SUMMARY = re.compile(
    r"((grand|column|sub) ?)?(totals?|sums?|mean|average|median|min(imum)?|max(imum)?|count|overall"
    r"|all|sd|std\.? ?dev|(ins)?gesamt(ergebnis|summe)?|summe|mittelwert|somme|moyenne|totale|suma"
    r"|media|promedio|totaal|gemiddelde|i alt|totalt|summa)\b"
    r"(\D{0,25}|\W*n ?= ?\d+\)?)"
)
_TOTALS = ("total", "subtotal", "sub-total", "grand total", "summe", "zwischensumme", "gesamt")
_FILLER = re.compile(r"[-–—]+|[\d.,]+ ?%")


def subjects_only(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The table down to its last subject, and without the totals among them."""
    return _without_subtotals(_without_footer(frame, notes), notes)


def _without_subtotals(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    if frame.empty or frame.dtypes.iloc[0].kind != "O":
        return frame
    # Among words, "Total" may well be a kind of operation. Among ids it is none.
    words = [text for text in _sample(frame, 0) if text.lower() not in _TOTALS]
    if not words or not all(re.search(r"\d", text) for text in words):
        return frame
    spellings = [spell(word) for word in _TOTALS for spell in (str, str.upper, str.capitalize)]
    total = frame.iloc[:, 0].isin(spellings).to_numpy()
    if not total.any():
        return frame
    notes.append(
        f"{counted(int(total.sum()), 'row')} marked {frame.iloc[total.argmax(), 0]!r}, first row "
        f"{frame.index[total.argmax()]}, {'was' if total.sum() == 1 else 'were'} left out."
    )
    return frame[~total]


def _without_footer(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    tail = frame.iloc[-_TAIL:].to_numpy(dtype=object)
    rows = {
        at: {column: text for column, cell in enumerate(row) if (text := _text(cell))}
        for at, row in enumerate(tail, start=len(frame) - len(tail))
    }
    filled = [at for at, cells in rows.items() if cells]
    # The footer starts at the first row from which on none can be a subject. Each is judged
    # against the rows above that start, since a mean does not count the total above it.
    doubtful: list[int] = []
    for at in reversed(filled[1:]):
        doubtful.insert(0, at)
        if is_value(rows[at].get(min(rows[filled[0]]), "")):
            break
    for start in doubtful:
        above = frame.iloc[:start]
        below = [at for at in filled if at >= start]
        if all(
            _is_summary(rows[at], above)
            or _is_note(rows[at], above, apart=not all(map(rows.get, range(start - 1, at))))
            for at in reversed(below)
        ):
            first_cells = listed((next(iter(rows[at].values())) for at in below), 3)
            notes.append(
                f"{counted(len(below), 'row')} at the end, from row {frame.index[start]} on, "
                f"{'was' if len(below) == 1 else 'were'} left out as totals or notes: "
                f"{first_cells}."
            )
            return frame.iloc[: max(at for at in filled if at < start) + 1]
    return frame


def _text(cell: Any) -> str:
    return "" if pd.isna(cell) or is_missing(cell) else trim(str(cell))


def _sample(above: pd.DataFrame, column: int) -> list[str]:
    cells = above.iloc[:: len(above) // HEAD + 1, column]
    return [text for text in map(_text, cells) if text]


def _is_summary(cells: dict[int, str], above: pd.DataFrame) -> bool:
    numbers = {column: text for column, text in cells.items() if is_value(text)}
    words = {
        at: text for at, text in cells.items() if not (at in numbers or _FILLER.fullmatch(text))
    }
    column, word = next(iter(words.items()), (0, ""))
    if len(words) > 1:
        return False
    if not _SUMMARY.fullmatch(unaccented(word)):
        # With no known word for it, only the arithmetic tells a total from a subject.
        quickest = sorted(numbers, key=lambda at: above.dtypes.iloc[at].kind == "O")
        return (len(numbers) > 2 and len(above) > 3) and all(
            _adds_up(numbers[at], above.iloc[:, at], labelled=False) for at in quickest
        )
    if (above.iloc[:, column] == word).any():
        return False
    sample = _sample(above, column)
    if column == min(cells) and sample and all(re.search(r"\d", each) for each in sample):
        return True
    # Among other words, "Total" may well be a kind of operation.
    agree = [_adds_up(text, above.iloc[:, at], labelled=True) for at, text in numbers.items()]
    return not agree or sum(agree) > len(agree) / 2


def _adds_up(text: str, column: pd.Series, labelled: bool) -> bool:
    """Whether the number is the column's sum or, in a row that says so, another summary of it."""
    for mark in ".,":
        if np.isnan(given := as_floats([text], mark)[0]):
            continue
        if column.dtype.kind in "iuf":
            values = column.dropna().to_numpy(dtype=float)
        else:
            values = as_floats(map(_text, column), mark)
            values = values[~np.isnan(values)]
        if values.size < 2:
            continue
        if np.isclose(given, values.sum()) and (labelled or given > values.max()):
            return True
        rounding = 0.5 * 0.1 ** len(text.removesuffix(".0").partition(mark)[2])
        others = (values.mean(), np.median(values), values.std(ddof=1), values.size)
        if labelled and any(abs(given - each) < min(rounding, 0.05) for each in others):
            return True
    return False


def _is_note(cells: dict[int, str], above: pd.DataFrame, apart: bool) -> bool:
    """Whether a row is a remark. `apart` says that an empty row parts it from the table."""
    (column, first), *_ = cells.items()
    sample = _sample(above, column)
    if is_value(first) or _shape(first) in map(_shape, sample):
        return False
    only_words = not any(map(is_value, cells.values()))
    under_values = bool(sample) and all(map(is_value, sample))
    if len(cells) <= above.shape[1] / 2:
        word = _shape(first) == _shape("word") and not (under_values and first.isalpha())
        return apart or (only_words and not word)
    return only_words and under_values and (apart or _shape(first)[1])


def _shape(text: str) -> tuple[bool, ...]:
    """Enough of a text's form to tell a sentence from an id or a name."""
    marked = ":" in text or "=" in text or text[0] in "*#(†"
    return is_value(text), marked, " " in text, text.count(" ") > 3
