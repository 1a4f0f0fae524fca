"""The learners on stays that are split into rows, as they are when covariates change."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

from msinterv_learners import Boosting, Cox, Lifelines, NelsonAalen, SuperLearner
from msinterv_learners.subjects import subject_shares
from stay_examples import curves, simulated_stays, split_rows, stays_of

UNCHANGED = [
    Cox(),
    Cox(penalty=0.3),
    Cox(formula="x * entry_time + g + I(x * x * entry_time)"),
    Cox(formula="bs(entry_time, df=4) + x", strata="g", time_scale="entry"),
    Cox(time_scale="entry"),
    NelsonAalen(),
    NelsonAalen(strata=["g", "entry_time"]),
    NelsonAalen(strata="g", time_scale="entry"),
    Lifelines(),
]


@pytest.mark.parametrize("learner", UNCHANGED)
@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("tied", [False, True])
def test_splitting_with_unchanged_covariates_changes_no_fit(learner, delayed, tied):
    stays = simulated_stays(80, delayed=delayed, tied=tied, weighted=True)
    if tied:
        # Tenths make the times since entry differ by rounding error.
        stays = attrs.evolve(stays, entry=stays.entry / 10, exit=stays.exit / 10, resolution=0.1)
    rows = split_rows(stays, [0.1, 0.3, 0.4, 0.7, 1.2, 2.0])
    whole, split = learner.fit(stays, 0), learner.fit(rows, 0)
    covariates = split_rows(stays, []).covariates
    times = np.unique(stays.exit)
    assert_allclose(
        curves(split, covariates, stays.entry, times),
        curves(whole, stays.covariates, stays.entry, times),
        rtol=1e-5,
    )
    assert_allclose(split.summary().astype(float), whole.summary().astype(float), rtol=1e-5)
    assert split.notes == whole.notes


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [3, 0, 4, 2, 1]])
def test_a_subjects_rows_share_one_by_their_lengths_in_any_order(order):
    entry, last = np.array([[0.0, 1, 0, 0, 2], [0, 3, 5, 1, 3]])[:, order]
    rows = stays_of(last, np.zeros(5, dtype=bool), entry=entry)
    rows = attrs.evolve(rows, groups=np.array([2, 2, 5, 7, 7])[order], split=True, resolution=1.0)
    assert_allclose(subject_shares(rows), np.array([1 / 4, 3 / 4, 1, 1 / 2, 1 / 2])[order])


def changing(size, *, treated, seed=0):
    """Whole periods with a marker that moves. The hazard is higher just after treatment."""
    random = np.random.default_rng(seed)
    period = np.tile(np.arange(10.0), (size, 1))
    entered = random.integers(0, 4, (size, 1)) * treated + 0 * period
    marker = random.normal(size=period.shape).cumsum(axis=1) / 2
    rate = 0.06 * np.exp(0.7 * marker + 1.5 * treated * (period == entered))
    event = (random.exponential(size=period.shape) < rate) & (period >= entered)
    kept = (period >= entered) & (event.cumsum(axis=1) - event == 0)
    column = {"entry_time": entered[kept]} if treated else {}
    rows = stays_of(period[kept], event[kept], entry=period[kept], marker=marker[kept], **column)
    return attrs.evolve(rows, groups=np.nonzero(kept)[0], split=True)


@pytest.mark.parametrize("time_scale", ["baseline", "entry"])
@pytest.mark.parametrize("treated", [False, True])
def test_cox_on_changing_covariates_matches_lifelines(treated, time_scale):
    from lifelines import CoxTimeVaryingFitter

    rows = changing(150, treated=treated)
    origin = rows.covariates["entry_time"] if treated and time_scale == "entry" else 0
    frame = rows.covariates.assign(
        start=rows.entry - origin, stop=rows.exit + 1 - origin, event=rows.event
    )
    expected = CoxTimeVaryingFitter().fit(frame, "event", fit_options={"precision": 1e-12})
    found = Cox(time_scale=time_scale).fit(rows, 0).summary()
    assert_allclose(found["coefficient"], expected.params_, atol=1e-5)
    assert_allclose(found["se"], expected.standard_errors_, rtol=1e-4)


@pytest.mark.parametrize(
    "learner",
    [
        Cox(formula="marker * entry_time", time_scale="entry"),
        NelsonAalen(strata="entry_time"),
        Boosting(),
        Boosting(start="constant"),
        SuperLearner([NelsonAalen(time_scale="entry"), Cox()]),
        Lifelines("WeibullAFTFitter"),
    ],
)
@pytest.mark.parametrize("treated", [False, True])
def test_no_hazard_depends_on_where_a_row_begins(learner, treated):
    rows = changing(300, treated=treated)
    hazard, some = learner.fit(rows, 0), rows.take(np.arange(60))
    times = np.arange(10.0)
    whole = np.diff(curves(hazard, some.covariates, 0, times), prepend=0)
    later = np.diff(curves(hazard, some.covariates, some.entry, times), prepend=0)
    assert whole.any()
    assert_allclose(later, whole * (times >= some.entry[:, None]), atol=1e-10)


def test_boosting_finds_the_time_since_treatment_in_the_column():
    rows = changing(2000, treated=True)
    hazard = Boosting().fit(rows, 0)
    subjects = stays_of([0, 0], [0, 0], marker=[0, 0], entry_time=[0, 2]).covariates
    long_after, just_after = curves(hazard, subjects, 2, [2])[:, 0]
    assert np.log(just_after / long_after) == pytest.approx(1.5, abs=0.5)


def test_the_super_learner_weighs_hazards_in_the_same_way_however_the_rows_are_cut():
    stays = simulated_stays(300)
    learner = SuperLearner([NelsonAalen(), Cox()])
    coarse, fine = (
        learner.fit(split_rows(stays, cuts), 0).summary() for cuts in ([], np.arange(1, 30) / 7)
    )
    assert_allclose(fine, coarse, rtol=1e-6)
    assert fine.loc["Cox", "weight"] > 0.7
    assert fine.loc["combination", "loss"] <= fine["loss"].min() + 1e-9


def test_the_subjects_of_a_cluster_are_counted_one_by_one():
    stays = attrs.evolve(simulated_stays(60), groups=np.arange(60) // 6)
    summary = NelsonAalen().fit(split_rows(stays, [0.5, 1, 2]), 0).summary()
    assert summary.loc["all", "stays"] == 60
