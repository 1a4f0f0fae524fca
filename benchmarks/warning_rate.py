"""How often simulated cohorts that can answer the question get a warning."""

import argparse
import collections
import re
import sys
import warnings

import _studies
import msinterv as msi
from msinterv.simulation import marker_scenario, paper_scenario, two_drug_scenario

MOST = 0.02
# Hardly anyone with a high marker stays untreated for this long, so some warnings are deserved.
THIN = "periods, late"
NEVER = {"never": msi.NeverTreat()}
PAPER = NEVER | {"window": msi.TreatInWindow(0.8, 0.3), "natural": msi.NaturalCourse()}
AT_VISITS = NEVER | {"by": msi.TreatBy(1, last=0.5), "when": msi.TreatWhen("marker > 0.5", 0.5)}
IN_PERIODS = NEVER | {"by": msi.TreatBy(3), "when": msi.TreatWhen("marker > 0.5", 2)}
ASSIGNED = {drug: msi.Assign(drug) for drug in "AB"}
TWO_DRUGS = ASSIGNED | {f"{k}, sustained": msi.Sustained(each) for k, each in ASSIGNED.items()}

# The scenario, the number of subjects, the interventions, the report times and the folds.
CASES = {
    "paper": (paper_scenario(), 600, PAPER, [1, 2], 1),
    "cross-fitted": (paper_scenario(), 600, PAPER, [1, 2], 5),
    "visits": (marker_scenario(), 2000, AT_VISITS, [1, 2], 1),
    "periods": (marker_scenario(periods=True), 2000, IN_PERIODS, [3, 6], 1),
    THIN: (marker_scenario(periods=True), 2000, IN_PERIODS, [6, 12], 1),
    "two drugs": (two_drug_scenario(), 4000, TWO_DRUGS, [1, 2], 1),
    "two drugs, periods": (two_drug_scenario(25), 4000, TWO_DRUGS, [10, 20], 1),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--only", nargs="+", choices=CASES, default=["paper", "cross-fitted"])
    args, rows, missed = parser.parse_args(), [], False
    warnings.simplefilter("ignore", msi.MsintervWarning)
    for name in args.only:
        scenario, n, interventions, times, folds = CASES[name]
        kinds, warned = collections.defaultdict(list), 0
        for seed in range(args.replicates):
            cohort = scenario.cohort(n, seed)
            told = msi.estimate(cohort, interventions, times, folds=folds, n_jobs=1).warnings
            warned += bool(told)
            for message in map(str, told):
                kinds[re.sub(r"[\d.]+", "", message)[:60]].append(message)
        for messages in kinds.values():
            print(f"{name}, {len(messages)} like this: {messages[0]}")
        rows.append({"Study": name, "n": n, "Replicates": args.replicates, "Warned": warned})
        missed |= name != THIN and warned >= MOST * args.replicates
    print(f"\n{_studies.markdown(rows)}")
    sys.exit(missed)


if __name__ == "__main__":
    main()
