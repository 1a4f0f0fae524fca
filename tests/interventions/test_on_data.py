"""Interventions in an analysis: their ends, their warnings and their errors."""

import attrs
import numpy as np
import pytest

import msinterv as msi
from analysis_examples import (
    ILLNESS_DEATH,
    PROGRESSION,
    MultiplyTheOdds,
    Smooth,
    assert_close,
    cohort_of,
    column,
    estimate,
    influence,
    paths_of,
    simulated,
)

DAYS = simulated(ILLNESS_DEATH, 120, seed=1)
CONTINUOUS = simulated(ILLNESS_DEATH, 120, seed=1, whole_days=False)


def told(change):
    return " ".join(map(str, estimate(DAYS, {"mine": change}, [2]).warnings))


@pytest.mark.parametrize("unit", [0.1, 1 / 365.25, 0.7])
def test_a_window_keeps_its_ends_whatever_the_rounding_error(unit):
    """In floating point, 0.4 - 0.1 is above 0.3."""
    paths = [[(time * unit, state) for time, state in path] for path in paths_of(DAYS)]
    scaled = cohort_of(paths, covariates=DAYS.covariates)
    centers = range(1, 8)
    closed = {str(at): msi.TreatInWindow(at * unit, unit) for at in centers}
    wider = {str(at): msi.TreatInWindow(at, 1.5, tau=8) for at in centers}
    assert_close(
        influence(estimate(scaled, closed, [8 * unit])), influence(estimate(DAYS, wider, [8])), 1e-7
    )


def test_a_finite_window_that_is_read_as_open_ended_says_so():
    assert "'mine': The window [4, 10] ends after follow-up" in told(msi.TreatInWindow(7, 3))


@pytest.mark.parametrize(
    "change",
    [msi.TreatInWindow(6, 2), msi.TreatInWindow(7, 3, tau=8), msi.TreatInWindow(7, np.inf)],
    ids=str,
)
def test_other_windows_get_no_such_warning(change):
    assert "open-ended" not in told(change)


def test_tau_has_everyone_who_lives_treated():
    both = {"tau": msi.TreatFromStart(np.inf, tau=8), "open": msi.TreatFromStart(np.inf)}
    result = estimate(DAYS, both, [8], estimand="occupation", outcome="untreated")
    with_tau, open_ended = column(result, "plug_in")[:, 0]
    assert with_tau < 1e-12
    assert open_ended > 0.01


@pytest.mark.parametrize(
    "change", [msi.TreatInWindow(2.5, 0.25), msi.TreatInSmoothWindow(2.5, 0.5)], ids=str
)
def test_a_window_in_which_nobody_was_treated_is_refused(change):
    with pytest.raises(msi.DataError, match=r"'mine': Nobody was treated inside.*from 0 to \d"):
        told(change)


def test_a_stratum_with_nobody_treated_in_the_window_is_refused():
    paths = [[(1, "treated"), (3, "event")], [(2, "treated"), (3, "event")]] * 2
    cohort = cohort_of([*paths, [(3, "event")]], covariates={"group": list("ababb")})
    learner = msi.get_learner("nelson_aalen", strata=["group"])
    with pytest.raises(msi.DataError, match=r"3 of 5 subjects.*group = 'b'.*widen the window"):
        estimate(cohort, {"early": msi.TreatFromStart(1)}, [3], learners=learner)


@pytest.mark.parametrize("folds", [1, 3])
def test_a_rule_takes_each_subject_s_influence_value_from_their_own_choice(folds):
    choices = {"old": msi.TreatFromStart(2), "young": MultiplyTheOdds(0.5)}
    rule = msi.ByCovariates(lambda rows: np.where(rows["age"] > 0, "old", "young"), choices)
    mixed, old, young = influence(
        estimate(CONTINUOUS, {"rule": rule, **choices}, [1, 4], folds=folds)
    )
    assert_close(mixed, np.where(CONTINUOUS.covariates[["age"]] > 0, old, young), 1e-6)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("grop", "Did you mean 'group'"),
        ("group", "has no intervention"),
        (lambda rows: True, "one label, for each row"),
        (lambda rows: rows["age"] > rows["age"].median(), "changes with the other rows"),
    ],
)
def test_a_faulty_rule_is_refused(rule, words):
    with pytest.raises(msi.DataError, match=words):
        told(msi.ByCovariates(rule, {True: msi.NeverTreat(), False: msi.NaturalCourse()}))


