"""How much memory there is."""

import contextlib
import functools
import math
import os
import pathlib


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
