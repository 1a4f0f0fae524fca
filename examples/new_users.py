"""New users of drug A against new users of drug B, on SIMULATED data.

Sicker patients more often start on A, and more often stop or switch. The hazards are invented, so
the results say nothing about any drug. The figures are written to figures/.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import msinterv as msi
from msinterv.simulation import two_drug_scenario

FIGURES = Path("figures")
YEARS = np.arange(0.5, 2.1, 0.5)
TRIALS = {
    "Intention to treat": {"assigned A": msi.Assign("A"), "assigned B": msi.Assign("B")},
    "Per protocol": {
        "always A": msi.Sustained(msi.Assign("A")),
        "always B": msi.Sustained(msi.Assign("B")),
    },
}

scenario = two_drug_scenario()
rows = scenario.frame(20_000, seed=1)  # id, start, stop, event, treatment, x, marker, admissions

print("SIMULATED DATA\n")
cohort = msi.Cohort.from_intervals(
    rows, treatment="treatment", covariates=["x"], time_varying=["marker", "admissions"]
).labelled(unit="years", event="death")
print(cohort)
print(cohort.baseline_table().to_string(index=False))

strategies = {name: each for arms in TRIALS.values() for name, each in arms.items()}
result = msi.estimate(cohort, strategies, YEARS)
for title, arms in TRIALS.items():
    print(f"\n{title}\n{result.contrast(*arms)}")
diagnostics = result.diagnostics()
print(diagnostics)

truth = scenario.truth(strategies, YEARS, n=50_000).to_frame()
table = result.to_frame().merge(truth, on=["intervention", "time"])
print(table.loc[table["time"] == 2, ["intervention", "estimate", "lower", "upper", "truth"]])

# The same question with no covariates, as if the drugs had been chosen and changed at random.
unadjusted = msi.Cohort.from_intervals(rows, treatment="treatment")
naive = msi.estimate(unadjusted, strategies, [2]).to_frame()
print(f"\nWith no covariates:\n{naive[['intervention', 'estimate', 'lower', 'upper']]}")

FIGURES.mkdir(exist_ok=True)
ax = result.plot()
ax.plot(truth["time"], truth["truth"], "k+", zorder=5)
ax.set_title("Simulated data: new users of A and of B (+ marks the truth)")
ax.figure.savefig(FIGURES / "new-users-simulated.png", dpi=110)
figure, panels = plt.subplots(1, 2, figsize=(11, 3.5), layout="constrained")
for kind, panel in zip(["overlap", "first_treatment_balance"], panels, strict=True):
    diagnostics.plot(kind, panel)
figure.savefig(FIGURES / "new-users-overlap.png", dpi=110)
plt.close("all")
