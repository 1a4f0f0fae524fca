"""Small tools that the tests of the engine share."""

import os
import warnings

import attrs
import numpy as np
import pandas as pd
from hypothesis import HealthCheck, settings

import msinterv as msi

ILLNESS_DEATH = msi.MultistateModel.illness_death()
TWO_CAUSES = msi.MultistateModel.competing_risks(["relapse", "death"])
PROGRESSION = msi.MultistateModel(
    {
        "waiting": ["treated", "progressed", "dead"],
        "progressed": ["treated late", "dead"],
        "treated": ["dead"],
        "treated late": ["dead"],
    }
)
# "ill" has two ways in, an absorbing exit comes first, and treatment can stop.
TANGLED = msi.MultistateModel(
    {
        "well": ["dead", "ill", "on"],
        "on": ["off", "cured", "ill", "dead"],
        "off": ["ill", "dead"],
        "ill": ["dead", "cured"],
    }
)

SATURATED = msi.get_learner("nelson_aalen", strata=["group", "entry_time"])


def examples(count):
    """Seeded Hypothesis settings. For a long run, multiply the counts: `MORE_EXAMPLES=20`."""
    return settings(
        max_examples=count * int(os.environ.get("MORE_EXAMPLES", 1)),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def estimate(cohort, interventions, times, **options):
    """`msi.estimate` without the cautions that small cohorts earn. NumPy's warnings are errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", msi.MsintervWarning)
        return msi.estimate(cohort, interventions, times, **options)


def column(result, name):
    """`(interventions, times)`: one column of the result's table."""
    return result.to_frame()[name].to_numpy().reshape(-1, result.times.size)


def influence(result):
    """`(interventions, subjects, times)`."""
    return np.array([result.influence_values(name) for name in result.interventions])


def assert_close(found, expected, tolerance=1e-9):
    found, expected = np.broadcast_arrays(np.asarray(found, float), np.asarray(expected, float))
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def paths_of(cohort):
    """For each subject, the moves `(time, state)`. The last may be to "censored"."""
    paths = {each: [] for each in cohort.ids}
    for stay in cohort.to_frame().itertuples():
        paths[stay.id].append((stay.exit, stay.target))
    return list(paths.values())


def cohort_of(paths, model=ILLNESS_DEATH, covariates=None, weights=None, ties="treatment_first"):
    """The inverse of `paths_of`."""
    moves = [(subject, *move) for subject, path in enumerate(paths) for move in path]
    frame = pd.DataFrame(moves, columns=["id", "time", "state"])
    covariates = pd.DataFrame(covariates).reset_index(drop=True)
    frame = frame.join(covariates, on="id")
    frame["weight"] = 1.0 if weights is None else np.asarray(weights)[frame["id"]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msi.DataWarning)
        return msi.Cohort.from_transitions(
            frame, model, covariates=list(covariates), weights="weight", ties=ties
        )


def follow_up(cohort):
    return float(cohort.to_frame()["exit"].max())


def simulated(model, subjects, seed, *, whole_days=True, censoring=0.06, end=8.0):
    """A simulated cohort in which every hazard depends on "age" and "group"."""
    rng = np.random.default_rng(seed)
    age, group = rng.normal(size=subjects), rng.integers(2, size=subjects)
    effects = {move: rng.normal(scale=0.3, size=2) for move in model.roles.values()}
    paths = []
    for traits in np.column_stack([age, group]):
        state, now, path = model.initial, 0.0, []
        while exits := model.exits(state):
            rates = {each: 0.25 if model.exits(each) else 0.1 for each in exits}
            rates |= {"censored": censoring} if censoring else {}
            waits = {
                each: rng.exponential() / (rate * np.exp(traits @ effects[state, each]))
                for each, rate in rates.items()
            }
            state = min(waits, key=waits.get)
            now += waits[state]
            if censoring and now > end:
                state, now = "censored", end
            path.append((np.floor(now) if whole_days else now, state))
        paths.append(path)
    return cohort_of(paths, model, {"age": age, "group": np.array(["a", "b"])[group]})


@attrs.frozen
class TransformOnly(msi.Intervention):
    """Another intervention's transform and nothing else, so that the engine differentiates it."""

    inner: msi.Intervention

    def transform(self, untreated, times, covariates):
        return self.inner.transform(untreated, times, covariates)

    def grid_times(self):
        return self.inner.grid_times()


@attrs.frozen
class MultiplyTheOdds(msi.Intervention):
    """A user's intervention: the odds of having been treated by each time are multiplied."""

    factor: float

    def transform(self, untreated, times, covariates):
        return untreated / (untreated + self.factor * (1 - untreated))


# For whole-number times that run to 3 or more.
INTERVENTIONS = {
    "natural": msi.NaturalCourse(),
    "never": msi.NeverTreat(),
    "from start": msi.TreatFromStart(within=1),
    "window": msi.TreatInWindow(center=1.5, half_width=0.5),
    "open-ended": msi.TreatInWindow(center=101, half_width=100),
    "cut off": msi.TreatInWindow(center=101, half_width=100, tau=3),
    "smooth": msi.TreatInSmoothWindow(center=0, half_width=8),
    "faster": msi.ScaleHazard(2.5),
    "slower": msi.ScaleHazard(0.4),
    "delay": msi.DelayUntil(2),
    "stop": msi.StopAfter(1),
    "rule": msi.ByCovariates("group", {"a": msi.TreatFromStart(2), "b": msi.ScaleHazard(0.5)}),
    "user's": MultiplyTheOdds(3.0),
}


@attrs.frozen
class Rate(msi.Hazard):
    """A smooth hazard: Weibull since baseline, and log-linear in "age" and the entry time."""

    rate: float

    def cumulative(self, covariates, entry, times):
        age = covariates["age"].to_numpy() if "age" in covariates else 0.0
        scale = self.rate * np.exp(0.3 * np.tanh(age) - 0.05 * entry)
        # Half a day is added so that a stay is at risk on the day on which it begins.
        grown = (times + 0.5) ** 1.1 - entry[:, None] ** 1.1
        return scale[:, None] * np.where(times >= entry[:, None], grown, 0.0)


@attrs.frozen
class Smooth(msi.Learner):
    """A deliberately wrong parametric model, with hazard at times at which nothing was seen."""

    def fit(self, stays, seed):
        exposure = stays.weights @ (stays.exit - stays.entry + 1)
        return Rate(float(stays.weights @ stays.event / exposure))
