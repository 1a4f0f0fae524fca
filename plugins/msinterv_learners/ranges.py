"""Sums over ranges of slots that never subtract, for terms of very different sizes.

A range of two or more slots straddles the middle of exactly one aligned block whose size is a
power of two. It is the tail of that block's left half plus the head of its right half, and both
are running sums away from the middle.
"""

import numpy as np

from msinterv_learners.arrays import Floats, Ints


def _levels(first: Ints, stop: Ints) -> Ints:
    """log2 of the size of each range's block: 0 for a single slot, and -1 for an empty range."""
    return np.where(stop > first, np.frexp(first ^ (stop - 1))[1], -1)


def _padded(size: int) -> int:
    return 1 << (size - 1).bit_length()


def _running(values: Floats, level: int, *, outwards: bool) -> Floats:
    """Running sums within each half of each block, from or towards the block's middle."""
    halves = values.reshape(-1, 2, 1 << (level - 1))
    sums = np.empty_like(halves)
    forward, backward = (1, 0) if outwards else (0, 1)
    sums[:, forward] = halves[:, forward].cumsum(axis=1)
    sums[:, backward, ::-1] = halves[:, backward, ::-1].cumsum(axis=1)
    return sums.ravel()


def sum_by_range(values: Floats, first: Ints, stop: Ints) -> Floats:
    """`values[first:stop].sum()` for each of the ranges, whose ends broadcast together."""
    first, stop = np.broadcast_arrays(first, stop)
    values = np.append(values, np.zeros(_padded(values.size) - values.size))
    levels = _levels(first, stop)
    sums = np.zeros(first.shape)
    sums[levels == 0] = values[first[levels == 0]]
    for level in range(1, levels.max(initial=0) + 1):
        chosen = levels == level
        if chosen.any():
            running = _running(values, level, outwards=True)
            sums[chosen] = running[first[chosen]] + running[stop[chosen] - 1]
    return sums


def sum_by_slot(values: Floats, first: Ints, stop: Ints, slots: int) -> Floats:
    """For each slot, the sum of the values whose range holds it: `(rows, ranges)` to slots."""
    size = _padded(slots)
    levels = _levels(first, stop)
    sums = np.zeros((len(values), size))
    for level in range(levels.max(initial=0) + 1):
        chosen = np.flatnonzero(levels == level)
        for row, total in zip(values[:, chosen], sums, strict=True):
            ends = np.bincount(first[chosen], row, size).astype(float)
            if level:
                ends += np.bincount(stop[chosen] - 1, row, size)
                ends = _running(ends, level, outwards=False)
            total += ends
    return sums[:, :slots]


def running_total(increments: Floats) -> Floats | None:
    """The running total from 0, or None if its differences would lose an increment's digits."""
    total = np.zeros(increments.size + 1)
    np.cumsum(increments, out=total[1:])
    return None if (total[:-1] > 1e9 * increments).any() else total
