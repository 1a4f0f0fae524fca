"""Sequences of trials, and the populations over which a risk is averaged."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import msinterv as msi
from msinterv.engine.history import models
from msinterv.simulation import Scenario
from msinterv_learners import GLM, Cox

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

START, WAIT = msi.Assign("A"), msi.Assign("none")
STRATEGIES = {
    "start": START,
    "wait": WAIT,
    "always": msi.Sustained(START),
    "never": msi.Sustained(WAIT),
}


def scenario(periods):
    """In continuous time, the same numbers are rates."""
    hazards = {
        ("none", "A"): lambda marker: expit(-2 + 0.6 * marker),
        ("A", "none"): lambda marker: expit(-1.5 - 0.4 * marker),
        "event": lambda marker, treatment: expit(-3 + 0.7 * marker - 0.7 * (treatment == "A")),
        "censoring": lambda marker: expit(-3.5 + 0.3 * marker),
    }
    return Scenario(
        hazards,
        first_treatment={"A": (lambda marker: expit(-2 + 0.6 * marker)) if periods else 0.0},
        covariates=lambda rng, n: {"x": rng.normal(size=n), "marker": rng.normal(size=n)},
        update=lambda rng, marker, treatment: {
            "marker": rng.normal(0.8 * marker - 0.3 * (treatment == "A"), 0.6)
        },
        **({"periods": 10} if periods else {"visits": 1.0, "follow_up": 10}),
    )


PERIODS = scenario(periods=True).frame(2500, seed=1)
EXACT = scenario(periods=False).frame(1500, seed=1)


def cohort_of(rows, **options):
    read = msi.Cohort.from_periods if "period" in rows else msi.Cohort.from_intervals
    return read(rows, treatment="treatment", covariates=["x"], time_varying=["marker"], **options)


def table(cohort, chosen=STRATEGIES, times=4, **options):
    return msi.estimate(cohort, chosen, times, **options).to_frame()


def stacked(rows, starts, washout=np.inf):
    """Each person's rows, copied for every trial that they enter."""
    if "period" in rows:
        rows = rows.rename(columns={"period": "start"}).assign(stop=rows["period"] + 1)
    copies = []
    for k in starts:
        treated = (rows["treatment"] == "A") & (rows["start"] < k) & (rows["stop"] > k - washout)
        own = rows[(rows["stop"] > k) & ~rows["id"].isin(rows["id"][treated])]
        times = {"start": (own["start"] - k).clip(lower=0), "stop": own["stop"] - k}
        copies.append(own.assign(**times, person=own["id"], id=100 * own["id"] + k))
    return cohort_of(pd.concat(copies), cluster="person")


def assert_agree(one, other):
    assert ((one["estimate"] - other["estimate"]).abs() < 0.3 * other["se"]).all()
    np.testing.assert_allclose(one["se"], other["se"], rtol=0.1)


@pytest.mark.parametrize("population", ["all", "treated"])
def test_one_trial_is_the_ordinary_analysis(population):
    cohort = cohort_of(PERIODS)
    one, other = (table(each, population=population) for each in (cohort.trials([0]), cohort))
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize(
    ("trials", "washout", "options"),
    [(6, None, {}), (6, 2, {}), (10, None, {}), (6, None, {"population": "overlap"})],
    ids=["new users", "washout", "to the end of the data", "overlap"],
)
def test_trials_in_periods_agree_with_copies_that_are_stacked(trials, washout, options):
    chosen = STRATEGIES | {"grace": msi.Sustained(msi.TreatUniformly(0, 2), unless="marker < -1")}
    cohort = cohort_of(PERIODS).trials(range(trials), washout=washout)
    copies = stacked(PERIODS, range(trials), washout or np.inf)
    assert len(cohort) == len(copies)
    assert_agree(table(cohort, chosen, **options), table(copies, chosen, **options))


def test_in_continuous_time_a_start_before_the_next_trial_counts_as_in_a_grace_period():
    written_out = {
        "start": msi.TreatUniformly(0, 1),
        "wait": msi.DelayUntil(1),
        "always": msi.Sustained(msi.TreatUniformly(0, 1)),
        "never": msi.NeverTreat(),
    }
    cohort = cohort_of(EXACT).trials(range(6))
    assert_agree(table(cohort), table(stacked(EXACT, range(6)), written_out))


def test_the_unit_of_time_changes_nothing():
    rows = EXACT[EXACT["id"] < 500]
    years = rows.assign(start=rows["start"] / 12, stop=rows["stop"] / 12)
    one = table(cohort_of(rows).trials(every=2), grid=8)
    other = table(cohort_of(years).trials(every=2 / 12), times=4 / 12, grid=8)
    np.testing.assert_allclose(one[["estimate", "se"]], other[["estimate", "se"]], atol=1e-5)


