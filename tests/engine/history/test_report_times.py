"""Report times that crowd one cell share its regressions."""

import numpy as np
import pytest

import msinterv as msi
from msinterv.simulation import marker_scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

ROWS, TIMES = marker_scenario().frame(4000, seed=1), np.linspace(1, 2, 41)
STRATEGIES = {
    "never": msi.NeverTreat(),
    "when": msi.TreatWhen("marker >= 1", within=0.3),
    "window": msi.TreatInWindow(0.8, 0.3),
}


class Counting(msi.Regressor):
    """The default regressor, which notes how many outcomes each fit has."""

    def __init__(self):
        self.outcomes = []

    def fit(self, covariates, outcomes, *rest):
        self.outcomes.append(outcomes.shape[1])
        return msi.get_regressor("glm").fit(covariates, outcomes, *rest)


def read(rows):
    return msi.Cohort.from_intervals(rows, covariates=["x"], time_varying=["marker"])


@pytest.mark.parametrize("estimand", ["risk", "rmst"])
def test_a_time_on_a_dense_curve_is_within_a_tenth_of_an_error_of_itself_alone(estimand):
    dense, alone = (
        msi.estimate(read(ROWS), STRATEGIES, times, estimand=estimand).to_frame()
        for times in (TIMES, TIMES[2::9])
    )
    dense = dense[dense["time"].isin(alone["time"])].reset_index(drop=True)
    assert not dense["estimate"].equals(alone["estimate"])
    for column in ("estimate", "lower", "upper", "se"):
        assert ((dense[column] - alone[column]) / alone["se"]).abs().max() < 0.1


def test_the_share_treated_rises_along_a_dense_curve_as_it_does_at_each_time_alone():
    chosen, options = (
        {"it": msi.TreatUniformly(1, 2)},
        {"estimand": "occupation", "outcome": "treated"},
    )
    dense, alone = (
        msi.estimate(read(ROWS), chosen, times, grid=4, **options).to_frame()["estimate"].to_numpy()
        for times in (TIMES[:11], TIMES[2:3])
    )
    assert dense[2] == pytest.approx(alone[0], abs=1e-6)


@pytest.mark.parametrize("estimand", ["risk", "rmst"])
def test_without_censoring_the_natural_course_gives_the_outcomes_at_every_time(estimand):
    last = ROWS.groupby("id").tail(1)
    last = last[(last["event"] == 1) | (last["stop"] == 2.5)]
    cohort, end = read(ROWS[ROWS["id"].isin(last["id"])]), last["stop"].to_numpy()[:, None]
    result = msi.estimate(cohort, {"it": "natural_course"}, TIMES, estimand=estimand, grid=4)
    own = end <= TIMES if estimand == "risk" else np.minimum(end, TIMES)
    np.testing.assert_allclose(result.influence_values("it"), own, atol=1e-7)


@pytest.mark.parametrize(("subjects", "shared"), [(4000, True), (400, False)])
def test_regressions_are_shared_only_once_events_have_been_many(subjects, shared):
    regressor, cohort = Counting(), read(ROWS[ROWS["id"] < subjects])
    result = msi.estimate(cohort, {"never": "never"}, TIMES, regressor=regressor, grid=4)
    cells = len(result.diagnostics().support_over_time)
    assert max(regressor.outcomes) <= 2 * cells if shared else max(regressor.outcomes) == TIMES.size
