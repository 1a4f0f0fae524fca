"""Dates written as text."""

import re
from collections.abc import Iterable

import attrs
import numpy as np
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Floats
from msinterv.errors import DataError

_CLOCK = (
    r"(?:(?:T|:|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(day + _CLOCK, re.IGNORECASE | re.ASCII)
    for day in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<first>\d\d?)([-/.]) ?(?P<next>\d\d?)\2 ?(?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)\.?[-/ ]?(?P<name>[a-z]{3,9})\.?,?[-/ ]?(?P<year>\d{4}|\d\d)",
        r"(?P<name>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?)?", re.ASCII)
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_NAMES.split(), start=1)
    for length in (3, 4, 9)
}
_NO_DATE = (np.nan,) * 5


def _fields(text: object) -> tuple[float, ...]:
    """Year, month, day, seconds into the day, and whether month and day may be swapped."""
    found = next(filter(None, (form.fullmatch(str(text).strip()) for form in _FORMS)), None)
    if found is None:
        return _NO_DATE
    part = found.groupdict()
    year, seconds = int(part["year"]), _seconds(part) if part["hour"] else 0.0
    if "first" in part:
        return year, int(part["first"]), int(part["next"]), seconds, True
    month = int(part["month"]) if "month" in part else _MONTHS.get(part["name"].lower())
    return _NO_DATE if month is None else (year, month, int(part["day"]), seconds, False)


def _seconds(part: dict[str, str]) -> float:
    hour, minute, second = int(part["hour"]), int(part["minute"]), float(part["second"] or 0)
    if hour > (12 if part["half"] else 23) or minute > 59 or second >= 61:
        return np.nan
    if part["half"]:
        hour = hour % 12 + 12 * (part["half"].lower() == "pm")
    zone = (part["zone"] or "Z").replace(":", "")
    if zone[0] in "+-":
        minute -= int(f"{zone[0]}1") * (60 * int(zone[1:3]) + int(zone[3:] or 0))
    return 3600 * hour + 60 * minute + second


def _iso_fields(texts: NDArray[np.object_]) -> Floats | None:
    """`(5, texts)`: `_fields` at NumPy's speed, if all are plain ISO dates."""
    if not all(isinstance(text, str) and _ISO.fullmatch(text) for text in texts):
        return None
    try:
        instants = texts.astype("datetime64[us]")
    except ValueError:
        return None
    days, months = instants.astype("datetime64[D]"), instants.astype("datetime64[M]")
    year, month = np.divmod(months.astype(np.int64), 12)
    day, seconds = (days - months).astype(np.int64), (instants - days).astype(np.int64) / 1e6
    return np.array([year + 1970, month + 1, day + 1, seconds, np.zeros(texts.size)])


def is_date(text: object) -> bool:
    """Whether the text has the form of a date, be it a day of the calendar or not."""
    return not np.isnan(_fields(text)[0])


@attrs.frozen(eq=False)
class WrittenDates:
    """A column's distinct texts, taken apart. Each array is `(texts,)`, NaN where no date.

    Where `open`, `month` holds the number that was written first and `day` the second.
    """

    column: str
    texts: NDArray[np.object_]
    year: Floats
    month: Floats
    day: Floats
    seconds: Floats
    open: Bools

    @classmethod
    def parse(cls, column: str, texts: NDArray[np.object_]) -> "WrittenDates":
        """Take each text apart."""
        fields = _iso_fields(texts)
        if fields is None:
            fields = np.array([_fields(text) for text in texts], dtype=float).reshape(-1, 5).T
        return cls(column, texts, fields[0], fields[1], fields[2], fields[3], fields[4] == 1)

    def example(self, where: Bools) -> str | None:
        """The first of these texts, with its column."""
        return f"{self.texts[where][0]!r} in column {self.column!r}" if where.any() else None

    def values(self, day_first: bool) -> NDArray[np.datetime64]:
        """`(texts,)`: NaT where a text is no day of the calendar."""
        if short := self.example((self.year < 100) & (self.month > 0)):
            raise DataError(
                f"The date {short} has a two-digit year, which leaves the century open. "
                "Export the dates with four-digit years."
            )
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
