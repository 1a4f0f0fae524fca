import numpy as np
import pytest

import msinterv as msi
from msinterv import datasets
from msinterv.simulation import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

STRATEGIES = {"never": msi.NeverTreat(), "early": msi.TreatFromStart(within=30)}


@pytest.fixture(scope="module")
def nonlinear():
    def score(L):
        return 1.5 * (np.abs(L) - 1)

    return Scenario(
        {
            "treatment": lambda L: 0.4 * np.exp(0.8 * score(L)),
            "event": lambda L: 0.3 * np.exp(score(L)),
            "event_after_treatment": lambda L: 0.3 * np.exp(score(L) - 0.5),
            "censoring": 0.2,
        },
        covariates=lambda rng, n: {"L": rng.uniform(-2, 2, n)},
    )


@pytest.mark.parametrize(("learner", "seeds"), [("boosting", 2), ("super_learner", 1)])
def test_the_stanford_patients_are_enough(learner, seeds):
    cohort = datasets.stanford()
    for seed in range(seeds):
        result = msi.estimate(cohort, STRATEGIES, times=[90, 365], learners=learner, seed=seed)
        table = result.to_frame()
        assert np.isfinite(table[["one_step", "plug_in", "se"]]).all(axis=None)
        assert (table["se"] > 0).all()


def test_boosting_removes_confounding_that_cox_models_leave(nonlinear):
    cohort = nonlinear.cohort(6000, seed=0)
    # The mean of 1 - exp(-2 * hazard) over |L|, which is uniform on (0, 2).
    truth = np.mean(-np.expm1(-0.6 * np.exp(1.5 * (np.linspace(0, 2, 10001) - 1))))
    never = {"never": msi.NeverTreat()}
    boosted, cox = (
        msi.estimate(cohort, never, times=[2], learners=learner, folds=2).to_frame().iloc[0]
        for learner in ("boosting", "cox")
    )
    assert abs(boosted["estimate"] - truth) < 3 * boosted["se"]
    assert abs(cox["estimate"] - truth) > 4 * cox["se"]


def test_the_number_of_workers_changes_nothing(nonlinear):
    cohort, early = nonlinear.cohort(400, seed=0), {"early": msi.TreatFromStart(within=1)}
    one, two = (
        msi.estimate(cohort, early, times=[2], learners="boosting", folds=2, n_jobs=n).to_frame()
        for n in (1, 2)
    )
    assert one.equals(two)
