import numpy as np
import pytest

from msinterv._util.arrays import as_slice


@pytest.mark.parametrize("rows", [[], [3], [2, 3, 4], [2, 2, 4], [4, 3, 2], [1, 3, 2, 4], [-2, -1]])
def test_a_slice_takes_the_same_rows(rows):
    rows, values = np.array(rows, dtype=np.intp), np.arange(10, 16)
    assert values[as_slice(rows)].tolist() == values[rows].tolist()
    assert isinstance(as_slice(rows), slice) == (rows.tolist() in ([3], [2, 3, 4]))
