"""The bounded grid where a strategy acts on a later state, whose window moves with the entry."""

import numpy as np
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

LATE = "ill", "treated"
HAZARDS = {
    ("well", "ill"): 1.0,
    ("well", "dead"): 0.1,
    LATE: 1.5,
    ("ill", "dead"): 1.0,
    ("treated", "dead"): 0.3,
    "censoring": 0.1,
}
MODEL = msi.MultistateModel(
    {"well": ["ill", "dead"], "ill": ["treated", "dead"], "treated": ["dead"]}
)
SCENARIO = msi.simulation.Scenario(HAZARDS, model=MODEL)


class Wrapped(msi.Intervention):
    """A window that the engine cannot tell from any other transform."""

    def __init__(self, window):
        self.window = window

    def transform(self, untreated, times, covariates):
        return self.window.transform(untreated, times, covariates)

    def grid_times(self):
        return self.window.grid_times()


def in_steps(n, per_unit, ties):
    frame = SCENARIO.frame(n, seed=0)
    frame["time"] = np.ceil(frame["time"] * per_unit)
    return msi.Cohort.from_transitions(frame, MODEL, ties=ties)


def gaps(table, exact, column="one_step"):
    return ((table[column] - exact[column]) / exact["se"]).abs()


@pytest.mark.parametrize(
    ("change", "low", "high"),
    [
        (msi.TreatFromStart(0.3), 0, 0.3),
        (msi.TreatInWindow.between(0.2, 0.6), 0.2, 0.6),
        (Wrapped(msi.TreatInWindow.between(0.2, 0.6)), 0.2, 0.6),
        (msi.DelayUntil(0.3), 0.3, np.inf),
        (msi.StopAfter(0.3), 0, 0.3),
    ],
)
def test_the_treated_follow_a_strategy_just_if_their_true_wait_was_in_its_window(change, low, high):
    cohort = SCENARIO.cohort(3000, seed=0)
    result = msi.estimate(cohort, {"": {LATE: change}}, [2])
    assert not result.grid.exact
    blocks = result.influence.found[""][0].support[0].subjects
    follows = np.concatenate([each.weight[:, 0] > 0 for each in blocks])
    ill, treated = cohort.sojourns["ill"], cohort.sojourns["treated"]
    seen = (treated.entry < 1.9) & ((treated.target >= 0) | (treated.exit > 2))
    waits = (ill.exit - ill.entry)[ill.target == 0][seen]
    expected = (low <= waits) & (waits <= high)
    assert min(expected.sum(), (~expected).sum()) > 100
    np.testing.assert_array_equal(follows[treated.subject[seen]], expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_default_grid_is_within_a_twentieth_of_a_standard_error_of_exact(seed):
    cohort, window = SCENARIO.cohort(400, seed), msi.TreatFromStart(0.3)
    changes = {"window": window, "wrapped": Wrapped(window), "delay": msi.DelayUntil(0.3)}
    strategies = {name: {LATE: each} for name, each in changes.items()}
    default, exact = (
        msi.estimate(cohort, strategies, [1, 2], grid=each).to_frame() for each in ("auto", "exact")
    )
    assert 0 < gaps(default, exact).max() < 0.05
    assert gaps(default, exact, "se").max() < 0.05


@pytest.mark.parametrize("ties", ["treatment_first", "treatment_last"])
def test_a_window_gives_the_same_as_a_tilt_and_as_a_transform_in_whole_days(ties):
    window = msi.TreatInWindow.between(30, 90)
    strategies = {"tilt": {LATE: window}, "transform": {LATE: Wrapped(window)}}
    result = msi.estimate(in_steps(2500, 150, ties), strategies, [200])
    table = result.to_frame()
    assert not result.grid.exact
    assert np.ptp(table["one_step"]) < 0.01 * table["se"].min()


@pytest.mark.parametrize("cells", [50, 60, 70])
def test_a_transform_takes_starts_that_were_put_half_a_step_before_a_death(cells):
    window = msi.TreatInWindow.between(10, 30)
    strategies = {"tilt": {LATE: window}, "transform": {LATE: Wrapped(window)}}
    result = msi.estimate(in_steps(1000, 50, "treatment_last"), strategies, [70], grid=cells)
    assert np.ptp(result.to_frame()["one_step"]) < 1e-9


def test_with_treatment_last_a_state_is_not_entered_a_step_too_early():
    cohort, never = in_steps(5000, 30, "treatment_last"), {"": {LATE: "never"}}
    coarse, exact = (
        msi.estimate(cohort, never, [30], grid=each).to_frame()["plug_in"].item()
        for each in (25, "exact")
    )
    # A step earlier would add a thirtieth of the hazard, 1, for the third or so who are ill.
    assert 0 < abs(coarse - exact) < 0.1 * (1 / 30) * (1 / 3)
