"""Which reader a file calls for."""

import functools
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath

import attrs

from msinterv._util.text import listed
from msinterv.data import limits
from msinterv.data.files._delimited import read_delimited
from msinterv.data.files._encoding import unpacked
from msinterv.data.files._parquet import read_parquet
from msinterv.data.files._r import read_r
from msinterv.data.files._raw import Options, Raw, check_size, chosen
from msinterv.data.files._statistical import read_statistical
from msinterv.data.files._workbooks import read_xls, read_xlsx
from msinterv.errors import DataError

Reader = Callable[[Path, Options], Raw]

_R = re.compile(rb"RD[ABX]\d\n|X\n\0\0\0[\x02\x03]")
_STATISTICAL = {
    "dta": (
        b"<stata_dta>",
        *(bytes([old, order, 1, 0]) for old in (113, 114, 115) for order in (1, 2)),
    ),
    "sav": (b"$FL2", b"$FL3"),
    "xport": (b"HEADER RECORD*******",),
    "sas7bdat": (bytes(12) + b"\xc2\xea\x81\x60",),
    "por": (),
}
_DOCUMENTS = (".pdf", ".doc", ".docx", ".md", ".html", ".r", ".do", ".sas", ".sps", ".py")


def reader_for(file: Path) -> Reader:
    """The reader that a file's first bytes, or else its name, call for."""
    # A pipe can be read only once.
    head, suffix = unpacked(file, 64) if file.is_file() else b"", file.suffix.lower()
    if suffix in (".rds", ".rda", ".rdata") or _R.match(head):
        return read_r
    reader = _binary_reader(head, suffix)
    if reader is None:
        return read_delimited
    packed = suffix in (".gz", ".bz2", ".xz")
    return functools.partial(_read_unpacked, reader) if packed else reader


def _binary_reader(head: bytes, suffix: str) -> Reader | None:
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return read_xls
    if head.startswith(b"PK\x03\x04"):
        return _read_zip
    if head.startswith(b"PAR1\x15") or suffix in (".parquet", ".pq"):
        return read_parquet
    for kind, magic in _STATISTICAL.items():
        if head.startswith(magic) or suffix == f".{kind}":
            return functools.partial(read_statistical, kind)
    return None


def _read_unpacked(reader: Reader, file: Path, options: Options) -> Raw:
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "table")).write_bytes(unpacked(file))
        return reader(copy, options)


def _read_zip(file: Path, options: Options, *, inner: bool = False) -> Raw:
    """A workbook, or the one table in an archive."""
    try:
        with zipfile.ZipFile(file) as archive, tempfile.TemporaryDirectory() as folder:
            names = archive.namelist()
            if "xl/workbook.xml" in names:
                return read_xlsx(file, options)
            if "[Content_Types].xml" in names or "mimetype" in names:
                raise DataError("This document is no xlsx workbook. Save the table as xlsx or CSV.")
            if inner:
                raise DataError("The archive holds another archive. Unpack it.")
            member, options = _member(names, options)
            check_size(archive.getinfo(member).file_size, limits.FILE_BYTES)
            if archive.getinfo(member).flag_bits & 1:
                raise DataError("The archive has a password. Unpack it.")
            copy = Path(folder, "table" + PurePosixPath(member).suffix[:10])
            with archive.open(member) as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
            reader = reader_for(copy)
            if reader is _read_zip:
                return _read_zip(copy, options, inner=True)
            return reader(copy, options)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise DataError(f"The archive or workbook is damaged, or packed oddly: {error}") from None


def _member(names: list[str], options: Options) -> tuple[str, Options]:
    """The table among an archive's files, and the options that are left for reading it."""
    tables = [
        name
        for name in names
        if not name.lower().endswith(("/", *_DOCUMENTS))
        and not PurePosixPath(name).name.lower().startswith((".", "readme", "license"))
    ]
    if not tables:
        raise DataError("The archive holds no table.")
    if len(tables) == 1 and options.sheet != tables[0]:
        return tables[0], options
    if options.sheet is None:
        raise DataError(
            f"The archive holds the files {listed(tables)}. Choose one with sheet= (--sheet)."
        )
    return chosen("file", options.sheet, tables), attrs.evolve(options, sheet=None)
