"""What a second core gives one analysis, beside what it gives two separate ones. Simulated data.

Two processes that share nothing show the most that the machine allows. The three ways take turns,
so that a busy spell slows them alike. Run it on an idle machine.
"""

import argparse
import functools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import msinterv as msi
from _studies import markdown
from coverage_multistate import FIVE_STATES
from msinterv.simulation import paper_scenario
from speed import five_state_workload, timed, workload

# The subjects, and the turns.
CASES = {
    "workload, 20,000": (20_000, 41),
    "workload, 100,000": (100_000, 41),
    "workload, 1,000,000": (1_000_000, 5),
    "five states, 10,000": (10_000, 21),
    "five states, 100,000": (100_000, 5),
}


@functools.lru_cache(maxsize=1)
def frame_of(case):
    scenario = FIVE_STATES if case.startswith("five") else paper_scenario()
    return scenario.frame(CASES[case][0], seed=1)


def analyse(case, jobs):
    warnings.simplefilter("ignore", msi.MsintervWarning)
    (five_state_workload if case.startswith("five") else workload)(frame_of(case), n_jobs=jobs)


def measure(case, other):
    def side_by_side():
        theirs = other.submit(analyse, case, 1)
        analyse(case, 1)
        theirs.result()

    ways = lambda: analyse(case, 1), lambda: analyse(case, 2), side_by_side
    taken = np.array([[timed(each, 1)[0] for each in ways] for _ in range(1 + CASES[case][1])])[1:]
    median, best = np.median(taken, axis=0), taken.min(axis=0)
    return {
        "Case": case,
        "One core, s": f"{median[0]:.3f}",
        "Two cores, s": f"{median[1]:.3f}",
        "Gain, medians": f"{median[0] / median[1]:.2f}",
        "Gain, best times": f"{best[0] / best[1]:.2f}",
        "Two processes, medians": f"{2 * median[0] / median[2]:.2f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(markdown([measure(each, pool) for each in parser.parse_args().only]))
