"""The warning that earlier trials cannot stand for those that the end of the data cuts short."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv.cli._messages import in_flags

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

PERSONS, PERIODS, RATE = 400, 16, 0.5


def simulated():
    """Nobody dies or is lost. A quarter start treatment, which does nothing, in period 0."""
    rng = np.random.default_rng(0)
    person, period = np.divmod(np.arange(PERSONS * PERIODS), PERIODS)
    columns = {
        "treated": person % 4 == 0,
        "marker": rng.normal(size=person.size),
        "admitted": rng.poisson(RATE, person.size),
        "age": rng.uniform(40, 70, PERSONS)[person] + period / 12,
        # It turns to 1 in period 9, and a period sooner for three of the untreated.
        "late": (period >= 9 - (person < 4)) * 1.0,
    }
    return pd.DataFrame({"id": person, "period": period, **columns})


def analysed(changing, time=8, at=range(PERIODS), **options):
    cohort = msi.Cohort.from_periods(
        simulated(), event=None, time_varying=changing, recurrent=["admitted"]
    )
    return msi.estimate(
        cohort.trials(at), {"never": "never"}, time, estimand="mean_count", **options
    )


def told(result):
    return "".join(each for each in map(str, result.warnings) if "cuts short" in each)


@pytest.mark.parametrize("folds", [1, 2])
def test_a_count_that_tells_the_calendar_is_named_with_the_repair(folds):
    words = told(analysed(["marker", "age"], folds=folds))
    assert "'end_of_data'" in words and "weights reach" in words
    assert "above all 'admitted'" in words and "End the trials earlier" in words


def test_the_share_with_nobody_to_stand_for_them_is_that_of_the_late_trials():
    # The trials from period 9 on cannot last 8 periods. They have 7 × 300 of 4,900 person-trials.
    learners = {"end_of_data": msi.get_learner("nelson_aalen", strata="late")}
    words = told(analysed(["late"], learners=learners))
    assert "for 43% of all person-trials" in words and "above all 'late'" in words
    # Of the 2,103 who are late, 3 are followed for that long.
    assert f"weights reach {2103 / 3:.3g}" in words


def test_no_covariate_is_blamed_if_the_trials_just_begin_too_late():
    # Only the first trial, with 400 of the 4,900 person-trials, lasts 16 periods.
    words = told(analysed(["marker"], 16, learners={"end_of_data": "nelson_aalen"}))
    assert f"weights reach {4900 / 400:.3g}. Many trials begin too late" in words


@pytest.mark.parametrize(
    "repair", [{"at": range(9)}, {"learners": {"end_of_data": "nelson_aalen"}}], ids=str
)
def test_each_repair_ends_the_warning_and_gives_the_true_count(repair):
    result = analysed(["marker"], **repair)
    row = result.to_frame().iloc[0]
    assert not told(result)
    assert abs(row["estimate"] - 8 * RATE) < 3 * row["se"] < 0.4


def test_an_age_that_hardly_tells_the_calendar_brings_no_warning():
    learners = {"end_of_data": msi.get_learner("cox", formula="age + marker")}
    assert not told(analysed(["marker", "age"], learners=learners))


def test_the_command_line_gives_the_repairs_as_flags():
    words = in_flags(told(analysed(["marker"])))
    assert "--trials-at" in words and "--learner-for end_of_data nelson_aalen" in words
