"""The covariance of a curve, from scores that are never held all at once."""

import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Floats
from msinterv._util.compiled import by_step, plain, summing_kernel

_SUBJECTS_IN_A_TASK = 50_000
_SUBJECTS_AT_ONCE = 256


def covariance(influence: Floats, mean: Floats, factor: Floats, n_jobs: int | None) -> Floats:
    """`(times, times)`, for the scores `factor * (influence - mean)`, `(subjects, times)`."""
    whole = by_step(influence), plain(mean), plain(factor)
    edges = np.linspace(0, factor.size, -(-factor.size // _SUBJECTS_IN_A_TASK) + 1).astype(int)
    found = np.zeros((edges.size - 1, mean.size, mean.size + 3))
    tasks = [(each, *whole, *edges[at : at + 2]) for at, each in enumerate(found)]
    list(parallel.here(_products, tasks, n_jobs))
    lower = np.tril(found.sum(axis=0)[:, : mean.size])
    return lower + np.tril(lower, -1).T


@summing_kernel
def _products(
    found: Floats, influence: Floats, mean: Floats, factor: Floats, start: int, stop: int
) -> None:
    """Add some subjects to the lower triangle. Four sums share each load, and so overshoot it."""
    scores = np.zeros((mean.size + 3, _SUBJECTS_AT_ONCE))
    for first in range(start, stop, _SUBJECTS_AT_ONCE):
        own = factor[first : min(first + _SUBJECTS_AT_ONCE, stop)]
        for t in range(mean.size):
            values, row, centre = influence[t, first:], scores[t], mean[t]
            for i in range(own.size):
                row[i] = (values[i] - centre) * own[i]
        for t in range(mean.size):
            for u in range(0, t + 1, 4):
                a = b = c = d = 0.0
                for i in range(own.size):
                    score = scores[t, i]
                    a, b = a + score * scores[u, i], b + score * scores[u + 1, i]
                    c, d = c + score * scores[u + 2, i], d + score * scores[u + 3, i]
                for at, total in enumerate((a, b, c, d)):
                    found[t, u + at] += total
