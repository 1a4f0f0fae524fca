"""Any scikit-learn regressor that takes sample weights."""

import inspect
from typing import Any

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.regressors.encoding import EveryColumn
from msinterv_learners.regressors.glm import by_time

_FEW_ROWS = 20
_CHECKED_ROWS = 500
_NOTABLE_CLIPPING = 0.01


@attrs.frozen(eq=False)
class _Fitted(msi.Regression):
    """For each outcome its mean, and a model unless the mean serves."""

    encoding: EveryColumn | None
    means: Floats
    models: dict[int, Any]
    _notes: tuple[str, ...] = ()

    def unclipped(self, covariates: pd.DataFrame) -> Floats:
        found = np.tile(self.means, (len(covariates), 1))
        table = _table(self.encoding, covariates)
        for time, model in self.models.items() if len(covariates) else ():
            found[:, time] = np.ravel(model.predict(table))
            if not np.isfinite(found[:, time]).all():
                raise msi.DataError(
                    f"The regressor {_name(model)} predicted missing or infinite values. Choose "
                    "one that predicts for any subject, or scale the covariates in a pipeline."
                )
        return found

    def predict(self, covariates: pd.DataFrame) -> Floats:
        return self.unclipped(covariates).clip(0, 1)

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes


@attrs.frozen(eq=False)
class ScikitLearn(msi.Regressor):
    """A copy of the estimator for each outcome, with its predictions kept from 0 to 1.

    The estimator gets an array with an indicator for each level of a category, and weights with
    mean 1. A pipeline with a `ColumnTransformer` gets the table itself. The weighted mean serves
    where nothing varies, and where the estimator refuses a fit to fewer than 20 rows.

    Parameters
    ----------
    estimator
        A regressor or pipeline whose `fit` takes `sample_weight`. A `random_state` of None is set
        from the analysis's seed.
    """

    estimator: Any

    def __attrs_post_init__(self) -> None:
        from sklearn.base import clone

        if isinstance(self.estimator, type):
            raise msi.DataError(f"Pass an instance of the regressor: {self.estimator.__name__}().")
        last = _last_step(self.estimator)[0]
        if not all(hasattr(last, method) for method in ("fit", "predict", "get_params")):
            raise msi.DataError(
                f"{self.estimator!r} is no regressor. Pass a registered name such as 'boosting', "
                "a msinterv.Regressor, or a scikit-learn regressor."
            )
        if hasattr(last, "predict_proba") or hasattr(last, "decision_function"):
            raise msi.DataError(
                f"{_name(last)} is a classifier, but the outcomes here are fractions. Use the "
                "matching regressor, or 'glm' for a logistic regression."
            )
        parameters = inspect.signature(last.fit).parameters.values()
        if not any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters):
            raise msi.DataError(
                f"The regressor {_name(last)} must take sample_weight in fit(), which carries the "
                "weights for treatment and censoring. Choose one that does."
            )
        object.__setattr__(self, "estimator", clone(self.estimator))

    def fit(
        self, covariates: pd.DataFrame, outcomes: Floats, weights: Floats, groups: Ints, seed: int
    ) -> msi.Regression:
        from sklearn.base import clone
        from sklearn.compose import ColumnTransformer

        options = self.estimator.get_params()
        seeds = {
            name: seed % (1 << 31)
            for name, value in options.items()
            if value is None and name.rpartition("__")[2] == "random_state"
        }
        encoding = EveryColumn.of(covariates)
        varies = np.ptp(encoding.matrix(covariates), axis=1).any()
        by_name = any(isinstance(value, ColumnTransformer) for value in options.values())
        columns, weights = by_time(outcomes), weights / weights.mean()
        means = np.average(columns, axis=1, weights=weights)
        fitted = _Fitted(None if by_name else encoding, means, {})
        table = _table(fitted.encoding, covariates)
        for time in np.flatnonzero(varies & (np.ptp(columns, axis=1) > 0)):
            model = clone(self.estimator).set_params(**seeds)
            try:
                model.fit(table, columns[time], **{_last_step(model)[1]: weights})
            except Exception as error:
                if isinstance(error, ValueError) and weights.size < _FEW_ROWS:
                    continue
                hint = " Some fits lack entry_time, time_left or stopped_treatment." * by_name
                raise msi.DataError(
                    f"The regressor {_name(model)} failed on {weights.size:,} rows with the "
                    f"columns {list(covariates)}.{hint} It said: {error}"
                ) from error
            fitted.models[int(time)] = model
        some = covariates.iloc[:: -(-weights.size // _CHECKED_ROWS)]
        if len(some) < 100:
            return fitted
        found = fitted.unclipped(some)
        if np.abs(found - found.clip(0, 1)).mean(axis=0).max() < _NOTABLE_CLIPPING:
            return fitted
        note = (
            f"The regressor {_name(self.estimator)} often predicts outside 0 to 1, and those "
            "predictions were moved to the nearer end. 'glm', 'boosting' or a forest stays inside."
        )
        return attrs.evolve(fitted, notes=(note,))

    @property
    def needs_cross_fitting(self) -> bool:
        return True


def _table(encoding: EveryColumn | None, covariates: pd.DataFrame) -> Any:
    return covariates.copy() if encoding is None else encoding.matrix(covariates).T


def _last_step(estimator: Any) -> tuple[Any, str]:
    """The regressor at the end of any pipelines, and the name under which it gets its weights."""
    if not hasattr(estimator, "steps"):
        return estimator, "sample_weight"
    name, step = estimator.steps[-1]
    last, argument = _last_step(step)
    return last, f"{name}__{argument}"


def _name(estimator: Any) -> str:
    return type(_last_step(estimator)[0]).__name__
