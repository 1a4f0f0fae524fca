"""Compiling hot loops. Importing this module imports numba, so do that only where it is used."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Loop = TypeVar("_Loop", bound=Callable[..., Any])


def compiled(loop: _Loop, **options: Any) -> _Loop:
    """The loop as machine code that lets other threads run, kept on disk where that is possible."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(_Loop, numba.njit(cache=True, **options)(loop))
    except RuntimeError:
        # No directory can be written to, so each process compiles for itself.
        return cast(_Loop, numba.njit(**options)(loop))


def summing(loop: _Loop) -> _Loop:
    """`compiled`, with sums that vectorise because their order is left to the compiler."""
    return compiled(loop, fastmath={"contract", "reassoc", "nsz"})
