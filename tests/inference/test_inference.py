"""Standard errors, intervals, contrasts and bands, against textbook formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.isotonic import isotonic_regression

import msinterv as msi
import uncensored
from uncensored import INTERVENTIONS

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")

TIMES = [0.5, 1.0, 2.0]
Z = stats.norm.ppf(0.975)
FRAME = uncensored.frame()
DEAD = (FRAME["time"].to_numpy()[:, None] <= TIMES).astype(float)


@pytest.fixture(scope="module")
def result():
    return msi.estimate(uncensored.cohort(), INTERVENTIONS, TIMES, interval="transformed")


@pytest.fixture(scope="module")
def by_site():
    return msi.estimate(uncensored.cohort(), INTERVENTIONS, TIMES, by="site")


def natural(result, **options):
    table = result.to_frame(**options)
    return table[table["intervention"] == "natural"]


def test_the_table_has_the_documented_columns(result, by_site):
    numbers = ["time", "estimate", "se", "lower", "upper", "one_step", "plug_in"]
    assert list(result.to_frame()) == ["intervention", *numbers]
    assert list(by_site.to_frame()) == ["intervention", "group", *numbers]
    assert list(result.contrast("early", "never").to_frame())[1:] == [*numbers, "p_value"]


def test_a_proportion_gets_the_logit_interval_and_wald_on_request(result):
    p, se = DEAD.mean(axis=0), stats.sem(DEAD)
    table, wald = natural(result), natural(result, interval="wald")
    np.testing.assert_allclose(table[["estimate", "se"]].T, [p, se])
    margin = Z * se / (p * (1 - p))
    logit = special.logit(p)
    np.testing.assert_allclose(
        table[["lower", "upper"]].T, special.expit([logit - margin, logit + margin])
    )
    np.testing.assert_allclose(wald[["lower", "upper"]].T, [p - Z * se, p + Z * se])


def test_every_subject_of_a_large_cohort_counts_in_the_standard_error():
    time = np.sort(np.random.default_rng(0).exponential(size=10_001)).round(1) + 0.1
    frame = pd.DataFrame({"time": time, "event": True, "treatment_time": np.nan})
    result = msi.estimate(
        msi.Cohort.from_frame(frame), {"natural": msi.NaturalCourse()}, [0.55, 1.05]
    )
    np.testing.assert_allclose(natural(result)["se"], stats.sem(time[:, None] <= [0.55, 1.05]))


def test_the_level_sets_the_width():
    result = msi.estimate(uncensored.cohort(), INTERVENTIONS, TIMES, level=0.8, interval="wald")
    table = natural(result)
    np.testing.assert_allclose(table["upper"] - table["estimate"], 1.2815515655 * stats.sem(DEAD))


def test_the_interval_of_a_restricted_mean_is_logit_in_the_share_of_the_time():
    result = msi.estimate(uncensored.cohort(), INTERVENTIONS, [2.0], estimand="rmst")
    table = natural(result, interval="transformed")
    share = np.minimum(FRAME["time"], 2) / 2
    margin = Z * stats.sem(share) / (share.mean() * (1 - share.mean()))
    np.testing.assert_allclose(
        table["upper"], 2 * special.expit(special.logit(share.mean()) + margin)
    )


def test_sampling_weights_give_the_linearised_error_of_a_weighted_mean():
    table = natural(msi.estimate(uncensored.cohort(weights="weight"), INTERVENTIONS, TIMES))
    w = FRAME["weight"].to_numpy()[:, None]
    mean = (w * DEAD).sum(axis=0) / w.sum()
    np.testing.assert_allclose(table["estimate"], mean)
    np.testing.assert_allclose(table["se"], stats.sem(w * (DEAD - mean) / w.mean()))


@pytest.mark.parametrize("folds", [1, 3])
def test_clusters_give_the_error_of_the_cluster_totals(folds):
    cohort = uncensored.cohort(cluster="clinic")
    table = natural(msi.estimate(cohort, INTERVENTIONS, TIMES, folds=folds))
    residuals = DEAD - DEAD.mean(axis=0)
    totals = np.array([residuals[FRAME["clinic"] == each].sum(axis=0) for each in range(30)])
    np.testing.assert_allclose(table["se"], stats.sem(totals) * 30 / len(FRAME))


def test_a_subgroup_is_the_proportion_within_it(by_site):
    for site, table in natural(by_site).groupby("group"):
        dead = DEAD[FRAME["site"] == site]
        np.testing.assert_allclose(table[["estimate", "se"]].T, [dead.mean(0), stats.sem(dead)])


def test_a_difference_is_a_paired_comparison(result):
    paired = result.influence_values("early") - result.influence_values("never")
    table = result.contrast("early", "never").to_frame()
    mean, se = paired.mean().to_numpy(), stats.sem(paired)
    np.testing.assert_allclose(table[["estimate", "se", "lower"]].T, [mean, se, mean - Z * se])
    np.testing.assert_allclose(table["p_value"], 2 * stats.norm.sf(np.abs(mean / se)))


def test_a_ratio_has_the_jackknife_error_and_a_log_interval(result):
    top, bottom = (result.influence_values(name).to_numpy() for name in ("early", "never"))
    table = result.contrast("early", "never", scale="ratio").to_frame()
    nudged = (top.mean(0) + 1e-7 * (top - top.mean(0))) / (
        bottom.mean(0) + 1e-7 * (bottom - bottom.mean(0))
    )
    ratio, se = top.mean(0) / bottom.mean(0), stats.sem(nudged / 1e-7)
    np.testing.assert_allclose(table[["estimate", "se"]].T, [ratio, se], rtol=1e-5)
    np.testing.assert_allclose(table["upper"], ratio * np.exp(Z * se / ratio), rtol=1e-5)
    z = np.abs(np.log(ratio)) * ratio / se
    np.testing.assert_allclose(table["p_value"], 2 * stats.norm.sf(z), rtol=1e-4)


def test_a_ratio_to_nothing_is_missing_and_says_so():
    result = msi.estimate(uncensored.cohort(), INTERVENTIONS, [0.0, 1.0])
    with pytest.warns(msi.SupportWarning, match="'never' is 0 at time 0"):
        table = result.contrast("early", "never", scale="ratio").to_frame()
    assert table["estimate"].isna().tolist() == [True, False]


def test_curves_that_cannot_differ_yet_have_a_p_value_of_one():
    interventions = {"late": msi.TreatInWindow(1.5, 0.4), "never": "never"}
    table = msi.estimate(uncensored.cohort(), interventions, [0.5]).contrast("late", "never")
    assert table.to_frame()["p_value"].tolist() == [1.0]


def test_the_difference_between_subgroups_is_welchs(by_site):
    paired = by_site.influence_values("early") - by_site.influence_values("never")
    north, south = (paired[(FRAME["site"] == each).to_numpy()] for each in ("north", "south"))
    table = by_site.contrast("early", "never").between("north", "south").to_frame()
    np.testing.assert_allclose(table["estimate"], north.mean() - south.mean())
    welch = stats.ttest_ind(north, south, equal_var=False).statistic
    np.testing.assert_allclose(table["estimate"] / table["se"], welch)


def test_a_band_matches_a_multiplier_bootstrap_done_in_full(result):
    multipliers = np.random.default_rng(3).standard_normal((40_000, len(DEAD)))
    sums = multipliers @ (DEAD - DEAD.mean(axis=0)) / (DEAD.std(axis=0) * np.sqrt(len(DEAD)))
    critical = np.quantile(np.abs(sums).max(axis=1), 0.95)
    table = natural(result, band=True, interval="wald")
    found = (table["band_upper"] - table["estimate"]) / table["se"]
    # Three Monte Carlo errors of the two quantiles.
    np.testing.assert_allclose(found, critical, atol=0.045)
    assert critical > Z + 0.25


def test_the_monotone_projection_is_isotonic_regression():
    cohort = msi.datasets.stanford(covariates=["age"])
    result = msi.estimate(cohort, {"": msi.TreatInWindow(60, 30)}, np.arange(10, 400, 10))
    raw, projected = result.to_frame(), result.to_frame(monotone=True)
    assert (np.diff(raw["estimate"]) < -1e-6).any()
    for column in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(projected[column], isotonic_regression(raw[column]))
    assert projected["one_step"].equals(raw["one_step"])
    survival = result.for_estimand("survival").to_frame(monotone=True)
    np.testing.assert_allclose(survival["estimate"], 1 - projected["estimate"], atol=1e-12)
    with pytest.raises(msi.DataError, match="can rise and fall"):
        result.for_estimand("occupation", outcome="treated").to_frame(monotone=True)


def test_repeats_report_the_median_and_add_the_spread_between_splits():
    result = msi.estimate(uncensored.cohort(), INTERVENTIONS, TIMES, folds=2, repeats=3)
    splits = [result.influence_values("early", repeat=each) for each in range(3)]
    means, errors = np.array([[each.mean(), stats.sem(each)] for each in splits]).transpose(1, 0, 2)
    median = np.median(means, axis=0)
    assert np.ptp(means, axis=0).min() > 1e-4
    table = result.to_frame().query("intervention == 'early'")
    np.testing.assert_allclose(table["estimate"], median)
    np.testing.assert_allclose(table["se"] ** 2, np.median(errors**2 + (means - median) ** 2, 0))


def test_another_estimand_equals_a_fresh_analysis(result):
    fresh = msi.estimate(
        uncensored.cohort(), INTERVENTIONS, TIMES, estimand="rmst", interval="transformed"
    )
    assert result.for_estimand("rmst").to_frame().equals(fresh.to_frame())


def test_a_result_survives_pickling(result):
    copy = pickle.loads(pickle.dumps(result))
    assert copy.for_estimand("rmst").to_frame().equals(result.for_estimand("rmst").to_frame())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.contrast("erly", "never"), "Did you mean 'early'"),
        (lambda r: r.contrast("early", "never", scale="odds"), "'difference', 'ratio'"),
        (lambda r: r.contrast("early", "never").between("north", "east"), "no group 'east'"),
        (lambda r: r.to_frame(interval="exact"), "'transformed', 'wald'"),
        (lambda r: r.influence_values("early", repeat=1), "from 0 to 0"),
    ],
)
def test_a_wrong_name_lists_the_right_ones(by_site, call, message):
    with pytest.raises(msi.DataError, match=message):
        call(by_site)
