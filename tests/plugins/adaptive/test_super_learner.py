import pickle

import attrs
import numpy as np
import pytest
from scipy.optimize import minimize

import msinterv as msi
from msinterv_learners import Cox
from msinterv_learners.adaptive import Boosting, SuperLearner
from msinterv_learners.adaptive._stacking import best_weights

TIMES = np.linspace(0, 5, 11)


@attrs.frozen
class Daily(msi.Learner, msi.Hazard):
    """The same probability of the event on every day, whatever the data."""

    probability: float
    handles_delayed_entry: bool = True
    seen: list = attrs.field(factory=list)

    def fit(self, stays, seed):
        self.seen.append(stays.groups)
        return self

    def cumulative(self, covariates, entry, times):
        return -np.log1p(-self.probability) * np.maximum(times - entry[:, None] + 1, 0)


def curves(fit, stays, times=TIMES):
    return fit.cumulative(stays.covariates, stays.entry, times)


def test_the_loss_is_the_likelihood_of_the_stays_given_entry(make_stays):
    # Twenty each: an event on day 0; entry on day 1 and an event then; preempted on day 1;
    # censored on day 1. The last count double.
    stays = make_stays(
        np.repeat([0, 1, 1, 1], 20),
        np.repeat([1, 1, 0, 0], 20),
        entry=np.repeat([0, 1, 0, 0], 20),
        preempted=np.repeat([False, False, True, False], 20),
        weights=np.repeat([1.0, 1, 1, 2], 20),
    )
    table = SuperLearner([Daily(0.3)]).fit(stays, 0).summary()
    expected = -np.average(np.log([0.3, 0.3, 0.7, 0.7**2]), weights=[1, 1, 1, 2])
    # The pooled hazard has a thousandth of the likelihood.
    np.testing.assert_allclose(table["loss"], expected, atol=5e-4)


def test_the_weights_recover_a_mixture_and_the_curve_is_that_mixture(make_stays):
    rng = np.random.default_rng(0)
    wait = rng.geometric(np.where(rng.random(8000) < 0.3, 0.6, 0.1)) - 1
    stays = make_stays(np.minimum(wait, 5), wait <= 5)
    fit = SuperLearner({"fast": Daily(0.6), "slow": Daily(0.1)}).fit(stays, 0)
    fast, slow, _ = fit.summary()["weight"]
    assert fast == pytest.approx(0.3, abs=0.02)
    days = np.arange(5.0)
    expected = fast * 0.4 ** (days + 1) + slow * 0.9 ** (days + 1)
    np.testing.assert_allclose(np.exp(-curves(fit, stays, days)[0]), expected)


@pytest.mark.parametrize("seed", range(5))
def test_the_weights_match_a_general_optimiser(seed):
    rng = np.random.default_rng(seed)
    logs = rng.normal(size=(200, 1)) + rng.normal([0, 0.05, -1, 0], [0.3, 0.5, 0.1, 1], (200, 4))
    shares = rng.dirichlet(np.ones(200))
    reference = minimize(
        lambda weights: -shares @ np.log(np.exp(logs) @ weights),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        tol=1e-13,
    )
    weights, loss = best_weights(logs, shares)
    np.testing.assert_allclose(weights, reference.x, atol=1e-3)
    assert weights[2] == 0
    assert loss == pytest.approx(reference.fun, abs=1e-6)


def test_the_default_library_prefers_the_learner_that_suits_the_data(simulate, curved):
    table = SuperLearner().fit(curved, 0).summary()
    assert list(table.index) == ["nelson_aalen", "cox", "boosting", "combination"]
    assert table.loc["boosting", "weight"] > 0.7
    assert table.loc["combination", "loss"] <= table["loss"].min() + 1e-6
    linear = simulate(600, lambda x, z, _: 0.4 * np.exp(x), delayed=True)
    assert SuperLearner().fit(linear, 0).summary().loc["nelson_aalen", "weight"] < 0.1


