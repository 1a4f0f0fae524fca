"""Dates written as text."""

import re
from collections.abc import Iterable, Mapping
from typing import TypeVar

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Floats
from msinterv._util.text import unaccented
from msinterv.errors import DataError

Key = TypeVar("Key")

_WEEKDAY = r"(?:[a-z]{2,10}(?:-feira)?\.?, (?:den )?|(?:mon|tue|wed|thu|fri|sat|sun)[a-z]* )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er|o|°|\.)?"
_NAME = r"(?P<name>[a-z]{3,10})\.?"
_CLOCK = (
    r"(?:(?:T|:|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(day + _CLOCK, re.IGNORECASE | re.ASCII)
    for day in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<first>\d\d?)([-/.]) ?(?P<next>\d\d?)\2 ?(?P<year>\d{4}|\d\d)",
        rf"{_WEEKDAY}{_DAY}(?: de | of |[-/ ])?{_NAME},?(?: del? |[-/ ])?(?P<year>\d{{4}}|\d\d)",
        rf"{_WEEKDAY}{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ])(?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})[-/ ]?{_NAME}[-/ ]?(?P<day>\d\d?)",
    )
]
_ISO = re.compile(r"0000-00-00(?:[T ]00:00:00(?:\.0{1,6})?)?")
_ZEROS = str.maketrans("123456789", "0" * 9)
# English, German, French, Spanish, Italian, Portuguese, Dutch and Scandinavian, without accents.
_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, 5, 10)
    if name[:length] != "jui"
}
_NO_DATE = (np.nan,) * 6
_TWO_DIGITS = -1


def _fields(text: object) -> tuple[float, ...]:
    """The fields of `WrittenDates`, from `year` on, for one text."""
    plain = unaccented(str(text).strip())
    found = next(filter(None, (form.fullmatch(plain) for form in _FORMS)), None)
    if found is None:
        return _NO_DATE
    part = found.groupdict()
    year = int(part["year"]) if len(part["year"]) == 4 else _TWO_DIGITS
    clock = (_seconds(part), _offset(part["zone"])) if part["hour"] else (0.0, np.nan)
    if "first" in part:
        return year, int(part["first"]), int(part["next"]), *clock, True
    month = int(part["month"]) if "month" in part else _MONTHS.get(part["name"])
    return _NO_DATE if month is None else (year, month, int(part["day"]), *clock, False)


def _seconds(part: dict[str, str]) -> float:
    hour, minute, second = int(part["hour"]), int(part["minute"]), float(part["second"] or 0)
    if hour > (12 if part["half"] else 23) or minute > 59 or second >= 61:
        return np.nan
    if part["half"]:
        hour = hour % 12 + 12 * (part["half"] == "pm")
    return 3600 * hour + 60 * minute + second


def _offset(zone: str | None) -> float:
    if zone is None or zone[0] not in "+-":
        return np.nan if zone is None else 0.0
    digits = zone.replace(":", "")
    return int(f"{zone[0]}1") * (3600 * int(digits[1:3]) + 60 * int(digits[3:] or 0))


def _iso_fields(texts: NDArray[np.object_]) -> Floats | None:
    """`(6, texts)`: `_fields` at NumPy's speed, if all are plain ISO dates."""
    if pd.api.types.infer_dtype(texts) != "string":
        return None
    if not all(map(_ISO.fullmatch, set("\0".join(texts).translate(_ZEROS).split("\0")))):
        return None
    try:
        instants = texts.astype("datetime64[us]")
    except ValueError:
        return None
    days, months = instants.astype("datetime64[D]"), instants.astype("datetime64[M]")
    year, month = np.divmod(months.astype(np.int64), 12)
    day, seconds = (days - months).astype(np.int64), (instants - days).astype(np.int64) / 1e6
    offset, swappable = np.full(texts.size, np.nan), np.zeros(texts.size)
    return np.array([year + 1970, month + 1, day + 1, seconds, offset, swappable])


def is_date(text: object) -> bool:
    """Whether the text has the form of a date, be it a day of the calendar or not."""
    return not np.isnan(_fields(text)[0])


