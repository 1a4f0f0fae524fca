"""Time and memory of a whole analysis, on simulated data. Run it on an idle machine.

The workload is the paper's simulation with Cox working models, three interventions and 20 report
times, from a DataFrame to a table with standard errors. Linux and macOS only.
"""

import argparse
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import msinterv as msi
from _studies import markdown
from coverage_multistate import FIVE_STATES, ON_PROGRESSION
from msinterv.simulation import paper_scenario

INTERVENTIONS = {
    "never": msi.NeverTreat(),
    "from start": msi.TreatFromStart(within=0.3),
    "window": msi.TreatInWindow(center=0.8, half_width=0.3),
}
TIMES = np.linspace(0.1, 2.0, 20)
# The risks at time 2, by quadrature.
TRUTH = {"never": 0.55271, "from start": 0.54346, "window": 0.52160}

FIRST_ANALYSES = {
    "baseline covariates": (
        'cohort = msi.datasets.stanford(covariates=["age"])',
        'msi.estimate(cohort, {"early": msi.TreatFromStart(30), "never": "never"}, [60])',
    ),
    "a covariate that changes": (
        "from msinterv.simulation import marker_scenario",
        "cohort = marker_scenario(periods=True).cohort(1000, seed=1)",
        'msi.estimate(cohort, {"early": msi.TreatBy(3), "never": "never"}, [12])',
    ),
}


def workload(frame, **options):
    cohort = msi.Cohort.from_frame(frame, covariates=["L1", "L2"])
    return msi.estimate(cohort, INTERVENTIONS, TIMES, **options).to_frame()


def five_state_workload(frame, **options):
    cohort = msi.Cohort.from_transitions(frame, FIVE_STATES.model, covariates=["L1", "L2"])
    strategies = {"on progression": ON_PROGRESSION, "as observed": msi.NaturalCourse()}
    return msi.estimate(cohort, strategies, TIMES, **options).to_frame()


def timed(function, repeats):
    """The median seconds, and the last answer."""
    taken = []
    for _ in range(repeats):
        began = time.perf_counter()
        answer = function()
        taken.append(time.perf_counter() - began)
    return statistics.median(taken), answer


def _measured(function, frame, warm_up):
    warnings.simplefilter("ignore", msi.MsintervWarning)
    function(warm_up)
    before = resource.getrusage(resource.RUSAGE_SELF)
    seconds, table = timed(lambda: function(frame), 1)
    after = resource.getrusage(resource.RUSAGE_SELF)
    peak = after.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return (seconds, after.ru_utime - before.ru_utime, peak), table


def in_fresh_processes(function, scenario, n):
    """Medians over five first analyses: seconds, user CPU seconds and peak GB. And the table."""
    frames, runs = (scenario.frame(n, seed=1), scenario.frame(1000, seed=2)), []
    for _ in range(5):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            runs.append(pool.submit(_measured, function, *frames).result())
    return *np.median([figures for figures, _ in runs], axis=0), runs[0][1]


def against_lifelines():
    from lifelines import CoxPHFitter

    for n, repeats in ((2_500, 9), (25_000, 3)):
        frame = paper_scenario().frame(n, seed=1)
        treated = frame.dropna().drop(columns="id").assign(entry_time=frame["treatment_time"])

        def baseline(treated=treated):
            CoxPHFitter().fit(treated, "time", "event", entry_col="treatment_time")

        ours, theirs = (timed(f, repeats)[0] for f in (lambda f=frame: workload(f), baseline))
        yield {
            "Subjects": f"{n:,}",
            "Workload, s": f"{ours:.3f}",
            "One lifelines fit, s": f"{theirs:.3f}",
            "Ratio": f"{ours / theirs:.2f}",
        }


def _growth(function, scenario, sizes):
    first = None
    for n in sizes:
        seconds, user, peak, table = in_fresh_processes(function, scenario, n)
        first = first or (seconds, user)
        row = {
            "Subjects": f"{n:,}",
            "Seconds": f"{seconds:.2f}",
            "Ratio": f"{seconds / first[0]:.1f}",
        }
        row |= {"User CPU, s": f"{user:.2f}", "Its ratio": f"{user / first[1]:.1f}"}
        yield row | {"Peak memory, GB": f"{peak:.2f}"}, table


def registry_scale():
    for row, table in _growth(workload, paper_scenario(), (100_000, 1_000_000)):
        last = table[table["time"] == 2].set_index("intervention")
        errors = [(last.estimate[name] - true) / last.se[name] for name, true in TRUTH.items()]
        yield row | {"Errors at time 2, in SE": ", ".join(f"{each:+.1f}" for each in errors)}


def five_states():
    for row, _ in _growth(five_state_workload, FIVE_STATES, (10_000, 100_000)):
        yield row


def equal_covariates():
    """On one core, with the continuous covariate as it is and in groups of equal size."""
    warnings.simplefilter("ignore", msi.MsintervWarning)
    exact = paper_scenario().frame(100_000, seed=1)
    ends = ["time", "treatment_time"]
    rounded = exact.assign(**(np.ceil(exact[ends] * 12) / 12))
    for words, frame in ("continuous", exact), ("in twelfths", rounded):
        tables = {"L1 as it is, s": frame}
        for groups in 20, 2:
            level = np.ceil(frame["L1"].rank(pct=True) * groups)
            tables[f"In {groups} groups, s"] = frame.assign(L1=level)
        turns = [
            [timed(lambda f=each: workload(f, n_jobs=1), 1)[0] for each in tables.values()]
            for _ in range(9)
        ]
        medians = (f"{each:.2f}" for each in np.median(turns, axis=0))
        yield {"Times": words} | dict(zip(tables, medians, strict=True))


def imports():
    def start(module):
        return timed(lambda: subprocess.run([sys.executable, "-c", f"import {module}"]), 1)[0]

    theirs, ours = np.median([(start("pandas"), start("msinterv")) for _ in range(11)], axis=0)
    yield {
        "pandas, s": f"{theirs:.3f}",
        "msinterv, s": f"{ours:.3f}",
        "Ratio": f"{ours / theirs:.2f}",
    }


def first_analysis():
    """A whole script: while numba compiles, and once its loops are on disk."""

    def run(lines, folder):
        command = [
            sys.executable,
            "-W",
            "ignore",
            "-c",
            "\n".join(["import msinterv as msi", *lines]),
        ]
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": folder}, "stderr": subprocess.DEVNULL}
        return timed(lambda: subprocess.run(command, check=True, **options), 1)[0]

    for name, lines in FIRST_ANALYSES.items():
        turns = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as empty:
                turns.append([run(lines, empty), run(lines, empty)])
        first, later = np.min(turns, axis=0)
        yield {"Analysis": name, "First, s": f"{first:.1f}", "Later, s": f"{later:.1f}"}


CASES = {
    f.__name__: f
    for f in (
        against_lifelines,
        registry_scale,
        five_states,
        equal_covariates,
        imports,
        first_analysis,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    for name in parser.parse_args().only:
        print(f"{name}\n\n{markdown(list(CASES[name]()))}\n", flush=True)
