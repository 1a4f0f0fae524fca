"""Where many values fall among sorted ones."""

from typing import Literal

import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv._util.compiled import kernel, plain

# For fewer values, the call costs more than it saves.
_MANY = 1000
_AT_ONCE = 256


def ranks(ordered: Floats, values: Floats, side: Literal["left", "right"] = "left") -> Ints:
    """`ordered.searchsorted(values, side)` for values that are not missing, and quicker."""
    if values.size < _MANY or not ordered.size:
        return ordered.searchsorted(values, side)
    found = np.zeros(values.size, dtype=np.intp)
    _bisect(found, plain(ordered), plain(values), side == "right")
    return found


@kernel
def _bisect(found: Ints, ordered: Floats, values: Floats, past_equals: bool) -> None:
    """Many searches take each step together, with no branch for the processor to guess wrong."""
    for first in range(0, values.size, _AT_ONCE):
        low, asked = found[first : first + _AT_ONCE], values[first : first + _AT_ONCE]
        left = ordered.size
        while left:
            step = (left + 1) // 2
            for i in range(asked.size):
                there = ordered[np.uint64(low[i] + step - 1)]
                low[i] += step * ((there < asked[i]) | (past_equals & (there == asked[i])))
            left -= step
