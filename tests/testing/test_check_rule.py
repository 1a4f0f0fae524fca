import numpy as np
import pytest

import msinterv as msi
from msinterv.testing import ContractError, check_intervention


def rule(hazard, times=()):
    class Mine(msi.Rule):
        def hazard(self, observed, times, now):
            return hazard(observed, times, now)

        def grid_times(self):
            return times

    return Mine()


@pytest.mark.parametrize(
    "good",
    [
        rule(lambda a, t, now: np.where(now["age"] > 50, 2 * a, 0.0)),
        rule(lambda a, t, now: 0.3 * t),
        rule(lambda a, t, now: a * (t > 2), times=[2]),
        msi.ByCovariates(
            "group", {"a": msi.TreatBy(2), "b": msi.NeverTreat(), "c": msi.StopAfter(1)}
        ),
    ],
)
def test_a_sound_rule_passes(good):
    assert check_intervention(good) is None


@pytest.mark.parametrize(
    ("hazard", "message"),
    [
        (lambda a, t, now: a - 1, "missing or negative"),
        (lambda a, t, now: a[:3], "one value for each row"),
        (lambda a, t, now: a * np.random.default_rng().random(a.size), "asked twice"),
        (lambda a, t, now: a * (now["age"] > now["age"].mean()), "other rows"),
        (lambda a, t, now: a.round(2), "not a smooth function"),
        (lambda a, t, now: a * (t > 2), "near time 2.*grid_times"),
        (lambda a, t, now: a * now["cd4"], "KeyError"),
    ],
)
def test_a_faulty_rule_is_named_with_its_fault(hazard, message):
    with pytest.raises(ContractError, match=f"Mine.*{message}"):
        check_intervention(msi.Sustained(rule(hazard)))
