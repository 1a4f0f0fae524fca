"""Excel's workbooks, new and old."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from msinterv._util.collecting import muted
from msinterv._util.text import counted, listed
from msinterv.data import limits
from msinterv.data.files._header import find_header
from msinterv.data.files._numbers import is_padded
from msinterv.data.files._raw import (
    HEAD,
    Options,
    Raw,
    check_size,
    check_width,
    chosen,
    library,
    numbered,
)
from msinterv.data.files._totals import subjects_only
from msinterv.errors import DataError

Rows = Iterable[Sequence[Any]]


def read_xlsx(file: Path, options: Options) -> Raw:
    """Read one sheet of an xlsx workbook."""
    with library("openpyxl", "an xlsx workbook") as openpyxl, file.open("rb") as stream:
        with zipfile.ZipFile(stream) as archive:
            check_size(sum(each.file_size for each in archive.infolist()), limits.WORKBOOK_BYTES)
            parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
            formulas = any(re.search(rb"[<:]f[ >]", archive.read(name)) for name in parts)
            stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))

        def sheets(data_only: bool) -> dict[str, Any]:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=data_only)
            for sheet in book.worksheets:
                # The size that a sheet declares is often wrong, and would cut rows off.
                sheet.reset_dimensions()
            return {sheet.title: sheet for sheet in book.worksheets}

        # They concern styles and extensions, which hold no data.
        with muted(lambda each: type(each) is UserWarning):
            saved = sheets(data_only=True)
            title, notes = _sheet({key: each.values for key, each in saved.items()}, options.sheet)
            rows = [list(row) for row in saved[title].values]
            unsaved = _unsaved(saved[title], sheets(False)[title], stale) if formulas else []
    for row, column in unsaved:
        rows[row][column] = None
    raw = _table(rows, options, notes)
    below = pd.DataFrame(unsaved, columns=["row", "column"])
    subjects = subjects_only(raw.frame, []).index if unsaved else []
    for column, each in below[(below["row"] + 1).isin(subjects)].groupby("column")["row"]:
        remark = (
            f"has {counted(each.size, 'formula')} with no saved value, first in row "
            f"{each.min() + 1}, read as missing. Open the workbook in a spreadsheet program, "
            "recalculate it and save it."
        )
        raw.remarks.append((column, remark))
    return raw


def _unsaved(saved: Any, written: Any, stale: bool) -> list[tuple[int, int]]:
    """The row and column of each formula that was never worked out."""
    formulas = {
        (row, column): value
        for row, (values, cells) in enumerate(zip(saved.rows, written.rows, strict=True))
        for column, (value, cell) in enumerate(zip(values, cells, strict=True))
        if cell.data_type == "f"
    }
    # Some programs save 0 for every formula, and ask Excel to work them out on opening.
    if stale and all(cell.value == 0 for cell in formulas.values()):
        return list(formulas)
    # A formula that gives "" has a type, if no value.
    return [at for at, cell in formulas.items() if cell.value is None and cell.data_type == "n"]


def read_xls(file: Path, options: Options) -> Raw:
    """Read one sheet of a workbook from Excel 2003 or before."""
    check_size(file.stat().st_size, limits.WORKBOOK_BYTES)
    data = file.read_bytes()
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise DataError("The workbook has a password. Save it without one.")
    with library("xlrd", "an xls workbook") as xlrd:
        try:
            book = xlrd.open_workbook(
                file_contents=data, logfile=io.StringIO(), encoding_override=options.encoding
            )
        except MemoryError:
            raise
        except Exception as error:
            raise DataError(
                f"The workbook is damaged or protected ({error}). Save it as plain xlsx or CSV."
            ) from None

        def value(cell: Any) -> Any:
            if cell.ctype == xlrd.XL_CELL_DATE:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            if cell.ctype == xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
                return int(cell.value)
            if cell.ctype == xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
            return None if cell.value == "" else cell.value

        def values(sheet: Any) -> Iterator[list[Any]]:
            return ([value(cell) for cell in row] for row in sheet.get_rows())

        title, notes = _sheet({each.name: values(each) for each in book.sheets()}, options.sheet)
        rows = list(values(book.sheet_by_name(title)))
    return _table(rows, options, notes)


def _sheet(sheets: Mapping[str, Rows], name: str | None) -> tuple[str, list[str]]:
    """The title of the sheet to read, and what to tell the user of the choice."""
    if name is not None:
        return chosen("sheet", name, list(sheets)), []
    cells = {
        title: sum(cell is not None for row in itertools.islice(rows, 5 * HEAD) for cell in row)
        for title, rows in sheets.items()
    }
    used = [title for title, count in cells.items() if count]
    if not used:
        raise DataError("The workbook is empty.")
    # The others are most often a cover page and a list of the variables.
    fullest = max(used, key=cells.__getitem__)
    note = (
        f"The workbook has the sheets {listed(used)}, and {fullest!r} was read. Choose another "
        "with sheet= (--sheet)."
    )
    return fullest, [note] if len(used) > 1 else []


def _table(rows: list[list[Any]], options: Options, notes: list[str]) -> Raw:
    head = [["" if cell is None else str(cell) for cell in row] for row in rows[:HEAD]]
    header, first = find_header(head, options.named, notes)
    width = max(map(len, rows))
    check_width(width)
    frame = pd.DataFrame(rows[first:], dtype=object).reindex(columns=range(width))
    # Numbers often end up in text cells by accident, but not with zeros in front.
    codes = frozenset(
        at
        for at, column in frame.items()
        if pd.api.types.infer_dtype(column) == "string" and any(map(is_padded, column.dropna()))
    )
    frame.columns = head[header] + [""] * (width - len(head[header]))
    return Raw(numbered(frame, first + 1), notes, codes=codes)
