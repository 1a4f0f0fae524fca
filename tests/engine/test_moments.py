import functools
import operator

import numpy as np
import pytest
from numpy.testing import assert_allclose

from msinterv.engine.moments import Moments


@pytest.mark.parametrize("times", [1, 3, 4, 7])
@pytest.mark.parametrize("cuts", [[], [1], [257, 258, 700]])
def test_blocks_add_up_to_the_mean_and_the_scores_cross_product(cuts, times, monkeypatch):
    monkeypatch.setattr("msinterv.engine.moments._SUBJECTS_AT_ONCE", 300)
    rng = np.random.default_rng(0)
    # Far from 0, and drifting, so that each block has another mean.
    values = 1e6 + rng.normal(size=(1000, times)) + np.linspace(0, 5, 1000)[:, None]
    cases = rng.random(1000)
    blocks = map(Moments.of, np.split(values, cuts), np.split(cases, cuts))
    found = functools.reduce(operator.add, blocks)
    mean = np.average(values, axis=0, weights=cases)
    scores = (values - mean) * (cases / cases.sum())[:, None]
    assert_allclose(found.mean, mean, rtol=1e-14)
    assert_allclose(found.covariance(), scores.T @ scores * 1000 / 999, rtol=1e-8)


def test_one_subject_has_no_covariance():
    assert np.isnan(Moments.of(np.ones((1, 2)), np.ones(1)).covariance()).all()


def test_values_that_are_all_equal_have_no_variance_and_never_a_negative_one():
    rng = np.random.default_rng(0)
    values, cases = np.tile(rng.random(50), (6000, 1)), rng.random(6000)
    blocks = map(Moments.of, np.split(values, 3), np.split(cases, 3))
    found = functools.reduce(operator.add, blocks)
    assert np.array_equal(found.mean, values[0])
    assert not found.covariance().any()
