"""When should treatment start? A target trial on SIMULATED data, with a confounder that changes.

Kidney function (eGFR) falls over time. A low value brings on both treatment and death, and
treatment slows the fall. The hazards are invented, so the results say nothing about any disease.
The figure is written to figures/.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import msinterv as msi
from msinterv.simulation import Scenario

FIGURES = Path("figures")
YEARS = np.arange(0.5, 4.1, 0.5)
STRATEGIES = {
    "within 6 months": msi.TreatUniformly(0, 0.5),
    "when eGFR < 45": msi.TreatWhen("egfr < 45", within=0.5),
    "never": msi.NeverTreat(),
}


def death(egfr, age, treated):
    return 0.05 * np.exp((55 - egfr) / 12 + (age - 65) / 25 - 0.2 * treated)


def visit(rng, egfr, treated):
    return {"egfr": rng.normal(0.85 * egfr + 0.15 * (40 + 12 * treated), 6)}


scenario = Scenario(
    {
        "treatment": lambda egfr: 0.25 * np.exp((55 - egfr) / 22),
        "event": death,
        "event_after_treatment": death,
        "censoring": lambda age: 0.05 * np.exp((65 - age) / 30),
    },
    covariates=lambda rng, n: {"age": rng.normal(65, 8, n), "egfr": rng.normal(58, 7, n)},
    update=visit,
    visits=3,
    follow_up=5,
)

# A registry has two tables: one row a patient, and one row a laboratory value.
rows = scenario.frame(6000, seed=1)
patients = rows.groupby("id").agg(time=("stop", "max"), event=("event", "max"), age=("age", "max"))
patients["treatment_time"] = rows[rows["treated"] == 1].groupby("id")["start"].min()
labs = rows.drop_duplicates(["id", "egfr"])[["id", "start", "egfr"]]

print("SIMULATED DATA\n")
cohort = msi.Cohort.from_frame(patients, id="id", covariates=["age"])
cohort = cohort.with_measurements(labs, id="id", time="start", columns=["egfr"])
print(cohort)

result = msi.estimate(cohort, STRATEGIES, YEARS)
print(result.contrast("within 6 months", "when eGFR < 45"))
print(result.diagnostics())

# The same question with the first value alone, as if eGFR did not change.
patients["egfr"] = labs.groupby("id")["egfr"].first()
at_baseline = msi.Cohort.from_frame(patients, id="id", covariates=["age", "egfr"])
naive = msi.estimate(at_baseline, {"never": msi.NeverTreat()}, YEARS).to_frame()
truth = scenario.truth(STRATEGIES, YEARS, n=30_000).to_frame()
table = result.to_frame().merge(truth, on=["intervention", "time"])
print(table.loc[table["time"] == 4, ["intervention", "estimate", "lower", "upper", "truth"]])
print(f"Never, from baseline values alone: {naive['estimate'].iloc[-1]:.3f}")

ax = result.plot()
marks = ax.plot(truth["time"], truth["truth"], "k+", label="the truth", zorder=5)
marks += ax.plot(naive["time"], naive["estimate"], "k:", label="never, from baseline values alone")
ax.add_artist(ax.get_legend())
ax.legend(handles=marks, loc="lower right", frameon=False)
ax.set(title="Simulated data: risk of death by when treatment starts", xlabel="Years")
FIGURES.mkdir(exist_ok=True)
ax.figure.savefig(FIGURES / "when-to-start-simulated.png", dpi=110)
plt.close(ax.figure)
