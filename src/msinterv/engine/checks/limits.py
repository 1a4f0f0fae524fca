"""Refusing, before any work, a request that the machine cannot hold."""

import contextlib
import math
import os
import pathlib

from msinterv.engine.timegrid.grid import Grid
from msinterv.errors import DataError

# The exact grid on about 40,000 continuous times. It would take hours, and change nothing.
_MOST_SUBJECT_STEPS = 2e9


def _memory() -> float:
    """The machine's or the container's memory in bytes, as far as it can be told."""
    found = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            found.append(int(pathlib.Path("/sys/fs/cgroup", name).read_text()))
    return min(found)


def refuse_if_too_large(subjects: int, grid: Grid, times: int, curves: int) -> None:
    """`curves` is the number of interventions, times the number of repeats."""
    steps = grid.step_ends.size
    working = 8 * 64 * steps * (40 + 2 * times)
    if (subjects * steps > _MOST_SUBJECT_STEPS and steps > 1000) or working > _memory() / 2:
        raise DataError(
            f"A grid of {steps:,} steps for {subjects:,} subjects and {times:,} report times is "
            'too large for memory and time. Use grid="auto" or a number such as grid=200, and '
            "fewer report times if there are thousands. To check the grid, double the number."
        )
    kept = 8 * subjects * times * (curves + 3)
    if kept > 0.8 * _memory():
        raise DataError(
            f"The influence values would take {kept / 1e9:.0f} GB of memory, and there is "
            f"{_memory() / 1e9:.0f} GB. Ask for fewer report times, interventions or repeats in "
            "one call."
        )
