"""The ways to give a time: durations, a window's two ends, and one exact month."""

import datetime

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from analysis_examples import assert_close, column, estimate, influence
from msinterv.engine import by_recursion
from warning_examples import NEVER, followed_along_history, read, rounded, told, years

DURATIONS = [
    lambda days: pd.Timedelta(days=days),
    lambda days: datetime.timedelta(days=days),
    lambda days: np.timedelta64(24 * days, "h"),
    lambda days: np.timedelta64(days * 86_400 * 10**9, "ns"),
]
MONTHS = read(rounded(years(1000, seed=10), 12), ties="treatment_last")


def every_intervention(time):
    return [
        msi.TreatFromStart(time(30), tau=time(20)),
        msi.TreatInWindow(time(30), time(10)),
        msi.TreatInWindow.between(time(30), time(60)),
        msi.TreatInSmoothWindow(time(30), time(10)),
        msi.TreatAt(time(30)),
        msi.DelayUntil(time(30)),
        msi.StopAfter(time(30)),
        msi.TreatUniformly(time(0), time(30)),
        msi.TreatBy(time(30), last=time(10)),
        msi.TreatWhen("x > 0", within=time(30)),
    ]


@pytest.mark.parametrize("duration", DURATIONS)
def test_a_duration_in_an_intervention_is_days(duration):
    assert every_intervention(duration) == every_intervention(float)


@pytest.mark.parametrize(
    "times",
    [
        *([duration(30), 90] for duration in DURATIONS),
        pd.to_timedelta([30, 90], "D"),
        pd.Series(pd.to_timedelta([30, 90], "D")),
        np.array([30, 90], dtype="timedelta64[D]"),
    ],
)
def test_so_is_one_in_the_report_times(times):
    assert estimate(msi.datasets.stanford(), NEVER, times).times.tolist() == [30, 90]


@pytest.mark.parametrize(
    ("time", "words"),
    [
        (np.timedelta64(3, "M"), "in days"),
        (pd.Timestamp("2020-01-01"), "counted from entry"),
        (np.datetime64("2020-01-01", "ns"), "counted from entry"),
        ("soon", "must be a number"),
        (pd.Timedelta(days=-1), "at least 0"),
        (np.timedelta64("NaT"), "at least 0"),
    ],
)
def test_what_is_no_time_is_refused(time, words):
    with pytest.raises(msi.DataError, match=words):
        msi.DelayUntil(time)


def test_between_gives_a_window_by_its_ends():
    assert msi.TreatInWindow.between(60, 120).window == (60, 120)
    for ends in [(120, 60), (-1, 60), (60, np.inf)]:
        with pytest.raises(msi.DataError, match="start <= end"):
            msi.TreatInWindow.between(*ends)


@pytest.mark.parametrize("history", [False, True])
def test_a_month_in_which_many_start_gets_a_one_step_estimate(history):
    cohort = followed_along_history(MONTHS) if history else MONTHS
    at = msi.TreatAt(3)
    choices = {
        "window": msi.TreatInWindow.between(3, 3),
        "at": at,
        "sustained": msi.Sustained(at),
        "rule": msi.ByCovariates(lambda rows: rows["x"] > -9, {True: at}),
    }
    result = estimate(cohort, choices, [12])
    assert_close(influence(result)[1:], influence(result)[0], 1e-6)
    assert result.interventions["at"] == "Treatment starts at exactly time 3"
    assert "no probability" not in " ".join(repr(result).split())


def test_a_window_holds_the_same_months_wherever_between_them_it_ends():
    """Those who are treated and die in one month are read as treated half a month earlier."""
    ends = [(3, 4), (2.5, 4.5), (2.75, 4.75), (2.25, 4.25)]
    windows = {str(each): msi.TreatInWindow.between(*each) for each in ends}
    values = influence(estimate(MONTHS, windows, [12]))
    assert_close(values[1:], values[0], 1e-6)


def test_where_a_stratum_lacks_that_month_the_plug_in_is_kept():
    frame = rounded(years(1000, seed=10), 12).assign(site=np.arange(1000) % 2)
    frame.loc[(frame["site"] == 1) & (frame["treatment_time"] == 3), "treatment_time"] = 2
    learner = msi.get_learner("nelson_aalen", strata=["site"])
    assert (frame["treatment_time"] == 3).sum() >= 10
    cohort = read(frame, ties="treatment_first")
    result = estimate(cohort, {"at": msi.TreatAt(3)}, [12], learners=learner, bootstrap=3)
    assert np.isnan(column(result, "one_step")).all()
    assert not told(result)


def test_the_other_strategies_are_not_evaluated_again_for_that_plug_in(monkeypatch):
    frame = rounded(years(1000, seed=10), 12).assign(site=np.arange(1000) % 2)
    frame.loc[(frame["site"] == 1) & (frame["treatment_time"] == 3), "treatment_time"] = 2
    cohort = read(frame, ties="treatment_first")
    options = {"learners": msi.get_learner("nelson_aalen", strata=["site"]), "bootstrap": 3}
    asked, parts = [], by_recursion.parts

    def recording(analysis, fits):
        if analysis.cohort is cohort:
            asked.extend(each.name for each in analysis.targets.strategies)
        return parts(analysis, fits)

    monkeypatch.setattr(by_recursion, "parts", recording)
    both = estimate(cohort, {"at": msi.TreatAt(3)} | NEVER, [12], **options)
    assert asked == ["at", "never", "at"]
    alone = [estimate(cohort, each, [12], **options) for each in ({"at": msi.TreatAt(3)}, NEVER)]
    for name in "estimate", "se":
        assert_close(column(both, name), np.vstack([column(each, name) for each in alone]))
