"""The warning that an order of ties, which nobody has stated, makes a difference."""

import re

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from analysis_examples import column, estimate
from warning_examples import NATURAL, NEVER, followed_along_history, read, rounded, told, years

FRAME = years(1500, seed=1)
MONTHS = rounded(FRAME, 12)


@pytest.mark.parametrize(("n", "levels"), [(1500, None), (8000, None), (8000, 40)])
def test_the_stated_shift_is_that_of_repeating_the_analysis(n, levels):
    frame = rounded(years(n, seed=1), 12)
    if levels:
        frame["x"] = pd.qcut(frame["x"], levels).astype(str)
    first, last = (
        estimate(read(frame, **ties), NEVER | NATURAL, [12, 24])
        for ties in ({}, {"ties": "treatment_last"})
    )
    shifts = np.abs(column(last, "estimate") - column(first, "estimate")) / column(first, "se")
    (warning,) = first.warnings
    assert isinstance(warning, msi.DataWarning)
    assert "'never' at times 12 and 24" in str(warning)
    stated = float(re.search(r"about ([\d.]+) standard", str(warning))[1])
    assert stated == pytest.approx(shifts[0].max(), rel=0.25)
    assert shifts[1].max() < 0.25
    assert warning.interventions == ("never",)


@pytest.mark.parametrize("ties", ["treatment_first", "treatment_last"])
def test_a_stated_order_is_not_questioned(ties):
    assert not estimate(read(MONTHS, ties=ties), NEVER, [12, 24]).warnings


@pytest.mark.parametrize(
    ("frame", "time"), [(FRAME, 2), (rounded(FRAME, 365), 730)], ids=["continuous", "days"]
)
def test_fine_times_get_no_warning(frame, time):
    assert not estimate(read(frame), NEVER, [time]).warnings


@pytest.mark.parametrize(
    "change",
    [
        msi.TreatBy(6),
        msi.TreatUniformly(1, 2),
        msi.TreatWhen("x > 1", within=6),
        msi.TreatAt(3),
        msi.ByCovariates(lambda rows: rows["x"] > 1, {True: msi.TreatBy(6), False: NEVER["never"]}),
    ],
    ids=["by", "uniformly", "when", "at", "by covariates"],
)
def test_rules_and_exact_times_get_it_too(change):
    result = estimate(read(rounded(FRAME, 4)), {"mine": change}, [4, 8])
    assert told(result, "order of ties matters for 'mine'")


def test_so_does_a_cohort_whose_covariates_change():
    assert told(estimate(followed_along_history(read(MONTHS)), NEVER, [24]), "order of ties")


def two_arms(ties, steps=None, waiting=0):
    """All but `waiting` enter A or B at time 0, where they live for a mean of 10 or 5."""
    arm = np.repeat(["A", "B", "s"], [2000, 2000, waiting])
    life = np.random.default_rng(0).exponential(np.where(arm == "A", 10, 5))
    life = np.floor(life * steps) / steps if steps else life
    entries = pd.DataFrame({"id": range(4000), "time": 0.0, "state": arm[:4000]})
    deaths = pd.DataFrame({"id": range(arm.size), "time": life, "state": "dead"})
    model = msi.MultistateModel(
        {"s": ["A", "B", *["dead"] * bool(waiting)], "A": ["dead"], "B": ["dead"]}
    )
    cohort = msi.Cohort.from_transitions(pd.concat([entries, deaths]), model, ties=ties)
    result = estimate(cohort, {k: {("s", k): msi.TreatAt(0)} for k in "AB"}, 3)
    return result, [np.mean(life[arm == k] <= 3) for k in "AB"]


@pytest.mark.parametrize("steps", [None, 12])
@pytest.mark.parametrize("ties", [None, "treatment_first", "treatment_last"])
def test_a_choice_between_states_at_time_0_has_no_order(ties, steps):
    result, shares = two_arms(ties, steps)
    assert column(result, "estimate").ravel() == pytest.approx(shares, abs=1e-6)
    difference = result.contrast("A", "B").to_frame().iloc[0]
    assert difference["lower"] < np.exp(-3 / 5) - np.exp(-3 / 10) < difference["upper"]
    assert not result.warnings


def test_where_some_enter_neither_treatment_last_is_warned_of():
    result, _ = two_arms("treatment_last", waiting=500)
    assert told(result, "those who enter 'B' at time 0 do so before 'A' can act")
    result, shares = two_arms("treatment_first", waiting=500)
    assert column(result, "estimate").ravel() == pytest.approx(shares, abs=1e-6)
    assert not result.warnings
