"""What `estimate` refuses, and what it warns of."""

import warnings

import attrs
import numpy as np
import pandas as pd
import pytest

import msinterv as msi
import uncensored
from msinterv.simulation import paper_scenario

NEVER = {"never": msi.NeverTreat()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cohort": pd.DataFrame()}, "Cohort.from_frame"),
        ({"interventions": [msi.NeverTreat()]}, "Give each intervention a name"),
        ({"interventions": {"a": msi.NeverTreat}}, "Pass an instance"),
        ({"interventions": {"a": {("treated", "untreated"): "never"}}}, "no transition from"),
        ({"interventions": {"a": {"treatment": "never", "event": "never"}}}, "two exits"),
        ({"interventions": {"a": msi.TreatInWindow(1500, 1)}}, r"\[1499, 1501\].*from 1 to 310"),
        ({"times": [90, 2000]}, "last time that can be estimated is 1800"),
        ({"times": [-1]}, "times must be"),
        ({"times": []}, "times must be"),
        ({"times": [np.nan]}, "times must be"),
        ({"times": pd.to_datetime(["1970-01-31"])}, "times must be"),
        ({"estimand": "rsik"}, "Did you mean 'risk'"),
        ({"outcome": "death"}, "no state 'death'"),
        ({"learners": "coxx"}, "Did you mean 'cox'"),
        ({"learners": {"censor": "cox"}}, "Did you mean 'censoring'"),
        ({"by": "sugery"}, "Did you mean 'surgery'"),
        ({"by": "age"}, "coarser column"),
        ({"folds": 0}, "folds must be a whole number"),
        ({"folds": 200}, "103 subjects cannot be split"),
        ({"repeats": 3}, "needs folds="),
        ({"grid": "fine"}, "grid must be"),
        ({"level": 95}, "as in 0.95"),
        ({"max_weight": 0.5}, "at least 1"),
        ({"frailty": 1.0}, "GammaFrailty"),
        ({"seed": -1}, "seed must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_a_mistake_is_named(options, message):
    arguments = {"cohort": msi.datasets.stanford(), "interventions": NEVER, "times": [90]}
    with pytest.raises(msi.DataError, match=message):
        msi.estimate(**arguments | options)


def test_a_learner_without_delayed_entry_is_refused_before_any_fitting():
    class FromZero(msi.Learner):
        handles_delayed_entry = False

        def fit(self, stays, seed):
            raise AssertionError("fitted")

    with pytest.raises(msi.DataError, match=r"FromZero.*delayed entry.*event_after_treatment"):
        msi.estimate(uncensored.cohort(), NEVER, [1], learners=FromZero())


@pytest.mark.parametrize(
    ("hazard", "message"),
    [
        (lambda entry, times: np.exp(-times) + 0 * entry, "decreases"),
        (lambda entry, times: times + 0 * entry, "above 0 before the subject enters"),
        (lambda entry, times: times * entry * np.nan, "missing or infinite"),
        (lambda entry, times: times, "has the shape"),
    ],
)
def test_a_broken_hazard_is_named_with_its_role(hazard, message):
    class Broken(msi.Learner, msi.Hazard):
        def fit(self, stays, seed):
            return self

        def cumulative(self, covariates, entry, times):
            return hazard(entry[:, None], times)

    with pytest.raises(msi.PluginError, match=f"Broken.*'event_after_treatment'.*{message}"):
        msi.estimate(
            uncensored.cohort(),
            uncensored.INTERVENTIONS,
            [1],
            learners={"event_after_treatment": Broken()},
        )


def test_a_subclass_with_its_own_transform_does_not_inherit_a_derivative():
    @attrs.frozen
    class Halve(msi.ScaleHazard):
        def transform(self, untreated, times, covariates):
            return untreated**0.5

    interventions = {"own": Halve(3), "built in": msi.ScaleHazard(0.5)}
    errors = msi.estimate(uncensored.cohort(), interventions, [1]).to_frame()["se"]
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)


def test_stanford_warns_that_two_untreated_patients_remain_at_a_year():
    cohort = msi.datasets.stanford(covariates=["age"])
    with pytest.warns(msi.SupportWarning, match="'never'.* 365 days only 2 untreated") as caught:
        result = msi.estimate(cohort, NEVER, [90, 365])
    assert caught[0].filename == __file__
    assert "time 90" not in str(caught[0].message)
    assert [str(each) for each in result.warnings] == [str(each.message) for each in caught]


@pytest.mark.parametrize("seed", range(5))
def test_the_papers_simulation_gives_no_warning(seed):
    interventions = NEVER | {
        "window": msi.TreatInWindow(0.8, 0.3),
        "early": msi.TreatFromStart(0.3),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not msi.estimate(paper_scenario().cohort(600, seed), interventions, [1, 2]).warnings


def test_censoring_survival_near_zero_gets_a_warning():
    frame = pd.DataFrame({"time": np.repeat([1, 2, 3], [970, 15, 15]), "treatment_time": np.nan})
    cohort = msi.Cohort.from_frame(frame.assign(event=frame["time"] == 2))
    with pytest.warns(msi.SupportWarning, match="by time 2 the censoring survival falls to 0.03"):
        msi.estimate(cohort, NEVER, [2], learners="nelson_aalen")


def test_a_working_models_note_names_it():
    frame = uncensored.frame().assign(twice=lambda frame: 2 * frame["x"])
    cohort = msi.Cohort.from_frame(frame, covariates=["x", "twice"])
    with pytest.warns(msi.WorkingModelWarning) as caught:
        msi.estimate(cohort, NEVER, [1])
    assert any("'treatment'" in str(w.message) and "twice" in str(w.message) for w in caught)


def test_few_clusters_get_a_warning():
    with pytest.warns(msi.SupportWarning, match="only 2 clusters"):
        msi.estimate(uncensored.cohort(cluster="site"), NEVER, [1])


def test_a_subgroup_of_one_cluster_has_no_standard_error_and_says_so():
    with pytest.warns(msi.SupportWarning) as caught:
        result = msi.estimate(uncensored.cohort(cluster="site"), NEVER, [1], by="site")
    assert result.to_frame()["se"].isna().all()
    (message,) = (str(each.message) for each in caught if "no standard error" in str(each.message))
    assert "'never' where site is 'north'" in message
