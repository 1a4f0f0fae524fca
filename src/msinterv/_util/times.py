"""Times as the user gives them, and when two are the same time."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv._util.precision import as_typed
from msinterv.errors import DataError

# Far above the rounding error of unit conversions and date arithmetic, and far below one second
# in a lifetime (4e-10 of 80 years).
TOLERANCE = 1e-11


def _days(value: Any) -> Any:
    if not isinstance(value, datetime.timedelta | np.timedelta64):
        return value
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in ("M", "Y"):
        raise DataError(f"Months and years vary in length, so give {value} in days.")
    return pd.Timedelta(value) / pd.Timedelta(days=1)


def in_days(values: Any) -> Any:
    """One time or several, with any duration as a number of days. The rest is left as it is."""
    if isinstance(values, list | tuple):
        return [in_days(each) for each in values]
    if isinstance(values, np.ndarray | pd.Series | pd.Index) and values.dtype.kind in "mO":
        return [_days(each) for each in np.asarray(values).ravel()]
    return _days(values)


def as_time(value: Any) -> float:
    """A time since entry: a number in the data's unit, or a duration, which counts in days."""
    days = _days(value)
    try:
        if not isinstance(days, np.datetime64):
            number = days if isinstance(days, np.float32) else float(days)
            return float(as_typed(np.array([number]))[0])
    except (TypeError, ValueError):
        pass
    raise DataError(
        f"A time must be a number in the data's unit, counted from entry, or a duration such as "
        f"pandas.Timedelta(days=30); not {value!r}."
    )


def merge_close(times: Floats) -> Floats:
    """Give one value to finite times that differ only by floating-point noise."""
    distinct, position = np.unique(times, return_inverse=True)
    return merge_distinct(distinct)[position]


def merge_distinct(distinct: Floats) -> Floats:
    """`merge_close` for times that are sorted and distinct.

    The tolerance is relative to the time itself or to a typical time, whichever is larger, so
    the outcome is the same in any unit.
    """
    zero, above = (int(distinct.searchsorted(0.0, side)) for side in ("left", "right"))
    positive = distinct[above : distinct.searchsorted(np.inf)]
    middle = positive[(positive.size - 1) // 2 : positive.size // 2 + 1]
    times = np.concatenate([distinct[:zero], [0.0], distinct[above:]])
    scale = np.maximum(np.abs(times[1:]), middle.mean() if middle.size else 0.0)
    first = np.append(True, np.diff(times) > TOLERANCE * scale)
    if not first.all():
        run, times = np.cumsum(first) - 1, times[first]
        times[run[zero]] = 0.0
        times = times[run]
    return times if above > zero else np.delete(times, zero)


def snap(times: Floats, targets: Floats, scale: float = 0.0) -> Floats:
    """Move each time onto the sorted target that it equals but for floating-point noise.

    `scale` is the size of the numbers that the times were computed from, if that is larger.
    """
    if not targets.size:
        return times
    above = np.minimum(np.searchsorted(targets, times), targets.size - 1)
    if np.array_equal(high := targets[above], times):
        return high
    low = targets[np.maximum(above - 1, 0)]
    nearest = np.where(times - low < high - times, low, high)
    close = np.abs(nearest - times) <= TOLERANCE * np.maximum(np.abs(nearest), scale)
    return np.where(close, nearest, times)
