"""Checking the plain values that users pass as options."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msinterv._util.arrays import Floats
from msinterv._util.precision import as_typed
from msinterv._util.times import as_time, in_days, merge_close
from msinterv.errors import DataError, unknown_name


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise DataError(unknown_name(name, value, choices))
    return value


def numbers(name: str, values: ArrayLike, *, signed: bool = False) -> Floats:
    """One or more finite numbers, in order and without repeats: from 0 up, unless `signed`."""
    try:
        given: Any = np.asarray(in_days(values))
        found = np.empty(0) if given.dtype.kind in "mM" else as_typed(given.ravel())
    except (TypeError, ValueError):
        found = np.empty(0)
    if not found.size or not np.isfinite(found).all() or (found.min() < 0 and not signed):
        least = "" if signed else " from 0 up"
        raise DataError(f"{name} must be one or more finite numbers{least}, not {values!r}.")
    return np.unique(merge_close(found))


def time_position(times: Floats, time: float | None) -> int:
    """Which of a result's `times` is meant: by default the last."""
    wanted = times[-1] if time is None else as_time(time)
    close = np.flatnonzero(np.isclose(times, wanted, 1e-9, 0))
    if not close.size:
        raise DataError(f"time={time!r} is not among the result's times, {times.tolist()}.")
    return int(close[0])


def confidence_level(value: float) -> float:
    if not isinstance(value, int | float) or not 0 < value < 1:
        raise DataError(f"level must be between 0 and 1, as in 0.95; not {value!r}.")
    return float(value)


def as_names(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)
