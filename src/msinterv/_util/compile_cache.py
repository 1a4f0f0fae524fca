"""Keeping compiled loops on disk. Importing this module imports numba."""

import contextlib
from collections.abc import Iterator

from numba.core.caching import FunctionCache


class DispensableCache(FunctionCache):  # type: ignore[misc]
    """A full disk or a damaged file costs a compilation, where numba's own cache would raise."""

    @contextlib.contextmanager
    def _guard_against_spurious_io_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            # A damaged index would fail every later run, and one that was saved without its data
            # could point to the code of an older version.
            with contextlib.suppress(OSError):
                self.flush()
