"""Derivatives carried along in the imaginary part (the complex-step method).

`dual(x, dx)` is x + i·h·dx with h so small that h² is 0. Arithmetic then differentiates itself,
with no cancellation. The functions here do the same, at the price of a real function call.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from msinterv._util.arrays import Floats

Duals: TypeAlias = NDArray[np.complex128]

_STEP = 1e-150


def joined(real: Floats, imaginary: ArrayLike) -> Duals:
    number = np.empty(real.shape, dtype=complex)
    number.real, number.imag = real, imaginary
    return number


def dual(value: Floats, change: Floats | float = 0.0) -> Duals:
    return joined(value, _STEP * change)


def change(number: Duals) -> Floats:
    return number.imag / _STEP


def exp(number: Duals) -> Duals:
    value = np.exp(number.real)
    return joined(value, value * number.imag)


def expm1(number: Duals) -> Duals:
    return joined(np.expm1(number.real), np.exp(number.real) * number.imag)


def log(number: Duals) -> Duals:
    return joined(np.log(number.real), number.imag / number.real)


def log1p(number: Duals) -> Duals:
    return joined(np.log1p(number.real), number.imag / (1 + number.real))


def at_most(number: Duals, limit: float) -> Duals:
    return np.where(number.real > limit, limit, number)


def growth(number: Duals) -> Duals:
    """(exp(x) - 1) / x, which is 1 at 0."""
    small = np.abs(number.real) < 1e-4
    safe = np.where(small, 1.0, number)
    return np.where(
        small, 1 + number * (1 / 2 + number * (1 / 6 + number / 24)), expm1(safe) / safe
    )
