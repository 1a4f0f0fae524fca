"""With discrete times and saturated learners, an influence value is a derivative in a weight."""

import attrs
import numpy as np
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

import msinterv as msi
from analysis_examples import (
    ILLNESS_DEATH,
    INTERVENTIONS,
    PROGRESSION,
    SATURATED,
    TANGLED,
    TWO_CAUSES,
    MultiplyTheOdds,
    Smooth,
    TransformOnly,
    assert_close,
    column,
    estimate,
    examples,
    follow_up,
    influence,
    simulated,
)
from msinterv.testing import cohorts, models
from plain_engine import rewards
from populations import gateaux, population

QUESTIONS = [
    (ILLNESS_DEATH, "risk", None),
    (ILLNESS_DEATH, "survival", None),
    (ILLNESS_DEATH, "rmst", None),
    (ILLNESS_DEATH, "time_lost", None),
    (ILLNESS_DEATH, "occupation", "treated"),
    (ILLNESS_DEATH, "occupation", "untreated"),
    (ILLNESS_DEATH, "reached", "treated"),
    (ILLNESS_DEATH, "time_in_state", "treated"),
    (TWO_CAUSES, "risk", "relapse"),
    (TWO_CAUSES, "risk", "death"),
    (TWO_CAUSES, "time_lost", "death"),
    (TWO_CAUSES, "rmst", None),
]
# These can be followed whatever the entry time, so they suit any state.
ANYWHERE = [INTERVENTIONS[name] for name in INTERVENTIONS if name not in ("natural", "cut off")] + [
    msi.TreatFromStart(0),
    TransformOnly(msi.TreatFromStart(1)),
]


def assert_matches_the_g_formula(cohort, strategies, times, estimand, outcome, directions):
    result = estimate(
        cohort, strategies, times, estimand=estimand, outcome=outcome, learners=SATURATED
    )
    reward = rewards(cohort.model, estimand, outcome, times)
    found = zip(strategies.values(), column(result, "plug_in"), influence(result), strict=True)
    for strategy, plug_in, values in found:
        if isinstance(strategy, dict):
            strategy = {move: getattr(each, "inner", each) for move, each in strategy.items()}
        value, slopes = gateaux(cohort, strategy, reward, directions)
        assert_close(plug_in, value)
        assert_close(directions @ (values - value) / cohort.weights.sum(), slopes, 1e-7)
    assert_close(column(result, "one_step"), column(result, "plug_in"), 1e-8)


@pytest.mark.parametrize(("model", "estimand", "outcome"), QUESTIONS)
def test_each_influence_value_is_the_derivative_of_the_g_formula(model, estimand, outcome):
    cohort = population(model, seed=1)
    everyone = np.eye(len(cohort))
    assert_matches_the_g_formula(cohort, INTERVENTIONS, [0, 1, 1.5, 3], estimand, outcome, everyone)


@pytest.mark.parametrize("time", [0, 1])
def test_treatment_after_the_last_report_time_still_counts(time):
    """Through c*(L), the hazard of treatment acts up to the window's end."""
    cohort = population(ILLNESS_DEATH, seed=2)
    everyone = np.eye(len(cohort))
    assert_matches_the_g_formula(cohort, INTERVENTIONS, [time], "risk", None, everyone)


@pytest.mark.parametrize("estimand", ["risk", "rmst"])
def test_treating_on_progression(estimand):
    cohort = population(PROGRESSION, seed=3)
    early, late = ("waiting", "treated"), ("progressed", "treated late")
    strategies = {
        "on progression": {early: msi.NeverTreat(), late: msi.TreatFromStart(1)},
        "late only": {late: msi.TreatInWindow(1.5, 0.5)},
        "both": {early: msi.TreatInWindow(1.5, 0.5), late: MultiplyTheOdds(2.0)},
        "no progression": {("waiting", "progressed"): msi.ScaleHazard(0.3)},
        "no death": {("treated", "dead"): msi.DelayUntil(1), early: msi.TreatFromStart(1)},
    }
    everyone = np.eye(len(cohort))
    assert_matches_the_g_formula(cohort, strategies, [1, 2, 3], estimand, "dead", everyone)


