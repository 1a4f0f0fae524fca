"""A change to the whole process, which threads that overlap all need."""

import contextlib
import threading
from collections.abc import Callable


class ProcessWide:
    """Holds the context `change()` from the first thread's entry to the last one's exit.

    If each thread made and undid the change, the last to leave would restore the changed state.
    """

    def __init__(self, change: Callable[[], contextlib.AbstractContextManager[object]]) -> None:
        self._change, self._held = change, contextlib.ExitStack()
        self._lock, self._holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._held.enter_context(self._change())
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._held.close()
