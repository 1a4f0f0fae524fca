"""The default model of a prediction: an additive logistic regression of the influence values.

The outcomes can lie outside 0 to 1, so the likelihood need have no maximum. Normal priors give it
one. Those of a number's curvature and of a category's levels have variances that are estimated, as
in a mixed model, so that the model bends only as far as the data ask.
"""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints, ratio
from msinterv.data.domains import Domain
from msinterv.errors import DataError
from msinterv.inference.conditional import bases
from msinterv.inference.conditional.bases import Matrix
from msinterv.inference.rubin import barnard_rubin

KNOTS = 5

# A variance is estimated as if one more coefficient had this size. At 0, the intervals would take
# a straight line for certain.
_TYPICAL = 0.15
_STEPS_OF_TUNING, _UPDATES_IN_A_STEP = 3, 5
_MOST_DENSE_LEVELS = 30
_STEPS, _HALVINGS = 100, 40
# Outcomes that vary by less than this, or whose mean is this near 0 or 1, have nothing to model.
_DEGENERATE = 1e-9


@attrs.frozen(eq=False)
class Terms:
    """The covariates in some `columns` of the codes, with the `knots` of each number."""

    domains: Sequence[Domain]
    columns: Sequence[int]
    knots: dict[int, Floats]

    @classmethod
    def of(cls, domains: Sequence[Domain], codes: Floats) -> Self:
        numbers = [at for at, each in enumerate(domains) if not each.levels]
        knots = {at: bases.knots_for(codes[:, at], KNOTS) for at in numbers}
        return cls(domains, range(len(domains)), knots)

    def design(self, codes: Floats) -> Matrix:
        """`(subjects, coefficients)`: 1, each number's slope and bends, and each level."""
        from scipy.sparse import csr_array, hstack

        parts = [np.ones((len(codes), 1))] + [
            bases.spline(codes[:, at], self.knots[at]) @ _shapes(self.knots[at])
            if at in self.knots
            else bases.indicators(codes[:, at], len(self.domains[at].levels))
            for at in self.columns
        ]
        if sum(len(self.domains[at].levels) for at in self.columns) > _MOST_DENSE_LEVELS:
            return hstack(list(map(csr_array, parts)), format="csr")
        return np.hstack(list(map(bases.dense, parts)))

    @property
    def blocks(self) -> Ints:
        """`(coefficients,)`: those that share a prior's variance. In block 0 that is fixed at 1."""
        found = [0]
        for at in self.columns:
            levels = len(self.domains[at].levels)
            if at in self.knots:
                found += [0] + [at + 1] * (self.knots[at].size - 2)
            found += [(at + 1) * (levels > 2)] * levels
        return np.array(found)


def _shapes(knots: Floats) -> Floats:
    """`(knots, knots - 1)`: the heights of a line, then of ever smaller and finer waves."""
    powers = np.vander((knots - knots.mean()) / np.ptp(knots), increasing=True)
    sizes = np.sqrt(knots.size) / np.arange(knots.size - 1).clip(1)
    return np.linalg.qr(powers)[0][:, 1:] * sizes


