import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor, GradientBoostingRegressor
from sklearn.linear_model import Lasso, LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import msinterv as msi

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"x": RNG.normal(size=200), "sex": pd.Categorical(RNG.choice(["f", "m"], 200))}
)
OUTCOMES = RNG.uniform(0.3, 0.6, (200, 2)) + 0.05 * FRAME[["x"]].to_numpy()
WEIGHTS = RNG.uniform(1, 9, 200)


def fit(estimator, rows=200, outcomes=OUTCOMES, weights=WEIGHTS, seed=0):
    regressor = msi.get_regressor("sklearn", estimator=estimator)
    return regressor.fit(FRAME[:rows], outcomes[:rows], weights[:rows], np.arange(rows), seed)


def by_name(*names):
    steps = make_column_transformer((OneHotEncoder(), ["sex"]), ("passthrough", list(names)))
    return make_pipeline(steps, LinearRegression())


@pytest.mark.parametrize(
    "estimator",
    [
        LinearRegression(),
        make_pipeline(StandardScaler(), make_pipeline(LinearRegression())),
        by_name("x"),
    ],
)
def test_a_linear_estimator_gives_weighted_least_squares(estimator):
    design = np.column_stack([np.ones(200), FRAME["x"], FRAME["sex"] == "m"])
    roots = np.sqrt(WEIGHTS)[:, None]
    slopes = np.linalg.lstsq(design * roots, OUTCOMES * roots, rcond=None)[0]
    found = fit(estimator)
    np.testing.assert_allclose(found.predict(FRAME), design @ slopes, atol=1e-10)
    assert not found.notes
    assert not hasattr(estimator, "n_features_in_")


def test_the_scale_of_the_weights_does_not_change_a_penalty():
    heavy, light = (fit(Ridge(50), weights=size * WEIGHTS).predict(FRAME) for size in (1e4, 1e-4))
    np.testing.assert_allclose(heavy, light, atol=1e-12)


def test_the_seed_decides_unless_the_estimator_has_its_own():
    def predicted(seed, **options):
        forest = make_pipeline(ExtraTreesRegressor(2, max_depth=3, **options))
        return fit(forest, seed=seed).predict(FRAME)

    np.testing.assert_array_equal(predicted(2**62 + 1), predicted(2**62 + 1))
    assert (predicted(1) != predicted(2)).any()
    np.testing.assert_array_equal(predicted(1, random_state=5), predicted(2, random_state=5))


def test_predictions_stay_in_range_with_a_note_if_many_had_left_it():
    found = fit(LinearRegression(), outcomes=(FRAME[["x"]] > 0).to_numpy(float))
    assert (found.predict(FRAME).min(), found.predict(FRAME).max()) == (0, 1)
    assert "outside 0 to 1" in found.notes[0]


def test_too_few_rows_for_the_estimator_give_the_weighted_mean():
    expected = np.average(OUTCOMES[:3], axis=0, weights=WEIGHTS[:3])
    np.testing.assert_allclose(fit(LassoCV(), rows=3).predict(FRAME[:2]), [expected] * 2)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (Ridge, r"instance of the regressor: Ridge\(\)"),
        (StandardScaler(), "is no regressor"),
        (3, "is no regressor"),
        (make_pipeline(LogisticRegression()), "LogisticRegression is a classifier"),
        (KNeighborsRegressor(), "must take sample_weight"),
        (Ridge(-1), "Ridge failed on 200 rows.*alpha"),
        (by_name("entry_time"), "Some fits lack entry_time"),
    ],
)
def test_an_unfit_estimator_gets_a_clear_error(estimator, message):
    with pytest.raises(msi.DataError, match=message):
        fit(estimator)


def test_only_the_adaptive_regressors_ask_for_cross_fitting():
    assert msi.get_regressor("sklearn", estimator=Ridge()).needs_cross_fitting
    assert msi.get_regressor("boosting").needs_cross_fitting
    assert not msi.get_regressor("glm").needs_cross_fitting


def test_weights_reach_a_pipeline_under_metadata_routing():
    pipeline = make_pipeline(StandardScaler(), LinearRegression())
    with sklearn.config_context(enable_metadata_routing=True):
        found = fit(pipeline).predict(FRAME)
    np.testing.assert_allclose(found, fit(LinearRegression()).predict(FRAME))


@pytest.mark.filterwarnings("error")
def test_fits_that_do_not_converge_give_one_note():
    (note,) = fit(Lasso(1e-9, max_iter=1, tol=0)).notes
    assert note.startswith("The fit did not converge. Lasso warns")


def error_of(estimator):
    """The outcomes' noise has a standard deviation of 0.087, which a fit must not follow."""
    truth = 0.45 + 0.05 * FRAME[["x"]].to_numpy()
    return np.sqrt(np.mean((fit(estimator).predict(FRAME) - truth) ** 2))


def test_a_booster_is_stopped_before_it_follows_the_noise():
    booster = GradientBoostingRegressor(n_estimators=60, learning_rate=0.5)
    assert error_of(make_pipeline(StandardScaler(), booster)) < 0.05
    assert booster.n_estimators == 60


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("library", "name", "options"),
    [
        ("lightgbm", "LGBMRegressor", {"min_child_samples": 2, "early_stopping_rounds": 5}),
        ("xgboost", "XGBRegressor", {"early_stopping_rounds": 5}),
        ("xgboost", "XGBRFRegressor", {"max_depth": 3}),
    ],
)
def test_lightgbm_and_xgboost_are_stopped_too_and_in_silence(capfd, library, name, options):
    assert error_of(getattr(pytest.importorskip(library), name)(n_jobs=1, **options)) < 0.05
    assert capfd.readouterr() == ("", "")


def searched(estimator, name="alpha", values=None):
    values = values or np.geomspace(0.1, 300, 30)
    return GridSearchCV(estimator, {name: values}, cv=KFold(3, shuffle=True))


def test_the_seed_reaches_the_splitter_of_a_search():
    search = searched(Ridge())
    first, again, other = (fit(search, 60, seed=seed).predict(FRAME) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    assert search.cv.random_state is None


def test_a_search_around_a_pipeline_hands_its_last_step_the_weights():
    search = searched(make_pipeline(StandardScaler(), Ridge()), "ridge__alpha", [1e-9])
    np.testing.assert_allclose(fit(search).predict(FRAME), fit(LinearRegression()).predict(FRAME))


def test_a_search_around_what_takes_no_weights_is_refused_at_once():
    with pytest.raises(msi.DataError, match="KNeighborsRegressor must take sample_weight"):
        msi.get_regressor("sklearn", estimator=searched(KNeighborsRegressor(), "n_neighbors", [3]))
