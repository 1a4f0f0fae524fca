"""The GLM, corrected by boosted trees where held-out subjects bear them out."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.adaptive._shared import whole_number
from msinterv_learners.arrays import Floats, Ints
from msinterv_learners.design.matrix import level_codes
from msinterv_learners.regressors.glm import GLM, FittedGLM, by_time
from msinterv_learners.regressors.logit import expit
from msinterv_learners.regressors.trees import BINS, FOLDS, Tables, boost

_LEAST_GROUPS = 30
# Closer together in the tails, where a marker's risk changes most.
_SHARES = (1 - np.cos(np.pi * np.arange(1, BINS) / BINS)) / 2


@attrs.frozen(eq=False)
class _Bins:
    """One column's bins. A category counts as the mean outcome of its level, its `scores`."""

    name: str
    edges: Floats
    levels: pd.Index | None = None
    scores: Floats = attrs.field(factory=lambda: np.empty(0))

    @classmethod
    def of(cls, name: str, column: pd.Series, outcome: Floats, weights: Floats) -> Self:
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return cls(name, _edges(column.to_numpy(float)))
        levels, codes = column.dtype.categories, column.array.codes
        sums, totals = (
            np.bincount(codes, each, levels.size) for each in (outcome * weights, weights)
        )
        scores = np.full(levels.size + 1, sums.sum() / totals.sum())
        np.divide(sums, totals, out=scores[:-1], where=totals > 0)
        return cls(name, _edges(scores[codes]), levels, scores)

    def codes(self, covariates: pd.DataFrame) -> Ints:
        column = covariates[self.name]
        if self.levels is None:
            return self.edges.searchsorted(column.to_numpy(float))
        return self.edges.searchsorted(self.scores)[level_codes(column, self.levels)]


def _edges(values: Floats) -> Floats:
    ordered = np.sort(values)
    # Values that differ by rounding alone belong together.
    steps = np.flatnonzero(np.diff(ordered) > 1e-11 * np.abs(ordered[[0, -1]]).max())
    if steps.size >= BINS:
        steps = np.unique(steps[steps.searchsorted(_SHARES * values.size).clip(max=steps.size - 1)])
    return (ordered[steps] + ordered[steps + 1]) / 2


@attrs.frozen(eq=False)
class _Boosted(msi.Regression):
    start: FittedGLM
    bins: list[_Bins]
    gained: Ints
    tables: Tables
    shift: Floats  # (gained, 1)

    def predict(self, covariates: pd.DataFrame) -> Floats:
        logits = self.start.logits(covariates)
        codes = np.array([each.codes(covariates) for each in self.bins])
        logits[self.gained] += self.tables.logits(codes) + self.shift
        return expit(logits).T

    @property
    def notes(self) -> Sequence[str]:
        return self.start.notes


@attrs.frozen
class BoostedGLM(msi.Regressor):
    """A `GLM`, and then boosted trees of two levels on the logit scale.

    The trees are grown three times, each time without a third of the subjects or clusters, and
    are averaged. Each outcome keeps as many as help on those held out. One that gains nothing, or
    a fit to fewer than 30 subjects or clusters, is exactly the GLM.

    Parameters
    ----------
    formula
        That of the GLM. The trees may use every column.
    max_rounds
        The most trees in a row.
    learning_rate
        The share of each tree that is added.
    """

    formula: str | None = None
    max_rounds: int = attrs.field(default=40, validator=whole_number(1), kw_only=True)
    learning_rate: float = attrs.field(default=0.4, converter=float, kw_only=True)

    def __attrs_post_init__(self) -> None:
        GLM(self.formula)
        if not 0 < self.learning_rate <= 1:
            raise msi.DataError(
                f"learning_rate must be above 0 and at most 1, not {self.learning_rate:g}."
            )

    def in_words(self, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        return "logistic models with gradient boosting", covariates

    def fit(
        self, covariates: pd.DataFrame, outcomes: Floats, weights: Floats, groups: Ints, seed: int
    ) -> msi.Regression:
        start = GLM(self.formula).fit(covariates, outcomes, weights, groups, seed)
        distinct, group = np.unique(groups, return_inverse=True)
        varying = np.flatnonzero(np.isfinite(start.model.intercepts))
        if distinct.size < _LEAST_GROUPS or not varying.size:
            return start
        mean = outcomes.mean(axis=1)
        bins = [_Bins.of(name, column, mean, weights) for name, column in covariates.items()]
        bins = [each for each in bins if each.edges.size]
        if not bins:
            return start
        place = np.random.default_rng(seed).permutation(distinct.size)[group]
        order = place.argsort()
        codes = np.array([each.codes(covariates)[order] for each in bins])
        logits, targets = (
            each[varying].take(order, axis=1)
            for each in (start.logits(covariates), by_time(outcomes))
        )
        weights, fold = weights[order] / weights.sum(), place[order] % FOLDS
        gained, tables = boost(
            codes, logits, targets, weights, fold, self.max_rounds, self.learning_rate
        )
        if tables is None:
            return start
        shift = _recentred(logits[gained] + tables.logits(codes), targets[gained], weights)
        return _Boosted(start, bins, varying[gained], tables, shift)

    def check_covariates(self, names: Sequence[str]) -> None:
        GLM(self.formula).check_covariates(names)

    @property
    def needs_cross_fitting(self) -> bool:
        return True


def _recentred(logits: Floats, outcomes: Floats, shares: Floats) -> Floats:
    """`(times, 1)`: the shift that restores the mean, whose errors would add up from fit to fit."""
    shift = np.zeros((len(logits), 1))
    for _ in range(4):
        fitted = expit(logits + shift)
        curvature = (fitted * (1 - fitted)) @ shares + 1e-15
        shift[:, 0] += ((outcomes - fitted) @ shares / curvature).clip(-1, 1)
    return shift
