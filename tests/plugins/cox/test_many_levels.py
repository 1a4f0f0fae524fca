"""Categories held as codes give what the solver gives with their indicators written out."""

import pickle
import tracemalloc

import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msinterv as msi
from msinterv_learners import Cox, Lifelines, indicators
from msinterv_learners.cox import moments
from msinterv_learners.cox.problem import CoxProblem
from stay_examples import curves, lifelines_cox, simulated_stays, split_rows
from warning_examples import read, years

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning:msinterv_learners"),
    pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning"),
]

LEVELS = 40


def with_columns(stays, **columns):
    return attrs.evolve(stays, covariates=pd.DataFrame({"x": stays.covariates.x, **columns}))


def in_hospitals(stays, hospital, levels=LEVELS, **more):
    return with_columns(stays, hospital=pd.Categorical(hospital, range(levels)), **more)


def dealt(stays, levels=LEVELS):
    return np.arange(len(stays)) % levels


def skewed(stays, levels=LEVELS):
    random = np.random.default_rng(1)
    shares = np.exp(random.normal(0, 2, levels))
    return random.choice(levels, len(stays), p=shares / shares.sum())


def agreed(stays, **options):
    """The fit, once it has been found equal to that of the indicators written out."""
    learner = Cox(**options)
    assert CoxProblem.of(stays, learner.formula, learner.strata, False).categories
    coded = learner.fit(stays, 0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(indicators, "MANY", 10_000)
        written = learner.fit(stays, 0)
    assert (coded.notes, coded.converged) == (written.notes, written.converged)
    found, expected = coded.summary(), written.summary()
    assert found.penalised.to_dict() == expected.penalised.to_dict()
    assert list(found.index) == list(expected.index)
    assert_allclose(found.coefficient, expected.coefficient, rtol=0, atol=1e-6)
    assert_allclose(found.se, expected.se, rtol=1e-4)
    everyone = stays.covariates if stays.everyone is None else stays.everyone
    question = everyone, 0.5, [1, 2, 9]
    assert_allclose(curves(coded, *question), curves(written, *question), rtol=1e-6)
    return coded


@pytest.mark.parametrize(("tied", "delayed"), [(False, False), (True, True)])
def test_coefficients_match_lifelines(tied, delayed):
    stays = simulated_stays(600, tied=tied, weighted=True, delayed=delayed)
    stays = in_hospitals(stays, dealt(stays))
    theirs = lifelines_cox(stays, "x + hospital" + " + entry_time" * delayed)
    ours = agreed(stays)
    assert not ours.notes
    assert_allclose(ours.summary().coefficient, theirs.params_, atol=1e-7)
    assert_allclose(ours.summary().se, theirs.standard_errors_, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"penalty": 0.01}, {"time_scale": "entry"}])
@pytest.mark.parametrize("tied", [False, True])
def test_rare_and_unseen_levels(tied, options):
    stays = simulated_stays(300, tied=tied, weighted=True)
    whole = in_hospitals(stays, skewed(stays, 70), 70)
    fold = attrs.evolve(whole.take(np.arange(250)), everyone=whole.covariates)
    notes = " ".join(agreed(fold, **options).notes)
    assert "No subject in this fit" in notes
    assert ("separated" in notes) == ("penalty" not in options)


@pytest.mark.parametrize(("level", "penalised"), [(0, LEVELS - 1), (7, 1)])
def test_a_level_with_no_events_is_penalised_or_if_it_is_the_reference_all_others(level, penalised):
    stays = simulated_stays(600)
    stays = attrs.evolve(stays, event=stays.event & (dealt(stays) != level))
    assert agreed(in_hospitals(stays, dealt(stays))).summary().penalised.sum() == penalised


def test_a_level_whose_only_subject_fails_first_is_penalised():
    stays = simulated_stays(600, delayed=False)
    hospital = dealt(stays, LEVELS - 1)
    hospital[np.where(stays.event, stays.exit, np.inf).argmin()] = LEVELS - 1
    (note,) = agreed(in_hospitals(stays, hospital)).notes
    assert "separated by 'hospital[39]'" in note


def test_more_levels_than_events_are_all_penalised():
    stays = simulated_stays(45)
    assert "too many" in agreed(in_hospitals(stays, dealt(stays))).notes[-1]


@pytest.mark.parametrize(("first", "left_out"), [(True, "hospital[99]"), (False, "beds")])
def test_of_a_hospital_and_its_size_the_later_is_collinear(first, left_out):
    stays = simulated_stays(1500)
    hospital = dealt(stays, 100)
    columns = {"beds": np.sqrt(hospital), "hospital": pd.Categorical(hospital)}
    columns = columns if first else dict(reversed(columns.items()))
    (note,) = agreed(with_columns(stays, **columns)).notes
    assert note == f"Left out as collinear with the covariates before: {left_out!r}."


def test_hospitals_within_strata_lose_one_level_in_each():
    stays = simulated_stays(600)
    stays = in_hospitals(stays, dealt(stays), region=pd.Categorical(dealt(stays) % 4))
    assert agreed(stays, strata="region").summary().se.isna().sum() == 3


