"""A contrast by covariate."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msinterv as msi
import uncensored
from analysis_examples import PROGRESSION, TWO_CAUSES, assert_close, estimate, simulated
from for_whom_examples import analysed, by_age, differences, gaps_in, trial, young_gain
from msinterv.simulation import marker_scenario

pytestmark = [
    pytest.mark.filterwarnings("ignore::msinterv.SupportWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
WINDOW = {"never": msi.NeverTreat(), "early": msi.TreatFromStart(2)}


def restricted_cubic(x, knots):
    """Harrell's truncated powers."""
    *inner, before, last = knots

    def cube(knot):
        return np.maximum(x - knot, 0) ** 3

    bends = [
        cube(k) - (cube(before) * (last - k) - cube(last) * (before - k)) / (last - before)
        for k in inner
    ]
    return np.column_stack([np.ones_like(x), x, *bends])


def test_the_curve_is_weighted_least_squares_with_a_sandwich_over_clusters():
    frame = trial(young_gain, 600)
    result = analysed(frame, cohort={"weights": "weight", "cluster": "clinic"})
    at, x, w = np.array([-2.0, 0.0, 1.5]), frame["marker"].to_numpy(), frame["weight"].to_numpy()
    found = result.contrast("now", "never").by_covariate("marker", at=at).to_frame()

    knots = np.quantile(x, [0.05, 0.35, 0.65, 0.95], method="nearest")
    design, y = restricted_cubic(x, knots), differences(result)
    bread = np.linalg.inv(design.T @ (w[:, None] * design))
    beta, points = bread @ design.T @ (w * y), restricted_cubic(at, knots)
    scores = (
        pd.DataFrame(design * (w * (y - design @ beta))[:, None]).groupby(frame["clinic"]).sum()
    )
    errors = scores.to_numpy() @ bread @ points.T
    assert_close(found["one_step"], points @ beta, 1e-8)
    assert_close(found["se"], np.sqrt((errors**2).sum(axis=0) * 40 / (40 - 4)), 1e-8)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize(
    ("cohort", "options"),
    [
        ({}, {"estimand": "rmst"}),
        ({"weights": "weight", "cluster": "clinic"}, {}),
        ({}, {"folds": 2, "repeats": 3}),
    ],
)
def test_categories_get_what_an_analysis_by_subgroup_gives(scale, cohort, options):
    data = uncensored.cohort(**cohort)
    whole, apart = (
        estimate(data, uncensored.INTERVENTIONS, [1, 2], by=by, **options).contrast(
            "early", "never", scale
        )
        for by in (None, "site")
    )
    found, expected = whole.by_covariate("site", time=1).to_frame(), apart.to_frame()
    assert found["site"].tolist() == ["north", "south"]
    assert_close(found[["estimate", "se"]], expected.query("time == 1")[["estimate", "se"]], 1e-7)


@pytest.mark.parametrize(
    ("model", "strategies", "options"),
    [
        (TWO_CAUSES, WINDOW, {"outcome": "relapse"}),
        (
            PROGRESSION,
            {
                "early": {("progressed", "treated late"): msi.ScaleHazard(3)},
                "never": msi.NaturalCourse(),
            },
            {"estimand": "rmst"},
        ),
    ],
)
def test_a_straight_line_passes_through_the_cohorts_own_estimate(model, strategies, options):
    cohort = simulated(model, 300, 1)
    contrast = estimate(cohort, strategies, 5, **options).contrast("early", "never")
    line = contrast.by_covariate("age", knots=2, at=cohort.covariates["age"].mean()).to_frame()
    assert_close(line["one_step"], contrast.to_frame()["one_step"])


def test_a_covariate_that_changes_counts_by_its_first_value():
    scenario = marker_scenario()
    result = estimate(
        scenario.cohort(300), {"early": msi.TreatBy(1, last=0.5), "never": "never"}, 1.5
    )
    first = scenario.frame(300).groupby("id")["marker"].first().mean()
    contrast = result.contrast("early", "never")
    line = contrast.by_covariate("marker", knots=2, at=first).to_frame()
    assert_close(line["one_step"], contrast.to_frame()["one_step"])


def test_imputations_are_combined_by_rubins_rules():
    frame = gaps_in(trial(young_gain, 400))
    pooled = analysed(frame, cohort={"missing": "impute"}, imputations=3)
    found, *each = (
        one.contrast("now", "never").by_covariate("marker", knots=2, at=[-1, 1]).to_frame()
        for one in (pooled, *pooled.imputations)
    )
    estimates, errors = (np.array([one[name] for one in each]) for name in ("estimate", "se"))
    between = 4 / 3 * estimates.var(axis=0, ddof=1)
    assert_close(found["estimate"], estimates.mean(axis=0))
    assert_close(found["se"] ** 2, (errors**2).mean(axis=0) + between)
    assert_close(found["missing_share"], between / found["se"] ** 2)


def test_each_subgroup_has_its_own_curve_and_test():
    frame = trial(lambda f, arm: np.where(f["stage"] == "I", young_gain(f, arm), 0.4), 3000)
    result = analysed(frame, by="stage")
    effect = result.contrast("now", "never").by_covariate("age", knots=2, at=[45, 75])
    rows = (frame["stage"] == "II").to_numpy()
    line = np.polyfit(frame["age"][rows], differences(result)[rows], 1)
    assert_close(effect.to_frame().query("group == 'II'")["one_step"], np.polyval(line, [45, 75]))
    assert (effect.test()["p_value"] < 0.001).tolist() == [True, False, False]


