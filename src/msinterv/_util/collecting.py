"""Collecting the warnings of one thread, while every other thread's take their usual way.

`warnings.catch_warnings` swaps the whole process's filters and output, so threads that overlap take
each other's warnings, and the last to finish restores the wrong state. Here the list belongs to the
thread. What the process gets, while any thread collects, is a filter and a hook that do nothing in
the others.
"""

import contextlib
import contextvars
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from msinterv._util.process_wide import ProcessWide

_collected: contextvars.ContextVar[list[Warning] | None] = contextvars.ContextVar(
    "collected", default=None
)


class _WhileCollecting(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _collected.get() is not None


class _Collected(Warning, metaclass=_WhileCollecting):
    """To a filter, the category of every warning in a thread that collects, and of no other."""


class _Hook:
    """Stands in for `warnings.showwarning`, which is `show`."""

    def __init__(self, show: Callable[..., None]) -> None:
        # A library's `catch_warnings` in another thread can bring back a hook that was removed.
        self.show: Callable[..., None] = show.show if isinstance(show, _Hook) else show

    def __call__(self, message: Any, *where: Any, **more: Any) -> None:
        found = _collected.get()
        if found is None:
            self.show(message, *where, **more)
        else:
            found.append(message)


@contextlib.contextmanager
def _diverted() -> Iterator[None]:
    warnings.showwarning = hook = _Hook(warnings.showwarning)
    try:
        yield
    finally:
        # Only these two are undone, so that what another thread has changed meanwhile stays.
        filters: Any = warnings.filters
        filters[:] = [each for each in filters if each[2] is not _Collected]
        if warnings.showwarning is hook:
            warnings.showwarning = hook.show


_diversion = ProcessWide(_diverted)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """A list that takes this thread's warnings, whatever the filters, in place of their display."""
    found: list[Warning] = []
    token = _collected.set(found)
    try:
        with _diversion:
            # Each time, so that it comes before any filter that was added since.
            warnings.simplefilter("always", _Collected)
            yield found
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def muted(unwanted: Callable[[Warning], object]) -> Iterator[None]:
    """Drop this thread's `unwanted` warnings. The rest are issued at the end."""
    with collected_warnings() as found:
        yield
    for warning in found:
        if not unwanted(warning):
            warnings.warn(warning, stacklevel=3)
