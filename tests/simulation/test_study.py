import functools
import warnings

import attrs
import joblib
import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv.simulation import Study, paper_scenario, study

PAPER = paper_scenario()
BOTH = {"early": msi.TreatFromStart(1), "never": msi.NeverTreat()}


@functools.cache
def rough_truth(by):
    others = {"at": msi.TreatAt(0.5), "fussy": msi.NeverTreat()}
    return PAPER.truth(BOTH | others, [1], by=by, n=1000, steps=12)


def small_study(interventions=BOTH, times=(1,), **options):
    truth = rough_truth(options.get("by"))
    return study(
        PAPER, interventions, times, **{"n": 200, "replicates": 3, "truth": truth, **options}
    )


def test_the_measures_of_a_study_worked_out_by_hand():
    one_step = np.array([1.0, 2.0, 3.0, 6.0, 0.0, 9.0, 2.0, 2.0])
    estimates = pd.DataFrame(
        {
            "replicate": [0, 1, 2, 3] * 2,
            "intervention": "a",
            "time": [1] * 4 + [2] * 4,
            "one_step": one_step,
            "plug_in": one_step + 1,
            "se": [1.0, 1.0, 3.0, 3.0] * 2,
            "truth": 2.0,
            "truth_mc_se": 0.5,
        }
    )
    for prefix, reach in {"": 1.0, "wald_": 0.5, "band_": 3.0}.items():
        estimates[f"{prefix}lower"], estimates[f"{prefix}upper"] = (
            one_step - reach,
            one_step + reach,
        )
    nothing = pd.DataFrame({"replicate": []})
    table = Study(replicates=4, estimates=estimates, failures=nothing, warnings=nothing).to_frame()
    first, plug_in = table.iloc[0], table.iloc[1]
    expected = {
        "bias": 1,
        "bias_mc_se": np.sqrt(14 / 3 / 4 + 0.25),
        "sd": np.sqrt(14 / 3),
        "sd_mc_se": np.sqrt(49 / 3 / 4) / (2 * np.sqrt(14 / 3)),
        "mean_se": 2,
        "mean_se_mc_se": np.sqrt(4 / 3 / 4),
        "coverage": 3 / 4,
        "coverage_mc_se": np.sqrt(3 / 16 / 4),
        "wald_coverage": 1 / 4,
        # Replicate 3 misses at the first time, and replicate 1 at the second.
        "band_coverage": 2 / 4,
    }
    assert first[list(expected)].to_dict() == pytest.approx(expected)
    assert (plug_in["estimator"], plug_in["bias"]) == ("plug_in", 2)
    assert np.isnan(plug_in["coverage"])


def test_a_replicate_can_be_repeated_from_its_seed():
    rows = small_study().estimates.query("replicate == 2")
    result = msi.estimate(PAPER.cohort(200, rows["seed"].iloc[0]), BOTH, times=[1])
    np.testing.assert_array_equal(rows["one_step"], result.to_frame()["one_step"])
    np.testing.assert_array_equal(rows["wald_lower"], result.to_frame(interval="wald")["lower"])


def test_workers_and_further_replicates_change_no_replicate():
    short = small_study(folds=2, band=True, n_jobs=1).estimates
    long = small_study(folds=2, band=True, n_jobs=2, replicates=4).estimates
    pd.testing.assert_frame_equal(short, long.iloc[: len(short)], check_exact=True)


@pytest.mark.parametrize(("scale", "sign"), [("difference", "-"), ("ratio", "/")])
def test_each_contrast_and_group_meets_its_own_truth(scale, sign):
    outcome = small_study(by="L2", contrasts=[("early", "never")], between=(1, 0), scale=scale)
    combine = np.subtract if scale == "difference" else np.divide
    rows = outcome.estimates.query("replicate == 0")
    name = f"early {sign} never"
    for column in ("truth", "one_step"):
        value = dict(
            zip(zip(rows["intervention"], rows["group"], strict=True), rows[column], strict=True)
        )
        assert value[name, 1] == pytest.approx(combine(value["early", 1], value["never", 1]))
        assert value[name, f"1 {sign} 0"] == pytest.approx(combine(value[name, 1], value[name, 0]))
    assert len(outcome.to_frame()) == 2 * 7


def test_a_study_computes_the_truth_of_its_own_estimand():
    outcome = study(
        PAPER, {"never": msi.NeverTreat()}, [2], n=300, replicates=10, estimand="survival"
    )
    row = outcome.to_frame().iloc[0]
    assert row["truth"] == pytest.approx(1 - 0.55271, abs=4 * row["truth_mc_se"])
    assert abs(row["bias"]) < 4 * row["bias_mc_se"]


def test_an_exact_time_is_judged_by_its_plug_in_and_bootstrap():
    table = small_study({"at": msi.TreatAt(0.5)}, replicates=2, bootstrap=20).to_frame()
    assert table["estimator"].tolist() == ["plug_in"]
    assert 0.01 < table["mean_se"][0] < 0.2


@attrs.frozen
class Fussy(msi.NeverTreat):
    """It fails if the first subject has L2 = 1, and otherwise warns."""

    def check_data(self, treatment_times, follow_up, covariates):
        if covariates["L2"].iloc[0]:
            raise msi.DataError("odd one first")
        warnings.warn("even one first", UserWarning, stacklevel=1)
        return ()


def test_failures_and_warnings_are_counted():
    with pytest.warns(msi.MsintervWarning, match="of 8 replicates failed.*odd one first"):
        outcome = small_study({"fussy": Fussy()}, replicates=8)
    assert all(PAPER.frame(200, seed)["L2"][0] for seed in outcome.failures["seed"])
    ran = 8 - len(outcome.failures)
    assert (outcome.warnings["message"] == "even one first").sum() == ran
    assert outcome.to_frame()["replicates"].tolist() == [ran, ran]
    assert f"{8 - ran} failed" in repr(outcome)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrasts": ("early", "never")}, "list of pairs"),
        ({"contrasts": [("erly", "never")]}, "Did you mean 'early'"),
        ({"between": (0, 1)}, "needs contrasts"),
        ({"learners": "coxx"}, "Did you mean 'cox'"),
        ({"estimand": "survival"}, "estimates 'Survival', but the truth is of 'Risk'"),
        ({"truth": 0.5}, "must come from scenario.truth"),
        ({"replicates": 1}, "at least 2"),
        ({"fold": 2}, "Every replicate failed.*fold"),
        ({"truth": PAPER.truth({"never": "never"}, [1], n=1000)}, "no value for .'early'"),
    ],
)
def test_a_bad_study_says_what_is_wrong(options, message):
    with pytest.raises(msi.DataError, match=message):
        small_study(**options)


@attrs.frozen
class Chatty(msi.NeverTreat):
    def check_data(self, treatment_times, follow_up, covariates):
        warnings.warn(f"followed until {follow_up}", UserWarning, stacklevel=1)
        return [f"first treated at {np.nanmin(treatment_times)}"]


def test_replicates_on_threads_keep_their_own_warnings_and_mute_no_later_one():
    alone = small_study({"fussy": Chatty()}, replicates=8, n_jobs=1).warnings
    assert set(alone["category"]) >= {"UserWarning", "SupportWarning"}
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        with joblib.parallel_config(backend="threading"):
            together = small_study({"fussy": Chatty()}, replicates=8, n_jobs=4).warnings
        warnings.warn("later", UserWarning, stacklevel=1)
    pd.testing.assert_frame_equal(together, alone)
    assert [str(each.message) for each in shown] == ["later"]
