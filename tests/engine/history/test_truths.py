"""Estimates along the history against closed forms, on times in the shapes that users have."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import msinterv as msi
from msinterv.simulation import marker_scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

N, START, BEFORE, AFTER = 12_000, 0.8, 0.9, 0.15


def assert_near(result, truths):
    table = result.to_frame().set_index("intervention")
    errors = (table["estimate"] - pd.Series(truths)) / table["se"]
    assert errors.abs().max() < 3.5, errors
    assert table["se"].max() < 0.02


def cohort_of(start, before, after, lost, **options):
    end = np.where(start < before, start + after, before)
    time = np.minimum(end, lost)
    frame = {
        "time": time,
        "event": end <= lost,
        "treatment_time": np.where(start < time, start, np.nan),
    }
    return msi.Cohort.from_frame(pd.DataFrame(frame), **options)


def risk_if_treated_at(start, time):
    return 1 - np.exp(-BEFORE * np.minimum(start, time) - AFTER * np.maximum(time - start, 0))


def test_grace_periods_in_continuous_time():
    rng = np.random.default_rng(0)
    times = (rng.exponential(1 / rate, N) for rate in (START, BEFORE, AFTER, 0.2))

    def uniformly(low, high):
        return integrate.quad(risk_if_treated_at, low, high, 1.5, points=[1.5])[0] / (high - low)

    def early(start):
        return START * np.exp(-START * start) * risk_if_treated_at(start, 1.5)

    chosen = {
        "uniformly": msi.TreatUniformly(0.2, 0.6),
        "past the report": msi.TreatUniformly(1, 3),
        "by": msi.TreatBy(1, last=0.4),
    }
    truths = {
        "uniformly": uniformly(0.2, 0.6),
        "past the report": uniformly(1, 3),
        "by": integrate.quad(early, 0, 0.6)[0] + np.exp(-START * 0.6) * uniformly(0.6, 1),
    }
    assert_near(msi.estimate(cohort_of(*times), chosen, 1.5), truths)


@pytest.mark.parametrize("steps", [4, 300], ids=["quarters", "days"])
def test_a_grace_period_on_a_lattice_includes_both_its_ends(steps):
    rng = np.random.default_rng(1)
    start, before, after, lost = (
        np.ceil(steps * rng.exponential(1 / rate, N)) for rate in (START, BEFORE, AFTER, 0.2)
    )
    cohort = cohort_of(start - 1, before, after, lost, ties="treatment_last")
    result = msi.estimate(cohort, {"it": msi.TreatUniformly(0, steps / 2)}, 1.5 * steps)
    assert_near(result, {"it": risk_if_treated_at(np.arange(steps / 2 + 1) / steps, 1.5).mean()})


def test_starts_at_a_few_scheduled_visits_are_uniform_over_those_visits():
    rng, visits = np.random.default_rng(2), np.array([0, 0.1, 0.3, 1.2, np.inf])
    times = (rng.exponential(1 / rate, N) for rate in (BEFORE, AFTER, 0.2))
    cohort = cohort_of(rng.choice(visits, N), *times)
    result = msi.estimate(cohort, {"it": msi.TreatUniformly(0, 1), "at": msi.TreatBy(0)}, 1.5)
    truths = {"it": risk_if_treated_at(visits[:3], 1.5).mean(), "at": risk_if_treated_at(0, 1.5)}
    assert_near(result, truths)


def test_a_marker_that_confounds_is_adjusted_for_where_baseline_values_fail():
    rows = marker_scenario().frame(N, seed=3)
    cohort = msi.Cohort.from_intervals(rows, covariates=["x"], time_varying=["marker"])
    chosen = {"never": "never", "when": msi.TreatWhen("marker >= 1", within=0.3)}
    # From two million simulated paths.
    result = msi.estimate(cohort, chosen, 2)
    assert_near(result, {"never": 0.3340, "when": 0.2616})

    balance = result.diagnostics().balance_over_time.query("covariate == 'marker'")
    never = balance[balance["intervention"] == "never"]
    assert never["unadjusted"].min() > 0.4
    assert never["standardised_difference"].abs().max() < 0.15

    first = rows.assign(marker=rows.groupby("id")["marker"].transform("first"))
    naive = msi.estimate(
        msi.Cohort.from_intervals(first, covariates=["x", "marker"]), {"n": "never"}, 2
    )
    assert naive.to_frame()["upper"][0] < 0.3340


def test_covariates_that_never_change_agree_with_the_recursion():
    rows = marker_scenario().frame(6000, seed=4)
    chosen = {"never": "never", "window": msi.TreatInWindow(0.8, 0.3), "half": msi.ScaleHazard(0.5)}
    fixed, changing = (
        msi.estimate(msi.Cohort.from_intervals(rows, **{kind: ["x"]}), chosen, [1, 2]).to_frame()
        for kind in ("covariates", "time_varying")
    )
    assert ((fixed["estimate"] - changing["estimate"]) / fixed["se"]).abs().max() < 0.3
    np.testing.assert_allclose(changing["se"], fixed["se"], rtol=0.05)
