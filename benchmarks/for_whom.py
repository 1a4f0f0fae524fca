"""Effects by covariate, predictions and learned rules against the truth, on simulated data."""

import argparse
import sys
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import msinterv as msi
from _for_whom import STRATEGIES, TIME, WINDOWS, WORLDS, draw
from _studies import markdown

POPULATION = pd.DataFrame(draw(np.random.default_rng(2**40), 100_000))
MARKERS = np.polynomial.hermite_e.hermegauss(40)
BAND, SIZE = (0.93, 0.97), (0.03, 0.07)


def analysis(world, n, seed):
    warnings.simplefilter("ignore", msi.MsintervWarning)
    return msi.estimate(WORLDS[world].scenario().cohort(n, seed), STRATEGIES, TIME, n_jobs=1)


def covers(table, truth, prefix=""):
    return (table[f"{prefix}lower"] <= truth) & (truth <= table[f"{prefix}upper"])


def by_age(world, ages):
    """The true risks at each age, averaged over the marker."""
    nodes, weights = MARKERS
    patients = pd.DataFrame(
        {"age": np.repeat(ages, nodes.size), "marker": np.tile(nodes, len(ages))}
    )
    risks = WORLDS[world].risks(patients)
    return {
        name: risks[name].to_numpy().reshape(len(ages), -1) @ weights / weights.sum()
        for name in risks
    }


def effect(world, n, seed, scale="difference"):
    contrast = analysis(world, n, seed).contrast("early", "never", scale)
    along, across = contrast.by_covariate("age"), contrast.by_covariate("site")
    table = along.to_frame(band=True)
    early, never = map(by_age(world, table["age"].to_numpy()).get, ("early", "never"))
    truth = early - never if scale == "difference" else early / never
    return {
        "band covers": covers(table, truth, "band_").all(),
        "intervals cover": covers(table, truth).mean(),
        "test by age rejects": along.test()["p_value"].item() < 0.05,
        "test by site rejects": across.test()["p_value"].item() < 0.05,
    }


def ratio(world, n, seed):
    return effect(world, n, seed, "ratio")


def rule(world, n, seed):
    learned, risks = msi.learn_timing(analysis(world, n, seed)), WORLDS[world].risks(POPULATION)
    chosen = risks.columns.get_indexer(learned.choose(POPULATION))
    value, table = risks.to_numpy()[np.arange(len(risks)), chosen].mean(), learned.to_frame()
    gains = table[table["quantity"] == "gain"].set_index("intervention")
    single, best = risks.mean().min(), risks.min(axis=1).mean()
    return {
        "value covered": covers(table, value).iloc[0],
        "gain over never covered": covers(gains.round(12), (risks.mean() - value).round(12))[
            "never"
        ],
        "one leaf": len(learned.leaves) == 1,
        "claims a gain": (gains["lower"] > 0).all(),
        "share of the possible gain": (single - value) / (single - best)
        if single - best > 1e-9
        else np.nan,
    }


def plug_in(result, patients):
    """The working models' own risks for these patients, by integrating over the start."""
    fits = {role: each.fits[0, 0] for role, each in result.working_models.items()}
    covariates = patients.astype(result.cohort.covariates.dtypes).reset_index(drop=True)

    def hazard(role, entry, times):
        return fits[role].cumulative(covariates, np.full(len(patients), entry), np.asarray(times))

    found = {"never": 1 - np.exp(-hazard("event", 0.0, [TIME])[:, 0])}
    for name, (start, end) in WINDOWS.items():
        edges = np.linspace(start, end, 21)
        middles, chances = (
            (edges[1:] + edges[:-1]) / 2,
            -np.diff(np.exp(-hazard("treatment", 0.0, edges))),
        )
        after = np.hstack([hazard("event_after_treatment", each, [TIME]) for each in middles])
        survival = np.exp(-hazard("event", 0.0, middles) - after)
        found[name] = 1 - (chances * survival).sum(axis=1) / chances.sum(axis=1)
    return pd.DataFrame(found)


