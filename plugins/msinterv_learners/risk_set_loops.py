"""The loops over risk sets, whose attributes they take. Importing this module imports numba."""

import numpy as np

from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.compiling import compiled

# Running sums that pass through so many times their own size have lost too many digits.
_MOST_CANCELLED = 1e6


@compiled
def sum_by_outcome(
    surviving: Floats,
    failing: Floats,
    leaving: Floats,
    entering: Floats,
    weights: Floats,
    column: Floats,
    first: Ints,
    stop: Ints,
    events: Ints,
    emptied: Ints,
) -> bool:
    """Each slot's sums of the weights, times any `column`. `first` is empty if nobody comes late.

    `failing` comes as zeros, and so does the room for those `leaving` and `entering`, which is
    `(slots + 1,)`. Without a column, it returns whether the running sums are accurate.
    """
    slots, weighs = failing.size, column.size > 0
    # Going back in time, a stay is counted in from `stop - 1`, and out again before `first`.
    for i in range(stop.size):
        weight = weights[i] * column[i] if weighs else weights[i]
        leaving[np.uint64(stop[i])] += weight
        if first.size:
            entering[np.uint64(first[i])] += weight
    for i in events:
        failing[stop[i]] += weights[i] * column[i] if weighs else weights[i]
    net = gross = 0.0
    accurate, empty = True, emptied.size - 1
    for slot in range(slots - 1, -1, -1):
        gross += leaving[slot + 1]
        net += leaving[slot + 1] - entering[slot + 1]
        nobody = empty >= 0 and emptied[empty] == slot
        surviving[slot] = 0.0 if nobody else net
        empty -= nobody
        accurate &= nobody or weighs or not first.size or not gross > _MOST_CANCELLED * net
    return accurate
