"""Cohorts small enough to work out as fractions."""

import numpy as np
import pytest

import msinterv as msi
from analysis_examples import TWO_CAUSES, assert_close, cohort_of, column, estimate, influence

# Day 1 holds a treatment, a death on the day of treatment, an untreated death and a censoring.
# Treatment: 1/7, 1/6 and 1/3 on days 0, 1 and 2, so g is 3, 3, 5 and (never) 10, over 21.
# Untreated death: 1/5 on day 1, 1/2 on day 3. Censoring: 1/4 on day 1.
# Treated death: 1/2 on day 1, 1/2 on day 2.
SEVEN = [
    [(0, "treated"), (2, "event")],
    [(1, "treated"), (1, "event")],
    [(1, "event")],
    [(1, "censored")],
    [(2, "treated"), (3, "censored")],
    [(3, "event")],
    [(3, "censored")],
]
# The risk by days 1, 2 and 3 with treatment on day 0, 1 or 2, or never.
RISK_IF_TREATED = np.array(
    [[1 / 2, 3 / 4, 3 / 4], [1 / 2, 3 / 4, 3 / 4], [1 / 5, 3 / 5, 3 / 5], [1 / 5, 1 / 5, 3 / 5]]
)


def run(paths, change, times, model=None, **options):
    cohort = cohort_of(paths) if model is None else cohort_of(paths, model)
    return estimate(cohort, {"it": change}, times, learners="nelson_aalen", **options)


@pytest.mark.parametrize(
    ("change", "odds"),
    [
        (msi.NaturalCourse(), [3, 3, 5, 10]),
        (msi.NeverTreat(), [0, 0, 0, 1]),
        (msi.TreatFromStart(0), [1, 0, 0, 0]),
        (msi.TreatInWindow(1.5, 0.5), [0, 3, 5, 0]),
        (msi.TreatInWindow(2.5, 0.5), [0, 0, 1, 0]),
        (msi.TreatInWindow(3, 1), [0, 0, 5, 10]),
        (msi.TreatInWindow(3, 2, tau=3), [0, 3, 5, 0]),
        (msi.TreatInSmoothWindow(2, 2, "triangular"), [0, 3 / 2, 5, 0]),
        (msi.DelayUntil(2), [0, 0, 1, 2]),
        (msi.StopAfter(1), [3, 3, 0, 15]),
        (msi.ScaleHazard(2), [441 - 18**2, 18**2 - 15**2, 15**2 - 10**2, 10**2]),
    ],
    ids=str,
)
def test_the_plug_in_averages_the_risks_over_the_new_law(change, odds):
    expected = np.array(odds) @ RISK_IF_TREATED / sum(odds)
    assert_close(column(run(SEVEN, change, [0, 1, 2, 3]), "plug_in")[0], [0, *expected])


def test_the_influence_values_of_never_treating():
    # 1/G(1) = 7/5, and 1/(G(3) K(3-)) = 14/5. Dying on day 1 adds 1/2 to the risk by day 3.
    result = run(SEVEN, msi.NeverTreat(), [1, 3])
    by_day_1 = np.array([5, 5, 33, -2, -2, -2, -2]) / 25
    by_day_3 = np.array([30, 30, 58, 23, 23, 93, -47]) / 50
    assert_close(influence(result)[0].T, [by_day_1, by_day_3])


def test_the_standard_error_of_never_treating_is_greenwood_s():
    greenwood = np.array([4 / 5 * np.sqrt(1 / 20), 2 / 5 * np.sqrt(1 / 20 + 1 / 2)])
    found = column(run(SEVEN, msi.NeverTreat(), [1, 3]), "se")[0]
    assert_close(found, greenwood * np.sqrt(7 / 6))


