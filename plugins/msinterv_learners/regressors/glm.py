"""The default regressor: a generalised linear model."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.columns import used_by
from msinterv_learners.design.for_regressions import every_column, from_formula, usable_terms
from msinterv_learners.design.matrix import Category, Design
from msinterv_learners.design.spelling import ineffective_powers
from msinterv_learners.indicators import MANY
from msinterv_learners.logits import expit_in_place
from msinterv_learners.regressors.level_intercepts import fit_with_levels
from msinterv_learners.regressors.logit import Logit
from msinterv_learners.validators import is_formula


@attrs.frozen(eq=False)
class _LevelEffects:
    """What each level of a large category adds to the logit: `effects`, `(times, levels + 1)`."""

    category: Category
    effects: Floats

    def __call__(self, covariates: pd.DataFrame) -> Floats:
        return self.effects[:, self.category.codes(covariates)]


@attrs.frozen(eq=False)
class FittedGLM(msi.Regression):
    """One logistic curve for each outcome."""

    design: Design
    model: Logit
    notes: tuple[str, ...] = ()
    by_level: _LevelEffects | None = None

    def logits(self, covariates: pd.DataFrame) -> Floats:
        """`(times, subjects)`: infinite for an outcome that was always 0 or always 1."""
        if not len(covariates):
            return np.empty((len(self.model.intercepts), 0))
        logits = self.model.logits(self.design.matrix(covariates))
        return logits if self.by_level is None else logits + self.by_level(covariates)

    def predict(self, covariates: pd.DataFrame) -> Floats:
        return expit_in_place(self.logits(covariates)).T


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

    formula: str | None = attrs.field(default=None, validator=is_formula)

    def in_words(self, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        return "logistic models", used_by(self.formula, covariates)

    def fit(
        self, covariates: pd.DataFrame, outcomes: Floats, weights: Floats, groups: Ints, seed: int
    ) -> FittedGLM:
        if self.formula is not None:
            design, matrix = from_formula(self.formula, covariates)
            model = Logit.fit(matrix, by_time(outcomes), weights)
            return FittedGLM(design, model, ineffective_powers(self.formula))
        design = every_column(covariates)
        categories = [term.category for term in design.terms if term.category]
        largest = max(categories, key=lambda each: each.levels.size, default=None)
        if largest is None or largest.levels.size <= MANY:
            # A category's indicators add up to 1.
            data = design.matrix(covariates), by_time(outcomes), weights
            return FittedGLM(design, Logit.fit(*data, collinear=bool(categories)))
        others = Design([term for term in design.terms if term.category is not largest])
        data = others.matrix(covariates), by_time(outcomes), weights
        model, effects = fit_with_levels(largest.codes(covariates), largest.levels.size, *data)
        return FittedGLM(others, model, (), _LevelEffects(largest, effects))

    def check_covariates(self, names: Sequence[str]) -> None:
        if self.formula is not None:
            usable_terms(self.formula, names)


def by_time(outcomes: Floats) -> Floats:
    """`(times, subjects)`, without the rounding error that takes an average past 0 or 1."""
    found = np.ascontiguousarray(outcomes.T, dtype=float)
    return found if 0 <= found.min(initial=0) <= found.max(initial=0) <= 1 else found.clip(0, 1)
