"""The search for the best tree, on totals by bin.

Every tree of depth 2 is tried, as by Zhou, Athey and Wager (2023), since a first split may be worth
nothing until the second is made. A deeper tree takes each split with that much foresight, and
moves its cut once the branches are known.
"""

import itertools
from collections.abc import Sequence
from typing import Self, TypeAlias

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, ratio
from msinterv.inference.conditional.conditions import Bins
from msinterv.inference.conditional.gaps import STOOD_FOR
from msinterv.inference.conditional.outcomes import PseudoOutcomes
from msinterv.inference.conditional.tree import Node

LEAST_MEAN_WEIGHT = 0.5
MOST_IN_GAPS = 0.05

_EVERY_SUBSET = 6
_PARTS = _REWARD, _FOLLOWERS, _AT_RISK, _WEIGHT, _IN_GAPS = range(5)

# For one covariate or two, by their positions: `(bins, [bins,] channels)`.
Totals: TypeAlias = dict[tuple[int, ...], Floats]


def without_guesses(rewards: Floats, in_gaps: Bools, margin: Floats) -> Floats:
    """`(subjects, strategies)`: where nobody followed a strategy, it falls behind the others.

    Its influence values there are the working models' guess, which a leaf would spread to collect.
    """
    others = ratio((rewards * ~in_gaps).sum(axis=1), (~in_gaps).sum(axis=1).astype(float))
    return np.where(in_gaps & ~np.isnan(others)[:, None], (others - margin)[:, None], rewards)


