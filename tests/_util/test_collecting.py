"""Collecting warnings in threads that overlap."""

import contextlib
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from msinterv._util.collecting import collected_warnings


@contextlib.contextmanager
def outlasting(context):
    """This thread's `context`, entered after another thread's and left after it too."""
    entered, leave = threading.Event(), threading.Event()

    def first():
        with context():
            entered.set()
            leave.wait(10)

    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(first)
        entered.wait(10)
        with context() as value:
            leave.set()
            other.result()
            yield value


@pytest.mark.filterwarnings("error")
def test_collecting_outlasts_another_thread_and_leaves_nothing_behind():
    before = list(warnings.filters), warnings.showwarning
    with outlasting(collected_warnings) as found:
        warnings.warn("mine", UserWarning, stacklevel=1)
    assert [str(each) for each in found] == ["mine"]
    assert (warnings.filters, warnings.showwarning) == before


def test_a_thread_that_does_not_collect_keeps_its_filters_and_its_output():
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "unwanted")
        with collected_warnings() as found, ThreadPoolExecutor(1) as pool:
            list(pool.map(warnings.warn, ["unwanted", "wanted"]))
    assert not found
    assert [str(each.message) for each in shown] == ["wanted"]
