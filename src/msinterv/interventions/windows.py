"""Interventions that start treatment in a window of time, or at one time."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv._util.times import TOLERANCE, as_time, snap
from msinterv.contracts.intervention import Intervention, Wording, described
from msinterv.contracts.tilt import Tilt
from msinterv.errors import DataError, unknown_name
from msinterv.interventions.validators import OPTIONAL_TIME, finite, non_negative

# With so many starts at one time, the data give that time a probability of its own.
_MANY_STARTS = 10


class _Window(Tilt):
    """What the built-in windows say of themselves and of the data."""

    def phrased(self, words: Wording) -> str:
        start, end = self.window
        if math.isinf(end):
            return f"{words.starts} at time {start:g} or later, or never"
        return f"{words.starts} between times {start:g} and {end:g}"

    def check_data(
        self, treatment_times: Floats, follow_up: float, covariates: pd.DataFrame
    ) -> Sequence[str]:
        start, end = self.window
        ends = np.array([start, min(end, 1e300)])
        # In order, they are twice as quick to go through.
        seen = snap(np.sort(treatment_times.compress(~np.isnan(treatment_times))), ends)
        inside = seen[(start <= seen) & (seen <= end)]
        everything = start == 0 and math.isinf(end)
        if not everything and not (inside.size and np.any(self.weight_at(inside))):
            observed = (
                f"Treatment was seen from {seen.min():g} to {seen.max():g}: move or widen the "
                "window, and check that it is in the data's unit of time."
                if seen.size
                else "No treatment was seen at any time."
            )
            raise DataError(
                f"Nobody was treated inside the window [{start:g}, {end:g}]. {observed}"
            )
        if math.isfinite(end) and self.includes_never(follow_up):
            return [
                f"The window [{start:g}, {end:g}] ends after follow-up does, so it is read as "
                'open-ended and includes "never". To have everyone treated by the end of '
                "follow-up, use TreatInWindow with tau=."
            ]
        return []


@attrs.frozen
class TreatInWindow(_Window):
    """Treatment starts within `half_width` of `center`, ends included.

    Inside the window, the start follows the observed law given the covariates. A window that
    ends after the last follow-up time is open-ended: it includes "never".

    Parameters
    ----------
    center, half_width
        The paper's u* and b.
    tau
        Cut the window off at this time and never read it as open-ended, as the paper does.
    """

    center: float = attrs.field(converter=as_time, validator=finite)
    half_width: float = attrs.field(converter=as_time, validator=non_negative)
    tau: float | None = attrs.field(default=None, **OPTIONAL_TIME)

    def __attrs_post_init__(self) -> None:
        start, end = self.window
        if start > end:
            raise DataError(f"TreatInWindow: tau={end:g} is before the window's start, {start:g}.")

    @property
    def window(self) -> tuple[float, float]:
        start, end = self.center - self.half_width, self.center + self.half_width
        start = start if start > TOLERANCE * self.center else 0.0
        return start, end if self.tau is None else min(end, self.tau)

    def includes_never(self, follow_up: float) -> bool:
        return self.tau is None and super().includes_never(follow_up)

    @staticmethod
    def between(start: Any, end: Any, tau: Any = None) -> "TreatInWindow":
        """The window from `start` to `end`, both included."""
        start, end = as_time(start), as_time(end)
        if not 0 <= start <= end < math.inf:
            raise DataError(
                f"TreatInWindow.between needs 0 <= start <= end, not {start:g} and {end:g}. For a "
                "window with no end, use DelayUntil."
            )
        return TreatInWindow((start + end) / 2, (end - start) / 2, tau)

    def check_data(
        self, treatment_times: Floats, follow_up: float, covariates: pd.DataFrame
    ) -> Sequence[str]:
        cautions = list(super().check_data(treatment_times, follow_up, covariates))
        if mistaken := _as_from_and_to(self):
            cautions.append(
                f"{mistaken} write TreatInWindow.between({self.center:g}, {self.half_width:g}). "
                f"If the window is as you meant it, write TreatFromStart({self.window[1]:g})."
            )
        return cautions


def _as_from_and_to(window: "TreatInWindow | TreatInSmoothWindow") -> str:
    """The start of a caution, if the centre and the half-width look like a window's two ends."""
    center, half_width = window.center, window.half_width
    if not 0 < center < half_width * (1 - TOLERANCE) < math.inf:
        return ""
    return (
        f"{type(window).__name__}({center:g}, {half_width:g}) takes a centre and a half-width, so "
        f"it runs from 0 to {window.window[1]:g}. For {center:g} to {half_width:g},"
    )