@attrs.frozen
class Mine(msi.Intervention):
    function: object

    def transform(self, untreated, times, covariates):
        return self.function(untreated, times)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda curve, times: 1.5 * curve, "above 1"),
        (lambda curve, times: 2 * curve - 1.1, "below 0"),
        (lambda curve, times: 1 - curve, "rises"),
        (lambda curve, times: curve * np.nan, "missing or infinite"),
        (lambda curve, times: curve[:, 1:], "shape"),
        (lambda curve, times: None, "NoneType"),
    ],
)
def test_a_transform_that_returns_no_survival_curve_is_named(function, words):
    with pytest.raises(msi.PluginError, match=f"Mine.*{words}"):
        told(Mine(function))


@pytest.mark.parametrize("learners", ["cox", Smooth()], ids=["cox", "smooth"])
@pytest.mark.parametrize("grid", ["exact", 10])
@pytest.mark.parametrize(
    "function",
    [
        lambda curve, times: curve * (times < 1.234),
        lambda curve, times: curve * np.exp(-times),
        lambda curve, times: curve * 0.5,
    ],
    ids=["at one time", "an added hazard", "half at the start"],
)
def test_a_transform_that_treats_where_the_data_do_not_is_named(function, grid, learners):
    with pytest.raises(msi.PluginError, match=r"Mine.*no influence function"):
        estimate(CONTINUOUS, {"mine": Mine(function)}, [3], grid=grid, learners=learners)


@pytest.mark.parametrize(
    "function",
    [lambda curve, times: curve * (times < 1.234), lambda curve, times: curve * 0.5],
    ids=["at one time", "half at the start"],
)
@pytest.mark.parametrize("grid", ["exact", 10])
def test_so_is_one_that_does_it_in_a_later_state(function, grid):
    cohort = simulated(PROGRESSION, 120, seed=2, whole_days=False)
    strategy = {"mine": {("progressed", "treated late"): Mine(function)}}
    with pytest.raises(msi.PluginError, match=r"Mine.*no influence function"):
        estimate(cohort, strategy, [3], grid=grid)


def test_a_transform_may_work_in_place():
    def squared(curve, times):
        times += 1
        curve **= 2
        return curve

    both = {"mine": Mine(squared), "built in": msi.ScaleHazard(2)}
    assert_close(*influence(estimate(CONTINUOUS, both, [1, 4])), 1e-6)


def test_a_transform_sees_all_of_follow_up_whatever_the_report_times():
    def by_the_end(curve, times):
        return (curve - curve[:, -1:]) / (1 - curve[:, -1:])

    both = {"mine": Mine(by_the_end), "built in": msi.TreatFromStart(8)}
    assert_close(*influence(estimate(CONTINUOUS, both, [1])), 1e-6)


def test_treating_at_one_time_has_a_bootstrap_interval_and_no_one_step_value():
    result = estimate(CONTINUOUS, {"at 2": msi.TreatAt(2)}, [4], bootstrap=5)
    row = result.to_frame().iloc[0]
    assert np.isnan(row["one_step"])
    assert row["estimate"] == pytest.approx(row["plug_in"])
    assert row["lower"] < row["estimate"] < row["upper"]
    with pytest.raises(msi.DataError, match="no influence function"):
        result.influence_values("at 2")


@pytest.mark.parametrize(
    ("strategy", "words"),
    [
        (msi.NeverTreat(), "which transition"),
        ({("waiting", "treated late"): msi.NeverTreat()}, "no transition from 'waiting'"),
        ({("wating", "treated"): msi.NeverTreat()}, "Did you mean 'waiting'"),
        ({("waiting", to): msi.NeverTreat() for to in ("treated", "dead")}, "two exits"),
    ],
)
def test_a_strategy_that_does_not_fit_the_model_is_refused(strategy, words):
    with pytest.raises(msi.DataError, match=words):
        estimate(simulated(PROGRESSION, 20, seed=3), {"mine": strategy}, [1])
