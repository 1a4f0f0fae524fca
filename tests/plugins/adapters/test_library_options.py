"""The other libraries' options, warnings and limits, as they reach the user."""

import contextlib
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import attrs
import lifelines
import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import ensemble
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

import msinterv as msi
from msinterv_learners import Cox, Lifelines, NelsonAalen, ScikitSurvival, SuperLearner
from msinterv_learners.library_warnings import Report, reporting, reporting_lifelines
from stay_examples import curves, lifelines_cox, simulated_stays, stays_of

STAYS = simulated_stays(delayed=False)


def predicted(learner, stays=STAYS):
    return curves(learner.fit(stays, 0), stays.covariates, stays.entry, [0.5, 1, 2])


@pytest.mark.parametrize(
    "boosting",
    [
        ensemble.GradientBoostingSurvivalAnalysis(n_estimators=3),
        make_pipeline(ensemble.ComponentwiseGradientBoostingSurvivalAnalysis(n_estimators=3)),
    ],
)
def test_gradient_boosting_refuses_unequal_weights_and_takes_equal_ones(boosting):
    learner = ScikitSurvival(boosting)
    with pytest.raises(msi.DataError, match=r"case weights\. Use a survival forest"):
        learner.fit(simulated_stays(delayed=False, weighted=True), 0)
    assert_allclose(
        predicted(learner, attrs.evolve(STAYS, weights=3 * STAYS.weights)), predicted(learner)
    )


@pytest.mark.parametrize("name", ["RandomSurvivalForest", "ExtraSurvivalTrees", "SurvivalTree"])
def test_trees_undo_a_case_cohort_sample_with_its_weights(name):
    random = np.random.default_rng(0)
    time = random.exponential(6, 2000).round(1) + 0.1
    event = time < 1
    kept = event | (np.arange(2000) % 10 == 0)
    weights = np.where(event, 1, (~event).sum() / (kept & ~event).sum())[kept]
    x = random.normal(size=kept.sum())
    stays = stays_of(time[kept].clip(max=1), event[kept], weights=weights, x=x)
    risks = -np.expm1(-predicted(ScikitSurvival(name), stays)[:, 1])
    # Without the weights it is over 0.6.
    assert np.average(risks, weights=weights) == pytest.approx(event.mean(), abs=0.04)


def test_a_forest_that_keeps_no_curves_is_refused():
    with pytest.raises(msi.DataError, match="low_memory=False"):
        predicted(ScikitSurvival(ensemble.RandomSurvivalForest(2, low_memory=True)))


def test_coxnet_in_a_pipeline_with_almost_no_penalty_is_cox():
    pipeline = make_pipeline(StandardScaler(), CoxnetSurvivalAnalysis(alphas=[1e-7], tol=1e-12))
    assert_allclose(predicted(ScikitSurvival(pipeline)), predicted(Cox()), rtol=1e-3)


def test_weights_reach_the_last_step_under_metadata_routing():
    stays = simulated_stays(delayed=False, weighted=True)
    pipeline = make_pipeline(StandardScaler(), SurvivalTree(min_samples_leaf=150))
    with sklearn.config_context(enable_metadata_routing=True):
        found = predicted(ScikitSurvival(pipeline), stays)
    assert_allclose(found, predicted(NelsonAalen(), stays))


@pytest.mark.parametrize("options", [{"strata": ["g"]}, {"formula": "log(x + 9) + g"}])
def test_strata_and_a_formula_work_among_the_fit_arguments(options):
    assert_allclose(
        predicted(Lifelines(fit_arguments=options)), predicted(Cox(**options)), rtol=1e-4
    )


def test_an_array_of_penalties_follows_the_columns_that_are_kept():
    stays = attrs.evolve(STAYS, covariates=STAYS.covariates.assign(one=1.0, z=np.arange(200.0)))
    fitter = lifelines.CoxPHFitter(penalizer=np.array([0.0, 9.0, 0.5]))
    found = Lifelines(fitter, formula="x + one + z").fit(stays, 0).summary()
    expected = lifelines_cox(stays, "x + z", penalizer=np.array([0.0, 0.5])).params_
    assert_allclose(found.coefficient[["x", "z"]], expected, rtol=1e-3)
    assert found.penalised.tolist() == [False, False, True]


def test_a_crc_spline_with_two_knots_is_a_weibull_model():
    found = predicted(Lifelines(lifelines.CRCSplineFitter(2)))
    assert_allclose(found, predicted(Lifelines("WeibullAFTFitter")), rtol=0.01)


@pytest.mark.parametrize(
    ("fitter", "arguments", "message"),
    [
        ("WeibullAFTFitter", {"strata": "g"}, "default baseline alone"),
        ("CoxPHFitter", {"cluster_col": "g"}, "come from the cohort"),
        ("CoxPHFitter", {"weights_col": None}, "come from the cohort"),
        ("CoxPHFitter", {"fit_option": {}}, "Did you mean 'fit_options'"),
        ("WeibullAFTFitter", {"ancillary": "age"}, r"columns are 'x', 'g\[b\]'"),
        (lifelines.CoxPHFitter(penalizer=np.ones(2)), {}, "2 values, but 'event' has the columns"),
        (lifelines.WeibullAFTFitter(penalizer=np.ones(2)), {}, "Check its options"),
    ],
)
def test_options_that_cannot_work_are_refused_with_the_reason(fitter, arguments, message):
    with pytest.raises(msi.DataError, match=message):
        Lifelines(fitter, fit_arguments=arguments).fit(STAYS, 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "learner",
    [
        Lifelines(fit_arguments={"fit_options": {"max_steps": 1}}),
        Lifelines("WeibullAFTFitter", fit_arguments={"fit_options": {"maxiter": 1}}),
        ScikitSurvival(CoxPHSurvivalAnalysis(n_iter=1)),
    ],
)
def test_a_fit_that_is_cut_short_has_not_converged_and_says_so(learner):
    hazard = learner.fit(STAYS, 0)
    assert not hazard.converged
    assert "did not converge" in hazard.notes[0]


def test_a_member_that_fails_in_silence_is_named_by_the_super_learner():
    class Silent(msi.ZeroHazard, msi.Learner):
        converged = False

        def fit(self, stays, seed):
            return self

    hazard = SuperLearner({"quiet": Silent()}).fit(STAYS, 0)
    assert not hazard.converged
    assert list(hazard.notes) == ["quiet: The fit did not converge."]


def test_a_fit_neither_takes_nor_unmutes_the_warnings_of_another_thread():
    report = Report()
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "unwanted")
        with reporting("A library", report), ThreadPoolExecutor(1) as pool:
            list(pool.map(warnings.warn, map(ConvergenceWarning, ["unwanted", "wanted"])))
    assert report == Report()
    assert [str(each.message) for each in shown] == ["wanted"]


def test_fits_that_overlap_on_threads_each_keep_their_own_warning():
    both, before = threading.Barrier(2, timeout=10), (list(warnings.filters), warnings.showwarning)

    def fit(name):
        with reporting(name, report := Report()):
            both.wait()
            warnings.warn(ConvergenceWarning(f"{name} is stuck"), stacklevel=1)
            both.wait()
        return report.notes

    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(fit, "AB"))
    assert found == [[f"The fit did not converge. {x} warns: {x} is stuck."] for x in "AB"]
    assert (warnings.filters, warnings.showwarning) == before


def test_lifelines_muting_does_not_outlast_its_fit_when_another_library_overlaps_with_it():
    before = list(warnings.filters)
    with reporting_lifelines(Report()), contextlib.ExitStack() as other, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        other.enter_context(warnings.catch_warnings())
    assert warnings.filters == before
