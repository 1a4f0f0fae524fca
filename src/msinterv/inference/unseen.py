"""What the events that did not happen would have done to an estimate.

Influence values show only what happened. The followers' weights also show what could have. Here a
quantity is taken as a sum of a few shares, each among one kind of follower, whose variance is
known at any value that the share might have.
"""

from collections.abc import Hashable, Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, ratio

# The weights are kept in single precision.
_ROUNDING = 1e-6
# An estimate this near an end of its range is there but for rounding error.
_AT_THE_END = 1e-12
_ARRAYS = ("span", "followers", "share", "heavy_share")


@attrs.frozen(eq=False, kw_only=True)
class Unseen:
    """A quantity as the sum of `span` times `share`. Each array is `(kinds, points)`.

    It is linear in the quantity, as influence values are: add these, and multiply by `(points,)`.

    Attributes
    ----------
    span
        How far the quantity moves as this kind's share goes from 0 to 1.
    followers
        Their effective number: the size of a binomial sample that would be as precise.
    share
        Their mean outcome, as a share of the estimand's range.
    heavy_share
        The same by squared weight, as the variance counts them.
    source
        The same for quantities whose kinds are the same people.
    """

    span: Floats
    followers: Floats
    share: Floats
    heavy_share: Floats
    source: Hashable = attrs.field(factory=object)

    def __mul__(self, factor: Floats | float) -> "Unseen":
        return attrs.evolve(self, span=self.span * factor)

    def __add__(self, other: "Unseen") -> "Unseen":
        if self.source != other.source:
            return Unseen.joined([self, other], axis=0)
        return attrs.evolve(self, span=self.span + other.span)

    @classmethod
    def joined(cls, parts: Sequence["Unseen"], axis: int = 1) -> "Unseen":
        """Through the points of several, or with `axis=0` through their kinds."""
        arrays = {k: np.concatenate([getattr(p, k) for p in parts], axis) for k in _ARRAYS}
        return cls(source=object(), **arrays)

    @classmethod
    def mean(cls, parts: Sequence["Unseen"]) -> "Unseen":
        """Over splits into folds, or any other repeats of one analysis."""
        means = {k: np.mean([getattr(p, k) for p in parts], axis=0) for k in _ARRAYS}
        return attrs.evolve(parts[0], **means)

    def clustered(self, design_effect: Floats) -> "Unseen":
        """Followers whose outcomes go together count as fewer."""
        return attrs.evolve(self, followers=self.followers / design_effect)


@attrs.frozen(eq=False, kw_only=True)
class Followers:
    """One strategy's followers in one group.

    Attributes
    ----------
    weight
        `(subjects, times)`: each one's weight, over the size of the group. They sum to about 1.
    outcome
        `(subjects, times)`: what each one earned, as a share of the range.
    at_stake
        `(subjects, times)`: the share of the range that an event of theirs would typically take.
        None if that is all of it.
    estimate, width
        `(times,)`: the estimate as a share of the range, and the range's width.
    """

    weight: Floats
    outcome: Floats
    at_stake: Floats | None
    estimate: Floats
    width: Floats

    def sums(self, weight: Floats) -> Floats:
        """`(5, times)`: of w, w², w²·at_stake, w·outcome and w²·outcome, for some of the weight."""
        squared, at_stake = weight**2, 1.0 if self.at_stake is None else self.at_stake
        terms = weight, squared, squared * at_stake, weight * self.outcome, squared * self.outcome
        return np.array([each.sum(axis=0) for each in terms])

    def kind(self, sums: Floats) -> Floats:
        """`(3, times)`: the `followers`, `share` and `heavy_share` of the part with these `sums`.

        Where that part is empty, one follower like the rest stands in.
        """
        total, squares, at_stake, outcome, heavy = sums
        found = ratio(total**2, at_stake, 1.0), ratio(outcome, total), ratio(heavy, squares)
        return np.where(np.isnan(found), self.estimate, found)

    def calibrated(self, kinds: Floats, mean: Floats) -> Floats:
        """`kinds` with their shares moved as their `mean` must move to be the estimate.

        The followers' plain mean is near the one-step estimate, but is not it.
        """
        estimate = np.where(self.estimate > _AT_THE_END, self.estimate, 0.0)
        estimate = np.where(estimate < 1 - _AT_THE_END, estimate, 1.0)
        lowered = kinds[1:] * ratio(estimate, mean, 1.0)
        raised = 1 - (1 - kinds[1:]) * ratio(1 - estimate, 1 - mean, 1.0)
        return np.concatenate([kinds[:1], np.where(estimate < mean, lowered, raised).clip(0, 1)])


def coincide(strategies: Sequence[Followers]) -> Bools:
    """`(times,)`: whether these strategies give every subject the same weight."""
    first = strategies[0].weight
    return np.all([np.abs(s.weight - first).sum(axis=0) < _ROUNDING for s in strategies], axis=0)


def alone(strategy: Followers, sums: Floats, source: Hashable) -> Unseen:
    """For one strategy, whose followers are all of one kind."""
    kind = strategy.kind(sums)
    followers, share, heavy = strategy.calibrated(kind, kind[1])[:, None]
    span = strategy.width[None]
    return Unseen(span=span, followers=followers, share=share, heavy_share=heavy, source=source)


def together(strategies: Sequence[Followers], untold: Bools, source: Hashable) -> list[Unseen]:
    """For each of several strategies in one group, on kinds of follower that they have in common.

    One kind is the weight that all the strategies share, and each has a kind for the rest of its
    weight. So an event that counts alike for two strategies leaves their difference alone.

    At the times `untold` the strategies coincide only because nobody has yet done what tells them
    apart, such as start in the window. There they share nothing, so that each can move on its own.
    """
    same = coincide(strategies)
    shared = np.min([each.weight for each in strategies], axis=0) * ~untold
    # The last row stands for missing followers, who are not the same people under two strategies.
    shared[-1] *= same
    common = shared.sum(axis=0) / np.mean([each.weight.sum(axis=0) for each in strategies], axis=0)
    common[same & ~untold] = 1.0
    kinds = []
    for each in strategies:
        rest = each.weight - shared
        rest[rest < _ROUNDING * shared] = 0.0
        both = np.stack([each.kind(each.sums(part)) for part in (shared, rest)], axis=1)
        kinds.append(each.calibrated(both, common * both[1, 0] + (1 - common) * both[1, 1]))
    in_common = np.mean([each[:, 0] for each in kinds], axis=0)
    followers, share, heavy = np.stack([in_common, *(each[:, 1] for each in kinds)], axis=1)
    spans = (np.vstack([common, np.outer(own, 1 - common)]) for own in np.eye(len(strategies)))
    return [
        Unseen(
            span=span * each.width,
            followers=followers,
            share=share,
            heavy_share=heavy,
            source=source,
        )
        for span, each in zip(spans, strategies, strict=True)
    ]
