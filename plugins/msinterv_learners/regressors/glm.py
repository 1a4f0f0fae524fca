"""The default regressor: a generalised linear model."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.columns import used_by
from msinterv_learners.indicators import MANY
from msinterv_learners.regressors.encoding import Encoding, EveryColumn, level_codes
from msinterv_learners.regressors.logit import Logit, expit
from msinterv_learners.regressors.many_levels import fit_with_levels
from msinterv_learners.spelling import idle_powers


@attrs.frozen(eq=False)
class _LevelEffects:
    """A category that is not written out. Its `effects` are `(times, levels + 1)`."""

    name: str
    levels: pd.Index
    effects: Floats

    def __call__(self, covariates: pd.DataFrame) -> Floats:
        return self.effects[:, level_codes(covariates[self.name].array, self.levels)]


@attrs.frozen(eq=False)
class FittedGLM(msi.Regression):
    """One logistic curve for each outcome."""

    encoding: Encoding
    model: Logit
    notes: tuple[str, ...] = ()
    by_level: _LevelEffects | None = None

    def logits(self, covariates: pd.DataFrame) -> Floats:
        """`(times, subjects)`: infinite for an outcome that was always 0 or always 1."""
        if not len(covariates):
            return np.empty((len(self.model.intercepts), 0))
        logits = self.model.logits(self.encoding.matrix(covariates))
        return logits if self.by_level is None else logits + self.by_level(covariates)

    def predict(self, covariates: pd.DataFrame) -> Floats:
        return expit(self.logits(covariates)).T


@attrs.frozen
class GLM(msi.Regressor):
    """A weighted quasi-binomial regression with a logit link.

    A ridge penalty of 1e-6 / rows on half the variance of the fitted logits keeps the fit finite
    under separation, and leaves the intercept free. Constant and collinear columns do no harm, and
    a level that a fit lacks gets an average of the other levels' effects.

    Parameters
    ----------
    formula
        The right-hand side in formulaic's syntax, such as "age + bs(cd4, df=4) + entry_time". The
        default is every column, linearly. A term that names `entry_time`, `last_change`,
        `time_left` or `stopped_treatment` is left out of the fits that have no such column.
    """

    formula: str | None = None

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.formula, str | None):
            raise msi.DataError(f'formula must be text such as "age + sex", not {self.formula!r}.')

    def in_words(self, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        return "logistic models", used_by(self.formula, covariates)

    def fit(
        self, covariates: pd.DataFrame, outcomes: Floats, weights: Floats, groups: Ints, seed: int
    ) -> FittedGLM:
        encoding: Encoding
        if self.formula is None:
            encoding = EveryColumn.of(covariates)
            large = {k: v for k, v in encoding.levels.items() if v is not None and v.size > MANY}
            if large:
                name = max(large, key=lambda each: large[each].size)
                return _with_many_levels(name, covariates, outcomes, weights)
            matrix = encoding.matrix(covariates)
        else:
            from msinterv_learners.regressors.terms import Terms

            encoding, matrix = Terms.of(self.formula, covariates)
        model = Logit.fit(matrix, by_time(outcomes), weights)
        return FittedGLM(encoding, model, idle_powers(self.formula or ""))

    def check_covariates(self, names: Sequence[str]) -> None:
        if self.formula is not None:
            from msinterv_learners.regressors.terms import usable_terms

            usable_terms(self.formula, names)


def _with_many_levels(
    name: str, covariates: pd.DataFrame, outcomes: Floats, weights: Floats
) -> FittedGLM:
    others, column = EveryColumn.of(covariates.drop(columns=name)), covariates[name].array
    data = others.matrix(covariates), by_time(outcomes), weights
    model, effects = fit_with_levels(column.codes, column.categories.size, *data)
    return FittedGLM(others, model, (), _LevelEffects(name, column.categories, effects))


def by_time(outcomes: Floats) -> Floats:
    """`(times, subjects)`, without the rounding error that takes an average past 0 or 1."""
    return np.ascontiguousarray(outcomes.T, dtype=float).clip(0, 1)
