"""What a column of times holds: numbers, dates or time spans."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv.data import date_codes
from msinterv.data.dates import WrittenDates, day_comes_first, is_date, on_one_clock
from msinterv.data.table import Table
from msinterv.errors import DataError


def typed_columns(table: Table, names: Sequence[Hashable]) -> dict[Hashable, pd.Series]:
    """Each column as floats, dates or time spans."""
    columns: dict[Hashable, pd.Series] = {}
    written = {}
    seen: dict[object, tuple[float, ...]] = {}
    for name in names:
        column = table.column(name)
        kind = column.dtype.kind
        # R and Arrow give a column with nothing in it the type of true and false.
        if kind in "iuf" or (kind == "b" and column.isna().all()):
            columns[name] = pd.Series(table.numbers(name), copy=False)
            continue
        if kind == "b":
            raise DataError(f"Column {name!r} holds true and false, but must hold times.")
        codes, values = table.words(name)
        inferred = pd.api.types.infer_dtype(values)
        # pandas has no type for times with several offsets from UTC, which are read as text.
        mixed = inferred == "datetime" and column.dtype == object and _several_zones(values)
        if inferred.startswith(("date", "timedelta")) and not mixed:
            typed = _spans_or_dates(name, values, inferred)
            columns[name] = pd.Series(typed.array.take(codes, allow_fill=True))
        elif any(map(is_date, values[:: max(1, values.size // 50)])):
            written[name] = codes, WrittenDates.parse(str(name), values, seen)
        else:
            date_codes.check_not_written_dates(name, values)
            columns[name] = pd.Series(table.numbers(name))
    repair = "Convert them with pandas.to_datetime, or use read_table(path, day_first=...)."
    day_first = day_comes_first([dates for _, dates in written.values()], repair)
    clocks = {}
    for name, (codes, dates) in written.items():
        days = np.where(dates.zeros, date_codes.NO_DATE, dates.values(day_first))
        bad = np.append(np.isnat(days), False)[codes]
        repair = "Correct those cells. A date is best written as 1970-12-31."
        table.check(bad, f"Column {name!r} has no valid date", repair, name)
        days = np.append(days, np.datetime64("NaT", "us"))
        clocks[name] = days[codes], np.append(dates.offset, np.nan)[codes]
    return columns | {name: pd.Series(days) for name, days in on_one_clock(clocks).items()}


def _several_zones(values: NDArray[np.object_]) -> bool:
    zones = {str(each.tzinfo) for each in values}
    return len(zones) > 1 and "None" not in zones


def _spans_or_dates(name: Hashable, values: NDArray[np.object_], inferred: str) -> pd.Index:
    try:
        if "delta" in inferred:
            return pd.to_timedelta(values)
        # Nanoseconds, which pandas 2 would choose, end in the year 2262.
        zone = getattr(values[0], "tzinfo", None)
        return pd.DatetimeIndex(
            values, dtype=pd.DatetimeTZDtype("us", zone) if zone else "datetime64[us]"
        )
    except ValueError as error:
        raise DataError(f"Column {name!r} cannot be read as dates: {error}") from None


def empty_placeholders(table: Table, columns: dict[Hashable, pd.Series]) -> bool:
    """Empty the dates that stand for none, in place. Note those that may, and say if any do."""
    dates = {
        name: column.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
        for name, column in columns.items()
        if column.dtype.kind == "M"
    }
    if not dates:
        return False
    for name, days in dates.items():
        if (none := date_codes.stands_for_none(days)).any():
            table.notes.append(
                f'Column {name!r} has a placeholder, which was read as "no date", for '
                f"{table.who(none, name)}."
            )
            columns[name], days[none] = columns[name].mask(none), np.datetime64("NaT")
    defaults = date_codes.likely_defaults(np.array([*dates.values()]))
    for name, default in zip(dates, defaults, strict=True):
        if default.any():
            table.notes.append(
                f"Column {name!r} has a date that programs put in for an unknown one, years away "
                f"from all the others, for {table.who(default, name)}. It was used as it stands. "
                "If the date is unknown, empty it."
            )
    return bool(defaults.any())
