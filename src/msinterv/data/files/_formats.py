"""Workbooks, Parquet, and the files of Stata, SAS, SPSS and R."""

import contextlib
import functools
import importlib
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msinterv._util.text import fold, listed
from msinterv.data import limits
from msinterv.data.files._encoding import unpacked
from msinterv.data.files._raw import HEAD, Options, Raw, check_size, check_width, find_header
from msinterv.errors import DataError, unknown_name

Reader = Callable[[Path, Options], Raw]


def reader_for(file: Path) -> Reader | None:
    """The reader that a file's first bytes, or else its name, call for. None for a text file."""
    head = b""
    # A pipe can be read only once.
    if file.is_file():
        with file.open("rb") as stream:
            head = stream.read(64)
    suffix = file.suffix.lower()
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            "This is an old (.xls) or password-protected workbook. Save it as plain xlsx or CSV."
        )
    if head.startswith(b"PK\x03\x04"):
        return _workbook
    if head.startswith(b"PAR1\x15") or suffix in (".parquet", ".pq"):
        return _parquet
    if suffix in (".rds", ".rda", ".rdata"):
        return _r
    for kind, magic in [
        ("dta", (b"<stata_dta>",)),
        ("sav", (b"$FL2", b"$FL3")),
        ("xport", (b"HEADER RECORD*******",)),
        ("sas7bdat", (bytes(12) + b"\xc2\xea\x81\x60",)),
    ]:
        if head.startswith(magic) or suffix == f".{kind}":
            return functools.partial(_statistical, kind)
    return functools.partial(_statistical, "por") if suffix == ".por" else None