@st.composite
def strategies_on(draw, model):
    states = draw(st.lists(st.sampled_from(model.transient), min_size=1, unique=True))
    return {
        (state, draw(st.sampled_from(model.exits(state)))): draw(st.sampled_from(ANYWHERE))
        for state in states
    }


@examples(12)
@given(models(max_states=5) | st.just(TANGLED), st.integers(0, 99), st.data())
def test_generated_graphs_with_strategies_on_any_states(model, seed, data):
    """Two moves from the start, the learners no longer see the whole history.

    The influence values are then still the derivatives of the g-formula, which does see it, but
    no longer those of the plug-in.
    """
    cohort = population(model, seed, last=2)
    strategies = {name: data.draw(strategies_on(model)) for name in ("first", "second")}
    estimand = data.draw(st.sampled_from(["occupation", "reached", "time_in_state"]))
    outcome = data.draw(st.sampled_from(model.states[::-1]))
    directions = np.random.default_rng(seed).normal(size=(3, len(cohort)))
    assert_matches_the_g_formula(cohort, strategies, [0, 1, 2], estimand, outcome, directions)


@examples(30)
@given(st.sampled_from(QUESTIONS), st.sampled_from(list(INTERVENTIONS)), st.data())
def test_influence_values_are_the_plug_in_s_derivatives_in_tiny_cohorts(question, name, data):
    model, estimand, outcome = question
    cohort = data.draw(cohorts(model, tied=True, covariates=["group"], min_subjects=2))
    change = INTERVENTIONS[name]
    if name == "rule":
        change = attrs.evolve(change, choices={**change.choices, "c": msi.NeverTreat()})
    times = np.arange(follow_up(cohort) + 1)

    def under(weights):
        options = {"estimand": estimand, "outcome": outcome, "learners": SATURATED}
        return estimate(attrs.evolve(cohort, weights=weights), {name: change}, times, **options)

    try:
        result = under(cohort.weights)
    except msi.DataError as error:
        assert "window" in str(error)
        reject()
    plug_in = column(result, "plug_in")[0]
    assert_close(column(result, "one_step")[0], plug_in, 1e-7)
    nudge = 1e-5 * cohort.weights * np.random.default_rng(0).normal(size=len(cohort))
    up, down = (column(under(cohort.weights + each), "plug_in")[0] for each in (nudge, -nudge))
    predicted = nudge @ (influence(result)[0] - plug_in) / cohort.weights.sum()
    assert_close(predicted / 1e-5, (up - down) / 2e-5, 1e-6)


@pytest.mark.parametrize("learners", ["cox", Smooth()], ids=["cox", "smooth"])
@pytest.mark.parametrize("grid", ["exact", 12])
@pytest.mark.parametrize("folds", [1, 3])
def test_analytic_derivatives_match_the_general_path(folds, grid, learners):
    """Times are continuous, so under cross-fitting every g̃/g of a Cox model is a limit."""
    cohort = simulated(ILLNESS_DEATH, 100, seed=4, whole_days=False)
    built_in = {name: each for name, each in INTERVENTIONS.items() if name != "user's"}
    general = {name: TransformOnly(each) for name, each in built_in.items()}
    analytic, numerical = (
        estimate(cohort, each, [0.5, 1.5, 5], folds=folds, grid=grid, learners=learners)
        for each in (built_in, general)
    )
    assert_close(influence(numerical), influence(analytic), 1e-6)


@pytest.mark.parametrize("grid", ["exact", 12])
@pytest.mark.parametrize("folds", [1, 3])
def test_analytic_derivatives_match_the_general_path_in_a_later_state(folds, grid):
    cohort = simulated(PROGRESSION, 80, seed=5, whole_days=False)
    changes = [msi.TreatFromStart(3), msi.ScaleHazard(2), msi.DelayUntil(1), msi.StopAfter(1)]
    analytic, numerical = (
        estimate(
            cohort,
            {repr(each): {("progressed", "treated late"): wrap(each)} for each in changes},
            [2, 5],
            folds=folds,
            grid=grid,
        )
        for wrap in (lambda each: each, TransformOnly)
    )
    assert_close(influence(numerical), influence(analytic), 1e-6)
