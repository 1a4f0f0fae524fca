import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import msinterv as msi
from analysis_examples import estimate, influence
from display_examples import FIVE_STATES, cohort, frame, walked
from msinterv.testing import ContractError, check_learner


@attrs.frozen
class Wrapped(msi.Hazard):
    """Another hazard's curves, with whatever is said of their proportions."""

    inner: msi.Hazard
    says: object
    asked: list

    def cumulative(self, covariates, entry, times):
        self.asked.append(entry.size * times.size)
        return self.inner.cumulative(covariates, entry, times)

    def proportional(self, covariates):
        return self.says(self.inner.proportional(covariates))


@attrs.frozen
class Wrapping(msi.Learner):
    inner: msi.Learner
    says: object = lambda found: None
    asked: list = attrs.field(factory=list)
    fitted: list = attrs.field(factory=list)

    def fit(self, stays, seed):
        self.fitted.append(stays.role)
        return Wrapped(self.inner.fit(stays, seed), self.says, self.asked)


def in_months():
    data = frame()
    data[["time", "treatment_time"]] = np.ceil(data[["time", "treatment_time"]] * 6) / 6
    return msi.Cohort.from_frame(data, covariates=["age", "sex"], ties="treatment_last")


@pytest.mark.parametrize("read", [cohort, in_months])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("cox", {}),
        ("cox", {"strata": "sex", "time_scale": "entry"}),
        ("cox", {"formula": "age * entry_time + sex"}),
        ("cox", {"formula": "bs(age, df=3) + I(entry_time**2)"}),
        ("nelson_aalen", {"strata": ["sex", "entry_time"]}),
    ],
)
def test_the_shortcut_gives_what_each_subjects_own_curves_give(read, name, options):
    learner, strategies = (
        msi.get_learner(name, **options),
        {"early": msi.TreatFromStart(1), "as is": "natural_course"},
    )
    quick, plain = (
        influence(estimate(read(), strategies, [0.5, 2], learners=each, grid=30, folds=2))
        for each in (learner, Wrapping(learner))
    )
    assert_allclose(quick, plain, rtol=1e-9, atol=1e-11)


def test_proportional_hazards_are_asked_for_no_more_as_the_cohort_grows():
    def asked(subjects):
        learner = Wrapping(msi.get_learner("cox"), lambda found: found)
        strategy = {("progressed", "treated late"): msi.TreatFromStart(1)}
        result = estimate(
            walked(FIVE_STATES, subjects), {"": strategy}, [2], learners=learner, grid=20
        )
        return sum(learner.asked) / len(result.grid) ** 2

    assert asked(2000) < 1.5 * asked(200)


def test_never_treating_fits_no_model_after_treatment_until_it_is_looked_at():
    after = Wrapping(msi.get_learner("cox"))
    learners = {"event_after_treatment": after, "censoring_after_treatment": after}
    result = estimate(cohort(), {"never": msi.NeverTreat()}, [2], learners=learners)
    repr(result), result.to_frame(curve=True)
    assert not after.fitted
    hazard = result.working_models["event_after_treatment"].fits[0, 0]
    assert after.fitted == ["event_after_treatment"]
    eager = estimate(cohort(), {"early": msi.TreatFromStart(1)}, [2])
    assert hazard.inner.summary().equals(eager.working_models["event_after_treatment"].summary())


def equal_risks(found):
    return np.ones_like(found[0]), found[1]


def test_a_false_claim_of_proportions_is_caught():
    with pytest.raises(ContractError, match="`proportional` that disagrees"):
        check_learner(Wrapping(msi.get_learner("cox"), equal_risks))
    with pytest.raises(msi.PluginError, match="positive, finite relative risk"):
        estimate(
            cohort(),
            {"": "never"},
            [1],
            learners=Wrapping(msi.get_learner("cox"), lambda f: (0 * f[0], f[1])),
        )
