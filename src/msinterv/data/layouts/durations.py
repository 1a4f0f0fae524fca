"""Columns of numbers, dates or time spans, as times since baseline."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats
from msinterv._util.precision import Rounding
from msinterv._util.times import merge_distinct
from msinterv.data import date_codes
from msinterv.data.layouts.time_columns import empty_placeholders, typed_columns
from msinterv.data.table import Table
from msinterv.errors import DataError

ONE_ORIGIN = "A subject has one origin: repeat it on each of their rows."

_DAY = np.timedelta64(1, "D")
# A longer column loses its repeats before it is joined to the others, to save memory.
_LONG = 1_000_000
_LIFETIME = 115 * 365.25
_KINDS = {"M": "dates", "m": "time spans"}


def durations(table: Table, names: Sequence[Hashable], origin: Hashable) -> list[Floats]:
    """`(rows,)` for each column: NaN where missing, and in days if it held dates or spans."""
    times = _as_written(table, names, origin)
    if table.unit is None:
        times = without_rounding(table, times, terms=1 if origin is None else 2)
    table.when = times[0] if table.long else None
    return times


def without_rounding(table: Table, columns: list[Floats], terms: int = 1) -> list[Floats]:
    """The times, with any rounded steps of a calendar, such as 0.083 for a month, made exact."""
    table.rounding = rounding = Rounding.of(columns, terms)
    if rounding is None:
        return columns
    restored = [rounding.restored(each) for each in columns]
    pairs = zip(columns, restored, map(np.isfinite, columns), strict=True)
    most = max(np.abs(new[at] - old[at]).max(initial=0) for old, new, at in pairs)
    table.remark(
        f"The times are rounded multiples of 1/{rounding.per_unit:.6g}, and were read as the exact "
        f"ones, which moves them by {most:.1g} at most. So are any that an analysis names."
    )
    return restored


def _as_written(table: Table, names: Sequence[Hashable], origin: Hashable) -> list[Floats]:
    if origin is None and all(table.column(name).dtype.kind in "iuf" for name in names):
        numbers = [table.numbers(name) for name in names]
        if not (numbers[0] >= date_codes.FIRST_COMPACT).any():
            return numbers
    columns = typed_columns(table, [*names] if origin is None else [*names, origin])
    columns |= _compact(columns, names[0] if origin is None else origin)
    if origin is not None and all(column.dtype.kind == "f" for column in columns.values()):
        date_codes.check_not_calendar({name: each.to_numpy() for name, each in columns.items()})
    doubted = empty_placeholders(table, columns)
    kinds = {
        name: _KINDS.get(column.dtype.kind, "numbers")
        for name, column in columns.items()
        if column.notna().any()
    }
    if origin is not None:
        _missing(table, origin, columns[origin].isna().to_numpy(), "is missing")
    _check_kinds(kinds, origin)
    if set(kinds.values()) - {"numbers"}:
        table.unit = "days"
    start = columns[origin] if origin in kinds else None
    if start is not None and start.notna().all():
        if table.long:
            table.per_subject(origin, pd.factorize(start)[0], ONE_ORIGIN)
        table.origins = pd.Index(start.array[table.any_rows()])
    times = [
        _since(name, columns[name], start)
        if name in kinds and (origin is None or start is not None)
        else np.full(len(table.frame), np.nan)
        for name in names
    ]
    if kinds.get(origin) == "dates" and not doubted:
        for name, days in dict(zip(names, times, strict=True)).items():
            _note_lifetimes(table, name, days, origin)
    if set(kinds.values()) == {"dates"} and _note_summer_time(table, [*map(columns.get, kinds)]):
        return [days.round() + 0.0 for days in times]
    return times


def since_origins(table: Table, name: Hashable, origins: pd.Index | None) -> Floats:
    """`(rows,)`: a second table's times since a cohort's `(subjects,)` origins, if it has any."""
    columns = typed_columns(table, [name])
    columns |= _compact(columns, name)
    empty_placeholders(table, columns)
    column, dated = columns[name], origins is not None and origins.dtype.kind == "M"
    if column.dtype.kind == "M" and not dated:
        raise DataError(
            f"Column {name!r} holds dates, and the cohort has none to count them from. Read "
            "the cohort with origin=, or give the time since the start of follow-up."
        )
    return _since(name, column, None if origins is None else pd.Series(origins[table.subject]))


def require(table: Table, name: Hashable, times: Floats, rows: Bools | bool = True) -> None:
    """Insist that these rows have a time, and that it is finite and not before baseline."""
    if not (rows & ~((times >= 0) & (times < np.inf))).any():
        return
    _missing(table, name, rows & np.isnan(times), "gives no time (it is missing)")
    table.unusable(rows & np.isinf(times), f"Column {name!r} is infinite", name)
    repair = "Repair the values" + ", and remove any rows from before baseline" * table.long
    problem = f"Column {name!r} gives a negative time"
    table.unusable(rows & negative(times), problem, name, repair=repair)


def negative(times: Floats) -> Bools:
    """Which finite times lie before baseline by more than floating-point noise."""
    below = np.isfinite(times) & (times < 0)
    return below & (merged([times])[0] < 0) if below.any() else below


def merged(columns: Sequence[Floats]) -> list[Floats]:
    """The columns with their finite times merged, all together, where only noise parts them."""
    finite = (each.compress(np.isfinite(each)) for each in columns)
    distinct = np.unique(np.concatenate([np.unique(f) if f.size > _LONG else f for f in finite]))
    target = merge_distinct(distinct)
    # Few times move, if any, and a table may have millions.
    old, new = distinct[distinct != target], target[distinct != target]
    columns = [each + 0.0 for each in columns]
    for each in columns if old.size else ():
        at = old.searchsorted(each).clip(max=old.size - 1)
        np.copyto(each, new[at], where=old[at] == each)
    return columns


def _compact(columns: dict[Hashable, pd.Series], lead: Hashable) -> dict[Hashable, pd.Series]:
    """The columns of numbers such as 19701231 as dates, if the `lead` column holds dates."""
    if columns[lead].dtype.kind != "M" and date_codes.compact_dates(columns[lead]) is None:
        return {}
    dates = {name: date_codes.compact_dates(column) for name, column in columns.items()}
    return {name: each for name, each in dates.items() if each is not None}


def _missing(table: Table, name: Hashable, rows: Bools, problem: str) -> None:
    # A placeholder such as 9999-12-31 does not look missing to the user, so it is shown.
    filled = rows.any() and table.column(name)[rows].notna().any()
    table.unusable(rows, f"Column {name!r} {problem}", *([name] if filled else []))


def _note_summer_time(table: Table, columns: list[pd.Series]) -> bool:
    """Whether these dates are local midnights that were written in UTC, with a note if so."""
    if any(column.dt.tz is not None and str(column.dt.tz) != "UTC" for column in columns):
        return False
    if found := date_codes.to_local_midnight(columns) is not None:
        table.notes.append(
            "The dates have only two times of day, an hour apart, as local midnights have in UTC "
            "in winter and in summer. The times since the origin were rounded to whole days."
        )
    return found


def _note_lifetimes(table: Table, name: Hashable, days: Floats, origin: Hashable) -> None:
    if (beyond := days > _LIFETIME).any():
        table.notes.append(
            f"Column {name!r} is more than 115 years after the origin for "
            f"{table.who(beyond, origin, name)}. Check these dates."
        )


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
