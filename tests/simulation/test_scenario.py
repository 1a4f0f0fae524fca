import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msinterv as msi
from msinterv.simulation import Scenario, paper_scenario

TWO_STATES = msi.MultistateModel({"alive": ["dead"]})
CONSTANT = {"treatment": 0.5, "event": 0.3, "event_after_treatment": 0.1}


def lifetimes(hazard, n=300, **options):
    return Scenario({("alive", "dead"): hazard}, model=TWO_STATES, **options).frame(n, seed=1)


@pytest.mark.parametrize("follow_up", [None, 50.0])
@pytest.mark.parametrize(
    ("hazard", "cumulative"),
    [
        (lambda time: 3 * time**2, lambda t: t**3),
        (lambda time: 0.5 * time**-0.5 * 2, lambda t: 2 * t**0.5),
        (lambda time: 0.01 * np.exp(2 * time), lambda t: 0.005 * np.expm1(2 * t)),
        (lambda time: 1 + np.sin(9 * time), lambda t: t + (1 - np.cos(9 * t)) / 9),
        (
            lambda time: np.where(time < 0.7, 0.2, np.where(time < 1.3, 0.0, 2.0)),
            lambda t: 0.2 * np.minimum(t, 0.7) + 2 * np.maximum(t - 1.3, 0),
        ),
    ],
    ids=["rising Weibull", "falling Weibull", "Gompertz", "seasonal", "piecewise"],
)
def test_times_invert_the_cumulative_hazard(hazard, cumulative, follow_up):
    # With one seed, the unit hazard's times are the levels that every other hazard must reach.
    levels = lifetimes(1.0)["time"]
    times = lifetimes(hazard, follow_up=follow_up)["time"]
    np.testing.assert_allclose(cumulative(times), levels, rtol=0, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-4, 3e7])
def test_the_unit_of_time_changes_nothing(unit):
    times = lifetimes(lambda time: 2 * time / unit**2)["time"]
    np.testing.assert_allclose(times / unit, np.sqrt(lifetimes(1.0)["time"]), rtol=1e-7)


def test_a_hazard_may_be_infinite_at_entry_into_a_later_state():
    def waits(hazard):
        frame = Scenario({**CONSTANT, "event_after_treatment": hazard}).frame(300, seed=2)
        return (frame["time"] - frame["treatment_time"]).dropna()

    found = waits(lambda time, entry_time: 0.5 * (time - entry_time) ** -0.5)
    np.testing.assert_allclose(np.sqrt(found), waits(1.0), atol=1e-6)


def test_constant_hazards_give_the_textbook_shares_and_times():
    frame = Scenario({**CONSTANT, "censoring": 0.2}).frame(40_000, seed=3)
    treated = frame["treatment_time"].notna()
    assert treated.mean() == pytest.approx(0.5, abs=0.01)
    assert frame["event"][~treated].mean() == pytest.approx(0.3 / 0.5, abs=0.014)
    assert frame["event"][treated].mean() == pytest.approx(0.1 / 0.3, abs=0.014)
    assert stats.kstest(frame["treatment_time"].fillna(frame["time"]), "expon").pvalue > 0.001
    assert frame["time"].is_unique


@pytest.mark.parametrize("key", ["censoring_after_treatment", ("treated", "censored")])
def test_a_state_can_have_censoring_of_its_own(key):
    frame = Scenario({**CONSTANT, "censoring": 1.0, key: 0}).frame(300)
    treated = frame["treatment_time"].notna()
    assert frame["event"][treated].all()
    assert not frame["event"][~treated].all()


def test_follow_up_censors_those_who_remain():
    frame = lifetimes(lambda time: 2 * time, n=4000, follow_up=1.0)
    assert ((frame["time"] == 1.0) == (frame["state"] == "censored")).all()
    assert (frame["time"] == 1.0).mean() == pytest.approx(np.exp(-1), abs=0.03)


def test_a_seed_fixes_the_cohort():
    scenario = paper_scenario()
    pd.testing.assert_frame_equal(scenario.frame(50, seed=4), scenario.frame(50, seed=4))
    assert not scenario.frame(50, seed=4).equals(scenario.frame(50, seed=5))


def test_text_covariates_and_any_name_reach_the_hazard():
    frame = lifetimes(
        lambda **x: np.where(x["blood group"] == "A", 1.0, 0.0),
        covariates=lambda rng, n: {"blood group": pd.Categorical(rng.choice(["A", "B"], n))},
        follow_up=100,
    )
    assert ((frame["state"] == "dead") == (frame["blood group"] == "A")).all()


