"""Bias and coverage when 30% of a confounder is missing, on simulated data.

It is missing for about half of those who have the event, and a tenth of the others.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import msinterv as msi
from _studies import markdown, options
from msinterv.simulation import Scenario

N, TIME = 1000, 2
STRATEGIES = {"window": msi.TreatFromStart(0.5), "never": msi.NeverTreat()}
COVARIATES = ["severity", "stage", "age"]


def covariates(rng, n):
    age = rng.normal(size=n)
    stage = (0.4 * age + rng.logistic(size=n) > [[-0.7], [0.9]]).sum(axis=0)
    return {"age": age, "stage": stage, "severity": rng.normal(0.3 * age, 0.95)}


def event(severity, stage, age):
    return 0.25 * np.exp(0.6 * severity + 0.5 * stage + 0.3 * age)


SCENARIO = Scenario(
    {
        "treatment": lambda severity, stage: 0.35 * np.exp(0.4 * severity + 0.35 * stage),
        "event": event,
        "event_after_treatment": lambda severity, stage, age: 0.6 * event(severity, stage, age),
        "censoring": 0.15,
    },
    covariates=covariates,
    follow_up=2.5,
)
CASES = {"a number": ["severity"], "a category": ["stage"], "both": ["severity", "stage"]}


def analysed(frame, missing, seed):
    cohort = msi.Cohort.from_frame(frame, covariates=COVARIATES, missing=missing)
    result = msi.estimate(cohort, STRATEGIES, TIME, seed=seed, n_jobs=1)
    return pd.concat([result.to_frame(), result.contrast("window", "never").to_frame()])


def replicate(incomplete, seed, n=N):
    rng, full = np.random.default_rng([seed, 1]), SCENARIO.frame(n, seed)
    full["stage"] = full["stage"].astype(int).astype("category")
    chance = np.where(full["event"] == 1, 0.5, 0.1)
    gaps = full.assign(**{name: full[name].mask(rng.random(n) < chance) for name in incomplete})
    ways = {"nothing missing": (full, "error"), "complete cases": (gaps, "drop")}
    ways["imputed"] = gaps, "impute"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msi.MsintervWarning)
        tables = [analysed(*way, seed).assign(way=name) for name, way in ways.items()]
    return pd.concat(tables).assign(gaps=gaps[incomplete[0]].isna().mean())


def rows(case, truth, args):
    seeds = range(args.replicates)
    table = pd.concat(Parallel(args.jobs)(delayed(replicate)(CASES[case], s) for s in seeds))
    for (way, name), each in table.groupby(["way", "intervention"], sort=False):
        errors = each["estimate"] - truth[name]
        covered = (each["lower"] <= truth[name]) & (truth[name] <= each["upper"])
        yield {
            "Missing": f"{case}, {each['gaps'].mean():.0%}",
            "Analysis": way,
            "Quantity": name,
            "Truth": f"{truth[name]:.4f}",
            "Bias": f"{errors.mean():+.4f} ({errors.sem():.4f})",
            "SD": f"{errors.std():.4f}",
            "Mean SE": f"{each['se'].mean():.4f}",
            "Coverage %": f"{100 * covered.mean():.1f}",
        }


if __name__ == "__main__":
    args = options(__doc__.splitlines()[0], CASES)
    true = SCENARIO.truth(STRATEGIES, TIME, n=args.paths, n_jobs=args.jobs).to_frame()
    true = dict(zip(true["intervention"], true["truth"], strict=True))
    true["window - never"] = true["window"] - true["never"]
    for name in args.only:
        print(markdown(list(rows(name, true, args))), end="\n\n", flush=True)
