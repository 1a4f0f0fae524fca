"""Likely mistakes in what is asked: units of time, a window's ends, and extrapolation."""

import attrs
import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from analysis_examples import assert_close, estimate, influence
from warning_examples import NATURAL, NEVER, followed_along_history, read, rounded, told, years

FRAME = years(300, seed=7)
YEARS = read(FRAME)
DAYS = read(rounded(FRAME, 365).eval("time = time + 8"))


def test_report_times_in_years_on_data_in_days():
    assert told(estimate(DAYS, NEVER, [1, 2, 5]), "no event comes by then")
    assert not estimate(DAYS, NEVER, [90, 365]).warnings


def test_a_few_early_events_do_not_hide_it():
    frame = rounded(FRAME, 365)
    frame.loc[0, ["time", "event", "treatment_time"]] = 1, True, np.nan
    assert told(estimate(read(frame), NEVER, [1, 2, 5]), "times= is in the data's unit of time")


@pytest.mark.parametrize(
    ("change", "same", "words"),
    [
        (msi.DelayUntil(90), msi.NeverTreat(), "Treatment never starts"),
        (msi.StopAfter(90), msi.NaturalCourse(), "Treatment starts as observed ("),
        (msi.TreatFromStart(120), msi.NaturalCourse(), "Treatment starts as observed ("),
        (msi.Sustained(msi.DelayUntil(90)), msi.NeverTreat(), "Treatment never starts"),
    ],
    ids=str,
)
def test_days_on_data_in_years_are_described_as_what_they_come_to(change, same, words):
    result = estimate(YEARS, {"mine": change, "same": same}, [2])
    assert_close(*influence(result), 1e-6)
    (warning,) = result.warnings
    assert "unit of time" in str(warning)
    assert words in str(warning)
    assert warning.interventions == ("mine",)
    assert result.interventions["mine"].startswith(words)


@pytest.mark.parametrize(
    "change",
    [
        msi.TreatBy(180, last=30),
        msi.TreatUniformly(0, 30),
        msi.TreatWhen("noise > 0", within=90),
        msi.Sustained(msi.TreatWhen("noise > 0", within=90)),
        msi.DelayUntil(90),
        msi.TreatInSmoothWindow(30, 30),
        msi.ByCovariates(
            lambda rows: rows["x"] > 0, {True: msi.StopAfter(90), False: msi.NeverTreat()}
        ),
    ],
    ids=lambda change: type(change).__name__,
)
def test_so_are_the_strategies_of_target_trials_warned_of(change):
    assert told(estimate(followed_along_history(YEARS), {"mine": change}, [2]), "unit of time")


def test_a_rare_choice_keeps_its_place_in_the_description():
    choices = {True: msi.NeverTreat(), False: msi.StopAfter(90)}
    rule = msi.ByCovariates(lambda rows: rows["x"].between(0, 0.1), choices)
    assert "never starts" in estimate(YEARS, {"mine": rule}, [2]).interventions["mine"]


def test_years_on_data_in_days():
    assert told(estimate(DAYS, {"mine": msi.DelayUntil(0.25)}, [365]), "unit of time")


@pytest.mark.parametrize(
    "change",
    [
        msi.DelayUntil(3),
        msi.StopAfter(np.inf),
        msi.TreatFromStart(np.inf),
        msi.TreatFromStart(4),
        msi.TreatInWindow(1, 1),
        msi.TreatInWindow.between(0.3, 1.2),
    ],
    ids=str,
)
def test_what_is_meant_gets_no_warning(change):
    assert not estimate(YEARS, {"mine": change}, [1]).warnings


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            msi.TreatInWindow(60, 120),
            "0 to 180. For 60 to 120, write TreatInWindow.between(60, 120)",
        ),
        (msi.TreatInSmoothWindow(60, 120), "For 60 to 120, give it 90 and 30"),
    ],
    ids=["window", "smooth"],
)
def test_a_centre_and_half_width_that_look_like_two_ends(change, words):
    assert told(estimate(DAYS, {"mine": change} | NATURAL, [365]), words)


@attrs.frozen
class At(msi.Intervention):
    """A plugin that neither checks the data nor names its time."""

    time: float
    has_influence_function = False

    def transform(self, untreated, times, covariates):
        return np.ones_like(untreated) * (times < self.time)


@pytest.mark.parametrize("kind", [At, msi.TreatAt])
@pytest.mark.parametrize(("time", "warned"), [(0.1, True), (1, False), (3, True)])
def test_treating_where_nobody_was_is_an_extrapolation(kind, time, warned):
    starts = FRAME["treatment_time"]
    cohort = read(FRAME.assign(treatment_time=starts.where(starts.between(0.5, 2))))
    result = estimate(cohort, {"mine": kind(time)}, [3.5], bootstrap=2)
    assert " ".join(told(result)).count("extrapolation") == warned


def test_a_window_in_a_state_that_nobody_enters_is_no_crash():
    model = msi.MultistateModel(
        {"well": ["ill", "dead"], "ill": ["treated", "dead"], "treated": ["dead"]}
    )
    rows = pd.DataFrame({"id": [1, 2], "time": [1.0, 2.0], "state": "dead", "age": [50, 60]})
    cohort = msi.Cohort.from_transitions(rows, model, covariates=["age"])
    with pytest.warns(msi.SupportWarning) as caught:
        result = msi.estimate(cohort, {"late": {("ill", "treated"): msi.DelayUntil(1)}}, [1])
    assert any("nobody enters this state" in str(each.message) for each in caught)
    assert result.to_frame()["estimate"].item() == pytest.approx(0.5)
