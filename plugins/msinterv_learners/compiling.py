"""Compiling hot loops. Importing this module imports numba, so do that only where it is used."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

_Loop = TypeVar("_Loop", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True, "error_model": "numpy"}


class _DispensableCache(FunctionCache):  # type: ignore[misc]
    """Forgets a loop that cannot be loaded or saved. The core's like class is not public."""

    @contextlib.contextmanager
    def _guard_against_spurious_io_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()


def inlined(function: _Loop) -> _Loop:
    """Mark a function that compiled loops call for each element."""
    return cast(
        _Loop, register_jitable(forceinline=True, fastmath={"contract"}, **_OPTIONS)(function)
    )


def summing(function: _Loop) -> _Loop:
    """Like `inlined`, for a sum that vectorises because its order is left to the compiler."""
    flags = {"contract", "reassoc", "nsz"}
    return cast(_Loop, register_jitable(forceinline=True, fastmath=flags, **_OPTIONS)(function))


def compiled(loop: _Loop) -> _Loop:
    """The loop as machine code that lets other threads run, kept on disk where that is possible."""
    found = numba.njit(nogil=True, **_OPTIONS)(loop)
    # If no directory can be written to, each process compiles for itself.
    with contextlib.suppress(RuntimeError):
        found._cache = _DispensableCache(loop)  # noqa: SLF001
    return cast(_Loop, found)
