import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import msinterv as msi

BOOSTING, GLM = msi.get_regressor("boosting"), msi.get_regressor("glm")
SHAPES = {
    "U": lambda now: -2 + 0.6 * now["marker"] ** 2 + 0.3 * now["x"],
    "threshold": lambda now: -2 + 1.5 * (now["marker"] > 0.8),
    "interaction": lambda now: -1 + now["marker"] * np.where(now["stage"] == "II", 1, -0.5),
}


def subjects(n, rng):
    stage = pd.Categorical(rng.choice(["I", "II", "III"], n), ["I", "II", "III", "IV"])
    return pd.DataFrame({"marker": rng.normal(size=n), "x": rng.normal(size=n), "stage": stage})


def means(frame, *shapes):
    return expit(np.column_stack([shape(frame) for shape in shapes])).clip(1e-3, 1 - 1e-3)


def fit(regressor, frame, outcomes, weights=None, groups=None, seed=0):
    weights = np.ones(len(frame)) if weights is None else weights
    groups = np.arange(len(frame)) if groups is None else groups
    return regressor.fit(frame, outcomes, weights, groups, seed)


@pytest.mark.parametrize(
    ("shapes", "n"), [*(([name], 2000) for name in SHAPES), (list(SHAPES), 2000), (["U"], 20_000)]
)
def test_it_removes_most_of_the_glms_error(shapes, n):
    rng, shapes = np.random.default_rng(0), [SHAPES[name] for name in shapes]
    frame, others = subjects(n, rng), subjects(2000, rng)
    outcomes = rng.beta(20 * means(frame, *shapes), 20 * (1 - means(frame, *shapes)))
    weights = rng.uniform(1, 3, n)
    boosted, linear = (fit(each, frame, outcomes, weights) for each in (BOOSTING, GLM))
    errors = [
        ((each.predict(others) - means(others, *shapes)) ** 2).mean(axis=0)
        for each in (pickle.loads(pickle.dumps(boosted)), linear)
    ]
    np.testing.assert_array_less(errors[0], 0.2 * errors[1])
    np.testing.assert_allclose(weights @ boosted.predict(frame), weights @ outcomes, rtol=1e-6)


def test_an_outcome_that_gains_nothing_is_exactly_the_glm_beside_one_that_gains():
    rng = np.random.default_rng(0)
    frame = subjects(2000, rng)
    chances = means(frame, SHAPES["U"], lambda now: now["marker"] / 2 - 1, lambda now: now["x"] / 2)
    events = rng.random((2000, 2)) < chances[:, :2]
    outcomes = np.column_stack([events, chances[:, 2], np.zeros(2000), np.ones(2000)])
    boosted, linear = (fit(each, frame, outcomes).predict(frame) for each in (BOOSTING, GLM))
    np.testing.assert_array_equal(boosted[:, 1:], linear[:, 1:])
    assert np.std(boosted[:, 0] - chances[:, 0]) < 0.5 * np.std(linear[:, 0] - chances[:, 0])


def test_copies_of_a_subject_are_held_out_together():
    rng, groups = np.random.default_rng(0), np.arange(60).repeat(20)
    frame, noise = subjects(60, rng).iloc[groups], rng.random((60, 1))[groups]
    linear = fit(GLM, frame, noise).predict(frame)
    assert np.std(fit(BOOSTING, frame, noise).predict(frame) - linear) > 0.1
    assert np.std(fit(BOOSTING, frame, noise, groups=groups).predict(frame) - linear) < 0.01


def test_the_trees_follow_the_weights():
    frame = subjects(1000, np.random.default_rng(0))
    wanted = means(frame, SHAPES["U"])
    both, outcomes = pd.concat([frame, frame]), np.vstack([wanted, 1 - wanted])
    found = fit(BOOSTING, both, outcomes, np.repeat([1e4, 1], 1000), np.tile(np.arange(1000), 2))
    assert np.abs(found.predict(frame) - wanted).mean() < 0.02


def test_units_and_order_do_not_matter_and_an_unseen_level_is_finite():
    rng = np.random.default_rng(0)
    frame, weights = subjects(1000, rng), rng.uniform(1, 3, 1000)
    outcomes = means(frame, SHAPES["interaction"]) * rng.uniform(0.8, 1, (1000, 1))
    moved = frame.assign(marker=500 + 100 * frame["marker"])
    found = fit(BOOSTING, moved[::-1], outcomes[::-1], 1e6 * weights[::-1], np.arange(1000)[::-1])
    expected = fit(BOOSTING, frame, outcomes, weights).predict(frame)
    np.testing.assert_allclose(found.predict(moved), expected, atol=1e-8)
    assert np.isfinite(found.predict(moved.assign(stage=pd.Categorical(["IV"] * 1000)))).all()
    assert found.predict(moved[:0]).shape == (0, 1)


@pytest.mark.parametrize("option", [{"max_rounds": 0}, {"learning_rate": 2}, {"formula": 3}])
def test_a_bad_option_is_named(option):
    with pytest.raises(msi.DataError, match=next(iter(option))):
        msi.get_regressor("boosting", **option)
