"""Covariates that change: in intervals, in periods, and in a table of measurements."""

import numpy as np
import pandas as pd
import pytest

from msinterv import Cohort, DataError, DataWarning

NA = np.nan


def rows(**changes):
    columns = {
        "id": ["a", "a", "a", "b", "b"],
        "start": [0, 1, 2, 0, 1],
        "stop": [1, 2, 3, 1, 2],
        "treated": [0, 1, 1, 0, 0],
        "event": [0, 0, 1, 0, 0],
        "age": [50, 50, 50, 60, 60],
        "cd4": [500, NA, 300, 400, 350],
        "stage": ["I", "II", None, "I", "III"],
    }
    return pd.DataFrame(columns | changes)


def history(cohort):
    found = cohort.history
    return found.values.assign(id=cohort.ids[found.subject], time=found.time).to_dict("list")


def patients(**options):
    frame = pd.DataFrame({"id": [7, 3], "time": [10, 0.3], "event": [1, 0], "tx": [4, NA]})
    return Cohort.from_frame(frame, id="id", treatment_time="tx", **options)


def labs(*visits):
    return pd.DataFrame(visits, columns=["id", "time", "egfr"])


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [4, 2, 0, 3, 1]])
def test_values_hold_from_the_start_of_their_row_and_carry_forward(order):
    frame = rows().iloc[order]
    cohort = Cohort.from_intervals(frame, covariates=["age"], time_varying=["cd4", "stage"])
    assert history(cohort) == {
        "id": ["a", "a", "a", "b", "b"],
        "time": [0, 1, 2, 0, 1],
        "cd4": [500, 500, 300, 400, 350],
        "stage": ["I", "II", "II", "I", "III"],
    }
    assert list(cohort.covariates) == ["age"]
    assert cohort.stopped is None
    assert "Changing: cd4, stage (3 levels); recorded at 2.5 times a subject" in repr(cohort)


def test_no_value_is_filled_from_the_future():
    frame = rows(cd4=[NA, 1, 2, 3, 4], age=[50, 50, 50, 60, 60])
    with pytest.raises(DataError, match=r"'cd4' has no value at time 0 for 1 subject: id 'a'"):
        Cohort.from_intervals(frame, time_varying=["cd4"])
    with pytest.warns(DataWarning, match="Dropped 1 of 2"):
        cohort = Cohort.from_intervals(frame, time_varying=["cd4"], missing="drop")
    assert history(cohort) == {"id": ["b", "b"], "time": [0, 1], "cd4": [3, 4]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["age"], "time_varying": ["age"]}, "also in covariates="),
        ({"time_varying": ["treated"]}, "it is the treatment. Take it out of time_varying="),
        ({"time_varying": ["time_left"]}, "cannot be named 'time_left'"),
        ({"covariates": ["time_left"]}, "changes between rows.*time_varying="),
    ],
)
def test_a_column_in_the_wrong_argument_is_refused(options, message):
    with pytest.raises(DataError, match=message):
        Cohort.from_intervals(rows(time_left=range(5)), **options)


def test_treatment_stops_at_the_first_untreated_row_after_it():
    with pytest.warns(DataWarning, match="stops .* 1 subject: id 'a'.*only Sustained"):
        cohort = Cohort.from_intervals(rows(treated=[1, 0, 1, 0, 1]))
    assert cohort.sojourns["treated"].entry.tolist() == [0, 1]
    assert cohort.stopped.tolist() == [1, np.inf]
    assert "Treatment stops for 1 subject" in repr(cohort)


def test_period_k_runs_from_k_to_k_plus_one():
    cohort = Cohort.from_periods(rows(), period="start", time_varying=["cd4"])
    assert cohort.to_frame().to_numpy().tolist() == [
        ["a", "untreated", 0, 1, "treated"],
        ["a", "treated", 1, 3, "event"],
        ["b", "untreated", 0, 2, "censored"],
    ]
    assert (cohort.in_periods, cohort.ties, cohort.ties_known) == (True, "treatment_last", True)


@pytest.mark.parametrize(
    ("period", "note"),
    [([1, 2, 3, 1, 2], "begins at 1"), ([2001, 2002, 2003, 2005, 2006], "their own first")],
)
def test_periods_that_begin_elsewhere_count_from_the_first(period, note):
    frame = rows(period=period)
    with pytest.warns(DataWarning, match=note):
        cohort = Cohort.from_periods(frame)
    assert cohort.to_frame()["exit"].tolist() == [1, 3, 2]
    cohort = cohort.with_measurements(frame, time="period", columns=["cd4"])
    assert history(cohort)["time"] == [0, 2, 0, 1]


