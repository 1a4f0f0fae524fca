"""Collecting the warnings of one thread, while every other thread's take their usual way.

`warnings.catch_warnings` swaps the whole process's filters and output, so threads that overlap take
each other's warnings, and the last to finish restores the wrong state. Here the list belongs to the
thread. What the process gets, while any thread collects, is a filter and a hook that do nothing in
the others.
"""

import contextlib
import contextvars
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_collected: contextvars.ContextVar[list[Warning] | None] = contextvars.ContextVar(
    "collected", default=None
)


class _WhileCollecting(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _collected.get() is not None


class _Collected(Warning, metaclass=_WhileCollecting):
    """To a filter, the category of every warning in a thread that collects, and of no other."""


@contextlib.contextmanager
def _diverted() -> Iterator[None]:
    show = warnings.showwarning

    def divert(message: Any, *where: Any, **more: Any) -> None:
        found = _collected.get()
        if found is None:
            show(message, *where, **more)
        else:
            found.append(message)

    warnings.simplefilter("always", _Collected)
    warnings.showwarning = divert
    try:
        yield
    finally:
        # Only these two are undone, so that what another thread has changed meanwhile stays.
        filters: Any = warnings.filters
        filters[:] = [each for each in filters if each[2] is not _Collected]
        if warnings.showwarning is divert:
            warnings.showwarning = show


class _Diversion:
    """`_diverted`, from the first thread's entry to the last one's exit."""

    def __init__(self) -> None:
        self._held, self._lock, self._holders = contextlib.ExitStack(), threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._held.enter_context(_diverted())
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._held.close()


_diversion = _Diversion()


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """A list that takes this thread's warnings, whatever the filters, in place of their display."""
    found: list[Warning] = []
    token = _collected.set(found)
    try:
        with _diversion:
            yield found
    finally:
        _collected.reset(token)
