import sys

import attrs
import lifelines
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

import msinterv as msi
from msinterv_learners import Cox, Lifelines, NelsonAalen, ScikitSurvival
from stay_examples import curves, simulated_stays, stays_of


def predicted(learner, stays, times=(0, 0.5, 1, 2, 4)):
    hazard = learner.fit(stays, 0)
    assert not hazard.notes
    return curves(hazard, stays.covariates, stays.entry, times)


@pytest.mark.parametrize("strata", [None, ["g"]])
def test_lifelines_cox_gets_a_baseline_that_allows_for_delayed_entry(strata):
    stays = simulated_stays(tied=True, weighted=True)
    adapted = predicted(Lifelines(lifelines.CoxPHFitter(strata=strata)), stays)
    assert_allclose(adapted, predicted(Cox(strata=strata), stays), rtol=1e-4)


@pytest.mark.parametrize(
    "fitter",
    [
        "WeibullAFTFitter",
        lifelines.CoxPHFitter(baseline_estimation_method="spline", n_baseline_knots=2),
        lifelines.PiecewiseExponentialRegressionFitter([1.0]),
    ],
)
def test_parametric_fitters_recover_the_hazard_under_delayed_entry(fitter):
    stays = simulated_stays(3000)
    stays = attrs.evolve(stays, covariates=stays.covariates.assign(x=stays.covariates.x + 1e6))
    hazard = Lifelines(fitter, formula="x").fit(stays, 0)
    subjects = stays.covariates[:2].assign(x=[1e6, 1e6 + 1])
    truth = [[0.5, 2], [0, np.exp(0.5)]]
    # Three standard errors of a hazard that rests on 900 of the events.
    assert_allclose(curves(hazard, subjects, [0, 1], [0.5, 2]), truth, rtol=0.1)
    assert not hazard.notes and {"coefficient", "se"} == set(hazard.summary())


def test_fit_arguments_reach_the_fitter():
    learner = Lifelines("WeibullAFTFitter", formula="x", fit_arguments={"ancillary": True})
    assert ("rho_", "x") in learner.fit(simulated_stays(), 0).summary().index


def test_aalens_model_without_covariates_is_nelson_aalen():
    stays = simulated_stays(delayed=False)
    found = predicted(Lifelines("AalenAdditiveFitter", formula="1"), stays, [0.3, 1])
    assert_allclose(found, predicted(NelsonAalen(), stays, [0.3, 1]))


def test_a_tree_with_one_leaf_is_nelson_aalen_with_ties_and_weights():
    stays = simulated_stays(delayed=False, tied=True, weighted=True)
    found = predicted(ScikitSurvival(SurvivalTree(min_samples_leaf=150)), stays)
    assert_allclose(found, predicted(NelsonAalen(), stays))


def test_a_pipeline_around_cox_matches_cox():
    stays = simulated_stays(delayed=False)
    pipeline = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis())
    assert_allclose(predicted(ScikitSurvival(pipeline), stays), predicted(Cox(), stays), rtol=1e-5)


@pytest.mark.parametrize(
    "learner", [Lifelines(), Lifelines("WeibullAFTFitter"), ScikitSurvival("CoxPHSurvivalAnalysis")]
)
def test_separation_gives_the_penalised_cox_fit_and_says_so(learner):
    hazard = learner.fit(stays_of(range(1, 9), [1, 0] * 4, sex=[0, 1] * 4), 0)
    assert "bundled Cox model is used" in hazard.notes[0]
    assert "separated by 'sex'" in hazard.notes[1]


def test_what_each_adapter_declares():
    assert Lifelines("WeibullAFTFitter").handles_delayed_entry
    assert ScikitSurvival().needs_cross_fitting
    assert not ScikitSurvival("CoxPHSurvivalAnalysis").needs_cross_fitting
    for learner in (Lifelines("AalenAdditiveFitter"), ScikitSurvival()):
        assert not learner.handles_delayed_entry
        with pytest.raises(msi.DataError, match="cannot take the delayed entry"):
            learner.fit(simulated_stays(), 0)


def test_weights_are_refused_by_an_estimator_that_has_none():
    with pytest.raises(msi.DataError, match="case weights"):
        predicted(
            ScikitSurvival("CoxPHSurvivalAnalysis"), simulated_stays(delayed=False, weighted=True)
        )


@pytest.mark.parametrize(
    ("adapter", "choice", "message"),
    [
        (Lifelines, "WeibullAFT", "Did you mean 'WeibullAFTFitter'"),
        (Lifelines, lifelines.KaplanMeierFitter(), "regression fitter"),
        (Lifelines, "CoxTimeVaryingFitter", "baseline covariates"),
        (Lifelines, "PiecewiseExponentialRegressionFitter", "pass an instance"),
        (ScikitSurvival, "RandomForest", "Did you mean 'RandomSurvivalForest'"),
        (ScikitSurvival, StandardScaler(), "predict_survival_function"),
    ],
)
def test_an_unusable_choice_is_refused_at_once(adapter, choice, message):
    with pytest.raises(msi.DataError, match=message):
        adapter(choice)


def test_a_missing_library_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksurv", None)
    with pytest.raises(ImportError, match="pip install scikit-survival"):
        msi.get_learner("sksurv")
