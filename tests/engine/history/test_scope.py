"""What the user is told where a strategy, a model or the data do not fit together."""

import warnings

import attrs
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import msinterv as msi
from msinterv.simulation import marker_scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

ROWS = marker_scenario(periods=True, stopping=True).frame(500, seed=1)
VISITS = marker_scenario().cohort(300, seed=1)


def in_periods(rows=ROWS):
    return msi.Cohort.from_periods(rows, covariates=["x"], time_varying=["marker"])


@pytest.mark.parametrize(
    ("strategy", "options", "message"),
    [
        (msi.TreatBy(0.5), {}, r"exact time, such as 0\.5.*last="),
        (msi.TreatWhen("marker > 1"), {}, "exact time.*within="),
        (msi.TreatWhen("markr > 1", 1), {}, "no covariate 'markr'. Did you mean 'marker'"),
        (msi.TreatWhen(lambda now: now["X"] > 1, 1), {}, "no covariate 'X'"),
        (msi.TreatWhen("marker + 1", 1), {}, "true or false"),
        (msi.TreatUniformly(30, 60), {}, "Nobody was treated.*unit"),
        ("never", {"frailty": msi.GammaFrailty(1)}, "change cannot be combined with a frailty"),
        ({"event": "never"}, {}, "act on its start alone"),
        ("never", {"regressor": "gml"}, "no regressor 'gml'"),
        ("never", {"regressor": msi.get_regressor("glm", formula="age")}, "'age'"),
        ("never", {"learners": {"treatment": "sksurv"}}, "delayed entry.*'treatment'"),
    ],
)
def test_a_question_that_cannot_be_answered_says_why(strategy, options, message):
    with pytest.raises(msi.DataError, match=message):
        msi.estimate(VISITS, {"it": strategy}, 2, **options)


def test_a_frailty_check_of_changing_covariates_is_refused():
    result = msi.estimate(in_periods(), {"never": "never", "by": msi.TreatBy(3)}, 4)
    with pytest.raises(msi.DataError, match="frailty"):
        msi.frailty_check(result, "by", "never")


def test_some_subjects_can_sustain_treatment_and_others_not():
    kept, free = msi.Sustained(msi.TreatBy(1)), msi.TreatBy(1)
    mixed = msi.ByCovariates(lambda x: x["x"] > 0, {True: kept, False: free})
    cohort = marker_scenario(periods=True, stopping=True).cohort(4000, seed=1)
    result = msi.estimate(cohort, {"mixed": mixed, "kept": kept, "free": free}, 8)
    for name, theirs in (
        ("kept", cohort.covariates["x"] > 0),
        ("free", cohort.covariates["x"] < 0),
    ):
        found, own = (result.influence_values(each)[8][theirs] for each in ("mixed", name))
        assert abs(found.mean() - own.mean()) < 0.3 * own.sem()
        assert found.std() == pytest.approx(own.std(), rel=0.05)


def test_periods_in_which_nobody_starts_are_named():
    first = ROWS[ROWS["treated"] == 1].groupby("id")["period"].min()
    cohort = in_periods(ROWS[~ROWS["id"].isin(first.index[first == 3])])
    with pytest.warns(msi.SupportWarning, match=r"about 2\d% of the cohort at times when"):
        msi.estimate(cohort, {"it": msi.TreatUniformly(0, 3)}, 6)
    with pytest.raises(msi.DataError, match="nobody like them starting"):
        msi.estimate(cohort, {"it": msi.TreatBy(3)}, 6)