@pytest.mark.parametrize(
    ("period", "message"),
    [
        ([0, 1, 2, 1, 2], "begins after period 0 for 1 subject: id 'b'.*origin="),
        ([0, 1, 3, 0, 1], "gap in column 'period'"),
        ([0, 1, 1, 0, 1], "overlap in column 'period'"),
        ([0, 0.5, 1, 0, 1], "must number the periods"),
        ([-1, 0, 1, 0, 1], "before 0"),
    ],
)
def test_broken_periods_are_refused(period, message):
    with pytest.raises(DataError, match=message):
        Cohort.from_periods(rows(period=period))


def test_a_measurement_inside_a_period_counts_from_the_next():
    table = labs(("a", 0, 1), ("a", 0.2, 2), ("a", 0.7, 3), ("b", 0, 4))
    with pytest.warns(DataWarning, match="inside a period"):
        cohort = Cohort.from_periods(rows(), period="start").with_measurements(
            table, columns="egfr"
        )
    assert history(cohort) == {"id": ["a", "a", "b"], "time": [0, 1, 0], "egfr": [1, 3, 4]}


def test_measurements_follow_the_cohorts_order_and_its_exact_times():
    table = labs(("3", 0.1 + 0.2, 5), ("7", 4, 3), ("7", -9, 1), ("3", 0, 4), ("7", -2, 2))
    cohort = patients().with_measurements(table, columns=["egfr"])
    assert history(cohort) == {"id": [7, 7, 3, 3], "time": [0, 4, 0, 0.3], "egfr": [2, 3, 4, 5]}
    cohort = cohort.with_history(lag="egfr", first="egfr", since="egfr").take(np.array([1, 0]))
    now = cohort.history.at(np.arange(4), np.array([0.25, 0.3, 1, 6]))
    assert now["egfr_lag"].tolist() == [4, 4, 1, 2]
    assert now["egfr_since"].tolist() == [0.25, 0, 3, 2]
    assert cohort.covariates["egfr_first"].tolist() == [4, 2]


def test_each_column_remembers_its_own_measurements():
    cohort = Cohort.from_intervals(rows(), time_varying=["cd4", "stage"])
    table = labs(("a", 0, 1), ("a", 1.5, 2), ("b", 0, 3))
    cohort = cohort.with_measurements(table, columns=["egfr"])
    found = history(cohort.with_history(lag=["cd4", "stage", "stage_lag"], since=["cd4", "egfr"]))
    assert found["time"] == [0, 1, 1.5, 2, 0, 1]
    assert found["egfr"] == [1, 1, 2, 2, 3, 3]
    assert found["cd4_lag"] == [500, 500, 500, 500, 400, 400]
    assert found["stage_lag"] == found["stage_lag_lag"] == ["I"] * 6
    assert found["cd4_since"] == [0, 0, 0, 2, 0, 1]
    assert found["egfr_since"] == [0, 0, 1.5, 1.5, 0, 0]


@pytest.mark.parametrize(
    "origin",
    [
        ["01/02/2020", "03/02/2020"],
        [20200201, 20200203],
        pd.to_datetime(["2020-02-01", "2020-02-03"]),
    ],
)
@pytest.mark.parametrize(
    "when",
    [["2020-01-30", "2020-02-11", "2020-02-03"], [20200130, 20200211, 20200203], [-2, 10, 0]],
)
def test_dates_count_from_each_subjects_origin(origin, when):
    frame = pd.DataFrame({"start": origin, "time": "25/03/2020", "event": 1, "treatment_time": NA})
    table = pd.DataFrame({"id": [0, 0, 1], "time": when, "egfr": [1, 2, 3]})
    cohort = Cohort.from_frame(frame, origin="start").with_measurements(table, columns=["egfr"])
    assert history(cohort.with_history(since="egfr"))["egfr_since"] == [-2, 10, 0]


