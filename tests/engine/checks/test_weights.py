"""Weights that do not do their job: too large a mean, one subject who decides, and imbalance."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import msinterv as msi
from analysis_examples import column, estimate
from warning_examples import NATURAL, NEVER, followed_along_history, read, told, years


def after_labs(n, days=200):
    """Labs come every 40 to 80 days, and treatment mostly starts in the week after one."""
    rng = np.random.default_rng(0)
    gaps = np.column_stack([np.zeros(n), rng.integers(40, 81, (n, days // 40))])
    when, values = gaps.cumsum(axis=1), rng.normal(size=gaps.shape)
    start, end, event = np.full(n, np.nan), np.full(n, days), np.zeros(n, dtype=bool)
    for day in range(1, days):
        latest = np.arange(n), (when <= day).sum(axis=1) - 1
        soon = (day > when[latest]) & (day <= when[latest] + 7)
        chance = np.where(soon, 0.02, 0.0003) * np.exp(values[latest] / 2)
        start[np.isnan(start) & ~event & (rng.random(n) < chance)] = day
        dies = ~event & (rng.random(n) < 0.0005 * np.exp(1.2 * (abs(values[latest]) > 1)))
        end[dies], event = day + 1, event | dies
    frame = pd.DataFrame({"id": range(n), "time": end, "event": event, "treatment_time": start})
    labs = pd.DataFrame({"id": np.indices(when.shape)[0].ravel(), "time": when.ravel()})
    labs = labs.assign(L=values.ravel())[(when < end[:, None]).ravel()]
    cohort = msi.Cohort.from_frame(frame, id="id", ties="treatment_last")
    return cohort.with_measurements(labs, columns=["L"])


def test_weights_that_average_far_above_1_name_the_time_since_a_measurement():
    cohort, when = after_labs(4000), {"when": msi.TreatWhen("L > .5", within=7)}
    plain, mended = (estimate(each, when, 190) for each in (cohort, cohort.with_history(since="L")))
    before, after = (each.diagnostics().support["mean_weight"].item() for each in (plain, mended))
    (message,) = told(plain)
    assert f"at time 190 the weights average {before:.2f} in place of 1" in message
    assert "with_history(since='L')" in message
    assert abs(after - 1) < (before - 1) / 2
    assert not told(mended, "since=")


def one_unlikely_start(n=2000):
    """Starts are logistic in L, but for one at a value where nobody else starts, who is then lost.

    Treatment does nothing, and each of 8 periods has a risk of 0.02.
    """
    rng = np.random.default_rng(0)
    marker = np.append(-2.4, rng.normal(size=n - 1))
    start = np.append(0, rng.geometric(expit(3 * marker[1:] - 1)) - 1)
    death = np.append(99, rng.geometric(0.02, n - 1))
    rows = pd.DataFrame({"id": np.arange(n).repeat(8), "period": np.tile(range(8), n)})
    who, period = rows["id"], rows["period"]
    rows = rows.assign(L=marker[who], treated=period >= start[who], event=period + 1 == death[who])
    rows = rows[(period < death[who]) & ((who > 0) | (period < 4))]
    return msi.Cohort.from_periods(rows, treated="treated", time_varying=["L"])


def test_a_subject_who_decides_the_estimate_and_is_then_censored_is_warned_of():
    result = estimate(one_unlikely_start(), {"now": msi.TreatBy(0)}, 8)
    diagnostics = result.diagnostics()
    decisive = diagnostics.influential.iloc[0]
    assert decisive["id"] == 0
    assert diagnostics.support["largest_weight"].item() < 200
    assert told(result, f"one subject alone moves the estimate by {abs(decisive['shift']):.2g}")


def test_so_is_one_with_baseline_covariates_alone():
    """Of 60 with x = 1, one stays untreated. They outlive a hazard of 1/2, and are censored."""
    frame = pd.DataFrame({"x": np.arange(200) < 60, "time": 9.0, "event": False})
    frame["treatment_time"] = np.where(np.arange(200) < 59, 0.0, np.nan)
    frame.loc[59, "time"] = 2.0
    frame.loc[130:, ["time", "event"]] = 1.0, True
    learners = {
        "default": "nelson_aalen",
        "treatment": msi.get_learner("nelson_aalen", strata=["x"]),
    }
    result = estimate(read(frame, ties="treatment_first"), NEVER, 5, learners=learners)
    # Their weight is 60 of 200, and their residual is -70/141. The others' sum to about nothing.
    assert told(result, "at time 5 one subject alone moves the estimate by 0.15")


def test_one_event_of_ordinary_weight_decides_nothing():
    frame = pd.DataFrame({"time": [1.0] + [5.0] * 299, "treatment_time": np.nan})
    assert not estimate(read(frame.assign(event=frame["time"] < 5)), NATURAL, 4).warnings


def new_users(logit, n=3000):
    """The first drug depends on the marker, which the risk in each of 3 periods does too."""
    rng = np.random.default_rng(0)
    marker = rng.normal(size=n)
    drug = np.where(rng.random(n) < expit(logit(marker)), "A", "B")
    death = rng.geometric(expit(-3 + marker**2 / 2))
    rows = pd.DataFrame({"id": np.arange(n).repeat(3), "period": np.tile(range(3), n)})
    who, period = rows["id"], rows["period"]
    rows = rows.assign(marker=marker[who], drug=drug[who], event=period + 1 == death[who])
    rows = rows[period < death[who]]
    return msi.Cohort.from_periods(rows, treatment="drug", covariates=["marker"])


def test_imbalance_in_the_first_treatment_is_one_warning_and_its_advice_mends_it():
    cohort, both = new_users(lambda m: m**2 / 2 - 0.5), {k: msi.Assign(k) for k in "AB"}
    (warning,) = estimate(cohort, both, 3).warnings
    assert re.search(r"'A': at time 3 subjects with marker .* weighted followers", str(warning))
    assert warning.interventions == ("A", "B")
    curved = {"first_treatment": msi.get_learner("logistic", formula="marker + I(marker**2)")}
    assert not estimate(cohort, both, 3, learners=curved).warnings


@pytest.mark.parametrize("history", [False, True])
def test_a_confounder_that_the_weights_leave_out_is_named(history):
    cohort = read(years(3000, seed=1))
    cohort = followed_along_history(cohort) if history else cohort
    result = estimate(cohort, NEVER | NATURAL, 2, learners={"treatment": "nelson_aalen"})
    (warning,) = result.warnings
    assert "subjects with x " in str(warning)
    assert warning.interventions == ("never",)
    assert not estimate(cohort, NEVER | NATURAL, 2).warnings


@pytest.mark.parametrize("folds", [1, 2])
def test_so_is_one_whose_value_at_time_0_says_nothing(folds):
    """Stopping depends on a marker that is new in each period."""
    rng = np.random.default_rng(0)
    marker, deaths = rng.normal(size=(1500, 5)), rng.random((1500, 5)) < 0.05
    stops = (rng.random(marker.shape) < expit(marker - 2)) & (np.arange(5) > 0)
    who, period = np.indices(marker.shape)
    columns = {"id": who, "period": period, "marker": marker, "event": deaths, "x": who % 2}
    columns["treated"] = stops.cumsum(axis=1) == 0
    rows = pd.DataFrame({k: v[deaths.cumsum(axis=1) == deaths] for k, v in columns.items()})
    cohort = msi.Cohort.from_periods(rows, covariates=["x"], time_varying=["marker"])
    without, within = (
        estimate(
            cohort,
            {"stay": msi.Sustained(msi.Assign(True))},
            5,
            learners={"stopping": msi.get_learner("logistic", formula=formula)},
            folds=folds,
        )
        for formula in ("x", "x + marker")
    )
    stated = float(re.search(r"of ([\d.]+) in 'marker' for 'stopping'", *told(without))[1])
    # The mean of a standard normal, weighted by the chance of stopping.
    values = rng.normal(size=100_000)
    assert stated == pytest.approx(np.average(values, weights=expit(values - 2)), abs=0.1)
    assert not within.warnings


@pytest.mark.parametrize("history", [False, True])
def test_the_interval_holds_the_risk_of_a_part_of_the_cohort_that_nobody_stands_for(history):
    """Those with x > 0.3 are all treated at once. Untreated, they would have twice the hazard."""
    frame = years(2000, seed=1, treatment=0, censoring=0)
    hidden = frame["x"] > 0.3
    frame["time"] = np.random.default_rng(1).exponential(5, 2000)
    frame = frame.assign(event=True, treatment_time=np.where(hidden, 0.0, np.nan), x=hidden)
    cohort = followed_along_history(read(frame)) if history else read(frame)
    learner = {"treatment": msi.get_learner("nelson_aalen", strata=["x"])}
    result = estimate(cohort, NEVER | NATURAL, 2, learners=learner)
    truth = 1 - np.mean(np.exp(-0.4 * (1 + hidden)))
    assert told(result, "the weights average")
    assert result.to_frame(interval="wald")["upper"][0] < truth < column(result, "upper")[0]
    assert result.contrast("never", "natural").to_frame()["upper"].item() > truth - 1 + np.exp(-0.4)
    widths = (column(result, "upper") - column(result, "lower")) / column(result, "se")
    assert widths[1].item() == pytest.approx(2 * 1.96, rel=0.01)
