"""Large working arrays, whose memory goes from one block of subjects to the next.

An allocator hands such arrays back to the system, and each block would wait for fresh pages. Here
the memory is lent again, but only once the last view of its array is gone. Each evaluation ends
with `forget_scratch`, so that the host program gets back all but 64 MB.
"""

import math
import weakref

import numpy as np

from msinterv._util.arrays import Floats

# All in numbers. The allocator itself reuses what is smaller.
_LEAST, _MOST_KEPT, _KEPT_BETWEEN_ANALYSES = 50_000, 32_000_000, 8_000_000
# An array gets the smallest free memory that holds it, unless that is more than so many times it.
_ROOMIEST = 8
# By id, the oldest first. Threads need no lock, since only one can pop an entry.
_free: dict[int, Floats] = {}


def scratch(*shape: int) -> Floats:
    """As `np.empty`."""
    size = math.prod(shape)
    if not _LEAST <= size <= _MOST_KEPT:
        return np.empty(shape)
    fitting = [m for m in list(_free.values())[::-1] if size <= m.size <= _ROOMIEST * size]
    for memory in sorted(fitting, key=len):
        if _free.pop(id(memory), None) is not None:
            break
    else:
        # The next block's may be a little larger.
        memory = np.empty(size + size // 16)
    # Views of an array on a buffer refer to that array, and not to the buffer's owner.
    lent = np.frombuffer(memory.data, count=size)
    weakref.finalize(lent, _keep, memory).atexit = False
    return lent.reshape(shape)


def _keep(memory: Floats) -> None:
    _free[id(memory)] = memory
    _keep_at_most(_MOST_KEPT)


def _keep_at_most(numbers: int) -> None:
    kept = list(_free.values())
    excess = sum(map(len, kept)) - numbers
    for oldest in kept:
        if excess <= 0:
            break
        _free.pop(id(oldest), None)
        excess -= oldest.size


def forget_scratch() -> None:
    """Let go of the memory that is not in use, but for what a small analysis would need again."""
    _keep_at_most(_KEPT_BETWEEN_ANALYSES)
