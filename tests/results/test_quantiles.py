import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose

import msinterv as msi
import uncensored
from display_examples import analysis, drawn, frame, new_axes, quietly

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")
NATURAL = {"natural": msi.NaturalCourse()}
LIMITS = ["estimate", "lower", "upper"]


def untreated(time, event):
    table = pd.DataFrame({"time": time, "event": event, "treatment_time": np.nan})
    return msi.Cohort.from_frame(table)


@pytest.mark.parametrize("estimand", ["risk", "survival"])
@pytest.mark.parametrize("time", [10, 1000])
def test_stanfords_quartiles_are_survfits_whatever_the_report_time(estimand, time):
    # R 4.2, survival 3.5: quantile(survfit(Surv(stop, event) ~ 1)), on each patient's last row.
    result = msi.estimate(msi.datasets.stanford(covariates=[]), NATURAL, [time], estimand=estimand)
    assert result.quantile([0.75, 0.25, 0.5]).to_frame()["estimate"].tolist() == [36, 100, 980]


@pytest.mark.parametrize(
    ("time", "event", "shares", "survfit"),
    [
        (range(1, 9), [1, 1, 1, 1, 0, 1, 1, 0], [0.25, 0.5, 0.6, 0.9], [2.5, 5, 6, np.nan]),
        ([1, 2, 3, 9], [1, 1, 0, 0], [0.5], [5.5]),
    ],
)
def test_a_curve_that_rests_on_the_probability_gives_the_middle_as_r_does(
    time, event, shares, survfit
):
    found = msi.estimate(untreated(time, event), NATURAL, [2]).quantile(shares).to_frame()
    assert_allclose(found["estimate"], survfit)


@pytest.mark.parametrize("subjects", [600, 4000])
def test_a_bounded_grid_still_finds_kaplan_and_meiers_very_event(subjects):
    rng = np.random.default_rng(0)
    event, lost = rng.exponential([[2], [5]], (2, subjects))
    time = np.minimum(event, lost)
    result = msi.estimate(untreated(time, event < lost), NATURAL, [1])
    assert not result.grid.exact
    median = KaplanMeierFitter().fit(time, event < lost).median_survival_time_
    assert result.quantile().to_frame()["estimate"].item() == median


def test_the_limits_are_the_order_statistics_at_which_wilsons_limits_pass_a_half():
    # Of 40, Wilson's interval holds 0.5 for counts within 20 ± 1.96·√10, which is 14 to 26.
    found = msi.estimate(untreated(np.arange(1, 41), 1), NATURAL, [5]).quantile().to_frame()
    assert found[LIMITS].iloc[0].tolist() == [20.5, 14, 27]


def test_a_quantile_that_is_not_reached_says_so():
    result = msi.estimate(
        untreated([*range(1, 21), *[100] * 80], np.arange(100) < 20), NATURAL, [10]
    )
    with pytest.warns(msi.SupportWarning, match="not reached for 'natural'.*up to time 100"):
        median = result.quantile()
    row = median.to_frame().iloc[0]
    assert np.isnan(row["estimate"])
    assert (row["lower"], row["upper"], row["reached"]) == (100, np.inf, False)
    assert "not reached" in repr(median)
    assert drawn(median.plot(new_axes()), "open")


def test_a_strategy_is_not_read_past_its_last_follower():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"treatment_time": rng.uniform(0, 1, 200), "event": 1})
    table["time"] = table["treatment_time"] + rng.exponential(3, 200)
    table.loc[:9, ["time", "treatment_time"]] = np.c_[rng.uniform(0, 0.5, 10), [np.nan] * 10]
    strategies = {"never": msi.NeverTreat(), **NATURAL}
    median = msi.estimate(msi.Cohort.from_frame(table), strategies, [0.5]).quantile()
    never, natural = median.to_frame().to_dict("records")
    assert not never["reached"]
    assert never["lower"] <= 1 < natural["estimate"]
    row = median.contrast("never", "natural").to_frame().iloc[0]
    assert_allclose(row[LIMITS].astype(float), [np.nan, never["lower"] - natural["upper"], np.inf])