def test_a_one_step_value_out_of_range_is_clipped_and_kept():
    # With no covariates, a Cox step has probability 1 - exp(-1/Y). The one subject who is treated
    # on day 0 gets a weight a little above 3, and survives a day on which one of two dies.
    paths = [[(0, "treated"), (2, "censored")], [(1, "treated"), (1, "event")], [(2, "censored")]]
    learners = {"treatment": "cox", "default": "nelson_aalen"}
    result = estimate(cohort_of(paths), {"at once": msi.TreatFromStart(0)}, [1], learners=learners)
    risk, weight = 1 / 2, 1 / (1 - np.exp(-1 / 3))
    assert_close(influence(result)[0, :, 0], [risk - weight * risk, risk, risk])
    assert_close(column(result, "one_step"), risk * (1 - weight / 3))
    assert column(result, "one_step") < 0 == column(result, "estimate")


def test_the_restricted_mean_runs_to_a_report_time_between_events():
    result = run(SEVEN, msi.NeverTreat(), [0, 0.5, 2.5, 3], estimand="rmst")
    assert_close(column(result, "estimate")[0], [0, 1 / 2, 11 / 5, 13 / 5])


def test_everything_can_happen_at_time_zero():
    paths = [[(0, "treated"), (0, "event")], [(0, "treated"), (0, "censored")], [(0, "event")]]
    paths += [[(0, "censored")]] * 2
    for change, risk in [
        (msi.NeverTreat(), 1 / 3),
        (msi.TreatFromStart(0), 1 / 2),
        (msi.NaturalCourse(), 2 / 5),
    ]:
        assert_close(column(run(paths, change, [0]), "estimate"), risk)


@pytest.mark.parametrize(("cause", "risk"), [("relapse", 2 / 5), ("death", 1 / 5 + 2 / 5)])
def test_tied_causes_share_one_risk_set(cause, risk):
    paths = [[(1, "relapse")]] * 2 + [[(1, "death")], [(1, "censored")], [(2, "death")]]
    paths += [[(1, "treated"), (2, "censored")]]
    result = run(paths, msi.NeverTreat(), [2], TWO_CAUSES, outcome=cause)
    assert_close([column(result, "plug_in"), column(result, "one_step")], risk)


def test_the_exit_that_is_intervened_on_comes_first_in_a_tie():
    """With "b" first, the one who takes it is not at risk of "a": 1/3, and not 1/4."""
    model = msi.MultistateModel({"start": ["a", "b"]})
    paths = [[(1, "a")], [(1, "b")], [(1, "censored")], [(2, "censored")]]
    result = run(paths, {("start", "b"): msi.NeverTreat()}, [1], model, outcome="a")
    assert_close(column(result, "estimate"), 1 / 3)


def test_a_window_in_a_later_state_counts_from_entry_into_it():
    model = msi.MultistateModel({"well": ["ill"], "ill": ["treated", "dead"]})
    paths = [
        [(5, "ill"), (6, "treated")],
        [(5, "ill"), (7, "treated")],
        [(5, "ill"), (5, "dead")],
        [(5, "ill"), (9, "dead")],
    ]
    # A quarter die on the day of falling ill, and the rest are treated the day after.
    strategy = {("ill", "treated"): msi.TreatFromStart(1)}
    result = run(paths, strategy, [5, 6, 9], model, outcome="treated")
    assert_close(column(result, "estimate")[0], [0, 3 / 4, 3 / 4])


def test_a_cox_step_has_efron_s_baseline_and_an_exponential_link():
    paths = [[(1, "event")]] * 2 + [[(2, "event")], [(2, "censored")]]
    result = estimate(cohort_of(paths), {"never": msi.NeverTreat()}, [1, 2], learners="cox")
    hazard = np.cumsum([1 / 4 + 1 / 3, 1 / 2])
    assert_close(column(result, "plug_in")[0], 1 - np.exp(-hazard))
    assert_close(column(result, "one_step")[0], [1 / 2, 3 / 4])


def test_a_held_out_subject_who_outlives_a_certain_step_is_reported():
    cohort = cohort_of([[(1, "event")], [(2, "event")]])
    with pytest.warns(msi.MsintervWarning) as caught:
        result = msi.estimate(
            cohort, {"never": msi.NeverTreat()}, [1], learners="nelson_aalen", folds=2
        )
    assert any("at a time that 1 subject passed" in str(each.message) for each in caught)
    assert_close(influence(result)[0, :, 0], [1, 0])
