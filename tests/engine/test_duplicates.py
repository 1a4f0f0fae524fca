"""Subjects who are alike share their work, and get what each would have got alone."""

import joblib
import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from analysis_examples import PROGRESSION, assert_close, estimate, influence
from msinterv.engine import by_recursion, duplicates
from msinterv.simulation import paper_scenario

LATE, EARLY = ("progressed", "treated late"), ("waiting", "treated")
TIMES = [4, 12, 20]
WINDOWS = {"never": msi.NeverTreat(), "early": msi.TreatFromStart(4)}


def in_months(n=1500, rounded=True, **options):
    """Simulated. `x` and `g` are all that the hazards need; `noise` tells everyone apart."""
    frame = paper_scenario().frame(n, seed=3)
    times = frame[["time", "treatment_time"]] * 12
    frame[["time", "treatment_time"]] = np.ceil(times) if rounded else times
    frame = frame.assign(
        x=1.0 * (frame["L1"] > frame["L1"].median()),
        g=frame["L2"].map({0: "a", 1: "b"}),
        noise=frame["L1"],
        w=1 + frame.index % 3,
    )
    return msi.Cohort.from_frame(frame, **{"covariates": ["x", "g"]} | options)


def five_states(rounded, ties="treatment_first"):
    hazards = dict.fromkeys(PROGRESSION.transitions, 0.05) | {"censoring": 0.02}
    frame = msi.simulation.Scenario(hazards, model=PROGRESSION).frame(1200, seed=1)
    frame["time"] = np.ceil(frame["time"] / 5) * 5
    if not rounded:
        # Many waits are then a hair above or below 5.
        frame["time"] += np.random.default_rng(0).random(len(frame)) / 1000
        frame["time"] = frame.groupby("id")["time"].cummax()
    frame["x"] = frame["id"] % 2
    return msi.Cohort.from_transitions(frame, PROGRESSION, covariates=["x"], ties=ties)


@pytest.fixture
def traced(monkeypatch):
    """The size of each block that went through the recursion on behalf of its duplicates."""
    sizes, trace = [], by_recursion.follow_block

    def counting(targets, cohort, predictors, copies=None):
        if copies is not None:
            sizes.append(len(cohort))
        return trace(targets, cohort, predictors, copies)

    monkeypatch.setattr(by_recursion, "follow_block", counting)
    return sizes


@pytest.fixture
def compare(monkeypatch):
    """An analysis in several blocks and batches gives the same with sharing and without."""
    monkeypatch.setattr("msinterv.engine.by_recursion.block_size", lambda _: 200)
    monkeypatch.setattr("msinterv.engine.blocks._BLOCKS_IN_A_BATCH", 5)

    def both(cohort, strategies, **options):
        found = []
        for share in False, True:
            monkeypatch.setattr(duplicates, "are_common", lambda *_, share=share: share)
            found.append(estimate(cohort, strategies, TIMES, **options))
        alone, shared = found
        assert_close(influence(shared), influence(alone), 1e-11)
        pd.testing.assert_frame_equal(shared.to_frame(), alone.to_frame(), rtol=1e-10)
        for name in "support", "adherence", "balance":
            tables = (getattr(each.diagnostics(), name) for each in found)
            pd.testing.assert_frame_equal(*tables, rtol=1e-9)
        assert list(map(str, shared.warnings)) == list(map(str, alone.warnings))
        return shared

    return both


@pytest.mark.parametrize("rounded", [True, False])
@pytest.mark.parametrize(
    ("reading", "options"),
    [
        ({"weights": "w"}, {"by": "g"}),
        ({}, {"estimand": "rmst", "grid": 12}),
        ({"ties": "treatment_last"}, {"grid": 12}),
        ({}, {"folds": 2, "repeats": 2, "grid": 12}),
        ({}, {"max_weight": 3, "grid": 12}),
        ({}, {"frailty": msi.GammaFrailty(0.5), "grid": 12}),
        ({}, {"learners": msi.get_learner("cox", strata=["g"], time_scale="entry"), "grid": 12}),
        ({}, {"learners": "boosting", "folds": 2, "grid": 12}),
    ],
)
def test_duplicates_get_what_each_would_alone(reading, options, rounded, compare, traced):
    compare(in_months(rounded=rounded, **reading), WINDOWS, **options)
    saves = rounded or options.get("estimand") != "rmst"
    assert traced
    assert (sum(traced) < 1400 * options.get("repeats", 1)) == saves


