"""How large a tree the data can pay for, by cross-validation."""

import itertools

import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.inference.conditional.search import Search
from msinterv.inference.conditional.tree import Node

FOLDS = 5
# In standard errors: how far ahead of one strategy for all a tree has to come. The folds share
# their subjects and the best of several trees is taken, so it takes this much for a level near 5%.
_LEAST_LEAD = 2.5
# The prices of a split that are tried, in standard errors of a contrast of two strategies.
_PRICES = np.array([4, 2, 1, 0.5, 0.25, 0.125])


def learn_tree(search: Search, rewards: Floats, unit: Ints, depth: int) -> Node:
    """The smallest tree within a standard error of the best, or a leaf if no tree clearly gains.

    `rewards` are `(subjects, strategies)`, and the `unit` of each subject is in a random order.
    """
    cases, everyone = search.channels[:, 0], np.ones(unit.size, dtype=bool)

    def error(gains: Floats) -> float:
        centred = gains - cases * gains.sum() / cases.sum()
        return float(np.linalg.norm(np.bincount(unit, centred)))

    noise = np.median([error(a - b) for a, b in itertools.combinations(rewards.T, 2)])
    # Strategies that coincide differ by rounding error, for which no split is worth making.
    rounding = 1e-9 * np.abs(rewards).sum()
    prices, totals = _PRICES * noise + rounding, search.totals(everyone, depth)
    leaf, trees = search.leaf(totals), search.grow(everyone, totals, depth, prices)
    if not any(each.branches for each in trees):
        return leaf
    earned = np.empty((1 + prices.size, unit.size))
    for fold in range(FOLDS):
        out = unit % FOLDS == fold
        rest = {key: totals[key] - each for key, each in search.totals(out, depth).items()}
        theirs, rows = search.codes[out], np.flatnonzero(out)
        for at, tree in enumerate([search.leaf(rest), *search.grow(~out, rest, depth, prices)]):
            earned[at, rows] = rewards[rows, tree.choose(theirs)]
    best = earned[1 + earned[1:].sum(axis=1).argmax()]
    if leaf.worth > -np.inf and (best - earned[0]).sum() <= _LEAST_LEAD * error(best - earned[0]):
        return leaf
    near = ((best - each).sum() <= error(best - each) for each in earned[1:])
    return next(itertools.compress(trees, near))
