import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msinterv as msi
from display_examples import analysis, drawn, new_axes, quietly

LIMITS = ["estimate", "lower", "upper"]


def rows(result, name):
    table = result.to_frame()
    return table[table["intervention"] == name].reset_index(drop=True)


def test_a_function_of_one_risk_has_the_function_of_its_limits():
    result = analysis(by="sex")
    risk, odds = rows(result, "early"), result.derive(lambda r: r["early"] / (1 - r["early"]))
    assert_allclose(odds.to_frame()[LIMITS], risk[LIMITS] / (1 - risk[LIMITS]), rtol=1e-7)
    assert_allclose(odds.to_frame()["se"], risk["se"] / (1 - risk["estimate"]) ** 2, rtol=1e-7)
    falling = result.derive(lambda r: -math.log(r["early"])).to_frame()
    assert_allclose(falling[LIMITS], -np.log(risk[["estimate", "upper", "lower"]]), rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"folds": 2}, {"estimand": "rmst"}])
def test_a_difference_is_the_contrast(options):
    result, columns = analysis(**options), [*LIMITS, "se", "one_step", "plug_in", "p_value"]
    found = result.derive(dict).contrast("early", "never").to_frame()
    assert_allclose(
        found[columns], result.contrast("early", "never").to_frame()[columns], atol=1e-6
    )


def test_an_odds_ratio_has_the_delta_methods_standard_error():
    result = analysis()
    early, never = (result.influence_values(name).to_numpy() for name in ("early", "never"))
    p, q = early.mean(axis=0), never.mean(axis=0)
    odds_ratio = p / (1 - p) / (q / (1 - q))
    se = (
        odds_ratio * np.std(early / (p * (1 - p)) - never / (q * (1 - q)), 0, ddof=1) / np.sqrt(300)
    )
    by_name = result.derive("odds_ratio", first="early", second="never")
    for each in (by_name, result.derive("odds").contrast("early", "never", "ratio")):
        assert_allclose(each.to_frame()[["estimate", "se"]], np.c_[odds_ratio, se], rtol=1e-6)
        assert (each.to_frame()["lower"] > 0).all()
    assert pickle.loads(pickle.dumps(by_name)).label == "Odds ratio"
    wald = by_name.to_frame(interval="wald")
    assert_allclose(wald["upper"], odds_ratio + 1.959964 * se, rtol=1e-6)


def test_a_pole_inside_the_interval_leaves_it_unbounded():
    result = analysis((0.2, 1.0, 2.0))
    difference = result.contrast("early", "never").to_frame()
    may_be_0 = (difference["lower"] < 0) & (difference["upper"] > 0)
    assert 0 < may_be_0.sum() < 3
    found = result.derive(lambda risk: 1 / (risk["early"] - risk["never"]))
    assert (np.isinf(found.to_frame()[["lower", "upper"]]).all(axis=1) == may_be_0).all()
    assert "turns or breaks" in " ".join(repr(found).split())


def test_where_a_function_is_undefined_it_is_missing_with_a_warning():
    with pytest.warns(msi.SupportWarning, match="not finite at time 1e-06"):
        found = analysis((1e-6, 1.0)).derive(lambda risk: math.log(risk["early"]), label="Log risk")
    assert found.to_frame()["estimate"].isna().tolist() == [True, False]
    assert drawn(found.plot(new_axes()), "estimate")[0].get_label() == "Log risk"


def test_a_plugin_registers_a_quantity_by_name():
    class Plugin:
        @msi.hookimpl
        def msinterv_quantities(self):
            return {"per_thousand": lambda risk, of: 1000 * risk[of]}

    name = msi.register(Plugin)
    try:
        found = analysis().derive("per_thousand", of="never")
        assert "per_thousand" in msi.plugins().query("kind == 'quantity'")["name"].tolist()
    finally:
        msi.unregister(name)
    assert_allclose(found.to_frame()[LIMITS], 1000 * rows(analysis(), "never")[LIMITS], rtol=1e-7)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda risk: risk["erly"], "Did you mean 'early'"),
        (lambda risk: [risk["early"]], "returned a list"),
        (lambda risk: {}, "empty dict"),
        ("odds_ration", "Did you mean 'odds_ratio'"),
        ("odds_ratio", "missing a required argument: 'first'"),
        (3, "needs a function"),
    ],
)
def test_a_bad_function_is_refused(function, message):
    with pytest.raises(msi.DataError, match=message):
        analysis().derive(function)


def trial(treated, untreated, size=100, **options):
    """So many events among those treated at time 0, and among those never treated."""
    event = np.r_[np.arange(size) < treated, np.arange(size) < untreated]
    data = pd.DataFrame(
        {"event": event, "time": 2.0 - event, "treated": np.arange(2 * size) < size}
    )
    cohort = quietly(msi.Cohort.from_frame, data, treated="treated", ties="treatment_first")
    strategies = {"treated": msi.TreatAt(0), "never": msi.NeverTreat()}
    return quietly(
        msi.estimate, cohort, strategies, [1.5], learners="nelson_aalen", **options
    ).contrast("treated", "never")


@pytest.mark.parametrize("estimand", ["risk", "survival"])
def test_the_number_needed_is_one_over_the_difference_and_its_limits(estimand):
    contrast = trial(10, 30, estimand=estimand)
    row, limits = (
        contrast.number_needed().to_frame().iloc[0],
        contrast.to_frame().iloc[0][LIMITS[1:]],
    )
    assert (row["estimate"], row["direction"]) == (pytest.approx(5), "benefit")
    assert_allclose([row["lower"], row["upper"]], sorted(1 / abs(limits)))
    assert np.isnan(row["opposite"])
    good_event = contrast.number_needed(higher_is_better=estimand == "risk")
    assert good_event.to_frame()["direction"].item() == "harm"


def test_a_difference_that_may_be_0_gives_an_interval_through_infinity():
    contrast = trial(24, 20)
    needed, (lower, upper) = contrast.number_needed(), contrast.to_frame().iloc[0][LIMITS[1:]]
    row = needed.to_frame().iloc[0]
    assert_allclose(row[[*LIMITS, "opposite"]].astype(float), [25, 1 / upper, np.inf, -1 / lower])
    assert f"25 to harm (harm {1 / upper:.1f} to ∞ to benefit {-1 / lower:.0f})" in repr(needed)
    assert trial(20, 20).number_needed().to_frame()["estimate"].item() == np.inf


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        (lambda: analysis().contrast("early", "never", "ratio"), "difference in risk"),
        (lambda: analysis(estimand="rmst").contrast("early", "never"), "difference in risk"),
        (
            lambda: analysis(by="sex").contrast("early", "never").between("f", "m"),
            "difference in risk",
        ),
        (
            lambda: analysis(estimand="reached", outcome="treated").contrast("early", "never"),
            "higher_is",
        ),
    ],
)
def test_what_has_no_number_needed_is_refused(contrast, message):
    with pytest.raises(msi.DataError, match=message):
        contrast().number_needed()
