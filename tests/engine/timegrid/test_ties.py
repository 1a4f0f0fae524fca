"""Treatment last in a tie: other exits, then censoring, then treatment."""

import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msinterv as msi
from analysis_examples import (
    ILLNESS_DEATH,
    INTERVENTIONS,
    PROGRESSION,
    SATURATED,
    TANGLED,
    TWO_CAUSES,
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
from msinterv.testing import cohorts

LAST = "treatment_last"
START, UNTREATED, TREATED, LOST = 0.182, 0.0474, 0.02, 0.03


def last(cohort):
    return attrs.evolve(cohort, ties=LAST, ties_known=True)


def population(model, seed, end=3):
    """A subject for every path, weighted by its probability, with random hazards."""
    rng, drawn = np.random.default_rng(seed), {}

    def paths(group, state, entry):
        exits = model.exits(state)
        if not exits:
            yield [], 1.0
            return
        lead = exits[:1] if model.exits(exits[0]) else ()
        there = 1.0
        for time in range(entry, end + 1):
            at_risk = time > entry or state == model.initial
            for target in (*exits[len(lead) :], "censored") * at_risk + lead * (time < end):
                hazard = drawn.setdefault(
                    (group, state, target, entry, time), rng.uniform(0.1, 0.3)
                )
                hazard = 1.0 if (target, time) == ("censored", end) else hazard
                if time == end and model.exits(target):
                    continue
                for rest, share in paths(group, target, time):
                    yield [(time, target), *rest], there * hazard * share
                there *= 1 - hazard

    rows = [(*each, group) for group in "ab" for each in paths(group, model.initial, 0)]
    moves, weights, groups = zip(*rows, strict=True)
    return cohort_of(moves, model, {"group": groups}, weights, LAST)


def a_little_later(cohort, by):
    """Illness-death data with each treatment after its ties, which then need no rule."""
    moved = [[(t + by * (to == "treated"), to) for t, to in path] for path in paths_of(cohort)]
    return cohort_of(moved, cohort.model, cohort.covariates, cohort.weights)


def person_periods(n, seed, periods=12, start=START, untreated=UNTREATED, lost=LOST):
    """Simulated rows (k, k + 1]: treatment opens a period, and death or loss closes it."""
    rng = np.random.default_rng(seed)
    ids, on, rows, x = np.arange(n), np.zeros(n, dtype=bool), [], rng.normal(size=n)
    for k in range(periods):
        on = on | (rng.random(ids.size) < start)
        died = rng.random(ids.size) < np.where(on, TREATED * untreated / UNTREATED, untreated)
        columns = {"id": ids, "start": k, "stop": k + 1, "treated": on, "event": died, "x": x[ids]}
        rows.append(pd.DataFrame(columns))
        stays = ~died & (rng.random(ids.size) >= lost)
        ids, on = ids[stays], on[stays]
    return pd.concat(rows, ignore_index=True)


def true_risk(starts, time, untreated=UNTREATED):
    """With treatment at each of `starts` in proportion to its observed law."""
    chance = (1 - START) ** np.array(starts)
    before = np.minimum(starts, time)
    alive = (1 - untreated) ** before * (1 - TREATED) ** (time - before)
    return 1 - chance @ alive / chance.sum()


@pytest.mark.parametrize(
    ("learners", "folds", "grid"),
    [("cox", 1, "auto"), ("nelson_aalen", 1, 6), (Smooth(), 3, "auto")],
)
def test_person_periods_give_the_true_risks(learners, folds, grid):
    cohort = msi.Cohort.from_intervals(person_periods(12_000, seed=0), covariates="x")
    strategies = {"never": "never", "0": msi.TreatFromStart(0), "2-4": msi.TreatInWindow(3, 1)}
    result = estimate(cohort, strategies, [3, 12], learners=learners, folds=folds, grid=grid)
    truth = [[true_risk(each, t) for t in (3, 12)] for each in ([12], [0], [2, 3, 4])]
    assert (np.abs(column(result, "estimate") - truth) < 3 * column(result, "se")).all()


def test_treatment_first_overstates_the_untreated_risk_in_person_periods():
    cohort = msi.Cohort.from_intervals(person_periods(12_000, seed=0), ties="treatment_first")
    result = estimate(cohort, {"never": "never"}, 6)
    assert column(result, "estimate") > true_risk([12], 6) + 3 * column(result, "se")


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (ILLNESS_DEATH, {}),
        (ILLNESS_DEATH, {"estimand": "rmst"}),
        (ILLNESS_DEATH, {"estimand": "occupation", "outcome": "treated"}),
        (ILLNESS_DEATH, {"frailty": msi.GammaFrailty(0.7, ["treatment", "event"])}),
        (ILLNESS_DEATH, {"learners": msi.get_learner("cox", formula="group")}),
        (ILLNESS_DEATH, {"learners": msi.get_learner("nelson_aalen", time_scale="entry")}),
        (TWO_CAUSES, {"outcome": "death"}),
    ],
)
def test_it_is_the_same_as_treating_a_moment_later(model, options):
    cohort, moment = population(model, seed=1), 1e-7
    names = "natural", "never", "faster", "delay", "user's"
    same = {name: INTERVENTIONS[name] for name in names}
    options = {"learners": SATURATED} | options
    found, expected = (
        estimate(
            data,
            same | {"window": msi.TreatInWindow(1.5, 0.5 + by), "stop": msi.StopAfter(1 + by)},
            [0, 1, 1.5, 2, 3],
            **options,
        )
        for data, by in ((cohort, 0), (a_little_later(cohort, moment), 2 * moment))
    )
    assert_close(column(found, "plug_in"), column(expected, "plug_in"), 1e-5)
    assert_close(influence(found), influence(expected), 1e-5)
    assert_close(*(each.diagnostics().support.iloc[:, 3:5] for each in (found, expected)), 1e-5)


