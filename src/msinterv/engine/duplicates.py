"""Duplicates: subjects whom the recursion cannot tell apart, so that one can stand for all.

They have the same hazards, get the same interventions, and make the same moves in the same steps.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv._util.scratch import scratch
from msinterv.contracts.transform import declares, is_plain_tilt
from msinterv.data.courses import Courses
from msinterv.engine.analysis import Targets
from msinterv.engine.blocks import BatchSubjects, Predictors
from msinterv.engine.recursion.influence import Followed

# In a smaller cohort, the search costs as much as it can save.
_FEWEST = 5000
# The search is made if a typical subject has at least so many duplicates.
_ENOUGH_DUPLICATES = 4
# A sample of this many times √n then holds about 30 pairs of them.
_SAMPLED = 4
_LARGEST_CODE = 2**62


@attrs.frozen(eq=False)
class Duplicates:
    """The `first` subject of each set, in order, and `(subjects,)`: each one's `set`."""

    first: Ints
    set: Ints

    @classmethod
    def of(cls, targets: Targets, cohort: Courses, predictors: Predictors) -> Self:
        sets = _sets(len(cohort), _traits(targets, cohort, predictors))
        return cls(np.flatnonzero(np.diff(np.maximum.accumulate(sets), prepend=-1)), sets)

    @property
    def copies(self) -> Ints:
        """`(sets,)`: how many subjects each holds."""
        return np.bincount(self.set)


class Table:
    """One strategy's `Followed` for each set of duplicates, with the sets on the last axis."""

    def __init__(self, sets: int) -> None:
        self._sets = sets
        self._arrays: dict[str, Floats] = {}

    def fill(self, sets: Ints, followed: Followed) -> None:
        """Store the results of some consecutive sets."""
        for name, array in followed.arrays().items():
            if name not in self._arrays:
                self._arrays[name] = scratch(*array.shape[1:], self._sets)
            self._arrays[name][..., sets[0] : sets[-1] + 1] = array.T

    def take(self, sets: Ints) -> Followed:
        """The results of subjects who belong to these sets."""
        found = {}
        for name, array in self._arrays.items():
            theirs = scratch(*array.shape[:-1], sets.size)
            found[name] = array.take(sets, axis=-1, out=theirs, mode="clip").T
        return Followed(**found)


def are_common(targets: Targets, members: BatchSubjects) -> bool:
    """Whether a sample of them shows enough duplicates to repay the search."""
    if (subjects := members.rows.size) < _FEWEST:
        return False
    # Evenly spaced rows would miss those of a sorted table. No result depends on the draw.
    generator = np.random.default_rng(0)
    drawn = np.unique(generator.integers(subjects, size=_SAMPLED * math.isqrt(subjects)))
    copies = Duplicates.of(targets, *members.take(drawn)).copies
    return bool(subjects * (copies @ (copies - 1)) >= _ENOUGH_DUPLICATES * drawn.size**2)


def _sets(subjects: int, traits: Iterable[Any]) -> Ints:
    """`(subjects,)`: codes in order of appearance, which are equal where every trait is."""
    sets, possible = np.zeros(subjects, dtype=np.int64), 1
    for trait in traits:
        is_code = isinstance(trait, np.ndarray) and trait.dtype.kind == "i"
        codes = trait - trait.min() if is_code else pd.factorize(trait)[0]
        values = int(codes.max()) + 1
        if not is_code and values == subjects:
            return np.arange(subjects)
        if possible * values > _LARGEST_CODE:
            sets, possible = pd.factorize(sets)[0], subjects
        sets, possible = sets * values + codes, possible * values
    return pd.factorize(sets)[0]


def _traits(targets: Targets, cohort: Courses, predictors: Predictors) -> Iterator[Any]:
    """All that the recursion reads of the subjects, as arrays that are each `(subjects,)`."""
    changes = [change for each in targets.strategies for _, change in each.changes.values()]
    blind = all(declares(each, "never_treats") or is_plain_tilt(each) for each in changes)
    risks = [each.relative_risks() for each in predictors.values()]
    predict = next(iter(predictors.values()))
    if blind and all(risks):
        yield from (array for each in risks for array in each)
    else:
        yield from predict.rows.columns.values()
    grid = targets.payoffs.grid
    as_recorded = grid.treatment_last or grid.keeps_sides or targets.payoffs.rewards.per_time
    for state, sojourns in cohort.sojourns.items():
        if not (predict.covers(state) or grid.treatment_last):
            continue
        # A stay begins where the one before it ends.
        for own in sojourns.target, sojourns.exit if as_recorded else grid.step(sojourns.exit):
            trait = np.full(len(cohort), -2, dtype=own.dtype)
            trait[sojourns.subject] = own
            yield trait
