"""Who enters which trial, and with what follow-up. Each case is worked out by hand."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi

# By person: the first period on the calendar, each period's treatment, and whether the last ends in
# the event. A person's marker in a period is that period's number.
PERSONS = {
    "never": (0, "......", False),
    "starts": (0, "..AAA", True),
    "returns": (0, "A...B.", False),
    "late": (3, ".A.", False),
}
ROWS = pd.DataFrame(
    (name, first, first + k, drug.replace(".", "none"), dies and k == len(course) - 1, first + k)
    for name, (first, course, dies) in PERSONS.items()
    for k, drug in enumerate(course)
).set_axis(["id", "entry", "period", "drug", "event", "marker"], axis=1)


def cohort_of(rows=ROWS, **options):
    options = {"time_varying": ["marker"], **options}
    return msi.Cohort.from_periods(rows, treatment="drug", origin="entry", **options)


def entries(trials):
    return {name: list(each.get_level_values(1)) for name, each in groups(trials)}


def groups(trials):
    return ((name, trials.ids[trials.ids.get_level_values(0) == name]) for name in PERSONS)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"every": 1}, [[0, 1, 2, 3, 4, 5], [0, 1, 2], [0], [3, 4]]),
        ({"every": 1, "washout": 2}, [[0, 1, 2, 3, 4, 5], [0, 1, 2], [0, 3, 4], [3, 4]]),
        ({"every": 1, "washout": 0}, [[0, 1, 2, 3, 4, 5], [0, 1, 2], [0, 2, 3, 4], [3, 4]]),
        ({"every": 2}, [[0, 1, 2], [0, 1], [0], [2]]),
        ({"at": [4, 2]}, [[0, 1], [0], [], [1]]),
        ({"every": 1, "eligible": "marker in [1, 2, 4]"}, [[1, 2, 4], [1, 2], [], [4]]),
        ({"every": 1, "eligible": lambda now: now["trial"] < 1}, [[0], [0], [0], []]),
    ],
)
def test_who_enters_which_trial(options, expected):
    assert list(entries(cohort_of().trials(**options)).values()) == expected


def test_follow_up_and_covariates_count_from_each_trials_start():
    trials = cohort_of().trials(every=1, washout=2, covariates=["trial", "calendar_time"])
    stays = trials.to_frame()
    stays = {key: each.drop(columns="id").to_numpy().tolist() for key, each in stays.groupby("id")}
    assert stays["never", 4] == [["untreated", 0, 2, "censored"]]
    assert stays["starts", 1] == [["untreated", 0, 1, "treated"], ["treated", 1, 4, "event"]]
    assert stays["returns", 3] == [["untreated", 0, 1, "treated"], ["treated", 1, 3, "censored"]]
    assert stays["late", 4] == [["untreated", 0, 0, "treated"], ["treated", 0, 2, "censored"]]
    for name in ("marker", "trial", "calendar_time"):
        assert trials.at_time_0()[name].tolist() == trials.ids.get_level_values("trial").tolist()
    assert (
        pd.Series(trials.clusters).groupby(trials.ids.get_level_values("id")).nunique().max() == 1
    )
    assert len(set(trials.clusters)) == 4


def test_a_column_that_marks_eligibility_is_not_adjusted_for():
    rows = ROWS.assign(open=(ROWS["period"] % 2 == 0) * 1)
    trials = cohort_of(rows, time_varying=["marker", "open"]).trials(every=1, eligible="open")
    assert list(entries(trials).values()) == [[0, 2, 4], [0, 2], [0], [4]]
    assert list(trials.at_time_0()) == ["marker"]


def test_trials_begin_on_dates_of_the_calendar():
    entry = pd.to_datetime(["2020-01-01", "2020-01-20", "2020-02-01"])
    frame = pd.DataFrame({"entry": entry, "event": [1, 0, 0]}, index=["a", "b", "c"])
    frame["time"] = pd.to_datetime(["2020-02-01", "2020-06-01", "2020-04-01"])
    frame["treatment_time"] = pd.to_datetime([None, "2020-02-01", None])
    cohort = msi.Cohort.from_frame(frame, origin="entry")
    for at in (pd.date_range("2020-01-01", periods=3, freq="MS"), [0, 31, 60]):
        trials = cohort.trials(at)
        # Treatment comes first in a tie, so "a" could still have started on the day of the event.
        assert trials.ids.tolist() == [("a", 0), ("a", 1), ("b", 1), ("c", 1), ("c", 2)]
        assert trials.to_frame().groupby("id")["exit"].max().tolist() == [31, 0, 121, 60, 31]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either at=.*or every="),
        ({"at": [0], "every": 1}, "either at=.*or every="),
        ({"every": 0}, "positive"),
        ({"every": 1e-4}, "over 2,000 trials.*unit"),
        ({"every": 0.5}, "whole numbers"),
        ({"at": ["2020-01-01"]}, "no calendar.*origin="),
        ({"every": 1, "washout": -1}, "washout="),
        ({"every": 1, "covariates": ["trail"]}, "Did you mean 'trial'"),
        ({"every": 1, "eligible": "age > 50"}, "no covariate 'age'.*time_varying="),
        ({"every": 1, "eligible": "marker > marker.mean()"}, "eligible= cannot use"),
        ({"every": 1, "eligible": "marker > 9"}, "Nobody is eligible.* marker > 9': 12 of 24"),
        ({"every": 1, "eligible": "marker"}, "'marker', which has values other than 0 and 1"),
        ({"at": [50]}, "Nobody is eligible.*'under observation': 4 of 4"),
        ({"at": [1, 5]}, "In none of the 3 person-trials.*'never yet treated': 3 of 8"),
    ],
)
def test_trials_that_cannot_be_made_say_why(options, message):
    with pytest.raises(msi.DataError, match=message):
        cohort_of().trials(**options)


def test_trials_come_last():
    trials = cohort_of().trials(every=1)
    with pytest.raises(msi.DataError, match="already"):
        trials.trials(every=1)
    with pytest.raises(msi.DataError, match="before calling trials"):
        trials.with_history(lag="marker")
    assert np.array_equal(trials.take([2, 0]).ids, trials.ids[[2, 0]])
