"""The search for a tree, against trying every tree."""

import itertools

import numpy as np
import pytest

from msinterv.data.domains import Domain
from msinterv.inference.conditional.conditions import Bins
from msinterv.inference.conditional.outcomes import PseudoOutcomes
from msinterv.inference.conditional.search import Search

DOMAINS = [Domain(name="x"), Domain(name="y"), Domain(name="kind", levels=tuple("abcd"))]
LEAST, PRICES = 4, np.array([1e-9, 3.0, 100.0])


def best_by_trying(codes, rewards, follows, rows, depth, price):
    allowed = follows[rows].sum(axis=0) >= np.maximum(LEAST, rows.sum() / 4)
    best = np.where(allowed, rewards[rows].sum(axis=0), -np.inf).max()
    sides = [codes[:, at] <= cut for at in (0, 1) for cut in range(4)]
    sides += [
        np.isin(codes[:, 2], each) for k in (1, 2) for each in itertools.combinations(range(4), k)
    ]
    for side in sides if depth else ():
        parts = (
            best_by_trying(codes, rewards, follows, rows & s, depth - 1, price)
            for s in (side, ~side)
        )
        best = max(best, sum(parts) - price)
    return best


@pytest.mark.parametrize(("seed", "depth"), list(itertools.product(range(3), (1, 2))))
def test_it_finds_the_best_of_all_trees_whose_leaves_have_support(seed, depth):
    rng, n = np.random.default_rng(seed), 80
    codes = rng.integers([5, 5, 4], size=(n, 3)).astype(float)
    rewards, follows = rng.normal(size=(n, 3)), rng.random((n, 3)) < 0.4
    outcomes = PseudoOutcomes(
        codes=codes,
        cases=np.ones(n),
        unit=np.arange(n),
        group=np.zeros(n, int),
        had_event=follows[:, 0],
        values=rewards[None],
        weight=2.0 * follows,
        at_risk=follows,
        low=0,
        high=1,
        clustered=False,
    )
    bins, rows = [Bins.of(codes, *each) for each in enumerate(DOMAINS)], np.ones(n, dtype=bool)
    search = Search.of(outcomes, bins, rewards, np.zeros_like(follows), LEAST)
    trees = search.grow(rows, search.totals(rows, depth), depth, PRICES)
    for tree, price in zip(trees, PRICES, strict=True):
        earned = rewards[np.arange(n), tree.choose(codes)].sum()
        splits = len(list(tree.leaves())) - 1
        expected = best_by_trying(codes, rewards, follows, rows, depth, price)
        assert earned - price * splits == pytest.approx(expected)
