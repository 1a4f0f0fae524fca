"""The loops over risk sets, whose attributes they take. Importing this module imports numba."""

import numpy as np

from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.compiling import compiled

# Running sums that pass through so many times their own size have lost too many digits.
_MOST_CANCELLED = 1e6


@compiled
def _binned(bins: Ints, weights: Floats, column: Floats, rows: Ints, size: int) -> Floats:
    """Each bin's sum of the weights, times any `column`, over the `rows` or else over all."""
    sums = np.zeros(size)
    for at in range(rows.size if rows.size else bins.size):
        i = np.uint64(rows[at] if rows.size else at)
        sums[np.uint64(bins[i])] += weights[i] * column[i] if column.size else weights[i]
    return sums


@compiled
def sum_by_outcome(
    surviving: Floats,
    failing: Floats,
    weights: Floats,
    column: Floats,
    first: Ints,
    stop: Ints,
    events: Ints,
    emptied: Ints,
) -> bool:
    """Each slot's sums of the weights, times any `column`. `first` is empty if nobody comes late.

    Without a column, it returns whether the running sums are accurate.
    """
    slots, weighs = failing.size, column.size > 0
    # Going back in time, a stay is counted in from `stop - 1`, and out again before `first`.
    leaving = _binned(stop, weights, column, stop[:0], slots + 1)
    entering = _binned(first, weights, column, first[:0], slots + 1 if first.size else 0)
    failures = _binned(stop, weights, column, events, slots) if events.size else np.zeros(slots)
    net = gross = 0.0
    accurate, empty = True, emptied.size - 1
    for slot in range(slots - 1, -1, -1):
        gross += leaving[slot + 1]
        net += leaving[slot + 1] - (entering[slot + 1] if first.size else 0.0)
        nobody = empty >= 0 and emptied[empty] == slot
        surviving[slot], failing[slot] = 0.0 if nobody else net, failures[slot]
        empty -= nobody
        accurate &= nobody or weighs or not first.size or not gross > _MOST_CANCELLED * net
    return accurate
