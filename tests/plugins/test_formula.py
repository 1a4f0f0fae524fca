import attrs
import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msinterv as msi
from msinterv_learners import Cox
from msinterv_learners.design.for_hazards import HazardDesign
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


@pytest.mark.parametrize("formula", ["log(entry_time)", "g:log(entry_time)", "x * log(entry_time)"])
def test_an_entry_outside_a_terms_domain_gets_the_nearest_fitted_value(formula):
    stays = simulated_stays()
    hazard, subjects = fitted(formula, stays), stays.covariates[:20]
    at_zero, earliest = (curves(hazard, subjects, entry, [2]) for entry in (0, stays.entry.min()))
    assert_allclose(at_zero, earliest)
    assert "'log(entry_time)' is missing or infinite at an entry_time of 0" in hazard.notes[0]


def test_a_term_that_is_replaced_at_time_zero_is_among_the_results_warnings():
    cohort = msi.simulation.paper_scenario().cohort(400, seed=1)

    def warnings_of(formula):
        learners = {"event_after_treatment": Cox(formula=formula)}
        return msi.estimate(cohort, {"it": msi.TreatFromStart(0.5)}, 1, learners=learners).warnings

    with pytest.warns(msi.WorkingModelWarning, match=r"entry_time of 0.*log\(x \+ 1\)"):
        assert len(warnings_of("I(L1 * log(entry_time))")) == 1
    assert not warnings_of("I(L1 * log(entry_time + 1))")


def test_a_term_that_is_not_finite_for_subjects_outside_the_fit_is_named():
    everyone = simulated_stays()
    stays = everyone.take((everyone.covariates.x > 0).to_numpy())
    told = fitted("log(x)", attrs.evolve(stays, everyone=everyone.covariates))
    assert "'log(x)' is missing or infinite for some subjects" in told.notes[0]

    size = stays.entry.size
    regression = msi.get_regressor("glm", formula="log(x)").fit(
        stays.covariates, stays.event[:, None] * 1.0, np.ones(size), np.arange(size), 0
    )
    with pytest.warns(msi.WorkingModelWarning, match="'log.x.' is missing or infinite"):
        regression.predict(everyone.covariates)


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
        ("log(x)", r"'log\(x\)'.*missing or infinite for \d+ subjects"),
        ("I(x - np.mean(x))", "changes with the other subjects"),
        ("I(x > np.median(x))", "changes with the other subjects"),
    ],
)
def test_a_bad_formula_is_refused(formula, message):
    with pytest.raises(msi.DataError, match=message):
        fitted(formula, simulated_stays())


@pytest.mark.parametrize(
    "formula", ["I(scale(X) + scale(X) ** 2)", "bs(X + X ** 3, df=4) + X:g", "scale(X * abs(X))"]
)
@pytest.mark.parametrize("name", ["wait.time", "wait", "class", "scale"])
def test_a_back_quoted_name_can_be_used_twice_in_a_term_that_learns(formula, name):
    stays = simulated_stays()
    renamed = attrs.evolve(stays, covariates=stays.covariates.rename(columns={"x": name}))
    plain = fitted(formula.replace("X", "x"), stays)
    quoted = fitted(formula.replace("X", f"`{name}`"), renamed)
    assert_allclose(
        curves(quoted, renamed.covariates[:5], 0, [2]), curves(plain, stays.covariates[:5], 0, [2])
    )
    assert all(name in term for term in quoted.summary().index)


def test_a_transform_that_is_called_twice_keeps_what_both_calls_learnt():
    stays = simulated_stays()
    z = f"((x - {stays.covariates.x.mean()}) / {stays.covariates.x.std()})"
    found, expected = (
        curves(fitted(f"I({each} + {each} ** 2)", stays), stays.covariates[:5], 0, [2])
        for each in ("scale(x)", z)
    )
    assert_allclose(found, expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("formula", ["C(stage)", "C(stage) * x", "C(stage > 1) + C(stage > 2)"])
@pytest.mark.parametrize("lacking", [1, 3])
def test_a_number_has_the_cohorts_levels_as_a_category_does(formula, lacking):
    stays, stage = simulated_stays(), np.arange(200.0) % 3 + 1
    found = []
    for column in (stage, pd.Categorical(stage, ordered=True)):
        everyone = stays.covariates.assign(stage=column)
        some = attrs.evolve(stays, covariates=everyone, everyone=everyone).take(stage != lacking)
        hazard = fitted(formula, some)
        assert "C(stage" in hazard.notes[0]
        found.append(curves(hazard, everyone, 0, [2]))
    assert_allclose(*found)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("formula", "reference"),
    [("C(stage)", 1), ("C(stage) * x", 1), ("C(stage, contr.treatment(base=2))", 2)],
)
def test_a_number_from_outside_the_cohort_is_the_reference_level_with_a_warning(formula, reference):
    stays = simulated_stays()
    stays = attrs.evolve(stays, covariates=stays.covariates.assign(stage=np.arange(200.0) % 3 + 1))
    hazard = fitted(formula, stays)
    assert not hazard.notes
    subjects = stays.covariates[:3].assign(x=0.5, stage=[9.0, reference, 3.0])
    with pytest.warns(msi.WorkingModelWarning, match="only the levels 1.0, 2.0, 3.0"):
        unseen, base, other = curves(hazard, subjects, 0, [2])[:, 0]
    assert unseen == pytest.approx(base) != other


@pytest.mark.parametrize(
    "formula",
    [
        "g:h",
        "h + g:h",
        "x * g * h",
        "x:g + x:h",
        "C(g, contr.sum) * x",
        "C(g, Treatment('b')):h",
        "C(g, levels=['c', 'a', 'b'])",
        "bs(x, df=4, include_intercept=True)",
        "poly(x, 2):h",
        "hashed(g, levels=5)",
    ],
)
def test_the_columns_and_their_names_are_formulaics(formula):
    stays = simulated_stays()
    frame = stays.covariates.assign(h=pd.Categorical(np.arange(len(stays)) % 2))
    design = HazardDesign.of(attrs.evolve(stays, covariates=frame), formula)
    expected = formulaic.model_matrix(formula, frame).drop(columns="Intercept")
    assert design.names == list(expected)
    assert_allclose(design.matrix(frame, stays.entry).T, expected, atol=1e-12)


@pytest.mark.parametrize("formula", ["bs(x, df=4) * g", "cr(entry_time, df=3)", "x:entry_time"])
def test_no_subjects_get_no_curves(formula):
    stays = simulated_stays()
    assert curves(fitted(formula, stays), stays.covariates[:0], 0, [1, 2]).shape == (0, 2)


def test_a_back_quoted_name_may_be_part_of_a_functions_name():
    stays = simulated_stays()
    quoted, plain = (fitted(each, stays).summary() for each in ("exp(`x`)", "exp(x)"))
    assert_allclose(quoted.coefficient, plain.coefficient)
