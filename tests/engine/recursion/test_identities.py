"""What must hold in every cohort, however small, tied or badly modelled."""

import attrs
import numpy as np
import pytest
from hypothesis import assume, given, reject
from hypothesis import strategies as st

import msinterv as msi
from analysis_examples import (
    ILLNESS_DEATH,
    TWO_CAUSES,
    MultiplyTheOdds,
    Smooth,
    TransformOnly,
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
from plain_engine import Fitted, aalen_johansen, rewards

NATURAL = {"natural": msi.NaturalCourse()}
GRAPHS = st.just(ILLNESS_DEATH) | st.just(TWO_CAUSES) | models()
LENGTHS = st.sampled_from([1.0, 0.0, 0.5, 2.0, 3.0, 10.0])
WITHOUT_WINDOWS = st.one_of(
    st.just(msi.NeverTreat()),
    st.builds(msi.ScaleHazard, st.sampled_from([0.5, 0.0, 0.01, 3.0, 100.0])),
    st.builds(msi.DelayUntil, LENGTHS),
    st.builds(msi.StopAfter, LENGTHS),
    st.builds(MultiplyTheOdds, st.sampled_from([0.2, 5.0])),
)
WINDOWS = st.one_of(
    st.builds(msi.TreatFromStart, LENGTHS),
    st.builds(msi.TreatInWindow, LENGTHS, LENGTHS),
    st.builds(msi.TreatInSmoothWindow, LENGTHS, LENGTHS.filter(bool)),
)
CHANGES = WINDOWS | WITHOUT_WINDOWS
LEARNERS = ("cox", "nelson_aalen", Smooth())
NO_ANSWER = ("Nobody was treated", "fitted hazard of treatment is 0")


def options(learners=LEARNERS, folds=(1, 2), grid=("exact", 6)):
    choices = {"learners": learners, "folds": folds, "grid": grid}
    return st.fixed_dictionaries({name: st.sampled_from(each) for name, each in choices.items()})


def report_times(cohort):
    """From 0 to the end of follow-up, on observed times and between them."""
    exits = cohort.to_frame()["exit"].to_numpy()
    return np.unique([0.0, exits[0], 0.37 * exits.max(), exits.max()])


def answered(cohort, interventions, times, **options):
    """The result, unless the data cannot speak to a window."""
    try:
        return estimate(cohort, interventions, times, **options)
    except msi.DataError as error:
        if not any(words in str(error) for words in NO_ANSWER):
            raise
        reject()


def numbers(result):
    return result.to_frame()[["plug_in", "one_step", "se"]]


@examples(60)
@given(cohorts(GRAPHS, min_subjects=2), options(), st.data())
def test_risks_are_finite_in_range_and_the_plug_in_never_falls(cohort, options, data):
    model = cohort.model
    moves = data.draw(st.lists(st.sampled_from(model.transitions), unique_by=lambda m: m[0]))
    strategy = {move: data.draw(CHANGES) for move in moves or model.transitions[:1]}
    outcome = data.draw(st.sampled_from(model.absorbing))
    result = answered(cohort, {"it": strategy}, report_times(cohort), outcome=outcome, **options)
    table = result.to_frame().drop(columns="intervention")
    assert np.isfinite(table.to_numpy()).all()
    assert np.isfinite(influence(result)).all()
    bounded = table[["lower", "estimate", "upper", "plug_in"]].to_numpy()
    assert ((bounded >= 0) & (bounded <= 1)).all()
    assert (np.diff(bounded[:, :3]) >= -1e-12).all()
    assert (np.diff(table["plug_in"]) >= -1e-12).all()
    assert_close(table["estimate"], table["one_step"].clip(0, 1))


@examples(25)
@given(cohorts(min_subjects=2, max_subjects=8), CHANGES)
def test_the_plug_in_is_in_range_without_the_help_of_clipping(cohort, change):
    result = answered(cohort, {"it": change}, report_times(cohort), learners="nelson_aalen")
    expected = Fitted(result).plug_in(change)
    assert ((expected > -1e-12) & (expected < 1 + 1e-12)).all()
    assert_close(column(result, "plug_in")[0], expected, 1e-8)


@examples(25)
@given(cohorts(GRAPHS), st.data())
def test_the_natural_course_with_nelson_aalen_is_aalen_johansen(cohort, data):
    state, times = data.draw(st.sampled_from(cohort.model.states[::-1])), report_times(cohort)
    question = {"estimand": "occupation", "outcome": state, "learners": "nelson_aalen"}
    found = column(estimate(cohort, NATURAL, times, **question), "plug_in")[0]
    assert_close(found, aalen_johansen(cohort, times)[state])


@examples(20)
@given(cohorts(min_subjects=2), options(), st.sampled_from([np.inf, 1e6]))
def test_an_endless_window_is_the_natural_course(cohort, options, half_width):
    both = {"window": msi.TreatInWindow(1, half_width), **NATURAL}
    result = answered(cohort, both, report_times(cohort), **options)
    assert_close(*column(result, "plug_in"))
    assert_close(*influence(result), 1e-6)


@examples(40)
@given(cohorts(GRAPHS, min_subjects=2, censored=False), options(), st.data())
def test_without_censoring_a_natural_influence_value_is_the_subject_s_outcome(
    cohort, options, data
):
    model, times = cohort.model, report_times(cohort)
    estimand = data.draw(st.sampled_from(["reached", "occupation", "time_in_state"]))
    outcome = data.draw(st.sampled_from(model.states[::-1]))
    result = estimate(cohort, NATURAL, times, estimand=estimand, outcome=outcome, **options)
    reward = rewards(model, estimand, outcome, times)
    earned = []
    for path in paths_of(cohort):
        states = [model.initial, *(state for _, state in path)]
        moves = zip([None, *states], states, [0.0, *(time for time, _ in path)], strict=False)
        earned.append(sum(reward(*move) for move in moves))
    assert_close(influence(result)[0], earned, 1e-6)


@examples(20)
@given(cohorts(min_subjects=4), options(), st.sampled_from(["risk", "rmst"]), st.data())
def test_before_a_window_opens_it_is_never_treating(cohort, options, estimand, data):
    stays = cohort.to_frame()
    starts = stays["exit"][(stays["target"] == "treated") & (stays["exit"] > 0)].tolist()
    assume(starts)
    start, half_width = data.draw(st.sampled_from(starts)), data.draw(LENGTHS)
    both = {"window": msi.TreatInWindow(start + half_width, half_width), "never": msi.NeverTreat()}
    result = answered(cohort, both, [0, 0.5 * start, 0.999 * start], estimand=estimand, **options)
    assert_close(*column(result, "plug_in"))
    assert_close(*influence(result), 1e-7)


@examples(20)
@given(cohorts(min_subjects=3), CHANGES, options(), st.data())
def test_the_order_of_the_rows_changes_nothing(cohort, change, options, data):
    order, paths = data.draw(st.permutations(range(len(cohort)))), paths_of(cohort)
    shuffled = cohort_of(
        [paths[row] for row in order],
        covariates=cohort.covariates.iloc[order],
        weights=cohort.weights[order],
    )
    first, second = (
        answered(each, {"it": change}, report_times(cohort), **options)
        for each in (cohort, shuffled)
    )
    assert_close(numbers(second), numbers(first), 1e-6)


def rescaled(change, unit):
    lengths = {"time", "within", "center", "half_width"}
    names = [each.name for each in attrs.fields(type(change)) if each.init and each.name in lengths]
    return attrs.evolve(change, **{name: getattr(change, name) * unit for name in names})


@examples(20)
@given(
    cohorts(min_subjects=3),
    CHANGES,
    options(learners=("cox", "nelson_aalen")),
    st.sampled_from([1 / 365.25, 0.1, 86400.0]),
)
def test_the_unit_of_time_changes_nothing(cohort, change, options, unit):
    paths = [[(time * unit, state) for time, state in path] for path in paths_of(cohort)]
    other = cohort_of(paths, covariates=cohort.covariates, weights=cohort.weights)
    times = report_times(cohort)
    first = answered(cohort, {"it": change}, times, **options)
    second = estimate(other, {"it": rescaled(change, unit)}, times * unit, **options)
    assert_close(numbers(second), numbers(first), 1e-6)


@examples(20)
@given(
    cohorts(min_subjects=3, covariates=["age", "group"]),
    CHANGES,
    options(learners=("cox",)),
    st.sampled_from([(365.25, 0.0), (1.0, 2000.0), (1e-4, -1.0), (1e5, 1e7)]),
)
def test_shifting_and_scaling_a_covariate_changes_nothing(cohort, change, options, affine):
    covariates = cohort.covariates.assign(age=affine[0] * cohort.covariates["age"] + affine[1])
    other = cohort_of(paths_of(cohort), covariates=covariates, weights=cohort.weights)
    first = answered(cohort, {"it": change}, report_times(cohort), **options)
    second = estimate(other, {"it": change}, report_times(cohort), **options)
    assert_close(numbers(second), numbers(first), 1e-6)


@examples(20)
@given(cohorts(min_subjects=2, weighted=False, covariates=()), CHANGES, st.data())
def test_whole_weights_are_repeated_rows(cohort, change, data):
    weights = [data.draw(st.integers(1, 4)) for _ in range(len(cohort))]
    paths = paths_of(cohort)
    repeated = [path for path, count in zip(paths, weights, strict=True) for _ in range(count)]
    first, second = (
        answered(each, {"it": change}, report_times(cohort), learners="nelson_aalen")
        for each in (cohort_of(paths, weights=weights), cohort_of(repeated))
    )
    assert_close(column(first, "plug_in"), column(second, "plug_in"))
    assert_close(influence(first).repeat(weights, axis=1), influence(second), 1e-7)


@examples(20)
@given(cohorts(GRAPHS, min_subjects=2), CHANGES, options(), st.data())
def test_the_general_path_agrees_with_the_analytic_one(cohort, change, options, data):
    move, times = data.draw(st.sampled_from(cohort.model.transitions)), report_times(cohort)
    options = {**options, "outcome": cohort.model.absorbing[-1]}
    analytic = answered(cohort, {"it": {move: change}}, times, **options)
    general = estimate(cohort, {"it": {move: TransformOnly(change)}}, times, **options)
    assert_close(influence(general), influence(analytic), 1e-5)


@pytest.mark.parametrize("grid", ["exact", 20])
def test_a_subgroup_is_the_mean_of_its_own_influence_values(grid):
    cohort, change = simulated(ILLNESS_DEATH, 120, 1, whole_days=False), msi.TreatFromStart(2)
    times, weights = [1, follow_up(cohort)], np.random.default_rng(0).uniform(0.5, 2, 120)
    cohort = attrs.evolve(cohort, weights=weights)
    whole, split = (
        estimate(cohort, {"it": change}, times, by=by, folds=2, grid=grid) for by in (None, "group")
    )
    assert_close(influence(split), influence(whole))
    for row, group in enumerate("ab"):
        inside = (cohort.covariates["group"] == group).to_numpy()
        expected = np.average(influence(whole)[0, inside], axis=0, weights=weights[inside])
        assert_close(column(split, "one_step")[row], expected)


@pytest.mark.parametrize("folds", [1, 2])
def test_a_bounded_grid_does_not_round_the_time_that_a_subject_lives(folds):
    cohort = simulated(ILLNESS_DEATH, 60, seed=2, whole_days=False, censoring=0)
    result = estimate(cohort, NATURAL, [3, 9], estimand="rmst", grid=6, folds=folds)
    deaths = [[path[-1][0]] for path in paths_of(cohort)]
    assert_close(influence(result)[0], np.minimum(deaths, [3, 9]))
