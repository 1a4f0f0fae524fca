"""The cost of an intervention with only `transform`, against a built-in window.

    python benchmarks/plugin_speed.py

Both run on the paper's simulated cohort, with Cox working models and 20 report times. The
plugin is the example package's `ScaleOdds`, which the engine must differentiate numerically.
The exit status is 1 if it ever takes more than 3 times as long as the window.
"""

import argparse
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import msinterv as msi
from msinterv.simulation import paper_scenario

TIMES = np.linspace(0.1, 2, 20)
TARGET = 3.0


def example_intervention():
    sys.path.insert(0, str(Path(__file__).parents[1] / "plugins" / "example" / "src"))
    from msinterv_example import ScaleOdds

    return ScaleOdds(2.0)


def median_seconds(cohort, interventions, folds, args):
    """One figure for each intervention. They take turns, so a busy spell slows all alike."""
    taken = [[] for _ in interventions]
    for _ in range(args.repeats + 1):
        for intervention, record in zip(interventions, taken, strict=True):
            began = args.clock()
            msi.estimate(
                cohort, {"it": intervention}, times=TIMES, folds=folds, n_jobs=1
            ).to_frame()
            record.append(args.clock() - began)
    return [statistics.median(record[1:]) for record in taken]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[300, 2_500, 25_000])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument(
        "--cpu",
        dest="clock",
        action="store_const",
        const=time.process_time,
        default=time.perf_counter,
        help="measure CPU time, for a busy machine",
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore", msi.SupportWarning)
    interventions = [msi.TreatInWindow(0.8, 0.3), example_intervention()]
    print("| Subjects | Folds | Window (s) | `ScaleOdds` (s) | Ratio |\n|---|---|---|---|---|")
    worst = 0.0
    for size in args.sizes:
        cohort = paper_scenario().cohort(size, seed=1)
        for folds in (1, 5):
            window, plugin = median_seconds(cohort, interventions, folds, args)
            worst = max(worst, plugin / window)
            print(f"| {size:,} | {folds} | {window:.3f} | {plugin:.3f} | {plugin / window:.2f} |")
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(main())
