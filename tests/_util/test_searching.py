import numpy as np
import pytest

from msinterv._util.arrays import as_slice
from msinterv._util.searching import ranks


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("size", [0, 1, 2, 3, 7, 8, 9, 1000])
def test_ranks_are_numpys(size, side):
    random = np.random.default_rng(size)
    ordered = np.sort(random.integers(0, size + 1, size)).astype(float)
    values = np.r_[random.integers(-2, 2 * size + 3, 3001) / 2, -np.inf, np.inf]
    np.testing.assert_array_equal(ranks(ordered, values, side), ordered.searchsorted(values, side))


@pytest.mark.parametrize("rows", [[], [3], [2, 3, 4], [2, 2, 4], [4, 3, 2], [1, 3, 2, 4], [-2, -1]])
def test_a_slice_takes_the_same_rows(rows):
    rows, values = np.array(rows, dtype=np.intp), np.arange(10, 16)
    assert values[as_slice(rows)].tolist() == values[rows].tolist()
    assert isinstance(as_slice(rows), slice) == (rows.tolist() in ([3], [2, 3, 4]))
