"""Reading a table from the file that a researcher really has."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import pandas as pd

from msinterv._util.options import as_names
from msinterv.data import limits
from msinterv.data.files._cells import tidy
from msinterv.data.files._formats import reader_for
from msinterv.data.files._raw import Options, check_size, check_width
from msinterv.errors import DataError, DataWarning, unknown_name, warn

__all__ = ["Options", "read_file", "read_table", "too_large"]


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    categorical: Iterable[str] = (),
    text: Iterable[str] = (),
    day_first: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SAS, SPSS or R file.

    The format, the encoding, the separator, the decimal mark, the header's row and the form of
    the dates are worked out from the file. Where it leaves one open, the error names the option.
    A column is at fault only when it is used: unless `columns` names it, one that cannot be read
    comes out as text, and raises its error when a cohort is made from it.

    Parameters
    ----------
    path
        The file. It may be in a zip archive, or compressed with gzip, bzip2 or xz.
    columns
        The columns to return. What is wrong in these is an error at once.
    categorical
        Columns of labels, to be taken as they are written: "1", "2" and "3+", say, or "AA" and
        "Aa". Only an empty cell is missing there.
    text
        Columns of ids or codes, to be kept as they are written: 1.1 and 1.10 stay apart, 007 keeps
        its zeros, and 3a may stand among numbers. A column of nothing but plain whole numbers
        loses nothing as integers, and comes out so.
    day_first
        Whether 01/02/1970 is 1 February. By default the file's dates decide, all together.
    decimal
        The decimal mark, for a file in which only numbers such as 1.234 have a mark.
    encoding
        A text file's encoding, if it is neither Unicode nor Windows-1252.
    sheet
        The name of a workbook's sheet, a data frame in an R workspace, or a file in an archive.

    Raises
    ------
    DataError
        If the file cannot be read, or one of `columns` is ambiguous or has text among its numbers
        or dates.

    Notes
    -----
    The file is read into memory whole, and needs a few times its size. It is refused if it is over
    half the machine's memory, 20 GiB (4 GiB for a workbook) or 20,000 columns.

    In text files and sheets:

    - Titles above the header, rows of units, totals and footnotes are left out. Of several sheets,
      the fullest is read, with a warning.
    - Missing values are empty cells, `NA`, `N/A`, `#N/A`, `.`, `.a` to `.z`, `NaN`, `NULL`,
      `#NULL!`, a backslash with N, and formulas with no saved value.
    - Dates need four-digit years, as in 1970-12-31, 31/12/1970, 31DEC1970 or 31st December 1970.
      Months may be named in English, German, French, Spanish, Italian, Portuguese, Dutch or a
      Scandinavian language.
    - Labels that differ only in letter case become the commonest spelling, with a warning.

    Where a file declares a column's type, that decides:

    - Date and time formats give dates or time spans. Stata's weeks, months and quarters become
      their first day, with a warning.
    - The user's own missing values, in SPSS or haven, are missing.
    - Codes become categories if every one has a label, and otherwise stay codes, with a warning. 0
      and 1 stay codes unless their labels run the other way, as in 0 = Dead and 1 = Alive.
    - An R class such as `Surv` or a list is an error if the column is used.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table takes a file's path, not a {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal= must be '.' or ',', not {decimal!r}.")
    options = Options(
        columns=None if columns is None else as_names(columns),
        categorical=as_names(categorical),
        text=as_names(text),
        day_first=day_first,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    return read_file(path, options)


def read_file(path: str | os.PathLike[str], options: Options) -> pd.DataFrame:
    """`read_table`, with its options in one object."""
    file = Path(path).expanduser()
    try:
        raw = reader_for(_checked(file))(file, options)
        check_width(raw.frame.shape[1])
        frame = tidy(raw, options, file.name)
    except DataError as error:
        raise DataError(f"{file.name or file}: {error}") from None
    except OSError as error:
        raise DataError(f"{file} cannot be read: {error.strerror or error}.") from None
    except MemoryError:
        raise too_large(file.name) from None
    for note in raw.notes:
        warn(DataWarning(f"{file.name}: {note}"))
    return frame


def too_large(name: str) -> DataError:
    """The error for a file that exhausts the memory."""
    return DataError(
        f"{name}: The file does not fit in memory, where it needs a few times its size. "
        "Export only the rows and columns that the analysis needs."
    )


def _checked(file: Path) -> Path:
    if not file.exists():
        folder = file.parent
        if not folder.is_dir():
            raise DataError(f"There is no folder {str(folder)!r}.")
        message = unknown_name("file", file.name, sorted(os.listdir(folder)))
        raise DataError(message.partition(" The choices")[0].partition(" There are none")[0])
    if file.is_dir():
        raise DataError("This is a folder. Name a file in it.")
    check_size(file.stat().st_size, limits.FILE_BYTES)
    return file
