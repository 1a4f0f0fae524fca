"""CSV, TSV and their relatives."""

import collections
import functools
import io
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd

from msinterv._util.collecting import collected_warnings
from msinterv._util.text import MISSING, fold, trim
from msinterv.data.files._encoding import as_utf8, unpacked
from msinterv.data.files._header import find_header
from msinterv.data.files._lines import (
    audit,
    needs_audit,
    rows_of_cells,
    start_of_row,
    with_whole_footnotes,
)
from msinterv.data.files._numbers import is_padded, proven_marks
from msinterv.data.files._raw import HEAD, Options, Raw, check_width, numbered
from msinterv.errors import DataError

# Where two fit equally well the earlier wins, since commas also occur inside numbers.
_SEPARATORS = "\t;|,"
_DECLARED = re.compile(rb'"?sep=([\t -~])"?[^\w\n]*\n', re.IGNORECASE)
_ABSENT = sorted({spell(word) for word in MISSING for spell in (str.lower, str.upper)} | {"NaN"})
# R's write.table quotes the names and parts them with spaces.
_R_HEADER = re.compile(rb'("[^"\n]*" )+"[^"\n]*"\r?\n')
_NO_MARK = "\x01"
_LONG_ID = re.compile(r"\d{16,}")
_DIGITS = re.compile(r"[0-9]{1,15}(\.[0-9]{1,3})?")
_QUOTED = re.compile(rb'"[^"]*("|$)')
_CODE_NAME = re.compile(
    r"(^|[\W_])(id|code|site|cent(er|re)|cluster|hospital|zip|postcode|icd\d*)$"
    r"|^(pat|patient|subj|subject|site|record)id$"
)


def read_delimited(file: Path, options: Options) -> Raw:
    """Read a text file. Columns of plain numbers come out as numbers, and the others as text."""
    notes: list[str] = []
    data = as_utf8(unpacked(file), options.encoding, notes)
    if data[:100].lstrip()[:1] in (b"<", b"{") and data[-100:].rstrip()[-1:] in (b">", b"}"):
        raise DataError("This is HTML, XML or JSON. Save the table as CSV or xlsx.")
    separator = _separator(data)
    head = list(itertools.islice(rows_of_cells(data, separator), HEAD))
    check_width(max(map(len, head), default=0))
    if _DECLARED.match(data):
        head[0] = []
    uncommented = [[] if _is_comment(row, head) else row for row in head]
    header, first = find_header(uncommented, options.named, notes)
    body = [row for row in head[first:] if any(map(trim, row))]
    names = _names(head[header], body, data, separator, notes)
    marks = proven_marks(cell.strip() for row in body for cell in row)
    proven = marks.pop() if len(marks) == 1 else None
    # Without commas between the cells, and with no proof, 1.234 may be a thousand: keep it as text.
    decimal = options.decimal or proven or ("." if separator == "," else _NO_MARK)
    start = start_of_row(data, separator, first)
    data = with_whole_footnotes(data, start, separator, len(names))
    codes, remarks = _codes(names, body, data[start : start + 100_000], separator, options)
    text = sorted(codes.union(_text_columns(names, body, options)))
    counts = [at for at in text if at not in codes and _counts(at, names, body, options)]
    counts = [at for at in counts if not _may_be_padded(data, start, separator if at else "\n")]
    parse = functools.partial(_parsed, data, start, separator, decimal, len(names))
    try:
        frame = parse([at for at in text if at not in counts])
        if any(frame[at].dtype != np.int64 for at in counts):
            frame = parse(text)
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        audit(data, separator, first, len(names), notes)
        raise DataError(f"The rows cannot be split into cells: {error}".strip()) from None
    if needs_audit(data, start, separator, frame):
        audit(data, separator, first, len(names), notes)
    frame.columns = names
    frame = numbered(frame, first + 1)
    return Raw(frame, notes, remarks, codes=codes, separator=separator, decimal=proven)


def _separator(data: bytes) -> str:
    if declared := _DECLARED.match(data):
        return declared[1].decode()

    def fit(separator: str) -> float:
        try:
            rows = itertools.islice(rows_of_cells(data, separator), HEAD)
            widths = collections.Counter(len(row) for row in rows if any(row))
        except DataError:
            return 0
        split = [count for width, count in widths.items() if width > 1]
        return max(split, default=0) / max(widths.total(), 1)

    best = max(_SEPARATORS, key=fit)
    if _R_HEADER.match(data) or fit(best) <= 0.5 < fit(" "):
        return " "
    return best


