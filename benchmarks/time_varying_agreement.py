"""The estimator for changing covariates against the multistate recursion, on simulated data.

They share no regression, so where both apply they should differ by a fraction of a standard error.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import msinterv as msi
from _studies import markdown
from msinterv.simulation import Scenario, paper_scenario

TIMES = [1, 2]
WELL, ILL = ("well", "early"), ("ill", "late")
FIVE_STATES = msi.MultistateModel(
    {"well": ["early", "ill", "dead"], "ill": ["late", "dead"], "early": ["dead"], "late": ["dead"]}
)


class OnlyWhenIll(msi.Rule):
    def hazard(self, observed, times, now):
        return observed * now["ill"]


def switching_once(n, seed):
    """A marker that goes from 0 to 1: as a covariate, and as a state."""

    def event(x, ill, treated):
        return 0.12 * np.exp(0.3 * x + 1.1 * ill - 0.6 * treated)

    scenario = Scenario(
        {
            "treatment": lambda x, ill: 0.25 * np.exp(0.2 * x + 1.2 * ill),
            "event": event,
            "event_after_treatment": event,
            "censoring": lambda x: 0.12 * np.exp(0.2 * x),
        },
        covariates=lambda rng, n: {"x": rng.normal(size=n), "ill": np.zeros(n)},
        update=lambda n: {"ill": np.ones(n)},
        visits=lambda x, ill, treated: 0.6 * np.exp(0.3 * x) * (1 - ill) * (1 - treated),
        follow_up=2.5,
    )
    rows = scenario.frame(n, seed)
    wide = rows.groupby("id").last().rename(columns={"stop": "time"})
    wide = wide.assign(
        dead=wide["time"].where(wide["event"] == 1),
        ill=rows[rows["ill"] == 1].groupby("id")["start"].min(),
        treated=rows[rows["treated"] == 1].groupby("id")["start"].min(),
    )
    states = {"ill": "ill", "early": "treated", "late": "treated", "dead": "dead"}
    as_states = msi.Cohort.from_wide(
        wide, FIVE_STATES, states=states, covariates="x", unmodelled="ignore"
    )
    both = {"never": msi.NeverTreat(), "twice the hazard": msi.ScaleHazard(2)}
    both |= {"as observed": msi.NaturalCourse()}
    by_state = {name: dict.fromkeys((WELL, ILL), each) for name, each in both.items()}
    return (
        msi.estimate(
            msi.Cohort.from_intervals(rows, covariates=["x"], time_varying=["ill"]),
            both | {"only when ill": OnlyWhenIll()},
            TIMES,
        ),
        msi.estimate(as_states, by_state | {"only when ill": {WELL: "never"}}, TIMES),
    )


def never_changing(n, seed):
    """The paper's scenario, with its covariates as one measurement at time 0."""
    frame = paper_scenario().frame(n, seed).reset_index(drop=True).rename_axis("subject")
    names = list(paper_scenario().cohort(10, 0).covariates)
    frame = frame.reset_index().assign(measured=0)
    measured = msi.Cohort.from_frame(frame, id="subject").with_measurements(
        frame, id="subject", time="measured", columns=names
    )
    chosen = {
        "never": msi.NeverTreat(),
        "as observed": msi.NaturalCourse(),
        "twice the hazard": msi.ScaleHazard(2),
        "not before 0.5": msi.DelayUntil(0.5),
        "not after 0.5": msi.StopAfter(0.5),
        "within 0.5": msi.TreatFromStart(0.5),
        "window 0.5 to 1.1": msi.TreatInWindow(0.8, 0.3),
        "smooth window": msi.TreatInSmoothWindow(0.8, 0.4),
    }
    cohorts = measured, msi.Cohort.from_frame(frame, covariates=names)
    return [msi.estimate(cohort, chosen, TIMES) for cohort in cohorts]


def rows(case, n, seeds):
    tables = []
    for seed in range(seeds):
        history, recursion = (each.to_frame() for each in case(n, seed))
        apart = (history["estimate"] - recursion["estimate"]).abs() / recursion["se"]
        tables.append(history.assign(apart=apart, ratio=history["se"] / recursion["se"]))
    for name, each in pd.concat(tables).groupby("intervention", sort=False):
        yield {
            "Case": case.__name__.replace("_", " "),
            "Strategy": name,
            "Largest difference, in SE": f"{each['apart'].max():.3f}",
            "Ratio of the SEs": f"{each['ratio'].min():.3f} to {each['ratio'].max():.3f}",
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore", msi.MsintervWarning)
    cases = switching_once, never_changing
    print(markdown([row for case in cases for row in rows(case, args.n, args.seeds)]))
