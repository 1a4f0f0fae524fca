"""Predictions for new patients, and their calibration."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor

import msinterv as msi
import uncensored
from analysis_examples import assert_close, estimate
from for_whom_examples import analysed, by_age, gaps_in, trial, young_gain

pytestmark = [
    pytest.mark.filterwarnings("ignore::msinterv.SupportWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
PATIENTS = pd.DataFrame(
    {"age": [45, 60, 75], "marker": [-1.5, 0, 1.5], "stage": ["I", "II", "III"]}, ["a", "b", "c"]
)


def curved(frame, arm):
    return expit(-1 + 0.4 * frame["marker"] ** 2 + 0.5 * (frame["stage"] == "II") - 0.7 * arm)


def test_predictions_find_a_curve_that_the_working_models_know_nothing_of():
    table = analysed(trial(curved, 20_000)).predict(PATIENTS)
    assert table["patient"].tolist() == list("aabbcc")
    assert table["intervention"].tolist() == ["never", "now"] * 3
    truth = curved(PATIENTS.loc[table["patient"]], np.tile([0, 1], 3)).to_numpy()
    assert (np.abs(table["estimate"] - truth) < 3 * table["se"]).all()
    assert (table["se"] < 0.02).all()
    assert (table["flag"] == "").all()


def test_with_no_covariate_known_the_prediction_is_the_cohorts():
    cohort = uncensored.cohort(weights="weight", cluster="clinic")
    result = estimate(cohort, uncensored.INTERVENTIONS, [1, 2], estimand="rmst")
    found, expected = result.predict({"x": np.nan, "site": "NA"}), result.to_frame()
    assert_close(found[["time", "estimate", "se"]], expected[["time", "estimate", "se"]], 1e-5)
    assert set(found["flag"]) == {"missing: x; missing: site"}


def test_a_missing_value_or_an_unseen_level_gets_the_model_without_that_covariate():
    patients = PATIENTS.assign(stage=["IV", None, " iii"])
    with pytest.warns(msi.SupportWarning, match="2 of 3 patients"):
        found = by_age().predict(patients)
    without = by_age().predict(PATIENTS, covariates=["age", "marker"])
    assert found["flag"][::2].tolist() == ["unseen level: stage", "missing: stage", ""]
    assert_close(found["upper"][:4], without["upper"][:4])
    assert_close(found["upper"][4:], by_age().predict(PATIENTS)["upper"][4:])


def test_a_patient_outside_the_cohort_is_flagged_and_stays_in_range():
    found = by_age().predict({"age": 500, "marker": 0, "stage": "I"})
    assert (found["flag"] == "outside the cohort: age").all()
    assert found[["estimate", "lower", "upper"]].stack().between(0, 1).all()


def test_a_kind_that_nobody_followed_the_strategy_for_is_flagged_for_that_strategy():
    barred = trial(curved, 3000, treated=lambda f: 0.5 * ((f["stage"] != "III") | (f["age"] <= 65)))
    patients = pd.DataFrame({"age": [75, 75, 50], "marker": 0, "stage": ["III", "I", "III"]})
    assert analysed(barred).predict(patients)["flag"].tolist() == [
        *("", "no follower: age is over 65 and stage is III"),
        *[""] * 4,
    ]


def test_without_events_there_is_no_interval():
    result = analysed(trial(lambda f, arm: 0.3 * ~arm, 300))
    never, now = result.predict(PATIENTS[1:2]).to_dict("records")
    assert (now["flag"], never["flag"]) == ("no events", "")
    assert now["estimate"] == pytest.approx(0, abs=1e-9)
    assert np.isnan(now["upper"])


def test_many_small_levels_are_drawn_together():
    frame = trial(lambda f, arm: 0.3, 1500).assign(ward=lambda f: "w" + (f.index % 150).astype(str))
    wards = frame[["ward"]].drop_duplicates()
    found = analysed(frame, ["ward"]).predict(wards)
    # Each ward's own risk, from 5 followers, would have a standard deviation of 0.2.
    assert np.sqrt(np.mean((found["estimate"] - 0.3) ** 2)) < 0.05
    assert ((found["lower"] < 0.3) & (found["upper"] > 0.3)).mean() > 0.95


def test_imputations_are_combined_on_the_log_odds():
    cox = analysed(
        gaps_in(trial(curved, 500)), cohort={"missing": "impute"}, imputations=3, learners="cox"
    )
    found, *each = (r.predict(PATIENTS, covariates="stage") for r in (cox, *cox.imputations))
    odds = logit([one["estimate"] for one in each])
    errors = np.array([one["se"] / one["estimate"] / (1 - one["estimate"]) for one in each])
    variance = (errors**2).mean(axis=0) + 4 / 3 * odds.var(axis=0, ddof=1)
    assert_close(logit(found["estimate"]), odds.mean(axis=0))
    assert_close(found["se"] / found["estimate"] / (1 - found["estimate"]), np.sqrt(variance))


def test_a_regressor_is_fitted_to_the_influence_values_with_the_case_weights():
    frame = trial(young_gain, 500)
    result = analysed(frame, cohort={"weights": "weight"})
    ages = pd.DataFrame({"age": [50, 70, 500]})
    found = result.predict(
        ages, covariates="age", regressor=LinearRegression(), interventions="now"
    )
    line = np.polyfit(frame["age"], result.influence_values("now")[1], 1, w=frame["weight"] ** 0.5)
    assert_close(found["estimate"], [*np.polyval(line, [50, 70]), 1])
    assert found["flag"][2] == "outside the cohort: age; kept in range"
    assert found[["se", "lower", "upper"]].isna().all(axis=None)
    with pytest.raises(msi.DataError, match="takes no sample_weight"):
        result.predict(PATIENTS, regressor=KNeighborsRegressor())


def test_a_pipeline_that_picks_columns_gets_the_table():
    stages = ColumnTransformer([("stage", OneHotEncoder(), ["stage"])])
    found = by_age().predict(PATIENTS, regressor=make_pipeline(stages, LinearRegression()))
    means = (
        by_age().influence_values("now")[1].groupby(trial(young_gain)["stage"].to_numpy()).mean()
    )
    assert_close(found["estimate"][1::2], means, 1e-5)


def test_calibration_groups_add_up_to_the_cohort_and_follow_a_good_model():
    result = analysed(trial(curved, 8000))
    table = result.prediction_model().to_frame()
    for name, rows in table.groupby("intervention"):
        overall = result.influence_values(name)[1].mean()
        assert rows["subjects"].sum() == 8000
        assert np.average(rows["estimate"], weights=rows["subjects"]) == pytest.approx(overall)
        assert rows["predicted"].is_monotonic_increasing
    assert (np.abs(table["predicted"] - table["estimate"]) < 3 * table["se"]).all()


def test_calibration_exposes_a_model_that_learns_its_clusters_by_heart():
    twins = trial(lambda f, arm: 0.4, 600).assign(clinic=np.arange(600))
    result = analysed(pd.concat([twins] * 3, ignore_index=True), cohort={"cluster": "clinic"})
    table = result.prediction_model(regressor=DecisionTreeRegressor()).to_frame(groups=3)
    assert np.ptp(table["predicted"]) > 0.8
    assert (np.abs(table["estimate"] - 0.4) < 3.5 * table["se"]).all()


def test_ordinary_patients_raise_no_warning_and_none_give_an_empty_table():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(by_age().predict(PATIENTS.iloc[0])) == 2
        assert by_age().predict(PATIENTS[:0]).empty


@pytest.mark.parametrize(
    ("patients", "options", "message"),
    [
        (PATIENTS.drop(columns="age"), {}, "need one column 'age'"),
        (PATIENTS.assign(age="old"), {}, "'age' is a number in the cohort"),
        (PATIENTS.assign(age=np.inf), {}, "finite numbers"),
        (PATIENTS.to_numpy(), {}, "must be a DataFrame"),
        (PATIENTS, {"regressor": LogisticRegression()}, "scikit-learn regressor"),
        (PATIENTS, {"regressor": LinearRegression}, "an instance"),
        (PATIENTS, {"times": 5}, "not among the result's times"),
        (PATIENTS, {"interventions": ["nevr"]}, "Did you mean 'never'"),
    ],
)
def test_bad_input_is_explained(patients, options, message):
    with pytest.raises(msi.DataError, match=message):
        by_age().predict(patients, **options)