def test_subgroups_and_weights_give_the_weighted_medians_of_uncensored_times():
    data, cohort = uncensored.frame(), uncensored.cohort(weights="weight")
    found = msi.estimate(cohort, NATURAL, [1], by="site").quantile().to_frame()
    for site, estimate in zip(found["group"], found["estimate"], strict=True):
        own = data[data["site"] == site].sort_values("time")
        assert estimate == own["time"][own["weight"].cumsum() >= own["weight"].sum() / 2].iloc[0]


def test_a_causes_quantile_inverts_its_cumulative_incidence():
    data = uncensored.frame(241).assign(event=lambda table: 1 + table.index % 2)
    result = msi.estimate(msi.Cohort.from_frame(data, censored=0), NATURAL, [1], outcome=2)
    found = result.quantile([0.25, 0.75])
    assert found.label == "Quantiles of the time to cause 2"
    assert_allclose(found.to_frame()["estimate"], [np.sort(data["time"][1::2])[60], np.nan])


def test_whole_periods_give_the_first_period_by_which_the_risk_is_reached():
    cohort = msi.simulation.marker_scenario(periods=True).cohort(500, seed=1)
    strategies = {"by 3": msi.TreatBy(3), "never": msi.NeverTreat()}
    risks = msi.estimate(cohort, strategies, range(1, 13)).to_frame()
    found = msi.estimate(cohort, strategies, [2]).quantile(0.1).to_frame()
    first = risks[risks["estimate"] >= 0.1].groupby("intervention")["time"].min()
    assert found.set_index("intervention")["estimate"].to_dict() == first.to_dict()


@pytest.mark.parametrize(("scale", "null"), [("difference", 0), ("ratio", 1)])
def test_a_contrasts_p_value_is_the_level_at_which_its_interval_reaches_the_null(scale, null):
    median = analysis().quantile(0.3)
    early, never = median.to_frame()["estimate"]
    row = median.contrast("early", "never", scale).to_frame().iloc[0]
    assert row["estimate"] == pytest.approx(early / never if null else early - never)
    for factor, holds in ((0.95, True), (1.05, False)):
        other = analysis(level=1 - factor * float(row["p_value"])).quantile(0.3)
        lower, upper = other.contrast("early", "never", scale).to_frame().iloc[0][LIMITS[1:]]
        assert (lower <= null <= upper) == holds


def test_imputations_and_bootstraps_invert_their_own_curves():
    data = frame(150).assign(age=lambda table: table["age"].mask(table.index % 5 == 0))
    data["time"], data["treatment_time"] = (
        np.ceil(data["time"] * 4),
        np.ceil(data["treatment_time"] * 4),
    )
    cohort = msi.Cohort.from_frame(
        data, covariates=["age"], missing="impute", ties="treatment_first"
    )
    options = {"imputations": 2, "bootstrap": 4}
    strategies = {"exact": msi.TreatAt(2.5), "never": msi.NeverTreat()}
    risks = msi.estimate(cohort, strategies, range(1, 20), **options).to_frame()
    found = msi.estimate(cohort, strategies, [3], **options).quantile(0.3).to_frame()
    for column, limit in (("estimate", "estimate"), ("upper", "lower")):
        first = risks[risks[column] >= 0.3].groupby("intervention")["time"].min()
        assert found[limit].tolist() == first.tolist()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda result: result.quantile(50), "between 0 and 1"),
        (lambda result: result.quantile("median"), "between 0 and 1"),
        (lambda result: result.for_estimand("rmst").quantile(), 'for_estimand\\("risk"\\)'),
        (lambda result: result.for_estimand("occupation", outcome="treated").quantile(), "neither"),
        (lambda result: result.quantile().contrast("early", "nevr"), "Did you mean 'never'"),
    ],
)
def test_what_has_no_quantile_is_refused(ask, message):
    with pytest.raises(msi.DataError, match=message):
        quietly(ask, analysis())
