"""The Stanford heart transplant analysis of Martinussen, Knudsen and Rytgaard.

Transplant within 30 days of acceptance is compared with never transplanting, overall and by
period of admission. The data are from Crowley and Hu (1977). Figures are written to figures/.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import msinterv as msi

FIGURES = Path("figures")
STRATEGIES = {"from start": msi.TreatFromStart(within=30), "never": msi.NeverTreat()}
DAYS = [*range(10, 361, 10), 365]
SHOWN = [30, 90, 180, 365]


def save(figure, name):
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / f"stanford-{name}.png", dpi=110)
    plt.close(figure)


def show(title, estimates):
    table = estimates.to_frame(band=True)
    shown = table[table["time"].isin(SHOWN)].drop(columns=["one_step", "plug_in"])
    print(f"\n{title}\n{shown.round(3).to_string(index=False)}")
    for name, prefix in {"pointwise interval": "", "simultaneous band": "band_"}.items():
        away = table[(table[f"{prefix}lower"] > 0) | (table[f"{prefix}upper"] < 0)]
        where = [
            f"day {row['time']:g}" + (f" (late = {row['group']})" if "group" in row else "")
            for row in away.to_dict("records")
        ]
        print(f"The {name} excludes 0 at: {', '.join(where) or 'no time'}")


cohort = msi.datasets.stanford(covariates=["age", "surgery", "late"])
print(cohort)

overall = msi.estimate(cohort, STRATEGIES, times=DAYS)
difference = overall.contrast("from start", "never")
show("Risk difference, all patients", difference)
ax = difference.plot()
ax.set(title="Stanford: transplant from start minus never", xlabel="Days since acceptance")
save(ax.figure, "difference")

by_period = msi.estimate(cohort, STRATEGIES, times=DAYS, by="late")
ax = by_period.plot()
ax.set(title="Stanford: risk of death by period of admission", xlabel="Days since acceptance")
save(ax.figure, "risks-by-period")

within = by_period.contrast("from start", "never")
between = within.between(False, True)
show("Risk difference, by period of admission", within)
show("Early admission's risk difference minus late admission's", between)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), sharey=True, layout="constrained")
within.plot(left).set(title="Within each period", xlabel="Days since acceptance")
between.plot(right).set(title="Early minus late admission", xlabel="Days since acceptance")
save(figure, "contrasts-by-period")

# How far do 103 patients support these numbers? The same analysis, at four report times.
result = msi.estimate(cohort, STRATEGIES, times=SHOWN)
diagnostics = result.diagnostics()
print(f"\n{diagnostics}")
save(diagnostics.plot()[0].figure, "diagnostics")

# Would unmeasured confounding change the answer? Its strength is an assumption.
suspects = {
    "The frail get a heart sooner": msi.GammaFrailty(1.0, on=("treatment", "event")),
    "The healthier get a heart sooner": msi.BinaryConfounder(
        0.5, {"treatment": 0.25, "event": 4.0, "event_after_treatment": 4.0}
    ),
}
figure, axes = plt.subplots(1, 2, figsize=(11, 4.4), sharey=True, layout="constrained")
for ax, (title, frailty) in zip(axes, suspects.items(), strict=True):
    check = msi.frailty_check(result, "from start", "never", frailty=frailty, time=180)
    print(f"\n{title}\n{check}")
    check.plot(ax).set_title(title)
save(figure, "frailty")
