"""A trial in every month, for a treatment that people start at any time, on SIMULATED data.

A high marker brings on both treatment and the event. The hazards are invented, so the results say
nothing about any drug. The figure is written to figures/.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import msinterv as msi

FIGURES = Path("figures")


def simulated(persons, seed):
    """A row for each person and month, for up to 36 months."""
    rng, months = np.random.default_rng(seed), []
    now = pd.DataFrame({"id": range(persons), "x": rng.normal(size=persons), "treated": False})
    now["marker"] = rng.normal(now["x"] / 2, 0.7)
    for month in range(36):
        marker, draws = now["marker"], rng.random((3, len(now)))
        changes = expit(np.where(now["treated"], -2.6 - 0.5 * marker, -3.6 + 0.8 * marker))
        treated = now["treated"] ^ (draws[0] < changes)
        event = draws[1] < expit(-4.6 + 0.7 * marker - 0.3 * treated)
        lost = draws[2] < expit(-4.6 + 0.3 * marker)
        months.append(now.assign(month=month, treated=treated, event=event))
        moved = rng.normal(0.8 * marker + 0.15 * now["x"] - 0.3 * treated, 0.5)
        now = now.assign(treated=treated, marker=moved)[~event & ~lost]
    return pd.concat(months, ignore_index=True)


print("SIMULATED DATA\n")
cohort = msi.Cohort.from_periods(
    simulated(4000, seed=1),
    period="month",
    treatment="treated",
    covariates=["x"],
    time_varying=["marker"],
).labelled(unit="months")
trials = cohort.trials(at=range(25))
print(trials, trials.flow(), sep="\n\n", end="\n\n")

strategies = {
    "start": msi.Assign(True),
    "wait": msi.Assign(False),
    "start and stay": msi.Sustained(msi.Assign(True)),
    "never": msi.Sustained(msi.Assign(False)),
}
result = msi.estimate(trials, strategies, times=[12], population="treated")
print(result, result.contrast("start and stay", "never"), sep="\n\n", end="\n\n")

first = msi.estimate(cohort.trials(at=0), {"start": msi.Assign(True)}, [12], population="treated")
errors = [each.to_frame()["se"].iloc[0] for each in (result, first)]
print("The standard error for 'start' is {:.4f}, and {:.4f} in the first trial.\n".format(*errors))

drift = result.contrast("start", "wait").by_covariate("trial")
print(drift.test())

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
result.plot(left)
drift.plot(right)
figure.suptitle("Simulated data: 25 monthly trials")
FIGURES.mkdir(exist_ok=True)
figure.savefig(FIGURES / "sequence-of-trials-simulated.png", dpi=110)
