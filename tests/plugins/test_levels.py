"""A number that is used as a category has the cohort's levels, in every state and fold."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msinterv as msi

BY_STAGE = msi.get_learner("cox", formula="C(stage)")
EARLY = {"early": msi.TreatFromStart(0.4)}

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")


def staged(untreated_stage, kind=float):
    """A simulated cohort in which nobody in one stage is treated."""
    random = np.random.default_rng(0)
    stage = random.integers(1, 4, 300)
    treated = (stage != untreated_stage) & (random.random(300) < 0.5)
    columns = {
        "stage": pd.Series(stage).astype(kind),
        "time": random.exponential(1 / stage) + 0.5,
        "event": random.random(300) < 0.7,
        "tx": np.where(treated, np.arange(300) % 4 / 10, np.nan),
    }
    return msi.Cohort.from_frame(
        pd.DataFrame(columns), time="time", event="event", treatment_time="tx", covariates=["stage"]
    )


def analysed(cohort, learner, **options):
    learners = {"default": "nelson_aalen", "event_after_treatment": learner}
    with pytest.warns(msi.WorkingModelWarning, match="'event_after_treatment'.*stage") as shown:
        result = msi.estimate(cohort, EARLY, [1], learners=learners, folds=1, **options)
    assert {str(each.message) for each in shown} == set(map(str, result.warnings))
    return result.to_frame()["one_step"]


@pytest.mark.parametrize(
    "learner",
    [
        BY_STAGE,
        msi.get_learner("nelson_aalen", strata="stage"),
        msi.get_learner("cox", strata=["stage", "entry_time"], formula="1"),
        msi.get_learner("boosting", start=BY_STAGE, max_rounds=0),
        msi.get_learner("super_learner", library=[BY_STAGE]),
        msi.get_learner("lifelines", fitter="WeibullAFTFitter", formula="C(stage)"),
    ],
)
@pytest.mark.parametrize("stage", [1, 3])
def test_a_number_that_one_state_never_sees_gives_a_categorys_warning_and_estimate(learner, stage):
    assert_allclose(analysed(staged(stage), learner), analysed(staged(stage, "category"), learner))


def test_the_warning_comes_back_from_worker_processes():
    with joblib.parallel_config(backend="loky"):
        found = analysed(staged(3), BY_STAGE, n_jobs=2)
    assert_allclose(found, analysed(staged(3), BY_STAGE))


def test_a_changing_number_that_one_fold_never_sees_is_among_the_warnings():
    rows = msi.simulation.marker_scenario(periods=True).frame(150, 0).query("period < 3")
    rows = rows.assign(grade=np.where(rows["id"] == 5, 9, rows["marker"] > 0))
    cohort = msi.Cohort.from_periods(rows, time_varying=["grade"])
    learners = {"default": "nelson_aalen", "treatment": msi.get_learner("cox", formula="C(grade)")}
    with pytest.warns(msi.WorkingModelWarning):
        result = msi.estimate(cohort, {"never": "never"}, [3], learners=learners, folds=2)
    assert any("constant" in str(each) and "[T.9.0]" in str(each) for each in result.warnings)
