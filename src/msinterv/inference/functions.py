"""Any smooth function of the strategies' estimates, by the delta method.

The function's first-order part is a sum of the estimates, which has a score interval. The limits
are the function's own values where that sum is at its limits. For a function of one strategy, they
are the function of that strategy's limits.
"""

import functools
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from msinterv._util.arrays import Floats, ratio
from msinterv.errors import DataError, unknown_name
from msinterv.inference import score
from msinterv.inference.curves import Curve, Linear
from msinterv.inference.influence import Influence
from msinterv.inference.intervals import Scale

Function: TypeAlias = Callable[[Mapping[str, float]], Any]

_STEP = 1e-6
# The function is looked at so often on the way to a limit, to see whether it turns or has a pole.
_LOOKS = 8


class _Values(dict[str, float]):
    def __missing__(self, name: str) -> float:
        raise DataError(unknown_name("intervention", name, self))


def called(function: Function, names: Sequence[str], values: Floats) -> Any:
    """What the function makes of one value for each name. NaN where it is not defined."""
    try:
        with np.errstate(all="ignore"):
            return function(_Values(zip(names, values, strict=True)))
    except ArithmeticError:
        return np.nan
    except ValueError as error:
        # How the math module says that a number is outside a function's domain.
        if not any(words in str(error) for words in ("math domain", " input", "a number")):
            raise
        return np.nan


def _at_each_time(function: Function, names: Sequence[str], values: Floats) -> Floats:
    """`(times,)`, from `(names, times)`."""
    found = [called(function, names, each) for each in values.T]
    for each in found:
        if not isinstance(each, numbers.Real) and not (
            np.ndim(each) == 0 and hasattr(each, "dtype")
        ):
            raise DataError(
                f"The function returned a {type(each).__name__}. It gets each intervention's "
                "estimate at one time, and must return a number, or a dict of numbers."
            )
    return np.array(found, dtype=float)


def _gradient(function: Callable[[Floats], Floats], at: Floats, scale: Scale) -> Floats:
    """`(names, times)`, by differences that stay inside the range."""
    width = scale.high - scale.low
    room = np.minimum(at - scale.low, scale.high - at)
    # Relative to the nearer end, where a ratio or a logit is steepest.
    steps = _STEP * np.maximum(room, 1e-3 * width)
    found = []
    for moved in np.eye(len(at))[:, :, None] * steps:
        down, up = ((at + side * moved).clip(scale.low, scale.high) for side in (-1, 1))
        with np.errstate(invalid="ignore"):
            found.append(ratio(function(up) - function(down), (up - down).sum(axis=0), 0.0))
    return np.array(found)


@attrs.frozen(eq=False)
class _Image:
    """From the limits of the first-order part to those of the function. See `Curve.image`."""

    function: Callable[[Floats], Floats]
    at: Floats
    scale: Scale
    # `(2, names, times)`: how the estimates move as the first-order part falls, and rises, by 1.
    directions: Floats

    def __call__(self, falls: Floats, rises: Floats) -> Floats:
        shares = np.linspace(0, 1, _LOOKS + 1)[1:, None, None]
        down, up = (
            shares * way * far for way, far in zip(self.directions, (falls, rises), strict=True)
        )
        points = (self.at + np.concatenate([down[::-1], 0 * up[:1], up])).clip(
            self.scale.low, self.scale.high
        )
        values = np.array([self.function(each) for each in points])
        slack = 1e-9 * np.abs(values[_LOOKS])
        with np.errstate(invalid="ignore"):
            turns = (values[1:] < values[:-1] - slack).any(axis=0)
        unbounded = np.array([[-np.inf], [np.inf]])
        ends = np.where(np.isnan(values[[0, -1]]) | turns, unbounded, values[[0, -1]])
        return np.where(np.isnan(falls + rises), np.nan, ends)


def curve_of(influence: Influence, function: Function, group: int) -> Curve:
    """The function at each time. It is missing wherever it, or its slope, is not finite."""
    names, scale = list(influence.found), influence.range
    inputs = [influence.summary(name, group) for name in names]
    of = functools.partial(_at_each_time, function, names)
    at, one_step, plug_in = np.swapaxes([(c.estimate, c.one_step, c.plug_in) for c in inputs], 0, 1)
    estimate, gradient = of(at), _gradient(of, at, scale)
    defined = np.isfinite(estimate) & np.isfinite(gradient).all(axis=0)
    gradient = np.where(defined, gradient, 0.0)
    # An intervention that plays no part must not bring in its bootstrap, or its followers.
    used = np.flatnonzero(gradient.any(axis=1)) if gradient.any() else np.zeros(1, dtype=int)

    def first_order(each: Influence) -> Iterator[Linear]:
        for split in each.curves([names[k] for k in used], group):
            terms = (part * -gradient[k] for k, part in zip(used, split, strict=True))
            yield functools.reduce(Linear.__sub__, terms, split[0] * np.zeros(estimate.size))

    linear, directions = influence.summarised(first_order, group), []
    for side in (-1, 1):
        ways = np.where(side * gradient < 0, -1.0, 1.0)
        reach = [
            score.margin(c.se, c.unseen, 2.0, way) for c, way in zip(inputs, ways, strict=True)
        ]
        moves = gradient * np.nan_to_num(np.square(reach))
        directions.append(side * ratio(moves, (moves * gradient).sum(axis=0), 0.0))
    return attrs.evolve(
        linear,
        estimate=np.where(np.isfinite(estimate), estimate, np.nan),
        one_step=of(one_step),
        plug_in=of(plug_in),
        se=np.where(defined, linear.se, np.nan),
        image=_Image(of, at, scale, np.array(directions)),
    )
