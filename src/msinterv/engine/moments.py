"""The mean and the covariance of influence values, in a form that adds up over blocks."""

from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Floats
from msinterv._util.compiled import by_step, plain, summing_kernel

_SUBJECTS_AT_ONCE = 256


@attrs.frozen(eq=False)
class Moments:
    """Some subjects' `total` case weight, and `(times,)`: the weighted `mean` of their values.

    `products` is `(1 + times, 1 + times)`: the sum of z·zᵀ, where z is a subject's case weight
    times 1, and then times their values less the mean.
    """

    subjects: int
    total: float
    mean: Floats
    products: Floats

    @classmethod
    def of(cls, values: Floats, cases: Floats) -> Self:
        """`values` is `(subjects, times)`."""
        total, size = float(cases.sum()), 1 + values.shape[1]
        mean, products = np.empty(size - 1), np.zeros((size, size + 3))
        z = np.zeros((size + 3, _SUBJECTS_AT_ONCE))
        _sum_moments(mean, products, z, by_step(values), plain(cases), total)
        lower = np.tril(products[:, :size])
        return cls(cases.size, total, mean, lower + np.tril(lower, -1).T)

    def _about(self, centre: Floats) -> Floats:
        shift = self.mean - centre
        found = self.products.copy()
        found[1:] += shift[:, None] * found[0]
        found[:, 1:] += found[:, :1] * shift
        return found

    def __add__(self, other: Self) -> Self:
        total = self.total + other.total
        mean = self.mean + (other.mean - self.mean) * (other.total / total)
        products = self._about(mean) + other._about(mean)
        return type(self)(self.subjects + other.subjects, total, mean, products)

    def norms(self) -> Floats:
        """`(times,)`: the standard errors, without the factor n / (n - 1) of `covariance`."""
        return np.sqrt(self.products.diagonal()[1:]) / self.total

    def covariance(self) -> Floats:
        """`(times, times)`: that of the mean, if the subjects are independent."""
        products, subjects = self.products[1:, 1:], self.subjects
        unbiased = subjects / (subjects - 1) if subjects > 1 else np.nan
        return (products + products.T) * (unbiased / 2 / self.total**2)


@summing_kernel
def _sum_moments(
    mean: Floats, products: Floats, z: Floats, values: Floats, cases: Floats, total: float
) -> None:
    """Fill in the `mean`, and the lower triangle of `products`. `z` is room for some subjects.

    Four sums share each load, so `products` has three columns to spare, and `z` three rows.
    """
    for t in range(mean.size):
        # Equal values must have exactly their mean, or rounding could leave a negative variance.
        origin, weighted = values[t, 0], 0.0
        for i in range(cases.size):
            weighted += (values[t, i] - origin) * cases[i]
        mean[t] = origin + weighted / total
    size = len(products)
    for first in range(0, cases.size, _SUBJECTS_AT_ONCE):
        own = cases[first : first + _SUBJECTS_AT_ONCE]
        for i in range(own.size):
            z[0, i] = own[i]
        for t in range(mean.size):
            theirs, row, centre = values[t, first:], z[1 + t], mean[t]
            for i in range(own.size):
                row[i] = (theirs[i] - centre) * own[i]
        for t in range(size):
            for u in range(0, t + 1, 4):
                a = b = c = d = 0.0
                for i in range(own.size):
                    a, b = a + z[t, i] * z[u, i], b + z[t, i] * z[u + 1, i]
                    c, d = c + z[t, i] * z[u + 2, i], d + z[t, i] * z[u + 3, i]
                products[t, u] += a
                products[t, u + 1] += b
                products[t, u + 2] += c
                products[t, u + 3] += d
