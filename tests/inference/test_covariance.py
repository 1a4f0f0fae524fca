import numpy as np
import pytest

from msinterv.inference.covariance import covariance


@pytest.mark.parametrize("times", [1, 4, 7])
@pytest.mark.parametrize("subjects", [1, 257, 100_001])
def test_it_is_the_scores_cross_product_on_any_number_of_threads(subjects, times):
    rng = np.random.default_rng(0)
    influence, factor = rng.normal(1e6, 1, (times, subjects)).T, rng.random(subjects)
    mean = np.full(times, 1e6)
    scores = (influence - mean) * factor[:, None]
    one, three = (covariance(influence, mean, factor, jobs) for jobs in (1, 3))
    np.testing.assert_allclose(one, scores.T @ scores, rtol=1e-9)
    assert np.array_equal(one, three)
