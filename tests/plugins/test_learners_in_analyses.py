import pickle

import attrs
import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msinterv as msi
from msinterv.datasets import stanford
from msinterv.simulation import Scenario
from stay_examples import curves, simulated_stays

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")

EARLY = {"early": msi.TreatFromStart(30)}


@pytest.mark.filterwarnings("ignore:.*certain of a transition")
@pytest.mark.parametrize("name", ["cox", "nelson_aalen"])
def test_time_since_treatment_gets_the_plug_in_right_when_the_hazard_runs_on_it(name):
    def after(time, entry_time):
        return 3 * (time - entry_time)

    cohort = Scenario(
        {"treatment": 1.0, "event": 0.2, "event_after_treatment": after, "censoring": 0.2}
    ).cohort(8000, seed=0)
    starts = np.linspace(0.9005, 1.0995, 200)
    alive = np.average(np.exp(-0.2 * starts - 1.5 * (1.5 - starts) ** 2), weights=np.exp(-starts))

    def error(time_scale):
        result = msi.estimate(
            cohort,
            {"late": msi.TreatInWindow(1, 0.1)},
            times=[1.5],
            grid=60,
            learners=msi.get_learner(name, time_scale=time_scale),
        )
        return abs(result.to_frame().plug_in.item() - (1 - alive))

    # The plug-in's standard deviation is under 0.01.
    assert error("entry") < 0.025 < error("baseline")


def test_separation_reaches_the_user_with_the_role_and_the_covariate():
    with pytest.warns(msi.WorkingModelWarning, match="'censoring'.*separated by 'surgery"):
        result = msi.estimate(stanford(), EARLY, times=[90])
    assert np.isfinite(result.to_frame().se).all()


def test_a_learner_without_delayed_entry_is_refused_for_the_later_states():
    with pytest.raises(msi.DataError, match=r"delayed entry.*event_after_treatment"):
        msi.estimate(stanford(), EARLY, times=[90], learners="sksurv")


def test_a_learner_registered_at_run_time_works_in_worker_processes():
    @attrs.frozen
    class Local(msi.Learner):
        def fit(self, stays, seed):
            return msi.get_learner("nelson_aalen").fit(stays, seed)

    class Notebook:
        @msi.hookimpl
        def msinterv_learners(self):
            return {"local": Local}

    def estimates(learner, n_jobs):
        result = msi.estimate(stanford(), EARLY, times=[90], learners=learner, n_jobs=n_jobs)
        return result.to_frame()[["one_step", "se"]]

    name = msi.register(Notebook)
    try:
        with joblib.parallel_config(backend="loky"):
            assert_allclose(estimates("local", 2), estimates("nelson_aalen", 1))
    finally:
        msi.unregister(name)


def test_a_start_registered_at_run_time_travels_with_the_booster():
    class Notebook:
        @msi.hookimpl
        def msinterv_learners(self):
            return {"local": lambda: msi.get_learner("cox", penalty=0.5)}

    name = msi.register(Notebook)
    try:
        sent = pickle.dumps(msi.get_learner("boosting", start="local", max_rounds=0))
    finally:
        # A worker process has never heard of it.
        msi.unregister(name)
    stays = simulated_stays()
    found, expected = (
        curves(learner.fit(stays, 0), stays.covariates, 0, [1])
        for learner in (pickle.loads(sent), msi.get_learner("cox", penalty=0.5))
    )
    assert_allclose(found, expected)


@pytest.mark.parametrize("changing", [(), ["marker"]])
@pytest.mark.parametrize(
    "learner",
    [
        "cox",
        "boosting",
        msi.get_learner("cox", formula="x * entry_time + cr(entry_time, df=3)"),
        msi.get_learner("lifelines", formula="x + entry_time"),
    ],
)
def test_treatment_at_baseline_brings_no_word_of_entry_time(learner, changing):
    random = np.random.default_rng(0)
    subject, start = np.divmod(np.arange(300), 2)
    columns = {
        "id": subject,
        "start": start,
        "stop": start + np.where(start, random.random(300), 1),
    }
    rows = pd.DataFrame(columns).assign(
        event=start * (random.random(300) < 0.6),
        treated=subject % 2,
        x=random.normal(size=150)[subject],
        marker=random.normal(size=300),
    )
    cohort = msi.Cohort.from_intervals(
        rows, treated="treated", covariates=["x"], time_varying=changing
    )
    strategies = {"treated": msi.TreatBy(0)}
    result = msi.estimate(cohort, strategies, [1.5], learners=learner, folds=1)
    assert not [each for each in result.warnings if "entry_time" in str(each)]
    assert result.working_models["censoring_after_treatment"].summary().size