@attrs.frozen(eq=False, kw_only=True)
class Search:
    """`channels` is `(subjects, channels)`: the case weight, then each part by strategy."""

    bins: Sequence[Bins]
    codes: Floats
    channels: Floats
    least_followers: float

    @classmethod
    def of(
        cls,
        outcomes: PseudoOutcomes,
        bins: Sequence[Bins],
        rewards: Floats,
        in_gaps: Bools,
        least_followers: float,
    ) -> Self:
        """`rewards`, with the case weights in them, and `in_gaps` are `(subjects, strategies)`."""
        cases, weight = outcomes.cases[:, None], outcomes.weight
        parts = [cases, rewards, weight > 0, outcomes.at_risk, cases * weight, cases * in_gaps]
        channels = np.ascontiguousarray(np.hstack(parts))
        return cls(
            bins=bins, codes=outcomes.codes, channels=channels, least_followers=least_followers
        )

    def totals(self, rows: Bools, depth: int) -> Totals:
        """What a tree of this depth needs to know of these subjects."""
        from scipy.sparse import csc_array

        those = np.flatnonzero(rows)
        own = [each.of_subject.take(those) for each in self.bins]
        channels, ends = self.channels.take(those, axis=0), np.arange(those.size + 1)
        keys: list[tuple[int, ...]] = [(at,) for at in range(len(own))]
        found, ones = {}, np.ones(those.size)
        for key in keys + list(itertools.combinations(range(len(own)), 2)) * (depth > 1):
            shape = [self.bins[at].count for at in key]
            cell = own[key[0]] if len(key) == 1 else own[key[0]] * shape[1] + own[key[1]]
            summing = csc_array((ones, cell, ends), shape=(np.prod(shape), those.size))
            found[key] = (summing @ channels).reshape(*shape, -1)
        return found

    def worth(self, totals: Floats) -> Floats:
        """`(..., strategies)`: each one's reward in a leaf, or minus infinity without support."""
        cases, parts = totals[..., :1], np.split(totals[..., 1:], len(_PARTS), axis=-1)
        supported = parts[_FOLLOWERS] >= self.least_followers
        supported &= parts[_WEIGHT] >= LEAST_MEAN_WEIGHT * cases
        supported &= (parts[_AT_RISK] > 0) | (parts[_WEIGHT] >= STOOD_FOR * cases)
        supported &= parts[_IN_GAPS] <= MOST_IN_GAPS * cases
        return np.where(supported, parts[_REWARD], -np.inf)

    def leaf(self, totals: Totals) -> Node:
        worth = self.worth(totals[0,].sum(axis=0))
        return Node(int(worth.argmax()), float(worth.max()))

    def grow(self, rows: Bools, totals: Totals, depth: int, prices: Floats) -> list[Node]:
        """The best tree for these subjects at each price of a split."""
        leaf = self.leaf(totals)
        found = [leaf] * prices.size
        sets = [self._sets(each, totals[at,]) for at, each in enumerate(self.bins)]
        splits = [(at, chosen) for at, each in enumerate(sets) for chosen in each]
        if not splits:
            return found
        whole, divided = self._sides(totals, sets, depth)
        scores = np.maximum(whole, divided - prices[:, None, None]).sum(axis=1) - prices[:, None]
        best = np.where(scores.max(axis=1) > leaf.worth, scores.argmax(axis=1), -1)
        for split in np.unique(best[best >= 0]):
            (at, chosen), those = splits[split], np.flatnonzero(best == split)
            trees = self._split(rows, totals, at, chosen, depth, prices[those])
            for position, tree in zip(those, trees, strict=True):
                if tree.worth > leaf.worth:
                    found[position] = tree
            if depth > 2:
                moved = self._best_cut(rows, at, sets[at], trees[0])
                if (moved != chosen).any():
                    trees = self._split(rows, totals, at, moved, depth, prices[those])
                    for position, tree in zip(those, trees, strict=True):
                        found[position] = max(found[position], tree, key=lambda each: each.worth)
        return found

    def _split(
        self, rows: Bools, totals: Totals, at: int, chosen: Bools, depth: int, prices: Floats
    ) -> list[Node]:
        """At each price, the best tree that begins with the `chosen` bins of one covariate."""
        bins, sides = self.bins[at], []
        for side in (chosen, ~chosen):
            if depth == 1:
                nodes = [self.leaf({(0,): totals[at,][side]})] * prices.size
            else:
                inside = rows & side[bins.of_subject]
                nodes = self.grow(inside, self.totals(inside, depth - 1), depth - 1, prices)
            sides.append([(bins.condition(side), each) for each in nodes])
        strategy = self.leaf(totals).strategy
        return [
            Node(strategy, yes[1].worth + no[1].worth - price, (yes, no))
            for yes, no, price in zip(*sides, prices, strict=True)
        ]

    def _best_cut(self, rows: Bools, at: int, sets: Bools, tree: Node) -> Bools:
        """The set that best parts a tree's two branches, now that they are grown in full."""
        codes, those, bins = self.codes[rows], np.flatnonzero(rows), self.bins[at]
        yes, no = (self.channels[those, 1 + node.choose(codes)] for _, node in tree.branches)
        return sets[(sets @ np.bincount(bins.of_subject[rows], yes - no, bins.count)).argmax()]

    def _sets(self, bins: Bins, totals: Floats) -> Bools:
        """`(splits, bins)`: the bins on the first side of each split that is tried."""
        if bins.ordered or bins.count < 2:
            return bins.lower_tails()
        if bins.count <= _EVERY_SUBSET:
            subsets = itertools.product([True], *[[False, True]] * (bins.count - 1))
            return np.array(list(subsets)[:-1])
        # To choose between two strategies, the best split is one in the order of their difference.
        parts = np.split(totals[:, 1:], len(_PARTS), axis=-1)
        means, weights = (ratio(parts[at], totals[:, :1], 0.0).T for at in (_REWARD, _WEIGHT))
        keys = [first - second for first, second in itertools.combinations(means, 2)]
        ranks = [key.argsort(kind="stable").argsort() for key in [*keys, *weights]]
        return np.vstack([bins.lower_tails()[:, rank] for rank in ranks])

    def _sides(self, totals: Totals, sets: Sequence[Bools], depth: int) -> tuple[Floats, Floats]:
        """`(2, splits)`: what each side is worth as a leaf, and if it is split once more."""
        yes = [each @ totals[at,] for at, each in enumerate(sets)]
        no = [totals[at,].sum(axis=0) - each for at, each in enumerate(yes)]
        whole = np.array([self.worth(np.vstack(side)).max(axis=-1) for side in (yes, no)])
        divided = [np.full((2, len(each)), -np.inf) for each in sets]
        pairs = itertools.combinations_with_replacement(range(len(sets)), 2)
        for a, b in pairs if depth > 1 else ():
            table = totals[a, b] if a < b else np.eye(len(totals[a,]))[..., None] * totals[a,]
            both = sets[b].astype(float) @ np.tensordot(sets[a].astype(float), table, 1)
            only_a, only_b = yes[a][:, None] - both, yes[b] - both
            corners = [[both, only_a], [only_b, no[a][:, None] - only_b]]
            # (side of a, side of b, splits of a, splits of b)
            worth = np.array([[self.worth(each).max(axis=-1) for each in row] for row in corners])
            divided[a] = np.maximum(divided[a], worth.sum(axis=1).max(axis=2, initial=-np.inf))
            divided[b] = np.maximum(divided[b], worth.sum(axis=0).max(axis=1, initial=-np.inf))
        return whole, np.hstack(divided)
