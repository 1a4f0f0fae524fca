import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import msinterv as msi
from msinterv.simulation import Scenario, paper_scenario

N = 60_000
CONSTANT = {"treatment": 0.8, "event": 0.9, "event_after_treatment": 0.1, "censoring": 0.5}
NEVER = {"never": msi.NeverTreat()}


def assert_close(truth, expected):
    """Within four Monte Carlo errors, which must themselves be small."""
    table = truth.to_frame()
    assert table["mc_se"].max() < 0.005
    np.testing.assert_array_less(abs(table["truth"] - expected), 4 * table["mc_se"] + 1e-12)


def risk_if_treated_at(u, t=2.0):
    return 1 - np.exp(-0.9 * min(u, t) - 0.1 * max(t - u, 0))


def risk_under(density, low, high, risk=risk_if_treated_at):
    """By quadrature over a density of the treatment time, whose missing mass is "never"."""
    mass = quad(density, low, high)[0]
    return quad(lambda u: density(u) * risk(u), low, high)[0] + (1 - mass) * risk(np.inf)


def conditional(density, low, high):
    total = quad(density, low, high)[0]
    return (lambda u: density(u) / total), low, high


def exponential(rate, start=0.0):
    return lambda u: rate * np.exp(-rate * (u - start))


@pytest.mark.parametrize(
    ("misspecified", "expected"),
    # By an independent quadrature over L1 and the treatment time.
    [(False, [0.52160, 0.54346, 0.55271, 0.54075]), (True, [0.53253, 0.40962, 0.55271, 0.52919])],
)
def test_the_papers_scenarios_have_their_quadrature_values(misspecified, expected):
    interventions = {
        "window": msi.TreatInWindow(0.8, 0.3),
        "start": msi.TreatFromStart(0.3),
        "never": msi.NeverTreat(),
        "natural": msi.NaturalCourse(),
    }
    assert_close(
        paper_scenario(misspecified).truth(interventions, [2], n=100_000, steps=24), expected
    )


@attrs.frozen
class Halve(msi.Intervention):
    def transform(self, untreated, times, covariates):
        return untreated**0.5


def test_every_kind_of_intervention_matches_quadrature():
    observed = exponential(0.8)
    cases = [
        (msi.TreatAt(0), risk_if_treated_at(0)),
        (msi.TreatAt(0.7), risk_if_treated_at(0.7)),
        (Halve(), risk_under(exponential(0.4), 0, 2)),
        (msi.DelayUntil(0.5), risk_under(exponential(0.8, 0.5), 0.5, 2)),
        (msi.StopAfter(0.5), risk_under(observed, 0, 0.5)),
        (msi.TreatInWindow(2, 1), risk_under(*conditional(observed, 1, 3))),
        (
            msi.TreatInSmoothWindow(1, 0.5),
            risk_under(*conditional(lambda u: observed(u) * (0.25 - (u - 1) ** 2), 0.5, 1.5)),
        ),
    ]
    interventions = {repr(each): each for each, _ in cases}
    assert_close(Scenario(CONSTANT).truth(interventions, [2], n=N), [value for _, value in cases])


def test_a_window_past_the_end_of_follow_up_includes_never():
    truth = Scenario(CONSTANT, follow_up=2).truth({"late": msi.TreatInWindow(1.2, 1)}, [2], n=N)
    assert_close(truth, risk_under(exponential(0.8, 0.2), 0.2, 2))


def test_a_treatment_hazard_may_change_with_time():
    scenario = Scenario(CONSTANT | {"treatment": lambda time: 2 * time})
    expected = risk_under(*conditional(lambda u: 2 * u * np.exp(-(u**2)), 0, 1.5))
    assert_close(scenario.truth({"early": msi.TreatFromStart(1.5)}, [2], n=N, steps=48), expected)


def test_treatment_at_a_report_time_has_happened_by_then():
    truth = Scenario(CONSTANT).truth(
        {"at": msi.TreatAt(1)}, [0.999, 1], estimand="occupation", outcome="treated", n=N
    )
    assert_close(truth, [0, np.exp(-0.9)])


