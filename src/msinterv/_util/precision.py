"""What numbers stood for before they were stored in single precision, or rounded."""

from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from msinterv._util.arrays import Floats

# How many steps of a calendar or a clock make up a larger unit, the fewest first.
_PER_UNIT = sorted(
    {3, 6, 7, 12, 13, 24, 26, 28, 30, 30.4, 30.44, 52, 60, 360, 365, 365.24, 365.25, 1440}
    | {year / days for year in (365, 365.25) for days in (7, 12, 14, 28, 30)}
    | {30 / 7, 365.25 / 12 / 7}
)
_DECIMALS = range(3, 13)
_SINGLE_DIGITS, _SINGLE_ERROR = 9, 2.0**-22
# Times are taken for rounded steps only if chance alone would put them so near this rarely.
_COINCIDENCE = 1e-5
_GLANCE = 200


def as_typed(values: NDArray[Any]) -> Floats:
    """As doubles. Those from single precision become the shortest decimals that give them.

    Widened as it stands, a single-precision 0.3 is 0.30000001, and so after a time of 0.3.
    """
    wide = values.astype(float)
    if values.dtype != np.float32 and not (_was_single(wide[:_GLANCE], wide) and values.size):
        return wide
    at = np.isfinite(wide) & (wide != wide.round()) & (np.abs(wide) > 1e-12)
    found = wide[at]
    single, exponent = found.astype(np.float32), np.floor(np.log10(np.abs(found)))
    for digits in range(_SINGLE_DIGITS, 5, -1):
        power = 10.0 ** (digits - 1 - exponent)
        shorter = np.round(single * power) / power
        found = np.where(shorter.astype(np.float32) == single, shorter, found)
    wide[at] = found
    return wide


def _was_single(first: Floats, values: Floats) -> bool:
    """Whether doubles were widened from singles, and perhaps then written with 15 digits."""
    with np.errstate(over="ignore", invalid="ignore"):
        for some in (first, values):
            single = some.astype(np.float32)
            if (np.abs(single - some) > 1e-14 * np.abs(some)).any():
                return False
    # Whole numbers, halves and quarters are singles too, but leave the last bits unused.
    return bool(
        (single[np.isfinite(single) & (single != single.round())].view(np.int32) & 63).any()
    )


@attrs.frozen
class Rounding:
    """Times that are whole multiples of 1 / `per_unit`, written to so many `decimals`.

    Parameters
    ----------
    digits
        The most significant digits that any of them has, since some programs round to those.
    terms
        2 if each is the difference of two such numbers.
    """

    per_unit: float
    decimals: int
    digits: int
    terms: int = 1

    @classmethod
    def of(cls, columns: Sequence[Floats], terms: int = 1) -> Self | None:
        """That of these times, if all of them, or all in one column, show one beyond doubt."""
        if _places(np.concatenate([each[:_GLANCE] for each in columns])) is None:
            return None
        distinct = [np.unique(each[np.isfinite(each) & (each != each.round())]) for each in columns]
        together = np.unique(np.concatenate(distinct))
        places = _places(together)
        if places is None or places[0] not in _DECIMALS:
            return None
        for times in (together, *distinct):
            for per_unit in _PER_UNIT:
                if (found := cls(per_unit, *places, terms))._explains(times):  # noqa: SLF001
                    return found
        return None

    def restored(self, times: Floats) -> Floats:
        """The times, with the multiple in the place of each that is one but for the rounding."""
        with np.errstate(invalid="ignore"):
            nearest = np.round(times * self.per_unit) / self.per_unit
            return np.where(np.abs(nearest - times) <= self._error(times), nearest, times)

    def _error(self, times: Floats) -> Floats:
        size = np.abs(times).clip(1e-300)
        last_place = np.maximum(np.floor(np.log10(size)) + 1 - self.digits, -self.decimals)
        single = _SINGLE_ERROR * size * (self.digits <= _SINGLE_DIGITS)
        return self.terms * (0.5000001 * 10.0**last_place + single)

    def _explains(self, times: Floats) -> bool:
        for some in (times[:_GLANCE], times):
            # Both are in steps.
            off = np.abs(some * self.per_unit - np.round(some * self.per_unit))
            allowed = self._error(some) * self.per_unit
            if (off > allowed).any() or (allowed > 0.25).any():
                return False
        return bool(np.log(2 * allowed[off > 1e-12]).sum() < np.log(_COINCIDENCE))


def _places(times: Floats) -> tuple[int, int] | None:
    """The most decimals and significant digits that these have. None if they are not rounded."""
    times = np.abs(times[np.isfinite(times) & (times != 0)])
    decimals = np.full(times.size, -1)
    for count in range(_DECIMALS[-1], -1, -1):
        decimals[np.abs(times.round(count) - times) <= 1e-14 * times.clip(3)] = count
    if (decimals < 0).any():
        return None
    digits = decimals + np.floor(np.log10(times)) + 1
    return int(decimals.max(initial=0)), int(digits.max(initial=0))
