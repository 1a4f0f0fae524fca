"""What the events that did not happen would have done to an estimate.

Influence values show only what happened. The followers' weights also show what could have: how
far one more event, or one fewer, would move the estimate.
"""

from collections.abc import Hashable, Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, ratio

# A kind's mean outcome is drawn toward its strategy's, as by this many more followers.
_PRIOR_FOLLOWERS = 4.0
# The weights are kept in single precision.
_ROUNDING = 1e-6
# Keeps a mean outcome off the ends of its range, so that its variance has a direction to grow in.
_INSIDE = 1e-9


@attrs.frozen(eq=False, kw_only=True)
class Unseen:
    """How a quantity moves if one follower's outcome goes to either end of its range.

    It is linear in the quantity, as influence values are: add these, and multiply by `(points,)`.

    Attributes
    ----------
    followers
        `(kinds, points)`: the effective number of each kind of follower.
    jumps
        `(2, kinds, points)`: the move for the lowest outcome, and for the highest.
    still_open
        `(2, kinds, points)`: the part of it that is not settled before the follower gains their
        weight. Someone treated just before the report time has little time left to lose.
    source
        The same for quantities whose kinds are the same people.
    """

    followers: Floats
    jumps: Floats
    still_open: Floats
    source: Hashable = attrs.field(factory=object)

    def __mul__(self, factor: Floats | float) -> "Unseen":
        return attrs.evolve(self, jumps=self.jumps * factor, still_open=self.still_open * factor)

    def __add__(self, other: "Unseen") -> "Unseen":
        if self.source != other.source:
            return Unseen.joined([self, other], axis=-2)
        jumps, still_open = self.jumps + other.jumps, self.still_open + other.still_open
        return attrs.evolve(self, jumps=jumps, still_open=still_open)

    @classmethod
    def joined(cls, parts: Sequence["Unseen"], axis: int = -1) -> "Unseen":
        """Through the points of several, or with `axis=-2` through their kinds."""
        arrays = zip(*((p.followers, p.jumps, p.still_open) for p in parts), strict=True)
        followers, jumps, still_open = (np.concatenate(each, axis) for each in arrays)
        return cls(followers=followers, jumps=jumps, still_open=still_open)

    @classmethod
    def mean(cls, parts: Sequence["Unseen"]) -> "Unseen":
        """Over splits into folds, or any other repeats of one analysis."""
        arrays = zip(*((p.followers, p.jumps, p.still_open) for p in parts), strict=True)
        followers, jumps, still_open = (np.mean(each, axis=0) for each in arrays)
        return attrs.evolve(parts[0], followers=followers, jumps=jumps, still_open=still_open)

    def clustered(self, design_effect: Floats) -> "Unseen":
        """Followers whose outcomes go together count as fewer and heavier ones."""
        return attrs.evolve(self * design_effect, followers=self.followers / design_effect)

    def slope(self, se: Floats) -> Floats:
        """`(points,)`: how fast the variance `se`² grows as the quantity rises.

        It grows in proportion to the variance that outcomes at the two ends would have, which for
        one strategy is p(1 - p). No sum of independent terms has a slope beyond its `se`.
        """
        variances = self.followers * (-self.jumps.prod(axis=0)).clip(0)
        total = variances.sum(axis=0)
        growth = ratio((variances * self.jumps.sum(axis=0)).sum(axis=0), total**2, 0.0)
        return (se**2 * growth).clip(-se, se)

    def reach(self, critical: Floats | float, side: Floats | float) -> Floats:
        """`(points,)`: how far outcomes that nobody had could take it, down (-1) or up (1).

        This is Wilson's limit after no events, in the kind of follower for whom it is widest.
        """
        hidden = self.followers * critical**2 / (self.followers + critical**2 + 1e-300)
        return (self.still_open * (side * hidden)).max(axis=(0, 1), initial=0.0)


@attrs.frozen(eq=False, kw_only=True)
class Followers:
    """One strategy's followers in one group.

    Attributes
    ----------
    weight
        `(subjects, times)`: each one's share of the estimate.
    earned
        `(subjects, times)`: each one's outcome, up to a constant.
    still_open
        `(subjects, times)`: how much of the range an event of theirs would span, from 0 to 1.
    estimate, low, high
        `(times,)`: the estimate and its range.
    """

    weight: Floats
    earned: Floats
    still_open: Floats
    estimate: Floats
    low: Floats
    high: Floats

    def moves(self, kind: Floats, count: Floats) -> tuple[Floats, Floats]:
        """The `jumps` and `still_open`, `(2, times)`, of a follower drawn with chances `kind`."""
        apart = np.einsum("it,it->t", kind - self.weight, self.earned)
        mean = self.estimate + apart * count / (count + _PRIOR_FOLLOWERS)
        margin = _INSIDE * (self.high - self.low)
        room = np.array([self.low, self.high]) - mean.clip(self.low + margin, self.high - margin)
        weight = kind * self.weight
        return room * weight.sum(axis=0), room * np.einsum("it,it->t", weight, self.still_open)


def coincide(strategies: Sequence[Followers]) -> Bools:
    """`(times,)`: whether these strategies give every subject the same weight."""
    first = strategies[0].weight
    return np.all([np.abs(s.weight - first).sum(axis=0) < _ROUNDING for s in strategies], axis=0)


def unseen(strategies: Sequence[Followers], source: Hashable) -> list[Unseen]:
    """For each of some strategies in one group, on kinds of follower that they have in common.

    One kind is the weight that all the strategies share, and each has a kind for the rest of its
    weight. So an event that counts alike for two strategies leaves their difference alone.
    """
    kinds = [strategies[0].weight]
    if len(strategies) > 1:
        shared, apart = np.min([s.weight for s in strategies], axis=0), ~coincide(strategies)
        kinds = [shared, *((each.weight - shared) * apart for each in strategies)]
    kinds = [ratio(kind, kind.sum(axis=0), 0.0) for kind in kinds]
    counts = np.array([ratio(np.ones(1), np.einsum("it,it->t", k, k), 0.0) for k in kinds])
    moves = (
        np.stack([each.moves(*kind) for kind in zip(kinds, counts, strict=True)], axis=2)
        for each in strategies
    )
    return [Unseen(followers=counts, jumps=m[0], still_open=m[1], source=source) for m in moves]
