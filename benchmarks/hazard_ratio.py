"""Bias and coverage of the hazard ratio of A against B, both sustained, on simulated data."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import brentq

import msinterv as msi
from _studies import markdown, options
from msinterv.simulation import two_drug_scenario

ARMS = {name: msi.Sustained(msi.Assign(name)) for name in "AB"}


def true_ratio(paths):
    """From the true curves, by the trapezium rule."""
    table = two_drug_scenario().truth(ARMS, np.linspace(0, 2, 21), n=paths).to_frame()
    risks = np.array([table["truth"][table["intervention"] == name] for name in ARMS])
    (first, second), (alive_first, alive_second) = (
        np.diff(risks),
        1 - risks[:, 1:] + np.diff(risks) / 2,
    )

    def score(ratio):
        theirs = ratio * alive_first
        return np.sum((alive_second * first - theirs * second) / (alive_second + theirs))

    return brentq(score, 0.1, 10)


def replicate(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msi.MsintervWarning)
        result = msi.estimate(two_drug_scenario().cohort(4000, seed), ARMS, 2, n_jobs=1)
        ratio = result.contrast("A", "B").hazard_ratio()
    return ratio.to_frame().assign(crosses=any("cross" in str(each) for each in ratio.warnings))


if __name__ == "__main__":
    args = options(__doc__, ["sustained"])
    table = pd.concat(Parallel(args.jobs)(delayed(replicate)(s) for s in range(args.replicates)))
    truth = true_ratio(args.paths)
    errors, covers = (
        np.log(table["estimate"] / truth),
        table["lower"].le(truth) & table["upper"].ge(truth),
    )
    row = {
        "Truth": f"{truth:.3f}",
        "Bias of its logarithm": f"{errors.mean():+.3f} ({errors.sem():.3f})",
        "SD": f"{errors.std():.3f}",
        "Mean SE": f"{(table['se'] / table['estimate']).mean():.3f}",
        "Coverage %": f"{100 * covers.mean():.1f}",
        "Said to cross %": f"{100 * table['crosses'].mean():.1f}",
    }
    print(markdown([row]))