def test_hospitals_that_are_never_at_risk_together_lose_one_level():
    stays = simulated_stays(600)
    later = 100.0 * (dealt(stays) >= LEVELS // 2)
    stays = attrs.evolve(stays, entry=stays.entry + later, exit=stays.exit + later)
    (note,) = agreed(in_hospitals(stays, dealt(stays)), formula="hospital").notes
    assert "collinear" in note and "[T.39]" in note


def test_a_category_that_is_also_the_strata_is_left_out():
    stays = simulated_stays(600)
    fit = agreed(in_hospitals(stays, dealt(stays)), formula="x + hospital", strata="hospital")
    assert list(fit.summary().dropna().index) == ["x"]


@pytest.mark.parametrize("most_cells", [0, 10**6])
@pytest.mark.parametrize("surgeons", [2 * LEVELS, 37], ids=["nested", "crossed"])
def test_two_categories(surgeons, most_cells, monkeypatch):
    monkeypatch.setattr(moments, "_MOST_CELLS", most_cells)
    stays = simulated_stays(400, tied=True)
    agreed(in_hospitals(stays, dealt(stays), surgeon=pd.Categorical(dealt(stays, surgeons))))


def test_split_rows():
    stays = simulated_stays(300, weighted=True)
    agreed(split_rows(in_hospitals(stays, skewed(stays, 70), 70), [1, 2]))


@pytest.mark.parametrize(
    ("formula", "kind"),
    [
        ("`the site`", "category"),
        ("cr(x, df=3) + `the site` + x:entry_time + g", "category"),
        ("C(`the site`) + x", "category"),
        ("x + C(`the site`) + entry_time", float),
    ],
)
def test_a_formula_keeps_formulaics_coding_and_names(formula, kind):
    whole = simulated_stays(400)
    site = pd.Series(dealt(whole)[::-1] * 1.5).astype(kind)
    whole = with_columns(whole, g=whole.covariates.g, **{"the site": site})
    fold = whole.take(~site.isin([0, 4.5]).to_numpy())
    notes = agreed(attrs.evolve(fold, everyone=whole.covariates), formula=formula).notes
    assert "constant" in notes[0] and "collinear" in notes[1]


def test_a_category_in_an_interaction_is_written_out():
    stays = simulated_stays(400)
    problem = CoxProblem.of(in_hospitals(stays, dealt(stays)), "x * hospital", (), False)
    assert problem.matrix.shape == (2 * LEVELS - 1, 400)


def test_a_number_from_outside_the_cohort_gets_the_reference_with_a_warning():
    stays = simulated_stays(600)
    fit = Cox(formula="C(site)").fit(with_columns(stays, site=dealt(stays) * 1.0), 0)
    with pytest.warns(msi.WorkingModelWarning, match="has only the levels"):
        outside, reference = curves(fit, pd.DataFrame({"site": [0.5, 0.0]}), 0, [2])
    assert outside == reference


@pytest.mark.parametrize("formula", [None, "hospital + x"])
def test_an_adapter_is_given_the_indicators(formula):
    stays = simulated_stays(600, delayed=False)
    stays = in_hospitals(stays, dealt(stays))
    theirs, ours = (each(formula=formula).fit(stays, 0) for each in (Lifelines, Cox))
    assert not theirs.notes
    question = stays.covariates, 0, [1, 2]
    assert_allclose(curves(theirs, *question), curves(ours, *question), rtol=1e-4)


def test_the_standard_errors_can_be_asked_for_after_pickling():
    stays = simulated_stays(600)
    fit = Cox().fit(in_hospitals(stays, dealt(stays)), 0)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).summary(), fit.summary())


@pytest.mark.parametrize("formula", [None, "x + C(hospital)"])
def test_no_array_has_a_value_for_each_event_and_level(formula):
    stays, levels = simulated_stays(20_000), 400
    stays = in_hospitals(stays, skewed(stays, levels), levels)
    # Imports take memory too.
    Cox(formula=formula).fit(stays.take(np.arange(500)), 0)
    tracemalloc.start()
    try:
        curves(Cox(formula=formula).fit(stays, 0), stays.covariates, 0, [1])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * stays.event.sum() * levels / 2


@pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")
@pytest.mark.parametrize("formula", [None, "x + hospital", "C(hospital) + x:entry_time"])
def test_a_whole_analysis_is_that_with_the_indicators_written_out(formula, monkeypatch):
    cohort = read(years(800, seed=1).assign(hospital=pd.Categorical(np.arange(800) % LEVELS)))
    learners = {"default": Cox(), "event_after_treatment": Cox(formula=formula)}

    def analysed():
        result = msi.estimate(cohort, {"early": msi.TreatFromStart(1)}, [1, 2], learners=learners)
        return result.to_frame()[["one_step", "plug_in", "se"]]

    coded = analysed()
    monkeypatch.setattr(indicators, "MANY", 10_000)
    monkeypatch.setattr(type(Cox().fit(simulated_stays(50), 0)), "proportional", lambda *_: None)
    assert_allclose(coded, analysed(), rtol=0, atol=1e-6)
