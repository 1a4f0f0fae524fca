"""What must hold exactly along the history, whatever the working models."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv.simulation import marker_scenario, two_drug_scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

VISITS = marker_scenario(stopping=True).frame(300, seed=1)
PERIODS = marker_scenario(periods=True).frame(400, seed=1)


def strategies(unit=1.0):
    return {
        "never": msi.NeverTreat(),
        "when": msi.TreatWhen("marker >= 1", within=0.4 * unit),
        "by": msi.Sustained(msi.TreatBy(unit, last=0.5 * unit)),
        "window": msi.TreatInWindow(0.7 * unit, 0.5 * unit),
    }


def at_visits(rows, **options):
    return msi.Cohort.from_intervals(rows, covariates=["x"], time_varying=["marker"], **options)


def numbers(cohort, chosen, times, **options):
    options = {"grid": 6, **options}
    table = msi.estimate(cohort, chosen, times, **options).to_frame()
    return table[["one_step", "se", "plug_in"]].to_numpy()


@pytest.fixture(scope="module")
def reference():
    return numbers(at_visits(VISITS), strategies(), [1, 2])


@pytest.mark.parametrize("estimand", ["risk", "rmst"])
@pytest.mark.parametrize("folds", [1, 3])
def test_without_censoring_the_natural_course_gives_each_subjects_own_outcome(estimand, folds):
    last = VISITS.groupby("id").tail(1)
    rows = VISITS[VISITS["id"].isin(last["id"][(last["event"] == 1) | (last["stop"] == 2.5)])]
    end = rows.groupby("id")["stop"].max().to_numpy()[:, None]
    options = {"estimand": estimand, "folds": folds, "grid": 6}
    result = msi.estimate(at_visits(rows), {"it": msi.NaturalCourse()}, [0, 1, 2], **options)
    own = end <= [0, 1, 2] if estimand == "risk" else np.minimum(end, [0, 1, 2])
    np.testing.assert_allclose(result.influence_values("it"), own, atol=1e-7)


def test_the_unit_of_time_and_the_order_of_rows_change_nothing(reference):
    rows = VISITS.assign(start=365.25 * VISITS["start"], stop=365.25 * VISITS["stop"])
    rows = rows.assign(id=-rows["id"], x=100 + 7 * rows["x"]).sample(frac=1, random_state=0)
    found = numbers(at_visits(rows), strategies(365.25), [365.25, 730.5])
    np.testing.assert_allclose(found, reference, atol=1e-6)


def test_splitting_rows_where_nothing_changes_moves_next_to_nothing(reference):
    middle = 0.3 * VISITS["start"] + 0.7 * VISITS["stop"]
    rows = pd.concat([VISITS.assign(stop=middle, event=0), VISITS.assign(start=middle)])
    found = numbers(at_visits(rows), strategies(), [1, 2])
    assert np.abs(found[:, 0] - reference[:, 0]).max() < 0.03 * reference[:, 1].min()


def test_workers_give_the_same_numbers():
    arguments = at_visits(VISITS), {"when": strategies()["when"]}, 2
    one, two = (numbers(*arguments, folds=2, n_jobs=each) for each in (1, 2))
    np.testing.assert_array_equal(one, two)


IN_PERIODS = {
    "never": msi.NeverTreat(),
    "by": msi.TreatBy(3),
    "when": msi.TreatWhen("marker > 0.5", within=2),
    "window": msi.TreatInWindow(2, 1),
}


def in_periods(rows, **options):
    return msi.Cohort.from_periods(rows, covariates=["x"], time_varying=["marker"], **options)


def test_periods_equal_one_row_a_subject_with_treatment_first_and_a_table_of_measurements():
    last = PERIODS["period"] == np.minimum(PERIODS["id"] % 40, 11)
    rows = PERIODS[last.groupby(PERIODS["id"]).cumsum() - last == 0]
    subjects = rows.groupby("id").last().rename(columns={"period": "time"})
    subjects["treatment_time"] = rows[rows["treated"] == 1].groupby("id")["period"].min()
    cohort = msi.Cohort.from_frame(subjects, id="id", covariates=["x"], ties="treatment_first")
    cohort = cohort.with_measurements(rows, id="id", time="period", columns=["marker"])
    expected = numbers(in_periods(rows), IN_PERIODS, [5, 9], grid="auto")
    np.testing.assert_allclose(
        numbers(cohort, IN_PERIODS, [4, 8], grid="auto"), expected, atol=1e-5
    )


def test_before_a_grace_period_opens_the_risk_is_that_of_never_treating():
    chosen = {"never": "never", "late": msi.TreatUniformly(4, 6), "window": msi.TreatInWindow(5, 1)}
    result = msi.estimate(in_periods(PERIODS), chosen, [4, 8])
    never, *others = (result.influence_values(name) for name in chosen)
    for each in others:
        np.testing.assert_allclose(each[4], never[4], atol=1e-6)
        assert np.abs(each[8] - never[8]).mean() > 0.01


def test_subgroups_and_clusters_average_the_same_influence_values():
    rows = PERIODS.assign(high=PERIODS["x"] > 0, site=PERIODS["id"] % 25)
    cohort = msi.Cohort.from_periods(
        rows, covariates=["high"], time_varying=["marker"], cluster="site"
    )
    whole, parts = (msi.estimate(cohort, {"by": msi.TreatBy(3)}, 8, by=by) for by in (None, "high"))
    values = whole.influence_values("by")[8]
    means = values.groupby(cohort.covariates["high"].to_numpy()).mean()
    np.testing.assert_allclose(parts.to_frame()["one_step"], means)
    totals = (values - values.mean()).groupby(cohort.clusters).sum() / len(values)
    assert whole.to_frame()["se"][0] == pytest.approx(np.sqrt((totals**2).sum() * 25 / 24))


def test_a_rule_in_the_same_call_leaves_a_baseline_cohorts_other_estimates_alone():
    cohort = msi.Cohort.from_periods(PERIODS, covariates=["x"])
    alone = numbers(cohort, {"window": IN_PERIODS["window"]}, 8, grid="auto")
    chosen = {"window": IN_PERIODS["window"], "by": msi.TreatBy(3)}
    np.testing.assert_array_equal(numbers(cohort, chosen, 8, grid="auto")[:1], alone)


def test_the_start_of_treatment_does_not_leak_into_a_lag_or_a_clock():
    cohort = at_visits(VISITS).with_history(lag="marker", since="marker")
    fit = msi.estimate(cohort, {"never": "never"}, 2, grid=6).working_models["treatment"].summary()
    # Neither has any effect in the scenario.
    assert (fit["coefficient"] / fit["se"])[["marker_lag", "marker_since"]].abs().max() < 3


def with_diagnostics(cohort, chosen, **options):
    result = msi.estimate(cohort, chosen, [0.7, 2], grid=6, **options)
    checks = result.diagnostics()
    tables = result.to_frame(), checks.support_over_time, checks.balance_over_time, checks.overlap
    return (*tables, result.follow_up_table()), list(map(str, result.warnings))


@pytest.mark.parametrize("design", ["starting", "two drugs"])
def test_taking_the_subjects_in_blocks_changes_nothing(monkeypatch, design):
    cohort, chosen, options = (
        at_visits(VISITS.assign(x=VISITS["x"].gt(0).astype(str))),
        strategies(),
        {},
    )
    if design == "two drugs":
        cohort, options = two_drug_scenario().cohort(300, 1), {"population": "overlap", "folds": 2}
        chosen = {
            "excused": msi.Sustained(msi.Assign("A"), unless="marker > 1"),
            "switch": msi.Sustained(msi.Assign("A"), then=msi.SwitchTo("B", between=(0.5, 1.5))),
        }
    whole, warnings = with_diagnostics(cohort, chosen, **options)
    monkeypatch.setattr("msinterv.engine.history.person_time._MOST_IN_A_BLOCK", 110)
    in_blocks, their_warnings = with_diagnostics(cohort, chosen, **options)
    assert their_warnings == warnings
    for one, other in zip(whole, in_blocks, strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=1e-9)
