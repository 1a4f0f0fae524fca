"""Strategies that change nothing in the data, and what their warnings advise."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from analysis_examples import assert_close, column, estimate
from warning_examples import NATURAL, NEVER, read, told, years

RISK = {"A": 0.02, "B": 0.04, "none": 0.08}


def new_users(n=3000, periods=8):
    """Half start on each drug. In each later period a fifth stop, for good."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.arange(n).repeat(periods), "period": np.tile(range(periods), n)})
    taking = rows["period"] < rng.geometric(0.2, n)[rows["id"]]
    rows["drug"] = np.where(taking, np.where(rows["id"] % 2, "A", "B"), "none")
    rows["event"] = rng.random(len(rows)) < rows["drug"].map(RISK)
    rows = rows[rows.groupby("id")["event"].cumsum() == rows["event"]]
    return rows.assign(treated=rows["drug"] == "A")


ROWS = new_users()
ON_A = msi.Cohort.from_periods(ROWS[ROWS["id"] % 2 == 1], treated="treated")


def assert_near(result, truth):
    assert abs(column(result, "estimate").item() - truth) < 3 * column(result, "se").item() < 0.15


def test_stop_after_in_new_users_names_discontinue_which_does_stop():
    choices = {"stop": msi.Sustained(msi.StopAfter(4)), "stay": msi.Sustained(msi.TreatBy(0))}
    result = estimate(ON_A, choices, 8)
    assert_close(*column(result, "estimate"), 1e-6)
    (warning,) = result.warnings
    assert warning.interventions == ("stop",)
    assert "changes nothing" in str(warning)
    assert "then=Discontinue(between=" in str(warning)
    meant = msi.Sustained(msi.Assign(True), then=msi.Discontinue(between=(4, 4)))
    assert_near(estimate(ON_A, {"stop": meant}, 8), 1 - 0.98**4 * 0.92**4)


def test_sustained_never_keeps_its_number_and_names_assign_which_stays_on_the_comparator():
    cohort = msi.Cohort.from_periods(ROWS, treated="treated")
    result = estimate(cohort, {"stay": msi.Sustained(msi.NeverTreat())} | NEVER, 8)
    assert_close(*column(result, "estimate"), 1e-6)
    (warning,) = result.warnings
    assert warning.interventions == ("stay",)
    assert "treatment=" in str(warning)
    assert "Sustained(Assign(" in str(warning)
    labelled = msi.Cohort.from_periods(ROWS, treatment="drug")
    meant = estimate(labelled, {"stay": msi.Sustained(msi.Assign("B"))}, 8)
    assert_near(meant, 1 - 0.96**8)
    assert not meant.warnings


@pytest.mark.parametrize(
    "change",
    [msi.ScaleHazard(2), msi.TreatBy(3), msi.Assign(True), {(False, True): "never"}],
    ids=str,
)
def test_what_everyone_did_anyway_is_the_natural_course(change):
    result = estimate(ON_A, {"mine": change} | NATURAL, 8)
    assert_close(*column(result, "estimate"), 1e-6)
    assert told(result, "'mine': this changes nothing")


@pytest.mark.parametrize("change", [msi.StopAfter(2.5), msi.DelayUntil(0.4)], ids=str)
def test_a_rule_for_times_when_nobody_starts_changes_nothing(change):
    frame = years(400, seed=1)
    frame["treatment_time"] = frame["treatment_time"].where(lambda at: at.between(0.5, 2))
    result = estimate(read(frame), {"mine": change, "other": msi.StopAfter(1)} | NATURAL, 3)
    assert_close(*column(result, "estimate")[::2], 1e-6)
    (warning,) = result.warnings
    assert "changes nothing" in str(warning)
    assert warning.interventions == ("mine",)
