"""A curve with finite degrees of freedom takes Student's t in place of the normal."""

import attrs
import numpy as np
import pytest
from scipy import stats

import msinterv as msi
import uncensored
from msinterv.inference import intervals
from msinterv.inference.curves import Curve

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")

DEGREES = np.array([2.5, 12.0, np.inf])
QUANTITIES = ["risk", "difference", "ratio"]


@pytest.fixture(scope="module")
def influence():
    return msi.estimate(uncensored.cohort(), uncensored.INTERVENTIONS, [0.5, 1, 2]).influence


def table(influence, quantity, kind, degrees=None, level=0.95, band=False):
    if quantity == "risk":
        curve, scale = Curve.of(influence.curve("early", 0)), influence.range
    else:
        curve = Curve.of(influence.contrast("early", "never", quantity, 0))
        scale = influence.contrast_scale(quantity)
    if degrees is not None:
        curve = attrs.evolve(curve, degrees_of_freedom=degrees)
    return intervals.columns(curve, scale, level, kind, band, 0)


@pytest.mark.parametrize("kind", intervals.INTERVALS)
@pytest.mark.parametrize("quantity", QUANTITIES)
def test_the_limits_are_the_normal_ones_at_students_critical_value(influence, quantity, kind):
    found = table(influence, quantity, kind, DEGREES)
    for at, critical in enumerate(stats.t.ppf(0.975, DEGREES)):
        normal = table(influence, quantity, kind, level=2 * stats.norm.cdf(critical) - 1)
        for limit in ("lower", "upper"):
            assert found[limit][at] == pytest.approx(normal[limit][at], rel=1e-7)


@pytest.mark.parametrize("kind", intervals.INTERVALS)
@pytest.mark.parametrize("quantity", QUANTITIES[1:])
def test_the_p_value_is_students_tail(influence, quantity, kind):
    statistic = stats.norm.isf(table(influence, quantity, kind)["p_value"] / 2)
    found = table(influence, quantity, kind, DEGREES)["p_value"]
    np.testing.assert_allclose(found, 2 * stats.t.sf(statistic, DEGREES))


def test_a_band_keeps_its_tail_at_each_point(influence):
    normal, found = (table(influence, "risk", "wald", each, band=True) for each in (None, DEGREES))
    tail = stats.norm.sf((normal["band_upper"] - normal["estimate"]) / normal["se"])
    critical = (found["band_upper"] - found["estimate"]) / found["se"]
    np.testing.assert_allclose(critical, stats.t.isf(tail, DEGREES))
