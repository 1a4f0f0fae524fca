"""The program that calls msinterv keeps its allocator, its thread limits and its warnings."""

import platform
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

import msinterv as msi
from display_examples import frame

# glibc maps a large block on its own, and so gives it back, until it has seen a larger one freed.
MAPPED = """
import ctypes, msinterv as msi
msi.estimate(msi.datasets.stanford(), {"never": "never"}, [100])
libc = ctypes.CDLL(None)
libc.malloc.restype = ctypes.c_void_p
size_and_flags = ctypes.c_size_t.from_address(libc.malloc(28_000_000) - 8).value
print(bool(size_and_flags & 2))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="It reads glibc's own records.")
def test_a_small_analysis_does_not_make_the_allocator_keep_large_blocks():
    # The first run may compile, which frees large blocks of its own.
    for _ in range(2):
        done = subprocess.run([sys.executable, "-c", MAPPED], capture_output=True, text=True)
    assert done.stdout == "True\n", done.stderr


@pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")
def test_analyses_on_two_threads_leave_the_filters_and_the_limits(tmp_path):
    frame(2000).to_csv(tmp_path / "cohort.csv", index=False)

    def analyse(_):
        table = msi.read_table(tmp_path / "cohort.csv")
        msi.estimate(msi.Cohort.from_frame(table, covariates=["age"]), {"never": "never"}, [1])

    def state():
        pools = {each["filepath"]: each["num_threads"] for each in threadpoolctl.threadpool_info()}
        return (
            pools,
            [each for each in warnings.filters if each[0] == "error"],
            warnings.showwarning,
        )

    # Libraries add filters and thread pools of their own when they are first imported.
    analyse(None)
    filters = list(warnings.filters)
    analyse(None)
    assert warnings.filters == filters
    with ThreadPoolExecutor(1) as setter:
        original = setter.submit(threadpoolctl.threadpool_limits, 2, "blas").result()
    try:
        before = state()
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(analyse, range(12)))
        assert state() == before
    finally:
        original.restore_original_limits()
