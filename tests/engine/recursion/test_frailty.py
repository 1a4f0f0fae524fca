"""Corrections for an unmeasured variable, against worlds in which it is known."""

import itertools

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import msinterv as msi
from analysis_examples import (
    ILLNESS_DEATH,
    INTERVENTIONS,
    SATURATED,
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
    simulated,
)
from msinterv.testing import cohorts
from plain_engine import intervened, later, masses_of, rewards
from populations import every_path, population

ROLES = TREATMENT, EVENT, AFTER = "treatment", "event", "event_after_treatment"
PATTERNS = [each for size in (1, 2, 3) for each in itertools.combinations(ROLES, size)]
SICKER_SOONER = msi.BinaryConfounder(0.3, {TREATMENT: 3.0, EVENT: 2.5, AFTER: 1.8})
HEALTHIER_SOONER = msi.BinaryConfounder(0.6, {TREATMENT: 0.25, EVENT: 2.0, AFTER: 4.0})
FRAILTIES = [*(msi.GammaFrailty(0.7, on) for on in PATTERNS), SICKER_SOONER, HEALTHIER_SOONER]
CHOSEN = {name: INTERVENTIONS[name] for name in ("never", "window", "slower", "user's")}
NEVER = {"never": msi.NeverTreat()}


def test_the_paper_s_example_on_simulated_data():
    rng, subjects = np.random.default_rng(0), 40_000
    treated, dies, dies_treated = rng.exponential(1 / 0.4, (3, subjects))
    treated, dies = np.array([treated, dies]) / rng.gamma(1.0, size=subjects)
    time = np.where(treated < dies, treated + dies_treated, dies)
    frame = pd.DataFrame({"time": time.clip(max=3), "event": time <= 3})
    frame["treatment_time"] = np.where(treated < np.minimum(dies, 3), treated, np.nan)
    cohort = msi.Cohort.from_frame(frame)
    for frailty, truth in [(None, 1 - 2.6**-0.5), (msi.GammaFrailty(1.0), 1 - 1 / 1.8)]:
        result = estimate(cohort, NEVER, [2], learners="nelson_aalen", frailty=frailty)
        assert column(result, "se") < 0.005
        assert abs(column(result, "estimate") - truth) < 3 * column(result, "se")


def _multipliers(frailty):
    """The variable's values as each role's hazard ratios, and their probabilities."""
    if isinstance(frailty, msi.BinaryConfounder):
        ratios = {role: np.array([1.0, ratio]) for role, ratio in frailty.hazard_ratios.items()}
        return ratios, np.array([1 - frailty.prevalence, frailty.prevalence])
    nodes, shares = special.roots_genlaguerre(40, 1 / frailty.variance - 1)
    return dict.fromkeys(frailty.on, nodes * frailty.variance), shares / shares.sum()


def _world(frailty, treatment=None):
    """Every path over days 0 to 3, and its probability. `treatment` replaces that hazard."""
    ratios, shares = _multipliers(frailty)

    def chance(state, target, entry, time):
        role = ILLNESS_DEATH.role(state, target)
        if role == TREATMENT and treatment is not None:
            return treatment[time]
        if target == "censored":
            return 0.1 * (treatment is None)
        rate = {TREATMENT: 0.3, EVENT: 0.15 + 0.05 * time, AFTER: 0.1 + 0.04 * entry}[role]
        return 1 - np.exp(-rate * ratios.get(role, 1.0))

    return [(path, np.sum(each * shares)) for path, each in every_path(ILLNESS_DEATH, 3, chance)]


def _causal(frailty, change, estimand, times):
    seen, days = _world(frailty), np.arange(4.0)
    treated = [sum(share for path, share in seen if path[0] == (day, "treated")) for day in days]
    at_risk = [sum(share for path, share in seen if path[0][0] >= day) for day in days]
    g = intervened(change, masses_of(1 - np.divide(treated, at_risk)), days, {})
    hazard = g[:-1] / np.maximum(g[:-1] + later(g), 1e-300)
    reward = rewards(ILLNESS_DEATH, estimand, None, times)
    return reward(None, "untreated", 0) + sum(
        share * reward("untreated", "event", path[-1][0])
        for path, share in _world(frailty, hazard)
        if path[-1][1] == "event"
    )


