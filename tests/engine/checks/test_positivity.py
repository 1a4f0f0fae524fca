"""Kinds of subject that run out of followers, and weights that fall short."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msinterv as msi
from analysis_examples import estimate, examples
from warning_examples import NATURAL, NEVER, followed_along_history, read, told, years

FRAME = years(500, seed=2).assign(late=np.arange(500) % 2, site=list("aabbc") * 100)


def censored(who, at=1.5):
    """The frame in which these subjects' follow-up ends early."""
    frame = FRAME.copy()
    cut = who & (frame["time"] > at)
    frame.loc[cut, ["time", "event"]] = at, False
    frame.loc[cut & (frame["treatment_time"] > at), "treatment_time"] = np.nan
    return frame


@pytest.mark.parametrize(
    "options",
    [
        {"learners": "cox"},
        {"learners": "cox", "folds": 3},
        {"learners": "nelson_aalen"},
        {"learners": msi.get_learner("nelson_aalen", strata=["late"])},
    ],
    ids=["cox", "cross-fitted", "unadjusted", "stratified"],
)
def test_a_group_that_is_censored_early_is_named_for_any_learner(options):
    result = estimate(read(censored(FRAME["late"] == 1)), NATURAL, [1, 2, 3], **options)
    (message,) = told(result, "Positivity")
    assert "at times 2 and 3 none of the 250 subjects with late = 1 " in message
    assert "the last was censored at 1.5" in message
    assert message.count("none of") == 1
    lowest = result.diagnostics().support["lowest_censoring_survival"]
    assert lowest[0] > 0.5
    assert lowest[1:].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("who", "words"),
    [
        (FRAME["site"] == "c", "site = 'c'"),
        (FRAME["x"] < -0.5, "x up to"),
        ((FRAME["site"] == "a") & (FRAME["late"] == 0), "late = 0 and site = 'a'"),
    ],
    ids=["level", "tail", "stratum"],
)
def test_any_kind_can_be_named(who, words):
    assert told(estimate(read(censored(who)), NATURAL, [3]), f"subjects with {words}")


@pytest.mark.parametrize("change", [msi.NaturalCourse(), msi.TreatBy(1, last=0.5)], ids=str)
def test_it_is_named_along_the_history(change):
    cohort = followed_along_history(read(censored(FRAME["late"] == 1)))
    assert told(estimate(cohort, {"mine": change}, [3]), "subjects with late = 1")


def test_it_is_named_for_a_plug_in():
    cohort = read(censored(FRAME["late"] == 1))
    assert told(estimate(cohort, {"at": msi.TreatAt(1)}, [3], bootstrap=2), "with late = 1 is")


def test_a_group_that_is_always_treated_is_named_for_never_alone():
    frame = FRAME.copy()
    frame.loc[frame["site"] == "c", "treatment_time"] = 0.0
    result = estimate(read(frame), NEVER | NATURAL, [1], learners="nelson_aalen")
    (warning,) = result.warnings
    assert "'never': at time 1 none of the 100 subjects with site = 'c'" in str(warning)
    assert warning.interventions == ("never",)
    assert (result.diagnostics().support["lowest_censoring_survival"] > 0.5).all()


def test_a_group_in_which_everyone_has_had_the_event_is_not_missed():
    frame = censored(FRAME["late"] == 1)
    frame.loc[frame["late"] == 1, "event"] = True
    assert not told(estimate(read(frame), NATURAL, [3]), "Positivity")


def test_within_subgroups_the_subgroup_is_named_too():
    cohort = read(censored((FRAME["site"] == "a") & (FRAME["late"] == 0)))
    (message,) = told(estimate(cohort, NATURAL, [3], by="site"), "Positivity")
    assert "where site is 'a': at time 3 none of the 100 subjects with late = 0" in message


def test_a_small_shortfall_in_the_weights_counts_in_a_large_cohort():
    """A fifth are censored early, spread over more levels than are tried as kinds."""
    level = np.arange(4000) % 400
    frame = pd.DataFrame({"time": np.where(level % 5, 2, 1), "treatment_time": np.nan})
    frame = frame.assign(event=np.arange(4000) // 400 % 5 == 0, dose=level)
    learner = msi.get_learner("nelson_aalen", strata=["dose"])
    result = estimate(read(frame), NATURAL, [2], learners=learner)
    assert told(result, "at time 2 the weights average 0.84")


@examples(20)
@given(
    seed=st.integers(0, 1000),
    n=st.sampled_from([60, 200]),
    share=st.floats(0.2, 0.8),
    fate=st.sampled_from(["censored", "treated", "untreated"]),
    learner=st.sampled_from(["cox", msi.get_learner("nelson_aalen", strata=["marked"])]),
    folds=st.sampled_from([1, 2]),
)
def test_no_estimate_whose_weights_average_under_0_7_comes_without_a_warning(
    seed, n, share, fate, learner, folds
):
    frame = years(n, seed).assign(marked=np.arange(n) < share * n)
    marked = frame["marked"]
    if fate == "censored":
        frame.loc[marked, ["time", "event", "treatment_time"]] = 0.5, False, np.nan
    else:
        frame.loc[marked, "treatment_time"] = 0.0 if fate == "treated" else np.nan
    choices = NEVER | NATURAL | {"delay": msi.DelayUntil(1)}
    if seed % 5 == 1:
        choices = {"rule": msi.TreatWhen("x > 1", within=1)}
    result = estimate(read(frame), choices, [0.25, 1], learners=learner, folds=folds)
    for row in result.diagnostics().support.query("mean_weight < 0.7").itertuples():
        own = (str(each) for each in result.warnings if row.intervention in each.interventions)
        clauses = [each for message in own for each in message.split(";") if "average" in each]
        assert any(f" {row.time:g} " in each for each in clauses)