@attrs.frozen
class TreatFromStart(TreatInWindow):
    """Treatment starts `within` this time of entry: the window from 0 to `within`."""

    within: float = attrs.field(converter=as_time, validator=non_negative)
    tau: float | None = attrs.field(default=None, **OPTIONAL_TIME)
    center: float = attrs.field(init=False, repr=False, default=0.0)
    half_width: float = attrs.field(
        init=False, repr=False, default=attrs.Factory(lambda self: self.within, takes_self=True)
    )


_KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "epanechnikov": lambda distance: 1 - distance**2,
    "biweight": lambda distance: (1 - distance**2) ** 2,
    "triangular": lambda distance: 1 - distance,
}


@attrs.frozen
class TreatInSmoothWindow(_Window):
    """A window with soft edges: the observed law, weighted by a kernel around `center`.

    The kernel is "epanechnikov", "biweight" or "triangular". The window is never open-ended.
    """

    center: float = attrs.field(converter=as_time, validator=finite)
    half_width: float = attrs.field(converter=as_time, validator=finite)
    kernel: str = "epanechnikov"

    def __attrs_post_init__(self) -> None:
        if self.kernel not in _KERNELS:
            raise DataError(unknown_name("kernel", self.kernel, _KERNELS))
        if not self.half_width:
            raise DataError("TreatInSmoothWindow: half_width must be above 0.")

    @property
    def window(self) -> tuple[float, float]:
        return max(self.center - self.half_width, 0.0), self.center + self.half_width

    def weight_at(self, times: Floats) -> Floats:
        distance = np.minimum(np.abs(times - self.center) / self.half_width, 1.0)
        return _KERNELS[self.kernel](np.where(distance > 1 - 1e-12, 1.0, distance))

    def includes_never(self, follow_up: float) -> bool:
        return False

    def check_data(
        self, treatment_times: Floats, follow_up: float, covariates: pd.DataFrame
    ) -> Sequence[str]:
        cautions = list(super().check_data(treatment_times, follow_up, covariates))
        if mistaken := _as_from_and_to(self):
            meant = TreatInWindow.between(self.center, self.half_width)
            cautions.append(f"{mistaken} give it {meant.center:g} and {meant.half_width:g}.")
        return cautions

    def grid_times(self) -> Sequence[float]:
        # The kernel bends within the window, so a narrow one needs steps of its own.
        return tuple(np.linspace(*self.window, 9))

    def phrased(self, words: Wording) -> str:
        return f"{super().phrased(words)}, most often near {self.center:g} ({self.kernel} kernel)"


@attrs.frozen
class TreatAt(Intervention):
    """Treatment starts at exactly `time`.

    In continuous time nobody is treated at exactly that time, so the estimand has no influence
    function and no one-step estimate. It gets a plug-in estimate with a bootstrap interval, which
    holds only if the working models are right. Where at least 10 subjects start at that very time,
    as in monthly data, it gets a one-step estimate like any window.
    """

    time: float = attrs.field(converter=as_time, validator=finite)

    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        return np.ones_like(untreated) * (times < self.time)

    def grid_times(self) -> Sequence[float]:
        return (self.time,)

    def phrased(self, words: Wording) -> str:
        return f"{words.starts} at exactly time {self.time:g}"

    @property
    def has_influence_function(self) -> bool:
        return False

    def check_data(
        self, treatment_times: Floats, follow_up: float, covariates: pd.DataFrame
    ) -> Sequence[str]:
        seen = treatment_times[~np.isnan(treatment_times)]
        if not seen.size:
            raise DataError("Nobody was treated, so the data say nothing of life after treatment.")
        if not seen.min() <= snap(np.array([self.time]), np.unique(seen))[0] <= seen.max():
            return [
                f"Treatment at {self.time:g} is an extrapolation: treatment was seen only from "
                f"{seen.min():g} to {seen.max():g}."
            ]
        return []

    def for_data(self, treatment_times: Floats, covariates: pd.DataFrame) -> Intervention:
        starts = np.isclose(treatment_times, self.time, rtol=TOLERANCE, atol=0).sum()
        return _AtACommonTime(self) if starts >= _MANY_STARTS else self


@attrs.frozen(repr=False)
class _AtACommonTime(Tilt):
    """`TreatAt`, where the data give its time a probability: a window of that one time."""

    asked: TreatAt

    @property
    def window(self) -> tuple[float, float]:
        return self.asked.time, self.asked.time

    def phrased(self, words: Wording) -> str:
        return described(self.asked, words)

    def __repr__(self) -> str:
        return repr(self.asked)
