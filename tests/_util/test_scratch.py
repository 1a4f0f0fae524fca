import numpy as np
import pytest

import msinterv as msi
from msinterv._util import scratch as module
from msinterv._util.scratch import scratch


@pytest.fixture(autouse=True)
def _empty_pool():
    module._free.clear()  # noqa: SLF001


@pytest.mark.parametrize("view", [lambda a: a, lambda a: a.T[3:], lambda a: a[1][::2], memoryview])
def test_memory_is_lent_again_only_when_its_last_view_is_gone(view):
    first = scratch(100, 1000)
    first[:], address = 1.0, first.ctypes.data
    kept = view(first)
    del first
    second = scratch(100, 1000)
    second[:] = 2.0
    assert (np.asarray(kept) == 1).all()
    del kept
    assert scratch(99, 1000).ctypes.data == address


def test_an_array_takes_the_smallest_free_memory_that_holds_it():
    lent = [scratch(size) for size in (60_000, 200_000, 400_000)]
    addresses = [each.ctypes.data for each in lent]
    lent.clear()
    assert scratch(70_000).ctypes.data == addresses[1]


def test_no_more_is_kept_than_the_limit(monkeypatch):
    monkeypatch.setattr(module, "_MOST_KEPT", 250_000)
    lent = [scratch(100_000) for _ in range(5)]
    lent.clear()
    assert len(module._free) == 2  # noqa: SLF001


def test_an_analysis_ends_by_giving_back_all_but_64_megabytes():
    lent = [scratch(5_000_000) for _ in range(4)]
    lent.clear()
    msi.estimate(msi.simulation.paper_scenario().cohort(500), {"never": "never"}, [1])
    assert sum(each.nbytes for each in module._free.values()) <= 64e6  # noqa: SLF001
