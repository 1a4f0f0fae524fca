"""Score intervals, against the textbook intervals that they generalise."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msinterv as msi
import uncensored
from msinterv.simulation import Scenario, paper_scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

ARMS = {"treated": msi.TreatFromStart(0), "never": msi.NeverTreat()}
LIMITS = ["lower", "upper"]


def arms(treated, untreated):
    """Each arm is (deaths by time 8, size). Treatment is at time 0, and nobody is lost."""
    parts = [
        pd.DataFrame(
            {
                "time": np.r_[np.linspace(1, 7, deaths), np.full(size - deaths, 10.0)],
                "event": np.arange(size) < deaths,
                "treatment_time": start,
            }
        )
        for (deaths, size), start in ((treated, 0.0), (untreated, np.nan))
    ]
    return pd.concat(parts, ignore_index=True)


def analysed(frame, read=None, **options):
    cohort = msi.Cohort.from_frame(frame, **(read or {}))
    return msi.estimate(cohort, ARMS, [8], learners="nelson_aalen", **options)


def wilson(deaths, size, level=0.95):
    return np.array(stats.binomtest(deaths, size).proportion_ci(level, "wilson"))


def row(estimates, **options):
    return estimates.to_frame(**options).iloc[0]


@pytest.mark.parametrize("level", [0.8, 0.95])
@pytest.mark.parametrize("deaths", [0, 1, 5, 11, 12])
def test_a_binomial_share_gets_wilsons_interval(deaths, level):
    result = analysed(arms((deaths, 12), (6, 60)), level=level)
    expected = np.array([wilson(deaths, 12, level), wilson(6, 60, level)])
    np.testing.assert_allclose(result.to_frame()[LIMITS], expected, atol=1e-6)
    survival = result.for_estimand("survival").to_frame()
    np.testing.assert_allclose(survival[LIMITS], 1 - expected[:, ::-1], atol=1e-6)


def newcombe(cells, signs):
    """For a sum of binomial shares with these signs: their Wilson distances, added in squares."""
    shares, signs = np.array([[deaths / size] for deaths, size in cells]), np.c_[signs]
    moves = np.sort(signs * (np.array([wilson(*each) for each in cells]) - shares), axis=1)
    return (signs * shares).sum() + np.array([-1, 1]) * np.linalg.norm(moves, axis=0)


@pytest.mark.parametrize(
    "cells", [((56, 70), (48, 80)), ((9, 10), (3, 10)), ((5, 56), (0, 29)), ((0, 10), (0, 20))]
)
def test_two_binomial_shares_get_newcombes_interval(cells):
    found = row(analysed(arms(*cells)).contrast(*ARMS))
    np.testing.assert_allclose(found[LIMITS].astype(float), newcombe(cells, [1, -1]), atol=1e-6)


@pytest.mark.parametrize("first", [(0, 12), (3, 12), (11, 12)])
def test_their_ratio_solves_fiellers_equation_with_wilsons_distances(first):
    p, q, (low, high), (least, most) = first[0] / 12, 0.1, wilson(*first), wilson(6, 60)

    def root(top, bottom, sign):
        a, c = bottom * (2 * q - bottom), top * (2 * p - top)
        return (p * q + sign * np.sqrt((p * q) ** 2 - a * c)) / a

    found = row(analysed(arms(first, (6, 60))).contrast(*ARMS, "ratio"))
    expected = root(low, most, -1), root(high, least, 1)
    np.testing.assert_allclose(found[LIMITS].astype(float), expected, atol=1e-5)


@pytest.mark.parametrize("first", [(0, 12), (3, 12), (12, 12)])
def test_a_ratios_limits_and_p_value_are_the_same_alone_and_beside_other_times(first):
    cohort = msi.Cohort.from_frame(arms(first, (6, 60)))
    alone, beside = (
        msi.estimate(cohort, ARMS, times, learners="nelson_aalen").contrast(*ARMS, "ratio")
        for times in ([8], [8, 9])
    )
    columns = [*LIMITS, "p_value"]
    np.testing.assert_allclose(*(row(each)[columns].astype(float) for each in (alone, beside)))


@pytest.mark.parametrize("estimand", ["risk", "survival", "rmst", "time_lost"])
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_no_events_among_a_dozen_treated_prove_nothing(estimand, scale):
    result = msi.estimate(
        msi.Cohort.from_frame(arms((0, 12), (6, 60))), ARMS, [8], estimand=estimand
    )
    assert row(result.contrast(*ARMS), interval="wald")["p_value"] < 0.05
    contrast = result.contrast(*ARMS, scale)
    assert row(contrast)["p_value"] > 0.2
    assert "Warning: No events for 'treated'" in repr(contrast)


def test_no_deaths_after_early_surgery_prove_nothing():
    # Of 200, 60 have surgery by day 30 and all live. One dies on day 1, and seven later untreated.
    frame = pd.DataFrame({"time": 365.0, "event": 0, "treatment_time": np.nan}, index=range(200))
    frame.loc[:59, "treatment_time"] = np.linspace(2, 30, 60)
    frame.loc[60:67, "time"], frame.loc[60:67, "event"] = [1, *np.linspace(35, 78, 7)], 1
    strategies = {"early": msi.TreatFromStart(30), "never": msi.NeverTreat()}
    result = msi.estimate(msi.Cohort.from_frame(frame), strategies, [80])
    contrast = result.contrast("early", "never")
    assert row(contrast, interval="transformed")["p_value"] < 0.02
    assert row(contrast)["p_value"] > 0.05
    assert "Warning: No events for 'early'" in repr(contrast)
    assert row(result)["upper"] == pytest.approx(wilson(0, 60)[1] + 1 / 200, abs=0.003)


def test_a_ratio_to_no_events_has_a_lower_limit_only():
    found = row(analysed(arms((6, 12), (0, 60))).contrast(*ARMS, "ratio"))
    inverse = row(analysed(arms((0, 60), (6, 12))).contrast(*ARMS, "ratio"))
    assert np.isnan(found["estimate"])
    assert found["upper"] == np.inf
    assert 1 < found["lower"] == pytest.approx(1 / inverse["upper"])


def test_unequal_weights_count_as_kishs_effective_number():
    frame = arms((0, 12), (6, 60)).assign(weight=np.tile([1.0, 1, 7], 24))
    kish = 36**2 / (8 + 4 * 49)
    expected = stats.norm.ppf(0.975) ** 2 / (kish + stats.norm.ppf(0.975) ** 2)
    assert row(analysed(frame, {"weights": "weight"}))["upper"] == pytest.approx(expected)


def test_copies_within_a_cluster_add_nothing():
    frame = arms((3, 20), (6, 60)).rename_axis("family").reset_index()
    copied = analysed(pd.concat([frame] * 4, ignore_index=True), {"cluster": "family"})
    np.testing.assert_allclose(copied.to_frame()[LIMITS], [wilson(3, 20), wilson(6, 60)], rtol=1e-5)


def test_between_subgroups_the_four_wilson_limits_add_in_squares():
    counts = {"a": ((0, 15), (6, 30)), "b": ((4, 10), (5, 40))}
    frame = pd.concat([arms(*each).assign(site=k) for k, each in counts.items()], ignore_index=True)
    cohort = msi.Cohort.from_frame(frame, covariates=["site"])
    learner = msi.get_learner("nelson_aalen", strata="site")
    result = msi.estimate(cohort, ARMS, [8], by="site", learners=learner)
    expected = newcombe([*counts["a"], *counts["b"]], [1, -1, -1, 1])
    found = row(result.contrast(*ARMS).between("a", "b"))
    np.testing.assert_allclose(found[LIMITS].astype(float), expected, atol=1e-5)


@pytest.mark.parametrize("between", [False, True])
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_at_the_level_of_the_p_value_a_limit_is_the_null(scale, between):
    def table(level):
        options = {"by": "site", "level": level, "folds": 2, "repeats": 2, "grid": 12}
        result = msi.estimate(uncensored.cohort(), uncensored.INTERVENTIONS, [1.0], **options)
        contrast = result.contrast("early", "never", scale)
        return row(contrast.between("north", "south") if between else contrast)

    limits = table(1 - table(0.95)["p_value"])[LIMITS].astype(float)
    assert np.abs(limits - (scale == "ratio")).min() < 1e-6


@pytest.mark.parametrize("estimand", ["risk", "rmst"])
def test_with_many_events_the_interval_is_walds(estimand):
    strategies = {"window": msi.TreatInWindow(0.8, 0.3), "never": msi.NeverTreat()}
    cohort = paper_scenario().cohort(6000, seed=1)
    result = msi.estimate(cohort, strategies, [2], estimand=estimand, grid=12)
    for each in (result, result.contrast(*strategies), result.contrast(*strategies, "ratio")):
        score, wald = each.to_frame(), each.to_frame(interval="wald")
        assert ((score[LIMITS] - wald[LIMITS]).abs().max(axis=1) < 0.15 * wald["se"]).all()


@pytest.mark.parametrize("estimand", ["risk", "rmst"])
def test_a_large_cohorts_report_times_may_go_through_a_few_at_once(estimand, monkeypatch):
    strategies = {"window": msi.TreatInWindow(0.8, 0.3), "never": msi.NeverTreat()}
    cohort, times = paper_scenario().cohort(150, seed=1), [0.2, 0.4, 0.501, 1, 2]

    def tables():
        result = msi.estimate(cohort, strategies, times, estimand=estimand)
        contrasts = (result.contrast(*strategies, scale) for scale in ("difference", "ratio"))
        return pd.concat([each.to_frame() for each in (result, *contrasts)])

    at_once = tables()
    monkeypatch.setattr("msinterv.inference.followers._ELEMENTS_AT_ONCE", 2 * len(cohort))
    pd.testing.assert_frame_equal(tables(), at_once, atol=1e-10)


@pytest.mark.parametrize("estimand", ["risk", "survival"])
def test_the_engines_sums_give_the_intervals_that_the_followers_rows_do(estimand, monkeypatch):
    strategies = {"window": msi.TreatInWindow(0.8, 0.3), "never": msi.NeverTreat()}
    frame = paper_scenario().frame(150, seed=1).assign(w=lambda each: 1 + each.index % 3)
    cohort = msi.Cohort.from_frame(frame, covariates=["L1", "L2"], weights="w")
    # By the last time nobody is left to follow never-treat.
    times = [0.01, 0.4, 0.501, 2, frame["time"].max()]
    monkeypatch.setattr("msinterv.engine.by_recursion.block_size", lambda _: 50)

    def table():
        return msi.estimate(cohort, strategies, times, estimand=estimand, by="L2").to_frame()

    from_sums = table()
    monkeypatch.setattr("msinterv.inference.followers._summed", lambda *_: None)
    pd.testing.assert_frame_equal(table(), from_sums, atol=1e-10, rtol=0)


def test_a_band_is_wilsons_interval_at_a_higher_level():
    frame = uncensored.frame()
    result = msi.estimate(uncensored.cohort(), {"natural": "natural_course"}, [0.05, 0.5, 2])
    table, wald = (result.to_frame(band=True, interval=each) for each in ("score", "wald"))
    level = 2 * stats.norm.cdf((wald["band_upper"] - wald["estimate"]) / wald["se"])[0] - 1
    expected = [wilson((frame["time"] <= t).sum(), len(frame), level) for t in result.times]
    np.testing.assert_allclose(table[["band_lower", "band_upper"]], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("strategy", "options"),
    [(msi.TreatBy(2), {}), (msi.TreatAt(1.5), {"bootstrap": 4}), (msi.TreatFromStart(2), {})],
)
def test_however_it_is_estimated_no_events_after_treatment_leave_room_for_some(strategy, options):
    hazards = {"treatment": 0.15, "event": 0.05, "event_after_treatment": 0.0}
    frame = Scenario(hazards, follow_up=6).frame(60, seed=2)
    if isinstance(strategy, msi.TreatBy):
        frame[["time", "treatment_time"]] = np.ceil(frame[["time", "treatment_time"]]) - [0, 1]
    treated = frame["treatment_time"].count()
    found = row(msi.estimate(msi.Cohort.from_frame(frame), {"s": strategy}, [5], **options))
    # No more than these can have followed it, and none of them died.
    assert found["upper"] - found["estimate"] > 0.8 * wilson(0, treated)[1]


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("seed", range(6))
def test_a_contrasts_limits_lie_within_what_its_arms_allow_and_agree_with_its_p_value(seed, scale):
    rates = {"treatment": 0.7, "event": 0.25, "event_after_treatment": 0.03}
    cohort = Scenario(rates).cohort(80, seed=seed)
    strategies = {"early": msi.TreatFromStart(0.5), "more": msi.ScaleHazard(0.3)}

    def tables(level):
        result = msi.estimate(cohort, strategies, [0.3, 1, 2], level=level)
        return result.to_frame(), result.contrast("early", "more", scale).to_frame()

    (both, contrast), null = tables(0.95), float(scale == "ratio")
    first, second = both[LIMITS].to_numpy().reshape(2, -1, 2)
    with np.errstate(divide="ignore"):
        low, high = (first / second[:, ::-1] if null else first - second[:, ::-1]).T
    assert (contrast["lower"] >= low - 1e-12).all()
    assert (contrast["upper"] <= high + 1e-12).all()
    for at, p_value in contrast["p_value"][contrast["p_value"].between(1e-6, 0.9)].items():
        nearest = (tables(1 - p_value)[1].loc[at, LIMITS] - null).abs().min()
        assert nearest == pytest.approx(0, abs=1e-6)
