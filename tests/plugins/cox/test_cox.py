import subprocess
import sys

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import msinterv as msi
from msinterv.testing import cohorts
from msinterv_learners import Cox
from stay_examples import curves, lifelines_cox, simulated_stays, stays_of

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning:msinterv_learners"),
    pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning"),
]

SMALL = stays_of(
    entry=[0, 0, 0, 1, 1, 2, 0, 2, 3, 1, 0, 3],
    exit=[0, 2, 2, 2, 3, 2, 3, 4, 4, 4, 5, 5],
    event=[1, 1, 0, 1, 1, 1, 0, 1, 1, 0, 1, 0],
    preempted=[0, 0, 1, 0, 0, 0, 0, 0, 0, 1, 0, 0],
    weights=[1, 2, 0.5, 1.5, 1, 3, 1, 2, 0.7, 1, 1.2, 1],
    x=[0.5, -1, 2, 1.5, 0, 0.3, -0.7, 1, -0.2, 0.8, -1.5, 0.1],
    g=[0, 1] * 6,
)


def with_columns(stays, **columns):
    return attrs.evolve(stays, covariates=stays.covariates.assign(**columns))


def own_curves(stays, times, learner=None):
    return curves((learner or Cox()).fit(stays, 0), stays.covariates, stays.entry, times)


# R survival 3.5.3: coxph(Surv(entry - .5, exit - preempted / 2, event) ~ x [+ strata(g)],
# weights=, robust=FALSE), and the cumhaz of survfit at x = 1 and the times 0, 2, 4 and 5.
@pytest.mark.parametrize(
    ("strata", "coefficient", "se", "expected"),
    [
        (
            (),
            0.2542700974,
            0.31049124,
            [[0.2492115637, 1.0261759077, 2.0284643121, 2.86706999]] * 2,
        ),
        (
            "g",
            0.0765423602,
            0.40055486,
            [
                [0.2966284754, 0.2966284754, 1.0174042863, 2.2282946182],
                [0, 0.9760047938, 1.6578002511, 1.6578002511],
            ],
        ),
    ],
)
def test_the_fit_and_efrons_baseline_match_r(strata, coefficient, se, expected):
    hazard = Cox(formula="x", strata=strata).fit(SMALL, 0)
    row = hazard.summary().loc["x"]
    assert row.coefficient == pytest.approx(coefficient, abs=1e-9)
    assert row.se == pytest.approx(se, rel=1e-6)
    assert row.hazard_ratio == pytest.approx(np.exp(coefficient))
    subjects = pd.DataFrame({"x": 1.0, "g": [0.0, 1.0]})
    assert_allclose(curves(hazard, subjects, 0, [0, 2, 4, 5]), expected, atol=1e-8)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("delayed", [False, True])
def test_coefficients_match_lifelines(tied, weighted, delayed):
    stays = simulated_stays(tied=tied, weighted=weighted, delayed=delayed)
    theirs = lifelines_cox(stays, "x + g" + " + entry_time" * delayed)
    hazard = Cox().fit(stays, 0)
    assert list(hazard.summary().index) == ["x", "g[b]", "g[c]", *["entry_time"] * delayed]
    assert_allclose(hazard.summary().coefficient, theirs.params_, atol=1e-7)
    assert_allclose(hazard.summary().se, theirs.standard_errors_, rtol=1e-5)
    assert hazard.converged and not hazard.notes


def test_the_penalty_is_lifelines_penalizer():
    stays = simulated_stays()
    ours = Cox(penalty=0.2).fit(stays, 0).summary()
    theirs = lifelines_cox(stays, "x + g + entry_time", penalizer=0.2)
    assert_allclose(ours.coefficient, theirs.params_, atol=1e-7)
    assert ours.penalised.all()


def test_time_since_entry_is_the_model_of_the_lengths():
    whole = simulated_stays(tied=True, weighted=True)
    reset = attrs.evolve(whole, entry=0 * whole.entry, exit=whole.exit - whole.entry)
    reset = with_columns(attrs.evolve(reset, delayed_entry=False), start=whole.entry)
    lengths = np.arange(8.0)
    expected = curves(Cox().fit(reset, 0), reset.covariates.assign(start=3.0), 0, lengths)
    # In tenths the subtraction leaves noise, which must not break the ties.
    tenths = attrs.evolve(whole, entry=whole.entry * 0.1, exit=whole.exit * 0.1)
    hazard = Cox(time_scale="entry").fit(tenths, 0)
    assert_allclose(curves(hazard, whole.covariates, 3 * 0.1, (3 + lengths) * 0.1), expected, 1e-8)


