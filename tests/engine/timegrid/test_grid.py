"""The bounded grid: what it holds, and how close it is to the exact one."""

import attrs
import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv.simulation import paper_scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")

WINDOWS = {
    "never": msi.NeverTreat(),
    "early": msi.TreatFromStart(0.3),
    "narrow": msi.TreatInWindow(0.8, 0.05),
}


@attrs.frozen
class Constant(msi.Learner, msi.Hazard):
    rate: float

    def fit(self, stays, seed):
        return self

    def cumulative(self, covariates, entry, times):
        return self.rate * np.maximum(times - entry[:, None], 0)


class NamesNoTimes(msi.Intervention):
    def transform(self, untreated, times, covariates):
        return msi.TreatInWindow(0.8, 0.3).transform(untreated, times, covariates)


def test_few_times_get_the_exact_grid():
    frame = paper_scenario().frame(6000)
    frame[["time", "treatment_time"]] = np.ceil(frame[["time", "treatment_time"]] * 4)
    grid = msi.estimate(msi.Cohort.from_frame(frame), {"never": "never"}, [4]).grid
    assert grid.exact
    assert set(grid.times) == {0, *frame["time"], *frame["treatment_time"].dropna()}


def test_many_times_get_a_bounded_grid_with_the_window_ends_and_report_times():
    sizes = []
    for n in (1000, 8000):
        grid = msi.estimate(paper_scenario().cohort(n), WINDOWS, [0.77, 2]).grid
        assert not grid.exact
        for time in (0.3, 0.75, 0.77, 0.85, 2):
            assert np.isclose(grid.times, time, rtol=1e-12).any()
        sizes.append(len(grid))
    assert max(sizes) < 130


def test_the_default_grid_is_within_a_twentieth_of_a_standard_error_of_exact():
    cohort = paper_scenario().cohort(600, seed=11)
    default, exact = (
        msi.estimate(cohort, WINDOWS, [0.8, 1, 2], grid=grid).to_frame()
        for grid in ("auto", "exact")
    )
    gaps = (default[["one_step", "se"]] - exact[["one_step", "se"]]).abs().div(exact["se"], axis=0)
    assert 0 < gaps.max(axis=None) < 0.05


def test_the_error_is_of_second_order():
    treat, before, after = 1.0, 1.5, 0.2
    rates = {"treatment": treat, "event": before, "event_after_treatment": after}
    leaves = treat + before
    alive = np.exp(-leaves) + treat * (np.exp(-after) - np.exp(-leaves)) / (leaves - after)
    # With the true hazards in the plug-in, only the grid's own error is left.
    cohort = msi.simulation.Scenario(rates).cohort(30_000)
    learners = {role: Constant(rate) for role, rate in rates.items()} | {"default": Constant(0)}
    results = (
        msi.estimate(cohort, {"": "natural_course"}, [1], learners=learners, grid=cells)
        for cells in (4, 16)
    )
    coarse, fine = (each.to_frame()["plug_in"][0] - (1 - alive) for each in results)
    # A scheme of first order would gain a factor of 4, and be off by about 0.01 with 16 cells.
    assert abs(fine) < abs(coarse) / 8
    assert abs(fine) < 5e-4


def test_the_ends_of_a_users_window_are_found_without_being_named():
    cohort = paper_scenario().cohort(1500, seed=2)
    built_in, own = (
        msi.estimate(cohort, {"": each}, [2]).to_frame().iloc[0]
        for each in (msi.TreatInWindow(0.8, 0.3), NamesNoTimes())
    )
    assert own["estimate"] == pytest.approx(built_in["estimate"], abs=0.02 * built_in["se"])
    assert own["se"] == pytest.approx(built_in["se"], rel=0.005)


def test_an_exact_grid_on_a_registry_is_refused_before_any_fitting():
    class Unused(msi.Learner):
        def fit(self, stays, seed):
            raise AssertionError("fitted")

    time = np.random.default_rng(0).exponential(size=100_000)
    cohort = msi.Cohort.from_frame(
        pd.DataFrame({"time": time, "event": 1, "treatment_time": np.nan})
    )
    with pytest.raises(msi.DataError, match=r'too large for memory.*grid="auto"'):
        msi.estimate(cohort, {"never": "never"}, [1], grid="exact", learners=Unused())


def test_a_later_window_that_the_grid_cannot_resolve_gets_a_warning():
    model = msi.MultistateModel({"a": ["b", "end"], "b": ["c", "end"], "c": ["end"]})
    hazards = dict.fromkeys(model.transitions, 1.0)
    cohort = msi.simulation.Scenario(hazards, model=model).cohort(400)
    with pytest.warns(msi.SupportWarning, match="short against the grid"):
        msi.estimate(cohort, {"": {("b", "c"): msi.TreatFromStart(0.1)}}, [2], grid=10)


def in_weeks(n, ties):
    frame = paper_scenario().frame(n, seed=0)
    frame[["time", "treatment_time"]] = np.ceil(frame[["time", "treatment_time"]] * 52)
    return msi.Cohort.from_frame(frame, covariates=["L1", "L2"], ties=ties)


@pytest.mark.parametrize("ties", ["treatment_first", "treatment_last"])
def test_a_large_cohorts_few_times_before_the_last_report_are_not_pooled(ties):
    cohort, strategies = in_weeks(6000, ties), {"never": "never", "early": msi.TreatFromStart(16)}
    default, exact = (
        msi.estimate(cohort, strategies, [52, 104], grid=grid) for grid in ("auto", "exact")
    )
    assert len(default.grid) < len(exact.grid) / 2
    pd.testing.assert_frame_equal(default.to_frame(), exact.to_frame(), atol=1e-10)


def test_those_treated_and_dead_in_one_week_do_not_bias_a_bounded_grid():
    cohort = in_weeks(100_000, "treatment_last")
    coarse, fine = (
        msi.estimate(cohort, {"never": "never"}, [52], grid=grid).to_frame().iloc[0]
        for grid in (20, "auto")
    )
    assert coarse["one_step"] == pytest.approx(fine["one_step"], abs=0.1 * fine["se"])