@pytest.mark.parametrize("estimand", ["risk", "rmst"])
@pytest.mark.parametrize("frailty", FRAILTIES, ids=repr)
def test_a_population_gives_the_causal_value_of_its_own_world(frailty, estimand):
    paths, weights = zip(*_world(frailty), strict=True)
    options = {"learners": msi.get_learner("nelson_aalen", strata=["entry_time"])}
    cohort, times = cohort_of(paths, weights=weights), [0, 1, 3]
    result = estimate(cohort, CHOSEN, times, estimand=estimand, frailty=frailty, **options)
    truth = [_causal(frailty, change, estimand, times) for change in CHOSEN.values()]
    # Among those treated on one day, a gamma frailty is only nearly gamma.
    nearly = {TREATMENT, AFTER} <= set(getattr(frailty, "on", ()))
    assert_close(column(result, "plug_in"), truth, 1e-4 if nearly else 1e-9)
    assert_close(column(result, "one_step"), column(result, "plug_in"))


LATENT = {TREATMENT: 0.5, EVENT: 0.4, AFTER: 0.7}


@attrs.frozen
class Observed(msi.Hazard):
    """The hazard seen among survivors, when the latent hazards are constant."""

    role: str
    frailty: msi.GammaFrailty

    def cumulative(self, covariates, entry, times):
        theta, on = self.frailty.variance, self.frailty.on
        latent = LATENT.get(self.role, 0.0) * np.maximum(times - entry[:, None], 0.0)
        frail = sum(LATENT[role] for role in on if role != AFTER)
        if self.role not in on:
            return latent
        if self.role != AFTER:
            return np.log1p(theta * latent * frail / LATENT[self.role]) * (
                LATENT[self.role] / (theta * frail)
            )
        shape = 1 / theta + (TREATMENT in on)
        return shape * np.log1p(theta * latent / (1 + theta * frail * entry[:, None]))


@attrs.frozen
class Oracle(msi.Learner):
    frailty: msi.GammaFrailty

    def fit(self, stays, seed):
        return Observed(stays.role, self.frailty)


@pytest.mark.parametrize("on", PATTERNS, ids=str)
def test_the_true_observed_hazards_give_the_closed_form_causal_risk(on):
    frailty, window = msi.GammaFrailty(1.5, on), (0.5, 1.1)

    def risk(start):
        parts = {EVENT: LATENT[EVENT] * start, AFTER: LATENT[AFTER] * (2 - start)}
        frail = sum(part for role, part in parts.items() if role in on)
        return 1 - (1 + 1.5 * frail) ** (-1 / 1.5) * np.exp(frail - sum(parts.values()))

    starts = np.linspace(*window, 2001)
    untreated = np.exp(-Observed(TREATMENT, frailty).cumulative(None, np.zeros(1), starts)[0])
    in_window = integrate.trapezoid(risk(starts), untreated) / (untreated[-1] - untreated[0])

    # The hazards are given, so the cohort only has to supply times, 0.002 apart.
    time = np.arange(1, 1051) / 500
    frame = pd.DataFrame({"time": time, "event": 1, "treatment_time": np.nan})
    frame.loc[1::2, "treatment_time"] = time[::2]
    both = {**NEVER, "window": msi.TreatInWindow(0.8, 0.3)}
    result = estimate(
        msi.Cohort.from_frame(frame), both, [2], learners=Oracle(frailty), frailty=frailty
    )
    assert_close(column(result, "plug_in")[:, 0], [risk(2.0), in_window], 3e-4)


@pytest.mark.parametrize("estimand", ["risk", "rmst"])
@pytest.mark.parametrize("frailty", FRAILTIES, ids=repr)
def test_influence_values_are_the_plug_in_s_derivatives(frailty, estimand):
    cohort = population(ILLNESS_DEATH, seed=5)

    def under(weights):
        options = {"estimand": estimand, "frailty": frailty, "learners": SATURATED}
        return estimate(attrs.evolve(cohort, weights=weights), CHOSEN, [0, 1.5, 3], **options)

    result = under(cohort.weights)
    centred = influence(result) - column(result, "plug_in")[:, None]
    # Every weight moves by about as much, so that a rare path counts as much as a common one.
    nudge = 1e-7 * np.random.default_rng(0).normal(size=len(cohort))
    up, down = (column(under(cohort.weights + each), "plug_in") for each in (nudge, -nudge))
    assert_close(nudge @ centred / 1e-7, (up - down) / 2e-7, 1e-5)