@pytest.mark.parametrize(("shift", "scale"), [(1e7, 1), (0, 1e200), (0, -1e-200), (5e8, 1e6)])
def test_shifting_and_scaling_a_covariate_changes_nothing(shift, scale):
    stays = simulated_stays(weighted=True)
    moved = with_columns(stays, x=shift + scale * stays.covariates.x)
    assert_allclose(own_curves(moved, [1, 2]), own_curves(stays, [1, 2]), rtol=1e-7)


@pytest.mark.parametrize("penalty", [0, 0.1])
def test_the_units_of_time_and_weight_and_the_order_of_rows_change_nothing(penalty):
    stays, learner = simulated_stays(tied=True, weighted=True), Cox(penalty=penalty)
    order = np.random.default_rng(0).permutation(len(stays))
    other = attrs.evolve(
        stays, entry=stays.entry * 3e7, exit=stays.exit * 3e7, weights=stays.weights * 1e-9
    ).take(order)
    expected = own_curves(stays, [2, 9], learner)[order]
    assert_allclose(own_curves(other, [6e7, 27e7], learner), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("column", "word"),
    [
        (lambda frame: 7e9, "constant"),
        (lambda frame: np.where(frame.x > 0, 0.1 + 0.2, 0.3), "constant"),
        (lambda frame: 1000 - 3 * frame.x + (frame.g == "b"), "collinear"),
    ],
)
def test_a_redundant_covariate_is_named_and_changes_nothing(column, word):
    stays = simulated_stays()
    padded = with_columns(stays, extra=column)
    (note,) = Cox().fit(padded, 0).notes
    assert word in note and "'extra'" in note
    assert_allclose(own_curves(padded, [1, 2]), own_curves(stays, [1, 2]), rtol=1e-8)


@pytest.mark.parametrize("size", [40, 3000])
@pytest.mark.parametrize("kind", ["no events", "first to fail", "orders the exits"])
def test_separation_penalises_and_names_that_covariate(kind, size):
    stays = simulated_stays(size, delayed=False)
    column = {
        "no events": ~stays.event & (np.arange(size) % 2 == 0),
        "first to fail": stays.exit <= np.sort(stays.exit[stays.event])[2],
        "orders the exits": stays.exit,
    }[kind]
    hazard = Cox().fit(with_columns(stays, culprit=column.astype(float)), 0)
    (note,) = hazard.notes
    assert "separated by 'culprit'" in note and hazard.converged
    assert list(hazard.summary().query("penalised").index) == ["culprit"]
    assert np.isfinite(hazard.summary().se).all()


@pytest.mark.parametrize("shift", [1, 100, 2000, 1e5])
def test_which_covariates_are_penalised_does_not_depend_on_rounding(shift):
    stays = stays_of(
        [3.344, 2.85, 3.616],
        [1, 1, 1],
        entry=[2.999, 0.361, 0.781],
        weights=[6.4, 0.5, 8.4],
        age=[27.5, 88.1, 48.2],
        g=["c", "c", "a"],
    )
    moved = with_columns(stays, age=stays.covariates.age + shift)
    notes = Cox().fit(stays, 0).notes
    assert "separated" in notes[-1]
    assert Cox().fit(moved, 0).notes == notes
    assert_allclose(own_curves(moved, [3, 4]), own_curves(stays, [3, 4]), rtol=1e-7)


def test_more_covariates_than_events_are_penalised():
    noise = np.random.default_rng(0).normal(size=(20, 8))
    stays = stays_of(range(8), [1, 0] * 4, **{f"z{at}": row for at, row in enumerate(noise)})
    hazard = Cox().fit(stays, 0)
    assert "20 coefficients are too many for 4" in hazard.notes[0] and "'z0'" in hazard.notes[0]
    assert hazard.converged and hazard.summary().coefficient.abs().between(1e-6, 2).all()


