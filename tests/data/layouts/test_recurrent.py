"""Events that recur: reading their counts, and the estimates of a cohort worked out by hand."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

# Subject 1 has two admissions on day 2, and subject 2 one on day 0 and two on day 3, in two rows.
ROWS = pd.DataFrame(
    [
        (1, 0, 2, 0, 2, 0),
        (1, 2, 4, 1, 1, 1),
        (2, 0, 0, 0, 1, 0),
        (2, 0, 3, 0, 1, 0),
        (2, 3, 3, 0, 1, 0),
        (2, 3, 6, 0, 0, 0),
        (3, 0, 6, 0, 0, 1),
    ],
    columns=["id", "start", "stop", "event", "admitted", "fell"],
).assign(drug=lambda rows: np.where(rows["id"] == 1, "A", "none"))


def cohort_of(rows=ROWS, **options):
    options = {"treatment": "drug", "recurrent": ["admitted", "fell"], **options}
    return msi.Cohort.from_intervals(rows, **options)


@pytest.mark.parametrize(
    ("estimand", "outcome", "expected"),
    [
        ("mean_count", "admitted", [1 / 3, 3 / 3, 5 / 3, 6 / 3]),
        ("mean_count", "fell", [0, 0, 0, 2 / 3]),
        ("while_alive", "admitted", [1 / 3, 3 / 6, 5 / 9, 6 / 16]),
        ("risk", "admitted", [1 / 3, 2 / 3, 2 / 3, 2 / 3]),
        ("risk", None, [0, 0, 0, 1 / 3]),
    ],
)
def test_without_loss_the_natural_course_is_the_cohorts_own_mean(estimand, outcome, expected):
    chosen, shuffled = {"it": msi.NaturalCourse()}, ROWS.sample(frac=1, random_state=0)
    result = msi.estimate(
        cohort_of(shuffled), chosen, [1, 2, 3, 6], estimand=estimand, outcome=outcome
    )
    np.testing.assert_allclose(result.to_frame()["estimate"], expected, atol=1e-7)


def test_the_count_so_far_is_a_covariate_and_trials_count_only_later_events():
    rows = pd.concat([ROWS, ROWS[ROWS["id"] == 2].assign(id=4, drug=["none"] * 3 + ["A"])])
    trials = cohort_of(rows).trials([0, 3], eligible="admitted >= 1")
    assert trials.ids.tolist() == [(2, 0), (2, 1), (4, 0), (4, 1)]
    assert trials.at_time_0()["admitted"].tolist() == [1, 3, 1, 3]
    assert trials.recurrences["admitted"].by(np.array([3.0]), 4).tolist() == [[3, 0, 3, 0]]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS.assign(admitted=[0, 0, 0, -1, 0, 0, 0]), {}, "negative or fractional.*id 2"),
        (ROWS.assign(admitted=[0, 0.5, 0, 0, 0, 0, 0]), {}, "negative or fractional.*id 1"),
        (ROWS.assign(admitted=[0, 0, 0, 0, 0, 0, None]), {}, "missing.*id 3.*fill in 0"),
        (pd.concat([ROWS, ROWS[1:2].assign(start=4, stop=5, event=0)]), {}, "after an event.*id 1"),
        (
            pd.concat([ROWS, ROWS[1:2].assign(start=4, stop=5, event=np.nan, drug=None)]),
            {},
            "event after the end of follow-up.*id 1",
        ),
        (ROWS, {"recurrent": ["event"]}, "cannot be both"),
        (ROWS, {"time_varying": ["fell"]}, "count so far is adjusted for"),
        (ROWS, {"ties": "treatment_first"}, "Leave out ties="),
    ],
)
def test_counts_that_cannot_be_right_say_whose(rows, options, message):
    with pytest.raises(msi.DataError, match=message):
        cohort_of(rows, **options)


def test_a_running_total_is_not_taken_for_counts_without_a_word():
    rows = pd.DataFrame({"id": np.arange(30).repeat(4), "period": np.tile(range(4), 30)})
    rows = rows.assign(event=0, treated=rows["id"] % 2, admitted=rows["period"])
    with pytest.warns(msi.DataWarning, match="running total"):
        msi.Cohort.from_periods(rows, recurrent="admitted")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimand": "mean_count"}, r"one of \['admitted', 'fell'\]"),
        ({"estimand": "mean_count", "outcome": "event"}, "A count needs outcome="),
        ({"estimand": "time_lost", "outcome": "fell"}, "can happen again"),
        ({"outcome": "admited"}, "Did you mean 'admitted'"),
    ],
)
def test_an_estimand_that_does_not_suit_the_outcome_says_which_would(options, message):
    with pytest.raises(msi.DataError, match=message):
        msi.estimate(cohort_of(), {"it": msi.NaturalCourse()}, 3, **options)


def test_a_window_drawn_at_baseline_counts_the_events_before_and_after_its_start():
    rng, n = np.random.default_rng(4), 8000
    rows = pd.DataFrame({"id": np.arange(n).repeat(4), "period": np.tile(range(4), n), "event": 0})
    rows["treated"] = pd.Series(rng.random(4 * n) < 0.3).groupby(rows["id"]).cummax()
    rows["admitted"] = rng.poisson(np.where(rows["treated"], 0.2, 1.0))
    cohort = msi.Cohort.from_periods(rows, recurrent="admitted")
    result = msi.estimate(cohort, {"it": msi.TreatInWindow(1.5, 0.5)}, 4, estimand="mean_count")
    # The start is in period 1 or 2, at odds of 1 to 0.7.
    truth, row = np.average([1.6, 2.4], weights=[1, 0.7]), result.to_frame().iloc[0]
    assert abs(row["estimate"] - truth) < 3 * row["se"] < 0.1
    assert result.warnings == ()
