"""A hazard that the user wrote: calling it, integrating it, and drawing times from it."""

import inspect
import math
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self, TypeAlias

import attrs
import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from msinterv._util.arrays import Floats, Ints
from msinterv.errors import DataError, unknown_name

Columns: TypeAlias = Mapping[str, NDArray[Any]]
"""Covariates, latent variables and `entry_time`, each `(subjects,)`."""

CLOCKS = ("time", "entry_time")

_HUGE = 1e100
_TOLERANCE = 1e-7
_NEVER = 1e15
_MOST_STEPS = 20_000
_FIRST_STEP = 2.0**-6

# Nodes at the very ends see a jump anywhere in the step. They are moved just inside so that a
# hazard that is infinite at entry, such as a falling Weibull, is never evaluated there.
_NODES = -np.cos(np.linspace(0, np.pi, 9)) * (1 - 1e-7)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1))
_TO_INTEGRAL = chebyshev.chebint(_TO_SERIES, lbnd=-1) / 2


def take(columns: Columns, rows: Ints) -> dict[str, NDArray[Any]]:
    return {name: column[rows] for name, column in columns.items()}


def _fits(shape: tuple[int, ...], full: tuple[int, ...]) -> bool:
    return all(size in (1, wanted) for size, wanted in zip(shape, full, strict=False))


def arguments_of(who: str, function: Callable[..., Any], known: tuple[str, ...]) -> tuple[str, ...]:
    """The known names that the user's function asks for."""
    arguments = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            return known
        if name in known:
            arguments.append(name)
        elif parameter.default is parameter.empty:
            raise DataError(
                f"{who} gets its arguments by name. " + unknown_name("variable", name, known)
            )
    return tuple(arguments)


@attrs.frozen(eq=False)
class Rate:
    """One hazard, with the names of what it depends on."""

    role: str
    source: float | Callable[..., Any]
    arguments: tuple[str, ...]

    @classmethod
    def read(cls, role: str, source: object, variables: Collection[str]) -> Self:
        if isinstance(source, numbers.Real):
            if not 0 <= float(source) < math.inf:
                raise DataError(f"The hazard {role!r} is {source}; it must be finite and >= 0.")
            return cls(role, float(source), ())
        if not callable(source):
            raise DataError(f"The hazard {role!r} must be a number or a function, not {source!r}.")
        return cls(
            role, source, arguments_of(f"The hazard {role!r}", source, (*CLOCKS, *variables))
        )

    @property
    def varies(self) -> bool:
        """Whether the hazard changes during a stay."""
        return "time" in self.arguments

    def at(self, time: Floats, columns: Columns) -> Floats:
        """The hazard at `time`, both `(subjects, points)`."""
        if not callable(self.source):
            return np.full(time.shape, self.source)
        given = {
            name: time if name == "time" else columns[name][:, None] for name in self.arguments
        }
        with np.errstate(over="ignore"):
            values = np.asarray(self.source(**given), dtype=float)
        if values.ndim not in (0, 2) or not _fits(values.shape, time.shape):
            raise DataError(
                f"The hazard {self.role!r} returned the shape {values.shape}, not {time.shape}. "
                "Write it with elementwise NumPy operations on its arguments."
            )
        values = np.broadcast_to(np.minimum(values, _HUGE), time.shape)
        if values.size and not values.min() >= 0:
            row, point = np.argwhere(~(values >= 0))[0]
            where = {name: np.broadcast_to(x, time.shape)[row, point] for name, x in given.items()}
            raise DataError(
                f"The hazard {self.role!r} is {values[row, point]:g} at "
                f"{', '.join(f'{name}={x}' for name, x in where.items()) or 'every time'}. It must "
                "be at least 0. If it is meant only for earlier times, set follow_up=."
            )
        return values

    def cumulative(self, start: Floats, durations: Floats, columns: Columns) -> Floats:
        """`(subjects, steps)`: the integral from `start` over sorted durations that begin at 0."""
        start = start[:, None]
        if not self.varies:
            return self.at(start, columns) * durations
        width = np.diff(durations)
        middle = start + (durations[..., 1:] - width / 2)
        offset = width / math.sqrt(12)
        gauss = self.at(middle - offset, columns) + self.at(middle + offset, columns)
        out = np.zeros((start.size, durations.shape[-1]))
        np.cumsum(gauss * (width / 2), axis=1, out=out[:, 1:])
        return out

    def between(self, start: Floats, stop: Floats, columns: Columns) -> Floats:
        """`(subjects,)`: the integral over one step."""
        if not self.varies:
            return self.at(start[:, None], columns)[:, 0] * (stop - start)
        return self.cumulative(start, (stop - start)[:, None] * [0, 1], columns)[:, 1]

    def first_passage(
        self,
        threshold: Floats,
        limit: Floats,
        columns: Columns,
        end: float,
        start: Floats | None = None,
    ) -> Floats:
        """`(subjects,)`: when the cumulative hazard from `start`, or entry, reaches `threshold`.

        It is infinite if that is after `limit`. The `end` of follow-up bounds the integration step.
        """
        entry = columns["entry_time"] if start is None else start
        if not entry.size:
            return entry.copy()
        if self.varies:
            needed = {name: columns[name] for name in self.arguments if name != "time"}
            return _integrate_until(self, entry, threshold, np.minimum(limit, _NEVER), needed, end)
        with np.errstate(divide="ignore", over="ignore"):
            time = entry + threshold / self.at(entry[:, None], columns)[:, 0]
        return np.where(time <= limit, time, np.inf)