EARLY, LATE = ("waiting", "treated"), ("progressed", "treated late")
ON_PROGRESSION = {
    "natural": msi.NaturalCourse(),
    "at once": {EARLY: msi.NeverTreat(), LATE: msi.TreatFromStart(0)},
    "both": {EARLY: msi.TreatInWindow(1.5, 0.5), LATE: TransformOnly(msi.ScaleHazard(2))},
}
ON_THE_WHOLE = {name: each for name, each in INTERVENTIONS.items() if name != "cut off"}


@pytest.mark.parametrize(
    ("cohort", "strategies", "options"),
    [
        (population(ILLNESS_DEATH, 2), ON_THE_WHOLE, {"estimand": "rmst"}),
        (population(ILLNESS_DEATH, 3), ON_THE_WHOLE, {"frailty": msi.GammaFrailty(0.5)}),
        (population(TWO_CAUSES, 4), ON_THE_WHOLE, {"outcome": "relapse"}),
        (population(PROGRESSION, 5), ON_PROGRESSION, {}),
    ],
)
def test_influence_values_are_the_plug_in_s_derivatives(cohort, strategies, options):
    def under(weights):
        data = attrs.evolve(cohort, weights=weights)
        return estimate(data, strategies, [0, 1, 2, 3], learners=SATURATED, **options)

    result = under(cohort.weights)
    plug_in = column(result, "plug_in")
    assert_close(column(result, "one_step"), plug_in, 1e-7)
    nudge = 1e-5 * cohort.weights * np.random.default_rng(0).normal(size=len(cohort))
    if cohort.model is PROGRESSION:
        # The learners do not see when those treated late had progressed. Keep that irrelevant.
        ends = pd.factorize(pd.Series([str(path[0]) for path in paths_of(cohort)]))[0]
        nudge = 1e-5 * cohort.weights * np.random.default_rng(0).normal(size=ends.max() + 1)[ends]
    up, down = (column(under(cohort.weights + each), "plug_in") for each in (nudge, -nudge))
    predicted = nudge @ (influence(result) - plug_in[:, None]) / cohort.weights.sum()
    assert_close(predicted / 1e-5, (up - down) / 2e-5, 1e-6)


@pytest.mark.parametrize("model", [ILLNESS_DEATH, PROGRESSION, TANGLED])
@pytest.mark.parametrize(
    ("learners", "folds", "grid"), [("cox", 1, "exact"), (Smooth(), 2, "exact"), ("cox", 2, 12)]
)
def test_without_censoring_the_natural_course_counts_every_death(model, learners, folds, grid):
    """In whole days, many are treated and die on one day, against the order."""
    cohort = last(simulated(model, 300, seed=6, censoring=0))
    dead = model.absorbing[0]
    died = np.array([path[-1][0] if path[-1][1] == dead else np.inf for path in paths_of(cohort)])
    times = np.array([1, 2, 5, 9, follow_up(cohort)])
    options = {"outcome": dead, "learners": learners, "folds": folds, "grid": grid}
    result = estimate(cohort, {"natural": "natural_course"}, times, **options)
    assert_close(influence(result)[0], died[:, None] <= times, 1e-7)
    lost = result.for_estimand("time_lost", outcome=dead)
    # An event at time 0, after treatment at 0, is put a day later.
    later = np.array([len(path) > 1 for path in paths_of(cohort)]) & (died == 0)
    assert_close(influence(lost)[0], (times - (died + later)[:, None]).clip(0), 1e-7)


