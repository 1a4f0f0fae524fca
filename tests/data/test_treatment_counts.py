"""How a cohort with labelled treatments describes itself, on a table small enough to count."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from display_examples import quietly
from msinterv.data.imputation.predictors import from_follow_up

# A subject's treatment in each period, with "-" for none.
COURSES = ["AA-A-", "AB", "B-B", "--B", "--", "A"]
AGES = [40, 50, 60, 70, 80, 90]


def read(courses=COURSES):
    rows = [
        (id, period, drug.replace("-", "none"), int(id == period == 1), AGES[id % 6])
        for id, course in enumerate(courses)
        for period, drug in enumerate(course)
    ]
    frame = pd.DataFrame(rows, columns=["id", "period", "drug", "event", "age"])
    return quietly(msi.Cohort.from_periods, frame, treatment="drug", covariates=["age"])


def test_each_change_is_counted_with_those_who_make_it():
    assert read().treatment_counts().to_numpy().tolist() == [
        ["at time 0", None, "none", 2, 2],
        ["at time 0", None, "A", 3, 3],
        ["at time 0", None, "B", 1, 1],
        ["start", "none", "B", 1, 1],
        ["stop", "A", "none", 2, 1],
        ["stop", "B", "none", 1, 1],
        ["restart", "none", "A", 1, 1],
        ["restart", "none", "B", 1, 1],
        ["switch", "A", "B", 1, 1],
    ]


def test_the_print_out_has_a_line_for_each_kind_of_change():
    assert repr(read()).splitlines()[-5:] == [
        "  At time 0: none (2), A (3), B (1)",
        "  Later starts: B (1)",
        "  Stops: A (2), B (1)",
        "  Restarts: A (1), B (1)",
        "  Switches: A -> B (1)",
    ]


def test_an_indicator_is_counted_too():
    frame = pd.DataFrame({"time": 5, "event": [1, 0, 1], "treatment_time": [0, 2, None]})
    counts = msi.Cohort.from_frame(frame).treatment_counts()
    assert counts[["change", "target", "count"]].to_numpy().tolist() == [
        ["at time 0", False, 2],
        ["at time 0", True, 1],
        ["start", True, 1],
    ]


def test_the_baseline_table_goes_by_the_treatment_at_time_0():
    table = read().baseline_table()
    assert list(table.columns[2:]) == ["All", "On A", "On B", "Not treated"]
    assert table.iloc[0, 2:].tolist() == ["6", "3", "1", "2"]
    assert [float(each.split()[0]) for each in table.iloc[1, 2:]] == [65, 60, 60, 75]


def test_if_nobody_is_treated_at_time_0_it_goes_by_the_first_start():
    table = read(["-AB", "-B", "--A", "--"]).baseline_table()
    assert table.iloc[0, 3:].to_dict() == {
        "Started on A": "2",
        "Started on B": "1",
        "Not treated": "1",
    }


def test_a_small_arm_cannot_be_worked_out_from_the_others():
    table = read(["AA"] * 12 + ["BB"] * 8 + ["CC"] * 2).baseline_table(min_count=5)
    assert table.iloc[0, 2:].tolist() == ["22", "12", "*", "<5"]


@pytest.mark.parametrize(
    "column",
    [
        pytest.param([1, 1, 0, 0, 0, 1], id="on A at time 0"),
        pytest.param([0, 0, 1, 1, 0, 0], id="first started B"),
        pytest.param([2, 0, 0, 0, 0, 0], id="stops of A"),
        pytest.param([0, 1, 0, 0, 0, 0], id="switches to B"),
        pytest.param([3, 1, 0, 0, 0, 1], id="time on A"),
    ],
)
def test_imputation_knows_the_course_of_treatment(column):
    predictors = np.hstack(from_follow_up(read(), np.empty((6, 0))))
    assert column in predictors.T.tolist()