@pytest.mark.parametrize("periods", [False, True])
def test_well_supported_strategies_get_no_warning(periods):
    cohort = marker_scenario(periods).cohort(2000, seed=2)
    chosen = {
        "uniformly": msi.TreatUniformly(0, 3 if periods else 0.5),
        "twice": msi.ScaleHazard(2),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not msi.estimate(cohort, chosen, 12 if periods else 2).warnings


def test_a_scikit_learn_regressor_is_cross_fitted_and_stopping_has_its_own_model():
    constant = msi.get_learner("nelson_aalen")
    chosen, options = {"it": msi.Sustained(msi.TreatBy(1))}, {"learners": {"stopping": constant}}
    result = msi.estimate(in_periods(), chosen, 3, regressor=LinearRegression(), **options)
    assert result.settings["folds"] == 5
    stops = (ROWS.groupby("id")["treated"].diff() < 0).sum()
    model = result.working_models["stopping"]
    assert (model.learner, model.events) == (constant, stops)
    again = msi.estimate(in_periods(), chosen, **result.settings)
    np.testing.assert_array_equal(again.influence_values("it"), result.influence_values("it"))


def test_an_exact_time_on_fine_times_gets_a_plug_in_and_a_bootstrap():
    chosen = {"at": msi.TreatAt(0.5), "near": msi.TreatUniformly(0.4, 0.6)}
    table = msi.estimate(marker_scenario().cohort(4000), chosen, 2, bootstrap=2, grid=6).to_frame()
    assert np.isnan(table["one_step"][0])
    assert table["se"][0] > 0
    assert table["plug_in"][0] == pytest.approx(table["plug_in"][1], abs=0.02)


def test_a_choice_at_baseline_cannot_look_at_what_changes():
    cohort = marker_scenario(periods=True).cohort(100, seed=0)
    choices = {True: msi.TreatBy(2), False: msi.NeverTreat()}
    with pytest.raises(msi.DataError, match=r"no covariate 'marker'.*use TreatWhen"):
        msi.estimate(cohort, {"it": msi.ByCovariates(lambda c: c["marker"] > 0, choices)}, 6)


@pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")
def test_a_small_cohort_with_monthly_starts_and_exact_deaths_takes_a_threshold():
    long = attrs.evolve(marker_scenario(periods=True), periods=40, follow_up=None)
    rows = long.frame(60, seed=3)
    starts = rows[rows["treated"] == 1].groupby("id")["period"].min()
    assert starts.value_counts().median() < 3
    early = rows["event"] * np.random.default_rng(0).random(len(rows))
    exact = rows.assign(start=30 * rows["period"], stop=30 * (rows["period"] + 1 - early))
    chosen = {"when": msi.TreatWhen("marker > 0.3")}
    cohort = msi.Cohort.from_intervals(exact, covariates=["x"], time_varying=["marker"])
    found, periods = (
        msi.estimate(each, chosen, time).to_frame().iloc[0]
        for each, time in ((cohort, 360), (in_periods(rows), 12))
    )
    assert found["estimate"] == pytest.approx(periods["estimate"], abs=periods["se"])


@pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")
@pytest.mark.parametrize(
    ("condition", "words"), [("marker > 350", "never holds"), ("marker < 350", "for everyone")]
)
def test_a_condition_that_makes_no_difference_gets_a_warning(condition, words):
    with pytest.warns(msi.DataWarning, match=f"The condition of 'it'.* {words}"):
        msi.estimate(in_periods(), {"it": msi.TreatWhen(condition, within=1)}, 4)


class SinceEntry(msi.Learner):
    """Right for whole stays. On split rows it would start its clock again at every visit."""

    def fit(self, stays, seed):
        return RisingHazard()


class RisingHazard(msi.Hazard):
    def cumulative(self, covariates, entry, times):
        return 0.01 * (times - entry[:, None]).clip(0) ** 2


@pytest.mark.parametrize("cohort", [VISITS, in_periods(marker_scenario(True).frame(300, seed=1))])
def test_a_learner_that_counts_time_from_the_start_of_a_row_is_refused(cohort):
    with pytest.raises(msi.PluginError, match=r"RisingHazard.*'treatment'.*where a row begins"):
        msi.estimate(cohort, {"never": msi.NeverTreat()}, 2, learners=SinceEntry())


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        (msi.Assign(True), r"^Strategies such as Assign cannot .* frailty.*TreatFromStart\(0\)"),
        (msi.Sustained(msi.TreatFromStart(2)), "stopping.* frailty.*Set only the start"),
        (msi.TreatBy(2), "^Rules such as TreatBy cannot .* frailty.*Use a window"),
    ],
)
def test_what_a_frailty_cannot_take_is_refused_with_the_alternative(strategy, message):
    cohort = msi.Cohort.from_periods(ROWS, covariates=["x"])
    with pytest.raises(msi.DataError, match=message):
        msi.estimate(cohort, {"it": strategy}, 2, frailty=msi.GammaFrailty(1))


def test_trials_with_a_frailty_are_sent_to_e_values():
    with pytest.raises(msi.DataError, match=r"trials.*frailty.*e_value"):
        msi.estimate(in_periods().trials([0, 1]), {"it": "never"}, 2, frailty=msi.GammaFrailty(1))


KEPT = msi.Sustained(msi.TreatFromStart(1))


def on_a_graph(change):
    model = msi.MultistateModel({"new": ["on", "dead"], "on": ["off", "dead"], "off": ["dead"]})
    cohort = msi.simulation.Scenario(
        dict.fromkeys(model.transitions, 0.5),
        model=model,
        covariates=lambda rng, n: {"x": rng.normal(size=n)},
        follow_up=3,
    ).cohort(200, seed=1)
    return msi.estimate(cohort, {"it": {("new", "on"): change}}, 2, outcome="dead").to_frame()


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (msi.Assign(True), "Assign"),
        (msi.Sustained(msi.TreatFromStart(1), unless="x > 1"), "Sustained"),
    ],
)
def test_a_multistate_model_refuses_a_strategy_that_needs_a_treatment(change, name):
    with pytest.raises(msi.DataError, match=rf"{name} from 'new'.*TreatFromStart\(0\).*NeverTreat"):
        on_a_graph(change)


@pytest.mark.parametrize(
    "change", [KEPT, msi.ByCovariates(lambda x: x["x"] > 0, {True: KEPT, False: KEPT})]
)
def test_sustained_still_runs_on_a_multistate_model_and_says_that_it_does_nothing(change):
    with pytest.warns(msi.MsintervWarning, match="Sustained changes nothing.*NeverTreat"):
        found = on_a_graph(change)
    plain = on_a_graph(msi.TreatFromStart(1))
    assert found["estimate"].item() == pytest.approx(plain["estimate"].item(), abs=1e-6)
