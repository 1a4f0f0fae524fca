"""The mean and the covariance of influence values, in a form that adds up over blocks."""

from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Floats
from msinterv._util.scratch import scratch

_SUBJECTS_AT_ONCE = 30_000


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
        if cases.size > _SUBJECTS_AT_ONCE:
            half = cases.size // 2
            return cls.of(values[:half], cases[:half]) + cls.of(values[half:], cases[half:])
        total, by_time = float(cases.sum()), values.T
        z = scratch(1 + len(by_time), cases.size)
        # Equal values must have exactly their mean, or rounding could leave a negative variance.
        z[0], deviations = cases, np.subtract(by_time, by_time[:, :1], out=z[1:])
        mean = by_time[:, 0] + deviations @ cases / total
        if (cases != 1).any():
            deviations *= cases
        return cls(cases.size, total, mean, _shifted(z @ z.T, by_time[:, 0] - mean))

    def _about(self, centre: Floats) -> Floats:
        return _shifted(self.products.copy(), self.mean - centre)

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


def _shifted(products: Floats, shift: Floats) -> Floats:
    """Overwrite some `Moments.products` with those of values that are larger by `shift`."""
    products[1:] += shift[:, None] * products[0]
    products[:, 1:] += products[:, :1] * shift
    return products
