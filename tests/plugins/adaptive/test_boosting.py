import pickle

import attrs
import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv_learners.adaptive import Boosting

TIMES = np.linspace(0, 5, 26)


def curves(fit, stays, times=TIMES):
    return fit.cumulative(stays.covariates, stays.entry, times)


def rounds(fit):
    return fit.summary().loc["rounds", "value"]


def mean_hazard(fit, x, z, entry, first, last):
    """The hazard over (first, last], averaged over the subjects that x and z broadcast to."""
    frame = pd.DataFrame(dict(zip("xz", np.broadcast_arrays(x, z), strict=True)))
    total = fit.cumulative(frame, np.full(len(frame), float(entry)), np.array([first, last]))
    return np.diff(total).mean() / (last - first)


SPREAD = np.linspace(-1.9, 1.9, 20)


@pytest.mark.parametrize("start", ["cox", "nelson_aalen"])
def test_no_rounds_is_exactly_the_start(curved, start):
    fit = Boosting(start=start, max_rounds=0).fit(curved, 0)
    assert np.array_equal(
        curves(fit, curved), curves(msi.get_learner(start).fit(curved, 0), curved)
    )


def test_few_events_fall_back_to_cox(curved):
    few = curved.take(np.arange(11))
    assert 0 < few.event.sum() < 10
    fit = Boosting().fit(few, 0)
    assert np.array_equal(curves(fit, few), curves(msi.get_learner("cox").fit(few, 0), few))


def test_a_correct_cox_model_is_usually_left_alone(simulate):
    samples = [simulate(300, lambda x, z, _: 0.4 * np.exp(0.5 * x), seed=s) for s in range(20)]
    assert sum(rounds(Boosting().fit(stays, 0)) == 0 for stays in samples) >= 15


def test_the_constant_start_is_the_share_of_days_that_end_in_the_event(make_stays):
    # Days at risk: 1, 3, 2 (preempted on the third) and 4, with 2 events. So 1/5 a day.
    stays = make_stays(
        [0, 3, 2, 5], [1, 1, 0, 0], entry=[0, 1, 0, 2], preempted=np.array([0, 0, 1, 0], bool)
    )
    fit = Boosting(start="constant").fit(stays, 0)
    survival = np.exp(-curves(fit, stays, np.arange(4.0)))
    np.testing.assert_allclose(survival[1], [1, 0.8, 0.8**2, 0.8**3])


@pytest.mark.parametrize("start", ["cox", "constant"])
def test_it_finds_a_curve_under_delayed_entry(simulate, start):
    stays = simulate(4000, lambda x, z, _: 0.4 * np.exp(1.5 * (abs(x) - 1)), delayed=True)
    fit = Boosting(start=start).fit(stays, 0)
    found = [mean_hazard(fit, x, SPREAD, 1, 1, 2.5) for x in SPREAD]
    error = np.log(found) - np.log(0.4) - 1.5 * (abs(SPREAD) - 1)
    # The best straight line misses the log hazard by 0.87.
    assert np.sqrt(np.mean(error**2)) < 0.2
    assert fit.summary().index[2] == "share of x"


def test_it_finds_an_interaction_with_no_main_effects(simulate):
    fit = Boosting().fit(simulate(3000, lambda x, z, _: np.where(x * z > 0, 0.9, 0.2)), 0)
    side = np.linspace(0.3, 1.9, 10)
    assert mean_hazard(fit, -side, -side, 0, 0, 1.5) == pytest.approx(0.9, rel=0.25)
    assert mean_hazard(fit, side, -side, 0, 0, 1.5) == pytest.approx(0.2, rel=0.25)


def test_it_finds_an_effect_of_entry_time(simulate):
    stays = simulate(4000, lambda x, z, u: np.where(abs(u - 1) < 0.5, 0.9, 0.3), delayed=True)
    fit = Boosting().fit(stays, 0)
    found = [mean_hazard(fit, SPREAD, SPREAD[::-1], u, u, u + 1.5) for u in (0.2, 1, 1.8)]
    np.testing.assert_allclose(found, [0.3, 0.9, 0.3], rtol=0.25)


