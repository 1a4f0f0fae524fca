"""The bound on what one held-out subject can do."""

import attrs
import numpy as np
import pytest

import msinterv as msi
from analysis_examples import column, estimate, influence
from warning_examples import NATURAL, NEVER, followed_along_history, read, told, years


def with_a_survivor(n=600):
    """x raises the hazard of censoring, yet the subject with by far the highest is never lost."""
    frame = years(n, seed=8, censoring=0)
    lost = np.random.default_rng(9).exponential(size=n) / (0.15 * np.exp(0.6 * frame["x"]))
    frame = frame.assign(event=frame["event"] & (frame["time"] < lost))
    frame["time"] = np.minimum(frame["time"], lost)
    frame["treatment_time"] = frame["treatment_time"].where(frame["treatment_time"] < frame["time"])
    frame.loc[5] = 4.0, False, np.nan, 9.0
    return read(frame)


@pytest.mark.parametrize("history", [False, True])
def test_one_subject_does_not_wreck_an_estimate_and_is_named(history):
    cohort = followed_along_history(with_a_survivor()) if history else with_a_survivor()
    uncensored = years(600, seed=8, censoring=0)
    share = (uncensored["event"] & (uncensored["time"] <= 3)).mean()
    bounded, raw = (
        estimate(cohort, NATURAL, [3], folds=3, max_weight=most) for most in (None, np.inf)
    )
    row = bounded.to_frame().iloc[0]
    assert abs(column(raw, "one_step").item() - share) > 1
    assert abs(row["estimate"] - share) < 0.05
    assert row["upper"] - row["lower"] < 0.12
    assert told(bounded, "scaled down")[0].endswith("1 subject: id 5")
    assert not told(raw, "scaled down")
    assert np.flatnonzero(influence(bounded) != influence(raw)).tolist() == [5]
    assert bounded.diagnostics().support["truncated"].tolist() == [1]


def test_another_estimand_and_a_subgroup_are_bounded_too():
    cohort = with_a_survivor()
    cohort = attrs.evolve(cohort, covariates=cohort.covariates.assign(odd=np.arange(600) % 2.0))
    result = estimate(cohort, NATURAL, [3], folds=3, repeats=2, by="odd")
    with pytest.warns(msi.SupportWarning, match="scaled down"):
        result = result.for_estimand("rmst")
    assert (column(result, "se") < 0.1).all()
    assert "where odd is 1" in told(result, "id 5")[0]


def test_a_report_does_not_give_the_subject_away(tmp_path):
    estimate(with_a_survivor(), NATURAL, [3], folds=3).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "scaled down for 1 subject." in page
    assert "id 5" not in page


def test_well_supported_results_are_left_alone_however_narrow_the_window():
    cohort = msi.simulation.paper_scenario().cohort(2000, seed=1)
    choices = NEVER | {"wide": msi.TreatInWindow(0.8, 0.3), "narrow": msi.TreatInWindow(0.8, 0.02)}
    bounded, raw = (estimate(cohort, choices, [2], folds=5, max_weight=m) for m in (None, np.inf))
    assert bounded.diagnostics().support["largest_weight"].max() > 100
    assert np.array_equal(influence(bounded), influence(raw))
