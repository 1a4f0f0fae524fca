"""The GLM, corrected by boosted trees where those help on held-out subjects."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import BINS, Codes, Floats, Ints
from msinterv_learners.design.matrix import level_codes
from msinterv_learners.logits import expit
from msinterv_learners.regressors.glm import GLM, FittedGLM, by_time
from msinterv_learners.regressors.logit import intercepts_with_offsets
from msinterv_learners.validators import is_formula, is_fraction, whole_number

if TYPE_CHECKING:
    from msinterv_learners.regressors.logit_trees import Trees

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


def _binned(bins: Sequence[_Bins], covariates: pd.DataFrame) -> Codes:
    """`(subjects, features)`."""
    return np.column_stack([each.codes(covariates).astype(np.uint8) for each in bins])


@attrs.frozen(eq=False)
class _Boosted(msi.Regression):
    """The `start`, with trees and a `shift` added to the logits of the `corrected` outcomes."""

    start: FittedGLM
    bins: list[_Bins]
    corrected: Ints
    trees: "Trees"
    shift: Floats  # (corrected, 1)

    def predict(self, covariates: pd.DataFrame) -> Floats:
        logits = self.start.logits(covariates)
        logits[self.corrected] += self.trees.logits(_binned(self.bins, covariates)) + self.shift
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

    formula: str | None = attrs.field(default=None, validator=is_formula)
    max_rounds: int = attrs.field(default=40, validator=whole_number(1), kw_only=True)
    learning_rate: float = attrs.field(
        default=0.4, converter=float, validator=is_fraction, kw_only=True
    )

    def in_words(self, covariates: Sequence[str]) -> tuple[str, Sequence[str]]:
        return "logistic models with gradient boosting", covariates

    def fit(
        self, covariates: pd.DataFrame, outcomes: Floats, weights: Floats, groups: Ints, seed: int
    ) -> msi.Regression:
        from msinterv_learners.regressors.logit_trees import FOLDS, Sample, boost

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
        sample = Sample(
            codes=_binned(bins, covariates)[order],
            fold=place[order] % FOLDS,
            weights=weights[order] / weights.sum(),
            outcomes=by_time(outcomes)[varying].take(order, axis=1),
            logits=start.logits(covariates)[varying].take(order, axis=1),
        )
        trees = boost(sample, self.max_rounds, self.learning_rate)
        if trees is None:
            return start
        # The shift restores the weighted mean, whose errors would add up from fit to fit.
        logits = sample.logits[trees.gained] + trees.logits(sample.codes)
        shift = intercepts_with_offsets(logits, sample.outcomes[trees.gained], sample.weights)
        return _Boosted(start, bins, varying[trees.gained], trees, shift)

    def check_covariates(self, names: Sequence[str]) -> None:
        GLM(self.formula).check_covariates(names)

    @property
    def needs_cross_fitting(self) -> bool:
        return True