def test_a_cohort_too_large_to_keep_its_cells_gets_the_same_numbers(monkeypatch):
    chosen = {"wait": WAIT, "when": msi.Sustained(msi.TreatWhen("marker > 0", 2), unless="x > 1")}
    cohort = cohort_of(PERIODS[PERIODS["id"] < 800]).trials(every=1)
    kept = table(cohort, chosen, [2, 4])
    monkeypatch.setattr("msinterv.engine.along_history._MOST_ROWS_KEPT", 0)
    monkeypatch.setattr("msinterv.engine.history.person_time._MOST_IN_A_BLOCK", 700)
    monkeypatch.setattr("msinterv.engine.history.situations._MOST_SUBJECTS_KEPT", 0)
    monkeypatch.setattr("msinterv.engine.history.models._MOST_ROWS_KEPT", 0)
    pd.testing.assert_frame_equal(table(cohort, chosen, [2, 4]), kept)


@pytest.mark.parametrize("rows", [PERIODS, EXACT], ids=["periods", "continuous time"])
def test_the_end_of_the_data_is_modelled_only_where_it_cuts_a_trial_short(rows):
    fits = []

    class Counted(Cox):
        def fit(self, stays, seed):
            fits.append(stays.role)
            return super().fit(stays, seed)

    cohort = cohort_of(rows[rows["id"] < 800]).trials(range(7))
    options = {"learners": {"end_of_data": Counted()}, "grid": 10}
    early = msi.estimate(cohort, STRATEGIES, 4, **options)
    assert not fits
    both = msi.estimate(cohort, STRATEGIES, [4, 6], **options)
    assert fits == ["end_of_data"]
    expected = both.to_frame().query("time == 4")
    np.testing.assert_allclose(early.to_frame()["estimate"], expected["estimate"], atol=1e-7)
    asked, needed = (each.working_models["end_of_data"].summary() for each in (early, both))
    pd.testing.assert_frame_equal(asked, needed)


@pytest.mark.parametrize("x", [PERIODS["x"], np.where(PERIODS["x"] > 0, "high", "low")])
def test_a_regressor_may_overwrite_the_covariates_that_it_is_given(x):
    class Careless(GLM):
        def fit(self, covariates, *others):
            found = super().fit(covariates, *others)
            covariates.loc[:, "marker"] = 0.0
            return found

    cohort = cohort_of(PERIODS.assign(x=x).query("id < 500")).trials(range(3))
    pd.testing.assert_frame_equal(table(cohort, regressor=Careless()), table(cohort))


@pytest.mark.parametrize("trials", [[0], range(3)])
def test_no_hazard_is_asked_about_nobody_when_a_group_runs_out(trials, monkeypatch):
    treated = PERIODS["treatment"].eq("A").groupby(PERIODS["id"]).cummax()
    rows = PERIODS[(PERIODS["id"] < 600) & (~treated | (PERIODS["period"] < 6))]
    sizes, real = [], models.RowModels.frame

    def counted(self, which, cell, rows):
        sizes.append(rows.size)
        return real(self, which, cell, rows)

    monkeypatch.setattr(models.RowModels, "frame", counted)
    table(cohort_of(rows).trials(trials), {"always": STRATEGIES["always"], "wait": WAIT})
    assert min(sizes) > 0


def test_folds_hold_whole_persons_and_subgroups_go_by_the_trials_start():
    rows = PERIODS.assign(marker=PERIODS["marker"] > 0)
    result = msi.estimate(cohort_of(rows).trials(range(6)), {"wait": WAIT}, 1, by="marker", folds=3)
    folds = pd.Series(result.influence.analysis.splits[0], result.cohort.ids)
    assert (folds.groupby("id").nunique() == 1).all()
    never_yet = ~rows["treatment"].eq("A").groupby(rows["id"]).cummax() & (rows["period"] < 6)
    risks = rows[never_yet].groupby("marker")["event"].mean()
    np.testing.assert_allclose(result.to_frame()["estimate"], risks, atol=1e-3)


def test_a_drift_over_the_trials_is_seen_in_those_that_are_followed_long_enough():
    rng = np.random.default_rng(2)
    rows = pd.DataFrame({"id": np.arange(6000).repeat(12), "period": np.tile(range(12), 6000)})
    on = pd.Series(rng.random(len(rows)) < 0.1).groupby(rows["id"]).cummax()
    started = rows["period"].where(on).groupby(rows["id"]).transform("min")
    event = pd.Series(rng.random(len(rows)) < np.where(on, 0.01 * started, 0.05))
    rows = rows.assign(treated=on, event=event)[event.groupby(rows["id"]).cumsum() <= event]
    result = msi.estimate(
        msi.Cohort.from_periods(rows).trials(every=1),
        {"start": msi.Assign(True), "never": msi.NeverTreat()},
        4,
    )
    drift = result.contrast("start", "never").by_covariate("trial", at=[0, 4, 8], knots=3)
    found, truth = drift.to_frame(), 0.95**4 - (1 - 0.01 * np.array([0, 4, 8])) ** 4
    assert ((found["estimate"] - truth).abs() < 3 * found["se"]).all()
    assert drift.test()["p_value"][0] < 1e-6
    with pytest.raises(msi.DataError, match="within the range of trial, which is 0 to 8"):
        result.contrast("start", "never").by_covariate("trial", at=[9])


