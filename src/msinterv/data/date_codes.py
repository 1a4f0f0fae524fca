"""Numbers that stand for dates, and dates that stand for none."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Floats
from msinterv._util.text import listed, shown
from msinterv.errors import DataError

Dates = NDArray[np.datetime64]

FIRST_COMPACT = 18000101
NO_DATE = np.datetime64("9999-12-31", "us")

_WRITE = "Write them as 1970-12-31"
_ADD_DAY = (
    f"{_WRITE}, with a day such as the 15th, or give the times in months since the start of "
    "follow-up and no origin."
)
_MONTH = re.compile(
    r"(19|20)\d\d[-/ ]?([MQ]?\d\d?|[^\W\d]{3,10})|(\d\d?|Q\d)[-/ ](19|20)\d\d"
    r"|[^\W\d]{3,10}\.?[-/ ]?((19|20)\d\d|(?<=-)\d\d)",
    re.IGNORECASE,
)
_YEAR = re.compile(r"(?<![\d.,])(19|20)\d\d(?![\d.,]\d)|\d\.\d\d?\.(19|20)\d\d|^(19|20)\d{6}T")
# Day 0 in Excel, SQL Server, SPSS, SAS, Stata and Unix, and what people type for "none".
_DEFAULTS = np.array(
    [
        *("1582-10-14", "1753-01-01", "1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01"),
        *("1901-01-01", "1904-01-01", "1960-01-01", "1970-01-01", "2099-01-01", "2099-12-31"),
    ],
    dtype="datetime64[D]",
)
_APART = np.timedelta64(10 * 365, "D")


def compact_dates(column: pd.Series) -> pd.Series | None:
    """The dates in a column of numbers such as 19701231, which must not be subtracted as such."""
    if column.dtype.kind != "f":
        return None
    # Zeros alone are more likely times than dates.
    endless = column.isin([99991231, 99999999, 0]) if column.max() > 0 else column.isin([])
    column = column.mask(endless)
    if not FIRST_COMPACT <= column.min() <= column.max() <= 22001231 and not (
        endless.any() and column.isna().all()
    ):
        return None
    parts = {"year": column // 10000, "month": column // 100 % 100, "day": column % 100}
    dates = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
    wrong = column[dates.isna() & column.notna()]
    if wrong.size > column.count() / 2:
        return None
    if wrong.size:
        raise DataError(
            f"The times are dates such as 19701231, but {listed(wrong, 5)} is no valid date. "
            "Correct it, or empty the cell."
        )
    days = dates.to_numpy().astype("datetime64[us]")
    return pd.Series(np.where(endless, NO_DATE, days))


def _within(values: Floats, low: int, high: int) -> Bools:
    return (values >= low) & (values <= high) & (np.abs(values - np.round(values)) < 1e-6)


def _is_year(values: Floats) -> Bools:
    return _within(values, 1900, 2100)


def _month_and_day(values: Floats) -> Bools:
    return _within(values // 100, 1, 12) & _within(values % 100, 1, 31)


def _day_and_month(values: Floats) -> Bools:
    first, second = np.divmod(values, 100)
    return _within(first, 1, 31) & _within(second, 1, 31) & (np.minimum(first, second) <= 12)


# Each form's name, how it is printed, and which numbers have it.
_FORMS: list[tuple[str, str, Callable[[Floats], Bools]]] = [
    ("YYYYMM", ".0f", lambda x: _is_year(x // 100) & _within(x % 100, 1, 12)),
    ("MM.YYYY", "07.4f", lambda x: _within(x // 1, 1, 12) & _is_year(np.round(x % 1 * 1e4, 6))),
    ("YYYY.MM", ".2f", lambda x: _is_year(x // 1) & _within(np.round(x % 1 * 100, 6), 1, 12)),
    ("DDMMYYYY or MMDDYYYY", "08.0f", lambda x: _day_and_month(x // 1e4) & _is_year(x % 1e4)),
    (
        "MMYYYY",
        "06.0f",
        # Around 22000 these are also the day numbers of SAS and Stata, in a short study.
        lambda x: _within(x // 1e4, 1, 12) & _is_year(x % 1e4) & (np.ptp(x) > 5000),
    ),
    (
        "DDMMYY, MMDDYY or YYMMDD",
        "06.0f",
        lambda x: (_month_and_day(x % 1e4) | _day_and_month(x // 100)) & (1e5 < x.max() < 1e6),
    ),
    ("YYYYWW", ".0f", lambda x: _is_year(x // 100) & _within(x % 100, 1, 53)),
    ("YYYYDDD", ".0f", lambda x: _is_year(x // 1000) & _within(x % 1000, 1, 366)),
    # A few day numbers of SAS and Stata may all end in 1 to 4 by chance.
    ("YYYYQ", ".0f", lambda x: _is_year(x // 10) & _within(x % 10, 1, 4) & (x.size > 9)),
    ("YYYYMMDDhhmm", ".0f", lambda x: _is_year(x // 1e8) & _month_and_day(x // 1e4 % 1e4)),
    ("YYYYMMDDhhmmss", ".0f", lambda x: _is_year(x // 1e10) & _month_and_day(x // 1e6 % 1e4)),
]


def check_not_calendar(columns: Mapping[Hashable, Floats]) -> None:
    """Refuse an origin and times whose digits spell dates, since 202001 - 201911 is not 90."""
    real = {
        # Zeros and nines stand for no date in any form.
        name: values[np.isfinite(values) & ~np.isin(values, (0, 9999, 999999, 99999999))]
        for name, values in columns.items()
    }
    values = np.concatenate([each[:: each.size // 1000 + 1] for each in real.values()])
    if (found := calendar_form(values)) is not None:
        form, example = found
        names = listed(name for name, each in real.items() if each.size)
        repair = f"{_WRITE}." if "DD" in form else _ADD_DAY
        raise DataError(
            f"Columns {names} hold dates in the form {form}, such as {example}, which cannot be "
            f"subtracted as numbers. {repair}"
        )


def calendar_form(numbers: Floats) -> tuple[str, str] | None:
    """The form in which the digits of these numbers spell dates, if they do, and an example."""
    values = np.unique(numbers)
    for form, style, fits in _FORMS if values.size > 1 else ():
        if (fitting := fits(values)).mean() >= 0.9:
            return form, f"{values[fitting][0]:{style}}"
    return None


def check_not_written_dates(name: Hashable, values: NDArray[np.object_]) -> None:
    """Refuse a column whose distinct texts are dates in a form that cannot be read."""
    texts = [str(each).strip() for each in values[:: values.size // 50 + 1]]
    words = [text for text in texts if not re.fullmatch(r"[-+]?[\d.,]*(e[-+]?\d+)?", text)]
    if len(months := [*filter(_MONTH.fullmatch, words)]) > len(texts) / 2:
        raise DataError(
            f"Column {name!r} holds dates with a year but no day, such as {shown(months[0])}. "
            + _ADD_DAY
        )
    if len(dates := [*filter(_YEAR.search, words)]) > len(texts) / 2:
        raise DataError(
            f"Column {name!r} holds dates in a form that cannot be read, such as "
            f"{shown(dates[0])}. {_WRITE}."
        )


def stands_for_none(dates: Dates) -> Bools:
    """Which are dates such as 9999-12-31 and 0001-01-01, which databases keep for "no date"."""
    far = (dates >= np.datetime64("2500")) | (dates < np.datetime64("0002"))
    if far.any():
        # A slip of the finger, such as 3020-04-17, must remain an error.
        usual = re.compile(r".*-(12-31|01-01)|(999\d|8888|7777)-.*")
        days, position = np.unique(dates[far].astype("datetime64[D]"), return_inverse=True)
        far[far] = np.array([bool(usual.fullmatch(str(day))) for day in days])[position]
    return far


def likely_defaults(dates: Dates) -> Bools:
    """Which are a program's default, such as 1900-01-01, and years away from all the others."""
    days = dates.astype("datetime64[D]")
    default = np.isin(days, _DEFAULTS)
    others = days[~default & ~np.isnat(days)]
    if not others.size:
        return np.zeros(days.shape, dtype=bool)
    return default & ((days < others.min() - _APART) | (days > others.max() + _APART))


def to_local_midnight(columns: Iterable[pd.Series]) -> pd.Timedelta | None:
    """What to add to dates whose two times of day are a local midnight in winter and in summer."""
    clock: set[pd.Timedelta] = set()
    for column in columns:
        clock.update((column - column.dt.floor("D")).dropna().unique()[:3])
    hour, day = pd.Timedelta(hours=1), pd.Timedelta(days=1)
    if len(clock) != 2 or max(clock) - min(clock) not in (hour, day - hour):
        return None
    return -min(clock) if max(clock) < 11 * hour else day - max(clock)