def _is_comment(row: list[str], head: list[list[str]]) -> bool:
    return bool(row) and row[0].startswith("#") and len(row) != len(head[-1])


def _names(
    header: list[str], body: list[list[str]], data: bytes, separator: str, notes: list[str]
) -> list[str]:
    """A name, perhaps empty, for each cell of a row."""
    widths = collections.Counter(map(len, body))
    extra = widths.most_common(1)[0][0] - len(header) if body else 0
    if extra <= 0:
        return header
    if not any(trim(cell) for row in body for cell in row[len(header) :]):
        return header + [""] * extra
    if extra > 1 or len(widths) > 1 or len({row[0] for row in body}) < len(body):
        return header
    if f'\n"{body[0][0]}"'.encode() not in data[:100_000]:
        if separator == ",":
            # The extra cell is more likely the second half of a number with a decimal comma.
            return header
        notes.append(
            "The header has one name fewer than the rows have cells. The first cell of each row "
            "was taken as an R row name. If a name is missing instead, add it."
        )
    return ["", *header]


def _text_columns(names: list[str], body: list[list[str]], options: Options) -> list[int]:
    """The columns that must not be read as numbers: labels, and ids too long for a float."""
    labels = set(map(fold, options.categorical + options.text))
    ids = {at for row in body[:20] for at, cell in enumerate(row) if _LONG_ID.fullmatch(cell)}
    return [at for at, name in enumerate(names) if fold(name) in labels or at in ids]


def _counts(at: int, names: list[str], body: list[list[str]], options: Options) -> bool:
    """Whether these ids begin as plain whole numbers, which are far quicker to read as such."""
    return fold(names[at]) not in map(fold, options.categorical) and all(
        at < len(row) and re.fullmatch("[0-9]{1,15}", row[at]) for row in body
    )


def _may_be_padded(data: bytes, start: int, before: str) -> bool:
    """Whether any cell that follows the character `before` has a sign, or zeros in front."""
    pattern = re.compile(re.escape(before.encode()) + rb'[ "]*+(?:[-+]\d+[^\d.]|0\d)')
    return pattern.search(data, start - 1) is not None


def _codes(
    names: list[str], body: list[list[str]], sample: bytes, separator: str, options: Options
) -> tuple[frozenset[int], list[tuple[int, str]]]:
    """The columns that are codes and would suffer as numbers, and remarks on those that may be."""
    # Quotation marks say that a cell is text only if other numbers go without.
    bare = re.search(rb"(^|\n|%b)\d" % re.escape(separator.encode()), _QUOTED.sub(b"x", sample))
    codes, remarks = set(), []
    for at, name in enumerate(names):
        cells = {trim(row[at]) for row in body if at < len(row)}
        plain = sorted(cell for cell in cells if _DIGITS.fullmatch(cell))
        spellings = collections.defaultdict(list)
        for cell in plain:
            spellings[float(cell)].append(cell)
        # 2 and 2.0 are one number however they were meant.
        alike = [each for each in spellings.values() if each[1:] and len({*map(fold, each)}) > 1]
        telling = [*filter(is_padded, plain), *itertools.chain(*alike)]
        if not telling:
            continue
        if _CODE_NAME.search(fold(name)) or (bare and f'"{telling[0]}"'.encode() in sample):
            codes.add(at)
        elif alike and options.columns is None and fold(name) not in map(fold, options.named):
            remark = (
                f"has {' and '.join(alike[0])}, which are the same as numbers. If they are "
                f"different codes, pass text=[{trim(name)!r}]."
            )
            remarks.append((at, remark))
    return frozenset(codes), remarks


def _parsed(
    data: bytes, start: int, separator: str, decimal: str, width: int, text: list[int]
) -> pd.DataFrame:
    stream = io.BytesIO(data)
    stream.seek(start)
    with collected_warnings() as found:
        frame = pd.read_csv(
            stream,
            sep=separator,
            decimal=_NO_MARK if decimal == separator else decimal,
            header=None,
            names=range(width),
            index_col=False,
            dtype=dict.fromkeys(text, object),
            na_values={at: [""] if at in text else _ABSENT for at in range(width)},
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    # The others are of a column of mixed types, which is looked at cell by cell afterwards.
    for warning in found:
        if isinstance(warning, pd.errors.ParserWarning):
            raise warning
    return frame
