"""The hazards that the engine finds on the rows, against what the fits themselves imply."""

import attrs
import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv.engine.along_history import follower_of
from msinterv.engine.history.person_time import CENSORED, PersonTime
from msinterv.simulation import marker_scenario, two_drug_scenario
from msinterv_learners import Logistic

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

NEVER = msi.Sustained(msi.Assign("none"))
STRATEGIES = {"always": msi.Sustained(msi.Assign("A")), "never": NEVER}


def monthly_rows(persons):
    """Eight months of rows, with starts, stops, events and loss to follow-up."""
    rng, rows = np.random.default_rng(0), []
    for person, x in enumerate(rng.normal(size=persons)):
        treated = False
        for month in range(8):
            marker = rng.normal(x / 2)
            treated ^= rng.random() < 0.15 + 0.1 * (marker > 0)
            event, lost = rng.random(2) < [0.04 + 0.04 * (marker > 0), 0.05 + 0.03 * (x > 0)]
            rows.append((person, month, month + 1, x, marker, "A" if treated else "none", event))
            if event or lost:
                break
    return pd.DataFrame(rows, columns=["id", "start", "stop", "x", "marker", "drug", "event"])


ROWS = monthly_rows(500)


def cohort_of(rows, **options):
    return msi.Cohort.from_intervals(rows, treatment="drug", covariates=["x"], **options)


@pytest.mark.parametrize("trials", [False, True], ids=["one trial", "trials"])
@pytest.mark.parametrize("ties", ["treatment_first", "treatment_last"])
@pytest.mark.parametrize("changing", [["marker"], []], ids=["monthly rows", "long rows"])
def test_the_table_of_periods_holds_what_each_cell_would_be_told(
    changing, ties, trials, monkeypatch
):
    rows = ROWS.copy()
    alone = ~rows["id"].duplicated(keep=False)
    rows.loc[alone & (rows["id"] % 2 == 0) & (rows["drug"] == "none"), "stop"] = 0
    cohort = cohort_of(rows, time_varying=changing, ties=ties)
    cohort = cohort.trials(range(6)) if trials else cohort
    monkeypatch.setattr("msinterv.engine.history.row_hazards._PERSON_PERIODS_AT_ONCE", 700)
    tabled = msi.estimate(cohort, STRATEGIES, [2, 4])
    assert tabled.influence.fits.models.person_time.has_cell_for_each_period
    monkeypatch.setattr(PersonTime, "has_cell_for_each_period", False)
    asked = msi.estimate(cohort, STRATEGIES, [2, 4])
    pd.testing.assert_frame_equal(tabled.to_frame(), asked.to_frame(), rtol=1e-10)


@pytest.mark.parametrize("grid", ["auto", "exact"])
def test_trials_meet_as_much_hazard_of_censoring_as_they_have_censored(grid):
    """That holds for a Cox model without ties, in any union of its risk sets."""
    rows, rng = ROWS[ROWS["id"] < 300].copy(), np.random.default_rng(1)
    ends_early = ~rows["id"].duplicated(keep="last") & (rows["stop"] < 8)
    rows["stop"] = rows["stop"] - ends_early * rng.uniform(0.05, 0.95, len(rows))
    rows["drug"] = rows["drug"].mask(rows["drug"].eq("A").groupby(rows["id"]).cummax(), "A")
    trials = cohort_of(rows, time_varying=["marker"]).trials(range(4))
    result = msi.estimate(trials, {"never": NEVER}, 4, grid=grid)
    analysis = result.influence.analysis
    follower = follower_of(analysis, result.influence.fits, 0, 0)
    expected = observed = 0
    for _, weights in follower.forward(follower.schedule(analysis.targets.strategies[0])):
        passage, cell = weights.passage, weights.passage.cell
        expected += passage.lost.sum() + passage.lost_at_end.sum()
        observed += np.count_nonzero((cell.ending == CENSORED) & (cell.label == 0))
    assert observed > 50
    assert expected == pytest.approx(observed)


@pytest.mark.parametrize("lost", [False, True])
def test_censoring_is_fitted_only_if_some_comes_before_the_end_of_the_data(lost):
    fitted = []

    class Counted(Logistic):
        def fit(self, stays, seed):
            fitted.append(stays.role)
            return super().fit(stays, seed)

    rows = marker_scenario(periods=True).frame(300, seed=1)
    rows = rows[(rows["id"] % 10 > 0) | (rows["period"] < 2)] if lost else rows
    cohort = msi.Cohort.from_periods(rows, covariates=["x"], time_varying=["marker"])
    result = msi.estimate(cohort, {"never": "never"}, 12, learners=Counted())
    assert fitted == ["treatment", *["censoring"] * lost]
    assert list(result.working_models["censoring"].summary().index) == ["x", "marker"]


@attrs.frozen
class Hasty(msi.Learner, msi.Hazard):
    """A logistic model with a faulty `at_own_times`."""

    fault: object
    right: object = None

    def fit(self, stays, seed):
        return Hasty(self.fault, Logistic().fit(stays, seed))

    def cumulative(self, covariates, entry, times):
        return self.right.cumulative(covariates, entry, times)

    def at_own_times(self, covariates, times):
        return self.fault(self.right.at_own_times(covariates, times))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda right: right[:, None], "has the shape"),
        (lambda right: right * np.nan, "is missing or infinite"),
        (lambda right: -right, "is negative"),
    ],
)
def test_a_faulty_hazard_of_periods_is_refused_by_name(fault, message):
    cohort = two_drug_scenario(4).cohort(200, seed=1)
    with pytest.raises(msi.PluginError, match=f"`at_own_times` from Hasty.*{message}"):
        msi.estimate(cohort, {"A": msi.Sustained(msi.Assign("A"))}, 3, learners=Hasty(fault))
