"""What a categorical covariate with many levels, such as a hospital, costs an analysis.

    python benchmarks/many_levels.py          # speed.py's whole analysis, and its five fits
    python benchmarks/many_levels.py --fits   # the fits alone
    python benchmarks/many_levels.py --changing --subjects 20000   # with a marker that changes

The cohort is simulated, and the hospital has no effect. Hospitals are of "equal" size, or "skewed"
(log-normal), so that hundreds have no events and are penalised or have nobody treated. Times are
CPU seconds on one core. Each row runs in a fresh process. Linux and macOS only.
"""

import argparse
import contextlib
import resource
import sys
import time
import warnings

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from machine_learning import header, show
from machine_learning_speed import in_fresh_process
from msinterv.simulation import marker_scenario, paper_scenario
from speed import INTERVENTIONS, TIMES

WITH_A_MARKER = {"never": msi.NeverTreat(), "uniformly": msi.TreatUniformly(0, 0.5)}, [1, 2]
LOG_SIZE_SD = {"equal": 0.0, "skewed": 1.5}


class Timed(msi.Learner):
    """A learner that adds up the time of its fits, and can end the analysis after the last."""

    class Finished(Exception):
        pass

    def __init__(self, learner, most):
        self.learner, self.most, self.seconds = learner, most, []

    def fit(self, stays, seed):
        began = time.process_time()
        hazard = self.learner.fit(stays, seed)
        self.seconds.append(time.process_time() - began)
        if len(self.seconds) == self.most:
            raise self.Finished
        return hazard


def cohort_of(n, levels, sizes, changing):
    cohort = (marker_scenario if changing else paper_scenario)().cohort(n, seed=1)
    if not levels:
        return cohort
    rng = np.random.default_rng(2)
    shares = np.exp(rng.normal(0, LOG_SIZE_SD[sizes], levels))
    # Every hospital has at least one subject.
    drawn = rng.choice(levels, n - levels, p=shares / shares.sum())
    hospital = pd.Categorical(rng.permutation(np.append(np.arange(levels), drawn)))
    return attrs.evolve(cohort, covariates=cohort.covariates.assign(hospital=hospital))


def measured(n, levels, sizes, args):
    """The seconds of the fits and of the analysis, and the process's peak memory in GB."""
    warnings.simplefilter("ignore", msi.MsintervWarning)
    # The first, small cohort pays for imports and compilation.
    question = WITH_A_MARKER if args.changing else (INTERVENTIONS, TIMES)
    for size in ((1000, min(levels, 50)), (n, levels)):
        cohort = cohort_of(*size, sizes, args.changing)
        cox = msi.get_learner("cox", formula=args.formula if levels else None)
        learner = Timed(cox, len(cohort.model.roles) if args.fits else None)
        began = time.process_time()
        with contextlib.suppress(Timed.Finished):
            msi.estimate(cohort, *question, learners=learner, n_jobs=1).to_frame()
        whole = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return sum(learner.seconds), whole, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, default=100_000)
    parser.add_argument("--levels", type=int, nargs="+", default=[200, 2_000])
    parser.add_argument("--formula", help='such as "L1 + L2 + C(hospital)"')
    parser.add_argument("--fits", action="store_true", help="stop after the fits")
    parser.add_argument("--changing", action="store_true", help="with a marker that changes")
    args = parser.parse_args()
    of_analysis = [] if args.fits else ["Analysis, s", "Ratio"]
    header("Levels", "Sizes", "Fits, s", *of_analysis, "Peak memory, GB")
    without = None
    for levels, sizes in [(0, ""), *((n, each) for n in args.levels for each in LOG_SIZE_SD)]:
        fits, whole, peak = in_fresh_process(measured, args.subjects, levels, sizes, args)
        without = without or whole
        compared = [] if args.fits else [f"{whole:.2f}", f"{whole / without:.1f}"]
        show(f"{levels:,}", sizes, f"{fits:.2f}", *compared, f"{peak:.2f}")


if __name__ == "__main__":
    main()
