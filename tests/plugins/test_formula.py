import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import msinterv as msi
from msinterv_learners import Cox
from stay_examples import curves, lifelines_cox, simulated_stays


def fitted(formula, stays):
    return Cox(formula=formula).fit(stays, 0)


def test_splines_categoricals_and_interactions_match_lifelines():
    stays, formula = simulated_stays(), "bs(x, df=4) + g * entry_time"
    ours, theirs = fitted(formula, stays).summary(), lifelines_cox(stays, formula).params_
    assert_allclose(ours.coefficient, theirs[ours.index], atol=1e-6)
    assert len(ours) == len(theirs) == 9


@pytest.mark.parametrize("entry", [0.7, [0.1, 0.7, 0.7, 1.5]])
def test_terms_are_computed_at_the_entry_that_is_asked_about(entry):
    stays = simulated_stays()

    def spelt_out(frame, start):
        return frame[["x"]].assign(square=np.square(start), product=frame.x * start)

    plain = fitted(
        "x + square + product",
        attrs.evolve(stays, covariates=spelt_out(stays.covariates, stays.entry)),
    )
    hazard, subjects = fitted("x + I(entry_time**2) + x:entry_time", stays), stays.covariates[5:9]
    expected = curves(plain, spelt_out(subjects, entry), entry, [1, 2])
    assert_allclose(curves(hazard, subjects, entry, [1, 2]), expected, rtol=1e-8)


def test_the_initial_state_drops_terms_of_entry_time_but_keeps_age_at_entry():
    stays = simulated_stays(delayed=False)
    hazard = fitted("I(x + entry_time) + g * bs(entry_time, df=4) + log(entry_time)", stays)
    assert not hazard.notes
    assert_allclose(hazard.summary().coefficient, Cox().fit(stays, 0).summary().coefficient)


def test_a_b_spline_is_level_beyond_the_fitted_range():
    stays = simulated_stays()
    subjects = stays.covariates[:2].assign(x=[stays.covariates.x.max(), 99])
    edge, beyond = curves(fitted("bs(x, df=4)", stays), subjects, 0, [2])
    assert_allclose(beyond, edge)


def test_a_natural_spline_has_all_its_degrees_of_freedom():
    hazard = fitted("cr(x, df=3)", simulated_stays())
    assert not hazard.notes and hazard.summary().se.count() == 3


def test_an_entry_outside_a_terms_domain_gets_the_nearest_fitted_value():
    stays = simulated_stays()
    hazard = fitted("log(entry_time)", stays)
    at_zero, earliest = curves(hazard, stays.covariates[:2], [0, stays.entry.min()], [2])
    assert_allclose(at_zero, earliest)


def test_any_column_name_works_in_backticks():
    stays = simulated_stays()
    renamed = attrs.evolve(stays, covariates=stays.covariates.rename(columns={"x": "âge (yr.)"}))
    found = fitted("`âge (yr.)` + I(`âge (yr.)` ** 2)", renamed).summary().coefficient
    assert_allclose(found, fitted("x + I(x ** 2)", stays).summary().coefficient)


def test_a_level_that_a_fold_never_sees_is_named():
    stays = simulated_stays()
    hazard = fitted("x + g", stays.take((stays.covariates.g != "c").to_numpy()))
    assert "g[T.c]" in hazard.notes[0]
    assert (curves(hazard, stays.covariates, 0, [2]) > 0).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("bs(xx, df=4)", "'xx'.*Did you mean 'x'"),
        ("time ~ x", "only the right-hand side"),
        ("x + (", "cannot be used for 'event'"),
        ("log(x)", r"'log\(x\)'.*missing or infinite for \d+ stays"),
        ("I(x - np.mean(x))", "changes with the other subjects"),
        ("I(x > np.median(x))", "changes with the other subjects"),
    ],
)
def test_a_bad_formula_is_refused(formula, message):
    with pytest.raises(msi.DataError, match=message):
        fitted(formula, simulated_stays())