def test_clusters_share_what_they_are_told_to_and_latent_variables_stay_hidden():
    frame = lifetimes(
        lambda doomed: 1.0 * doomed,
        n=203,
        covariates=lambda rng, n: {"urban": rng.normal(size=n), "age": rng.normal(size=n)},
        latent=lambda rng, n: {"doomed": rng.integers(2, size=n)},
        cluster_size=4,
        shared=["doomed", "urban"],
        follow_up=100,
    )
    assert list(frame) == ["id", "time", "state", "urban", "age", "cluster"]
    distinct = frame.groupby("cluster").nunique()
    assert distinct["age"].tolist() == [4] * 50 + [3]
    assert (distinct[["state", "urban"]] == 1).all(axis=None)
    assert frame["state"].nunique() == 2


def test_paths_follow_the_graph():
    model = msi.MultistateModel({"a": ["b", "c"], "b": ["c", "end"], "c": ["end"]})
    hazards = dict.fromkeys(model.transitions, 1.0) | {"censoring": 0.3}
    frame = Scenario(hazards, model=model).frame(500)
    paths = frame["state"].astype(str).groupby(frame["id"]).agg(" ".join)
    starts = ["b", "c", "b c"]
    expected = {"censored", *(f"{start} {end}" for start in starts for end in ("end", "censored"))}
    assert set(paths) == expected
    assert len(paths) == 500
    assert (frame.groupby("id")["time"].diff().dropna() > 0).all()


@pytest.mark.parametrize("causes", [["event"], [1, 2], ["relapse", "death"]])
def test_the_frame_and_the_cohort_hold_the_same_subjects(causes):
    model = msi.MultistateModel.competing_risks(causes)
    scenario = Scenario(
        dict.fromkeys(model.transitions, 0.4) | {"censoring": 0.2},
        model=model,
        covariates=lambda rng, n: {"x": rng.normal(size=n)},
        cluster_size=3,
    )
    read = msi.Cohort.from_frame(
        scenario.frame(200, seed=6),
        time="time",
        event="event",
        treatment_time="treatment_time",
        covariates=["x"],
        cluster="cluster",
    )
    drawn = scenario.cohort(200, seed=6)
    pd.testing.assert_frame_equal(read.covariates, drawn.covariates)
    np.testing.assert_array_equal(read.clusters, drawn.clusters)
    for state in model.transient:
        ends = [
            np.array([*each.model.exits(state), "censored"])[each.sojourns[state].target]
            for each in (read, drawn)
        ]
        np.testing.assert_array_equal(*ends)
        np.testing.assert_array_equal(read.sojourns[state].exit, drawn.sojourns[state].exit)


def with_x(rng, n):
    return {"x": rng.normal(size=n)}


@pytest.mark.parametrize(
    ("hazards", "options", "message"),
    [
        ({"treatmnet": 1}, {}, "Did you mean 'treatment'"),
        ({("untreated", "treated"): 1}, {}, "given twice"),
        ({("treated", "untreated"): 1}, {}, "no transition"),
        ({"event": -1}, {}, "finite and >= 0"),
        ({"event": "high"}, {}, "a number or a function"),
        ({"event": lambda t: t}, {}, "by name. There is no variable 't'"),
        ({"event": lambda time: 0.1 - time}, {}, "'event' is -.* at time="),
        ({"event": lambda x: x * np.nan}, {"covariates": with_x}, "'event' is nan at x="),
        ({"event": lambda x: x.ravel() ** 2}, {"covariates": with_x}, "returned the shape"),
        ({"event_after_treatment": 0}, {}, "never leave 'treated'"),
        ({"event_after_treatment": lambda time: np.exp(-time)}, {}, "never leave 'treated'"),
        ({}, {"covariates": lambda rng, n: rng.normal(size=n)}, "dict or DataFrame"),
        ({}, {"covariates": lambda rng, n: {"x": rng.normal(size=3)}}, "has the shape"),
        ({}, {"covariates": lambda rng, n: {"time": np.ones(n)}}, "already taken"),
        ({}, {"covariates": with_x, "latent": with_x}, "already taken"),
        ({}, {"covariates": with_x, "shared": "x"}, "set cluster_size"),
        ({}, {"cluster_size": 2, "shared": "x"}, "no variable to share 'x'"),
        ({}, {"follow_up": 0}, "above 0"),
    ],
)
def test_a_bad_scenario_says_what_is_wrong(hazards, options, message):
    with pytest.raises(msi.DataError, match=message):
        Scenario(CONSTANT | hazards, **options).frame(100)


def test_a_forgotten_transition_is_not_taken_for_zero():
    with pytest.raises(msi.DataError, match=r"No hazard is given for \['event_after_treatment'"):
        Scenario({"treatment": 1, "event": 1})
