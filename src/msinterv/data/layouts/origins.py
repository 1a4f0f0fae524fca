"""Each subject's time 0, kept so that a second table can be put on the cohort's clock."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv.data.layouts.durations import durations
from msinterv.data.table import Table
from msinterv.errors import DataError

_ORIGIN = "the cohort's origin"
_EPOCH = pd.Timestamp("1970-01-01")
_COMPACT_DATES = 18000101, 22001231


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
    numbers = column.dtype.kind in "iuf"
    if origins is not None and numbers and not column.min() >= _COMPACT_DATES[0]:
        low, high = _COMPACT_DATES
        compact = origins.dtype.kind in "iuf" and low <= origins.min() <= origins.max() <= high
        if compact or origins.dtype.kind == "M":
            origins = None
    elif origins is not None and numbers and origins.dtype.kind == "M":
        origins = origins.year * 10000 + origins.month * 100 + origins.day
    if origins is None:
        return durations(table, [name], None)[0]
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
    return np.asarray(times)
