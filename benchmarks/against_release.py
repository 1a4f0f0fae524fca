"""Time on one core against the first release, and on two cores against one. Simulated data.

Each version runs in processes of its own, in turns, and the best time counts. Run it in a clone,
on an idle machine.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import msinterv as msi
from _studies import markdown
from coverage_multistate import FIVE_STATES
from msinterv.simulation import paper_scenario
from speed import five_state_workload, workload

RELEASE, ROOT = "1ed73fd", Path(__file__).parents[1]
# The subjects, and how often each process repeats the analysis.
CASES = {
    "workload, 2,500": (2_500, 9),
    "workload, 20,000": (20_000, 3),
    "workload, 100,000": (100_000, 2),
    "five states, 10,000": (10_000, 1),
    "boosting, 5,000": (5_000, 1),
}
FIRST_ANALYSIS = """
import msinterv as msi
cohort = msi.datasets.stanford(covariates=["age"])
msi.estimate(cohort, {"early": msi.TreatFromStart(30), "never": msi.NeverTreat()}, [60])
"""


def measure(case, jobs):
    """The best seconds from a DataFrame to the table, and the numbers on two grids."""
    five, (n, repeats) = case.startswith("five"), CASES[case]
    scenario, learners = (
        FIVE_STATES if five else paper_scenario(),
        "boosting" if "boost" in case else "cox",
    )

    def analyse(frame, grid="auto"):
        options = {"learners": learners, "n_jobs": jobs, "grid": grid}
        return (five_state_workload if five else workload)(frame, **options)

    warnings.simplefilter("ignore", msi.MsintervWarning)
    analyse(scenario.frame(600, seed=2))
    frame, taken = scenario.frame(n, seed=1), []
    for _ in range(repeats):
        began = time.perf_counter()
        table = analyse(frame)
        taken.append(time.perf_counter() - began)
    tables = table, analyse(frame, grid=60)
    return min(taken), *(each[["estimate", "se"]].to_numpy().tolist() for each in tables)


def python(root, *arguments, **variables):
    """The seconds and the output of a process that imports the version under `root`."""
    path = os.pathsep.join(str(Path(root, each)) for each in ("src", "plugins"))
    environment = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"} | variables
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, check=True
    )
    return time.perf_counter() - began, done.stdout


def speeds(released, cases, turns):
    for case in cases:
        runs = [
            [
                json.loads(python(root, __file__, "--measure", case, jobs)[1])
                for root, jobs in ((released, "1"), (ROOT, "1"), (ROOT, "2"))
            ]
            for _ in range(turns)
        ]
        before, now, two = (min(each) for each in zip(*runs, strict=True))
        yield {
            "Case": case,
            "Release, s": f"{before[0]:.3f}",
            "One core, s": f"{now[0]:.3f}",
            "Times as fast": f"{before[0] / now[0]:.1f}",
            "Two cores, s": f"{two[0]:.3f}",
            "Against one": f"{now[0] / two[0]:.2f}",
            "Change, default grid": f"{np.abs(np.subtract(before[1], now[1])).max():.0e}",
            "Change, grid=60": f"{np.abs(np.subtract(before[2], now[2])).max():.0e}",
            "Same on two": now[1:] == two[1:],
        }


def starts(released):
    with tempfile.TemporaryDirectory() as empty:
        first = python(ROOT, "-c", FIRST_ANALYSIS, NUMBA_CACHE_DIR=empty)[0]
    turns = [[python(root, "-c", FIRST_ANALYSIS)[0] for root in (released, ROOT)] for _ in range(5)]
    before, later = np.min(turns, axis=0)
    yield {"Release, s": f"{before:.2f}", "First, s": f"{first:.2f}", "Later, s": f"{later:.2f}"}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(measure(args.measure[0], int(args.measure[1]))))
        return
    archive = ["git", "archive", RELEASE, "src", "plugins"]
    with tempfile.TemporaryDirectory() as released:
        packed = subprocess.run(archive, cwd=ROOT, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(packed)) as files:
            files.extractall(released, filter="data")
        print(markdown(list(speeds(released, args.only, args.turns))), end="\n\n")
        print(markdown(list(starts(released))))


if __name__ == "__main__":
    main()