def prediction(world, n, seed):
    result, patients = analysis(world, n, seed), POPULATION[:1000]
    truth = WORLDS[world].risks(patients).to_numpy().ravel()
    table, plain = result.predict(patients), plug_in(result, patients).to_numpy().ravel()
    errors = [np.sqrt(np.mean((each - truth) ** 2)) for each in (table["estimate"], plain)]
    return {
        "error": errors[0],
        "plug-in's error": errors[1],
        "closer than the plug-in": errors[0] < errors[1],
        "intervals cover": covers(table, truth).mean(),
    }


NO_VARIATION = {"band covers": BAND, "test by age rejects": SIZE, "test by site rejects": SIZE}
COVERED, NO_CLAIM = {"value covered": (0.92, 1)}, {"claims a gain": (0, 0.05)}
# The study, the world, the cohort's size, the replicates, and the range wanted of some figures.
CASES = [
    (effect, "smooth", 2000, 500, {"band covers": BAND, "test by site rejects": SIZE}),
    (effect, "flat", 2000, 500, NO_VARIATION),
    (ratio, "no effect", 2000, 500, NO_VARIATION),
    (effect, "no effect", 300, 200, {}),
    (effect, "no effect, rare", 2000, 200, {}),
    (rule, "three timings", 2000, 500, COVERED),
    (rule, "early for all", 2000, 500, COVERED | NO_CLAIM),
    (rule, "no effect", 2000, 500, COVERED | NO_CLAIM),
    (rule, "three timings", 10_000, 200, COVERED | {"share of the possible gain": (0.85, 1)}),
    (rule, "three timings, weak", 10_000, 100, {}),
    (prediction, "curved", 2000, 200, {"closer than the plug-in": (0.5, 1)}),
    (prediction, "curved", 10_000, 50, {"closer than the plug-in": (0.5, 1)}),
    (prediction, "early for all", 2000, 200, {}),
    (prediction, "rare", 2000, 200, {}),
]


def speed(n, jobs):
    """Whether learning the rule beats the analysis that it starts from."""
    frame, rows = WORLDS["three timings"].scenario().frame(n, 0), []
    extra = {f"noise {k}": np.random.default_rng(k).normal(size=n) for k in range(6)}
    for more, depth in (({}, 2), (extra, 2), ({}, 3)):
        names = [*POPULATION, *more]
        cohort = msi.Cohort.from_frame(frame.assign(**more), covariates=names)
        began = time.perf_counter()
        result = msi.estimate(cohort, STRATEGIES, TIME, n_jobs=jobs)
        analysed = time.perf_counter()
        msi.learn_timing(result, max_depth=depth)
        seconds = {"Analysis, s": analysed - began, "Rule, s": time.perf_counter() - analysed}
        rows.append(
            {"Covariates": len(names), "Depth": depth}
            | {k: round(v, 1) for k, v in seconds.items()}
        )
    print(f"\n{n:,} subjects\n\n{markdown(rows)}")
    return all(row["Rule, s"] < row["Analysis, s"] for row in rows)


def main():
    names = [*dict.fromkeys(study.__name__ for study, *_ in CASES), "speed"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, help="in place of each case's own")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--subjects", type=int, default=1_000_000, help="for the timing")
    parser.add_argument("--jobs", type=int, default=-1, help="the figures do not depend on it")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    args, misses = parser.parse_args(), 0
    for study, world, n, replicates, wanted in CASES:
        if study.__name__ in args.only:
            seeds = range(args.first_seed, args.first_seed + (args.replicates or replicates))
            table = pd.DataFrame(Parallel(args.jobs)(delayed(study)(world, n, s) for s in seeds))
            print(f"\n{study.__name__}: {world}, n = {n:,}, {len(seeds)} replicates")
            for name, values in table.astype(float).dropna(axis=1).items():
                low, high = wanted.get(name, (-np.inf, np.inf))
                misses += (missed := not low <= values.mean() <= high)
                figure = f"{100 * values.mean():.1f}% ({100 * values.sem():.1f})"
                print(f"    {name}: {figure}{'  MISSED' * missed}", flush=True)
    if "speed" in args.only:
        misses += not speed(args.subjects, args.jobs)
    print(f"\nIn brackets is the Monte Carlo error. {misses} figures miss what is wanted.")
    sys.exit(bool(misses))


if __name__ == "__main__":
    main()