def test_it_finds_a_peak_just_after_entry(make_stays):
    rng = np.random.default_rng(0)
    entry, (x, z) = rng.uniform(0, 3, 4000), rng.uniform(-2, 2, (2, 4000))
    early = rng.exponential(1 / 2.0, 4000)
    wait = np.where(early < 0.2, early, 0.2 + rng.exponential(1 / 0.3, 4000))
    stays = make_stays(entry + np.minimum(wait, 3), wait < 3, {"x": x, "z": z}, entry=entry)
    fit = Boosting().fit(stays, 0)
    assert mean_hazard(fit, SPREAD, 0.0, 1.5, 1.5, 1.63) == pytest.approx(2.0, rel=0.25)
    assert mean_hazard(fit, SPREAD, 0.0, 1.5, 2.0, 3.5) == pytest.approx(0.3, rel=0.25)


@pytest.fixture
def monthly(make_stays):
    """Whole months, with step probabilities of 0.1 and 0.5 and events in the month of entry."""
    rng = np.random.default_rng(0)
    x, entry = rng.integers(-1, 2, 6000).astype(float), rng.integers(0, 3, 6000)
    wait = rng.geometric(np.where(x == 0, 0.1, 0.5)) - 1
    return make_stays(entry + np.minimum(wait, 4), wait <= 4, {"x": x}, entry=entry)


@pytest.mark.parametrize("start", ["cox", "nelson_aalen", "constant"])
def test_tied_times_get_the_right_step_probabilities(monthly, start):
    fit = Boosting(start=start).fit(monthly, 0)
    total = fit.cumulative(pd.DataFrame({"x": [0.0, 1.0]}), np.ones(2), np.arange(4.0))
    expected = [[1, 0.9, 0.9**2, 0.9**3], [1, 0.5, 0.5**2, 0.5**3]]
    np.testing.assert_allclose(np.exp(-total), expected, atol=0.035)


@pytest.mark.parametrize("start", ["cox", "constant"])
@pytest.mark.parametrize("unit", [1 / 12, 2629800.0])
def test_the_unit_of_time_does_not_matter(monthly, start, unit):
    stays, times = monthly.take(np.arange(900)), np.arange(7.0)
    scaled = attrs.evolve(stays, entry=stays.entry * unit, exit=stays.exit * unit, resolution=unit)
    fit, other = (Boosting(start=start).fit(each, 0) for each in (stays, scaled))
    assert rounds(fit) > 0
    np.testing.assert_allclose(curves(other, scaled, times * unit), curves(fit, stays, times), 1e-6)


def test_row_order_does_not_matter_among_tied_times(monthly):
    stays = monthly.take(np.arange(900))
    backwards = attrs.evolve(stays.take(np.arange(900)[::-1]), groups=stays.groups)
    fit, other = (Boosting().fit(each, 0) for each in (stays, backwards))
    assert rounds(fit) > 0
    np.testing.assert_allclose(curves(other, stays), curves(fit, stays), rtol=1e-6)


def test_row_order_and_the_scales_of_covariates_and_weights_do_not_matter(curved):
    order = np.random.default_rng(0).permutation(len(curved))
    changed = attrs.evolve(
        curved.take(order),
        covariates=curved.take(order).covariates * 1e6 + 3e7,
        weights=curved.weights * 1000,
        groups=np.arange(len(curved)),
    )
    expected = curves(Boosting().fit(curved, 0), curved)[order]
    np.testing.assert_allclose(curves(Boosting().fit(changed, 0), changed), expected, rtol=1e-6)


def test_weights_decide_which_population_is_fitted(simulate):
    flat = simulate(1500, lambda x, z, _: 0.4 + 0 * x, seed=1)
    stepped = simulate(1500, lambda x, z, _: np.where(abs(x) > 1, 0.9, 0.2), seed=2)
    both = {
        name: np.concatenate([getattr(flat, name), getattr(stepped, name)])
        for name in ("entry", "exit", "event", "preempted")
    }
    stays = attrs.evolve(
        flat,
        covariates=pd.concat([flat.covariates, stepped.covariates], ignore_index=True),
        weights=np.repeat([0.01, 1.0], 1500),
        groups=np.arange(3000),
        **both,
    )
    fit = Boosting().fit(stays, 0)
    assert mean_hazard(fit, SPREAD / 3, SPREAD, 0, 0, 1.5) == pytest.approx(0.2, rel=0.25)


