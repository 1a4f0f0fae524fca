"""Curves of estimates with their errors: for one split into folds, and over all the splits."""

from collections.abc import Callable, Iterable, Sequence

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Floats
from msinterv.inference.unseen import Unseen

_ARRAYS = ("estimate", "one_step", "plug_in", "scores")


@attrs.frozen(eq=False, kw_only=True)
class Linear:
    """A curve of estimates from one split into folds, with its errors to first order.

    `scores` is `(units, points)`, scaled so that `scores.T @ scores` is the covariance. A unit is
    a subject, a cluster or a bootstrap resample. The other arrays are `(points,)`. `unseen` goes
    through any function as `scores` does. A ratio keeps its two `sides`, since it may be far from
    linear in them.
    """

    estimate: Floats
    one_step: Floats
    plug_in: Floats
    scores: Floats
    unseen: Unseen
    sides: tuple["Linear", ...] = ()

    def __sub__(self, other: "Linear") -> "Linear":
        return Linear(
            estimate=self.estimate - other.estimate,
            one_step=self.one_step - other.one_step,
            plug_in=self.plug_in - other.plug_in,
            scores=self.scores - other.scores,
            unseen=self.unseen + other.unseen * -1.0,
        )

    def __mul__(self, factor: Floats) -> "Linear":
        return Linear(**{name: getattr(self, name) * factor for name in (*_ARRAYS, "unseen")})

    def __truediv__(self, other: "Linear") -> "Linear":
        def over(top: Floats | float, bottom: Floats) -> Floats:
            return top / np.where(np.abs(bottom) > 1e-12, bottom, np.nan)

        estimate = over(self.estimate, other.estimate)
        return Linear(
            estimate=estimate,
            one_step=over(self.one_step, other.one_step),
            plug_in=over(self.plug_in, other.plug_in),
            scores=over(self.scores - estimate * other.scores, other.estimate),
            unseen=(self.unseen + other.unseen * -estimate) * over(1.0, other.estimate),
            sides=(self, other),
        )

    @classmethod
    def joined(cls, parts: Sequence["Linear"]) -> "Linear":
        """One curve through the points of several."""
        arrays = {
            name: np.concatenate([getattr(each, name) for each in parts], axis=-1)
            for name in _ARRAYS
        }
        sides = [cls.joined(side) for side in zip(*(each.sides for each in parts), strict=True)]
        if sides and all(p.sides[0].unseen.source == p.sides[1].unseen.source for p in parts):
            shared = attrs.evolve(sides[1].unseen, source=sides[0].unseen.source)
            sides[1] = attrs.evolve(sides[1], unseen=shared)
        unseen = Unseen.joined([each.unseen for each in parts])
        return cls(**arrays, unseen=unseen, sides=tuple(sides))


@attrs.frozen(eq=False, kw_only=True)
class Curve:
    """Estimates and their standard errors, `(points,)`, and the errors' correlation.

    `unseen` and `sides` are those of `Linear`. Where `degrees_of_freedom` are finite, intervals,
    bands and p-values take Student's t in place of the normal. Those of the `sides` play no part.
    """

    estimate: Floats
    one_step: Floats
    plug_in: Floats
    se: Floats
    correlation: Floats
    unseen: Unseen
    sides: tuple["Curve", ...] = ()
    degrees_of_freedom: Floats = attrs.field(
        default=attrs.Factory(lambda self: np.full(self.se.shape, np.inf), takes_self=True)
    )
    # Of a curve pooled over imputations: the share of its variance that lies between them.
    missing_share: Floats | None = None
    # Of a function of estimates: `(2, points)`, its limits, given how far its first-order part may
    # fall and rise.
    image: Callable[[Floats, Floats], Floats] | None = None
    # Of a contrast: the two curves that it compares, as they are shown on their own.
    arms: tuple["Curve", ...] = ()

    @classmethod
    def of(cls, splits: Iterable["Linear | Summary"]) -> "Curve":
        """The median over the splits, with a variance that includes their spread."""
        with parallel.single_threaded_blas():
            parts = [Summary.of(each) if isinstance(each, Linear) else each for each in splits]
        return _pooled(parts)


@attrs.frozen(eq=False)
class Summary:
    """A `Linear` with its covariance in the place of its scores, which take far more memory."""

    values: Floats
    covariance: Floats
    unseen: Unseen
    sides: tuple["Summary", ...]

    @classmethod
    def of(cls, split: Linear) -> "Summary":
        values = np.array([split.estimate, split.one_step, split.plug_in])
        sides = tuple(map(cls.of, split.sides))
        return cls(values, split.scores.T @ split.scores, split.unseen, sides)


def _pooled(parts: Sequence[Summary]) -> Curve:
    def median(values: Floats) -> Floats:
        return values[0] if len(values) == 1 else np.median(values, axis=0)

    values = np.array([each.values for each in parts])
    covariances = np.array([each.covariance for each in parts])
    (estimate, one_step, plug_in), covariance = median(values), covariances.mean(axis=0)
    variances = np.diagonal(covariances, axis1=1, axis2=2) + (values[:, 0] - estimate) ** 2
    spread = np.sqrt(np.diagonal(covariance))
    spread = np.where(spread > 0, spread, np.inf)
    return Curve(
        estimate=estimate,
        one_step=one_step,
        plug_in=plug_in,
        se=np.sqrt(median(variances)),
        correlation=np.nan_to_num(covariance / spread / spread[:, None]),
        unseen=Unseen.mean([each.unseen for each in parts]),
        sides=tuple(map(_pooled, zip(*(each.sides for each in parts), strict=True))),
    )
