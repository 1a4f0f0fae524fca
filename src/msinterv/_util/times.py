"""Times as the user gives them, and when two are the same time."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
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
            return float(days)
    except (TypeError, ValueError):
        pass
    raise DataError(
        f"A time must be a number in the data's unit, counted from entry, or a duration such as "
        f"pandas.Timedelta(days=30); not {value!r}."
    )


def _typical(times: Floats) -> float:
    positive = times[(times > 0) & np.isfinite(times)]
    return float(np.median(positive)) if positive.size else 0.0


def merge_close(times: Floats) -> Floats:
    """Give one value to finite times that differ only by floating-point noise.

    The tolerance is relative to the time itself or to a typical time, whichever is larger, so
    the outcome is the same in any unit.
    """
    distinct, position = np.unique(np.append(times, 0.0), return_inverse=True)
    scale = np.maximum(np.abs(distinct[1:]), _typical(distinct))
    first = np.append(True, np.diff(distinct) > TOLERANCE * scale)
    run = np.cumsum(first) - 1
    merged = distinct[first]
    merged[run[position[-1]]] = 0.0
    return merged[run][position[:-1]]


def snap(times: Floats, targets: Floats, scale: float = 0.0) -> Floats:
    """Move each time onto the sorted target that it equals but for floating-point noise.

    `scale` is the size of the numbers that the times were computed from, if that is larger.
    """
    if not targets.size:
        return times
    above = np.minimum(np.searchsorted(targets, times), targets.size - 1)
    low, high = targets[np.maximum(above - 1, 0)], targets[above]
    nearest = np.where(times - low < high - times, low, high)
    close = np.abs(nearest - times) <= TOLERANCE * np.maximum(np.abs(nearest), scale)
    return np.where(close, nearest, times)
