"""Time and peak memory of 25 monthly trials, on simulated data. Linux only."""

import argparse
import resource
import time
import warnings

import msinterv as msi
from trials import HORIZON, STRATEGIES, cohort_of, simulated

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--persons", type=int, default=100_000)
    parser.add_argument("--strategies", nargs="+", choices=STRATEGIES, default=list(STRATEGIES))
    args = parser.parse_args()
    warnings.simplefilter("ignore", msi.MsintervWarning)
    rows, chosen = simulated(args.persons, seed=1), {k: STRATEGIES[k] for k in args.strategies}
    began = time.process_time()
    trials = cohort_of(rows).trials(at=range(25))
    print(msi.estimate(trials, chosen, HORIZON, n_jobs=1).to_frame())
    print(
        f"{len(rows):,} rows, {len(trials):,} person-trials: {time.process_time() - began:.0f} s, "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB at the peak"
    )
