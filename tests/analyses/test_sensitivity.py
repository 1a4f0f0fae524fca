"""The frailty check: a contrast across strengths, and its tipping points."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv.simulation import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")

INTERVENTIONS = {"early": msi.TreatFromStart(0.5), "never": msi.NeverTreat()}
NUMBERS = ["estimate", "se", "lower", "upper", "p_value"]
# Treatment looks harmful, which a frailty on treatment and the event can explain away.
COHORT = Scenario({"treatment": 1.0, "event": 0.3, "event_after_treatment": 0.7}).cohort(700)


def direct(frailty, scale="difference"):
    result = msi.estimate(COHORT, INTERVENTIONS, [1, 2], frailty=frailty, grid=24)
    return result.contrast("early", "never", scale).to_frame().iloc[-1][NUMBERS].astype(float)


@pytest.fixture(scope="module")
def result():
    return msi.estimate(COHORT, INTERVENTIONS, [1, 2], grid=24)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_each_strength_equals_an_analysis_with_that_frailty(result, scale):
    check = msi.frailty_check(result, "early", "never", strengths=[0.2], scale=scale)
    table = check.to_frame()
    assert table["strength"].tolist() == [0, 0.2]
    np.testing.assert_allclose(table[NUMBERS].iloc[0], direct(None, scale))
    np.testing.assert_allclose(table[NUMBERS].iloc[1], direct(msi.GammaFrailty(0.2), scale))


def test_at_the_tipping_points_the_limit_and_the_estimate_are_null(result):
    check = msi.frailty_check(result, "early", "never", strengths=[0.5, 1, 2])
    (tips,) = check.tipping_points.to_dict("records")
    assert tips["excludes_null"]
    assert 0 < tips["interval"] < tips["estimate"]
    assert direct(msi.GammaFrailty(tips["interval"]))["lower"] == pytest.approx(0, abs=1e-4)
    assert direct(msi.GammaFrailty(tips["estimate"]))["estimate"] == pytest.approx(0, abs=1e-4)


def test_a_tipping_point_out_of_reach_is_missing_and_said_to_be(result):
    check = msi.frailty_check(result, "early", "never", strengths=[0.01])
    assert check.tipping_points[["interval", "estimate"]].isna().all(axis=None)
    assert "at no strength tried" in " ".join(repr(check).split())


def test_a_binary_confounders_ratios_change_in_proportion_on_the_log_scale(result):
    trait = msi.BinaryConfounder(0.3, {"treatment": 1 / 9, "event": 4})
    table = msi.frailty_check(result, "early", "never", frailty=trait, strengths=[3]).to_frame()
    weaker = msi.BinaryConfounder(0.3, {"treatment": 1 / 3, "event": 2})
    np.testing.assert_allclose(table[NUMBERS], [direct(None), direct(weaker)])


def test_a_time_that_was_not_estimated_is_refused(result):
    with pytest.raises(msi.DataError, match=r"not among the result's times, \[1.0, 2.0\]"):
        msi.frailty_check(result, "early", "never", time=1.5)


def test_a_time_can_be_a_duration(result):
    check = msi.frailty_check(result, "early", "never", strengths=[0], time=pd.Timedelta(hours=24))
    assert check.to_frame()["time"].tolist() == [1]


def test_the_heading_describes_a_strength_that_is_in_the_table(result):
    check = msi.frailty_check(result, "early", "never", strengths=[0.01, 0.02])
    printed = " ".join(repr(check).split())
    assert "frailty with variance 0.02 " in printed
    assert "variance 2" not in printed


def test_by_default_a_protective_effect_is_explained_away_from_the_other_direction():
    rates = {"treatment": 1.0, "event": 0.5, "event_after_treatment": 0.3}
    cohort = Scenario(rates).cohort(700)
    result = msi.estimate(cohort, INTERVENTIONS, [2], grid=24)
    check = msi.frailty_check(result, "early", "never")
    assert check.to_frame()["strength"].tolist() == np.linspace(-2, 2, 17).tolist()
    tipping = check.tipping_points["estimate"].item()
    ratio = np.exp(2 * np.sqrt(-tipping))
    trait = msi.BinaryConfounder(0.5, {"treatment": 1 / ratio, "event": ratio})
    there = msi.estimate(cohort, INTERVENTIONS, [2], grid=24, frailty=trait)
    assert there.contrast("early", "never").to_frame()["estimate"].item() == pytest.approx(
        0, abs=1e-4
    )
    assert "away from the null" not in " ".join(check.caveats())
    one_way = msi.frailty_check(result, "early", "never", strengths=[0.5])
    assert "only move the estimate away from the null" in " ".join(one_way.caveats())
