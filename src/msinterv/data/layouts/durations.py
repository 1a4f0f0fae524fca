"""Columns of numbers, dates or time spans, as times since baseline."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Floats
from msinterv._util.times import merge_close
from msinterv.data import date_codes
from msinterv.data.dates import WrittenDates, day_comes_first, is_date, on_one_clock
from msinterv.data.table import Table
from msinterv.errors import DataError

_DAY = np.timedelta64(1, "D")
_LIFETIME = 115 * 365.25
_KINDS = {"M": "dates", "m": "time spans"}


def durations(table: Table, names: Sequence[Hashable], origin: Hashable) -> list[Floats]:
    """`(rows,)` for each column: NaN where missing, and in days if it held dates or spans."""
    if origin is None and all(table.column(name).dtype.kind in "iuf" for name in names):
        return [_floats(table, name) for name in names]
    columns = _typed(table, [*names] if origin is None else [*names, origin])
    if origin is not None and date_codes.compact_dates(columns[origin]) is not None:
        dates = {name: date_codes.compact_dates(column) for name, column in columns.items()}
        columns |= {name: each for name, each in dates.items() if each is not None}
    elif origin is not None and all(column.dtype.kind == "f" for column in columns.values()):
        date_codes.check_not_calendar({name: each.to_numpy() for name, each in columns.items()})
    doubted = _without_placeholders(table, columns)
    kinds = {
        name: _KINDS.get(column.dtype.kind, "numbers")
        for name, column in columns.items()
        if column.notna().any()
    }
    if origin is not None:
        _missing(table, origin, columns[origin].isna().to_numpy(), "is missing")
    _check_kinds(kinds, origin)
    start = columns[origin] if origin in kinds else None
    if start is not None and table.long and start.notna().all():
        repair = "A subject has one origin: repeat it on each of their rows."
        table.per_subject(origin, pd.factorize(start)[0], repair)
    times = [
        _since(name, columns[name], start)
        if name in kinds and (origin is None or start is not None)
        else np.full(len(table.frame), np.nan)
        for name in names
    ]
    if kinds.get(origin) == "dates" and not doubted:
        for name, days in dict(zip(names, times, strict=True)).items():
            _note_lifetimes(table, name, days, origin)
    return times


def require(table: Table, name: Hashable, times: Floats, rows: Bools | bool = True) -> None:
    """Insist that these rows have a time, and that it is finite and not before baseline."""
    if not (rows & ~((times >= 0) & (times < np.inf))).any():
        return
    _missing(table, name, rows & np.isnan(times), "gives no time (it is missing)")
    table.unusable(rows & np.isinf(times), f"Column {name!r} is infinite", name)
    table.unusable(rows & negative(times), f"Column {name!r} gives a negative time", name)


def negative(times: Floats) -> Bools:
    """Which finite times lie before baseline by more than floating-point noise."""
    below = np.isfinite(times) & (times < 0)
    return below & (merged([times])[0] < 0) if below.any() else below


def merged(columns: Sequence[Floats]) -> list[Floats]:
    """The columns with their finite times merged, all together, where only noise parts them."""
    times = np.concatenate(columns)
    finite = np.isfinite(times)
    times[finite] = merge_close(times[finite])
    return list(times.reshape(len(columns), -1))


def _missing(table: Table, name: Hashable, rows: Bools, problem: str) -> None:
    # A placeholder such as 9999-12-31 does not look missing to the user, so it is shown.
    filled = rows.any() and table.column(name)[rows].notna().any()
    table.unusable(rows, f"Column {name!r} {problem}", *([name] if filled else []))


def _typed(table: Table, names: Sequence[Hashable]) -> dict[Hashable, pd.Series]:
    """Each column as floats, dates or time spans."""
    columns: dict[Hashable, pd.Series] = {}
    written = {}
    seen: dict[object, tuple[float, ...]] = {}
    for name in names:
        column = table.column(name)
        kind = column.dtype.kind
        if kind in "iuf":
            columns[name] = pd.Series(_floats(table, name), copy=False)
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
        days = dates.values(day_first)
        bad = np.append(np.isnat(days), False)[codes]
        repair = "Correct those cells. A date is best written as 1970-12-31."
        table.check(bad, f"Column {name!r} has no valid date", repair, name)
        days = np.append(days, np.datetime64("NaT", "us"))
        clocks[name] = days[codes], np.append(dates.offset, np.nan)[codes]
    return columns | {name: pd.Series(days) for name, days in on_one_clock(clocks).items()}


def _several_zones(values: NDArray[np.object_]) -> bool:
    zones = {str(each.tzinfo) for each in values}
    return len(zones) > 1 and "None" not in zones


def _without_placeholders(table: Table, columns: dict[Hashable, pd.Series]) -> bool:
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


def _note_lifetimes(table: Table, name: Hashable, days: Floats, origin: Hashable) -> None:
    if (beyond := days > _LIFETIME).any():
        table.notes.append(
            f"Column {name!r} is more than 115 years after the origin for "
            f"{table.who(beyond, origin, name)}. Check these dates."
        )


def _floats(table: Table, name: Hashable) -> Floats:
    column = table.column(name)
    if column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) == 4:
        # Widened as it stands, a single-precision 0.3 would fall after a window that ends at 0.3.
        distinct, position = np.unique(
            column.to_numpy(dtype=np.float32, na_value=np.nan), return_inverse=True
        )
        return distinct.astype(str).astype(float)[position]
    return table.numbers(name)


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


def _check_kinds(kinds: dict[Hashable, str], origin: Hashable) -> None:
    times = {name: kind for name, kind in kinds.items() if name != origin}
    if origin is None:
        for name, kind in times.items():
            if kind == "dates":
                raise DataError(
                    f"Column {name!r} holds dates. Pass origin=, the column with the date on "
                    "which each subject's follow-up starts."
                )
    elif origin in kinds:
        for name, kind in times.items():
            if kind != kinds[origin] and (kind, kinds[origin]) != ("time spans", "dates"):
                raise DataError(
                    f"The origin {origin!r} holds {kinds[origin]}, but column {name!r} holds "
                    f"{kind}. Give dates in both, or leave out origin= if the times already count "
                    "from the start of follow-up."
                )
        return
    if {"numbers", "time spans"} <= set(times.values()):
        held = " and ".join(f"{name!r} holds {kind}" for name, kind in times.items())
        raise DataError(f"The times have no common unit: {held}. Convert them to one kind.")


def _since(name: Hashable, column: pd.Series, start: pd.Series | None) -> Floats:
    if column.dtype.kind == "M" and start is not None:
        if (column.dt.tz is None) != (start.dt.tz is None):
            raise DataError(
                f"Only one of column {name!r} and the origin has a time zone. Remove it with "
                ".dt.tz_localize(None), or give both one."
            )
        if start.dt.tz is not None:
            # On the wall clock, midnight to midnight is whole days across summer time too.
            column = column.dt.tz_convert(start.dt.tz).dt.tz_localize(None)
            start = start.dt.tz_localize(None)
        unit = "datetime64[us]"
        return (column.to_numpy().astype(unit) - start.to_numpy().astype(unit)) / _DAY
    values = column.to_numpy()
    if start is not None and start.dtype.kind == column.dtype.kind:
        values = values - start.to_numpy()
    return values / _DAY if column.dtype.kind == "m" else values
