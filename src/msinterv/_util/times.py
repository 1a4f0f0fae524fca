"""When two times are the same time."""

import numpy as np

from msinterv._util.arrays import Floats

# Far above the rounding error of unit conversions and date arithmetic, and far below one second
# in a lifetime (4e-10 of 80 years).
TOLERANCE = 1e-11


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