@pytest.mark.parametrize("grid", ["auto", 10])
@pytest.mark.parametrize(
    ("rounded", "ties"),
    [(True, "treatment_first"), (True, "treatment_last"), (False, "treatment_first")],
)
def test_in_a_deeper_graph_too(rounded, ties, grid, compare, traced):
    strategies = {
        "late": {LATE: msi.TreatFromStart(5), EARLY: msi.NeverTreat()},
        "no progression": {("waiting", "progressed"): msi.ScaleHazard(0.5)},
    }
    compare(five_states(rounded, ties), strategies, grid=grid)
    assert traced


def test_starts_on_two_sides_of_a_windows_end_part_duplicates_in_one_step(compare, monkeypatch):
    monkeypatch.setattr("msinterv.engine.timegrid.spacing._minds_later_states", lambda *_: True)
    compare(five_states(rounded=False), {"late": {LATE: msi.TreatFromStart(5)}}, grid=5)


@pytest.mark.parametrize("share", [False, True])
def test_every_duplicate_counts_among_those_forced_into_treatment(share, monkeypatch):
    monkeypatch.setattr(duplicates, "are_common", lambda *_: share)
    frame = pd.DataFrame({"time": 30, "event": [0, 1] * 50, "g": ["a"] * 70 + ["b"] * 30})
    frame["treatment_time"] = np.where(frame["g"] == "a", 2.0, 9.0)
    frame.loc[[0, 99], "treatment_time"] = np.nan
    cohort = msi.Cohort.from_frame(frame, covariates=["g"])
    with pytest.raises(msi.DataError, match="treats 30 of 100 subjects"):
        estimate(cohort, WINDOWS, TIMES, learners=msi.get_learner("nelson_aalen", strata=["g"]))


def test_a_death_in_the_month_of_treatment_parts_duplicates_under_never_treat(compare):
    compare(in_months(ties="treatment_last"), {"never": msi.NeverTreat()})


def test_a_covariate_that_nothing_reads_parts_no_duplicates(compare, traced):
    cohort, learner = in_months(covariates=["x", "noise"]), msi.get_learner("cox", formula="x")
    compare(cohort, WINDOWS, learners=learner)
    assert sum(traced) < 1000


def test_a_covariate_that_only_the_intervention_reads_parts_them(compare):
    choice = msi.ByCovariates("g", {"a": msi.NeverTreat(), "b": msi.TreatFromStart(4)})
    compare(in_months(), {"by g": choice}, learners=msi.get_learner("cox", formula="x"))


@pytest.mark.parametrize("order", [["id"], ["x", "time"]])
def test_one_of_each_set_goes_through_in_any_order_of_the_table(order, traced):
    rng, n = np.random.default_rng(0), 6000
    frame = pd.DataFrame({"time": rng.integers(2, 25, n), "x": rng.integers(20, size=n)})
    frame = frame.assign(event=rng.integers(2, size=n), treatment_time=np.nan, id=frame.index)
    frame.loc[::10, "treatment_time"] = 1
    estimate(msi.Cohort.from_frame(frame.sort_values(order), covariates=["x"]), WINDOWS, TIMES)
    assert sum(traced) == len(frame.drop(columns="id").drop_duplicates())


def test_they_are_not_sought_where_a_covariate_is_continuous(traced):
    estimate(in_months(6000, covariates=["noise"]), WINDOWS, TIMES)
    assert not traced


def test_any_workers_give_the_same_numbers(monkeypatch):
    monkeypatch.setattr("msinterv.engine.by_recursion.block_size", lambda _: 300)
    cohort = in_months(6000)
    one, threads = (influence(estimate(cohort, WINDOWS, TIMES, n_jobs=jobs)) for jobs in (1, 3))
    with joblib.parallel_config(backend="loky"):
        processes = influence(estimate(cohort, WINDOWS, TIMES, n_jobs=2))
    assert np.array_equal(one, threads)
    assert np.array_equal(one, processes)


def test_more_traits_than_a_code_can_hold_are_all_told_apart():
    traits = np.random.default_rng(0).integers(2, size=(1, 80)).repeat(81, axis=0)
    traits[:80] ^= np.eye(80, dtype=int)
    found = duplicates._sets(162, np.tile(traits, (2, 1)).T)  # noqa: SLF001
    assert found.tolist() == [*range(81)] * 2
