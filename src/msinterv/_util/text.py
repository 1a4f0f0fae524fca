"""What a cell's text stands for."""

import string
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from msinterv.errors import DataError

# SPSS writes #NULL! to a workbook, MySQL writes \N, and SAS and Stata have .a to .z.
MISSING = frozenset(
    {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "#null!", "\\n"}
    | {f".{letter}" for letter in string.ascii_lowercase}
)
YES = frozenset({"1", "yes", "y", "true", "t"})
NO = frozenset({"0", "no", "n", "false", "f"})


class Unread(str):
    """The text of a file's cell that could not be read, and the error for whoever uses it.

    The cell carries it, and not the table, so that it outlasts renaming, merging and selecting,
    and goes once the cell is corrected.
    """

    problem: str

    def __new__(cls, text: str, problem: str = "") -> "Unread":
        cell = super().__new__(cls, text)
        cell.problem = problem
        return cell


def trim(text: str) -> str:
    """The text without the spaces around it, visible or not."""
    text = text.strip()
    return text if text.isascii() else text.strip("\u200b\u200e\u200f\ufeff").strip()


def fold(label: object) -> str:
    """What two spellings of a label share: 2, 2.0 and " 2", or "Dead" and "dead "."""
    if isinstance(label, bool | np.bool_):
        return str(int(label))
    text = unicodedata.normalize("NFC", " ".join(trim(str(label)).split()).casefold())
    whole, point, zeros = text.partition(".")
    return whole if point and whole.lstrip("-").isdigit() and not zeros.strip("0") else text


def unaccented(text: str) -> str:
    """The text in lower case and without its accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.lower())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def is_missing(value: object) -> bool:
    """Whether the value is a text that stands for a missing one.

    Nobody can say of an `Unread` cell, which raises its error here, as its column is first used.
    """
    if isinstance(value, Unread):
        raise DataError(value.problem)
    return isinstance(value, str) and trim(value).lower() in MISSING


def shown(value: object) -> str:
    """A value as a message quotes it."""
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 40 else f"{value[:37]}...")
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "missing"
    if isinstance(value, float | np.floating):
        return f"{value:.10g}"
    return str(value).removesuffix(" 00:00:00")


def listed(values: Iterable[object], most: int = 8) -> str:
    """The first few values, as a message quotes them."""
    every = list(values)
    return ", ".join(map(shown, every[:most])) + (", ..." if len(every) > most else "")


def in_a_row(words: Sequence[str], last: str = "and") -> str:
    """As in "a, b and c"."""
    return "".join(words) if len(words) < 2 else f"{', '.join(words[:-1])} {last} {words[-1]}"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 subject" or "1,200 subjects"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
