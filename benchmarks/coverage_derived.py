"""Coverage at n = 600 of quantiles, landmark risks, derived quantities and bands along a curve.

The data are simulated, and so is the truth: each strategy's risk curve, from a million paths.
"""

import sys
import warnings

import joblib
import numpy as np
import pandas as pd

import _studies
import msinterv as msi
from msinterv.simulation import marker_scenario, paper_scenario

N = 600
# The scenario, the strategy to set against never, the times of the true curve, the landmark and
# the quantile. In periods a quantile is a whole number, whose interval covers more than it must.
CASES = {
    "continuous": (paper_scenario(), msi.TreatInWindow(0.8, 0.3), np.arange(401) / 100, 2, 0.5),
    "periods": (marker_scenario(periods=True), msi.TreatBy(3), np.arange(13.0), 12, None),
}
PAIR = "treated", "never"


def odds(risk):
    return {name: each / (1 - each) for name, each in risk.items()}


def true_values(case, args):
    scenario, treated, times, end, share = CASES[case]
    strategies = dict(zip(PAIR, (treated, msi.NeverTreat()), strict=True))
    table = scenario.truth(strategies, times, n=args.paths, seed=1, n_jobs=args.jobs).to_frame()
    curves = {name: rows["truth"].to_numpy() for name, rows in table.groupby("intervention")}
    risk, early = ({k: np.interp(t, times, v) for k, v in curves.items()} for t in (end, end / 2))
    found = {
        "landmark risk": {name: (risk[name] - early[name]) / (1 - early[name]) for name in PAIR},
        "odds": odds(risk),
    }
    if share:
        found["median"] = {name: np.interp(share, curves[name], times) for name in PAIR}
    for values in found.values():
        first, second = (values[name] for name in PAIR)
        values |= {" - ".join(PAIR): first - second, " / ".join(PAIR): first / second}
    return found, curves


def replicate(case, seed, truth, curves, interval):
    scenario, treated, times, end, share = CASES[case]
    strategies = dict(zip(PAIR, (treated, msi.NeverTreat()), strict=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msi.MsintervWarning)
        cohort = scenario.cohort(N, seed=seed)
        result = msi.estimate(cohort, strategies, [end], interval=interval, n_jobs=1)
        found = {"landmark risk": result.given_survival(to=end / 2), "odds": result.derive(odds)}
        found |= {"median": result.quantile(share)} if share else {}
        rows = [
            (quantity, row.intervention, row.estimate, row.lower <= true <= row.upper)
            for quantity, each in found.items()
            for part in (each, each.contrast(*PAIR), each.contrast(*PAIR, "ratio"))
            for row in part.to_frame().itertuples()
            for true in [truth[quantity][row.intervention]]
        ]
    for name, own in result.to_frame(band=True, curve=True).groupby("intervention"):
        true = np.interp(own["time"], times, curves[name])
        inside = (own["band_lower"] - 1e-12 <= true) & (true <= own["band_upper"])
        rows.append(("band along the curve", name, np.nan, inside.all()))
    return rows


def main():
    args, rows, misses = _studies.options(__doc__, CASES), [], 0
    for case in args.only:
        truth, curves = true_values(case, args)
        tasks = (
            joblib.delayed(replicate)(case, seed, truth, curves, args.interval)
            for seed in range(args.replicates)
        )
        found = [row for each in joblib.Parallel(args.jobs)(tasks) for row in each]
        table = pd.DataFrame(found, columns=["quantity", "name", "estimate", "covers"])
        for (quantity, name), own in table.groupby(["quantity", "name"], sort=False):
            coverage = own["covers"].mean()
            misses += not _studies.WANTED[0] <= coverage <= _studies.WANTED[1]
            rows.append(
                {
                    "Data": case,
                    "Quantity": f"{quantity}, {name}",
                    "Truth": f"{truth.get(quantity, {}).get(name, np.nan):.3f}",
                    "Median estimate": f"{own['estimate'].dropna().quantile(0.5):.3f}",
                    "Coverage %": f"{100 * coverage:.1f}",
                }
            )
    print(_studies.markdown(rows))
    print(f"\n{misses} of {len(rows)} coverages are outside 93-97%.")
    sys.exit(bool(misses))


if __name__ == "__main__":
    main()
