"""How far the default grid is from the exact one, and from one twice as fine, on simulated data.

Each figure is the largest difference over every intervention and report time, in standard errors.
"""

import argparse
import warnings

import numpy as np

import msinterv as msi
from _studies import markdown
from coverage_multistate import FIVE_STATES, ON_PROGRESSION
from msinterv.simulation import paper_scenario
from speed import INTERVENTIONS, TIMES

NARROW = {"0.8 ± 0.05": msi.TreatInWindow(0.8, 0.05), "within 0.05": msi.TreatFromStart(0.05)}


def paper(n, seed, power=1):
    frame = paper_scenario().frame(n, seed)
    frame[["time", "treatment_time"]] **= power
    return msi.Cohort.from_frame(frame, covariates=["L1", "L2"])


def skewed(n, seed):
    """Every time to the fourth power: most events crowd near 0, with a long tail."""
    windows = {
        "never": msi.NeverTreat(),
        "from start": msi.TreatFromStart(0.3**4),
        "window": msi.TreatInWindow((1.1**4 + 0.5**4) / 2, (1.1**4 - 0.5**4) / 2),
    }
    return paper(n, seed, power=4), windows, np.linspace(0.8, 16, 20), {}


def whole_days(n, seed):
    frame = paper_scenario().frame(n, seed)
    frame[["time", "treatment_time"]] = np.floor(frame[["time", "treatment_time"]] * 365)
    windows = {"from start": msi.TreatFromStart(30), "window": msi.TreatInWindow(300, 100)}
    cohort = msi.Cohort.from_frame(frame, covariates=["L1", "L2"])
    return cohort, {"never": msi.NeverTreat()} | windows, [30, 90, 365, 730], {}


def whole_weeks(n, seed):
    """With treatment last, as in start-stop rows."""
    frame = paper_scenario().frame(n, seed)
    frame[["time", "treatment_time"]] = np.ceil(frame[["time", "treatment_time"]] * 52)
    windows = {"never": msi.NeverTreat(), "window": msi.TreatInWindow.between(26, 57)}
    cohort = msi.Cohort.from_frame(frame, covariates=["L1", "L2"], ties="treatment_last")
    return cohort, windows, [52, 104], {}


CASES = {
    "paper": lambda n, seed: (paper(n, seed), INTERVENTIONS, TIMES, {}),
    "one time": lambda n, seed: (paper(n, seed), INTERVENTIONS, [2], {}),
    "skewed times": skewed,
    "narrow windows": lambda n, seed: (paper(n, seed), NARROW, TIMES, {}),
    "whole days": whole_days,
    "whole weeks": whole_weeks,
    "RMST": lambda n, seed: (paper(n, seed), INTERVENTIONS, [1, 2], {"estimand": "rmst"}),
    "five states": lambda n, seed: (FIVE_STATES.cohort(n, seed), {"": ON_PROGRESSION}, [1, 2], {}),
}


def compare(case, n, seed, finer):
    cohort, interventions, times, options = CASES[case](n, seed)
    default = msi.estimate(cohort, interventions, times, **options)
    cells, ours = len(default.grid), default.to_frame()
    del default
    other = msi.estimate(cohort, interventions, times, grid=finer(cells), **options).to_frame()
    gaps = (ours[["one_step", "se"]] - other[["one_step", "se"]]).abs().div(other["se"], axis=0)
    return cells, *gaps[other["se"] > 1e-9].max()


def table(cases, sizes, seeds, finer):
    rows = []
    for case in cases:
        for n in sizes:
            found = np.array([compare(case, n, seed, finer) for seed in range(seeds)])
            cells, estimate, se = found.max(axis=0)
            figures = {"Cells": f"{cells:.0f}", "Estimate": f"{estimate:.3f}", "SE": f"{se:.3f}"}
            figures["Median cohort"] = f"{np.median(found[:, 1]):.3f}"
            rows.append({"Case": case, "Subjects": f"{n:,}"} | figures)
    return markdown(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--exact", nargs="*", type=int, default=[600, 2_000, 5_000])
    parser.add_argument("--doubled", nargs="*", type=int, default=[1_000_000])
    parser.add_argument("--seeds", type=int, default=3, help="cohorts to compare with exact")
    args = parser.parse_args()
    warnings.simplefilter("ignore", msi.SupportWarning)
    if args.exact:
        print(table(args.only, args.exact, args.seeds, lambda cells: "exact"), end="\n\n")
    if args.doubled:
        print(table(args.only, args.doubled, 1, lambda cells: 2 * cells))
