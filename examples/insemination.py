"""The insemination analysis of Martinussen, Knudsen and Rytgaard, on SIMULATED data.

The paper's cohort is not public. This one has its size, its four covariates and about its event
counts: 1,896 couples, 569 conceptions without treatment, 863 treated and 163 conceptions after
treatment. The hazards are invented, so the results say nothing about insemination. Time is in
years since the diagnostic workup. The figure is written to figures/.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import msinterv as msi
from msinterv.simulation import Scenario

FIGURES = Path("figures")
MONTH = 1 / 12
STRATEGIES = {
    "from start": msi.TreatFromStart(within=2 * MONTH),
    "after 6 months": msi.TreatInWindow(center=6 * MONTH, half_width=2 * MONTH),
    "never": msi.NeverTreat(),
}
CONTRASTS = [("from start", "never"), ("after 6 months", "never"), ("from start", "after 6 months")]
TIMES = np.arange(1, 19) / 12


def couples(rng, n):
    return {
        "age": rng.normal(0, 4.3, n),  # the woman's, in years, centred
        "duration": 1 + rng.gamma(1.3, 0.7, n),  # years of subfertility
        "referred": rng.random(n) < 0.1,  # by a gynaecologist
        "motility": rng.normal(0, 17, n),  # percentage of motile sperm, centred
    }


def prognosis(age, duration, referred, motility):
    return np.exp(-0.04 * age - 0.2 * (duration - 2) - 0.5 * referred + 0.008 * motility)


def treatment(age, duration, referred):
    """Couples with a worse prognosis start sooner."""
    return 0.465 * np.exp(0.03 * age + 0.15 * (duration - 2) + 0.3 * referred)


def conception(rate):
    def hazard(time, age, duration, referred, motility):
        return rate * np.exp(-1.5 * time) * prognosis(age, duration, referred, motility)

    return hazard


scenario = Scenario(
    {
        "treatment": treatment,
        "event": conception(0.82),
        "event_after_treatment": conception(1.4 * 0.82),
        "censoring": 0.22,
        "censoring_after_treatment": 0.33,
    },
    covariates=couples,
    follow_up=4,
)
cohort = scenario.cohort(1896, seed=1)
print(f"SIMULATED DATA\n{cohort}")

result = msi.estimate(cohort, STRATEGIES, times=TIMES)
truth = scenario.truth(STRATEGIES, TIMES, n=40_000)


def with_truth(estimates, true_values):
    return estimates.to_frame().assign(truth=true_values.to_frame()["truth"])


chances = with_truth(result, truth)
panels = [rows for _, rows in chances.groupby("intervention", sort=False)]
panels += [with_truth(result.contrast(*pair), truth.contrast(*pair)) for pair in CONTRASTS]

print("\nChance of pregnancy by 1.5 years, and its contrasts (simulated data)")
figure, axes = plt.subplots(
    2, 3, figsize=(11, 6.5), sharex=True, sharey="row", layout="constrained"
)
for ax, rows in zip(axes.flat, panels, strict=True):
    end = rows.iloc[-1]
    print(
        f"{end['intervention']:28}{end['estimate']:6.3f} "
        f"({end['lower']:.3f} to {end['upper']:.3f}), truth {end['truth']:.3f}"
    )
    ax.plot(rows["time"], rows["estimate"], label="Estimate")
    ax.fill_between(rows["time"], rows["lower"], rows["upper"], alpha=0.2, label="95% interval")
    ax.plot(rows["time"], rows["truth"], "k--", label="Truth")
    ax.axhline(0, color="grey", linewidth=0.6)
    ax.set_title(f"{end['intervention']} (simulated)", fontsize="medium")
axes[0, 0].set_ylabel("Chance of pregnancy")
axes[1, 0].set_ylabel("Difference")
axes[0, 0].legend(frameon=False)
figure.suptitle("Timing of insemination: simulated data, not the paper's cohort")
figure.supxlabel("Years since the diagnostic workup", fontsize="medium")
FIGURES.mkdir(exist_ok=True)
figure.savefig(FIGURES / "insemination-simulated.png", dpi=110)
plt.close(figure)
