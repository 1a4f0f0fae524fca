"""How many of 20 null outcomes exclude the null, and what they cost, on simulated data.

The controls share the confounder x with the event, and no drug affects them. They are added to six
periods of the two drugs' scenario. A control's risk of a first event would feel the drugs' effect
on death, so the contrast is of the rates while alive.
"""

import time
import warnings

import numpy as np
import pandas as pd

import msinterv as msi
from _studies import markdown, options
from msinterv.simulation import two_drug_scenario

PERIODS, CONTROLS = 6, [f"control_{at}" for at in range(20)]
ARMS = {drug: msi.Sustained(msi.Assign(drug)) for drug in "AB"}
CASES = {"adjusted": ["x"], "x left out": []}


def replicate(covariates, seed):
    rows, rng = two_drug_scenario(PERIODS).frame(4000, seed), np.random.default_rng(seed + 10**6)
    rows = rows.assign(**{name: rng.poisson(0.05 * np.exp(0.8 * rows["x"])) for name in CONTROLS})
    cohort = msi.Cohort.from_periods(
        rows,
        treatment="treatment",
        covariates=covariates,
        time_varying=["marker"],
        recurrent=CONTROLS,
    )
    (table, rates), (_, risks) = (timed(cohort, each) for each in ("while_alive", "risk"))
    return table["excludes_null"].mean(), rates, risks


def timed(cohort, estimand):
    """The controls' table, and its CPU time over that of the same contrast for one outcome."""
    began = time.process_time()
    result = msi.estimate(cohort, ARMS, PERIODS, estimand=estimand, outcome=CONTROLS[0], n_jobs=1)
    result.contrast("A", "B", "ratio").to_frame()
    one = time.process_time()
    table = msi.negative_controls(result, "A", "B", outcomes=CONTROLS).to_frame()
    return table, (time.process_time() - one) / (one - began)


if __name__ == "__main__":
    args, lines = options(__doc__.splitlines()[0], CASES), []
    warnings.simplefilter("ignore", msi.MsintervWarning)
    for name in args.only:
        found = pd.DataFrame([replicate(CASES[name], seed) for seed in range(args.replicates)])
        lines.append(
            {
                "Case": name,
                "Exclude the null %": f"{100 * found[0].mean():.1f} ({100 * found[0].sem():.1f})",
                "Times one outcome: rates": f"{found[1].median():.1f}",
                "Risks of a first event": f"{found[2].median():.1f}",
            }
        )
    print(markdown(lines))
