"""Bias and coverage for new users of two drugs who stop, restart and switch, on simulated data.

"Wrong" models see the marker's value at baseline in place of its current one.
"""

import warnings

import attrs
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import msinterv as msi
from _studies import markdown, options
from msinterv.simulation import two_drug_scenario

YEAR = 365
WRONG = "x + marker_first + admissions"
COUNT = {"estimand": "mean_count"}


def strategies(year=1.0):
    on_a, half = msi.Assign("A"), msi.ScaleHazard(0.5)
    stop = msi.Discontinue(between=(0.8 * year, 1.2 * year))
    switch = msi.SwitchTo("B", when="marker >= 1", within=0.4 * year)
    return {
        "A": on_a,
        "A, sustained": msi.Sustained(on_a),
        "B, sustained": msi.Sustained(msi.Assign("B")),
        "A, unless marker >= 1.5": msi.Sustained(on_a, unless="marker >= 1.5"),
        "A, then stop": msi.Sustained(on_a, then=stop),
        "A, then B": msi.Sustained(on_a, then=switch),
        "half the stopping": {("A", "none"): half, ("B", "none"): half},
    }


def in_days():
    """The continuous scenario with each rate as a daily probability."""
    scenario = two_drug_scenario()

    def daily(rate):
        names = rate.__code__.co_varnames[: rate.__code__.co_argcount]
        return lambda **known: rate(*(known[name] for name in names)) / YEAR

    def update(rng, n, marker, admissions, treatment):
        seen = np.flatnonzero(rng.random(n) * YEAR < scenario.visits(marker, admissions, treatment))
        new = scenario.update(rng, seen.size, marker[seen], admissions[seen], treatment[seen])
        marker[seen], admissions[seen] = new["marker"], new["admissions"]
        return {"marker": marker, "admissions": admissions}

    hazards = {
        key: daily(rate) if isinstance(key, str) else lambda marker, rate=rate: rate(marker) / YEAR
        for key, rate in scenario.hazards.items()
    }
    changes = {"hazards": hazards, "update": update, "visits": None, "follow_up": None}
    return attrs.evolve(scenario, **changes, periods=2 * YEAR + 20)


def as_intervals(days):
    """A row for each day, merged wherever nothing changes."""
    changing = days[["id", "treatment", "marker", "admissions"]]
    run = (changing != changing.shift()).any(axis=1).to_numpy()
    last = days[np.roll(run, -1)]
    rows = days[run].rename(columns={"period": "start"})
    rows = rows.assign(stop=last["period"].to_numpy() + 1, event=last["event"].to_numpy())
    return msi.Cohort.from_intervals(
        rows, treatment="treatment", covariates=["x"], time_varying=["marker", "admissions"]
    )


def cases():
    """Each one's scenario, strategies, report time and options."""
    exact, first_three = two_drug_scenario(), dict(list(strategies().items())[:3])
    weights = {
        "default": msi.get_learner("cox", formula=WRONG),
        "first_treatment": msi.get_learner("logistic", formula=WRONG),
    }
    regressions = msi.get_regressor("glm", formula=WRONG)
    return {
        "continuous": (exact, strategies(), 2, {}),
        "wrong weights": (exact, first_three, 2, {"learners": weights}),
        "wrong regressions": (exact, first_three, 2, {"regressor": regressions}),
        "both wrong": (exact, first_three, 2, {"learners": weights, "regressor": regressions}),
        "cross-fitted": (exact, strategies(), 2, {"folds": 5}),
        "periods": (two_drug_scenario(25), strategies(10), 20, {}),
        "days": (in_days(), strategies(YEAR), 2 * YEAR, {}),
        "admissions": (two_drug_scenario(recurrent=True), strategies(), 2, COUNT),
    }


def replicate(name, seed):
    scenario, chosen, time, settings = cases()[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msi.MsintervWarning)
        if name == "days":
            cohort = as_intervals(scenario.frame(4000, seed))
        else:
            cohort = scenario.cohort(4000, seed)
        if "wrong" in name:
            cohort = cohort.with_history(first=["marker"])
        result = msi.estimate(cohort, chosen, time, n_jobs=1, seed=seed + 1, **settings)
    wald, table = result.to_frame(interval="wald"), result.to_frame()
    warned = [
        any(each in w.interventions or not w.interventions for w in result.warnings)
        for each in chosen
    ]
    return table.assign(wald_lower=wald["lower"], wald_upper=wald["upper"], warned=warned)


def rows(name, truth, args):
    tables = Parallel(args.jobs)(delayed(replicate)(name, seed) for seed in range(args.replicates))
    table = pd.concat(tables).merge(truth, on=["intervention", "time"])
    for strategy, each in table.groupby("intervention", sort=False):
        errors, true = each["estimate"] - each["truth"], each["truth"]
        covers = [(each[f"{k}lower"] <= true) & (true <= each[f"{k}upper"]) for k in ("", "wald_")]
        yield {
            "Case": name,
            "Strategy": strategy,
            "Truth": f"{true.iloc[0]:.4f}",
            "Bias": f"{errors.mean():+.4f} ({np.hypot(errors.sem(), each['mc_se'].iloc[0]):.4f})",
            "Bias %": f"{100 * errors.mean() / true.iloc[0]:+.2f}",
            "SD": f"{errors.std():.4f}",
            "Mean SE": f"{each['se'].mean():.4f}",
            "Coverage %": f"{100 * covers[0].mean():.1f}",
            "Wald %": f"{100 * covers[1].mean():.1f}",
            "Warned %": f"{100 * each['warned'].mean():.1f}",
        }


if __name__ == "__main__":
    every, truths = cases(), {}
    args = options(__doc__.splitlines()[0], every)
    for name in args.only:
        scenario, _, time, settings = every[name]
        estimand = settings.get("estimand", "risk")
        if (time, estimand) not in truths:
            truths[time, estimand] = scenario.truth(
                strategies(time / 2), time, estimand=estimand, n=args.paths, n_jobs=args.jobs
            ).to_frame()
        print(markdown(list(rows(name, truths[time, estimand], args))), end="\n\n", flush=True)
