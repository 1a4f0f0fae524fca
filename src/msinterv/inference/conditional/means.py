"""Strategies' values given a covariate, by least squares, as curves like any other."""

import functools
from collections.abc import Iterator, Sequence
from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints, ratio
from msinterv.inference.conditional import bases
from msinterv.inference.conditional.bases import Matrix
from msinterv.inference.conditional.outcomes import PseudoOutcomes, summarised
from msinterv.inference.curves import Curve, Linear
from msinterv.inference.influence import compared
from msinterv.inference.intervals import Scale
from msinterv.inference.unseen import Unseen

# As a share of the largest eigenvalue. Left in, it would set apart two strategies that coincide.
_ROUNDING = 1e-13


@attrs.frozen(eq=False)
class Basis:
    """A regression's columns for the `subjects`, and at the `points` where the curve is wanted.

    Attributes
    ----------
    cases
        `(subjects,)`: the case weights.
    units, spare
        `(points,)`: the units behind each point, and those less the coefficients fitted to them.
    """

    subjects: Matrix
    points: Floats
    cases: Floats
    units: Floats
    spare: Floats

    @classmethod
    def of_levels(cls, outcomes: PseudoOutcomes, codes: Ints | Floats, count: int) -> Self:
        columns = bases.indicators(codes, count)
        units = np.asarray((bases.by_unit(columns, outcomes.unit) > 0).sum(axis=0), dtype=float)
        return cls(columns, np.eye(count), outcomes.cases, units, units - 1)

    @classmethod
    def of_spline(
        cls, outcomes: PseudoOutcomes, values: Floats, knots: Floats, points: Floats
    ) -> Self:
        units = np.full(points.size, float(outcomes.units))
        columns = bases.spline(values, knots), bases.spline(points, knots)
        return cls(*columns, outcomes.cases, units, units - knots.size)

    @functools.cached_property
    def inverse(self) -> Floats:
        return np.linalg.pinv(bases.gram(self.subjects, self.cases), hermitian=True).astype(float)

    @functools.cached_property
    def reach(self) -> Floats:
        """`(points, columns)`: a subject counts for their columns times this, by case weight."""
        return self.points @ self.inverse

    def followers(self, weight: Floats) -> tuple[Floats, Floats]:
        """`(kinds, points)`: the mean and effective number of `(subjects, kinds)` weights."""
        weighted = self.cases[:, None] * weight
        means = (self.reach @ (self.subjects.T @ weighted)).T.clip(0)
        squares = [self.variance(each**2) for each in weighted.T]
        return means, ratio(means**2, np.array(squares), 0.0)

    def variance(self, squares: Floats) -> Floats:
        """`(points,)`: if the subjects' weighted errors were independent, with these squares."""
        return bases.quadratic(self.reach, bases.gram(self.subjects, squares))


def conditional_means(outcomes: PseudoOutcomes, basis: Basis) -> Iterator[list[Linear]]:
    """For each split, each strategy's curve through the points, such that they can be combined."""
    columns, cases = basis.subjects, outcomes.cases
    factor = np.sqrt(ratio(basis.units, basis.spare))
    spans, followers = _kinds_of_follower(outcomes.weight, basis)
    followers = followers / outcomes.at_stake
    for values in outcomes.values:
        coefficients = basis.inverse @ (columns.T @ (cases[:, None] * values))
        means = np.where(basis.units > 0, (basis.points @ coefficients).T, np.nan)
        residuals = cases[:, None] * (values - columns @ coefficients)
        scores, effect = _scores(outcomes, basis, residuals)
        estimates, width = means.clip(outcomes.low, outcomes.high), outcomes.high - outcomes.low
        own = ratio(estimates - outcomes.low, np.full(1, width), 0.0)
        share = np.vstack([own.mean(axis=0), own])
        kinds = Unseen(span=spans[0], followers=followers, share=share, heavy_share=share)
        yield [
            Linear(
                estimate=estimates[at],
                one_step=means[at],
                plug_in=means[at] * np.nan,
                scores=scores[at] * factor,
                unseen=attrs.evolve(kinds.clustered(effect), span=spans[at] * width),
            )
            for at in range(len(means))
        ]


def _scores(
    outcomes: PseudoOutcomes, basis: Basis, residuals: Floats
) -> tuple[list[Floats], Floats]:
    """Each strategy's scores under the sandwich, and `(points,)`: the clusters' design effect.

    The scores are a root of the covariance, and so have far fewer rows than there are units.
    """
    parts = [bases.scaled(basis.subjects, each) for each in residuals.T]
    if outcomes.clustered:
        parts = [bases.by_unit(each, outcomes.unit) for each in parts]
    values, vectors = np.linalg.eigh(
        np.block([[bases.dense(a.T @ b) for b in parts] for a in parts])
    )
    root = vectors * np.sqrt(np.where(values > _ROUNDING * values[-1], values, 0.0))
    scores = [(basis.reach @ each).T for each in np.split(root, len(parts))]
    if not outcomes.clustered:
        return scores, np.ones(1)
    apart = basis.variance(np.square(residuals).sum(axis=1))
    varies = apart > (1e-12 * (outcomes.high - outcomes.low)) ** 2
    return scores, ratio(np.square(scores).sum(axis=(0, 1)), apart * varies, 1.0).clip(1)


def _kinds_of_follower(weight: Floats, basis: Basis) -> tuple[list[Floats], Floats]:
    """`(kinds, points)`: each strategy's spans, and the followers' effective numbers.

    The kinds are those of `unseen.together`, with each follower counted as the regression does.
    """
    shared = weight.min(axis=1, keepdims=True)
    means, followers = basis.followers(np.hstack([shared, weight - shared]))
    coincide = float((weight == shared).all())
    common = ratio(means[0], means[0] + means[1:].mean(axis=0), coincide)
    spans = [np.vstack([common, np.outer(own, 1 - common)]) for own in np.eye(weight.shape[1])]
    return spans, followers.clip(1)


def conditional_curve(
    outcomes: Sequence[PseudoOutcomes], columns: Sequence[Basis], scale: str = "difference"
) -> Curve:
    """Over the imputations and splits: one strategy's curve, or the contrast of two."""
    found = map(conditional_means, outcomes, columns)
    if outcomes[0].weight.shape[1] == 1:
        return summarised(([only for (only,) in each] for each in found), outcomes[0].units)
    return summarised((compared(each, scale) for each in found), outcomes[0].units)


def at_time(scale: Scale, at: int) -> Scale:
    """The range at one report time, for a curve that runs along something else."""
    return attrs.evolve(scale, low=scale.low[[at]], high=scale.high[[at]])