@pytest.mark.parametrize(
    ("extra", "message", "option", "values"),
    [
        (
            (7, 11, 9),
            "after the end of follow-up for 1 subject: id 7",
            {"outside": "ignore"},
            [1, 2],
        ),
        ((8, 0, 9), "not in the cohort for 1 subject: id 8", {"outside": "ignore"}, [1, 2]),
    ],
)
def test_rows_outside_the_cohort_are_refused_or_noted(extra, message, option, values):
    table = labs((7, 0, 1), (3, 0, 2), extra)
    with pytest.raises(DataError, match=f'{message}.*outside="ignore"'):
        patients().with_measurements(table, columns=["egfr"])
    with pytest.warns(DataWarning, match=f"{message}.*Left out 1 row"):
        cohort = patients().with_measurements(table, columns=["egfr"], **option)
    assert history(cohort)["egfr"] == values
    assert len(cohort.notes) == 1


def test_two_values_at_one_time_need_a_choice():
    table = labs((7, 0, 4), (3, 0, 2), (7, 0, 1), (3, 0, 2))
    with pytest.raises(DataError, match=r"two values at one time for 1 subject: id 7.*repeated="):
        patients().with_measurements(table, columns=["egfr"])
    for repeated, value in [("mean", 2.5), ("last", 1)]:
        cohort = patients().with_measurements(table, columns=["egfr"], repeated=repeated)
        assert history(cohort)["egfr"] == [value, 2]


@pytest.mark.parametrize("others", [[], [(7, 1, "late")]])
def test_a_subject_without_a_first_measurement_is_refused_or_dropped(others):
    table = labs((3, 0, "low"), (3, 0.1, "high"), *others)
    with pytest.raises(DataError, match=r'1 subject: id 7.*missing="drop"'):
        patients().with_measurements(table, columns=["egfr"])
    with pytest.warns(DataWarning, match="Dropped 1 of 2"):
        cohort = patients().with_measurements(table, columns=["egfr"], missing="drop")
    assert history(cohort) == {"id": [3, 3], "time": [0, 0.1], "egfr": ["low", "high"]}
    assert cohort.history.values["egfr"].cat.categories.tolist() == ["high", "low"]


def test_a_history_needs_a_measured_covariate_and_a_free_name():
    cohort = Cohort.from_intervals(rows(cd4_first=1), covariates="cd4_first", time_varying="cd4")
    with pytest.raises(DataError, match="Did you mean 'cd4'"):
        cohort.with_history(lag=["CD4"])
    with pytest.raises(DataError, match="already has a baseline covariate 'cd4_first'"):
        cohort.with_history(first=["cd4"])
    with pytest.raises(DataError, match="no covariates that change"):
        patients().with_history(lag=["cd4"])


def test_measurements_on_another_scale_than_the_cohort_do_not_pass_in_silence():
    frame = pd.DataFrame({"age": [50], "time": [60], "event": [1], "treatment_time": [NA]})
    cohort = Cohort.from_frame(frame, origin="age")
    by_age = cohort.with_measurements(labs((0, 50, 1), (0, 54, 2)), columns="egfr")
    assert history(by_age)["time"] == [0, 4]
    with pytest.warns(DataWarning, match="No time in column 'time' is after the start"):
        cohort.with_measurements(labs((0, 0, 1), (0, 4, 2)), columns="egfr")
    with pytest.raises(DataError, match="Read the cohort with origin="):
        patients().with_measurements(labs((7, "2020-01-01", 1)), columns="egfr")


@pytest.mark.parametrize(
    ("starts", "lags", "since"),
    [
        ([0, 0.7, 1.1, 2.9, 3.2], [5, 5, 5, 6, 6], [0, 0, 0.4, 0, 0.3]),
        ([0, 1, 2, 3, 3.2], [5, 5, 6, 6, 6], [0, 0, 0, 0, 0.2]),
    ],
    ids=["irregular", "monthly"],
)
def test_a_row_that_is_only_split_is_no_new_measurement(starts, lags, since):
    rows = pd.DataFrame({"id": 1, "start": starts, "stop": [*starts[1:], 4], "event": 0})
    rows = rows.assign(treated=[0, 0, 0, 0, 1], cd4=[5, 6, 6, 7, 7])
    cohort = Cohort.from_intervals(rows, time_varying="cd4").with_history(lag="cd4", since="cd4")
    now = cohort.history.at(cohort.history.time.searchsorted(starts, "right") - 1, np.array(starts))
    assert now["cd4_lag"].tolist() == lags
    np.testing.assert_allclose(now["cd4_since"], since)
