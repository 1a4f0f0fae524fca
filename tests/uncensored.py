"""A simulated cohort with no censoring, where the natural course is a plain proportion."""

import numpy as np
import pandas as pd

import msinterv as msi


def frame(n=240, seed=5):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    treatment, before = rng.exponential(1.5, n), rng.exponential(2 * np.exp(-0.3 * x))
    treated = treatment < before
    return pd.DataFrame(
        {
            "time": np.where(treated, treatment + rng.exponential(2.5, n), before),
            "event": 1,
            "treatment_time": np.where(treated, treatment, np.nan),
            "x": x,
            "site": rng.choice(["north", "south"], n),
            "clinic": rng.integers(30, size=n),
            "weight": rng.uniform(0.5, 3, n),
        }
    )


def cohort(**options):
    return msi.Cohort.from_frame(frame(), covariates=["x", "site"], **options)


INTERVENTIONS = {
    "natural": msi.NaturalCourse(),
    "never": msi.NeverTreat(),
    "early": msi.TreatFromStart(0.6),
}
