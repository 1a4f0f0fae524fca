"""Any scikit-learn regressor that takes sample weights."""

import inspect
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners import estimators, stages
from msinterv_learners.arrays import Bools, Floats, Ints
from msinterv_learners.design.for_regressions import every_column
from msinterv_learners.design.matrix import Design
from msinterv_learners.library_warnings import Report, reporting
from msinterv_learners.regressors.glm import by_time

_FEW_ROWS = 20
_LEAST_GROUPS = 30
_CHECKED_ROWS = 500
_NOTABLE_CLIPPING = 0.01
_SOME_LACK = " Some fits lack entry_time, last_change, time_left or stopped_treatment."


@attrs.frozen(eq=False)
class _Fitted(msi.Regression):
    """For each outcome its mean, and a model unless the mean serves."""

    design: Design | None
    means: Floats
    models: dict[int, Any]
    _notes: tuple[str, ...] = ()

    def unclipped(self, covariates: pd.DataFrame) -> Floats:
        found = np.tile(self.means, (len(covariates), 1))
        table = _table(self.design, covariates)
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
    where nothing varies, and where the estimator refuses a fit to fewer than 20 rows. A booster
    gets as many rounds as do best on a held-out third of 30 or more subjects or clusters.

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
        last = estimators.weighted_step(self.estimator)[1]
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

    def in_words(self, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        return type(self.estimator).__name__, covariates

    def fit(
        self, covariates: pd.DataFrame, outcomes: Floats, weights: Floats, groups: Ints, seed: int
    ) -> msi.Regression:
        from sklearn.compose import ColumnTransformer

        options, report = self.estimator.get_params(), Report()
        design = every_column(covariates)
        varies = np.ptp(design.matrix(covariates), axis=1).any()
        by_name = any(isinstance(value, ColumnTransformer) for value in options.values())
        columns, weights = by_time(outcomes), weights / weights.mean()
        means = np.average(columns, axis=1, weights=weights)
        fitted = _Fitted(None if by_name else design, means, {})
        table = _table(fitted.design, covariates)
        held_out = _held_out(groups, seed)
        for time in np.flatnonzero(varies & (np.ptp(columns, axis=1) > 0)):
            model = estimators.prepared(self.estimator, seed % (1 << 31))
            try:
                with reporting(_name(model), report, mute_others=False):
                    _stop_early(model, table, columns[time], weights, held_out)
                    estimators.fit(model, table, columns[time], weights)
            except Exception as error:
                if isinstance(error, ValueError) and weights.size < _FEW_ROWS:
                    continue
                hint = _SOME_LACK if by_name else ""
                raise msi.DataError(
                    f"The regressor {_name(model)} failed on {weights.size:,} rows with the "
                    f"columns {list(covariates)}.{hint} It said: {error}"
                ) from error
            fitted.models[int(time)] = model
        some, notes = covariates.iloc[:: -(-weights.size // _CHECKED_ROWS)], report.notes
        if len(some) >= 100:
            found = fitted.unclipped(some)
            if np.abs(found - found.clip(0, 1)).mean(axis=0).max() >= _NOTABLE_CLIPPING:
                notes.append(
                    f"The regressor {_name(self.estimator)} often predicts outside 0 to 1, and "
                    "those predictions were moved to the nearer end. 'glm', 'boosting' or a forest "
                    "stays inside."
                )
        return attrs.evolve(fitted, notes=tuple(notes))

    @property
    def needs_cross_fitting(self) -> bool:
        return True


def _held_out(groups: Ints, seed: int) -> Bools:
    """`(subjects,)`: a third of the groups, or none if they are too few to judge by."""
    distinct, group = np.unique(groups, return_inverse=True)
    third = np.random.default_rng(seed).permutation(distinct.size) % 3 == 0
    return third[group] & (distinct.size >= _LEAST_GROUPS)


def _stop_early(model: Any, table: Any, outcome: Floats, weights: Floats, held_out: Bools) -> None:
    """Give an unfitted booster the number of rounds that does best on the rows held out."""
    from sklearn.base import clone

    # The rounds cannot be judged where the few events have all been held out.
    if not (stages.has_stages(model) and held_out.any() and np.ptp(outcome[~held_out])):
        return
    trial = clone(model)
    estimators.fit(trial, table[~held_out], outcome[~held_out], weights[~held_out])
    errors = {
        rounds: (np.clip(found, 0, 1) - outcome[held_out]) ** 2 @ weights[held_out]
        for rounds, found in stages.by_stage(trial, table[held_out])
    }
    # XGBoost's forest has one round, and there `n_estimators` counts the trees in it.
    if len(errors) > 1:
        stages.set_rounds(model, min(errors, key=errors.__getitem__))


def _table(design: Design | None, covariates: pd.DataFrame) -> Any:
    return covariates.copy() if design is None else design.matrix(covariates).T


def _name(estimator: Any) -> str:
    return type(estimators.last_step(estimator)[1]).__name__
