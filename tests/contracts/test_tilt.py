"""A plugin's tilt gets the windows' shortcut, and the shortcut changes no number."""

import attrs
import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv.simulation import paper_scenario
from msinterv.testing import check_intervention

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")


@attrs.define
class Sooner(msi.Tilt):
    window = (1, 2)

    def weight_at(self, times):
        return 1 / times


class WrittenOut(msi.Intervention):
    def grid_times(self):
        return 1, 2

    def transform(self, untreated, times, covariates):
        mass = -np.diff(untreated, prepend=1.0) * ((times >= 1) & (times <= 2)) / times.clip(1)
        return (1 - mass.cumsum(axis=1) / mass.sum(axis=1, keepdims=True)).clip(0)


def test_a_tilt_reweights_the_drops_inside_its_window():
    # The drops at 1 and 2 are 1/4 each, and their weights 1 and 1/2.
    untreated, times = np.array([[0.75, 0.5, 0.25, 0.2]]), np.arange(4.0)
    arguments = untreated, times, pd.DataFrame(index=[0])
    np.testing.assert_allclose(Sooner().transform(*arguments), [[1, 1 / 3, 0, 0]])
    np.testing.assert_allclose(Sooner().adherence(*arguments), [3 / 8])
    check_intervention(Sooner())


def test_the_shortcut_equals_the_transform_and_never_calls_it(monkeypatch):
    monkeypatch.setattr(msi.Tilt, "transform", lambda *_: 1 / 0)
    strategies = {"fast": Sooner(), "slow": WrittenOut()}
    result = msi.estimate(paper_scenario().cohort(400), strategies, [1.5, 3])
    np.testing.assert_allclose(*map(result.influence_values, strategies), atol=1e-6)


@pytest.mark.parametrize("base", [msi.NeverTreat, msi.NaturalCourse])
def test_a_subclass_with_a_transform_of_its_own_inherits_no_shortcut(base):
    class Squared(base):
        def transform(self, untreated, times, covariates):
            return untreated**2

    strategies = {"own": Squared(), "known": msi.ScaleHazard(2)}
    result = msi.estimate(paper_scenario().cohort(200), strategies, [1])
    np.testing.assert_allclose(*map(result.influence_values, strategies), atol=1e-6)
