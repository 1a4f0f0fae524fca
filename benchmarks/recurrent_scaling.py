"""CPU time and memory as the events of each subject grow tenfold, on simulated data.

Each size is read and analysed three times, and the least CPU time is kept. Memory is the peak that
tracemalloc sees in one more run, which counts NumPy's arrays and not those inside compiled loops.
"""

import time
import tracemalloc
import warnings

import numpy as np

import msinterv as msi
from _studies import markdown
from msinterv.simulation import Scenario

SUBJECTS = 2000
STRATEGIES = {drug: msi.Sustained(msi.Assign(drug)) for drug in "AB"}


def simulated(rate):
    hazards = {
        "admitted": lambda x, treatment: rate * np.exp(0.2 * x - 0.3 * (treatment == "A")),
        "event": lambda x: 0.1 * np.exp(0.3 * x),
        "censoring": 0.1,
        ("A", "none"): 0.3,
        ("B", "none"): 0.3,
    }
    scenario = Scenario(
        hazards,
        recurrent=["admitted"],
        first_treatment={"A": 0.5, "B": 0.5},
        covariates=lambda rng, n: {"x": rng.normal(size=n)},
        follow_up=2.5,
    )
    return scenario.frame(SUBJECTS, seed=1)


def cpu_seconds(rows):
    started = time.process_time()
    cohort = msi.Cohort.from_intervals(
        rows, treatment="treatment", covariates=["x"], recurrent=["admitted"]
    )
    msi.estimate(cohort, STRATEGIES, 2, estimand="mean_count", n_jobs=1)
    return time.process_time() - started


def measured(rate):
    rows = simulated(rate)
    seconds = min(cpu_seconds(rows) for _ in range(3))
    tracemalloc.start()
    cpu_seconds(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "Events a subject": f"{rows['admitted'].sum() / SUBJECTS:.1f}",
        "CPU seconds": f"{seconds:.2f}",
        "Peak MB": f"{peak / 1e6:.1f}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", msi.MsintervWarning)
    print(markdown([measured(rate) for rate in (0.5, 5, 50)]))
