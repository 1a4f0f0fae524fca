"""CPU time and peak memory of reading simulated long tables, with two covariates that change.

python benchmarks/long_tables.py [--subjects 10000 100000] [--rows 60]

Each line comes from a process of its own, whose peak includes Python and the table itself.
"""

import argparse
import itertools
import multiprocessing
import resource
import sys
import time

import numpy as np
import pandas as pd

import msinterv as msi


def simulated(subjects: int, rows: int, layout: str) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    period = np.tile(np.arange(rows), subjects)
    columns = {
        "id": np.arange(subjects).repeat(rows),
        "event": ((period == rows - 1) & (rng.random(period.size) < 0.3)).astype(int),
        "treated": (period >= rng.integers(0, 2 * rows, subjects).repeat(rows)).astype(int),
        "age": rng.normal(50, 10, subjects).repeat(rows),
        "cd4": rng.normal(450, 100, period.size),
        "load": rng.normal(size=period.size),
    }
    if layout == "from_periods":
        return pd.DataFrame(columns | {"period": period}, copy=False)
    # Each subject's visits have times of their own, which is the slow case.
    pace = rng.uniform(0.5, 1.5, subjects).repeat(rows)
    return pd.DataFrame(columns | {"start": period * pace, "stop": (period + 1) * pace}, copy=False)


def measure(layout: str, subjects: int, rows: int) -> str:
    frame = simulated(subjects, rows, layout)
    begun = time.process_time()
    getattr(msi.Cohort, layout)(frame, covariates=["age"], time_varying=["cd4", "load"])
    seconds = time.process_time() - begun
    unit = 1 if sys.platform == "darwin" else 1024
    peak, table = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit, frame.memory_usage()
    return (
        f"{layout:<16}{len(frame):>11,}{seconds:>8.2f}{table.sum() / 1e9:>10.2f}{peak / 1e9:>9.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--rows", type=int, default=60)
    options = parser.parse_args()
    print(f"{'layout':<16}{'rows':>11}{'CPU, s':>8}{'table, GB':>10}{'peak, GB':>9}")
    for case in itertools.product(["from_periods", "from_intervals"], options.subjects):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(measure, (*case, options.rows)), flush=True)


if __name__ == "__main__":
    main()
