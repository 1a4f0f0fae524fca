"""A tree that gives each subject one of several strategies."""

from collections.abc import Iterator

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.inference.conditional.conditions import Condition, all_hold


@attrs.frozen
class Node:
    """A leaf with its `strategy`, by position, or a split into `branches`.

    `worth` is what the tree gained on the subjects that it was learned on, less the price of its
    splits. It is minus infinity if a leaf has no strategy that its subjects support.
    """

    strategy: int
    worth: float
    branches: tuple[tuple[Condition, "Node"], ...] = ()

    def leaves(self) -> Iterator[tuple[tuple[Condition, ...], int]]:
        """Each leaf's conditions and strategy, from left to right."""
        if not self.branches:
            yield (), self.strategy
        for condition, node in self.branches:
            for path, strategy in node.leaves():
                yield (condition, *path), strategy

    def leaf_of(self, codes: Floats) -> Ints:
        """`(subjects,)`: the position among the leaves, for complete covariates."""
        found = np.zeros(len(codes), dtype=np.intp)
        for at, (path, _) in enumerate(self.leaves()):
            found[all_hold(path, codes)] = at
        return found

    def choose(self, codes: Floats) -> Ints:
        """`(subjects,)`: the strategy, or -1 where it turns on a value that is missing."""
        if not self.branches:
            return np.full(len(codes), self.strategy)
        (condition, yes), (other, no) = self.branches
        first, second = yes.choose(codes), no.choose(codes)
        either = np.where(first == second, first, -1)
        return np.where(condition.holds(codes), first, np.where(other.holds(codes), second, either))
