import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import msinterv as msi
from msinterv_learners.regressors.whitening import inverse_unless_correlated


def sample(n=400, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "cd4 count": rng.gamma(5, 80, n),
            "center": rng.integers(3, size=n).astype(float),
            "stage": pd.Categorical(rng.choice(["I", "II", "III"], n), ["I", "II", "III", "IV"]),
        }
    )
    mean = expit(frame["x"] - frame["cd4 count"] / 400 + (frame["stage"] == "II")).to_numpy()
    outcomes = np.column_stack([rng.beta(4 * mean, 4 - 4 * mean), rng.random(n) < mean])
    return frame, outcomes, rng.uniform(0.2, 3, n)


def fitted(frame, outcomes, weights, formula=None):
    regressor = msi.get_regressor("glm", formula=formula)
    return regressor.fit(frame, outcomes, weights, np.arange(len(frame)), 0)


@pytest.mark.parametrize(
    "formula",
    [
        None,
        "x * stage + log(`cd4 count`)",
        "C(center):x + I(x**2) + {x > 0}",
        "bs(x, df=5) + center(center)",
        "cr(`cd4 count`, df=4) + poly(x, 2):C(center) + I(stage == 'II')",
        "bs(x, knots=[0, 1]) + np.maximum(Q('cd4 count'), 350)",
    ],
)
def test_it_agrees_with_scikit_learn_on_formulaics_columns(formula):
    frame, outcomes, weights = sample()
    text = (formula or "x + `cd4 count` + center + stage").replace("(center)", "(site)")
    renamed = frame.rename(columns={"center": "site"} if formula else {})
    columns = np.asarray(formulaic.model_matrix(text, renamed), dtype=float)
    # On uncorrelated columns of variance 1, the documented penalty is the ordinary ridge.
    roots = np.sqrt(weights / weights.sum())[:, None]
    centred = columns - np.average(columns, axis=0, weights=weights)
    left, sizes, _ = np.linalg.svd(centred * roots, full_matrices=False)
    columns = left[:, sizes > 1e-8] / roots
    found = fitted(frame, outcomes, weights, formula)
    for outcome, predicted in zip(outcomes.T, found.predict(frame).T, strict=True):
        reference = LogisticRegression(
            C=1e6 * len(frame) / weights.sum(), solver="newton-cholesky", tol=1e-12
        ).fit(
            np.vstack([columns, columns]),
            np.repeat([1, 0], len(frame)),
            np.r_[weights * outcome, weights * (1 - outcome)],
        )
        np.testing.assert_allclose(predicted, reference.predict_proba(columns)[:, 1], atol=1e-8)
    again = pickle.loads(pickle.dumps(found)).predict(frame.iloc[5:8])
    np.testing.assert_allclose(again, found.predict(frame)[5:8], atol=1e-12)
    assert not found.notes


@pytest.mark.parametrize("n", [30, 3000])
def test_a_saturated_formula_gives_the_group_means_even_beside_a_group_of_zeros(n):
    frame, outcomes, weights = sample(n)
    outcomes[frame["center"] == 1, 1] = 0
    keys = [frame["center"], frame["stage"].cat.codes]
    totals = pd.DataFrame(np.c_[outcomes, np.ones(n)] * weights[:, None]).groupby(keys)
    sums = totals.transform("sum").to_numpy()
    predicted = fitted(frame, outcomes, weights, "C(center) * stage").predict(frame)
    np.testing.assert_allclose(predicted, sums[:, :2] / sums[:, 2:], atol=1e-6)


@pytest.mark.parametrize("formula", [None, "x * center + I(x**2)", "bs(x, df=4)"])
def test_units_origins_and_order_do_not_matter(formula):
    frame, outcomes, weights = sample()
    moved = frame.assign(x=2000 - 7 * frame["x"], center=1e-9 * frame["center"])
    found = fitted(moved[::-1], outcomes[::-1], 1e8 * weights[::-1], formula).predict(moved)
    expected = fitted(frame, outcomes, weights, formula).predict(frame)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_constant_and_collinear_columns_change_nothing():
    frame, outcomes, weights = sample()
    noisy = np.where(frame["x"] > 0, 0.1 + 0.2, 0.3)
    padded = frame.assign(one=1.0, time_left=noisy, twice=2 * frame["x"] + 1)
    found = fitted(padded, outcomes, weights).predict(padded.assign(one=5.0, time_left=0.2))
    np.testing.assert_allclose(found, fitted(frame, outcomes, weights).predict(frame), atol=1e-9)


def test_separated_and_constant_outcomes_are_reproduced():
    frame, _, weights = sample()
    x = frame["x"].to_numpy()
    outcomes = np.column_stack([x > 0.3, x == x.max(), 0 * x, 0 * x + 1, 0 * x + 0.25])
    predicted = fitted(frame, outcomes, weights).predict(frame)
    clear = np.abs(x - 0.3) > 0.05
    np.testing.assert_allclose(predicted[clear], outcomes[clear], atol=1e-3)
    np.testing.assert_array_equal(predicted[:, 0] > 0.5, x > 0.3)
    np.testing.assert_array_equal(predicted[:, 2:4], outcomes[:, 2:4])


@pytest.mark.parametrize("correlation", [0.0, 0.97, 0.98, 0.999999])
def test_numbers_give_scikit_learns_fit_however_correlated(correlation):
    frame, outcomes, weights = sample()
    noise = np.random.default_rng(1).normal(size=len(frame)) * np.sqrt(1 - correlation**2)
    frame = frame[["x"]].assign(like_x=correlation * frame["x"] + noise)
    unrelated = np.column_stack([frame["x"], noise / noise.std()])
    theirs = LogisticRegression(C=1e12, tol=1e-12, solver="newton-cg")
    theirs.fit(unrelated, outcomes[:, 1], weights)
    ours = fitted(frame, outcomes, weights).predict(frame)[:, 1]
    np.testing.assert_allclose(ours, theirs.predict_proba(unrelated)[:, 1], atol=1e-6)


