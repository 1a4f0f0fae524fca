"""The learned rule."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
import uncensored
from analysis_examples import PROGRESSION, assert_close, estimate
from for_whom_examples import ARMS, SATURATED, analysed, by_age, gaps_in, trial, young_gain
from msinterv.engine.fitting.folds import content_rank
from msinterv.inference.conditional.outcomes import shuffled_units
from msinterv.simulation import Scenario

pytestmark = [
    pytest.mark.filterwarnings("ignore::msinterv.SupportWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
AGES = pd.DataFrame({"age": [45, 55, 65, 75]})
BY_AGE = ["now", "now", "never", "never"]


@functools.cache
def age_rule():
    return msi.learn_timing(by_age())


def test_the_rule_finds_whom_treatment_helps_and_what_that_is_worth():
    rule = age_rule()
    assert rule.leaves["who"].tolist() == ["age is at most 60", "age is over 60"]
    assert rule.choose(AGES).tolist() == BY_AGE
    table, young = rule.to_frame(), 21 / 41
    values = [0.45 - 0.3 * young, 0.45, 0.45 - 0.3 * young + 0.3 * (1 - young)]
    truth = [*values, 0.3 * young, 0.3 * (1 - young)]
    assert table["intervention"].tolist() == ["learned rule", "never", "now", "never", "now"]
    assert (np.abs(table["estimate"] - truth) < 3 * table["se"]).all()
    assert rule.leaves["subjects"].sum() == 800
    assert not rule.warnings


def test_its_value_is_the_mean_among_those_held_out():
    result, held = by_age(), shuffled_units(by_age().influence, 0)[0] < 800
    never, now = (result.influence_values(name)[1] for name in ARMS)
    values = never.where(result.cohort.covariates["age"].to_numpy() > 60, now)[held]
    assert_close(age_rule().to_frame().iloc[0][["estimate", "se"]], [values.mean(), values.sem()])


def test_cohorts_of_one_size_do_not_hold_out_the_same_ranks_of_follow_up():
    held = []
    for seed in (1, 2):
        frame = uncensored.frame(seed=seed)
        result = estimate(msi.Cohort.from_frame(frame), {"never": "never"}, 1)
        ranks = content_rank(result.cohort)
        held.append(set(ranks[shuffled_units(result.influence, 0)[0] < 120]))
    # Two independent halves of 240 share 60, give or take 4.
    assert 45 < len(held[0] & held[1]) < 75


def test_it_knows_whether_more_is_better():
    survival = msi.learn_timing(by_age().for_estimand("survival"))
    assert survival.choose(AGES).tolist() == BY_AGE
    assert_close(survival.to_frame()["estimate"][3:], age_rule().to_frame()["estimate"][3:])
    assert msi.learn_timing(by_age(), higher_is_better=True).choose(AGES).tolist() == BY_AGE[::-1]


def test_an_estimand_with_no_direction_has_to_be_given_one():
    class Treated(msi.Estimand):
        def rewards(self, model, outcome):
            return msi.Rewards(label="Share treated", on_entry={"treated": 1})

    with pytest.raises(msi.DataError, match="higher_is_better=True or False"):
        msi.learn_timing(by_age().for_estimand(Treated()))


def test_a_split_that_is_worth_nothing_alone_is_found():
    def crossed(frame, arm):
        return 0.45 + arm * np.where((frame["age"] <= 60) == (frame["marker"] > 0), -0.3, 0.3)

    rule = msi.learn_timing(analysed(trial(crossed, 3000)))
    corners = pd.DataFrame({"age": [50, 50, 70, 70], "marker": [1, -1, 1, -1]})
    assert rule.choose(corners).tolist() == ["now", "never", "never", "now"]


def test_a_deeper_tree_asks_a_third_question():
    def helps(frame):
        return (frame["age"] <= 70) & (frame["marker"] > -0.5) & (frame["stage"] != "II")

    frame = trial(lambda f, arm: 0.5 + arm * np.where(helps(f), -0.4, 0.4), 4000)
    rule = msi.learn_timing(analysed(frame), max_depth=3)
    assert ((rule.choose(frame) == "now") == helps(frame)).mean() > 0.97


def test_many_levels_are_split_into_those_that_gain_and_those_that_lose():
    frame = trial(lambda f, arm: 0.5 + arm * np.where(f["clinic"] % 3, 0.4, -0.4), 5000)
    frame["site"] = "s" + frame["clinic"].astype(str)
    rule = msi.learn_timing(analysed(frame, ["site"]), max_depth=1)
    assert ((rule.choose(frame) == "now") == (frame["clinic"] % 3 == 0)).all()


@pytest.mark.parametrize(
    ("min_gain", "expected"), [(0, "now now"), (0.3, "now never"), (0.7, "never never")]
)
def test_a_gain_too_small_to_treat_for_is_given_up(min_gain, expected):
    frame = trial(lambda f, arm: 0.7 - arm * np.where(f["age"] <= 60, 0.5, 0.12), 4000)
    rule = msi.learn_timing(analysed(frame), min_gain=min_gain)
    assert rule.choose(AGES[::3]).tolist() == expected.split()


def test_with_nothing_to_gain_everyone_gets_one_strategy():
    rule = msi.learn_timing(analysed(trial(lambda f, arm: 0.5 - 0.2 * arm)))
    assert rule.leaves[["who", "intervention"]].to_numpy().tolist() == [["everyone", "now"]]
    assert rule.intervention == ARMS["now"]
    assert_close(rule.to_frame().iloc[-1][["estimate", "lower", "upper", "p_value"]], [0, 0, 0, 1])


def test_a_strategy_is_not_chosen_for_those_who_never_followed_it():
    frame = trial(lambda f, arm: 0.5 - 0.3 * arm, treated=lambda f: 0.5 * (f["age"] <= 70))
    with pytest.warns(msi.SupportWarning, match="'now' could not be given to everyone"):
        rule = msi.learn_timing(analysed(frame))
    assert rule.choose(pd.DataFrame({"age": [45, 70, 71, 80]})).tolist() == BY_AGE
    with pytest.raises(msi.DataError, match="No rule gives every patient"):
        msi.learn_timing(analysed(frame), min_followers=1000)


def test_case_weights_decide_which_subjects_count():
    frame = trial(lambda f, arm: 0.5 + arm * np.where(f["stage"] == "I", -0.3, 0.3))
    frame["weight"] = np.where(frame["stage"] == "I", 10, 1)
    plain, weighted = (
        msi.learn_timing(analysed(frame, ["marker"], cohort=each)).choose({"marker": 0}).item()
        for each in ({}, {"weights": "weight"})
    )
    assert (plain, weighted) == ("never", "now")


def test_copies_in_one_cluster_add_no_precision():
    frame = trial(young_gain, 1000).assign(clinic=np.arange(1000))
    once, thrice = (
        msi.learn_timing(
            analysed(
                pd.concat([frame] * k, ignore_index=True), ["age"], cohort={"cluster": "clinic"}
            )
        )
        for k in (1, 3)
    )
    assert_close(thrice.to_frame()[["estimate", "se"]], once.to_frame()[["estimate", "se"]])


def test_the_order_of_the_rows_changes_nothing():
    shuffled = analysed(trial(young_gain).sample(frac=1, random_state=1))
    assert_close(msi.learn_timing(shuffled).to_frame()["upper"], age_rule().to_frame()["upper"])


def test_the_same_subjects_are_held_out_of_every_imputation():
    frame = trial(young_gain).assign(id=np.arange(2000))
    copies = [analysed(f, cohort={"id": "id"}) for f in (frame, frame[::-1])]
    with pytest.warns(msi.DataWarning, match="may not be imputations"):
        pooled = msi.pool(copies)
    found, expected = msi.learn_timing(pooled).to_frame(), age_rule().to_frame()
    assert_close(found[["estimate", "se"]], expected[["estimate", "se"]])


def test_a_rule_on_an_imputed_covariate_allows_for_the_imputation():
    frame = gaps_in(trial(lambda f, arm: 0.5 + arm * np.where(f["marker"] > 0, -0.4, 0.4)))
    rule = msi.learn_timing(analysed(frame, cohort={"missing": "impute"}, imputations=3))
    assert rule.choose({"marker": [-1, 1]}).tolist() == ["never", "now"]
    assert rule.to_frame()["missing_share"][0] > 0


def test_a_choice_that_turns_on_a_missing_value_is_not_made():
    patients = pd.DataFrame({"age": [50, np.nan, 99], "marker": np.nan}, ["a", "b", "c"])
    with pytest.warns(
        msi.SupportWarning, match="missing: age.*outside the cohort: age.*no choice for 1"
    ):
        found = age_rule().choose(patients)
    assert found.to_dict() == {"a": "now", "b": None, "c": "never"}


def test_as_an_intervention_it_is_each_subjects_own_strategy():
    frame = trial(young_gain, 500, seed=1)
    rule = pickle.loads(pickle.dumps(age_rule().intervention))
    cohort = msi.Cohort.from_frame(frame, covariates=["age"])
    result = estimate(cohort, {"rule": rule, **ARMS}, 1, learners=SATURATED)
    found, never, now = (result.influence_values(name)[1] for name in result.interventions)
    assert_close(found, np.where(frame["age"] <= 60, now, never))


def test_in_a_general_model_the_intervention_acts_on_the_strategies_own_transition():
    move = "progressed", "treated late"
    hazards = dict.fromkeys(PROGRESSION.transitions, 0.05) | {("waiting", "progressed"): 3.0}
    hazards |= {move: 2.0, ("progressed", "dead"): 0.5}
    hazards["treated late", "dead"] = lambda x: np.where(x > 0, 0.02, 3.0)
    scenario = Scenario(
        hazards,
        model=PROGRESSION,
        covariates=lambda rng, n: {"x": rng.integers(2, size=n)},
        follow_up=2,
    )
    both = {"usual": msi.NaturalCourse(), "slower": {move: msi.ScaleHazard(0.3)}}
    rule = msi.learn_timing(estimate(scenario.cohort(2000), both, 1.5, grid=24))
    assert rule.leaves["who"].tolist() == ["x is 0", "x is 1"]
    other = scenario.cohort(200, 1)
    result = estimate(other, {"rule": rule.intervention, **both}, 1.5, grid=24)
    found, usual, slower = (result.influence_values(name)[1.5] for name in result.interventions)
    assert_close(found, np.where(other.covariates["x"] > 0, usual, slower), 1e-6)


def test_a_rule_on_the_first_value_of_a_changing_covariate_can_be_estimated():
    scenario = Scenario(
        {
            "treatment": 0.4,
            "event": 0.15,
            "event_after_treatment": lambda marker: np.where(marker > 0, 0.01, 0.6),
        },
        covariates=lambda rng, n: {"marker": rng.normal(size=n)},
        update=lambda rng, marker: {"marker": rng.normal(marker, 0.05)},
        periods=3,
    )
    both = {"never": msi.NeverTreat(), "soon": msi.TreatBy(1)}
    rule = msi.learn_timing(estimate(scenario.cohort(2500), both, 3), max_depth=1)
    assert rule.choose({"marker": [-1, 1]}).tolist() == ["never", "soon"]
    other, strategy = scenario.cohort(1500, 1), {"rule": rule.intervention}
    with pytest.raises(msi.DataError, match=r"with_history\(first='marker'\)"):
        estimate(other, strategy, 3)
    result = estimate(other.with_history(first="marker"), strategy, 3).to_frame().iloc[0]
    truth = scenario.truth(strategy, 3, n=20_000).to_frame()["truth"].item()
    assert abs(result["estimate"] - truth) < 3 * result["se"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interventions": ["now"]}, "two or more"),
        ({"covariates": ["sex"]}, "no covariate 'sex'"),
        ({"max_depth": 9}, "at most 4"),
        ({"min_gain": 2}, "2 percentage points are 0.02"),
        ({"min_gain": -0.1}, "from 0"),
        ({"reference": "usual"}, "no intervention 'usual'"),
        ({"held_out": 40}, "between 0 and 1"),
        ({"held_out": 0.9999}, "leave 0 to learn"),
    ],
)
def test_a_bad_argument_is_explained(options, message):
    with pytest.raises(msi.DataError, match=message):
        msi.learn_timing(by_age(), **options)
