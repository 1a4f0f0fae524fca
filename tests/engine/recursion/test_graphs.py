"""Competing risks and general graphs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msinterv as msi
from analysis_examples import (
    ILLNESS_DEATH,
    INTERVENTIONS,
    PROGRESSION,
    TANGLED,
    TWO_CAUSES,
    MultiplyTheOdds,
    Smooth,
    assert_close,
    cohort_of,
    column,
    estimate,
    examples,
    follow_up,
    influence,
    paths_of,
    simulated,
)
from msinterv.testing import cohorts, models

CHANGES = st.sampled_from(
    [msi.NeverTreat(), msi.ScaleHazard(2), msi.DelayUntil(1), msi.StopAfter(1), MultiplyTheOdds(3)]
)

# Each state's probability at times 5, 11 and 20, from R's
# survival 3.5.3. `d` is `patterned(model).to_frame()`. The small shifts put a move into a state
# before the exits from it, and censoring last; `rank` counts the transient states from 0.
#   d$target <- relevel(factor(d$target), "censored")
#   d$stop <- ifelse(d$target == "censored", d$exit, d$exit - 0.1 + 0.01 * rank[d$state])
#   d$start <- ave(d$stop, d$id, FUN = function(x) c(0, head(x, -1)))
#   fit <- survfit(Surv(start, stop, target) ~ 1, d, id = id, istate = state)
#   summary(fit, times = c(5, 11, 20))$pstate
FROM_R = {
    TWO_CAUSES: {
        "untreated": [0.6931977152, 0.1292321721, 0.0298228089],
        "treated": [0.0820247195, 0.2554120000, 0.0488643115],
        "relapse": [0.1395252546, 0.3148853036, 0.4728480194],
        "death": [0.0852523107, 0.3004705243, 0.4484648601],
    },
    TANGLED: {
        "well": [0.6813953467, 0.1149003172, 0.0095750264],
        "on": [0.0489869969, 0.1910268806, 0.0831863977],
        "off": [0.0000000000, 0.0000000000, 0.0110512000],
        "ill": [0.1241242560, 0.2206565946, 0.1575925616],
        "cured": [0.0068882012, 0.0621087901, 0.1301497657],
        "dead": [0.1386051991, 0.4113074175, 0.6084450485],
    },
}


def patterned(model):
    """150 heavily tied paths from the Park-Miller sequence, which no library version changes."""
    draw, paths = 1, []
    for _ in range(150):
        state, now, path = model.initial, 0, []
        while exits := model.exits(state):
            draw = draw * 16807 % 2147483647
            choices = [*exits, *exits, "censored"]
            state, now = choices[draw % len(choices)], now + 1 + draw // 100 % 12
            path.append((now, state))
        paths.append(path)
    return cohort_of(paths, model)


@pytest.mark.parametrize("model", FROM_R, ids=["competing risks", "six states"])
def test_the_natural_course_is_r_s_aalen_johansen(model):
    cohort, natural = patterned(model), {"natural": msi.NaturalCourse()}
    for state, expected in FROM_R[model].items():
        estimand = "risk" if state in model.absorbing else "occupation"
        question = {"estimand": estimand, "outcome": state, "learners": "nelson_aalen"}
        result = estimate(cohort, natural, [5, 11, 20], **question)
        np.testing.assert_allclose(column(result, "plug_in")[0], expected, rtol=0, atol=1e-8)


@examples(12)
@given(
    cohorts(models(max_states=5), min_subjects=2),
    st.sampled_from(["cox", "nelson_aalen", Smooth()]),
    st.sampled_from([1, 2]),
    st.sampled_from(["exact", 6]),
    st.data(),
)
def test_state_probabilities_sum_to_one(cohort, learners, folds, grid, data):
    model, times = cohort.model, np.linspace(0, follow_up(cohort), 3)
    moves = data.draw(st.lists(st.sampled_from(model.transitions), unique_by=lambda m: m[0]))
    strategy = {"it": {move: data.draw(CHANGES) for move in moves}}
    options = {"estimand": "occupation", "learners": learners, "folds": folds, "grid": grid}
    results = [estimate(cohort, strategy, times, outcome=each, **options) for each in model.states]
    assert_close(sum(column(each, "plug_in") for each in results), 1)
    # Rounding error is in proportion to the largest term.
    size = max(np.abs(influence(each)).max() for each in results)
    assert_close(sum(column(each, "one_step") for each in results), 1, 1e-9 * size)
    assert_close(sum(influence(each) for each in results), 1, 1e-9 * size)


@examples(15)
@given(cohorts(models(min_states=4), min_subjects=2, covariates=()), st.data())
def test_merging_the_causes_gives_the_all_cause_result(cohort, data):
    model, times = cohort.model, np.linspace(0, follow_up(cohort), 3)
    name = {state: "end" if state in model.absorbing else state for state in model.states}
    exits = {
        each: list(dict.fromkeys(map(name.get, model.exits(each)))) for each in model.transient
    }
    paths = [[(time, name.get(to, to)) for time, to in path] for path in paths_of(cohort)]
    merged = cohort_of(paths, msi.MultistateModel(exits), weights=cohort.weights)
    onward = [move for move in model.transitions if move[1] in model.transient]
    strategy = {"it": {data.draw(st.sampled_from(onward)): data.draw(CHANGES)} if onward else {}}
    whole = estimate(merged, strategy, times, learners="nelson_aalen")
    parts = [
        estimate(cohort, strategy, times, outcome=cause, learners="nelson_aalen")
        for cause in model.absorbing
    ]
    assert_close(sum(column(each, "plug_in") for each in parts), column(whole, "plug_in"))
    assert_close(sum(influence(each) for each in parts), influence(whole), 1e-7)


def test_merging_two_causes_under_every_intervention():
    cohort = simulated(TWO_CAUSES, 100, seed=1)
    name = {"relapse": "event", "death": "event"}
    paths = [[(time, name.get(to, to)) for time, to in path] for path in paths_of(cohort)]
    merged = cohort_of(paths, covariates=cohort.covariates)
    whole = estimate(merged, INTERVENTIONS, [1, 6], learners="nelson_aalen")
    parts = [
        estimate(cohort, INTERVENTIONS, [1, 6], outcome=cause, learners="nelson_aalen")
        for cause in name
    ]
    assert_close(sum(influence(each) for each in parts), influence(whole))


@pytest.mark.parametrize("folds", [1, 2])
@pytest.mark.parametrize("model", [ILLNESS_DEATH, TWO_CAUSES, TANGLED], ids=lambda m: len(m.states))
def test_the_restricted_mean_is_the_exact_integral_of_the_survival_curve(model, folds):
    cohort, end = simulated(model, 30, seed=2, whole_days=False), 4.321
    exits = cohort.to_frame()["exit"]
    knots = np.unique([0.0, *exits[exits < end]])
    strategy = {"it": {model.transitions[0]: msi.ScaleHazard(0.5)}}
    options = {"folds": folds, "learners": msi.get_learner("cox", penalty=2.0)}
    curve = estimate(cohort, strategy, knots, estimand="survival", **options)
    area = estimate(cohort, strategy, [end], estimand="rmst", **options)
    widths = np.diff(knots, append=end)
    assert_close(column(area, "plug_in")[:, 0], column(curve, "plug_in") @ widths)
    assert_close(influence(area)[..., 0], influence(curve) @ widths)


def test_a_strategy_gives_the_same_numbers_alone_as_among_others():
    """Strategies share fits and values where they agree, and must not where they differ."""
    cohort, window = simulated(PROGRESSION, 90, seed=3), msi.TreatFromStart(3)
    early, late = ("waiting", "treated"), ("progressed", "treated late")
    strategies = {
        "natural": msi.NaturalCourse(),
        "early": {early: window},
        "late": {late: window},
        "both": {early: window, late: window},
        "another exit": {("waiting", "progressed"): window},
        "another later exit": {early: window, ("progressed", "dead"): msi.NeverTreat()},
    }
    together = influence(estimate(cohort, strategies, [2, 6]))
    for values, (name, strategy) in zip(together, strategies.items(), strict=True):
        assert_close(influence(estimate(cohort, {name: strategy}, [2, 6]))[0], values)


@pytest.mark.parametrize("estimand", ["risk", "rmst"])
@pytest.mark.parametrize(
    ("model", "strategy"),
    [
        (ILLNESS_DEATH, msi.TreatInWindow(2, 1)),
        (TWO_CAUSES, msi.TreatInSmoothWindow(2, 1.5)),
        (PROGRESSION, {("progressed", "treated late"): msi.TreatFromStart(2)}),
    ],
    ids=["window", "competing risks", "on progression"],
)
def test_a_bounded_grid_is_within_a_tenth_of_a_standard_error(model, strategy, estimand):
    cohort = simulated(model, 250, seed=4, whole_days=False)
    options = {"estimand": estimand, "outcome": model.absorbing[-1]}
    exact, bounded = (
        estimate(cohort, {"it": strategy}, [2.5, 5], grid=grid, **options) for grid in ("exact", 48)
    )
    assert not bounded.grid.exact
    se = column(exact, "se")
    for name in ("plug_in", "one_step", "se"):
        assert (np.abs(column(bounded, name) - column(exact, name)) < 0.1 * se).all(), name
