"""Tables as they are often kept. Each is read, or its message leads to the right cohort."""

import re

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from analysis_examples import estimate

pytestmark = pytest.mark.filterwarnings("error::msinterv.DataWarning")

NA = np.nan
# Subjects 1 and 3 have the event, so the risk by time 3 is a half.
ROWS = [(1, 0, 0, 0), (1, 1, 0, 1), (3, 0, 1, 0), (3, 1, 1, 0), (3, 2, 1, 1)]
ROWS += [(subject, period, 0, 0) for subject in (2, 4) for period in range(3)]
CLEAN = pd.DataFrame(ROWS, columns=["id", "period", "treated", "event"]).assign(
    age=lambda table: 50.0 + table["id"]
)


def in_intervals(table):
    return table.assign(start=table["period"], stop=table["period"] + 1)


def assert_clean(cohort, scale=1):
    expected = msi.Cohort.from_periods(CLEAN).to_frame()
    expected[["entry", "exit"]] *= scale
    pd.testing.assert_frame_equal(cohort.to_frame()[expected.columns], expected)


def with_rows(*rows):
    return pd.concat([pd.DataFrame(rows, columns=CLEAN.columns), CLEAN], ignore_index=True)


@pytest.mark.parametrize("treated", [NA, 0])
@pytest.mark.parametrize("missing", ["error", "drop"])
def test_rows_that_pad_a_table_after_the_event_are_left_out(treated, missing):
    padded = with_rows((1, 2, treated, NA, NA), (1, 3, treated, NA, NA), (3, 3, NA, NA, NA))
    options = {"covariates": ["age"], "missing": missing}
    cohort = msi.Cohort.from_periods(padded, **options)
    assert_clean(cohort)
    assert "left out: 3 rows" in cohort.notes[0]
    assert_clean(msi.Cohort.from_intervals(in_intervals(padded), **options))
    result = estimate(cohort, {"natural": msi.NaturalCourse()}, [3], learners="nelson_aalen")
    assert result.to_frame()["estimate"].item() == pytest.approx(0.5)


def test_padding_after_a_loss_to_follow_up_censors_where_it_begins():
    padded = with_rows((2, 3, NA, NA, NA), (2, 4, NA, NA, NA), (4, NA, NA, NA, NA))
    with pytest.warns(msi.DataWarning, match="censored where that row starts"):
        assert_clean(msi.Cohort.from_periods(padded, covariates=["age"]))


def test_an_event_that_is_carried_forward_is_not_to_be_moved_to_the_last_row():
    with pytest.raises(msi.DataError, match="first marked, remove the rows after that"):
        msi.Cohort.from_periods(with_rows((1, 2, 0, 1, 51)))


@pytest.mark.parametrize("argument", ["treated", "treatment"])
def test_a_treatment_that_is_blank_on_the_events_row_is_that_of_the_row_before(argument):
    table = CLEAN.assign(treated=CLEAN["treated"].mask(CLEAN["event"] == 1))
    with pytest.warns(msi.DataWarning, match="missing on the row of the event for 2 subjects"):
        cohort = msi.Cohort.from_periods(table, missing="drop", **{argument: "treated"})
    assert_clean(cohort)
    assert cohort.stopped is None


def test_dropping_is_not_advised_for_a_gap_during_follow_up_and_counts_the_events():
    table = CLEAN.assign(treated=CLEAN["treated"].mask(CLEAN.index == 3))
    with pytest.raises(msi.DataError, match="bias the risks") as error:
        msi.Cohort.from_periods(table)
    assert "drop" not in str(error.value)
    with pytest.warns(
        msi.DataWarning, match=r"Dropped 1 of 4 subjects. That removes 1 of 2 events"
    ):
        msi.Cohort.from_periods(table, missing="drop")


MODEL = msi.MultistateModel({"well": ["ill", "dead"], "ill": ["dead"]})
ONE_ROW = pd.DataFrame(
    {"id": [1, 2, 3, 4], "time": 2.0, "event": [1, 0, 1, 0], "treated": [0, 1] * 2}
)
ONE_ROW["state"], ONE_ROW["ill"] = ["dead", "censored"] * 2, NA


@pytest.mark.parametrize(
    "read",
    [
        lambda table, **more: msi.Cohort.from_frame(table, treated="treated", **more),
        lambda table, **more: msi.Cohort.from_transitions(table, MODEL, **more),
        lambda table, **more: msi.Cohort.from_stays(
            table, MODEL, stop="time", to_state="state", **more
        ),
        lambda table, **more: msi.Cohort.from_wide(
            table, MODEL, states={"ill": "ill", "dead": ("time", "event")}, **more
        ),
        lambda table, covariates, **more: msi.Cohort.from_frame(
            table, id="id", treated="treated"
        ).with_measurements(table.assign(time=0), columns=covariates, **more),
    ],
)
def test_every_layout_says_how_many_events_dropping_removes(read):
    table = ONE_ROW.assign(age=[NA, NA, 50, 60])
    with pytest.raises(msi.DataError, match="That removes 1 of 2 events"):
        read(table, covariates=["age"])
    with pytest.warns(msi.DataWarning, match="That removes 1 of 2 events"):
        read(table, covariates=["age"], missing="drop")


def test_baseline_values_may_stand_on_the_first_row_alone():
    table = CLEAN.assign(weight=CLEAN["id"], site=CLEAN["id"].map(dict(enumerate("xaabb"))))
    table.loc[table["period"] > 0, ["age", "site"]] = NA
    table["weight"] = table["weight"].where(table["period"] == 0)
    options = {"covariates": ["age", "site"], "weights": "weight", "cluster": "site"}
    for cohort in (
        msi.Cohort.from_periods(table[::-1], **options),
        msi.Cohort.from_intervals(in_intervals(table), **options),
    ):
        assert cohort.covariates.to_dict("list") == {"age": [51, 52, 53, 54], "site": [*"aabb"]}
        assert (cohort.weights.tolist(), cohort.clusters.tolist()) == ([1, 2, 3, 4], [0, 0, 1, 1])


