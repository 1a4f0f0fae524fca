"""With two drugs in periods too, influence values are derivatives of the g-formula.

The cohort holds every possible path once, with an arbitrary case weight, and every model is
saturated. The g-formula is written out, and differentiated in each weight by a complex step.
"""

import functools

import attrs
import numpy as np
import pandas as pd
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

PERIODS, GOES_ON, EVENT, LOST, LABELS = 3, 0, 1, -1, ("none", "A", "B")


def paths(past=()):
    """Each path as its periods' (marker, treatment, ending)."""
    for now in ((marker, label) for marker in (0, 1) for label in LABELS):
        yield from ((*past, (*now, ending)) for ending in (EVENT, LOST))
        if len(past) + 1 < PERIODS:
            yield from paths((*past, (*now, GOES_ON)))


PATHS = list(paths())
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, len(PATHS))
ROWS = pd.DataFrame(
    (id, k, marker, label, max(ending, 0), f"{path[:k]}{marker}", WEIGHTS[id])
    for id, path in enumerate(PATHS)
    for k, (marker, label, ending) in enumerate(path)
).set_axis(["id", "period", "marker", "drug", "event", "past", "weight"], axis=1)
# An admission at the end of a period is what sets the next one's marker.
ROWS["admitted"] = ROWS.groupby("id")["marker"].shift(-1, fill_value=0)
NUDGED = WEIGHTS[:, None] + 1e-20j * np.eye(len(PATHS))


@functools.cache
def mass(past, *now):
    """The weight of the subjects with this past, whose next period begins with `now`."""
    k = len(past)
    return NUDGED[[p[:k] == past and len(p) > k and p[k][: len(now)] == now for p in PATHS]].sum(0)


def g_formula(policy, time, what, past=()):
    """`policy` maps the markers, the past treatments and the observed chances to its own."""
    total, held = 0, [each[1] for each in past]
    for marker in (0, 1) if len(past) < time else ():
        if what == "first admission" and past and marker:
            continue
        observed = {label: mass(past, marker, label) / mass(past, marker) for label in LABELS}
        for label, share in policy([*(each[0] for each in past), marker], held, observed).items():
            if not np.any(share):
                continue
            risk = mass(past, marker, label, EVENT) / mass(past, marker, label)
            onward = (*past, (marker, label, GOES_ON))
            later = g_formula(policy, time, what, onward)
            now = mass(onward, 1) / mass(past, marker, label) if "admission" in what else risk
            total = total + mass(past, marker) / mass(past) * share * (now + (1 - risk) * later)
    return total


def scaled(observed, held, factors):
    """Each changed move's hazard, against staying, is scaled. The others keep their chance."""
    odds = {to: (1 + observed[to] / observed[held]) ** f - 1 for to, f in factors.items()}
    stay = sum(observed[each] for each in (held, *odds)) / (1 + sum(odds.values()))
    return observed | {held: stay} | {to: stay * each for to, each in odds.items()}


def on_a(later):
    return lambda markers, held, observed: later(markers, held, observed) if held else {"A": 1}


def moving(to, chance):
    def later(markers, held, observed):
        return {to: 1} if held[-1] == to else {to: chance(markers), "A": 1 - chance(markers)}

    return on_a(later)


def in_two_periods_of_the_marker(markers):
    """The rule's condition counts from the start of A, and the first period's drug is assigned."""
    return 0 if 1 not in markers else 1 / (markers.index(1) + 3 - len(markers))


def stop_a_at_2(markers, held, observed):
    if len(held) == 0 or held[-1] == "none":
        return observed
    either = observed[held[-1]] + observed["none"]
    return observed | {held[-1]: either * (len(held) < 2), "none": either * (len(held) == 2)}


def first_start(markers, held, observed):
    started = any(each != "none" for each in held)
    return observed if started else scaled(observed, "none", {"A": 2, "B": 0})


