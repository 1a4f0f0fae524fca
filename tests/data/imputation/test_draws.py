"""One covariate's draws, from predictors that many subjects share."""

import numpy as np
import pytest

from msinterv.data.imputation import draws


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_rounding_error_in_the_predictors_changes_no_donor(unit):
    """Processors differ in the last digit, even between two equal rows of one matrix."""
    rng = np.random.default_rng(0)
    exact = rng.integers(3, size=(900, 3)) - 1.0
    values = unit * (exact[:600] @ [0.5, 0.3, 0.2] + rng.normal(size=600))
    blurred = exact * (1 + 1e-15 * rng.normal(size=exact.shape))
    first, second = (
        draws.number(each[:600], values, each[600:], np.random.default_rng(1))
        for each in (exact, blurred)
    )
    np.testing.assert_array_equal(first, second)
    assert (exact[first] == exact[600:]).all(axis=1).mean() > 0.9


def test_a_level_that_lies_between_two_others_is_drawn_as_often_as_it_occurs():
    """Fitted against the rest, the middle level would have about the same chance everywhere."""
    rng = np.random.default_rng(0)
    known = rng.normal(size=(20_000, 1))
    logits = known * [-3, 0, 3] + [0, 1.5, 0]
    values = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1).astype(float)
    drawn = values[draws.category(known, values, np.full((20_000, 1), 1.5), rng)]
    chances = np.exp([-4.5, 1.5, 4.5])
    assert (drawn == 1).mean() == pytest.approx(chances[1] / chances.sum(), abs=0.015)
