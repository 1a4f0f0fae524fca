"""A text file's lines as rows of cells, and the rows that have too many or too few."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from msinterv._util.text import counted
from msinterv.data.files._header import is_value
from msinterv.errors import DataError


def _lines(data: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")


def rows_of_cells(data: bytes, separator: str) -> Iterator[list[str]]:
    reader = csv.reader(_lines(data), delimiter=separator, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num} cannot be split into cells: {error}. Look above it for a "
            "quotation mark that is never closed."
        ) from None


def start_of_row(data: bytes, separator: str, row: int) -> int:
    reader = csv.reader(_lines(data), delimiter=separator, skipinitialspace=True)
    collections.deque(itertools.islice(reader, row), maxlen=0)
    return sum(len(line.encode()) for line in itertools.islice(_lines(data), reader.line_num))


def with_whole_footnotes(data: bytes, start: int, separator: str, width: int) -> bytes:
    """The data, with quotation marks around a last sentence that would make too many cells."""
    lines = data[max(start, len(data) - 5000) :].splitlines(keepends=True)[1:]
    notes: list[bytes] = []
    for line in reversed(lines):
        if b'"' in line or _has_value(line.decode().split(separator)[:width]):
            break
        notes.insert(0, line)
    quoted = [
        b'"%b"\n' % line.rstrip()
        if line.count(separator.encode()) >= width and b" " in line.split(separator.encode())[0]
        else line
        for line in notes
    ]
    return data if quoted == notes else data.removesuffix(b"".join(notes)) + b"".join(quoted)


def needs_audit(data: bytes, start: int, separator: str, frame: pd.DataFrame) -> bool:
    """Whether a row may be short, or swallowed by a quotation mark: pandas accepts both."""
    rows, width = frame.shape
    if data.find(b'"', start) >= 0 and data.count(b"\n", start, len(data) - 1) + 1 != rows:
        return True
    if not frame.iloc[:, -1].isna().any():
        return False
    # A footnote is short too, and needs no search through a million rows.
    last = data[max(start, len(data) - 2000) :].decode(errors="ignore").splitlines()[1:][-10:]
    words = [row for row in csv.reader(last, delimiter=separator) if row and not _has_value(row)]
    excused = sum(width - len(row) for row in words)
    lacking = rows * (width - 1) - excused - _unquoted_count(data, start, separator)
    # Blank lines lack their separators too. Most are at the end, so look there first.
    return all(
        lacking != (width - 1) * len(re.findall(rb"\n(?=\r?\n)", memoryview(data)[at - 1 :]))
        for at in (max(start, len(data) - 2000), start)
    )


def _has_value(row: list[str]) -> bool:
    return any(is_value(cell.strip()) for cell in row)


def _unquoted_count(data: bytes, start: int, separator: str) -> int:
    if data.find(b'"', start) < 0:
        return data.count(separator.encode(), start)
    octets = np.frombuffer(data, dtype=np.uint8, offset=start)
    marks = octets[(octets == ord('"')) | (octets == ord(separator))]
    quote = marks == ord('"')
    return int(np.count_nonzero(~quote & ~np.logical_xor.accumulate(quote)))


def audit(data: bytes, separator: str, first: int, width: int, notes: list[str]) -> None:
    """Refuse a row with too many cells, and note those with too few."""
    short = []
    for number, row in itertools.islice(enumerate(rows_of_cells(data, separator), 1), first, None):
        if len(row) > width:
            raise DataError(
                f"Row {number} has {len(row)} cells, but the header has {width}. Put quotation "
                f"marks around any cell that contains {separator!r}, or remove the extra cells."
            )
        if len(row) < width and _has_value(row):
            short.append(number)
        if "\n" in "".join(row) and any(
            "\n" in cell and cell.count(separator) >= width - 1 > 0 for cell in row
        ):
            raise DataError(
                f"A quotation mark in row {number} is not closed, and its cell swallows the rows "
                "after it. Remove the mark, or double it."
            )
    if short:
        notes.append(
            f"The header has {width} cells, but there are fewer in "
            f"{counted(len(short), 'row')}, first in row {short[0]}. "
            "Their last columns were read as missing. Is the file cut short?"
        )
