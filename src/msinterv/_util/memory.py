"""How much memory there is, and when the allocator gives it back."""

import contextlib
import functools
import math
import os
import pathlib

import numpy as np

from msinterv._util.scratch import forget_scratch


@functools.cache
def total_memory() -> float:
    """The machine's or the container's memory in bytes, as far as it can be told."""
    found = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            found.append(int(pathlib.Path("/sys/fs/cgroup", name).read_text()))
    return min(found)


def keep_freed_memory() -> None:
    """Have the allocator hold on to the few megabytes that each block of subjects frees.

    glibc hands back whatever exceeds twice the largest allocation that it has seen freed, up to
    32 MB, and every block would then wait for fresh pages. This one is never touched.
    """
    np.empty(31_000_000, dtype=np.uint8)


def hand_back_freed_memory() -> None:
    """After a large job, whose threads have each kept some. Only glibc is asked for its own."""
    import ctypes

    forget_scratch()
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