def test_early_stopping_holds_out_whole_groups(simulate):
    copies = simulate(100, lambda x, z, _: 0.4 + 0 * x).take(np.arange(100).repeat(6))
    leaky = attrs.evolve(copies, groups=np.arange(600))
    assert rounds(Boosting(max_rounds=40).fit(leaky, 0)) == 40
    assert rounds(Boosting(max_rounds=40).fit(copies, 0)) < 5


def test_every_level_of_a_category_can_stand_out(make_stays):
    rng = np.random.default_rng(0)
    levels = ["a", "b", "c", "d", "unseen"]
    site = pd.Categorical(rng.choice(levels[:4], 2000), categories=levels)
    wait = rng.exponential(size=2000) / np.where(site == "a", 1.5, 0.3)
    fit = Boosting(start="constant").fit(make_stays(wait, np.ones(2000), {"site": site}), 0)
    frame = pd.DataFrame({"site": pd.Categorical(levels, categories=levels)})
    found = fit.cumulative(frame, np.zeros(5), np.array([1.0]))[:, 0]
    np.testing.assert_allclose(found[:4], [1.5, 0.3, 0.3, 0.3], rtol=0.25)
    assert np.isfinite(found[4])


def test_it_needs_no_covariates(make_stays):
    wait = np.random.default_rng(0).weibull(2.0, 3000)
    stays = make_stays(wait, np.ones(3000))
    times = np.array([0.5, 1.0, 1.5])
    fit = Boosting(start="constant").fit(stays, 0)
    np.testing.assert_allclose(
        np.exp(-curves(fit, stays, times)[0]), np.exp(-(times**2)), atol=0.03
    )


@pytest.mark.parametrize("start", ["cox", "constant"])
def test_a_curve_does_not_depend_on_who_or_what_else_is_asked_about(curved, start):
    fit = Boosting(start=start).fit(curved, 0)
    together = curves(fit, curved)
    assert rounds(fit) > 0
    assert (np.diff(together) >= 0).all()
    assert (together[curved.entry[:, None] > TIMES] == 0).all()
    at = fit.for_subjects(curved.covariates)
    for row in range(10):
        shared = at(np.full(len(curved), curved.entry[row]), TIMES[::5])
        np.testing.assert_allclose(shared[row], together[row, ::5], rtol=1e-12)
    assert curves(fit, curved.take(np.arange(0))).shape == (0, TIMES.size)
    assert curves(fit, curved, np.empty(0)).shape == (len(curved), 0)


def test_the_seed_fixes_the_fit_and_it_survives_pickling(curved):
    first, again, other = (Boosting().fit(curved, seed) for seed in (1, 1, 2))
    assert np.array_equal(curves(first, curved), curves(pickle.loads(pickle.dumps(again)), curved))
    assert not np.array_equal(curves(first, curved), curves(other, curved))


def test_running_out_of_rounds_is_reported(curved):
    fit = Boosting(max_rounds=2).fit(curved, 0)
    assert not fit.converged
    assert "max_rounds=2" in fit.notes[0]


def test_the_start_may_be_any_proportional_cox_model(curved):
    start = msi.get_learner("cox", formula="bs(x, df=4)")
    assert rounds(Boosting(start=start).fit(curved, 0)) > 0
    with pytest.raises(msi.DataError, match="proportional hazards and one baseline"):
        Boosting(start=msi.get_learner("cox", time_scale="entry")).fit(curved, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds must be a whole number of at least 2"),
        ({"pieces": 100}, "pieces must be a whole number from 1 to 31"),
        ({"max_depth": 2.5}, "max_depth must be a whole number"),
        ({"learning_rate": 0}, "learning_rate must be above 0"),
        ({"start": "coxx"}, "Did you mean 'cox'"),
        ({"regressor": "forest"}, r"fit\(\) and predict\(\)"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(msi.DataError, match=message):
        Boosting(**options)


def test_entry_times_for_other_subjects_are_refused(curved):
    fit = Boosting().fit(curved, 0)
    with pytest.raises(msi.DataError, match="600 subjects"):
        fit.cumulative(curved.covariates, np.zeros(1), np.ones(3))