def test_with_many_events_the_test_is_cochrans():
    frame = trial(lambda f, arm: 0.4 + 0.05 * arm * (f["stage"] == "I"), 20_000)
    result = analysed(frame)
    groups = pd.Series(differences(result)).groupby(frame["stage"])
    weights = groups.sem() ** -2
    q = weights @ (groups.mean() - np.average(groups.mean(), weights=weights)) ** 2
    found = result.contrast("now", "never").by_covariate("stage").test().iloc[0]
    assert (found["df"], found["statistic"]) == (2, pytest.approx(q, rel=0.01))
    assert found["p_value"] == pytest.approx(stats.chi2.sf(found["statistic"], 2))


def test_a_constant_ratio_is_no_variation_though_the_difference_varies():
    result = analysed(trial(lambda f, arm: (f["age"] - 35) / 50 * np.where(arm, 0.5, 1), 6000))
    p = {
        s: result.contrast("now", "never", s).by_covariate("age").test()
        for s in ("difference", "ratio")
    }
    assert p["difference"]["p_value"].item() < 0.001
    assert p["ratio"]["p_value"].item() > 0.05


def test_the_band_lies_between_the_pointwise_interval_and_scheffes():
    table = (
        by_age().contrast("now", "never").by_covariate("age").to_frame(band=True, interval="wald")
    )
    critical = (table["band_upper"] - table["estimate"]) / table["se"]
    assert critical.between(2.3, np.sqrt(stats.chi2.ppf(0.95, 4))).all()


def test_a_level_without_events_is_not_taken_as_known_exactly():
    frame = trial(lambda f, arm: 0.03 * (f["clinic"] > 0), 2000)
    frame["ward"] = np.where(frame["clinic"] == 0, "small", "large")
    effect = analysed(frame, ["ward"]).contrast("now", "never").by_covariate("ward")
    small = effect.to_frame().iloc[1]
    treated = frame.query("clinic == 0")["treatment_time"].count()
    # Wilson's limit for no event among so many.
    assert small["upper"] - small["estimate"] == pytest.approx(3.84 / (treated + 3.84), rel=0.1)
    assert effect.test()["p_value"].item() > 0.5


def test_strategies_that_coincide_have_no_effect_and_no_variation():
    pair = {"late": msi.TreatInWindow.between(1.5, 2), "never": msi.NeverTreat()}
    effect = estimate(uncensored.cohort(), pair, 1).contrast("late", "never").by_covariate("x")
    assert_close(effect.to_frame(band=True)[["estimate", "lower", "band_upper"]], 0)
    assert effect.test()["p_value"].item() == 1


def test_a_ratio_to_no_events_has_no_test():
    contrast = analysed(trial(lambda f, arm: 0.2 * arm, 300)).contrast("now", "never", "ratio")
    assert contrast.by_covariate("stage").test()["p_value"].isna().all()


def test_values_that_nobody_followed_a_strategy_for_are_warned_of():
    contrast = analysed(trial(young_gain, treated=lambda f: 0.5 * (f["age"] <= 70))).contrast(
        "now", "never"
    )
    with pytest.warns(msi.SupportWarning, match="'now'.*age is over 70, nobody who followed it"):
        contrast.by_covariate("age")
    assert not by_age().contrast("now", "never").by_covariate("age").warnings


def test_a_level_with_one_subject_has_no_interval_and_is_left_out_of_the_test():
    frame = trial(young_gain, 300)
    frame.loc[0, "stage"] = "IV"
    effect = analysed(frame).contrast("now", "never").by_covariate("stage")
    assert effect.to_frame()["se"].isna().tolist() == [False, False, False, True]
    assert effect.test()["df"].item() == 2
    assert 0 < effect.test()["p_value"].item() < 1


@pytest.mark.parametrize(
    ("covariate", "options", "message"),
    [
        ("agee", {}, "Did you mean 'age'"),
        (["age", "stage"], {}, "one covariate"),
        ("age", {"time": 3}, "not among the result's times"),
        ("age", {"at": [30, 50]}, "40 to 80"),
        ("age", {"knots": 1}, "at least 2"),
        ("stage", {"knots": 3}, "is a category"),
    ],
)
def test_a_bad_argument_is_explained(covariate, options, message):
    with pytest.raises(msi.DataError, match=message):
        by_age().contrast("now", "never").by_covariate(covariate, **options)


def test_what_has_no_influence_values_is_refused():
    exact = {"at 1": msi.TreatAt(1), **uncensored.INTERVENTIONS}
    result = estimate(uncensored.cohort(), exact, 2, bootstrap=2, by="site")
    for ask in (
        lambda: result.contrast("at 1", "never").by_covariate("x"),
        lambda: result.predict({"x": 0, "site": "north"}),
        lambda: msi.learn_timing(result),
    ):
        with pytest.raises(msi.DataError, match=r"'at 1'.*no influence values.*window"):
            ask()
    assert len(result.predict({"x": 0, "site": "north"}, interventions="never")) == 1
    with pytest.raises(msi.DataError, match="landmark"):
        estimate(uncensored.cohort(), WINDOW, 2).given_survival(to=1).contrast(
            "early", "never"
        ).by_covariate("x")
    with pytest.raises(msi.DataError, match="between"):
        result.contrast("early", "never").between("north", "south").by_covariate("x")