def test_a_persons_missing_value_is_imputed_once_for_all_of_their_trials():
    rows = PERIODS[PERIODS["id"] < 600].assign(x=lambda each: each["x"].where(each["id"] % 5 > 0))
    cohort = cohort_of(rows, missing="impute")
    result = msi.estimate(cohort.trials(range(4)), {"wait": WAIT}, 2, imputations=2)
    for each in result.imputations:
        x = each.cohort.covariates["x"].set_axis(each.cohort.ids)
        assert (x.groupby("id").nunique() == 1).all()
    with pytest.raises(msi.DataError, match="cannot rest on values to be imputed"):
        cohort.trials(range(4), eligible="x > 0")


@attrs.frozen
class Arms:
    """One decision, a binary covariate and no loss, so that each risk is a sum of shares."""

    frame: pd.DataFrame

    def risk(self, drug, tilt, weights):
        def total(*chosen):
            return weights[np.logical_and.reduce(chosen)].sum()

        x, drugs, event = (self.frame[name].to_numpy() for name in ("x", "drug", "event"))
        sizes, risks = [], []
        for here in (x == 0, x == 1):
            shares = {each: total(here, drugs == each) / total(here) for each in ("A", "B", "none")}
            sizes.append(total(here) * tilt(shares))
            risks.append(total(here, drugs == drug, event) / total(here, drugs == drug))
        return np.dot(sizes, risks) / sum(sizes)


TILTS = {
    "treated": lambda shares: 1 - shares["none"],
    "B": lambda shares: shares["B"],
    "none": lambda shares: shares["none"],
    "overlap": lambda shares: 1 / sum(1 / each for each in shares.values()),
}


@pytest.mark.parametrize("population", TILTS)
def test_a_populations_influence_values_are_derivatives_in_the_case_weights(population):
    levels = {"x": [0, 1], "drug": ["A", "B", "none"], "event": [False, True]}
    frame = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    weights = np.random.default_rng(0).uniform(5, 50, len(frame))
    cohort = msi.Cohort.from_frame(
        frame.assign(time=1, w=weights), treatment="drug", covariates="x", weights="w"
    )
    result = msi.estimate(cohort, {"A": START}, 1, estimand="survival", population=population)
    nudged = weights + 1e-20j * np.eye(weights.size)
    risks = np.array([Arms(frame).risk("A", TILTS[population], each) for each in nudged])
    expected = 1 - risks.real - weights.sum() * risks.imag / 1e-20
    np.testing.assert_allclose(result.influence_values("A")[1], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("population", "message"),
    [("C", '"overlap" or one of the treatments'), ("treated", "800 of 800 subjects are alike")],
)
def test_a_population_that_is_not_there_is_refused(population, message):
    cohort = msi.simulation.two_drug_scenario(3).cohort(800, seed=1)
    with pytest.raises(msi.DataError, match=message):
        msi.estimate(cohort, {"A": START}, 2, population=population)


def test_the_largest_weight_along_the_path_is_that_in_the_population():
    rows = PERIODS[PERIODS["period"] == 0]
    cohort = msi.Cohort.from_periods(rows, treatment="treatment", time_varying=["marker"])
    tables = msi.estimate(cohort, {"start": START}, 1, population="treated").diagnostics()
    # The starters stand for themselves, so each has the weight 1 over their share.
    expected = 1 / (rows["treatment"] == "A").mean()
    for each in tables.support, tables.support_over_time:
        assert each["largest_weight"].max() == pytest.approx(expected)


def test_one_row_a_subject_with_ties_serves_for_trials_and_for_the_treated():
    rng, n = np.random.default_rng(3), 3000
    x = rng.integers(2, size=n)
    start, end = (rng.geometric(p) - 1 for p in (0.1 + 0.3 * x, 0.1 + 0.2 * x))
    frame = pd.DataFrame({"time": end, "event": 1, "x": x})
    frame["treatment_time"] = np.where(start <= end, start, np.nan)
    cohort = msi.Cohort.from_frame(frame, covariates="x")
    chosen = {"at once": msi.TreatAt(0), "window": msi.TreatFromStart(1), "never": "never"}
    # Treatment has no effect, so each risk is the population's own.
    for each, options, share in (
        (cohort, {"population": "treated"}, 0.4 / (0.1 + 0.4)),
        (cohort.trials([0, 1]), {}, (1 + 0.6 * 0.7) / (2 + 0.6 * 0.7 + 0.9 * 0.9)),
    ):
        found = table(each, chosen, 2, **options)
        truth = 1 - share * 0.7**3 - (1 - share) * 0.9**3
        assert ((found["estimate"] - truth).abs() < 3 * found["se"]).all()
