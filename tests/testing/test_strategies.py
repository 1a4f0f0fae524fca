import subprocess
import sys

import numpy as np
import pytest
from hypothesis import Phase, find, given, settings

import msinterv as msi
from msinterv.testing import cohorts, models

QUICK = settings(max_examples=15, derandomize=True, deadline=None, database=None)
SEARCH = settings(QUICK, max_examples=300, phases=[Phase.generate])


@QUICK
@given(models(min_states=4, max_states=5))
def test_every_state_of_a_model_can_be_reached(model):
    assert 4 <= len(model.states) <= 5
    assert model.reachable("s0") == set(model.states)


@QUICK
@given(cohorts(models(), min_subjects=3, max_subjects=5, censored=False, weighted=False))
def test_without_censoring_everyone_is_absorbed(cohort):
    assert 3 <= len(cohort) <= 5
    assert cohort.to_frame().target.isin(cohort.model.absorbing).sum() == len(cohort)
    assert (cohort.weights == 1).all()


@QUICK
@given(cohorts(tied=True, covariates=["group"]))
def test_tied_cohorts_have_whole_times(cohort):
    assert cohort.model == msi.MultistateModel.illness_death()
    assert list(cohort.covariates) == ["group"]
    assert set(cohort.to_frame().exit) <= set(range(7))


@pytest.mark.parametrize(
    "awkward",
    [
        lambda cohort: len(cohort) == 1,
        lambda cohort: np.ptp(cohort.weights) > 0 and cohort.covariates.shape[1] == 2,
        lambda cohort: len(cohort.to_frame().query("state == 'treated' and exit == 0")) > 0,
        lambda cohort: (cohort.to_frame().target == "censored").all(),
        lambda cohort: (cohort.to_frame().exit % 1 > 0).any(),
    ],
)
def test_awkward_cohorts_turn_up(awkward):
    assert awkward(find(cohorts(), awkward, settings=SEARCH))


def test_an_unknown_covariate_is_refused():
    with pytest.raises(msi.DataError, match="Did you mean 'age'"):
        cohorts(covariates=["ages"])


def test_only_the_strategies_need_hypothesis():
    code = """
import sys
sys.modules["hypothesis"] = None
from msinterv import testing
testing.check_learner("cox")
testing.check_intervention("never")
testing.check_estimand("risk")
print("checked")
testing.cohorts()
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout == "checked\n"
    assert "pip install hypothesis" in run.stderr