def test_an_outlier_who_fails_first_does_not_swamp_the_later_risk_sets():
    stays = simulated_stays(weighted=True)
    first = np.flatnonzero(stays.event)[stays.exit[stays.event].argmin()]
    others = np.arange(len(stays)) != first
    alone = attrs.evolve(stays, entry=np.where(others, stays.entry, stays.exit))
    # With a relative risk near exp(60), that event is certain and says nothing of the effect.
    alone = with_columns(alone, x=np.where(others, stays.covariates.x, 120))
    with_it, without = (Cox(formula="x").fit(each, 0) for each in (alone, stays.take(others)))
    assert not with_it.notes
    assert_allclose(with_it.summary().coefficient, without.summary().coefficient, rtol=1e-8)
    question = stays.covariates, 0, [1, 2]
    assert_allclose(curves(with_it, *question), curves(without, *question), rtol=1e-8)


def test_a_late_entrant_with_a_huge_risk_does_not_swamp_the_earlier_risk_sets():
    stays = simulated_stays()
    end = stays.exit.max()
    columns = {"x": [*stays.covariates.x, 120, 120]}
    late = stays_of(
        [*stays.exit, end + 2, end + 3],
        [*stays.event, 1, 0],
        entry=[*stays.entry, end + 1, end + 1],
        **columns,
    )
    found, expected = (Cox(formula="x").fit(each, 0) for each in (late, stays))
    assert_allclose(found.summary().coefficient, expected.summary().coefficient, rtol=1e-8)
    assert_allclose(curves(found, late.covariates[-1:], end + 1, [end + 2]), 0.5)


@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_that_a_fold_never_sees_gets_the_average_effect(level):
    stays = simulated_stays()
    fold = stays.take((stays.covariates.g != level).to_numpy())
    hazard = Cox().fit(fold, 0)
    assert len(hazard.notes) == 1 and f"'g' equal to '{level}'" in hazard.notes[0]
    subjects = fold.covariates.assign(x=0.0)
    unseen = subjects[:1].assign(g=pd.Categorical([level], ["a", "b", "c"]))
    average = np.log(curves(hazard, subjects, 0, [2])).mean()
    assert_allclose(np.log(curves(hazard, unseen, 0, [2])), average)


def test_the_event_of_the_only_subject_counts():
    stays = stays_of([3], [1], entry=[3], x=[50])
    assert_allclose(own_curves(stays, [2, 3, 4]), [[0, 1, 1]])


def test_predictions_far_outside_the_data_are_finite():
    stays = simulated_stays()
    subjects = stays.covariates[:2].assign(x=[1e12, -1e12])
    assert np.isfinite(curves(Cox().fit(stays, 0), subjects, [0, 1e9], [0, 1, 1e10])).all()


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(cohorts(tied=False, covariates=["age", "group"]))
def test_expected_events_equal_observed_events_in_any_tiny_cohort(cohort):
    rows = cohort.to_frame().groupby("id").last()
    event = np.append(True, rows.target[1:] == "event")
    ended = rows.exit + 1e-5 * np.arange(len(rows))
    stays = stays_of(ended, event, entry=rows.entry, weights=cohort.weights, **cohort.covariates)
    hazard = Cox().fit(stays, 0)
    order = stays.exit.argsort()
    expected = curves(hazard, stays.covariates.iloc[order], stays.entry[order], stays.exit[order])
    assert hazard.converged
    assert expected.diagonal() @ stays.weights[order] == pytest.approx(stays.weights @ event)


def test_bad_options_are_refused():
    with pytest.raises(msi.DataError, match="penalty must be"):
        Cox(penalty=-1)
    with pytest.raises(msi.DataError, match="Rename the column"):
        Cox().fit(with_columns(simulated_stays(), entry_time=1.0), 0)


def test_the_default_fit_imports_no_slow_library():
    code = """
import sys, numba
# Every analysis needs numba, which brings part of scipy. The fit may add nothing to that.
numba.njit(lambda: 0)()
before = set(sys.modules)
import msinterv, stay_examples
msinterv.get_learner("cox").fit(stay_examples.simulated_stays(), 0)
added = {name.partition(".")[0] for name in set(sys.modules) - before}
print(sorted({"scipy", "formulaic", "lifelines", "sklearn", "sksurv"} & added))
"""
    folder = sys.modules["stay_examples"].__file__.removesuffix("stay_examples.py")
    run = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert run.stdout == "[]\n", run.stderr
