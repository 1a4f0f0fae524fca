"""What a cell's text stands for."""

import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null"})
YES = frozenset({"1", "yes", "y", "true", "t"})
NO = frozenset({"0", "no", "n", "false", "f"})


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


def is_missing(value: object) -> bool:
    """Whether the value is a text that stands for a missing one."""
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


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 subject" or "1,200 subjects"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
