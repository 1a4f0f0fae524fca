"""Bias and coverage for sequences of trials, on simulated data.

In each of 36 months treatment starts or stops, then the event and loss may happen, and then the
marker moves. "Wrong" models do not see the marker.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import msinterv as msi
from _studies import markdown, options

MONTHS, HORIZON, DAYS = 36, 12, 30
STRATEGIES = {
    "start": msi.Assign(True),
    "wait": msi.Assign(False),
    "start, sustained": msi.Sustained(msi.Assign(True)),
    "never": msi.Sustained(msi.Assign(False)),
}
POPULATIONS = {"all": lambda p: 1 + 0 * p, "treated": lambda p: p, "overlap": lambda p: p * (1 - p)}


def chance_of_starting(marker):
    return special.expit(-3.6 + 0.8 * marker)


def month(rng, x, marker, on, changes, in_days):
    """Who is treated at its end, and the days of the change, the event and loss, if those happen.

    `changes` is the chance of changing treatment. In days, each comes on any day of the month.
    """
    n = x.size
    days = rng.integers(DAYS, size=(3, n)) if in_days else np.zeros((3, n), dtype=int)
    after = on ^ (rng.random(n) < changes)
    then = np.where(days[0] <= days[1], after, on)
    dies = rng.random(n) < special.expit(-4.6 + 0.7 * marker - 0.3 * then)
    lost = rng.random(n) < special.expit(-4.6 + 0.3 * marker)
    moved = rng.normal(0.8 * marker + 0.15 * x - 0.3 * after, 0.5)
    return after, np.where([after != on, dies, lost], days, DAYS), moved


def as_observed(marker, on):
    return np.where(on, special.expit(-2.6 - 0.5 * marker), chance_of_starting(marker))


def simulated(n, seed, in_days=False):
    """A row for each person and month; in days, also one from each change of treatment."""
    rng, rows = np.random.default_rng(seed), []
    who, x, on = np.arange(n), rng.normal(size=n), np.zeros(n, dtype=bool)
    marker = rng.normal(x / 2, 0.7)
    for k in range(MONTHS):
        after, days, moved = month(rng, x, marker, on, as_observed(marker, on), in_days)
        last, dies = days[1:].min(axis=0), (days[1] < DAYS) & (days[1] <= days[2])
        stop, known = np.minimum(last + 1, DAYS), {"id": who, "x": x, "marker": marker}
        if in_days:
            middle = np.minimum(days[0], stop)
            for low, high, held in ((0, middle, on), (middle, stop, after)):
                row = {"start": DAYS * k + low, "stop": DAYS * k + high, "treated": held}
                rows.append(
                    pd.DataFrame(known | row | {"event": dies & (high == stop)})[high > low]
                )
        else:
            rows.append(pd.DataFrame(known | {"period": k, "treated": after, "event": dies}))
        who, x, marker, on = (each[last == DAYS] for each in (who, x, moved, after))
    return pd.concat(rows, ignore_index=True)


def cohort_of(rows):
    read = msi.Cohort.from_periods if "period" in rows else msi.Cohort.from_intervals
    return read(rows, treatment="treated", covariates=["x"], time_varying=["marker"])


def truths(trials, in_days, paths):
    """By population and strategy: the risk, from a direct simulation of each person-trial."""
    rows = simulated(paths // 14, 10**6, in_days).sort_values("id", kind="stable")
    rng, time = np.random.default_rng(1), rows["start"] / DAYS if in_days else rows["period"]
    before = rows.groupby("id")["treated"].cummax().groupby(rows["id"]).shift(fill_value=False)
    entries, found = rows[~before & time.isin(range(trials))], {}
    x = entries["x"].to_numpy()
    for name in STRATEGIES:
        marker, (on, died) = entries["marker"].to_numpy(), np.zeros((2, x.size), dtype=bool)
        for k in range(HORIZON):
            changes = as_observed(marker, on) * (name in ("start", "wait"))
            changes = changes if k else float(name.startswith("start"))
            on, days, marker = month(rng, x, marker, on, changes, in_days)
            died |= days[1] < DAYS
        for population, tilt in POPULATIONS.items():
            weights = tilt(chance_of_starting(entries["marker"]))
            found[population, name] = np.average(died, weights=weights)
    return found


# Each case's number of trials, whether it is in days, its populations and its options.
BLIND = {"formula": "x"}
CASES = {
    "months": (25, False, POPULATIONS, {}),
    "to month 35": (36, False, POPULATIONS, {}),
    "days": (25, True, POPULATIONS, {}),
    "wrong weights": (25, False, ["all"], {"learners": msi.get_learner("cox", **BLIND)}),
    "wrong regressions": (25, False, ["all"], {"regressor": msi.get_regressor("glm", **BLIND)}),
}


def replicate(name, seed):
    trials, in_days, populations, settings = CASES[name]
    step = DAYS if in_days else 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msi.MsintervWarning)
        cohort = cohort_of(simulated(4000, seed, in_days)).trials(at=range(0, step * trials, step))
        results = {
            each: msi.estimate(
                cohort, STRATEGIES, HORIZON * step, population=each, n_jobs=1, **settings
            )
            for each in populations
        }
    return pd.concat(
        each.to_frame().assign(population=key, warned=bool(each.warnings))
        for key, each in results.items()
    )


def rows(name, args):
    true = truths(*CASES[name][:2], args.paths)
    tables = Parallel(args.jobs)(delayed(replicate)(name, seed) for seed in range(args.replicates))
    for key, each in pd.concat(tables).groupby(["population", "intervention"], sort=False):
        errors = each["estimate"] - true[key]
        covers = (each["lower"] <= true[key]) & (true[key] <= each["upper"])
        yield {
            "Case": name,
            "Population": key[0],
            "Strategy": key[1],
            "Truth": f"{true[key]:.4f}",
            "Bias": f"{errors.mean():+.4f} ({errors.sem():.4f})",
            "SD": f"{errors.std():.4f}",
            "Mean SE": f"{each['se'].mean():.4f}",
            "Coverage %": f"{100 * covers.mean():.1f}",
            "Warned %": f"{100 * each['warned'].mean():.1f}",
        }


if __name__ == "__main__":
    args = options(__doc__.splitlines()[0], CASES)
    for name in args.only:
        print(markdown(list(rows(name, args))), end="\n\n", flush=True)