@attrs.frozen(eq=False)
class WrittenDates:
    """A column's distinct texts, taken apart. Each array is `(texts,)`, NaN where no date.

    Where `open`, `month` holds the number that was written first and `day` the second. `seconds`
    is the time on the wall clock, and `offset` how many seconds that is ahead of UTC, if written.
    """

    column: str
    texts: NDArray[np.object_]
    year: Floats
    month: Floats
    day: Floats
    seconds: Floats
    offset: Floats
    open: Bools

    @classmethod
    def parse(
        cls, column: str, texts: NDArray[np.object_], seen: dict[object, tuple[float, ...]]
    ) -> "WrittenDates":
        """Take each text apart. `seen` gathers the work, for a table's other columns to share."""
        fields = _iso_fields(texts)
        if fields is None:
            seen.update((text, _fields(text)) for text in texts if text not in seen)
            fields = np.array([seen[text] for text in texts], dtype=float).reshape(-1, 6).T
        year, month, day, seconds, offset, swappable = fields
        return cls(column, texts, year, month, day, seconds, offset, swappable == 1)

    @property
    def zeros(self) -> Bools:
        """`(texts,)`: which are 0000-00-00 or the like, as MySQL and SAP write for no date."""
        return (self.year == 0) & (self.month == 0) & (self.day == 0)

    def example(self, where: Bools) -> str | None:
        """The first of these texts, with its column."""
        return f"{self.texts[where][0]!r} in column {self.column!r}" if where.any() else None

    def values(self, day_first: bool) -> NDArray[np.datetime64]:
        """`(texts,)`: on the wall clock, and NaT where a text is no day of the calendar."""
        if short := self.example((self.year == _TWO_DIGITS) & (self.month > 0)):
            raise DataError(
                f"The date {short} has a two-digit year, which leaves the century open. "
                "Export the dates with four-digit years."
            )
        if short := self.example((self.year > 1) & (self.year < 100)):
            raise DataError(f"The date {short} has lost its century. Correct the year.")
        swap = self.open & day_first
        month, day = np.where(swap, self.day, self.month), np.where(swap, self.month, self.day)
        valid = (month >= 1) & (month <= 12) & np.isfinite(self.seconds)
        months = np.where(valid, 12 * (self.year - 1970) + month - 1, 0).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + np.where(valid, day - 1, 0).astype(np.int64)
        valid &= days.astype("datetime64[M]") == months
        clock = np.round(np.where(valid, self.seconds, 0) * 1e6).astype("timedelta64[us]")
        return np.where(valid, days + clock, np.datetime64("NaT", "us"))


def day_comes_first(columns: Iterable[WrittenDates], repair: str) -> bool:
    """Decide once, for all of these columns, how a date such as 01/02/1970 is to be read."""
    day_first = month_first = undecided = None
    for each in columns:
        day_first = day_first or each.example(each.open & (each.month > 12) & (each.day <= 12))
        month_first = month_first or each.example(each.open & (each.day > 12) & (each.month <= 12))
        undecided = undecided or each.example(each.open & (each.day != each.month))
    if day_first and month_first:
        raise DataError(
            f"The dates disagree: {day_first} has the day first, and {month_first} has the month "
            "first. Write all of them in one way, best as 1970-12-31."
        )
    if undecided and not (day_first or month_first):
        raise DataError(
            f"The dates do not show whether the day or the month comes first, as in {undecided}. "
            f"{repair}"
        )
    return bool(day_first)


def on_one_clock(
    columns: Mapping[Key, tuple[NDArray[np.datetime64], Floats]],
) -> dict[Key, NDArray[np.datetime64]]:
    """Columns of `(rows,)` wall-clock times and offsets from UTC, as times that can be subtracted.

    An hour between a row's offsets is summer time, and is ignored, so that midnight to midnight
    is whole days. A time in another zone moves to the zone of the row's first local time.
    """
    home = np.zeros(1)
    for _, offsets in columns.values():
        home = np.where((home == 0) & ~np.isnan(offsets), offsets, home)
    moved = {}
    for key, (times, offsets) in columns.items():
        gap = np.nan_to_num(home - offsets)
        # A column kept in UTC knows no summer time, unless it is really one of British dates.
        utc = not np.nan_to_num(offsets).any() and (times > times.astype("datetime64[D]")).any()
        seconds = np.where(utc | (np.abs(gap) > 3600), gap, 0)
        moved[key] = times + seconds.astype("timedelta64[s]")
    return moved
