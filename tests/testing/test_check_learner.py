from collections.abc import Callable

import attrs
import lifelines
import numpy as np
import pandas as pd
import pytest
from sksurv.ensemble import RandomSurvivalForest

import msinterv as msi
from msinterv.testing import ContractError, check_learner

OPTIONS = [
    ("nelson_aalen", {}),
    ("nelson_aalen", {"strata": ["group", "entry_time"], "time_scale": "entry"}),
    ("cox", {}),
    ("cox", {"strata": "group", "penalty": 0.1, "time_scale": "entry"}),
    ("cox", {"formula": "bs(age, df=4) + group * entry_time"}),
    ("logistic", {}),
    ("boosting", {}),
    ("super_learner", {}),
    ("lifelines", {}),
    ("lifelines", {"fitter": lifelines.WeibullAFTFitter()}),
    ("lifelines", {"fitter": "AalenAdditiveFitter"}),
    ("sksurv", {"estimator": RandomSurvivalForest(5, min_samples_leaf=15)}),
]


@pytest.mark.parametrize(("name", "options"), OPTIONS)
def test_a_built_in_learner_passes(name, options):
    assert check_learner(msi.get_learner(name, **options)) is None


def test_every_built_in_learner_is_checked():
    bundled = msi.plugins().query("plugin == 'msinterv_learners' and kind == 'learner'").name
    assert set(bundled) == {name for name, _ in OPTIONS}


def test_a_learner_that_needs_its_own_covariates_can_have_them():
    learner = msi.get_learner("cox", formula="bmi + sex")
    with pytest.raises(ContractError, match="'bmi'"):
        check_learner(learner)
    check_learner(learner, covariates=pd.DataFrame({"bmi": [20, 25, 31], "sex": list("fmf")}))


@attrs.frozen
class Spoilt(msi.Learner):
    """Cox, with a fault in what it is fitted to or in what it predicts."""

    stays: Callable = lambda stays: stays
    curves: Callable = lambda right, entry, times: right(entry, times)

    def fit(self, stays, seed):
        return SpoiltHazard(msi.get_learner("cox").fit(self.stays(stays), seed), self.curves)


@attrs.frozen
class SpoiltHazard(msi.Hazard):
    right: msi.Hazard
    curves: Callable

    def cumulative(self, covariates, entry, times):
        return self.curves(self.right.for_subjects(covariates), entry, times)


def from_baseline(stays):
    return attrs.evolve(stays, entry=0 * stays.entry, delayed_entry=False)


def changing(stays):
    stays.weights[:] = 2
    return stays


def failing_when_small(stays):
    return stays.take(np.arange(max(len(stays), 2)))


def markov(stays):
    return attrs.evolve(stays, delayed_entry=False)


def jittered(stays):
    return attrs.evolve(stays, weights=np.random.default_rng().uniform(1, 1.01, len(stays)))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (Spoilt(from_baseline), "ignores delayed entry in fitting"),
        (Spoilt(lambda s: attrs.evolve(s, weights=np.ones(len(s)))), "ignores the case weights"),
        (Spoilt(lambda s: attrs.evolve(s, preempted=s.event & False)), "`preempted` stay is not"),
        (Spoilt(lambda s: s.take(s.event)), "must recover a constant hazard"),
        (Spoilt(changing), "changed the stays"),
        (Spoilt(jittered), "different fits for the same stays"),
        (Spoilt(failing_when_small), "raised IndexError on one stay"),
        (Spoilt(curves=lambda f, e, t: f(e, t) * np.exp(-t)), "cumulative hazard that decreases"),
        (Spoilt(curves=lambda f, e, t: f(0 * e, t)), "ignores delayed entry in prediction"),
        (
            Spoilt(markov, lambda f, e, t: f(0 * e, t) * (t >= e[:, None])),
            "ignores delayed entry in prediction",
        ),
        (Spoilt(curves=lambda f, e, t: f(e, t) * (t > e[:, None])), "day of entry counts"),
        (Spoilt(curves=lambda f, e, t: f(e, t).T), r"\(subjects, steps\)"),
        (Spoilt(curves=lambda f, e, t: np.where(t > 3, np.inf, f(e, t))), "infinite"),
        (Spoilt(curves=lambda f, e, t: f(e, t) - f(e, t[:1])), "depends on the other times"),
        (Spoilt(curves=lambda f, e, t: np.sort(f(e, t), 0)), "depends on the other subjects"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_learner_is_rejected_with_what_is_wrong(fault, message):
    with pytest.raises(AssertionError, match=f"The learner Spoilt .*{message}"):
        check_learner(fault)


def test_a_shortcut_for_periods_that_disagrees_is_rejected(monkeypatch):
    def until_then(self, covariates, times):
        return self.cumulative(covariates, 0 * times, np.sort(times))[:, -1]

    monkeypatch.setattr(SpoiltHazard, "at_own_times", until_then)
    with pytest.raises(ContractError, match="`at_own_times` that disagrees"):
        check_learner(Spoilt())


def test_the_frame_of_those_faults_is_itself_sound():
    assert check_learner(Spoilt()) is None


def test_a_learner_may_declare_that_it_cannot_take_delayed_entry():
    class Honest(Spoilt):
        handles_delayed_entry = False

    assert check_learner(Honest(from_baseline)) is None


def test_a_learner_that_is_its_own_hazard_is_rejected():
    class Reused(msi.Learner, msi.Hazard):
        def fit(self, stays, seed):
            self.latest = msi.get_learner("nelson_aalen").fit(stays, seed)
            return self

        def cumulative(self, covariates, entry, times):
            return self.latest.cumulative(covariates, entry, times)

    with pytest.raises(ContractError, match="changed an earlier fit"):
        check_learner(Reused())


@pytest.mark.parametrize(("name", "options"), [OPTIONS[each] for each in (1, 4, 5, 6)])
def test_a_built_in_learner_passes_on_split_rows(name, options):
    assert check_learner(msi.get_learner(name, **options), split=True) is None


def test_a_learner_that_knows_nothing_of_split_rows_fails_only_if_asked():
    def unaware(stays):
        known = stays.covariates.drop(columns="entry_time", errors="ignore")
        return attrs.evolve(stays, covariates=known, split=False)

    assert check_learner(Spoilt(unaware)) is None
    with pytest.raises(ContractError, match="depends on where a row begins"):
        check_learner(Spoilt(unaware), split=True)
