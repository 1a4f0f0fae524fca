"""Refusing, before any work, a request that the machine cannot hold."""

from msinterv._util.memory import total_memory
from msinterv.engine.timegrid.grid import Grid
from msinterv.errors import DataError

# The exact grid on about 40,000 continuous times. It would take hours, and change nothing.
_MOST_SUBJECT_STEPS = 2e9


def refuse_if_too_large(subjects: int, grid: Grid, times: int, curves: int) -> None:
    """`curves` is the number of interventions, times the number of repeats."""
    steps, memory = grid.step_ends.size, total_memory()
    working = 8 * 64 * steps * (40 + 2 * times)
    if (subjects * steps > _MOST_SUBJECT_STEPS and steps > 1000) or working > memory / 2:
        raise DataError(
            f"A grid of {steps:,} steps for {subjects:,} subjects and {times:,} report times is "
            'too large for memory and time. Use grid="auto" or a number such as grid=200, and '
            "fewer report times if there are thousands. To check the grid, double the number."
        )
    # For each curve, the influence values and the weights in single precision; then working copies.
    kept = subjects * times * (12 * curves + 24)
    if kept > 0.8 * memory:
        raise DataError(
            f"The influence values would take {kept / 1e9:.0f} GB of memory, and there is "
            f"{memory / 1e9:.0f} GB. Ask for fewer report times, interventions or "
            "repeats in one call."
        )
