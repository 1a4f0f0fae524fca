"""Loops that numba compiles when they are first called, and keeps on disk.

A kernel's arrays have the subjects last, so that its inner loops run over subjects and vectorise.
Everywhere else they are first: `by_step` and `.T` turn one into the other, without a copy.
"""

import contextlib
import functools
import math
import sys
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from msinterv._util.arrays import Floats

_P = ParamSpec("_P")
_T = TypeVar("_T")

# Division by 0 gives infinity, as in NumPy, and needs no branch.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_NOTICE = "msinterv is compiling its inner loops for this machine, which takes a few seconds"
_NOT_KEPT = ". To keep them, set NUMBA_CACHE_DIR to a folder that can be written."
_lock = threading.Lock()
_helpers: list[Callable[..., Any]] = []


def by_step(values: Floats) -> Floats:
    """From `(subjects, steps)` to `(steps, subjects)`."""
    return np.ascontiguousarray(values.T)


def plain(values: Floats) -> Floats:
    """A user's array as kernels take it. Another layout, or read-only, would be compiled again."""
    return np.require(values, float, ["C", "W"])


def inlined(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Mark a function that kernels call."""
    _helpers.append(function)
    return function


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile it on first use. It releases the interpreter, so that threads share the work."""
    return _on_first_use(function, _OPTIONS)


def summing_kernel(function: Callable[..., None]) -> Callable[..., None]:
    """A `kernel` whose sums vectorise, because their order is left to the compiler."""
    return _on_first_use(function, _OPTIONS | {"fastmath": {"contract", "reassoc", "nsz"}})


def _on_first_use(function: Callable[..., None], options: dict[str, Any]) -> Callable[..., None]:
    ready: list[Callable[..., None]] = []

    @functools.wraps(function)
    def call(*arguments: Any) -> None:
        if not ready:
            with _lock:
                ready[:] = ready or [_compiled(function, options)]
        ready[0](*arguments)

    call.compiled = ready  # type: ignore[attr-defined]
    return call


def _compiled(function: Callable[_P, _T], options: dict[str, Any]) -> Callable[_P, _T]:
    import numba
    from numba.extending import register_jitable

    from msinterv._util.compile_cache import DispensableCache

    while _helpers:
        register_jitable(forceinline=True, **_OPTIONS)(_helpers.pop())
    explain_any_wait()
    # No other compiled code calls it, and a wrapper for that would take time to compile.
    loop = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
    # If no folder can be written to, each process compiles for itself.
    with contextlib.suppress(RuntimeError):
        loop._cache = DispensableCache(function)  # noqa: SLF001
    return loop


@functools.cache
def explain_any_wait() -> None:
    """From now on, say why there is a wait, the first time that a loop is not on disk.

    That includes the built-in learners' loops.
    """
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, happening: Any) -> None:
            loop = happening.data["dispatcher"]
            if loop.py_func.__module__.startswith("msinterv") and not self.said and sys.stderr:
                self.said = True
                end = _NOT_KEPT if loop.stats.cache_path is None else ", once."
                print(_NOTICE + end, file=sys.stderr, flush=True)

        def on_end(self, happening: Any) -> None:
            pass

    event.register("numba:compile", Listener())


# Adding this rounds to a whole number, and leaves 1023 more than it in the lowest bits.
_SHIFT = 1.5 * 2.0**52 + 1023
_LOG_2_HIGH = round(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = -4.2009150726810846e-11
_C = tuple(1 / math.factorial(power) for power in range(13))


@inlined
def exponential(x: float) -> float:
    """exp(x) to the last digit, for x within ±700. The library's function would not vectorise."""
    shifted = x * (1 / math.log(2)) + _SHIFT
    twos = shifted - _SHIFT
    power = np.int64(np.float64(shifted).view(np.int64) << 52).view(np.float64)
    # Taylor's series for what is left, in parts that the processor can work on side by side.
    r = x - twos * _LOG_2_HIGH - twos * _LOG_2_LOW
    r2 = r * r
    low = (1 + r * _C[2]) + r2 * (_C[3] + r * _C[4])
    middle = (_C[5] + r * _C[6]) + r2 * (_C[7] + r * _C[8])
    high = (_C[9] + r * _C[10]) + r2 * (_C[11] + r * _C[12])
    return float((1 + r * (low + r2 * r2 * (middle + r2 * r2 * high))) * power)
