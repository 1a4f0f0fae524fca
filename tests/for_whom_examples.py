"""Simulated cohorts for the questions of whom a strategy suits."""

import functools

import numpy as np
import pandas as pd

import msinterv as msi
from analysis_examples import estimate

ARMS = {"never": msi.NeverTreat(), "now": msi.TreatFromStart(0.5)}
SATURATED = msi.get_learner("nelson_aalen")


def trial(risks, n=2000, seed=0, treated=lambda frame: 0.5):
    """Treatment at time 0 or never, and an event at time 1 with the chance `risks(frame, arm)`."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.integers(40, 81, n).astype(float),
            "marker": rng.normal(size=n),
            "stage": rng.choice(["I", "II", "III"], n),
            "clinic": rng.integers(40, size=n),
            "weight": rng.uniform(0.5, 3, n),
        }
    )
    arm = rng.random(n) < treated(frame)
    event = rng.random(n) < risks(frame, arm)
    return frame.assign(
        time=np.where(event, 1, 2), event=event.astype(int), treatment_time=np.where(arm, 0, np.nan)
    )


def analysed(frame, covariates=("age", "marker", "stage"), cohort=None, **options):
    """With working models that see no covariate, so that all that varies comes from the data."""
    data = msi.Cohort.from_frame(frame, covariates=list(covariates), **(cohort or {}))
    return estimate(data, ARMS, [1], **({"learners": SATURATED} | options))


def young_gain(frame, arm):
    """Treatment takes 0.3 off the risk up to age 60, and adds 0.3 after."""
    return 0.45 + arm * np.where(frame["age"] <= 60, -0.3, 0.3)


@functools.cache
def by_age():
    return analysed(trial(young_gain))


def gaps_in(frame, share=0.2):
    """With a share of the markers missing."""
    return frame.assign(marker=frame["marker"].mask(np.arange(len(frame)) % round(1 / share) == 0))


def differences(result):
    return (
        (result.influence_values("now") - result.influence_values("never")).iloc[:, -1].to_numpy()
    )
