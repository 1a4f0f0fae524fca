import math
import warnings

import pandas as pd
import pytest
from hypothesis import given, settings

import msinterv as msi
from msinterv.testing import check_estimand, check_intervention, check_learner, cohorts


def test_the_intervention_keeps_its_contract():
    check_intervention(msi.get_intervention("scale_odds", factor=3))


def test_the_learner_keeps_its_contract():
    check_learner("exponential")


def test_the_estimand_keeps_its_contract():
    check_estimand("discounted_life_years")


@pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")
def test_life_years_are_discounted():
    frame = pd.DataFrame({"time": [1, 2, 4], "event": 1, "treatment_time": [0.5, None, 3]})
    result = msi.estimate(
        msi.Cohort.from_frame(frame),
        {"as observed": msi.NaturalCourse()},
        times=[3],
        estimand=msi.get_estimand("discounted_life_years", rate=0.1),
        learners="exponential",
    )
    # Nobody is censored, so the estimate is the subjects' own mean whatever the learner.
    expected = sum((1 - math.exp(-0.1 * lived)) / 0.1 for lived in (1, 2, 3)) / 3
    assert result.to_frame().one_step.item() == pytest.approx(expected)


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(cohorts(min_subjects=2, tied=True))
def test_a_factor_of_one_is_the_natural_course(cohort):
    strategies = {"a": msi.get_intervention("scale_odds", factor=1), "b": msi.NaturalCourse()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msi.MsintervWarning)
        result = msi.estimate(
            cohort, strategies, times=[cohort.to_frame().exit.max()], learners="exponential"
        )
    first, second = result.to_frame().one_step
    assert first == pytest.approx(second, abs=1e-6)
