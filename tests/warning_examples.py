"""Small simulated cohorts, and the reading of warnings, for the tests of the checks."""

import numpy as np
import pandas as pd

import msinterv as msi

NEVER = {"never": msi.NeverTreat()}
NATURAL = {"natural": msi.NaturalCourse()}


def told(result, words=""):
    """The messages of the warnings that hold these words."""
    return [str(each) for each in result.warnings if words in str(each)]


def years(n, seed, *, event=0.3, after=0.2, treatment=0.5, censoring=0.15):
    """One row a subject, for up to 4 years. x raises every hazard but that of censoring."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)

    def wait(rate, effect=0.5):
        return rng.exponential(size=n) / np.maximum(rate * np.exp(effect * x), 1e-12)

    start, untreated, lost = wait(treatment), wait(event), np.minimum(wait(censoring, 0), 4)
    death = np.where(start < untreated, start + wait(after), untreated)
    time = np.minimum(death, lost)
    start = np.where(start < time, start, np.nan)
    return pd.DataFrame({"time": time, "event": death <= lost, "treatment_time": start, "x": x})


def rounded(frame, steps_in_a_year):
    """The same in whole months, weeks or days."""
    times = ["time", "treatment_time"]
    return frame.assign(**np.ceil(frame[times] * steps_in_a_year))


def read(frame, **options):
    """A cohort with every other column as a covariate."""
    others = frame.columns.difference(["time", "event", "treatment_time"], sort=False)
    return msi.Cohort.from_frame(frame, covariates=list(others), **options)


def followed_along_history(cohort):
    """The cohort with a covariate that changes, and that matters to nothing."""
    ends = cohort.to_frame().groupby("id")["exit"].max()
    visits = pd.concat([0 * ends, np.floor(ends[ends > 2] / 2)]).rename("time").reset_index()
    visits["noise"] = np.random.default_rng(0).normal(size=len(visits))
    return cohort.with_measurements(visits, columns=["noise"])
