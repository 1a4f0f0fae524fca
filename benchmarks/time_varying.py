"""Bias and coverage with covariates that change, on simulated data.

"Wrong" models see the marker's value at baseline in place of its current one.
"""

import warnings

import attrs
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import msinterv as msi
from _studies import markdown, options
from msinterv.simulation import Scenario, marker_scenario

AT_VISITS = {
    "never": msi.NeverTreat(),
    "uniformly in 0 to 0.5": msi.TreatUniformly(0, 0.5),
    "within 0.3 of marker >= 1": msi.TreatWhen("marker >= 1", within=0.3),
    "twice the hazard": msi.ScaleHazard(2),
    "window 0.5 to 1.1": msi.TreatInWindow(0.8, 0.3),
}
IN_PERIODS = {
    "never": msi.NeverTreat(),
    "uniformly in 0 to 3": msi.TreatUniformly(0, 3),
    "by 0": msi.TreatBy(0),
    "by 3": msi.TreatBy(3),
    "window 1 to 3": msi.TreatInWindow(2, 1),
}
WRONG = {
    "wrong weights": {"learners": msi.get_learner("cox", formula="x + marker_first + entry_time")},
    "wrong regressions": {
        "regressor": msi.get_regressor("glm", formula="x + marker_first + entry_time + time_left")
    },
}


def bent(marker):
    return np.abs(marker) - 0.8


def nonlinear_scenario():
    """Both low and high values of the marker lead to treatment and to the event."""
    return Scenario(
        {
            "treatment": lambda marker: 1 / (1 + np.exp(2.0 - 1.2 * bent(marker))),
            "event": lambda marker: 1 / (1 + np.exp(2.8 - 1.2 * bent(marker))),
            "event_after_treatment": lambda marker: 1 / (1 + np.exp(3.2 - 1.2 * bent(marker))),
        },
        covariates=lambda rng, n: {"x": rng.normal(size=n), "marker": rng.uniform(-2, 2, n)},
        update=lambda rng, marker: {
            "marker": np.where(
                rng.random(marker.shape) < 0.3, rng.uniform(-2, 2, marker.shape), marker
            )
        },
        periods=6,
    )


def with_a_second_cause(scenario, other):
    hazards = {
        role if role in ("treatment", "censoring") else f"{role}:1": hazard
        for role, hazard in scenario.hazards.items()
    }
    hazards |= {"event:2": other, "event_after_treatment:2": other}
    return attrs.evolve(
        scenario, hazards=hazards, model=msi.MultistateModel.competing_risks([1, 2])
    )


def known_law(strategies):
    return dict(list(strategies.items())[:3])


def cases():
    """Each one's scenario, strategies, report time, cohort size and options."""
    found = {}
    for name, periods, strategies, time in (
        ("visits", False, AT_VISITS, 2),
        ("periods", True, IN_PERIODS, 12),
    ):
        scenario = marker_scenario(periods)
        found[name] = scenario, strategies, time, 2000, {}
        kept = msi.Sustained(msi.TreatBy(3) if periods else msi.TreatUniformly(0, 0.5))
        stopping = marker_scenario(periods, stopping=True)
        found[f"{name}, stopping"] = stopping, {"sustained": kept}, time, 2000, {}
        for wrong, settings in WRONG.items():
            found[f"{name}, {wrong}"] = scenario, known_law(strategies), time, 2000, settings
        rate = 0.02 if periods else 0.15
        causes = with_a_second_cause(scenario, lambda x, rate=rate: rate * np.exp(-0.3 * x))
        found[f"{name}, competing"] = causes, strategies, time, 20_000, {"outcome": 1}
        found[f"{name}, rmst"] = scenario, strategies, time, 20_000, {"estimand": "rmst"}
    boosting = {"learners": "boosting", "regressor": "boosting"}
    for name, settings in (("nonlinear, default", {}), ("nonlinear, boosting", boosting)):
        found[name] = nonlinear_scenario(), {"never": msi.NeverTreat()}, 6, 20_000, settings
    return found


def replicate(scenario, strategies, time, n, settings, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msi.MsintervWarning)
        cohort = scenario.cohort(n, seed)
        if settings in WRONG.values():
            cohort = cohort.with_history(first=["marker"])
        result = msi.estimate(cohort, strategies, time, n_jobs=1, seed=seed + 1, **settings)
    wald = result.to_frame(interval="wald")
    return result.to_frame().assign(wald_lower=wald["lower"], wald_upper=wald["upper"])


def rows(name, case, args):
    scenario, strategies, time, n, settings = case
    question = {key: settings[key] for key in ("estimand", "outcome") if key in settings}
    truth = scenario.truth(strategies, time, n=args.paths, n_jobs=args.jobs, **question).to_frame()
    # The large cohorts are for the bias alone.
    seeds = range(args.replicates if n == 2000 else max(args.replicates // 20, 2))
    tables = Parallel(args.jobs)(delayed(replicate)(*case, seed) for seed in seeds)
    table = pd.concat(tables).merge(truth, on=["intervention", "time"])
    for strategy, each in table.groupby("intervention", sort=False):
        errors, true = each["estimate"] - each["truth"], each["truth"]
        covers = [
            ((each[f"{k}lower"] <= true) & (true <= each[f"{k}upper"])) for k in ("", "wald_")
        ]
        spread = errors.sem() if n == 2000 else np.sqrt((each["se"] ** 2).mean() / len(each))
        yield {
            "Case": f"{name} ({len(each)} x {n:,})",
            "Strategy": strategy,
            "Truth": f"{true.iloc[0]:.4f}",
            "Bias": f"{errors.mean():+.4f} ({np.hypot(spread, each['mc_se'].iloc[0]):.4f})",
            "SD": f"{errors.std():.4f}",
            "Mean SE": f"{each['se'].mean():.4f}",
            "Coverage %": f"{100 * covers[0].mean():.1f}" if n == 2000 else "",
            "Wald %": f"{100 * covers[1].mean():.1f}" if n == 2000 else "",
        }


if __name__ == "__main__":
    every = cases()
    args = options(__doc__.splitlines()[0], every)
    for name in args.only:
        print(markdown(list(rows(name, every[name], args))), end="\n\n", flush=True)
