import numpy as np
import scipy.special

from msinterv_learners.logit_loops import add_derivatives
from msinterv_learners.logits import expit, expit_in_place


def test_the_probabilities_are_scipys_in_both_tails():
    logits = np.r_[np.linspace(-40, 40, 8001), np.linspace(-690, 690, 2001), 1e-300]
    np.testing.assert_allclose(expit(logits), scipy.special.expit(logits), rtol=1e-13)


def test_infinite_and_missing_logits():
    found = expit(np.array([-np.inf, -800, 0, 800, np.inf, np.nan]))
    np.testing.assert_array_equal(found, [0, 0, 0.5, 1, 1, np.nan])


def test_any_layout_gives_the_same_probabilities():
    logits = np.random.default_rng(0).normal(size=(5, 7))
    expected = scipy.special.expit(logits)
    np.testing.assert_allclose(expit(logits[::2, ::3]), expected[::2, ::3], rtol=1e-13)
    np.testing.assert_allclose(expit_in_place(logits.T), expected.T, rtol=1e-13)


def test_the_derivatives_are_the_textbook_sums():
    random = np.random.default_rng(0)
    matrix, center, shares = (
        random.normal(size=(3, 1100)),
        random.normal(size=3),
        random.random(1100),
    )
    outcomes, times = random.random((3, 1100)), np.array([2, 0])
    coefficients, offsets = random.normal(size=(2, 4)), random.normal(size=(3, 1100))
    gradient, curvature = np.zeros((2, 4)), np.zeros((2, 4, 4))
    data = matrix, center, outcomes, shares, offsets
    add_derivatives(gradient, curvature, coefficients, times, *data, np.ones((7, 256)))
    basis = np.vstack([np.ones(1100), matrix - center[:, None]])
    fitted = scipy.special.expit(coefficients @ basis + offsets[times])
    np.testing.assert_allclose(gradient, (outcomes[times] - fitted) * shares @ basis.T, rtol=1e-10)
    expected = np.einsum("tn,jn,kn->tjk", shares * fitted * (1 - fitted), basis, basis)
    np.testing.assert_allclose(curvature, expected, rtol=1e-10)