@pytest.mark.parametrize(
    ("estimand", "closed_form"),
    [
        ("survival", lambda t: np.exp(-0.9 * t)),
        ("rmst", lambda t: -np.expm1(-0.9 * t) / 0.9),
        ("time_lost", lambda t: t + np.expm1(-0.9 * t) / 0.9),
    ],
)
def test_estimands_have_their_closed_forms(estimand, closed_form):
    times = np.array([0, 0.5, 2])
    assert_close(Scenario(CONSTANT).truth(NEVER, times, estimand=estimand, n=N), closed_form(times))


def test_competing_causes_split_the_risk():
    model = msi.MultistateModel.competing_risks([1, 2])
    hazards = dict.fromkeys(model.transitions, 0.2) | {("untreated", "2"): 0.6}
    truth = Scenario(hazards, model=model).truth(NEVER, [2], outcome=2, n=N)
    assert_close(truth, 0.75 * (1 - np.exp(-1.6)))


def test_a_window_counts_from_entry_into_its_state():
    model = msi.MultistateModel({"well": ["ill"], "ill": ["treated"]})
    scenario = Scenario({("well", "ill"): 1.0, ("ill", "treated"): 0.8}, model=model)
    strategy = {("ill", "treated"): msi.TreatInWindow(0.5, 0.2)}
    expected = risk_under(
        *conditional(exponential(0.8), 0.3, 0.7), lambda u: 1 - np.exp(min(u, 1) - 1)
    )
    assert_close(scenario.truth({"s": strategy}, [1], outcome="treated", n=N), expected)


def test_groups_rules_and_contrasts():
    scenario = Scenario(CONSTANT, covariates=lambda rng, n: {"sex": rng.choice(["f", "m"], n)})
    rule = msi.ByCovariates("sex", {"f": msi.TreatAt(0), "m": msi.NaturalCourse()})
    truth = scenario.truth({"rule": rule, **NEVER}, [2], by="sex", n=N, steps=48)
    women, men = risk_if_treated_at(0), risk_under(exponential(0.8), 0, 2)
    never = risk_if_treated_at(np.inf)
    assert truth.to_frame()["group"].tolist() == ["f", "m", "f", "m"]
    assert_close(truth, [women, men, never, never])
    assert_close(truth.contrast("rule", "never"), [women - never, men - never])
    assert_close(truth.contrast("rule", "never").between("f", "m"), women - men)
    assert_close(truth.contrast("rule", "never", scale="ratio").between("f", "m"), women / men)


def test_the_monte_carlo_error_is_binomial_and_a_contrast_is_paired():
    truth = Scenario(CONSTANT).truth({**NEVER, "again": msi.DelayUntil(2)}, [1], n=N)
    risk = 1 - np.exp(-0.9)
    assert truth.to_frame()["mc_se"][0] == pytest.approx(np.sqrt(risk * (1 - risk) / N), rel=0.25)
    assert truth.contrast("never", "again").to_frame()["mc_se"][0] == 0


def test_the_truth_is_the_same_for_any_number_of_jobs():
    tables = [
        paper_scenario().truth({"halve": Halve()}, [1, 2], n=2000, n_jobs=n_jobs).to_frame()
        for n_jobs in (1, 2)
    ]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def gamma(rng, n):
    return {"v": rng.gamma(1.0, 1.0, n)}


def test_the_papers_frailty_example():
    hazards = {
        "treatment": lambda v: 0.4 * v,
        "event": lambda v: 0.4 * v,
        "event_after_treatment": 0,
    }
    truth = Scenario(hazards, latent=gamma).truth({**NEVER, "as is": msi.NaturalCourse()}, [2], n=N)
    assert_close(truth, [1 - 1 / 1.8, 0.5 * (1 - 1 / 2.6)])