def test_groups_stay_whole(curved):
    spy = Daily(0.2)
    SuperLearner([spy], folds=4).fit(attrs.evolve(curved, groups=np.arange(600) // 3), 0)
    counts = np.array([np.bincount(groups, minlength=200) for groups in spy.seen[:4]])
    assert (np.sort(counts, axis=0).T == [0, 3, 3, 3]).all()


def test_the_unit_of_time_does_not_matter(curved):
    scaled = attrs.evolve(
        curved, entry=curved.entry * 365, exit=curved.exit * 365, resolution=curved.resolution * 365
    )
    fit, other = (SuperLearner().fit(stays, 0) for stays in (curved, scaled))
    np.testing.assert_allclose(other.summary(), fit.summary(), atol=1e-6)
    other = pickle.loads(pickle.dumps(other))
    np.testing.assert_allclose(curves(other, scaled, TIMES * 365), curves(fit, curved), rtol=1e-6)


def test_one_event_goes_to_the_first_learner_with_a_note(make_stays):
    stays = make_stays([1, 2, 3], [0, 1, 0], {"x": [0.0, 1.0, 2.0]})
    fit = SuperLearner().fit(stays, 0)
    np.testing.assert_allclose(np.exp(-curves(fit, stays, np.array([2.0]))), 0.5)
    assert "'nelson_aalen'" in fit.notes[0]


@pytest.mark.parametrize("learner", [Boosting(), Boosting(start="constant"), SuperLearner()])
def test_small_awkward_samples_give_proper_curves(make_stays, learner):
    rng = np.random.default_rng(0)
    for size in [2, 3, 5, 8, 13, 21, 34, 55]:
        entry = rng.integers(0, rng.integers(1, 4), size)
        exit = entry + rng.integers(0, rng.integers(1, 6), size)
        event = np.append(True, rng.random(size - 1) < rng.choice([0.3, 1.0]))
        covariates = {"noise": rng.normal(size=size), "separates": event * 1.0, "one": 1.0}
        preempted = ~event & (rng.random(size) < 0.5)
        stays = make_stays(exit, event, covariates, entry=entry, preempted=preempted)
        total = curves(learner.fit(stays, 0), stays)
        assert np.isfinite(total).all()
        assert (np.diff(total, prepend=0) >= 0).all()
        assert (total[entry[:, None] > TIMES] == 0).all()


def test_notes_and_delayed_entry_follow_the_library(curved):
    assert SuperLearner().handles_delayed_entry
    assert not SuperLearner(["cox", Daily(0.1, handles_delayed_entry=False)]).handles_delayed_entry
    fit = SuperLearner({"short": Boosting(max_rounds=2)}).fit(curved, 0)
    assert fit.notes[0].startswith("short: Boosting was still improving")
    assert not fit.converged


def test_learners_of_one_kind_get_distinct_labels(curved):
    learner = attrs.evolve(SuperLearner([Daily(0.1), Daily(0.2)]), folds=2)
    assert list(learner.fit(curved, 0).summary().index) == ["Daily", "Daily (2)", "combination"]


@pytest.mark.parametrize(
    ("library", "message"),
    [([], "empty"), ("cox", r"write \['cox'\]"), (["kox"], "Did you mean"), ([3], "no learner")],
)
def test_bad_libraries_are_explained(library, message):
    with pytest.raises(msi.DataError, match=message):
        SuperLearner(library)


def test_a_cox_model_that_is_also_boostings_start_is_fitted_once(curved, monkeypatch):
    class Apart(Boosting):
        """Is given no other learner's fit."""

    fit, fitted = Cox.fit, []
    monkeypatch.setattr(Cox, "fit", lambda *given: fitted.append(given[0]) or fit(*given))
    others = {"other": Cox(formula="z"), "cox": "cox"}
    shared = SuperLearner({**others, "boosting": Boosting()}).fit(curved, 0)
    # Once without each of three folds, and once to all the stays.
    assert fitted.count(Cox()) == 4
    apart = SuperLearner({**others, "boosting": Apart()}).fit(curved, 0)
    assert shared.summary().equals(apart.summary())
