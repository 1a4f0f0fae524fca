"""Compiling hot loops. Importing this module imports numba, so do that only where it is used."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

_Loop = TypeVar("_Loop", bound=Callable[..., Any])


class _DispensableCache(FunctionCache):  # type: ignore[misc]
    """Forgets a loop that cannot be loaded or saved. The core's like class is not public."""

    @contextlib.contextmanager
    def _guard_against_spurious_io_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()


def compiled(loop: _Loop) -> _Loop:
    """The loop as machine code that lets other threads run, kept on disk where that is possible."""
    found = numba.njit(nogil=True, no_cfunc_wrapper=True, error_model="numpy")(loop)
    # If no directory can be written to, each process compiles for itself.
    with contextlib.suppress(RuntimeError):
        found._cache = _DispensableCache(loop)  # noqa: SLF001
    return cast(_Loop, found)
