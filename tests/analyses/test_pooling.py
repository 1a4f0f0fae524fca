"""Pooling, against Rubin's rules written out."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msinterv as msi
from msinterv.cli import main
from msinterv.simulation import marker_scenario, paper_scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")

N, M = 240, 4
FULL = paper_scenario().frame(N, seed=1).assign(arm=np.arange(N) % 2, site=np.arange(N) % 12)
GAPS = FULL.assign(L1=FULL["L1"].mask(FULL.index % 3 == 0))
STRATEGIES = {"early": msi.TreatFromStart(0.8), "never": msi.NeverTreat()}


def cohort_of(frame, **options):
    return msi.Cohort.from_frame(frame, covariates=["L1", "L2", "arm"], id="id", **options)


def analysed(frame, times=(1, 2), cluster=None, **options):
    return msi.estimate(cohort_of(frame, cluster=cluster), STRATEGIES, times, grid=15, **options)


def filled():
    rng = np.random.default_rng(0)
    return [GAPS.fillna({"L1": FULL["L1"] + rng.normal(size=N)}) for _ in range(M)]


@pytest.fixture(scope="module")
def results():
    return [analysed(frame) for frame in filled()]


def by_hand(tables, complete, log=False):
    q, se = (np.array([each[name] for each in tables]) for name in ("estimate", "se"))
    q, se = (np.log(q), se / q) if log else (q, se)
    between = (1 + 1 / M) * q.var(axis=0, ddof=1)
    total = (se**2).mean(axis=0) + between
    share = between / total
    large, observed = (M - 1) / share**2, (complete + 1) / (complete + 3) * complete * (1 - share)
    return q.mean(axis=0), np.sqrt(total), large * observed / (large + observed), share


def assert_rubin(pooled, tables, complete):
    table, (mean, se, df, share) = pooled.to_frame(interval="wald"), by_hand(tables, complete)
    expected = [mean, se, df, share, mean + stats.t.ppf(0.975, df) * se]
    np.testing.assert_allclose(
        table[["estimate", "se", "df", "missing_share", "upper"]].T, expected
    )
    if "p_value" in table:
        np.testing.assert_allclose(table["p_value"], 2 * stats.t.sf(np.abs(mean) / se, df))


def test_estimates_and_differences_follow_rubins_rules(results):
    pooled = msi.pool(iter(results))
    assert_rubin(pooled, [each.to_frame() for each in results], N - 1)
    differences = [each.contrast("early", "never").to_frame() for each in results]
    assert_rubin(pooled.contrast("early", "never"), differences, N - 1)
    means = [each.for_estimand("rmst").to_frame() for each in results]
    assert_rubin(pooled.for_estimand("rmst"), means, N - 1)
    assert pooled.missing.to_numpy().tolist() == [["L1", N / 3, 1 / 3]]


def test_a_ratio_is_pooled_on_the_log_scale(results):
    ratios = [each.contrast("early", "never", "ratio") for each in results]
    mean, se, df, _ = by_hand([each.to_frame() for each in ratios], N - 1, log=True)
    pooled = msi.pool(results).contrast("early", "never", "ratio")
    table = pooled.to_frame(interval="transformed")
    np.testing.assert_allclose(table["estimate"], np.exp(mean))
    np.testing.assert_allclose(table["lower"], np.exp(mean - stats.t.ppf(0.975, df) * se))
    np.testing.assert_allclose(pooled.to_frame()["lower"], table["lower"], rtol=0.1)


def test_clusters_and_subgroups_have_their_own_degrees_of_freedom():
    results = [analysed(frame, cluster="site", by="arm") for frame in filled()]
    pooled = msi.pool(results)
    assert_rubin(pooled, [each.to_frame() for each in results], 6 - 1)
    between = [each.contrast("early", "never").between(0, 1) for each in (pooled, *results)]
    assert_rubin(between[0], [each.to_frame() for each in between[1:]], 12 - 1)


def test_a_band_has_the_critical_value_of_the_pooled_covariance(results):
    values = [each.influence_values("early").to_numpy() for each in results]
    within = np.mean([np.cov(each.T) / N for each in values], axis=0)
    total = within + (1 + 1 / M) * np.cov(np.mean(values, axis=1).T)
    rho = total[0, 1] / np.sqrt(total[0, 0] * total[1, 1])
    table = msi.pool(results).to_frame(interval="wald", band=True)[:2]
    tail = stats.t.sf((table["band_upper"] - table["estimate"]) / table["se"], table["df"])
    z = stats.norm.isf(tail)
    inside = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(z, lower_limit=-z)
    assert inside == pytest.approx(0.95, abs=0.004)


def test_a_frailty_check_is_pooled_too(results):
    checks = [
        msi.frailty_check(each, "early", "never", strengths=[0.1]).to_frame()
        for each in (msi.pool(results), *results)
    ]
    expected = by_hand(checks[1:], N - 1)[:3]
    np.testing.assert_allclose(checks[0][["estimate", "se", "df"]].T, expected)


def test_one_step_imputation_is_the_pool_of_its_imputations(tmp_path):
    cohort = cohort_of(GAPS, missing="impute")
    result = msi.estimate(cohort, STRATEGIES, [1, 2], grid=15, imputations=M)
    assert_rubin(result, [each.to_frame() for each in result.imputations], N - 1)
    assert len(result.cohort) == N
    again = msi.estimate(result.cohort, STRATEGIES, **result.settings)
    pd.testing.assert_frame_equal(again.to_frame(), result.to_frame())
    assert "4 imputations of L1 (80 missing, 33.3%)" in " ".join(repr(result).split())
    result.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert all(each in page for each in ("80 missing", "Missing at random", "missing_share"))
    with pytest.raises(msi.DataError, match="Ask each of"):
        result.influence_values("never")
    with pytest.raises(msi.DataError, match="another analysis"):
        own = result.imputations[0].contrast("early", "never")
        result.report(tmp_path / "page.html", contrasts=[own])


def test_a_timing_profile_imputes_too():
    options = {"grid": 15, "imputations": M}
    cohort = cohort_of(GAPS, missing="impute")
    profile = msi.timing_profile(cohort, centers=[0.4, 1], half_widths=0.4, time=2, **options)
    assert_rubin(profile, [each.to_frame() for each in profile.result.imputations], N - 1)


def test_with_nothing_missing_nothing_is_imputed():
    result = msi.estimate(cohort_of(FULL, missing="impute"), STRATEGIES, [1, 2], grid=15)
    pd.testing.assert_frame_equal(result.to_frame(), analysed(FULL).to_frame())


def test_changing_covariates_go_with_imputation():
    rows = marker_scenario(periods=True).frame(500, seed=2)
    options = {"covariates": ["x"], "time_varying": ["marker"], "missing": "impute"}
    full, pooled = (
        msi.estimate(
            msi.Cohort.from_periods(each, **options), {"by": msi.TreatBy(3)}, 8, imputations=3
        ).to_frame()
        for each in (rows, rows.assign(x=rows["x"].mask(rows["id"] % 4 == 0)))
    )
    assert 0 < abs(pooled["estimate"][0] - full["estimate"][0]) < 0.5 * full["se"][0]


@pytest.mark.filterwarnings("default::msinterv.SupportWarning")
def test_a_warning_is_given_once_for_all_the_imputations():
    thin = {"thin": msi.TreatInWindow(0.5, 0.03), "never": "never"}
    with pytest.warns(msi.SupportWarning) as raised:
        result = msi.estimate(cohort_of(GAPS, missing="impute"), thin, 2, grid=15, imputations=3)
    assert [each.message for each in raised] == list(result.warnings)
    assert len(result.warnings) < sum(len(each.warnings) for each in result.imputations) / 2
    assert str(result.warnings[0]) in map(str, result.contrast("thin", "never").warnings)


def test_what_is_no_set_of_imputations_is_refused_or_warned_of(results):
    refused = {
        "at least 2 imputations": results[:1],
        "got a Contrast": [each.contrast("early", "never") for each in results],
        "pooled already": [msi.pool(results), results[0]],
        "Result 2 differs from the first in its times": [results[0], analysed(FULL, times=[1])],
        "in its estimand": [results[0], results[1].for_estimand("rmst")],
    }
    for message, given in refused.items():
        with pytest.raises(msi.DataError, match=message):
            msi.pool(given)
    with pytest.warns(msi.DataWarning, match="may not be imputations"):
        assert (msi.pool([results[0]] * 2).to_frame()["missing_share"] == 0).all()
    with pytest.warns(msi.DataWarning, match="do not combine separate studies"):
        msi.pool([results[0], analysed(FULL[:200])])


def test_imputations_may_come_in_any_order_of_subjects(results):
    shuffled = analysed(filled()[1].sample(frac=1, random_state=0))
    assert msi.pool([results[0], shuffled]).missing["missing"].tolist() == [N / 3]


def test_the_command_line_imputes(tmp_path, capsys):
    GAPS.to_csv(path := tmp_path / "cohort.csv", index=False)
    flags = "--id id --covariates L1,L2,arm --from-start 0.8 --never --times 1,2 --grid 15"
    flags += " --missing impute --imputations 3 --format json"
    assert not main(["estimate", str(path), *flags.split()])
    found, cohort = json.loads(capsys.readouterr().out), cohort_of(GAPS, missing="impute")
    expected = msi.estimate(cohort, STRATEGIES, [1, 2], grid=15, imputations=3).to_frame()
    assert found["missing"] == [{"covariate": "L1", "missing": 80, "share": 1 / 3}]
    np.testing.assert_allclose(pd.DataFrame(found["estimates"])["se"], expected["se"])
