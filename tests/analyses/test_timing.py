"""The timing profile."""

import numpy as np
import pytest

import msinterv as msi
import uncensored

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")

NUMBERS = ["estimate", "se", "lower", "upper", "plug_in"]
OPTIONS = {"grid": "exact", "estimand": "rmst"}


@pytest.mark.parametrize("scale", [None, "difference", "ratio"])
def test_each_row_equals_an_analysis_of_that_window_alone(scale):
    compared = {} if scale is None else {"reference": msi.NeverTreat(), "scale": scale}
    cohort = uncensored.cohort()
    profile = msi.timing_profile(
        cohort, centers=[0.4, 0.9], half_widths=[0.2, 0.3], time=2, **compared, **OPTIONS
    )
    table = profile.to_frame().set_index(["center", "half_width"])
    assert len(table) == 4
    alone = msi.estimate(cohort, {"w": msi.TreatInWindow(0.9, 0.2), "n": "never"}, [2], **OPTIONS)
    expected = (alone if scale is None else alone.contrast("w", "n", scale)).to_frame()
    np.testing.assert_allclose(table.loc[(0.9, 0.2), NUMBERS], expected[NUMBERS].iloc[0])


def test_a_band_over_the_centres_lies_between_pointwise_and_bonferroni():
    profile = msi.timing_profile(
        uncensored.cohort(), centers=[0.3, 0.4, 0.5, 0.6], half_widths=0.3, time=2, by="site"
    )
    table = profile.to_frame(band=True, interval="wald")
    critical = (table["band_upper"] - table["estimate"]) / table["se"]
    assert set(table["group"]) == {"north", "south"}
    assert critical.between(2.1, 2.49).all()


def test_a_window_that_reaches_back_to_the_start_is_not_taken_for_a_mistake():
    cohort = uncensored.cohort()
    profile = msi.timing_profile(cohort, centers=0.2, half_widths=0.5, time=2, **OPTIONS)
    alone = msi.estimate(cohort, {"w": msi.TreatInWindow(0.2, 0.5)}, [2], **OPTIONS)
    np.testing.assert_allclose(profile.to_frame()[NUMBERS], alone.to_frame()[NUMBERS])
    assert any("half-width" in str(each) for each in alone.warnings)
    assert not any("half-width" in str(each) for each in profile.warnings)
