"""Each built-in transform on one curve, worked out as fractions."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from analysis_examples import INTERVENTIONS, assert_close

TIMES = np.arange(5.0)
# The last mass is "never".
MASSES = np.array([2, 1, 3, 4, 2, 8]) / 20
CURVE = 1 - np.cumsum(MASSES[:-1])
GROUPS = pd.DataFrame({"group": pd.Categorical(["a", "b", "a"]), "age": [40.0, 70.0, 60.0]})


def masses(change, covariates=GROUPS):
    curves = np.tile(CURVE, (len(covariates), 1))
    return -np.diff(change.transform(curves, TIMES, covariates), prepend=1.0, append=0.0)


@pytest.mark.parametrize(
    ("change", "odds"),
    [
        (msi.NaturalCourse(), [2, 1, 3, 4, 2, 8]),
        (msi.NeverTreat(), [0, 0, 0, 0, 0, 1]),
        (msi.TreatAt(2), [0, 0, 1, 0, 0, 0]),
        # Windows are closed, and cut off at 0.
        (msi.TreatInWindow(2, 1), [0, 1, 3, 4, 0, 0]),
        (msi.TreatInWindow(2, 0.99), [0, 0, 1, 0, 0, 0]),
        (msi.TreatInWindow(2, 0), [0, 0, 1, 0, 0, 0]),
        (msi.TreatInWindow(0.5, 1.5), [2, 1, 3, 0, 0, 0]),
        (msi.TreatFromStart(0), [1, 0, 0, 0, 0, 0]),
        (msi.TreatFromStart(1), [2, 1, 0, 0, 0, 0]),
        # One that ends with follow-up leaves out "never", and one that ends after it does not.
        (msi.TreatInWindow(3, 1), [0, 0, 3, 4, 2, 0]),
        (msi.TreatInWindow(3, 1.01), [0, 0, 3, 4, 2, 8]),
        (msi.TreatInWindow(2, np.inf), [2, 1, 3, 4, 2, 8]),
        (msi.TreatInWindow(9, 1), [0, 0, 0, 0, 0, 1]),
        (msi.TreatInWindow(2, np.inf, tau=3), [2, 1, 3, 4, 0, 0]),
        (msi.TreatInWindow(2, np.inf, tau=9), [2, 1, 3, 4, 2, 0]),
        (msi.TreatFromStart(9, tau=2), [2, 1, 3, 0, 0, 0]),
        (msi.TreatInSmoothWindow(2, 2), [0, 3 / 4, 3, 3, 0, 0]),
        (msi.TreatInSmoothWindow(2, 2, "biweight"), [0, 9 / 16, 3, 9 / 4, 0, 0]),
        (msi.TreatInSmoothWindow(2, 2, "triangular"), [0, 1 / 2, 3, 2, 0, 0]),
        (msi.TreatInSmoothWindow(0, 2, "triangular"), [2, 1 / 2, 0, 0, 0, 0]),
        (msi.TreatInSmoothWindow(4, 2, "triangular"), [0, 0, 0, 2, 2, 0]),
        (msi.ScaleHazard(2), [400 - 324, 324 - 289, 289 - 196, 196 - 100, 100 - 64, 64]),
        (msi.ScaleHazard(0), [0, 0, 0, 0, 0, 1]),
        (msi.DelayUntil(2), [0, 0, 3, 4, 2, 8]),
        (msi.DelayUntil(0), [2, 1, 3, 4, 2, 8]),
        (msi.DelayUntil(np.inf), [0, 0, 0, 0, 0, 1]),
        (msi.StopAfter(2), [2, 1, 3, 0, 0, 14]),
        (msi.StopAfter(0), [2, 0, 0, 0, 0, 18]),
        (msi.StopAfter(np.inf), [2, 1, 3, 4, 2, 8]),
    ],
    ids=str,
)
def test_the_new_law_of_the_treatment_time(change, odds):
    assert_close(masses(change), np.array(odds) / sum(odds), 1e-12)


@pytest.mark.parametrize("name", [each for each in INTERVENTIONS if each != "user's"])
def test_the_analytic_derivative_is_the_transform_s(name):
    change, rng = INTERVENTIONS[name], np.random.default_rng(0)
    curves = np.cumprod(rng.uniform(0.6, 0.9, (3, 5)), axis=1)
    direction = rng.normal(size=curves.shape)
    up, down = (change.transform(curves + h * direction, TIMES, GROUPS) for h in (1e-6, -1e-6))
    assert_close(change.derivative(curves, direction, TIMES, GROUPS), (up - down) / 2e-6, 1e-7)


def test_adherence_is_the_chance_of_being_treated_in_the_window():
    for change, chance in [(msi.TreatInWindow(2, 1), 8 / 20), (msi.TreatInWindow(4, 1), 14 / 20)]:
        assert_close(change.adherence(CURVE[None], TIMES, GROUPS[:1]), chance)


@pytest.mark.parametrize(
    ("rule", "labels", "treated"),
    [("group", "ab", [1, 0, 1]), (lambda rows: rows["age"] > 50, [True, False], [0, 1, 1])],
)
def test_a_rule_gives_each_subject_their_own_intervention(rule, labels, treated):
    choices = dict(zip(labels, [msi.TreatFromStart(0), msi.NeverTreat()], strict=True))
    found = masses(msi.ByCovariates(rule, choices))
    assert_close(found[:, 0], treated)
    assert_close(found[:, -1], 1 - np.array(treated))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: msi.TreatInWindow(-1, 1), "center"),
        (lambda: msi.TreatInWindow(np.inf, 1), "center"),
        (lambda: msi.TreatInWindow(1, -1), "half_width"),
        (lambda: msi.TreatInWindow(1, np.nan), "half_width"),
        (lambda: msi.TreatInWindow(5, 1, tau=3), "before the window's start"),
        (lambda: msi.TreatFromStart(-1), "within"),
        (lambda: msi.TreatInSmoothWindow(1, 0), "half_width"),
        (lambda: msi.TreatInSmoothWindow(1, 1, "biwieght"), "Did you mean 'biweight'"),
        (lambda: msi.TreatAt(-1), "time"),
        (lambda: msi.ScaleHazard(-0.5), "factor"),
        (lambda: msi.DelayUntil(np.nan), "time"),
        (lambda: msi.StopAfter(-2), "time"),
        (lambda: msi.ByCovariates("group", {}), "choices"),
        (lambda: msi.ByCovariates("group", {"a": 1}), "choices"),
    ],
)
def test_an_impossible_argument_is_named(build, words):
    with pytest.raises(msi.DataError, match=words):
        build()