@contextlib.contextmanager
def _library(name: str, kind: str) -> Iterator[Any]:
    """An optional library, whose many ways to fail on a damaged file become one."""
    try:
        library = importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise DataError(
            f"Reading {kind} needs the library {package}. Install it with: pip install {package}"
        ) from None
    try:
        yield library
    except (DataError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise DataError(f"This is not {kind}, or it is damaged: {reason}") from None


def _numbered(frame: pd.DataFrame, first: int = 1) -> pd.DataFrame:
    frame.index = pd.RangeIndex(first, first + len(frame))
    return frame


def _chosen(kind: str, name: str, names: list[str]) -> str:
    alike = [each for each in names if fold(each) == fold(name)]
    if name not in names and len(alike) != 1:
        raise DataError(unknown_name(kind, name, names))
    return name if name in names else alike[0]


def _workbook(file: Path, options: Options) -> Raw:
    with _library("openpyxl", "an xlsx workbook") as openpyxl, file.open("rb") as stream:
        with zipfile.ZipFile(stream) as archive:
            check_size(sum(each.file_size for each in archive.infolist()), limits.WORKBOOK_BYTES)
            if "xl/workbook.xml" not in archive.namelist():
                raise DataError("This zip archive is no xlsx workbook. Unpack it, or save as xlsx.")
        with warnings.catch_warnings():
            # They concern styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheet, notes = _sheet(book, options.sheet)
            rows = list(sheet.iter_rows(values_only=True))
    head = [["" if cell is None else str(cell) for cell in row] for row in rows[:HEAD]]
    header = find_header(head)
    width = max(map(len, rows))
    check_width(width)
    frame = pd.DataFrame(rows[header + 1 :], dtype=object).reindex(columns=range(width))
    frame.columns = head[header] + [""] * (width - len(head[header]))
    return Raw(_numbered(frame, header + 2), notes)


def _sheet(book: Any, name: str | None) -> tuple[Any, list[str]]:
    for sheet in book.worksheets:
        # The size that a sheet declares is often wrong, and would cut rows off.
        sheet.reset_dimensions()
    if name is not None:
        return book[_chosen("sheet", name, [each.title for each in book.worksheets])], []
    cells = {
        sheet.title: sum(
            cell is not None
            for row in itertools.islice(sheet.iter_rows(values_only=True), 5 * HEAD)
            for cell in row
        )
        for sheet in book.worksheets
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
    return book[fullest], [note] if len(used) > 1 else []


def _parquet(file: Path, options: Options) -> Raw:
    with _library("pyarrow.parquet", "a Parquet file") as parquet, file.open("rb") as stream:
        source = parquet.ParquetFile(stream)
        groups = map(source.metadata.row_group, range(source.metadata.num_row_groups))
        check_width(source.metadata.num_columns)
        check_size(sum(group.total_byte_size for group in groups), limits.FILE_BYTES)
        frame = source.read().to_pandas(date_as_object=False)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return Raw(_numbered(frame.reset_index(named) if named else frame))


_PACKAGES = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "xport": "SAS", "sas7bdat": "SAS"}


def _statistical(kind: str, file: Path, options: Options) -> Raw:
    encoding = {} if options.encoding is None or kind == "por" else {"encoding": options.encoding}
    with _library("pyreadstat", f"a file from {_PACKAGES[kind]}") as pyreadstat:
        frame, about = getattr(pyreadstat, f"read_{kind}")(str(file), **encoding)
    notes: list[str] = []
    for name, labels in about.variable_value_labels.items():
        frame[name] = _labelled(frame[name], labels, notes)
    return Raw(_numbered(frame), notes)


def _labelled(column: pd.Series, labels: Mapping[Any, str], notes: list[str]) -> pd.Series:
    """Labelled codes as categories. Indicators and partly labelled numbers stay numbers."""
    codes = sorted(column.dropna().unique())
    if set(codes) <= {0, 1}:
        return column
    if all(code in labels for code in codes) and len({labels[c] for c in codes}) == len(codes):
        return column.astype(pd.CategoricalDtype(codes)).cat.rename_categories(dict(labels))
    if used := [f"{fold(code)} = {labels[code]}" for code in codes if code in labels]:
        notes.append(
            f"Column {column.name!r} was read as its codes, since not each has a label of its own "
            f"({listed(used, 4)}). Recode any that stands for a missing value."
        )
    return column


_R_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


def _r(file: Path, options: Options) -> Raw:
    def seconds(values: Any, unit: float) -> Any:
        counts: Any = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
        known = np.isfinite(counts)
        spans = np.round(np.where(known, counts, 0) * unit * 1e6).astype("timedelta64[us]")
        return np.where(known, spans, np.timedelta64("NaT", "us"))

    def instants(values: Any, about: Any) -> Any:
        zone = str(np.ravel(about.get("tzone", [""]))[0]) or "UTC"
        return pd.DatetimeIndex(epoch + seconds(values, 1), tz="UTC").tz_convert(zone).array

    def labelled(values: Any, about: Any) -> Any:
        labels = about.get("labels")
        if labels is None:
            return values
        names = labels.coords[labels.dims[0]].to_numpy().tolist()
        column = pd.Series(values, name=str(np.ravel(about.get("label", ["labelled"]))[0]))
        return _labelled(column, dict(zip(labels.to_numpy(), names, strict=True)), notes).array

    epoch = np.datetime64(0, "us")
    notes: list[str] = []
    classes = {
        "Date": lambda values, about: epoch + seconds(values, 86400),
        "POSIXct": instants,
        "difftime": lambda values, about: pd.array(
            seconds(values, _R_UNITS[str(about["units"][0])])
        ),
        "haven_labelled": labelled,
    }
    with _library("rdata", "a file from R") as rdata, warnings.catch_warnings():
        # A class that it does not know, such as a tibble, is read as the one it derives from.
        warnings.filterwarnings("ignore", category=UserWarning, module="rdata")
        data = unpacked(file)
        extension = ".rda" if re.match(rb"RD[ABX]\d", data) else ".rds"
        content = rdata.conversion.convert(
            rdata.parser.parse_data(data, extension=extension),
            {**rdata.conversion.DEFAULT_CLASS_MAP, **classes},
            default_encoding=options.encoding or "utf-8",
        )
    return Raw(_numbered(_data_frame(content, options.sheet)), notes)


def _data_frame(content: Any, name: str | None) -> pd.DataFrame:
    objects = content if isinstance(content, dict) else {"": content}
    frames = {str(key): each for key, each in objects.items() if isinstance(each, pd.DataFrame)}
    if not frames:
        raise DataError("The file holds no data frame. Save one with saveRDS(as.data.frame(x)).")
    if name is not None:
        return frames[_chosen("data frame", name, list(frames))]
    if len(frames) > 1:
        raise DataError(
            f"The file holds the data frames {listed(frames)}. Choose one with sheet= (--sheet)."
        )
    return next(iter(frames.values()))