@attrs.frozen(eq=False)
class Logistic:
    """Coefficients and their covariance, from so many independent units."""

    coefficients: Floats
    covariance: Floats
    units: int

    @classmethod
    def fit(
        cls, design: Matrix, blocks: Ints, outcomes: Floats, weights: Floats, clusters: Ints | None
    ) -> Self:
        """Fit `(subjects,)` outcomes, which may lie outside 0 to 1, with their weights."""
        from scipy.special import expit, logit

        units = outcomes.size if clusters is None else int(np.count_nonzero(np.bincount(clusters)))
        mean, start = weights @ outcomes / weights.sum(), np.zeros(blocks.size)
        start[0] = logit(np.clip(mean, 1e-15, 1 - 1e-15))
        if min(mean, 1 - mean, np.ptp(outcomes)) <= _DEGENERATE:
            return cls(start, np.full((start.size, start.size), np.nan), units)
        # The outcomes vary more than 0s and 1s would, and so count for less against the priors.
        dispersion = (
            np.square(weights * (outcomes - mean)).sum() / weights.sum() / mean / (1 - mean)
        )
        weights = weights / dispersion
        mode, precision, inverse = _posterior_mode(design, blocks, outcomes, weights, start)
        scores = bases.scaled(design, weights * (outcomes - expit(design @ mode)))
        scores = scores if clusters is None else bases.by_unit(scores, clusters)
        noise = bases.dense(scores.T @ scores) * (units / (units - 1) if units > 1 else np.nan)
        # The second term is the variance of the bias that the priors bring (Nychka, 1988).
        return cls(mode, inverse @ (noise + np.diag(precision)) @ inverse, units)


def _posterior_mode(
    design: Matrix, blocks: Ints, outcomes: Floats, weights: Floats, beta: Floats
) -> tuple[Floats, Floats, Floats]:
    """The coefficients, the priors' precisions, and the inverse of the penalised information.

    This is Newton's method from `beta`. Its first few steps also estimate the precisions.
    """
    from scipy.special import expit

    precision = np.append(0.0, np.ones(beta.size - 1))

    def objective(trial: Floats) -> float:
        logits = design @ trial
        return weights @ (outcomes * logits - np.logaddexp(0, logits)) - precision @ trial**2 / 2

    for count in range(_STEPS):
        fitted = expit(design @ beta)
        score = design.T @ (weights * (outcomes - fitted))
        information = bases.gram(design, weights * fitted * (1 - fitted))
        if count < _STEPS_OF_TUNING:
            precision = _tuned(precision, blocks, information, score + information @ beta)
        inverse = np.linalg.inv(information + np.diag(precision))
        score -= precision * beta
        step = inverse @ score
        if score @ step <= 1e-8:
            return beta + step, precision, np.asarray(inverse, dtype=float)
        reached = objective(beta)
        for _ in range(_HALVINGS):
            if objective(beta + step) >= reached - 1e-12 * abs(reached):
                break
            step /= 2
        beta = beta + step
    raise DataError(
        "The prediction model did not converge. Give fewer covariates=, or a regressor=."
    )


def _tuned(precision: Floats, blocks: Ints, information: Floats, target: Floats) -> Floats:
    """Schall's (1991) updates of the priors' precisions, on the likelihood's quadratic."""
    for _ in range(_UPDATES_IN_A_STEP * bool(blocks.any())):
        inverse = np.linalg.inv(information + np.diag(precision))
        freedom = np.bincount(blocks, 1 - precision * np.diagonal(inverse)) + 1
        squares = np.bincount(blocks, np.square(inverse @ target)) + _TYPICAL**2
        precision = np.where(blocks > 0, (freedom / squares)[blocks], precision)
    return precision


def predicted(fits: Sequence[Logistic], design: Matrix, level: float) -> Floats:
    """`(4, patients)`: the risk, its standard error and its limits, from each imputation's fit."""
    from scipy.special import expit, stdtrit

    logits = np.array([design @ each.coefficients for each in fits])
    variance = bases.quadratic(design, np.mean([each.covariance for each in fits], axis=0))
    df: Floats | float = max(fits[0].units - 1, 1)
    if len(fits) > 1:
        between = (1 + 1 / len(fits)) * logits.var(axis=0, ddof=1)
        variance += between
        df = barnard_rubin(ratio(between, variance, 0.0), len(fits), max(fits[0].units - 1, 1))
    centre, se = logits.mean(axis=0), np.sqrt(variance.clip(0))
    risk, margin = expit(centre), stdtrit(df, (1 + level) / 2) * se
    return np.array([risk, risk * (1 - risk) * se, expit(centre - margin), expit(centre + margin)])