A = msi.Assign("A")
STRATEGIES = {
    "assign": (A, on_a(lambda markers, held, observed: observed)),
    "assign none": (msi.Assign("none"), lambda m, held, a: a if held else {"none": 1}),
    "sustained": (msi.Sustained(msi.Assign("B")), lambda *_: {"B": 1}),
    "sustained none": (msi.Sustained(msi.Assign("none")), lambda *_: {"none": 1}),
    "unless": (
        msi.Sustained(A, unless="marker == 1"),
        on_a(lambda markers, held, observed: observed if 1 in markers else {"A": 1}),
    ),
    "then stop": (
        msi.Sustained(A, then=msi.Discontinue(between=(1, 2))),
        moving("none", lambda markers: 1 / (4 - len(markers))),
    ),
    "then switch": (
        msi.Sustained(A, then=msi.SwitchTo("B", when="marker == 1", within=1)),
        moving("B", in_two_periods_of_the_marker),
    ),
    "stop alone": (msi.Discontinue(between=(2, 2)), stop_a_at_2),
    "one move": (
        {("A", "none"): msi.ScaleHazard(3)},
        lambda m, held, a: scaled(a, "A", {"none": 3}) if held[-1:] == ["A"] else a,
    ),
    "a circle of moves": (
        {
            ("A", "none"): msi.ScaleHazard(0.5),
            ("A", "B"): msi.ScaleHazard(2),
            ("B", "A"): msi.ScaleHazard(3),
        },
        lambda m, held, a: (
            scaled(a, held[-1], {"none": 0.5, "B": 2} if held[-1] == "A" else {"A": 3})
            if held[-1:] in (["A"], ["B"])
            else a
        ),
    ),
    "first start": ({"treatment:A": msi.ScaleHazard(2), "treatment:B": "never"}, first_start),
}


@attrs.frozen
class Means(msi.Regression):
    table: pd.DataFrame

    def predict(self, covariates):
        return self.table.reindex(covariates["past"].array.codes, fill_value=0.0).to_numpy()


class Saturated(msi.Regressor):
    def fit(self, covariates, outcomes, weights, groups, seed):
        sums = pd.DataFrame(np.column_stack([outcomes * weights[:, None], weights]))
        sums = sums.groupby(covariates["past"].array.codes).sum()
        return Means(sums.iloc[:, :-1].div(sums.iloc[:, -1], axis=0))


@pytest.fixture(scope="module")
def results():
    cohort = msi.Cohort.from_periods(
        ROWS.astype({"past": "category"}),
        treatment="drug",
        time_varying=["marker", "past"],
        recurrent=["admitted"],
        weights="weight",
    )
    learners = {
        "default": msi.get_learner("nelson_aalen", strata=["past"]),
        "censoring_after_treatment": msi.get_learner("nelson_aalen", strata=["past", "drug"]),
    }
    chosen = {name: strategy for name, (strategy, _) in STRATEGIES.items()}
    risk = msi.estimate(cohort, chosen, [1, 2, 3], learners=learners, regressor=Saturated())
    return {
        "risk": risk,
        "admissions": risk.for_estimand("mean_count"),
        "first admission": risk.for_estimand("risk", outcome="admitted"),
        "admission rate": risk.for_estimand("while_alive"),
    }


@pytest.mark.parametrize("name", STRATEGIES)
@pytest.mark.parametrize("what", ["risk", "admissions", "first admission", "admission rate"])
def test_influence_values_are_derivatives_in_the_case_weights(results, what, name):
    result, policy = results[what], STRATEGIES[name][1]
    table = result.to_frame().set_index(["intervention", "time"])
    for time in (1, 2, 3):
        value = g_formula(policy, time, what)
        if what == "admission rate":
            value = value / sum(1 - g_formula(policy, each, "risk") for each in range(time))
        expected = value.real + WEIGHTS.sum() * value.imag / 1e-20
        np.testing.assert_allclose(result.influence_values(name)[time], expected, atol=1e-7)
        assert table.loc[(name, time), "plug_in"] == pytest.approx(value.real[0], abs=1e-9)