def _integrate_until(
    rate: Rate, entry: Floats, threshold: Floats, limit: Floats, columns: Columns, end: float
) -> Floats:
    """Integrate forward with each subject's own adaptive step, until the threshold or limit."""
    longest = end / 16
    start, remaining = entry.copy(), threshold.copy()
    width = np.full(entry.size, longest if math.isfinite(end) else _FIRST_STEP)
    series = np.zeros((_TO_INTEGRAL.shape[0], entry.size))
    reached = np.zeros(entry.size, dtype=bool)
    rows = np.flatnonzero(entry < limit)
    for _ in range(_MOST_STEPS):
        if not rows.size:
            break
        here, room = start[rows], limit[rows] - start[rows]
        step = np.minimum(width[rows], room)
        nodes = np.nextafter(here, np.inf)[:, None] + step[:, None] * ((_NODES + 1) / 2)
        values = rate.at(nodes, take(columns, rows)) * step[:, None]
        error = np.abs(values @ _TO_SERIES[-2:].T).sum(axis=1)
        area = values @ _TO_INTEGRAL.sum(axis=0)
        # A step that holds many events is too long for the root to be precise.
        good = ((error <= _TOLERANCE) & (area <= 8)) | (step <= 1e-13 * here + 1e-200)
        crosses = good & (area >= remaining[rows])
        onward = good & ~crosses
        reached[rows[crosses]] = True
        series[:, rows[crosses]] = _TO_INTEGRAL @ values[crosses].T
        start[rows] += onward * step
        remaining[rows] -= onward * area
        cap = longest if math.isfinite(end) else np.maximum((here - entry[rows]) / 2, _FIRST_STEP)
        width[rows] = np.where(onward, np.minimum(2 * step, cap), np.where(crosses, step, step / 4))
        rows = rows[~good | (onward & (step < room))]
    else:
        raise DataError(
            f"The hazard {rate.role!r} could not be integrated near time {start[rows[0]]:g}. It "
            "must be a piecewise smooth function of time that draws no random numbers."
        )
    time = np.full(entry.size, np.inf)
    time[reached] = start[reached] + width[reached] * _root(series[:, reached], remaining[reached])
    return np.where(reached, np.minimum(time, limit), np.inf)


def _root(series: Floats, threshold: Floats) -> Floats:
    """The fraction of the step at which each rising Chebyshev series reaches its threshold."""

    def excess(fraction: Floats) -> Floats:
        return chebyshev.chebval(2 * fraction - 1, series, tensor=False) - threshold

    low, width = np.zeros(threshold.size), 1.0
    for _ in range(16):
        width /= 2
        low += width * (excess(low + width) < 0)
    below, above = excess(low), excess(low + width)
    return low + width * np.clip(-below / np.maximum(above - below, 1e-300), 0, 1)
