"""Coverage at n = 2,000 with unmeasured confounding of known strength, on simulated data.

Averaging over a latent variable usually destroys proportional hazards. These scenarios are built
so that the working models are exactly right for the observed hazards, and a miss can therefore be
blamed on the correction alone. The latent variable is really drawn, and the truth is simulated.
"""

import itertools

import numpy as np

import _studies
import msinterv as msi
from msinterv.simulation import Scenario

INTERVENTIONS = {"never": msi.NeverTreat(), "window": msi.TreatInWindow(center=0.8, half_width=0.3)}
ROLES = ("treatment", "event", "event_after_treatment")
VARIANCE = 0.5


def covariates(rng, n):
    return {"L": rng.integers(2, size=n)}


def gamma_case(on):
    """Latent hazards whose averages over the frailty are the Cox models in `observed`."""

    def observed(role, L, entry_time=0.0):
        if role == "treatment":
            return 0.4 * np.exp(0.3 * L)
        if role == "event":
            return 0.35 * np.exp(-0.3 * L)
        return 0.3 * np.exp(-0.3 * L - 0.2 * entry_time)

    def frail_exits(L):
        return sum(observed(role, L) for role in ROLES[:2] if role in on)

    def untreated(role):
        if role not in on:
            return lambda L: observed(role, L)
        # Among those still untreated, the frailty has the mean exp(-θ·frail_exits·time).
        return lambda time, L, V: V * observed(role, L) * np.exp(VARIANCE * frail_exits(L) * time)

    def plain(entry_time, L):
        return observed(ROLES[2], L, entry_time)

    def frail(time, entry_time, L, V):
        # A treatment that the frailty drove raises its mean by the factor 1 + θ.
        rate = plain(entry_time, L) / (1 + VARIANCE * ("treatment" in on))
        return (
            V * rate * np.exp(VARIANCE * (frail_exits(L) * entry_time + rate * (time - entry_time)))
        )

    scenario = Scenario(
        {
            "treatment": untreated("treatment"),
            "event": untreated("event"),
            "event_after_treatment": frail if ROLES[2] in on else plain,
            "censoring": 0.2,
        },
        covariates=covariates,
        latent=lambda rng, n: {"V": rng.gamma(1 / VARIANCE, VARIANCE, n)},
        follow_up=2.5,
    )
    return scenario, {"frailty": msi.GammaFrailty(VARIANCE, on=on), "learners": "cox"}


def binary_case(treatment, event, ratios):
    """Constant latent hazards, for which a Cox model that is stratified by L is right."""

    def before(L):
        return treatment * np.exp(0.3 * L), event * np.exp(0.2 * L)

    def after(L):
        # The confounder adds as much to the hazard of leaving after treatment as before it. Its
        # prevalence among the treated then depends on the time, and not on the entry time.
        excess = sum(rate * (ratio - 1) for rate, ratio in zip(before(L), ratios, strict=False))
        return excess / (ratios[2] - 1)

    scenario = Scenario(
        {
            "treatment": lambda L, U: before(L)[0] * ratios[0] ** U,
            "event": lambda L, U: before(L)[1] * ratios[1] ** U,
            "event_after_treatment": lambda L, U: after(L) * ratios[2] ** U,
            "censoring": 0.2,
        },
        covariates=covariates,
        latent=lambda rng, n: {"U": rng.random(n) < 0.4},
        follow_up=2.5,
    )
    confounder = msi.BinaryConfounder(0.4, dict(zip(ROLES, ratios, strict=True)))
    return scenario, {"frailty": confounder, "learners": msi.get_learner("cox", strata="L")}


CASES = {
    **{
        "+".join(on).replace("event_after_treatment", "after"): gamma_case(on)
        for size in (1, 2, 3)
        for on in itertools.combinations(ROLES, size)
    },
    "sicker-sooner": binary_case(0.25, 0.2, (2.5, 2.0, 3.0)),
    "healthier-sooner": binary_case(0.5, 0.25, (0.5, 3.0, 2.5)),
}


def main():
    args = _studies.options(__doc__, CASES)
    tables = [
        _studies.run(name, args, scenario, INTERVENTIONS, [2], n=2000, seed=seed, **settings)
        for seed, (name, (scenario, settings)) in enumerate(CASES.items(), start=41)
        if name in args.only
    ]
    _studies.report(tables)


if __name__ == "__main__":
    main()
