"""Boosting's loops along each stay's time. Importing this module imports numba.

A stay passes through stretches of time, each in one cell. Where stays all have the same stretches,
an array that describes those may have a single row.
"""

from msinterv_learners.arrays import Bools, Floats, Ints
from msinterv_learners.compiling import compiled


@compiled
def look_up(
    times: Floats, guide: Ints, clock: Floats, inclusive: bool, asked: Floats, found: Floats
) -> None:
    """`found = clock[times.searchsorted(asked)]`, from the right if `inclusive`.

    From 0 to the last of `times` there are equal buckets, and then one for all that follows.
    `guide`, `(buckets + 2,)`, counts the times before each, which leaves only a few to search.
    """
    buckets = guide.size - 2
    for index in range(asked.size):
        time = asked[index]
        share = time / times[-1] if 0 < time < times[-1] else 1.0 * (time >= times[-1])
        bucket = int(share * buckets)
        low, high = guide[bucket], guide[bucket + 1]
        while low < high:
            middle = (low + high) >> 1
            if times[middle] < time or (inclusive and times[middle] == time):
                low = middle + 1
            else:
                high = middle
        found[index] = clock[low]


@compiled
def merge_cuts(
    time: Floats, entry: Floats, duration: Floats, entered: Floats, ends: Floats, cell: Ints
) -> None:
    """Fill in `Pieces.along` for the three axes' cuts and the `(stays,)` times of entry."""
    for stay in range(entered.size):
        on_time = on_entry = on_duration = 0
        for cut in range(entry.size):
            on_entry += entry[cut] < entered[stay]
        for stretch in range(cell.shape[1]):
            row = on_time * (entry.size + 1) + on_entry
            cell[stay, stretch] = row * (duration.size + 1) + on_duration
            if on_duration < duration.size and (
                on_time == time.size or entered[stay] + duration[on_duration] < time[on_time]
            ):
                ends[stay, stretch] = entered[stay] + duration[on_duration]
                on_duration += 1
            elif on_time < time.size:
                ends[stay, stretch] = time[on_time]
                on_time += 1


@compiled
def cut_into_rows(
    clock: Floats,
    cells: Ints,
    first: Floats,
    last: Floats,
    risk: Floats,
    final: Ints,
    at_exit: Floats,
    stay: Ints,
    cell: Ints,
    is_final: Bools,
    exposure: Floats,
) -> int:
    """Fill in the last four arrays for each stretch with some exposure, and return their number.

    `clock`, `(stays, stretches - 1)`, is the cumulative baseline at the stretches' ends. The next
    five after `cells` are `(stays,)`: the baseline before entry and before exit, the relative risk,
    the stretch that holds the exit, and the exposure at the exit itself.
    """
    rows = 0
    for each in range(risk.size):
        own, begin = each if len(cells) > 1 else 0, first[each]
        for stretch in range(cells.shape[1]):
            end = last[each]
            if stretch < clock.shape[1]:
                end = min(max(clock[own, stretch], first[each]), end)
            stay[rows], cell[rows] = each, cells[own, stretch]
            is_final[rows] = stretch == final[each]
            exposure[rows] = (end - begin) * risk[each] + is_final[rows] * at_exit[each]
            # A row with no exposure is written over.
            rows += exposure[rows] > 0
            begin = end
    return rows


@compiled
def accumulate(
    multiplier: Floats,
    risk: Floats,
    column: Ints,
    begins: Floats,
    stretch: Ints,
    within: Floats,
    scratch: Floats,
    total: Floats,
) -> None:
    """Fill in the `total` hazard, `(subjects, steps)`, of `risk * multiplier` times the baseline.

    `column` and `begins`, `(subjects, stretches)`, are each stretch's column of `multiplier` and
    the cumulative baseline at its start. `stretch` and `within`, `(subjects, steps)`, are each
    time's stretch and the baseline accrued in that so far. `scratch` is `(2, stretches)`.
    """
    rate, so_far = scratch[0], scratch[1]
    for subject in range(risk.size):
        own, running = subject if len(begins) > 1 else 0, 0.0
        for at in range(rate.size):
            if at:
                running += rate[at - 1] * (begins[own, at] - begins[own, at - 1])
            rate[at], so_far[at] = multiplier[subject, column[own, at]] * risk[subject], running
        for step in range(total.shape[1]):
            at = stretch[own, step]
            total[subject, step] = rate[at] * within[own, step] + so_far[at]