def test_a_value_that_is_first_known_later_is_no_baseline_value():
    table = CLEAN.assign(age=CLEAN["age"].mask((CLEAN["id"] == 2) & (CLEAN["period"] == 0)))
    with pytest.raises(msi.DataError, match="'age' is missing for 1 subject: id 2"):
        msi.Cohort.from_periods(table, covariates=["age"])


def test_periods_in_steps_of_three_are_named():
    table = CLEAN.assign(period=3 * CLEAN["period"])
    with pytest.raises(msi.DataError, match=r"steps of 3.*from_intervals.* 3 more as the stop"):
        msi.Cohort.from_periods(table)
    assert_clean(
        msi.Cohort.from_intervals(table.assign(stop=table["period"] + 3), start="period"), 3
    )


def test_months_as_yyyymm_are_named_with_a_formula_that_numbers_them():
    frame = CLEAN.assign(period=np.array([201911, 201912, 202001])[CLEAN["period"]])
    with pytest.raises(msi.DataError, match="form YYYYMM") as error:
        msi.Cohort.from_periods(frame)
    formula = re.search(", as (12 .*) does", str(error.value))[1]
    with pytest.warns(msi.DataWarning, match="runs from time 0 to time 1"):
        assert_clean(msi.Cohort.from_periods(frame.assign(period=eval(formula))))


def test_subjects_who_begin_in_different_periods_are_told_of_origin():
    frame = CLEAN.assign(period=CLEAN["period"] + 5 * (CLEAN["id"] - 1))
    with pytest.raises(msi.DataError, match="calendar time, pass origin=") as error:
        msi.Cohort.from_periods(frame)
    origin = re.search(r"origin='(\w+)'", str(error.value))[1]
    assert_clean(msi.Cohort.from_periods(frame, origin=origin))


def test_intervals_that_include_both_their_ends_are_named():
    days = pd.to_timedelta(30 * CLEAN["period"], "D")
    entry, day = pd.Timestamp("2020-01-01"), pd.Timedelta(days=1)
    dated = CLEAN.assign(entry=entry, start=entry + days, stop=entry + days + 29 * day)
    with pytest.raises(msi.DataError, match=r"both their ends. If these do, add 1 day to 'stop'"):
        msi.Cohort.from_intervals(dated, origin="entry")
    assert_clean(
        msi.Cohort.from_intervals(dated.assign(stop=dated["stop"] + day), origin="entry"), 30
    )
    numbered = CLEAN.assign(start=30 * CLEAN["period"] + 1, stop=30 * CLEAN["period"] + 30)
    with pytest.raises(msi.DataError, match="If these do, subtract 1 from 'start'"):
        msi.Cohort.from_intervals(numbered)
    assert_clean(msi.Cohort.from_intervals(numbered.assign(start=numbered["start"] - 1)), 30)


@pytest.mark.parametrize("outside", ["error", "ignore"])
@pytest.mark.parametrize(("program", "new_year"), [("Excel", 43831), ("SAS", 21915), ("R", 18262)])
def test_day_numbers_in_a_table_of_visits_are_named_and_never_ignored(program, new_year, outside):
    people = ONE_ROW.assign(entry=pd.Timestamp("2020-01-01"), time=pd.Timestamp("2020-12-31"))
    cohort = msi.Cohort.from_frame(people, id="id", origin="entry", treated="treated")
    table = pd.DataFrame({"id": [1, 2, 3, 4, 1], "time": new_year + np.array([0, 0, 0, 0, 30])})
    table["lab"] = np.arange(5.0)
    with pytest.raises(msi.DataError, match=f"day numbers of {program}") as error:
        cohort.with_measurements(table, columns=["lab"], outside=outside)
    dates = eval(
        re.search(r"with (pandas.*)\.$", str(error.value))[1], {"pandas": pd, "table": table}
    )
    measured = cohort.with_measurements(table.assign(time=dates), columns=["lab"])
    assert measured.history.time.tolist() == [0, 30, 0, 0, 0]


@pytest.mark.parametrize("units", ["-,-,-,-,-", "-,months,-,-,-", ",-,-,-,years"])
def test_a_row_of_units_may_have_dashes(units, tmp_path):
    header, rows = CLEAN.to_csv(index=False).split("\n", 1)
    (tmp_path / "a.csv").write_text(f"{header}\n{units}\n{rows}")
    with pytest.warns(msi.DataWarning, match="row 2 .* was left out as their labels or units"):
        table = msi.read_table(tmp_path / "a.csv")
    assert_clean(msi.Cohort.from_periods(table, covariates=["age"]))


@pytest.mark.parametrize(
    ("one", "other", "alike"),
    [
        ("warfarin", "Warfarin.", True),
        ("warfarin", "**warfarin**", True),
        ("ab", "\uff41\uff42", True),
        ("none", "none.", True),
        ("A", "A+", False),
        ("1.5 mg", "15 mg", False),
    ],
)
def test_a_slip_in_a_treatments_label_is_no_silent_switch(one, other, alike, recwarn):
    rows = pd.DataFrame({"id": [1, 1, 2], "period": [0, 1, 0], "event": [0, 1, 0]})
    msi.Cohort.from_periods(rows.assign(drug=[one, other, "B"]), treatment="drug")
    assert any(f"{other!r}" in str(each.message) for each in recwarn) == alike
