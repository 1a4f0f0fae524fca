"""Imputed values against the law that they were drawn from."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv.data.imputation.chained import imputed
from msinterv.simulation import marker_scenario


def table(n=4000, seed=0):
    """A number, a 0/1 and a category, which each go with both treatment and the event."""
    rng = np.random.default_rng(seed)
    x, sick, stage = rng.normal(size=n), rng.integers(2, size=n), rng.integers(3, size=n)
    score = 0.6 * x + 0.9 * sick + 0.5 * stage
    start, end = rng.exponential(size=(2, n)) / (np.exp(score) * [[0.2], [0.15]])
    time = np.minimum(end, 2.0)
    frame = {
        "time": time,
        "event": end < 2,
        "treatment_time": np.where(start < time, start, np.nan),
    }
    return pd.DataFrame(frame).assign(x=x, sick=sick, stage=np.array(list("abc"))[stage])


def with_gaps(full, names, seed=1):
    chance = np.where(full["event"], 0.55, 0.15)
    rng = np.random.default_rng(seed)
    return full.assign(**{n: full[n].mask(rng.random(len(full)) < chance) for n in names})


def read(frame, names=("x", "sick", "stage"), **options):
    return msi.Cohort.from_frame(frame, covariates=names, missing="impute", **options)


def as_numbers(frame):
    return frame[["x", "sick"]].assign(stage=(frame["stage"] == "c").astype(float))


def test_imputed_values_keep_their_ties_to_the_event_and_to_treatment():
    full = table(16_000)
    gaps = with_gaps(full, ["x", "sick", "stage"])
    groups = [full["event"], full["treatment_time"].notna()]
    means = [as_numbers(c.covariates).groupby(groups).mean() for c in imputed(read(gaps), 3, 0)]
    true = as_numbers(full).groupby(groups).mean()
    assert np.abs(sum(means) / 3 - true).max(axis=None) < 0.05
    # The values that were seen are a biased sample, which the imputations must not copy.
    assert full["x"].mean() - gaps["x"].mean() > 0.1
    assert next(imputed(read(gaps), 1, 0)).covariates["x"].std() == pytest.approx(1, abs=0.05)


def test_only_gaps_are_filled_and_only_with_values_that_occur():
    gaps = with_gaps(table(300), ["x", "stage"])
    cohort = read(gaps)
    first, second = imputed(cohort, 2, 0)
    for name in ("x", "stage"):
        known = gaps[name].notna()
        assert first.covariates[name][known].tolist() == gaps[name][known].tolist()
        assert set(first.covariates[name]) == set(gaps[name][known])
        assert (first.covariates[name] != second.covariates[name])[~known].mean() > 0.3
    assert first.covariates.dtypes.equals(cohort.covariates.dtypes)
    pd.testing.assert_frame_equal(first.to_frame(), cohort.to_frame())
    pd.testing.assert_frame_equal(next(imputed(cohort, 5, 0)).covariates, first.covariates)
    assert cohort.missing().to_numpy().tolist() == [
        [name, gaps[name].isna().sum(), gaps[name].isna().mean()] for name in ("x", "stage")
    ]


def test_subjects_who_are_all_alike_draw_from_all_their_donors():
    x = np.where(np.arange(600) < 300, np.arange(600.0), np.nan) + 0.5
    frame = pd.DataFrame({"time": 1, "event": np.arange(600) % 2, "treatment_time": np.nan, "x": x})
    assert next(imputed(read(frame, ["x"]), 1, 0)).covariates["x"][300:].nunique() > 100


@pytest.mark.parametrize("role", ["cluster", "covariates"])
def test_a_covariate_that_goes_with_the_hospital_is_imputed_from_it(role):
    full = table(1200).assign(site=lambda frame: "s" + (frame.index % 60).astype(str))
    full["x"] = 3 * np.random.default_rng(2).normal(size=60)[full.index % 60] + full["x"]
    gaps = with_gaps(full, ["x"])
    cohort = read(gaps, ["x"], cluster="site") if role == "cluster" else read(gaps, ["x", "site"])
    filled, lacks = next(imputed(cohort, 1, 0)).covariates["x"], gaps["x"].isna()
    assert np.corrcoef(filled[lacks], full["x"][lacks])[0, 1] > 0.8


def test_rows_share_a_subjects_value_and_the_history_predicts_the_rest():
    rows = marker_scenario(periods=True).frame(900, seed=1)
    lacks = (rows["id"] % 3 == 0) | ((rows["id"] % 3 == 1) & (rows["period"] > 0))
    cohort = msi.Cohort.from_periods(
        rows.assign(x=rows["x"].mask(lacks)),
        covariates=["x"],
        time_varying=["marker"],
        missing="impute",
    )
    true, gaps = rows.groupby("id")["x"].first().to_numpy(), cohort.ids % 3 == 0
    np.testing.assert_array_equal(cohort.covariates["x"], np.where(gaps, np.nan, true))
    filled = next(imputed(cohort, 1, 0)).covariates["x"]
    assert np.corrcoef(filled[gaps], true[gaps])[0, 1] > 0.4


@pytest.mark.parametrize("column", ["time", "event"])
def test_times_and_events_are_never_imputed(column):
    frame = table(50).astype({"event": float})
    frame.loc[3, column] = np.nan
    with pytest.raises(msi.DataError, match="Only missing baseline covariates are imputed"):
        read(frame)


def test_a_covariate_that_nobody_has_is_refused_and_the_default_error_offers_imputation():
    with pytest.raises(msi.DataError, match="'x' is missing for everyone"):
        read(table(50).assign(x=np.nan))
    with pytest.raises(msi.DataError, match='missing="impute" to impute'):
        msi.Cohort.from_frame(with_gaps(table(50), ["x"]), covariates=["x"])


def test_one_known_value_or_a_level_seen_once_is_no_obstacle():
    frame = table(40).assign(x=[1.5] + [np.nan] * 39, stage=["z"] + ["a", None, "a"] * 13)
    for cohort in imputed(read(frame), 4, 0):
        assert (cohort.covariates["x"] == 1.5).all()
        assert cohort.covariates["stage"].notna().all()
