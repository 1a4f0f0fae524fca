"""An exact treatment time: a plug-in, with bootstrap errors."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")


def half_treated_at_once(copies=1):
    """Of 60 who are treated at time 0, 18 die at time 1. So do 30 of 60 who are not."""
    frame = pd.DataFrame({"treatment_time": [0.0] * 60 + [np.nan] * 60, "family": range(120)})
    frame["event"] = np.repeat([1, 0, 1, 0], [18, 42, 30, 30])
    frame["time"] = 2 - frame["event"]
    return msi.Cohort.from_frame(
        pd.concat([frame] * copies), cluster="family" if copies > 1 else None
    )


class AtOnce(msi.Intervention):
    has_influence_function = False

    def transform(self, untreated, times, covariates):
        return 0 * untreated


def analyse(cohort, **options):
    interventions = {"at once": AtOnce(), "never": msi.NeverTreat()}
    return msi.estimate(cohort, interventions, [1], learners="nelson_aalen", **options)


@pytest.mark.parametrize("copies", [1, 3])
def test_the_bootstrap_gives_the_binomial_error_and_resamples_whole_clusters(copies):
    result = analyse(half_treated_at_once(copies), bootstrap=150)
    row = result.to_frame().iloc[0]
    difference = result.contrast("at once", "never").to_frame().iloc[0]
    assert (row["estimate"], row["plug_in"]) == pytest.approx((0.3, 0.3))
    assert difference["estimate"] == pytest.approx(-0.2)
    # An SD from 150 draws is within 18% of the truth: three of its own standard errors.
    assert row["se"] == pytest.approx(np.sqrt(0.3 * 0.7 / 60), rel=0.18)
    assert difference["se"] == pytest.approx(np.sqrt((0.3 * 0.7 + 0.25) / 60), rel=0.18)


def test_it_has_no_one_step_estimate_and_says_why():
    result = analyse(half_treated_at_once(), bootstrap=5)
    assert result.to_frame()["one_step"].isna().tolist() == [True, False]
    assert "no influence function" in " ".join(repr(result).split())
    with pytest.raises(msi.DataError, match="no influence function"):
        result.influence_values("at once")


def test_the_seed_decides_the_resamples():
    first, again, other = (
        analyse(half_treated_at_once(), bootstrap=5, seed=seed).to_frame()["se"][0]
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_resamples_with_nobody_in_a_window_are_counted():
    frame = pd.DataFrame({"time": np.arange(3, 33), "event": 1, "treatment_time": np.nan})
    frame.loc[:9, "treatment_time"] = [1, 1, *[2] * 8]
    interventions = {"at": msi.TreatAt(2), "early": msi.TreatFromStart(1)}
    with pytest.warns(msi.SupportWarning, match=r"\d+ of 40 bootstrap resamples gave no estimate"):
        msi.estimate(
            msi.Cohort.from_frame(frame), interventions, [5], learners="nelson_aalen", bootstrap=40
        )
