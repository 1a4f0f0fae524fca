"""Each subject's time 0, kept so that a second table can be put on the cohort's clock."""

from collections.abc import Hashable

import pandas as pd

from msinterv._util.arrays import Floats
from msinterv.data.dates import is_date
from msinterv.data.layouts.durations import durations
from msinterv.data.table import Table
from msinterv.errors import DataError

_ORIGIN = "the cohort's origin"
_EPOCH = pd.Timestamp("1970-01-01")


def read_origins(table: Table, origin: Hashable, times: list[Hashable]) -> pd.Index:
    """`(subjects,)`: the origins, with dates that are written as text turned into dates."""
    rows = table.any_rows()
    origins = pd.Index(table.column(origin).iloc[rows]).infer_objects()
    if origins.dtype.kind in "iufMm":
        return origins
    # Whether the day or the month comes first may show in the other columns alone.
    for names in ([origin], [origin, *times]):
        frame = pd.DataFrame({name: table.column(name).array for name in names} | {_ORIGIN: _EPOCH})
        try:
            days = durations(Table(frame, None, "error", long=False), names, _ORIGIN)[0]
        except DataError:
            continue
        return (_EPOCH + pd.to_timedelta(days[rows], unit="D")).round("ms")
    return origins


def since_origins(table: Table, name: Hashable, origins: pd.Index | None) -> Floats:
    """`(rows,)`: a column's times since the `(subjects,)` origins. NaN where missing."""
    column = table.column(name)
    if origins is None:
        if column.dtype.kind == "M" or any(map(is_date, column.dropna()[:20])):
            raise DataError(
                f"Column {name!r} holds dates, and the cohort has none to count them from. Read "
                "the cohort with origin=, or give the time since the start of follow-up."
            )
        return durations(table, [name], None)[0]
    if column.dtype.kind in "iuf" and (origins.dtype.kind == "M" or _compact(origins)):
        if not _compact(column):
            return durations(table, [name], None)[0]
        if origins.dtype.kind == "M":
            origins = origins.year * 10000 + origins.month * 100 + origins.day
    frame = pd.DataFrame(
        {
            table.id: table.column(table.id).array,
            name: column.array,
            _ORIGIN: origins[table.subject],
        }
    )
    dated = Table(frame, table.id, "error", long=True)
    (times,) = durations(dated, [name], _ORIGIN)
    table.notes += dated.notes
    return times


def _compact(values: pd.Index | pd.Series) -> bool:
    """Whether these are dates that are written as numbers, such as 19701231."""
    return values.dtype.kind in "iuf" and bool(18000101 <= values.dropna().min() <= 22001231)