def test_a_policy_comes_from_the_observed_hazard_and_ignores_the_frailty():
    hazards = {"treatment": lambda v: v, "event": lambda v: 2 * v, "event_after_treatment": 0}
    interventions = {"redrawn": msi.ScaleHazard(1), "window": msi.TreatFromStart(1.5)}

    def observed(u):
        # Among those left at u the frailty has mean 1 / (1 + 3u), so G = (1 + 3u)^(-1/3).
        return (1 + 3 * u) ** (-4 / 3)

    def risk(u):
        return 1 - 1 / (1 + 2 * min(u, 2))

    expected = [risk_under(observed, 0, 2, risk), risk_under(*conditional(observed, 0, 1.5), risk)]
    assert_close(Scenario(hazards, latent=gamma).truth(interventions, [2], n=N, steps=48), expected)


def test_entering_a_later_state_early_speaks_of_the_latent_variable():
    model = msi.MultistateModel({"well": ["ill"], "ill": ["treated"]})
    scenario = Scenario(
        {("well", "ill"): lambda v: v, ("ill", "treated"): lambda v: v},
        model=model,
        latent=lambda rng, n: {"v": rng.choice([0.2, 3.0], n)},
    )
    # With one exit, redrawing from the observed law given the entry time changes nothing. Given
    # v, the time to treatment is Erlang.
    expected = np.mean([1 - np.exp(-v) * (1 + v) for v in (0.2, 3.0)])
    strategy = {("ill", "treated"): msi.ScaleHazard(1)}
    assert_close(
        scenario.truth({"s": strategy}, [1], outcome="treated", n=30_000, steps=48), expected
    )


@pytest.mark.parametrize(
    ("transform", "message"),
    [(lambda g: 1 - g, "rises"), (lambda g: 2 * g, "above 1"), (lambda g: g[0], "shape")],
)
def test_a_transform_that_gives_no_survival_curve_is_named(transform, message):
    class Broken(msi.Intervention):
        def transform(self, untreated, times, covariates):
            return transform(untreated)

    with pytest.raises(msi.PluginError, match=f"Broken.*{message}"):
        Scenario(CONSTANT).truth({"broken": Broken()}, [1], n=1000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [4]}, "after the end of follow-up"),
        ({"times": [-1]}, "from 0 up"),
        ({"times": [1, np.nan]}, "finite"),
        ({"by": "L3"}, "no covariate 'L3'"),
        ({"by": "L1"}, "more than 100 values"),
        ({"n": 10}, "at least 1000"),
        ({"interventions": msi.NeverTreat()}, "Give each intervention a name"),
        ({"interventions": {"s": {"treatment": "never", "event": "never"}}}, "two exits"),
    ],
)
def test_a_bad_question_says_what_is_wrong(arguments, message):
    scenario = attrs.evolve(paper_scenario(), follow_up=3)
    with pytest.raises(msi.DataError, match=message):
        scenario.truth(**{"interventions": NEVER, "times": [1], "n": 1000, **arguments})


def test_the_strategies_of_target_trials_have_their_closed_forms():
    scenario = Scenario(CONSTANT, covariates=lambda rng, n: {"ill": rng.random(n) < 0.3})

    def uniformly(low, high):
        return quad(risk_if_treated_at, low, high, points=[2])[0] / (high - low)

    def by(time, rest):
        early = quad(lambda u: exponential(0.8)(u) * risk_if_treated_at(u), 0, time)[0]
        return early + np.exp(-0.8 * time) * rest

    never = risk_if_treated_at(np.inf)
    cases = [
        (msi.TreatUniformly(1, 3), uniformly(1, 3)),
        (msi.TreatUniformly(0, 0), risk_if_treated_at(0)),
        (msi.TreatBy(1.2, last=0.5), by(0.7, uniformly(0.7, 1.2))),
        (msi.TreatWhen("ill == True", within=0.45), 0.3 * uniformly(0, 0.45) + 0.7 * never),
        (msi.Sustained(msi.TreatUniformly(0, 1)), uniformly(0, 1)),
    ]
    named = {str(number): strategy for number, (strategy, _) in enumerate(cases)}
    assert_close(scenario.truth(named, [2], n=15_000, steps=24), [value for _, value in cases])
