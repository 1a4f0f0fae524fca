"""One cohort gives one answer, in whatever layout and precision it was saved."""

import functools

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from analysis_examples import estimate

pytestmark = pytest.mark.filterwarnings("error::msinterv.DataWarning")

MONTHS = 8
PRECISIONS = {
    "double": lambda values: values,
    "single": lambda values: values.astype(np.float32),
    "widened single": lambda values: values.astype(np.float32).astype(float),
    "6 digits": np.vectorize(lambda value: float(f"{value:.6g}")),
    **{f"{count} decimals": functools.partial(np.round, decimals=count) for count in range(3, 10)},
}


def person_months(seed, n=400):
    """Every subject's every month, with `seen` for those that are under follow-up."""
    rng = np.random.default_rng(seed)
    changes = (rng.random((n, MONTHS)) < 0.5) | (np.arange(MONTHS) == 0)
    lab = (np.cumsum(changes * rng.choice([-3, -1, 2, 4], (n, MONTHS)), axis=1) / 10).round(1)
    hi = (rng.random((n, 1)) < 0.3).repeat(MONTHS, axis=1)
    treated = np.cumsum(rng.random(lab.shape) < 0.2 + 0.1 * (lab > 0.3), axis=1) > 0
    event = rng.random(lab.shape) < 0.05 + 0.04 * hi + 0.04 * (lab > 0) - 0.03 * treated
    columns = {"lab": lab, "hi": hi, "treated": treated, "event": event}
    columns["seen"] = np.cumsum(event, axis=1) - event == 0
    subject, period = np.divmod(np.arange(lab.size), MONTHS)
    return pd.DataFrame(
        {"id": subject, "period": period, **{k: v.ravel() for k, v in columns.items()}}
    )


def saved(months, layout, stored, flags):
    """The cohort from one layout, with its times in years unless they are periods."""
    months = months.astype(dict.fromkeys(["hi", "treated", "event"], flags))
    months = months.assign(lab=stored(months["lab"].to_numpy()))
    rows, named = months[months["seen"]], {"covariates": ["hi"], "time_varying": ["lab"]}
    if layout == "periods":
        return msi.Cohort.from_periods(rows, **named)
    if layout == "padded":
        blanks = {name: months[name].where(months["seen"]) for name in ("lab", "treated", "event")}
        first_only = months["hi"].where(months["period"] == 0)
        return msi.Cohort.from_periods(months.assign(**blanks, hi=first_only), **named)

    def years(count):
        return stored(count.to_numpy() / 12)

    rows = rows.assign(start=years(rows["period"]), stop=years(rows["period"] + 1))
    if layout == "intervals":
        return msi.Cohort.from_intervals(rows, **named)
    people = rows.drop_duplicates("id", keep="last").set_index("id")
    people["treatment_time"] = rows[rows["treated"] == 1].groupby("id")["start"].min()
    cohort = msi.Cohort.from_frame(people, time="stop", covariates=["hi"], ties="treatment_last")
    visits = rows[rows.groupby("id")["lab"].diff() != 0]
    return cohort.with_measurements(visits, time="start", columns=["lab"])


def answers(cohort, time):
    strategies = {
        "never": msi.NeverTreat(),
        "by": msi.TreatBy(time(2)),
        "when": msi.TreatWhen("lab > 0.3 or hi == 1", within=time(1)),
        "window": msi.TreatInWindow.between(time(1), time(4)),
    }
    return estimate(cohort, strategies, [time(5), time(7)]).to_frame()[["estimate", "se"]]


@functools.cache
def in_whole_months(seed):
    return answers(saved(person_months(seed), "periods", PRECISIONS["double"], int), float)


@pytest.mark.parametrize("layout", ["periods", "padded", "intervals", "compact"])
@pytest.mark.parametrize("precision", PRECISIONS)
def test_one_cohort_gives_one_answer(layout, precision):
    case = list(PRECISIONS).index(precision)
    stored, seed, flags = PRECISIONS[precision], case % 3, (bool, int)[case % 2]
    cohort = saved(person_months(seed), layout, stored, flags)
    # The times of the analysis are exact, or else copied from the table.
    for typed in (PRECISIONS["double"], stored)[: 2 - cohort.in_periods]:
        found = answers(
            cohort, lambda k, typed=typed: k if cohort.in_periods else typed(np.array([k / 12]))[0]
        )
        np.testing.assert_allclose(found, in_whole_months(seed), atol=1e-6)
    assert bool(cohort.notes) == (
        "single" in precision
        or layout == "padded"
        or (precision != "double" and layout != "periods")
    )


def test_a_stata_file_in_its_default_precision_keeps_the_events_at_the_report_time(tmp_path):
    table = pd.DataFrame(
        {"time": np.float32([0.1, 0.2, 0.3, 0.3, 0.4, 0.5]), "event": [1] * 4 + [0] * 2}
    )
    table.assign(treatment_time=[np.nan] * 5 + [0.1]).to_stata(tmp_path / "a.dta")
    cohort = msi.Cohort.from_frame(msi.read_table(tmp_path / "a.dta"))
    result = estimate(cohort, {"natural": msi.NaturalCourse()}, [0.3], learners="nelson_aalen")
    assert result.to_frame()["estimate"].item() == pytest.approx(4 / 6)
    assert "single precision" in cohort.notes[0]


def ends_of(times):
    table = pd.DataFrame({"time": times, "event": 1, "treated": np.arange(len(times)) % 2})
    cohort = msi.Cohort.from_frame(table, treated="treated")
    return cohort.to_frame().groupby("id")["exit"].max().to_numpy(), cohort.notes


@pytest.mark.parametrize("per_unit", [365.25, 365.25 / 7, 365.25 / 12, 7, 24])
@pytest.mark.parametrize("decimals", [3, 5, 9])
def test_rounded_steps_of_a_calendar_are_made_exact_with_a_note(per_unit, decimals):
    exact = np.random.default_rng(0).integers(1, 2000, 100) / per_unit
    found, (note,) = ends_of(exact.round(decimals))
    np.testing.assert_allclose(found, exact, rtol=1e-14)
    assert f"multiples of 1/{per_unit:.6g}" in note


@pytest.mark.parametrize("size", [4, 12, 1000])
@pytest.mark.parametrize("decimals", [1, 2, 3, 4, 7, 9, 16])
def test_continuous_times_are_left_as_they_are(size, decimals):
    for seed in range(10):
        times = (0.1 + np.random.default_rng(seed).exponential(size=size)).round(decimals)
        found, notes = ends_of(times)
        assert (found.tolist(), notes) == (times.tolist(), ())


def test_binary_fractions_are_not_taken_for_single_precision():
    times = 1 + np.arange(1, 50) / 1024
    assert ends_of(times)[0].tolist() == times.tolist()


def test_a_rounded_visit_stays_before_the_treatment_that_starts_at_its_time():
    start = np.arange(1, 9) / 12
    people = pd.DataFrame({"time": 1.0, "event": [0, 1] * 4, "treatment_time": start, "treated": 1})
    visits = pd.DataFrame(
        {"id": [*range(8)] * 2, "time": [0] * 8 + [*start.round(4)], "lab": range(16)}
    )
    cohort = msi.Cohort.from_frame(people, treated="treated").with_measurements(
        visits, columns=["lab"]
    )
    assert cohort.history.time[1::2].tolist() == start.tolist()
