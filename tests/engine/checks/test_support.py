"""Thin support and no events: whom and when a warning names, and when there is none."""

import re

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from analysis_examples import column, estimate
from warning_examples import NATURAL, NEVER, followed_along_history, read, told, years

EARLY = {"early": msi.TreatFromStart(0.5)}


def one_stands_for_many():
    """30 of 100 have x = 1, and all of them but one are treated at once."""
    frame = pd.DataFrame({"x": np.arange(100) < 30, "time": 20.0, "event": False})
    frame["treatment_time"] = np.where(np.arange(100) < 29, 0.0, np.nan)
    frame.loc[90:, ["time", "event"]] = 0.5, True
    return read(frame, ties="treatment_first")


@pytest.mark.parametrize(
    ("times", "words"),
    [([3, 5, 7, 9], "at times 3, 5, 7 and 9"), (range(1, 15), "from time 1 on")],
)
def test_a_heavy_weight_is_named_at_every_time(times, words):
    learner = msi.get_learner("nelson_aalen", strata=["x"])
    result = estimate(one_stands_for_many(), NEVER, times, learners=learner)
    assert told(result, f"{words} one subject stands for up to 30% of the cohort")


def test_followers_with_no_events_get_a_warning_that_only_their_contrasts_carry():
    frame = pd.DataFrame({"time": np.repeat([10, 4, 10], [12, 6, 54])})
    frame = frame.assign(event=frame["time"] < 10, treatment_time=[0.0] * 12 + [np.nan] * 60)
    result = estimate(read(frame), {"early": msi.TreatFromStart(0)} | NEVER | NATURAL, [5, 8])
    (message,) = told(result)
    assert "'early': at times 5 and 8 nobody who followed it has had an event." in message
    assert result.contrast("early", "never").warnings == result.warnings
    assert not result.contrast("natural", "never").warnings


@pytest.mark.parametrize(
    ("change", "history"),
    [(EARLY["early"], False), (msi.TreatAt(0.3), False), (msi.TreatBy(0.5, last=0.4), True)],
    ids=["window", "plug-in", "history"],
)
@pytest.mark.parametrize("estimand", ["risk", "rmst"])
def test_events_before_treatment_do_not_hide_that_none_came_after(change, history, estimand):
    cohort = read(years(400, seed=3, after=0))
    cohort = followed_along_history(cohort) if history else cohort
    result = estimate(cohort, {"mine": change} | NEVER, [2], estimand=estimand, bootstrap=2)
    (message,) = told(result, "No events")
    assert re.search("'mine': at time 2 nobody.* has had an event after treatment", message)


@pytest.mark.parametrize("deaths", [0, 1])
def test_one_event_after_treatment_is_found_in_the_last_of_many_blocks(deaths, monkeypatch):
    monkeypatch.setattr("msinterv.engine.by_recursion.block_size", lambda _: 50)
    last = pd.DataFrame({"time": [1.0], "event": deaths > 0, "treatment_time": 0.4, "x": 0.0})
    frame = pd.concat([years(400, seed=3, after=0), last], ignore_index=True)
    result = estimate(read(frame), EARLY, [2])
    assert len(told(result, "has had an event after treatment")) == 1 - deaths


def test_what_cannot_happen_is_not_missed():
    cohort = read(years(300, seed=3))
    assert not estimate(cohort, NEVER, [0, 1]).warnings
    assert not estimate(cohort, NEVER, [1], estimand="occupation", outcome="treated").warnings


def test_another_estimand_has_its_own_warnings():
    frame = years(400, seed=4)
    cause = np.where(frame["time"] > 2, "relapse", "death")
    frame["event"] = np.where(frame["event"], cause, "censored")
    cohort = read(frame.assign(twice=2 * frame["x"]), censored="censored")
    deaths = estimate(cohort, NATURAL, [1], outcome="death")
    with pytest.warns(msi.SupportWarning, match="No events for 'natural'") as caught:
        relapses = deaths.for_estimand(outcome="relapse")
    assert len(caught) == 1
    assert told(relapses) == told(estimate(cohort, NATURAL, [1], outcome="relapse"))
    assert told(relapses.for_estimand(outcome="death")) == told(deaths) == told(deaths, "twice")


def waiting_list(n):
    """A transplant ends follow-up."""
    frame = years(n, seed=5, censoring=0.05)
    state = np.where(frame["event"], "death", "censored")
    moves = pd.DataFrame({"id": range(n), "time": frame["treatment_time"].fillna(frame["time"])})
    moves["state"] = np.where(frame["treatment_time"].notna(), "ltx", state)
    return msi.Cohort.from_transitions(moves, msi.MultistateModel({"wait": ["ltx", "death"]}))


def test_nobody_need_be_at_risk_once_a_strategy_has_ended_follow_up():
    early = {"early": {("wait", "ltx"): msi.TreatFromStart(1)}}
    result = estimate(waiting_list(300), early, [2, 3], outcome="death")
    assert not result.diagnostics().support["at_risk"].any()
    assert not result.warnings
    assert np.ptp(column(result, "estimate")) < 1e-12
    few = estimate(waiting_list(12), early, [2], outcome="death")
    assert told(few, "fewer than 10 subjects have followed it")


def test_an_outlier_with_no_chance_of_treatment_is_named_with_its_covariate():
    frame = years(200, seed=6)
    frame.loc[7, ["x", "treatment_time"]] = -400.0, np.nan
    frame.loc[7, ["time", "event"]] = 4.0, False
    with pytest.raises(msi.DataError, match=r"'x' is as far out as -400.*1 subject: id 7") as error:
        estimate(read(frame), EARLY, [2])
    assert not re.search("fold|strat", str(error.value))


def test_warnings_use_the_words_of_the_field():
    frame = pd.DataFrame({"time": np.arange(1.0, 11), "event": True, "treatment_time": np.nan})
    result = estimate(read(frame), NEVER, [10], folds=2, learners="nelson_aalen")
    assert told(result, "certain of a transition")
    assert not re.search(r"\b(stay|cell|block)s?\b", " ".join(told(result)))


def test_a_pooled_result_has_them_for_another_estimand_too():
    frame = years(200, seed=4)
    cause = np.where(frame["time"] > 2, "relapse", "death")
    frame["event"] = np.where(frame["event"], cause, "censored")
    cohorts = [read(frame.assign(x=frame["x"] + shift), censored="censored") for shift in (0, 1)]
    pooled = msi.pool([estimate(each, NATURAL, [1], outcome="death") for each in cohorts])
    with pytest.warns(msi.SupportWarning, match="No events") as caught:
        relapses = pooled.for_estimand(outcome="relapse")
    assert len(caught) == len(relapses.warnings) == 1
    assert not relapses.for_estimand(outcome="death").warnings
