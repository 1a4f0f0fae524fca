"""With discrete data and saturated models, influence values are derivatives of the g-formula.

The cohort holds every possible path once, with an arbitrary case weight. The g-formula is written
out over groups of subjects with the same past, and differentiated in each weight by a complex step.
"""

import functools

import attrs
import numpy as np
import pandas as pd
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

PERIODS, GOES_ON, LOST = 3, 0, -1


def paths(past=()):
    """Each path as its periods' (marker, on treatment, ending). Treatment can stop for good."""
    stopped = any(on for _, on, _ in past) and not past[-1][1]
    for marker in (0, 1):
        for on in (0,) if stopped else (0, 1):
            yield from ((*past, (marker, on, ending)) for ending in (1, 2, LOST))
            if len(past) + 1 < PERIODS:
                yield from paths((*past, (marker, on, GOES_ON)))


PATHS = list(paths())
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, len(PATHS))
ROWS = pd.DataFrame(
    (id, k, marker, on, max(ending, 0), f"{path[:k]}{marker}", WEIGHTS[id])
    for id, path in enumerate(PATHS)
    for k, (marker, on, ending) in enumerate(path)
).set_axis(["id", "period", "marker", "treated", "event", "past", "weight"], axis=1)
# A column for each subject, in which that subject's weight is nudged.
NUDGED = WEIGHTS[:, None] + 1e-20j * np.eye(len(PATHS))


@functools.cache
def mass(past, *now):
    """The weight of the subjects with this past, whose next period begins with `now`."""
    k = len(past)
    return NUDGED[[p[:k] == past and len(p) > k and p[k][: len(now)] == now for p in PATHS]].sum(0)


def g_formula(chance, reward, time, sustained, past=()):
    k, total = len(past), 0
    for marker in (0, 1) if k < time else ():
        observed = mass(past, marker, 1) / mass(past, marker)
        if not any(on for _, on, _ in past):
            on_chance = chance(k, [*(each[0] for each in past), marker], observed)
        else:
            on_chance = 1.0 if sustained else observed
        for on, share in ((0, 1 - on_chance), (1, on_chance)):
            if not np.any(share):
                continue
            risks = {c: mass(past, marker, on, c) / mass(past, marker, on) for c in (1, 2)}
            later = g_formula(chance, reward, time, sustained, (*past, (marker, on, GOES_ON)))
            value = sum(reward(c, k + 1) * risk for c, risk in risks.items())
            value = value + (1 - sum(risks.values())) * later
            total = total + mass(past, marker) / mass(past) * share * value
    return total


@functools.cache
def hazard_given_baseline(k, first):
    at_risk = [len(p) > k and p[0][0] == first and not any(x[1] for x in p[:k]) for p in PATHS]
    starts = [there and p[k][1] == 1 for there, p in zip(at_risk, PATHS, strict=True)]
    return NUDGED[starts].sum(0) / NUDGED[at_risk].sum(0)


def window(k, markers, observed):
    one, two = (hazard_given_baseline(each, markers[0]) for each in (1, 2))
    return [0.0, one / (one + (1 - one) * two), 1.0][k]


def when(k, markers, observed):
    return 0.0 if 1 not in markers else 1 / (markers.index(1) + 2 - k)


class TwiceIfHigh(msi.Rule):
    def hazard(self, observed, times, now):
        return np.where(now["marker"] == 1, 2 * observed, 0.3)


STRATEGIES = {
    "never": (msi.NeverTreat(), lambda k, markers, a: 0.0),
    "natural": (msi.NaturalCourse(), lambda k, markers, a: a),
    "scale": (msi.ScaleHazard(0.5), lambda k, markers, a: 1 - (1 - a) ** 0.5),
    "delay": (msi.DelayUntil(1), lambda k, markers, a: a * (k >= 1)),
    "stop": (msi.StopAfter(1), lambda k, markers, a: a * (k <= 1)),
    "by": (msi.TreatBy(1), lambda k, markers, a: a if k < 1 else 1.0),
    "by, last": (msi.TreatBy(2, last=1), lambda k, markers, a: [a, 0.5, 1.0][k]),
    "uniformly": (msi.TreatUniformly(0, 2), lambda k, markers, a: 1 / (3 - k)),
    "when": (msi.TreatWhen("marker == 1", within=1), when),
    "at once when": (msi.TreatWhen(lambda now: now["marker"] > 0), lambda k, m, a: float(m[-1])),
    "window": (msi.TreatInWindow(1.5, 0.5), window),
    "own": (TwiceIfHigh(), lambda k, m, a: 1 - ((1 - a) ** 2 if m[-1] else np.exp(-0.3))),
    "sustained": (msi.Sustained(msi.TreatBy(1)), lambda k, markers, a: a if k < 1 else 1.0),
    "sustained window": (msi.Sustained(msi.TreatInWindow(1.5, 0.5)), window),
    "by baseline": (
        msi.ByCovariates("marker_first", {0: msi.TreatBy(0), 1: msi.TreatInWindow(1.5, 0.5)}),
        lambda k, markers, a: window(k, markers, a) if markers[0] else 1.0,
    ),
}


@attrs.frozen
class Means(msi.Regression):
    table: pd.DataFrame

    def predict(self, covariates):
        return self.table.reindex(key_of(covariates), fill_value=0.0).to_numpy()


def key_of(covariates):
    return 2 * covariates["past"].array.codes.astype(int) + np.array(
        covariates.get("stopped_treatment", 0)
    )


class Saturated(msi.Regressor):
    def fit(self, covariates, outcomes, weights, groups, seed):
        sums = pd.DataFrame(np.column_stack([outcomes * weights[:, None], weights]))
        sums = sums.groupby(key_of(covariates)).sum()
        return Means(sums.iloc[:, :-1].div(sums.iloc[:, -1], axis=0))


def analysed(cohort, times):
    def strata(*names):
        return msi.get_learner("nelson_aalen", strata=names)

    learners = {
        "default": strata("past"),
        "censoring_after_treatment": strata("past", "stopped_treatment"),
    }
    return msi.estimate(
        cohort.with_history(first=["marker"]),
        {name: strategy for name, (strategy, _) in STRATEGIES.items()},
        times,
        outcome=1,
        learners=learners,
        regressor=Saturated(),
    )


@pytest.fixture(scope="module")
def results():
    rows = ROWS.astype({"past": "category"})
    cohort = msi.Cohort.from_periods(rows, time_varying=["marker", "past"], weights="weight")
    risk = analysed(cohort, [1, 2, 3])
    return {"risk": risk, "time lost": risk.for_estimand("time_lost", outcome=2)}


@pytest.mark.parametrize("name", STRATEGIES)
@pytest.mark.parametrize("estimand", ["risk", "time lost"])
def test_influence_values_are_derivatives_in_the_case_weights(results, estimand, name):
    table = results[estimand].to_frame().set_index(["intervention", "time"])
    for time in (1, 2, 3):

        def reward(cause, when, time=time):
            return (cause == 1) if estimand == "risk" else (cause == 2) * (time - when)

        value = g_formula(STRATEGIES[name][1], reward, time, name.startswith("sustained"))
        expected = value.real + WEIGHTS.sum() * value.imag / 1e-20
        found = results[estimand].influence_values(name)[time]
        np.testing.assert_allclose(found, expected, atol=1e-7)
        assert table.loc[(name, time), "plug_in"] == pytest.approx(value.real[0], abs=1e-9)
