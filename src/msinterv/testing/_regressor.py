"""The contract test for regressors."""

import contextlib
import copy

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv._util.frames import copied_rows
from msinterv.contracts.registry import resolve
from msinterv.contracts.regressor import Regression, Regressor
from msinterv.errors import DataError
from msinterv.testing._shared import blaming, require, sent_to_a_worker, some_covariates

_ROWS = 240
_ROUNDING = 1e-12
_MEANS = np.array([0.2, 0.7])

# Five standard errors or more, and half of the error that ignoring the weights causes.
_TOLERANCE = 0.12


def check_regressor(regressor: Regressor | str, *, covariates: pd.DataFrame | None = None) -> None:
    """Raise `ContractError`, with what is wrong, unless the regressor keeps its contract.

    The regressor is fitted to simulated outcomes, whose weighted means it must recover. It must
    cope with one row, with constant covariates, with outcomes that are all 0 or all 1, and with
    values and levels that it did not see. With no covariates it may raise `DataError`.

    Parameters
    ----------
    regressor
        The regressor, or its registered name.
    covariates
        Rows like those that the regressor will see. The default has a number "age" and a category
        "group". They have no effect on the simulated outcomes.
    """
    regressor = resolve("regressor", Regressor, regressor)
    who = f"The regressor {type(regressor).__name__}"
    random = np.random.default_rng(0)
    frame = some_covariates(covariates, _ROWS, random)
    outcomes = random.beta(10 * _MEANS, 10 * (1 - _MEANS), (_ROWS, 2))
    weights = random.uniform(0.5, 2, _ROWS)
    with blaming(who, "on fractions"):
        regressor.check_covariates(list(frame))
        found = _predictions(regressor, frame, outcomes, weights)
        _require_means(found, _MEANS, "Fit each column of `outcomes`, and keep their order.")
        sent = sent_to_a_worker(regressor, "it")
        require(
            np.allclose(_predictions(sent, frame, outcomes, weights), found, rtol=0, atol=1e-9),
            "gives different fits to the same rows. Take all randomness from `seed`.",
        )
    with blaming(who, "with weights"):
        # Copies of a row have both outcomes, so that even a fit through every point must average.
        heavy = np.arange(_ROWS) % 2 == 0
        copies = copied_rows(frame, np.arange(_ROWS) // 8)
        found = _predictions(regressor, copies, np.where(heavy, 0.2, 0.8)[:, None], 1 + 8.0 * heavy)
        _require_means(found, np.array([0.26]), "Weight the rows by `weights`.")
    with blaming(who, "on outcomes that are all 0, all 1, or 1 just once"):
        extremes = np.column_stack([np.zeros(_ROWS), np.ones(_ROWS), np.arange(_ROWS) == 0])
        found = _predictions(regressor, frame, extremes, weights)
        _require_means(found, np.array([0.0, 1.0, 0.0]), "Such outcomes are common.")
    later = frame.assign(entry_time=random.uniform(0.1, 2, _ROWS), time_left=0.5)
    for situation, (table, rows) in {
        "on one row": (frame, [0]),
        "on three rows": (frame, [0, 1, 2]),
        "on constant covariates": (frame, [0] * 40),
        "with entry_time and time_left": (later, range(100)),
    }.items():
        with blaming(who, situation):
            seen = table.iloc[list(rows)].reset_index(drop=True)
            _predictions(regressor, seen, outcomes[: len(seen)], weights[: len(seen)], table)
    with blaming(who, "with no covariates"), contextlib.suppress(DataError):
        found = _predictions(regressor, frame[[]], outcomes, weights)
        _require_means(found, _MEANS, "Predict the weighted means.")


def _require_means(found: Floats, expected: Floats, advice: str) -> None:
    means = found.mean(axis=0)
    require(
        np.abs(means - expected).max() < _TOLERANCE,
        f"predicts {means.round(2).tolist()} on average, where the outcomes' weighted means are "
        f"{expected.tolist()}. {advice}",
    )


def _predictions(
    regressor: Regressor,
    covariates: pd.DataFrame,
    outcomes: Floats,
    weights: Floats,
    others: pd.DataFrame | None = None,
) -> Floats:
    """Fit, predict for these rows or for others, and check all that needs no truth."""
    arrays = outcomes, weights, np.arange(weights.size) // 2
    table, given = covariates.copy(), copy.deepcopy(arrays)
    fitted = regressor.fit(table, *given, 1)
    require(
        isinstance(fitted, Regression), f"returned {type(fitted).__name__}, not a msi.Regression."
    )
    require(
        table.equals(covariates) and all(map(np.array_equal, given, arrays)),
        "changed the arguments of `fit`. Work on copies.",
    )
    require(
        not isinstance(fitted.notes, str) and all(isinstance(note, str) for note in fitted.notes),
        "has `notes` that are not a list of sentences.",
    )
    others = covariates if others is None else others
    found = _predict(fitted, others, outcomes.shape[1])
    for rows in ([len(others) - 1], np.arange(len(others))[::-3]):
        again = _predict(fitted, others.iloc[rows].reset_index(drop=True), outcomes.shape[1])
        require(
            np.allclose(again, found[rows], rtol=0, atol=1e-6),
            "gives a subject a prediction that depends on the other rows, or is random. Learn "
            "any scaling or coding in `fit`, and keep it.",
        )
    return found


def _predict(fitted: Regression, covariates: pd.DataFrame, times: int) -> Floats:
    table, shape = covariates.copy(), (len(covariates), times)
    found = fitted.predict(table)
    require(table.equals(covariates), "changed the argument of `predict`. Work on a copy.")
    require(
        isinstance(found, np.ndarray) and found.shape == shape,
        f"returned {type(found).__name__} of shape {np.shape(found)} from `predict`. It must "
        f"return an array with a row a subject and a column an outcome, {shape}.",
    )
    require(
        (np.abs(found - 0.5) <= 0.5 + _ROUNDING).all(),
        f"predicted values from {found.min():g} to {found.max():g}. They must be from 0 to 1, "
        "and none missing.",
    )
    return found.copy()