@pytest.mark.parametrize(
    ("frailty", "tolerance"),
    [
        (msi.GammaFrailty(2.0, [TREATMENT]), 1e-9),
        (msi.GammaFrailty(0.0, ROLES), 1e-9),
        (msi.GammaFrailty(1e-9, ROLES), 1e-6),
        (msi.BinaryConfounder(0.4, {TREATMENT: 5.0}), 1e-9),
        (msi.BinaryConfounder(0.4, dict.fromkeys(ROLES, 1.0)), 1e-9),
        (msi.BinaryConfounder(1e-10, dict.fromkeys(ROLES, 2.0)), 1e-6),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "options",
    [{"estimand": "risk"}, {"estimand": "rmst", "folds": 3, "grid": 12}],
    ids=["exact", "cross-fitted and bounded"],
)
def test_a_variable_that_confounds_nothing_changes_nothing(frailty, tolerance, options):
    cohort = simulated(ILLNESS_DEATH, 60, seed=6, whole_days=False)
    usual, corrected = (
        estimate(cohort, CHOSEN, [1, 4], frailty=each, **options) for each in (None, frailty)
    )
    for name in ("plug_in", "one_step", "se"):
        assert_close(column(corrected, name), column(usual, name), tolerance)
    assert_close(influence(corrected), influence(usual), 10 * tolerance)


@pytest.mark.parametrize("frailty", [msi.GammaFrailty(1.0, ROLES), SICKER_SOONER], ids=repr)
def test_the_natural_course_is_left_as_it_is(frailty):
    cohort = simulated(ILLNESS_DEATH, 80, seed=7)
    rule = msi.ByCovariates("group", {"a": msi.NaturalCourse(), "b": msi.NeverTreat()})
    both = {"natural": msi.NaturalCourse(), "rule": rule}
    usual, corrected = (
        influence(estimate(cohort, both, [2, 5], frailty=each)) for each in (None, frailty)
    )
    left_alone = (cohort.covariates["group"] == "a").to_numpy()
    assert_close(corrected[0], usual[0])
    assert_close(corrected[1, left_alone], usual[1, left_alone])
    assert np.abs(corrected - usual)[1, ~left_alone].mean() > 0.01


@pytest.mark.parametrize("frailty", [msi.GammaFrailty(1.0, ROLES), HEALTHIER_SOONER], ids=repr)
def test_held_out_treatment_times_get_the_limit_of_a_vanishing_hazard(frailty):
    @attrs.frozen
    class Raised(msi.Hazard):
        inner: msi.Hazard

        def cumulative(self, covariates, entry, times):
            return self.inner.cumulative(covariates, entry, times) + 1e-6 * times

    class NeverZero(msi.Learner):
        def fit(self, stays, seed):
            return Raised(msi.get_learner("cox").fit(stays, seed))

    cohort = simulated(ILLNESS_DEATH, 60, seed=8, whole_days=False)
    chosen = {**CHOSEN, "general": TransformOnly(CHOSEN["window"])}
    limit, near = (
        estimate(cohort, chosen, [4], frailty=frailty, folds=3, learners={TREATMENT: each})
        for each in ("cox", NeverZero())
    )
    assert_close(influence(limit), influence(near), 1e-3)


@examples(25)
@given(
    cohorts(min_subjects=2),
    st.sampled_from([*FRAILTIES, msi.GammaFrailty(20.0, ROLES)]),
    st.sampled_from(["cox", "nelson_aalen", Smooth()]),
    st.sampled_from([1, 2]),
    st.sampled_from(["exact", 6]),
)
def test_corrected_risks_are_finite_and_the_plug_in_never_falls(
    cohort, frailty, learners, folds, grid
):
    chosen = {name: INTERVENTIONS[name] for name in ("never", "slower", "delay")}
    options = {"frailty": frailty, "learners": learners, "folds": folds, "grid": grid}
    result = estimate(cohort, chosen, np.linspace(0, follow_up(cohort), 4), **options)
    assert np.isfinite(result.to_frame().drop(columns="intervention").to_numpy()).all()
    assert (np.diff(column(result, "plug_in")) >= -1e-9).all()


def test_other_graphs_are_refused():
    with pytest.raises(msi.DataError, match="illness-death"):
        estimate(simulated(TWO_CAUSES, 20, 9), NEVER, [1], outcome="death", frailty=SICKER_SOONER)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: msi.GammaFrailty(-1), "variance"),
        (lambda: msi.GammaFrailty(np.nan), "variance"),
        (lambda: msi.GammaFrailty(1, on=["treatmnt"]), "Did you mean 'treatment'"),
        (lambda: msi.GammaFrailty(1, on=[]), "Name the hazards"),
        (lambda: msi.BinaryConfounder(1.0, {EVENT: 2}), "prevalence"),
        (lambda: msi.BinaryConfounder(0.5, {EVENT: 0}), "hazard ratio for 'event'"),
        (lambda: msi.BinaryConfounder(0.5, {"censoring": 2}), "censoring"),
        (lambda: msi.BinaryConfounder(0.5, 2), "hazard_ratios"),
    ],
)
def test_an_impossible_variable_is_refused(build, words):
    with pytest.raises(msi.DataError, match=words):
        build()
