"""Time and memory of an analysis with "boosting" for all five working models.

    python benchmarks/machine_learning_speed.py

The cohorts are simulated. In the paper's scenario Cox models are nearly right and boosting soon
stops; under nonlinear confounding it has real work to do. Each size runs in a fresh process, so
that the peak memory is that analysis's own. Linux and macOS only.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import msinterv as msi
from machine_learning import TIMES, WINDOW, header, nonlinear, show
from msinterv.simulation import paper_scenario

SCENARIOS = {"paper": paper_scenario, "nonlinear": nonlinear}


def seconds(function, clock, repeats):
    taken = []
    for _ in range(repeats):
        began = clock()
        function()
        taken.append(clock() - began)
    return statistics.median(taken)


def analysis(name, n, args, repeats):
    """The seconds that it takes, and the process's peak memory in GB."""
    warnings.simplefilter("ignore", msi.SupportWarning)
    cohort = SCENARIOS[name]().cohort(n, seed=1)

    def run():
        msi.estimate(cohort, WINDOW, times=TIMES, learners=args.learner, n_jobs=args.jobs)

    taken = seconds(run, args.clock, repeats)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return taken, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def lifelines_fit(name, n, args):
    """The seconds that lifelines takes over the one Cox model after treatment."""
    from lifelines import CoxPHFitter

    treated = SCENARIOS[name]().frame(n, seed=1).dropna().drop(columns="id")
    treated = treated.assign(entry_time=treated["treatment_time"])

    def run():
        CoxPHFitter().fit(treated, "time", "event", entry_col="treatment_time")

    return seconds(run, args.clock, repeats=3)


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--learner", default="boosting")
    parser.add_argument("--sizes", type=int, nargs="+", default=[6_000, 100_000])
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument(
        "--cpu",
        dest="clock",
        action="store_const",
        const=time.process_time,
        default=time.perf_counter,
        help="count CPU time, for a busy machine",
    )
    args = parser.parse_args()
    header("Scenario", "Subjects", "Analysis, s", "lifelines fit, s", "Ratio", "Peak memory, GB")
    for n in args.sizes:
        for name in SCENARIOS:
            # With delayed entry lifelines takes quadratic time: minutes for a large cohort.
            small = n <= 20_000
            taken, peak = in_fresh_process(analysis, name, n, args, 3 if small else 1)
            compared = "", ""
            if small:
                yardstick = in_fresh_process(lifelines_fit, name, n, args)
                compared = f"{yardstick:.2f}", f"{taken / yardstick:.1f}"
            show(name, f"{n:,}", f"{taken:.1f}", *compared, f"{peak:.2f}")


if __name__ == "__main__":
    main()
