"""The pooled logistic learner, against closed forms and regressions on the expanded rows."""

import pickle
import tracemalloc

import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression

import msinterv as msi
from msinterv.testing import check_learner
from msinterv_learners import Cox, Logistic, indicators
from stay_examples import curves, simulated_stays, split_rows, stays_of


def expanded(stays, *, stratum=None, from_entry=False):
    """A row for each stay and whole period, at the times that have both outcomes."""
    rows = pd.DataFrame(
        [
            (stay, time - entry * from_entry, stays.event[stay] and time == ended)
            for stay, (entry, ended) in enumerate(zip(stays.entry, stays.exit, strict=True))
            for time in np.arange(entry, ended + 1 - stays.preempted[stay])
        ],
        columns=["stay", "time", "event"],
    )
    rows["stratum"] = "" if stratum is None else stays.covariates[stratum].to_numpy()[rows.stay]
    rows = rows[rows.groupby(["stratum", "time"]).event.transform("nunique") == 2]
    return rows, pd.get_dummies(rows.groupby(["stratum", "time"]).ngroup())


def regression(stays, columns, **options):
    """scikit-learn's fit: the rows, their design with period dummies last, and the model."""
    rows, periods = expanded(stays, **options)
    design = np.column_stack([np.asarray(columns, float)[rows.stay], periods])
    model = LogisticRegression(C=1e300, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    return rows, design, model.fit(design, rows.event, stays.weights[rows.stay])


def once(event, **covariates):
    """A single decision at time 0."""
    return stays_of(np.zeros(len(event)), event, **covariates)


def chances(hazard, stays):
    return -np.expm1(-curves(hazard, stays.covariates, 0, [0])[:, 0])


@pytest.mark.parametrize("options", [{}, {"strata": "group", "time_scale": "entry"}])
def test_it_keeps_the_contract_on_split_rows_too(options):
    check_learner(msi.get_learner("logistic", **options), split=True)


@pytest.mark.parametrize("stratum", [None, "g"])
@pytest.mark.parametrize("time_scale", ["baseline", "entry"])
def test_the_fit_is_a_logistic_regression_with_period_dummies(stratum, time_scale):
    stays, from_entry = simulated_stays(300, tied=True, weighted=True), time_scale == "entry"
    hazard = Logistic(strata=stratum, time_scale=time_scale).fit(stays, 0)
    frame = stays.covariates.drop(columns=[stratum] if stratum else [])
    columns = pd.get_dummies(frame, drop_first=True).assign(entry_time=stays.entry)
    rows, design, model = regression(stays, columns, stratum=stratum, from_entry=from_entry)
    summary, expected = hazard.summary(), model.coef_[0, : columns.shape[1]]
    assert list(summary) == ["coefficient", "se", "odds_ratio", "penalised"]
    assert_allclose(summary.coefficient, expected, rtol=1e-7)
    assert_allclose(summary.odds_ratio, np.exp(expected), rtol=1e-7)
    assert hazard.converged and not hazard.notes and not summary.penalised.any()
    found = curves(hazard, stays.covariates, stays.entry, np.arange(stays.exit.max() + 1))
    period = (rows.time + stays.entry[rows.stay] * from_entry).astype(int)
    jumps = np.diff(found, prepend=0)[rows.stay, period]
    assert_allclose(-np.expm1(-jumps), model.predict_proba(design)[:, 1], rtol=1e-6)


def test_the_standard_error_is_that_of_a_numerical_hessian():
    stays = simulated_stays(150, delayed=False, tied=True, weighted=True)
    rows, design, model = regression(stays, stays.covariates[["x"]])

    def score(values):
        residuals = rows.event.to_numpy() - special.expit(design @ values)
        return (stays.weights[rows.stay] * residuals) @ design

    hessian = optimize.approx_fprime(model.coef_[0], score, 1e-7)
    found = Logistic(formula="x").fit(stays, 0).summary().se
    assert_allclose(found, np.sqrt(np.linalg.inv(-hessian)[0, 0]), rtol=1e-5)


def test_the_penalty_is_a_ridge_for_each_subject_that_spares_the_intercepts():
    stays = simulated_stays(150, delayed=False, tied=True)
    rows, design, model = regression(stays, stays.covariates[["x"]])

    def loss(values):
        logits, ridge = design @ values, 0.3 * 150 * stays.covariates.x.var() * values[0] ** 2 / 2
        return np.logaddexp(0, logits).sum() - rows.event.to_numpy() @ logits + ridge

    summary = Logistic(formula="x", penalty=0.3).fit(stays, 0).summary()
    assert_allclose(summary.coefficient, optimize.minimize(loss, model.coef_[0]).x[0], rtol=1e-5)
    assert summary.penalised.all()


def test_without_covariates_it_is_kaplan_meier():
    stays = stays_of([1, 1, 1, 2, 3, 3, 5], [1, 0, 0, 0, 1, 0, 1], preempted=[0, 0, 1, 0, 0, 0, 0])
    found = curves(Logistic().fit(stays, 0), stays.covariates[:1], 0, [0, 1, 2, 3, 4, 5])[0]
    assert_allclose(np.exp(-found[:5]), [1, 5 / 6, 5 / 6, 5 / 9, 5 / 9])
    assert found[5] - found[4] == pytest.approx(msi.CERTAIN)


def test_one_decision_gives_the_two_by_two_table():
    stays = once([1, 0, 1, 0], x=[1, 1, 0, 0], weights=[30, 10, 5, 20])
    hazard = Logistic().fit(stays, 0)
    assert_allclose(chances(hazard, stays), [3 / 4, 3 / 4, 1 / 5, 1 / 5])
    woolf = np.sqrt(1 / 30 + 1 / 10 + 1 / 5 + 1 / 20)
    assert_allclose(hazard.summary().loc["x", ["odds_ratio", "se"]].tolist(), [12, woolf], 1e-6)


def test_a_time_at_which_everyone_has_the_event_says_nothing_of_the_coefficients():
    times, weights = [0, 0, 0, 0, 1, 1], [30, 10, 5, 20, 9, 1]
    stays = stays_of(times, [1, 0, 1, 0, 1, 1], entry=times, x=[1, 1, 0, 0, 0, 7], weights=weights)
    hazard = Logistic(formula="x").fit(stays, 0)
    assert hazard.summary().odds_ratio["x"] == pytest.approx(12)
    assert_allclose(curves(hazard, stays.covariates, 1, [1]), msi.CERTAIN)


@pytest.mark.parametrize("levels", [2, 40])
def test_if_everyone_has_the_event_it_is_certain(levels):
    stays = once(np.ones(80), x=np.arange(80), g=(np.arange(80) % levels).astype(str))
    hazard = Logistic().fit(stays, 0)
    assert_allclose(curves(hazard, stays.covariates, 0, [0]), msi.CERTAIN)
    assert not hazard.summary().coefficient.any() and not hazard.notes


def test_an_unseen_stratum_gets_the_pooled_hazard():
    stays = once([1, 0, 1, 0, 0, 0], g=list("aabbbc"))
    hazard = Logistic(strata="g").fit(stays.take(np.arange(5)), 0)
    assert_allclose(chances(hazard, stays), [1 / 2, 1 / 2, 1 / 3, 1 / 3, 1 / 3, 2 / 5])
    assert "pooled" in hazard.notes[0]


def test_a_stratum_with_no_events_has_no_hazard():
    stays = once([1, 0, 0, 0, 1, 0, 0], g=list("aabbccc"))
    found = chances(Logistic(strata="g").fit(stays, 0), stays)
    assert_allclose(found, [1 / 2, 1 / 2, 0, 0, 1 / 3, 1 / 3, 1 / 3])


@pytest.mark.parametrize("time_scale", ["baseline", "entry"])
def test_splitting_the_stays_changes_no_fit(time_scale):
    stays = simulated_stays(200, tied=True, weighted=True)
    learner, times = Logistic(time_scale=time_scale, penalty=0.01), np.unique(stays.exit)
    split = learner.fit(split_rows(stays, [1, 2, 3, 7]), 0)
    assert_allclose(
        curves(split, split_rows(stays, []).covariates, stays.entry, times),
        curves(learner.fit(stays, 0), stays.covariates, stays.entry, times),
        rtol=1e-6,
    )


def test_redundant_columns_are_left_out_with_coxs_notes():
    stays = simulated_stays(delayed=False, tied=True)
    x = stays.covariates.x
    wider = attrs.evolve(stays, covariates=stays.covariates.assign(same=3.0, copy=1e9 + 1e6 * x))
    hazard = Logistic().fit(wider, 0)
    assert len(hazard.notes) == 2 and hazard.notes == Cox().fit(wider, 0).notes
    expected = regression(stays, pd.get_dummies(stays.covariates, drop_first=True))[2].coef_[0]
    assert_allclose(hazard.summary().coefficient, [*expected[:3], 0, 0], rtol=1e-7)


@pytest.mark.parametrize("kind", ["completely", "no events", "only events"])
def test_separation_penalises_and_names_only_the_covariate_at_fault(kind):
    random = np.random.default_rng(0)
    x, marker = random.normal(size=(2, 500))
    event, rare = random.random(500) < special.expit(x), marker > 1.5
    event = marker > 0 if kind == "completely" else np.where(rare, kind == "only events", event)
    stays = once(event, x=x, marker=marker if kind == "completely" else rare)
    hazard = Logistic().fit(stays, 0)
    (note,) = hazard.notes
    assert "separated by 'marker'," in note and hazard.converged
    assert hazard.summary().penalised.tolist() == [False, True]
    assert chances(hazard, stays).sum() == pytest.approx(event.sum())


def test_more_coefficients_than_events_are_all_penalised():
    columns = dict(zip("abcde", np.random.default_rng(0).normal(size=(5, 30)), strict=True))
    stays = once(np.arange(30) < 2, **columns)
    hazard = Logistic().fit(stays, 0)
    assert hazard.notes == Cox().fit(stays, 0).notes and hazard.summary().penalised.all()


def test_a_far_outlier_is_fitted_and_not_taken_for_separation():
    stays = once([1, 0, 1, 0, 0], x=[1, 1, 0, 0, 999], weights=[3e4, 1e4, 5e3, 2e4, 1])
    hazard = Logistic().fit(stays, 0)
    # The outlier's fitted probability is 1, which moves 999 events out of one cell and 998 in.
    assert_allclose(chances(hazard, stays)[[0, 2]], [(3e4 - 999) / 4e4, (5e3 + 998) / 2.5e4])
    assert not hazard.notes


@pytest.mark.parametrize("odd", [None, False, True])
def test_many_levels_give_the_fit_of_their_indicators(odd, monkeypatch):
    stays = simulated_stays(1200, delayed=False, tied=True, weighted=True)
    site = np.arange(1200) % 40
    frame = stays.covariates.assign(site=pd.Categorical(site), region=1.0 * (site > 20))
    stays = attrs.evolve(stays, covariates=frame)
    if odd is not None:
        # One site has no events, or nothing else.
        stays.event[site == 7], stays.exit[site == 7], stays.preempted[site == 7] = odd, 0, False
    coded = pickle.loads(pickle.dumps(Logistic().fit(stays, 0)))
    monkeypatch.setattr(indicators, "MANY", 1000)
    written = Logistic().fit(stays, 0)
    assert coded.notes == written.notes and len(coded.notes) == 1 + (odd is not None)
    assert_allclose(coded.summary().astype(float), written.summary().astype(float), atol=1e-5)
    assert_allclose(curves(coded, frame, 0, [0, 5]), curves(written, frame, 0, [0, 5]), rtol=1e-5)


def test_a_large_cohort_in_continuous_time_is_sent_to_cox():
    with pytest.raises(msi.DataError, match=r"'event' would need [\d,]+ rows.*\"cox\""):
        Logistic().fit(simulated_stays(10_000, delayed=False), 0)


def test_a_short_prediction_takes_no_memory_for_the_other_event_times():
    stays = simulated_stays(700, delayed=False)
    many = stays.take(np.arange(20_000) % 700)
    predict = Logistic().fit(stays, 0).for_subjects(many.covariates)
    tracemalloc.start()
    predict(np.linspace(0.49, 0.5, 20_000), np.array([0.5]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * 8 * 20_000


def test_it_describes_itself_for_a_report():
    words = Logistic(formula="age", strata="site").in_words(["age", "sex", "site"])
    assert words == ("stratified pooled logistic models", ["age", "site"])