def test_a_death_at_the_time_of_treatment_keeps_its_time_its_state_and_its_window():
    paths = [[(2, "treated"), (2, "event")], [(2, "treated"), (4, "censored")]]
    paths += [[(1, "treated"), (4, "censored")], [(2, "event")], [(4, "censored")]]
    paths += [[(4, "treated"), (4, "event")], [(4, "treated"), (4, "censored")]]
    strategies = {"natural": "natural_course", "never": "never", "2": msi.TreatInWindow(2, 0)}
    result = estimate(cohort_of(paths, ties=LAST), strategies, [2, 4], learners="nelson_aalen")
    natural, never, _ = column(result, "estimate")
    assert_close(natural, [2 / 7, 3 / 7])
    # Of the five still untreated when time 2 comes, one dies.
    assert_close(never, [1 / 5, 1 / 5])
    # One of six starts just before 2, and one of four at 2.
    assert_close(result.diagnostics().adherence["median"], (1 - 1 / 7) * (1 - 5 / 6 * 3 / 4))


@examples(20)
@given(
    st.sampled_from([ILLNESS_DEATH, PROGRESSION, TANGLED]), st.sampled_from(["exact", 2]), st.data()
)
def test_any_tied_cohort_gives_finite_estimates(model, grid, data):
    cohort = last(data.draw(cohorts(model, tied=True, min_subjects=2)))
    move = data.draw(st.sampled_from(model.transitions))
    strategies = {"natural": "natural_course", "slow": {move: msi.ScaleHazard(0.5)}}
    times = np.arange(follow_up(cohort) + 1)
    result = estimate(cohort, strategies, times, estimand="rmst", grid=grid)
    assert np.isfinite(influence(result)).all()
    assert np.isfinite(result.diagnostics().working_models["expected"]).all()


def test_the_bounded_grid_agrees_with_the_exact_one_on_daily_rows():
    rows = person_periods(2000, seed=1, periods=300, start=0.006, untreated=0.003, lost=0.001)
    cohort = msi.Cohort.from_intervals(rows, covariates="x")
    strategies = {
        "never": "never",
        "window": msi.TreatInWindow(60, 30),
        "delay": msi.DelayUntil(45),
    }
    exact, bounded = (
        estimate(cohort, strategies, [70, 300], grid=grid, estimand="rmst")
        for grid in ("exact", 80)
    )
    assert not bounded.grid.exact and exact.grid.times[-1] == 300
    gap = column(bounded, "estimate") - column(exact, "estimate")
    assert (np.abs(gap) < 0.1 * column(exact, "se")).all()


@attrs.frozen
class Recording(Smooth):
    seen: dict = attrs.field(factory=dict)

    def fit(self, stays, seed):
        self.seen[stays.role] = stays
        return super().fit(stays, seed)


def test_a_learner_sees_the_time_of_treatment_and_each_period_at_risk_once():
    rows, learner = person_periods(300, seed=2), Recording()
    natural = {"natural": msi.NaturalCourse()}
    result = estimate(msi.Cohort.from_intervals(rows), natural, 6, learners=learner)
    after, before = learner.seen["event_after_treatment"], learner.seen["event"]
    assert_close(after.entry, rows[rows["treated"]].groupby("id")["start"].min())
    assert (after.exit - after.entry + 1).sum() == rows["treated"].sum()
    assert (before.exit + ~before.preempted).sum() == (~rows["treated"]).sum()
    fit = pickle.loads(pickle.dumps(result.working_models["event_after_treatment"].fits[0, 0]))
    assert fit.rate == rows.loc[rows["treated"], "event"].mean()
    hazard = fit.cumulative(pd.DataFrame(index=[0]), np.array([3.0]), np.array([0.0, 3.0, 4.0]))
    assert (hazard > 0).tolist() == [[False, False, True]]


@pytest.mark.parametrize("unit", [1 / 12, 0.1, 365.25])
def test_the_unit_of_time_changes_nothing(unit):
    rows = person_periods(400, seed=3)
    found = [
        estimate(
            msi.Cohort.from_intervals(rows.assign(start=rows["start"] * u, stop=rows["stop"] * u)),
            {"window": msi.TreatInWindow(3 * u, u), "at": msi.TreatAt(2.5 * u)},
            [3 * u, 12 * u],
            bootstrap=2,
        )
        for u in (1, unit)
    ]
    assert_close(*(column(each, "estimate") for each in found), 1e-7)


def test_without_ties_the_order_changes_nothing():
    cohort = simulated(ILLNESS_DEATH, 200, seed=7, whole_days=False)
    first, other = (
        estimate(each, INTERVENTIONS, [2, 5], grid=30) for each in (cohort, last(cohort))
    )
    assert_close(influence(first), influence(other), 0)


@pytest.mark.parametrize("ties", [None, LAST])
def test_treatment_at_baseline_alone_needs_no_entry_time(ties):
    rng = np.random.default_rng(8)
    frame = pd.DataFrame({"time": rng.integers(1, 9, 300), "event": rng.integers(2, size=300)})
    frame["treatment_time"] = np.where(rng.random(300) < 0.5, 0.0, np.nan)
    result = msi.estimate(msi.Cohort.from_frame(frame, ties=ties), {"on": msi.TreatFromStart(0)}, 4)
    assert not result.warnings
