"""The loops behind `RiskSets`, whose attributes they take. Importing this module imports numba."""

import numpy as np

from msinterv_learners.arrays import Bools, Floats, Ints
from msinterv_learners.compiling import compiled

# Running sums that pass through so many times their own size have lost too many digits.
_MOST_CANCELLED = 1e6


@compiled
def rank_exits(ended: Floats, event: Bools, preempted: Bools, times: Floats, stop: Ints) -> int:
    """For stays in order of exit, write the distinct event `times`, and return how many they are.

    `stop` gets how many of them each stay survives, if it is at risk from the start.
    """
    count = 0
    for i in range(ended.size):
        if event[i] and (count == 0 or ended[i] > times[count - 1]):
            times[count] = ended[i]
            count += 1
    passed = 0
    for i in range(ended.size):
        while passed < count and times[passed] < ended[i]:
            passed += 1
        tied = passed < count and times[passed] == ended[i]
        stop[i] = passed + (tied & ~event[i] & ~preempted[i])
    return count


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
    entering = np.zeros(slots + 1 if first.size else 0)
    # Going back in time, a stay is counted in from `stop - 1`, and out again before `first`.
    leaving = np.zeros(slots + 1)
    for i in range(stop.size):
        leaving[np.uint64(stop[i])] += weights[i] * column[i] if weighs else weights[i]
    for i in range(first.size):
        entering[np.uint64(first[i])] += weights[i] * column[i] if weighs else weights[i]
    net = gross = 0.0
    accurate, empty = True, emptied.size - 1
    for slot in range(slots - 1, -1, -1):
        gross += leaving[slot + 1]
        net += leaving[slot + 1] - (entering[slot + 1] if first.size else 0.0)
        nobody = empty >= 0 and emptied[empty] == slot
        surviving[slot], failing[slot], empty = 0.0 if nobody else net, 0.0, empty - nobody
        accurate &= nobody or weighs or not first.size or not gross > _MOST_CANCELLED * net
    for i in events:
        failing[np.uint64(stop[i])] += weights[i] * column[i] if weighs else weights[i]
    return accurate
