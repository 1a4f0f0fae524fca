"""Coverage where positivity holds and where it nearly fails, in a published scenario.

It is that of Keogh, Gran, Seaman, Davies and Vansteelandt (2023), Statistics in Medicine 42:2191.
The contrast is the risk at 5 if always treated, less that if never treated.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import msinterv as msi
from _studies import markdown, options

VISITS, SUBJECTS = 5, 1000
STRATEGIES = {"always": msi.TreatBy(0), "never": msi.NeverTreat()}
# The intercept and the slope of the logit of starting, and the least coverage that is wanted.
SETTINGS = {"(-1, 0.5)": (-1, 0.5, 0.93), "(-3, 0.5)": (-3, 0.5, 0.93), "(-1, 3)": (-1, 3, 0.88)}
LAYOUTS = {"intervals": msi.Cohort.from_intervals, "periods": msi.Cohort.from_periods}


def visits(rng, n, chance):
    """At each visit: L, who is treated from then on, and the hazard until the next."""
    u = rng.normal(0, 0.1, n)
    marker, treated = rng.normal(u, 1), np.zeros(n, dtype=bool)
    for k in range(VISITS):
        if k:
            marker = rng.normal(0.8 * marker - treated + 0.1 * k + u, 1)
        treated = treated | (rng.random(n) < chance(marker))
        yield marker, treated, np.maximum(0.2 - 0.04 * treated + 0.015 * (marker + u), 1e-12)


def true_difference(paths):
    always, never = (
        np.exp(-sum(each[2] for each in visits(np.random.default_rng(0), paths, chance))).mean()
        for chance in (np.ones_like, np.zeros_like)
    )
    return never - always


def rows(intercept, slope, seed):
    rng, alive, parts = np.random.default_rng([seed, 1]), np.ones(SUBJECTS, dtype=bool), []
    walk = visits(rng, SUBJECTS, lambda marker: special.expit(intercept + slope * marker))
    for k, (marker, treated, hazard) in enumerate(walk):
        wait = rng.exponential(1 / hazard)
        columns = {"id": range(SUBJECTS), "period": k, "start": k, "stop": k + wait.clip(max=1)}
        parts.append(pd.DataFrame(columns).assign(event=wait < 1, treated=treated, L=marker)[alive])
        alive = alive & (wait >= 1)
    return pd.concat(parts)


def replicate(setting, layout, seed, interval):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msi.MsintervWarning)
        table = rows(*SETTINGS[setting][:2], seed)
        cohort = LAYOUTS[layout](table, treated="treated", time_varying=["L"])
        result = msi.estimate(cohort, STRATEGIES, VISITS, interval=interval, n_jobs=1)
    contrast = result.contrast("always", "never")
    wald = contrast.to_frame(interval="wald")[["lower", "upper"]].add_prefix("wald_")
    return contrast.to_frame().join(wald).assign(warned=bool(result.warnings))


def main():
    args, found, missed = options(__doc__.splitlines()[0], LAYOUTS), [], False
    truth = true_difference(args.paths)
    for layout in args.only:
        for setting, (_, _, least) in SETTINGS.items():
            work = (
                delayed(replicate)(setting, layout, seed, args.interval)
                for seed in range(args.replicates)
            )
            table = pd.concat(Parallel(args.jobs)(work))
            covers, wald = (
                ((table[f"{k}lower"] <= truth) & (truth <= table[f"{k}upper"])).mean()
                for k in ("", "wald_")
            )
            missed |= covers < least
            found.append(
                {
                    "Layout": layout,
                    "Logit of starting": setting,
                    "Bias": f"{table['estimate'].mean() - truth:+.3f}",
                    "SD": f"{table['estimate'].std():.3f}",
                    "Median SE": f"{table['se'].median():.3f}",
                    "Median width": f"{(table['upper'] - table['lower']).median():.2f}",
                    "Wald %": f"{100 * wald:.1f}",
                    "Coverage %": f"{100 * covers:.1f}",
                    "Warned %": f"{100 * table['warned'].mean():.1f}",
                }
            )
    print(f"The true difference is {truth:.4f}.\n\n{markdown(found)}")
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