def test_two_collinear_pairs_are_seen_though_rounding_leaves_the_inverse_a_small_diagonal():
    pairs, between = np.kron(np.eye(2), [[1, -1], [-1, 1]]), np.kron(1 - np.eye(2), np.ones((2, 2)))
    assert inverse_unless_correlated(pairs + 1e-17 * between) is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", [1e-310, 1 - 1e-16])
def test_outcomes_within_rounding_of_0_or_1_keep_their_level(level):
    frame, _, weights = sample()
    outcomes = np.where(np.arange(len(frame)) == 0, level, round(level))[:, None]
    np.testing.assert_allclose(fitted(frame, outcomes, weights).predict(frame), level, atol=1e-12)


def test_an_unseen_level_lies_between_the_others():
    frame, outcomes, weights = sample()
    levels = frame.iloc[[0] * 4].assign(stage=pd.Categorical(frame["stage"].cat.categories))
    *seen, unseen = fitted(frame, outcomes, weights).predict(levels)[:, 0]
    assert min(seen) < unseen < max(seen)


@pytest.mark.parametrize(
    "formula",
    [
        None,
        "x * stage * C(center)",
        "bs(x, df=5) + bs(center, df=4) + bs(`cd4 count`, knots=[200, 350])",
        "cr(x, df=4) + cr(center, df=4) + cr(`cd4 count`, knots=[200, 350])",
        "poly(center, 3) + scale(center) + poly(x, degree=2)",
    ],
)
def test_a_handful_of_rows_give_finite_predictions_with_the_right_mean(formula):
    others = sample(50, seed=1)[0]
    for n in range(1, 13):
        frame, outcomes, weights = sample(n, seed=n)
        found = fitted(frame, outcomes, weights, formula)
        assert np.isfinite(found.predict(others)).all()
        assert found.predict(others[:0]).shape == (0, 2)
        np.testing.assert_allclose(weights @ found.predict(frame), weights @ outcomes, atol=1e-7)


def test_terms_are_left_out_where_their_column_does_not_exist():
    frame, outcomes, weights = sample()
    formula = "x * entry_time + bs(time_left, df=4) + I(center * stopped_treatment)"
    np.testing.assert_array_equal(
        fitted(frame, outcomes, weights, formula).predict(frame),
        fitted(frame, outcomes, weights, "x").predict(frame),
    )
    msi.get_regressor("glm", formula=formula).check_covariates(list(frame))


def test_an_unknown_name_is_refused_with_the_nearest():
    with pytest.raises(msi.DataError, match=r"'stgae'.*Did you mean 'stage'"):
        msi.get_regressor("glm", formula="x + C(stgae):entry_time").check_covariates(["x", "stage"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "right-hand side"),
        ("x +* (", "not valid"),
        ("log(x)", "domain"),
        ("bs(log(x), df=4)", "domain"),
        ("spline(x)", "not a function of formulas"),
        ("I(x > np.median(x))", "changes with the other subjects"),
        ("I(x - x.mean())", "changes with the other subjects"),
        (["x"], "must be text"),
    ],
)
def test_a_bad_formula_gets_a_clear_error(formula, message):
    with pytest.raises(msi.DataError, match=message):
        fitted(*sample(), formula)


def with_hospitals(n, levels=60):
    """Skewed hospitals, of which some have nobody and some only outcomes of 0."""
    frame, outcomes, weights = sample(n)
    rng = np.random.default_rng(1)
    hospital = (levels * rng.random(n) ** 3).astype(int)
    frame["hospital"] = pd.Categorical(hospital, range(levels + 3))
    frame["beds"] = rng.uniform(50, 900, levels)[hospital]
    return frame, np.column_stack([outcomes, np.zeros(n), np.ones(n)]), weights


def test_many_levels_give_scikit_learns_fit():
    frame, outcomes, weights = with_hospitals(3000)
    share = outcomes[:, 0]
    design = pd.get_dummies(frame.drop(columns="beds"), dtype=float).pipe(
        lambda each: (each / each.abs().max()).dropna(axis=1)
    )
    reference = LogisticRegression(C=1e10, solver="newton-cholesky", tol=1e-12).fit(
        pd.concat([design, design]),
        np.repeat([1, 0], share.size),
        np.r_[weights * share, weights * (1 - share)],
    )
    found = fitted(frame, outcomes, weights).predict(frame)
    np.testing.assert_allclose(found[:, 0], reference.predict_proba(design)[:, 1], atol=1e-5)
    assert (found[:, 2:] == [0, 1]).all()


@pytest.mark.parametrize("columns", [None, ["hospital"], ["x", "hospital"]])
@pytest.mark.parametrize("rows", [1, 2, 6, 40, 300, 1500])
def test_many_levels_predict_as_their_indicators_do_for_rows_that_the_fit_lacks(
    rows, columns, monkeypatch
):
    frame, outcomes, weights = with_hospitals(2000)
    frame = frame[columns or list(frame)]
    data = frame[:rows], outcomes[:rows], weights[:rows]
    by_code = fitted(*data)
    monkeypatch.setattr("msinterv_learners.regressors.glm.MANY", 1000)
    written_out = fitted(*data)
    assert by_code.by_level is not None and written_out.by_level is None
    np.testing.assert_allclose(by_code.predict(frame), written_out.predict(frame), atol=1e-6)
