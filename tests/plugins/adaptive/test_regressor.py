import numpy as np
import pytest
import sklearn
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor
from threadpoolctl import threadpool_limits

import msinterv as msi
from msinterv_learners.adaptive import Boosting

TIMES = np.array([1.0, 2.0, 3.0])


@pytest.mark.parametrize(
    "regressor",
    [
        HistGradientBoostingRegressor(loss="poisson", max_iter=25, max_depth=2, learning_rate=0.3),
        make_pipeline(SplineTransformer(), PoissonRegressor(alpha=1e-3)),
        DecisionTreeRegressor(criterion="poisson", max_depth=3, min_samples_leaf=200),
    ],
    ids=["boosting", "pipeline", "tree"],
)
def test_a_regressor_finds_what_cox_misses(simulate, regressor):
    stays = simulate(2000, lambda x, z, _: np.where(abs(x) > 1, 0.9, 0.2), delayed=True)
    x = stays.covariates["x"]
    with threadpool_limits(1):
        fit = Boosting(regressor=regressor).fit(stays, 0)
        found = fit.cumulative(stays.covariates, np.ones(2000), np.array([2.0]))[:, 0]
    found = [found[region].mean() for region in (x < -1.3, abs(x) < 0.7, x > 1.3)]
    np.testing.assert_allclose(found, [0.9, 0.2, 0.9], rtol=0.3)
    assert not hasattr(regressor, "n_features_in_")


def test_a_regressor_that_overfits_falls_back_to_the_start(simulate):
    stays = simulate(300, lambda x, z, _: 0.4 + 0 * x)
    fit = Boosting(regressor=DecisionTreeRegressor(criterion="poisson")).fit(stays, 0)
    cox = msi.get_learner("cox").fit(stays, 0)
    asked = stays.covariates, stays.entry, TIMES
    assert np.array_equal(fit.cumulative(*asked), cox.cumulative(*asked))


def test_a_random_regressor_is_seeded(curved):
    tree = ExtraTreeRegressor(criterion="poisson", max_depth=6, min_samples_leaf=60)
    fits = [Boosting(regressor=tree).fit(curved, 3) for _ in range(2)]
    assert fits[0].summary().loc["power", "value"] > 0
    assert np.array_equal(*(fit.cumulative(curved.covariates, curved.entry, TIMES) for fit in fits))


def test_a_regressor_needs_only_fit_and_predict(curved):
    class ByMagnitude:
        def fit(self, table, rate, sample_weight):
            far = abs(table[:, 0]) > 1
            self.rates = np.bincount(far, rate * sample_weight) / np.bincount(far, sample_weight)

        def predict(self, table):
            return self.rates[(abs(table[:, 0]) > 1).astype(int)]

    assert Boosting(regressor=ByMagnitude()).fit(curved, 0).summary().loc["power", "value"] > 0.8


def test_unsuitable_regressors_are_refused_with_the_reason(simulate, curved):
    with pytest.raises(msi.DataError, match="must take sample_weight"):
        Boosting(regressor=KNeighborsRegressor()).fit(curved, 0)
    steep = simulate(500, lambda x, z, _: 0.3 * np.exp(1.5 * x))
    with pytest.raises(msi.DataError, match="Poisson loss"):
        Boosting(start="constant", regressor=LinearRegression()).fit(steep, 0)
    with pytest.raises(msi.DataError, match="Set it on the regressor"):
        Boosting(regressor=PoissonRegressor(), max_depth=2)


class Overshooting:
    """Its third round is the truth by magnitude, and later ones turn the effect upside down."""

    def fit(self, table, rate, sample_weight):
        far = abs(table[:, 0]) > 1
        self.rates = np.bincount(far, rate * sample_weight) / np.bincount(far, sample_weight)

    def after(self, table, rounds):
        power = 1 - abs(rounds - 3) / 10
        return self.rates[(abs(table[:, 0]) > 1).astype(int)] ** power


class LikeLightGBM(Overshooting):
    @property
    def booster_(self):
        return self

    def current_iteration(self):
        return 30

    def predict(self, table, num_iteration=30):
        return self.after(table, num_iteration)


class LikeXGBoost(Overshooting):
    booster = None

    def get_booster(self):
        return self

    def num_boosted_rounds(self):
        return 30

    def predict(self, table, iteration_range=(0, 30)):
        return self.after(table, iteration_range[1])


@pytest.mark.parametrize("regressor", [LikeLightGBM(), LikeXGBoost()])
def test_a_booster_without_staged_predict_is_stopped_early(curved, regressor):
    summary = Boosting(regressor=regressor).fit(curved, 0).summary()["value"]
    assert summary["rounds"] == 3 + 3 // 2
    assert summary["power"] > 0.8


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("library", "name", "objective"),
    [("lightgbm", "LGBMRegressor", "poisson"), ("xgboost", "XGBRegressor", "count:poisson")],
)
def test_the_real_boosters_are_stopped_early_and_in_silence(
    curved, capfd, library, name, objective
):
    regressor = getattr(pytest.importorskip(library), name)(
        objective=objective, n_estimators=150, max_depth=3, early_stopping_rounds=5, n_jobs=1
    )
    pipeline = make_pipeline(StandardScaler(), regressor)
    found, built_in = (Boosting(regressor=each).fit(curved, 0) for each in (pipeline, None))
    summary = found.summary()["value"]
    assert 1 < summary["rounds"] < 150
    assert summary["held-out gain"] > 0.6 * built_in.summary()["value"]["held-out gain"]
    assert np.isfinite(found.cumulative(curved.covariates, curved.entry, TIMES)).all()
    assert capfd.readouterr() == ("", "")


@pytest.mark.filterwarnings("error")
def test_a_regressor_that_does_not_converge_says_so_under_metadata_routing_too(curved):
    regressor = make_pipeline(SplineTransformer(), PoissonRegressor(alpha=1e-3, max_iter=1))
    with sklearn.config_context(enable_metadata_routing=True):
        fit = Boosting(regressor=regressor).fit(curved, 0)
    assert not fit.converged
    assert "did not converge. PoissonRegressor warns" in fit.notes[0]
