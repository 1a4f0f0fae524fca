"""Events that recur and states that return, against closed forms and Markov chains."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import msinterv as msi
from msinterv.simulation import Scenario, two_drug_scenario

NATURAL, N = {"it": msi.NaturalCourse()}, 20_000
FALLS = {"treatment": 0.5, "event": 0.4, "event_after_treatment": 0.4, "censoring": 0.2}
RELAPSING = msi.MultistateModel({"well": ["ill", "dead"], "ill": ["well", "dead"]})
RATES = {("well", "ill"): 0.8, ("well", "dead"): 0.1, ("ill", "well"): 1.5, ("ill", "dead"): 0.5}
RECOVERY = ("ill", "well")


def agrees(truth, expected):
    table = truth.to_frame()
    assert (np.abs(table["truth"] - expected) <= 4 * table["mc_se"] + 1e-9).all()
    assert (table["mc_se"] < 0.02).all()


def falls(rate=1.5, **options):
    return Scenario(FALLS | {"fall": rate}, recurrent="fall", **options or {"follow_up": 2})


def relapsing(rates=None, **options):
    defaults = {"model": RELAPSING, "follow_up": 2, "first_state": {"ill": 0.3}}
    return Scenario(RATES | (rates or {}), **defaults | options)


def occupation(time, recovery=1.5):
    generator = [[-0.9, 0.8, 0.1], [recovery, -0.5 - recovery, 0.5], [0, 0, 0]]
    return [0.7, 0.3, 0] @ expm(np.array(generator) * time)


@pytest.mark.parametrize(
    ("estimand", "expected"),
    [
        ("mean_count", 1.5 * (1 - np.exp(-0.8)) / 0.4),
        ("while_alive", 1.5),
        ("risk", 1.5 / 1.9 * (1 - np.exp(-3.8))),
    ],
)
def test_a_poisson_process_that_death_ends(estimand, expected):
    agrees(falls().truth(NATURAL, 2, estimand=estimand, outcome="fall", n=N), expected)


def test_hazards_and_rules_see_the_count_so_far():
    scenario = falls(lambda fall, treated: 1.5 * (fall < 2) * (1 - treated))
    rule = {"it": msi.TreatWhen("fall >= 1", within=0.001)}
    assert scenario.frame(500).groupby("id")["fall"].sum().max() == 2
    agrees(scenario.truth(rule, 2, estimand="mean_count", n=N), 1.5 / 1.9 * (1 - np.exp(-3.8)))


def test_in_periods_an_event_counts_at_the_end_even_with_death():
    truth = falls(0.3, periods=3).truth(NATURAL, [1, 3], estimand="mean_count", n=N)
    agrees(truth, [0.3, 0.3 * (1 + 0.6 + 0.36)])
    assert falls(1, periods=3).frame(200)["fall"].eq(1).all()


def test_the_cohort_has_the_events_of_the_frame_at_their_rate():
    rows, events = falls().frame(3000), falls().cohort(3000).recurrences["fall"]
    np.testing.assert_allclose(events.time, rows["stop"][rows["fall"] > 0])
    assert events.count.sum() / (rows["stop"] - rows["start"]).sum() == pytest.approx(1.5, abs=0.07)


def test_two_drugs_have_the_admissions_of_an_independent_simulation():
    chosen = {"A": msi.Sustained(msi.Assign("A")), **NATURAL}
    truth = two_drug_scenario(recurrent=True).truth(chosen, 2, estimand="mean_count", n=N)
    agrees(truth, [0.817, 1.245])
    assert two_drug_scenario(5, recurrent=True).cohort(200).model.recurrent == ("admitted",)


def test_returns_follow_the_markov_chain():
    chosen = NATURAL | {"faster": {RECOVERY: msi.ScaleHazard(2)}}
    truth = relapsing().truth(chosen, [0, 2], estimand="occupation", outcome="ill", n=N)
    agrees(truth, [0.3, occupation(2)[1], 0.3, occupation(2, 3)[1]])
    truth = relapsing().truth(NATURAL, 2, estimand="time_in_state", outcome="well", n=N)
    agrees(truth, quad(lambda time: occupation(time)[0], 0, 2)[0])
    truth = relapsing().truth(NATURAL, 2, estimand="reached", outcome="well", n=N)
    agrees(truth, 0.7 + 0.3 * 0.75 * (1 - np.exp(-4)))


@pytest.mark.parametrize(
    ("rule", "mean_stay"),
    [
        (msi.TreatUniformly(0.2, 0.6), 0.4),
        (msi.DelayUntil(0.3), 0.3 + 1 / 1.5),
        (msi.TreatWhen("x > 0", within=0.5), 0.25),
    ],
)
def test_a_rule_counts_from_each_entry(rule, mean_stay):
    """In the long run, the share of time ill is that of the mean stays."""
    scenario = relapsing(
        {("well", "dead"): 0, ("ill", "dead"): 0},
        follow_up=10,
        covariates=lambda rng, n: {"x": np.ones(n)},
    )
    truth = scenario.truth({"it": {RECOVERY: rule}}, 10, estimand="occupation", outcome="ill", n=N)
    agrees(truth, mean_stay / (mean_stay + 1 / 0.8))


def test_the_cohort_of_a_graph_has_its_hazards_and_changing_covariates():
    scenario = relapsing(
        {"censoring": 0.2},
        covariates=lambda rng, n: {"seen": np.full(n, "never")},
        update=lambda state: {"seen": state},
        visits=2,
    )
    cohort = scenario.cohort(4000)
    stays, counts = cohort.to_frame(), cohort.counts().set_index(["origin", "target"])["count"]
    time = (stays["exit"] - stays["entry"]).groupby(stays["state"]).sum()
    for move, rate in RATES.items():
        assert abs(counts[move] - rate * time[move[0]]) < 4 * np.sqrt(counts[move])
    assert cohort.starts_elsewhere().mean() == pytest.approx(0.3, abs=0.03)
    assert set(cohort.history.values["seen"]) == {"never", "well", "ill"}


def test_entry_time_is_that_of_the_latest_entry():
    def recovery(time, entry_time):
        return 50.0 * (time - entry_time > 0.2)

    stays = relapsing({RECOVERY: recovery}).cohort(300).to_frame().query("target == 'well'")
    assert (stays["exit"] - stays["entry"]).between(0.2, 0.5).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: relapsing(follow_up=None), "Set follow_up"),
        (lambda: relapsing(periods=2), "periods= needs the default model"),
        (lambda: relapsing(recurrent="fall"), "recurrent= needs the default model"),
        (lambda: relapsing(first_state={"dead": 0.1}), "other first state"),
        (lambda: relapsing(first_state={"ill": 1.1}), "at most 1"),
        (lambda: Scenario(FALLS, first_state={"treated": 0.1}), "first_treatment="),
        (lambda: Scenario(FALLS, recurrent="fall", follow_up=2), "No hazard.*fall"),
        (lambda: Scenario(FALLS | {"fall": 1}), "recurrent="),
        (lambda: relapsing().truth({"it": {RECOVERY: msi.TreatFromStart(1)}}, 2), "needs a rule"),
        (lambda: relapsing().truth({"it": {("ill", "dead"): "never"}}, 2), "can be left"),
        (
            lambda: relapsing().truth(
                {"it": dict.fromkeys([RECOVERY, ("well", "ill")], msi.TreatBy(0))}, 2, n=1000
            ),
            "without end",
        ),
    ],
)
def test_what_cannot_be_simulated_is_refused(call, message):
    with pytest.raises(msi.DataError, match=message):
        call()
