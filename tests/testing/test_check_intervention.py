import math
import threading
from collections.abc import Callable

import attrs
import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv.testing import ContractError, check_intervention

CHOICES = {"a": msi.NeverTreat(), "b": msi.NaturalCourse(), "c": msi.TreatFromStart(1)}
OPTIONS = [
    ("never", {}),
    ("natural_course", {}),
    ("from_start", {"within": 30}),
    ("window", {"center": 0.8, "half_width": 0.3}),
    ("window", {"center": 0.8, "half_width": math.inf}),
    ("window", {"center": 2, "half_width": 3, "tau": 4}),
    ("smooth_window", {"center": 60, "half_width": 30}),
    ("at", {"time": 1}),
    ("scale_hazard", {"factor": 0.5}),
    ("scale_hazard", {"factor": 0}),
    ("delay_until", {"time": 2}),
    ("stop_after", {"time": 2}),
    ("by_covariates", {"rule": "group", "choices": CHOICES}),
    ("uniformly", {"start": 1, "end": 3}),
    ("by", {"time": 3, "last": 1}),
    ("when", {"condition": "age > 50", "within": 2}),
    ("sustained", {"intervention": msi.TreatFromStart(1)}),
    ("no_start_after", {"time": 2}),
    ("assign", {"treatment": "A"}),
    ("discontinue", {"between": (1, 2)}),
    ("switch_to", {"treatment": "B", "when": "age > 50", "within": 1}),
    ("sustained", {"intervention": msi.Assign("A"), "unless": "age > 80"}),
    ("sustained", {"intervention": msi.Assign("A"), "then": msi.Discontinue(between=(1, 1))}),
]


@pytest.mark.parametrize(("name", "options"), OPTIONS)
def test_a_built_in_intervention_passes(name, options):
    assert check_intervention(msi.get_intervention(name, **options)) is None


def test_every_built_in_intervention_is_checked():
    assert set(msi.plugins().query("plugin == 'msinterv'").name) == {name for name, _ in OPTIONS}


def above_the_others(now):
    return now["age"] > now["age"].mean()


@pytest.mark.parametrize(
    ("options", "blamed"),
    [
        ({"unless": above_the_others}, "The condition in unless="),
        ({"then": msi.Discontinue(when=above_the_others, within=1)}, "The rule Discontinue"),
    ],
)
def test_the_conditions_within_sustained_are_checked(options, blamed):
    with pytest.raises(AssertionError, match=f"{blamed} .* depends on the other rows"):
        check_intervention(msi.Sustained(msi.Assign("A"), **options))


def test_a_rule_can_be_checked_on_its_own_covariates():
    rule = msi.ByCovariates(lambda x: x.bmi > 25, {True: CHOICES["a"], False: CHOICES["c"]})
    with pytest.raises(ContractError, match="bmi"):
        check_intervention(rule)
    check_intervention(rule, covariates=pd.DataFrame({"bmi": [20, 30]}))


@attrs.frozen
class Custom(msi.Intervention):
    curve: Callable
    slope: Callable = lambda untreated, direction: None

    def transform(self, untreated, times, covariates):
        return self.curve(untreated, times)

    def derivative(self, untreated, direction, times, covariates):
        return self.slope(untreated, direction)


def delayed_by_a_step(untreated, times):
    return np.column_stack([np.ones(len(untreated)), untreated[:, :-1]])


@pytest.mark.parametrize(
    "sound",
    [
        Custom(lambda g, t: g**0.5),
        Custom(lambda g, t: g**2, lambda g, direction: 2 * g * direction),
        Custom(lambda g, t: np.maximum(g, 0.4)),
    ],
)
def test_a_sound_transform_passes(sound):
    assert check_intervention(sound) is None


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (Custom(lambda g, t: 1.2 * g), "goes above 1"),
        (Custom(lambda g, t: 2 * g - 1), "goes below 0"),
        (Custom(lambda g, t: 1 - g), "rises at time"),
        (Custom(lambda g, t: g[:, 1:]), "shape"),
        (Custom(lambda g, t: None), "NoneType"),
        (Custom(lambda g, t: g * g / g), r"missing or infinite.*reach 0"),
        (Custom(lambda g, t: g * (t < 1)), "where the data have none"),
        (Custom(lambda g, t: g * (t < 30)), "where the data have none"),
        (Custom(lambda g, t: g * np.exp(-t)), "where the data have none"),
        (Custom(delayed_by_a_step), "where the data have none"),
        (Custom(lambda g, t: g.round(2)), "not a smooth function"),
        (Custom(lambda g, t: g.astype(np.float32)), "not a smooth function"),
        (Custom(lambda g, t: g * g.mean(axis=0)), "depends on the other subjects"),
        (Custom(lambda g, t: g ** np.random.default_rng().random()), "asked twice"),
        (Custom(lambda g, t: g**2, lambda g, d: g * d), "wrong `derivative`"),
        (Custom(lambda g, t: g**2, lambda g, d: 2.001 * g * d), "wrong `derivative`"),
        (Custom(lambda g, t: g**2, lambda g, d: d * np.nan), "wrong `derivative`"),
        (Custom(lambda g, t, lock=threading.Lock(): g), "cannot be pickled"),  # noqa: B008
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_intervention_is_rejected_with_what_is_wrong(fault, message):
    with pytest.raises(AssertionError, match=f"The intervention Custom .*{message}"):
        check_intervention(fault)


def test_forced_treatment_passes_once_it_is_declared():
    class Declared(Custom):
        has_influence_function = False

    assert check_intervention(Declared(lambda g, t: g * (t < 1))) is None


def test_a_false_claim_to_leave_subjects_alone_is_rejected():
    class Inherited(msi.NaturalCourse):
        def transform(self, untreated, times, covariates):
            return untreated**2

    with pytest.raises(ContractError, match="whom it `leaves_alone`"):
        check_intervention(Inherited())
