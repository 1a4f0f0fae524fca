import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from msinterv_learners.ranges import sum_by_range, sum_by_slot


@pytest.mark.parametrize("slots", [1, 2, 7, 16, 17])
def test_sums_keep_their_digits_across_a_hundred_orders_of_magnitude(slots):
    random = np.random.default_rng(slots)
    first, stop = np.triu_indices(slots + 1)
    by_slot, by_range = (10 ** random.uniform(-50, 50, size) for size in (slots, first.size))
    expected = [math.fsum(by_slot[a:b]) for a, b in zip(first, stop, strict=True)]
    assert_allclose(sum_by_range(by_slot, first, stop), expected, rtol=1e-14)
    expected = [math.fsum(by_range[(first <= slot) & (slot < stop)]) for slot in range(slots)]
    assert_allclose(sum_by_slot(by_range[None], first, stop, slots)[0], expected, rtol=1e-14)
