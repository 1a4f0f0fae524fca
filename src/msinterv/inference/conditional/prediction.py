"""Each strategy's value for given patients, and how well that holds for subjects held out."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints, ratio
from msinterv.inference.conditional import logistic, regressors
from msinterv.inference.conditional.logistic import Logistic, Terms
from msinterv.inference.conditional.means import Basis, conditional_curve
from msinterv.inference.conditional.outcomes import PseudoOutcomes
from msinterv.inference.curves import Curve

FOLDS = 5


@attrs.frozen(eq=False, kw_only=True)
class Recipe:
    """What to regress on, and by what: a user's `regressor`, or with None the default model."""

    terms: Terms
    regressor: Any
    level: float
    seed: int

    def on(self, columns: Sequence[int]) -> Self:
        """With only some covariates. The influence values can be regressed on any of them."""
        return attrs.evolve(self, terms=attrs.evolve(self.terms, columns=columns))

    @property
    def _by_default(self) -> bool:
        return self.regressor is None or not self.terms.columns

    def _table(self, codes: Floats) -> Any:
        if self._by_default:
            return self.terms.design(codes)
        columns, domains = list(self.terms.columns), self.terms.domains
        return regressors.features(self.regressor, codes[:, columns], [domains[c] for c in columns])

    def fit(self, outcomes: PseudoOutcomes) -> list[Any]:
        """For each strategy."""
        table, cases = self._table(outcomes.codes), outcomes.cases
        if self._by_default:
            clusters = outcomes.unit if outcomes.clustered else None
            shares = (outcomes.mean - outcomes.low) / (outcomes.high - outcomes.low or 1.0)
            return [Logistic.fit(table, self.terms.blocks, e, cases, clusters) for e in shares.T]
        values = outcomes.mean.T
        return [regressors.fitted(self.regressor, table, e, cases, self.seed) for e in values]

    def predict(
        self, fits: Sequence[Sequence[Any]], codes: Floats, low: float, high: float
    ) -> Floats:
        """`(strategies, 4, patients)`: the value, its standard error and its limits.

        `fits` are each imputation's. A regressor has no error, and may leave the range.
        """
        table, found = self._table(codes), np.full((len(fits[0]), 4, len(codes)), np.nan)
        for own, theirs in zip(found, zip(*fits, strict=True), strict=True):
            if self._by_default:
                own[:] = logistic.predicted(theirs, table, self.level) * (high - low)
                own[[0, 2, 3]] += low
            else:
                own[0] = regressors.predicted(theirs, table)
        if self.regressor is not None:
            found[:, 1:] = np.nan
        return found


def calibration(
    recipe: Recipe, outcomes: Sequence[PseudoOutcomes], folds: Sequence[Ints], groups: int
) -> Iterator[tuple[Floats, Curve]]:
    """For each strategy, by group of the held-out predictions: a tally, and the debiased value.

    The tally is `(3, groups)`: the subjects, the followers and the mean prediction.
    """
    held_out = [_held_out(recipe, *each, groups) for each in zip(outcomes, folds, strict=True)]
    for at in range(outcomes[0].weight.shape[1]):
        own, columns, tallies = [each.only(at) for each in outcomes], [], []
        seen = np.unique([group[at] for _, group in held_out])
        for each, (predictions, group) in zip(own, held_out, strict=True):
            codes = seen.searchsorted(group[at])
            columns.append(Basis.of_levels(each, codes, seen.size))
            summed = None, each.weight[:, 0] > 0, each.cases * predictions[at], each.cases
            tallies.append([np.bincount(codes, values, seen.size) for values in summed])
        subjects, followers, total, cases = np.mean(tallies, axis=0)
        yield np.array([subjects, followers, ratio(total, cases)]), conditional_curve(own, columns)


def _held_out(
    recipe: Recipe, outcomes: PseudoOutcomes, folds: Ints, groups: int
) -> tuple[Floats, Ints]:
    """`(strategies, subjects)`: what a model fitted without them predicts, and its group."""
    found = np.empty(outcomes.weight.T.shape)
    group, ends = np.empty(found.shape, dtype=np.intp), (outcomes.low, outcomes.high)
    for fold in np.unique(folds):
        out = folds == fold
        fits = [recipe.fit(outcomes.take(~out))]
        found[:, out] = recipe.predict(fits, outcomes.codes[out], *ends)[:, 0].clip(*ends)
        # Within a fold, since a fold with a high outcome leaves the others to predict a low one.
        for own, values in zip(group, found[:, out].round(12), strict=True):
            cuts = np.quantile(values, np.linspace(0, 1, groups + 1)[1:-1])
            own[out] = (cuts.searchsorted(values) + cuts.searchsorted(values, "right")) // 2
    return found, group
