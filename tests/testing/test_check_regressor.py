import attrs
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import msinterv as msi
from msinterv.testing import ContractError, check_regressor


@attrs.frozen
class Means(msi.Regression):
    means: object
    spoil: object
    notes: object = ()

    def predict(self, covariates):
        return self.spoil(np.tile(self.means, (len(covariates), 1)), covariates)


def weighted(covariates, outcomes, weights):
    return np.average(outcomes, axis=0, weights=weights)


@attrs.frozen
class Mean(msi.Regressor):
    average: object = weighted
    spoil: object = lambda found, covariates: found
    notes: object = ()

    def fit(self, covariates, outcomes, weights, groups, seed):
        return Means(self.average(covariates, outcomes, weights), self.spoil, self.notes)


@pytest.mark.parametrize(
    "regressor",
    [
        "glm",
        "boosting",
        Mean(),
        msi.get_regressor("glm", formula="bs(age, df=4) + group * entry_time"),
        msi.get_regressor("sklearn", estimator=LinearRegression()),
        msi.get_regressor("sklearn", estimator=RandomForestRegressor(3)),
    ],
)
def test_a_sound_regressor_passes(regressor):
    assert check_regressor(regressor) is None


def test_the_users_own_columns_are_used():
    regressor = msi.get_regressor("glm", formula="log(cd4) + sex")
    check_regressor(regressor, covariates=pd.DataFrame({"cd4": [90, 500], "sex": ["f", "m"]}))
    with pytest.raises(ContractError, match="names 'cd4'"):
        check_regressor(regressor)


def in_place(covariates, outcomes, weights):
    weights /= weights.sum()
    return weights @ outcomes


def on_the_logit_scale(covariates, outcomes, weights):
    with np.errstate(all="ignore"):
        odds = weights @ outcomes / (weights @ (1 - outcomes))
        return odds / (1 + odds)


def needs_rows(covariates, outcomes, weights):
    return weighted(covariates, outcomes, weights) + 0 * outcomes[1]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (Mean(lambda x, y, w: y.mean(axis=0)), "Weight the rows"),
        (Mean(lambda x, y, w: weighted(x, y, w)[::-1]), "keep their order"),
        (Mean(lambda x, y, w: weighted(x, y, w * np.random.default_rng().random(w.size))), "seed"),
        (Mean(in_place), "changed the arguments"),
        (Mean(on_the_logit_scale), "none missing.*all 0, all 1"),
        (Mean(needs_rows), "raised IndexError on one row"),
        (Mean(spoil=lambda found, x: found.T), r"shape \(2, 240\)"),
        (Mean(spoil=lambda found, x: found + 0.5), "from 0 to 1"),
        (Mean(spoil=lambda found, x: found + 0.01 / len(x)), "depends on the other rows"),
        (Mean(notes="Careful."), "list of sentences"),
    ],
)
def test_a_fault_is_named(fault, message):
    with pytest.raises(ContractError, match=message):
        check_regressor(fault)
