"""How much of the data stands behind an estimate, summed over blocks of subjects."""

import operator
from collections import Counter
from typing import Self

import attrs
import numpy as np
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.data.cohort import Cohort
from msinterv.engine.recursion.influence import Followed

# Smaller weights are the rounding error of a numerical derivative.
_FOLLOWS = 1e-7


@attrs.frozen(eq=False, kw_only=True)
class Subjects:
    """What is kept of each subject in one block, so that two strategies can be laid side by side.

    Attributes
    ----------
    cases
        `(subjects,)`: the case weights.
    weight, earned
        `(subjects, times)`: the weight, and what the subject's own moves have earned.
    entries
        `(subjects, states)`: when each transient state was entered, or infinity.
    """

    cases: Floats
    weight: NDArray[np.float32]
    earned: Floats
    entries: Floats

    @classmethod
    def of(cls, weight: Floats, cohort: Cohort, earned: Floats) -> Self:
        entries = np.full((len(cohort), len(cohort.model.transient)), np.inf)
        for column, state in enumerate(cohort.model.transient):
            entries[cohort.visits[state].subject, column] = cohort.visits[state].entry
        # Single precision halves the memory. `earned` is one array for all the strategies.
        single = weight.clip(0, np.finfo(np.float32).max).astype(np.float32)
        return cls(cases=cohort.weights, weight=single, earned=earned, entries=entries)


@attrs.frozen(eq=False, kw_only=True)
class Support:
    """The weights of one strategy in one group of subjects. Flat arrays are `(times,)`.

    Attributes
    ----------
    at_risk
        How many subjects have followed the strategy and are still under follow-up.
    events
        How many subjects have followed it to a move that the estimand counts.
    total, squares, heaviest
        The sum, the sum of squares and the largest of weight times case weight.
    largest
        The largest weight.
    inverse_censoring
        One over the lowest censoring survival of a subject who carries weight.
    truncated
        How many subjects' corrections were scaled down by `max_weight`.
    covariate_totals
        `(columns, times)`: the weighted sum of each column of the design matrix.
    subjects
        Each block's. Within a split, every strategy must add the same subjects in the same order.
    """

    at_risk: Ints
    events: Ints
    total: Floats
    squares: Floats
    heaviest: Floats
    largest: Floats
    inverse_censoring: Floats
    truncated: Ints
    covariate_totals: Floats
    subjects: tuple[Subjects, ...]

    @classmethod
    def of(
        cls,
        followed: Followed,
        cohort: Cohort,
        design: Floats,
        present: Bools,
        earned: Floats,
        truncated: Ints,
    ) -> Self:
        """The support in one block.

        `present` and `earned` are `(subjects, times)`: who is under follow-up, and what each one's
        own moves have earned.
        """
        follows = followed.weight > _FOLLOWS
        weighted = followed.weight * cohort.weights[:, None]
        return cls(
            at_risk=(follows & present).sum(axis=0),
            events=(follows & (earned != 0)).sum(axis=0),
            total=cohort.weights @ followed.weight,
            squares=np.einsum("it,it->t", weighted, weighted),
            heaviest=weighted.max(axis=0),
            largest=followed.weight.max(axis=0),
            inverse_censoring=(followed.inverse_censoring * follows).max(axis=0),
            truncated=truncated,
            covariate_totals=design.T @ weighted,
            subjects=(Subjects.of(followed.weight * follows, cohort, earned),),
        )

    def __add__(self, other: Self) -> Self:
        extremes = {"heaviest", "largest", "inverse_censoring"}
        return type(self)(
            **{
                name: (np.maximum if name in extremes else operator.add)(mine, getattr(other, name))
                for name, mine in attrs.asdict(self, recurse=False).items()
            }
        )


@attrs.define
class Incidents:
    """Counts of what the user must be told of.

    Attributes
    ----------
    softened
        For each working model, the stays that outlive one of its certain steps.
    forced, stays
        For each `(strategy, state)`, the stays that the strategy treats where the fitted hazard
        is 0, and the stays in all.
    unsupported
        For each strategy along the history, the case weight that it treats where the fit is 0.
    regressions
        The notes of the value regressions.
    smoothed
        The strategies for which starts at own visits had to be taken as smooth in time.
    idle_triggers
        For each rule whose condition makes no difference, why.
    """

    softened: Counter[str] = attrs.field(factory=Counter)
    forced: Counter[tuple[str, str]] = attrs.field(factory=Counter)
    stays: Counter[tuple[str, str]] = attrs.field(factory=Counter)
    unsupported: dict[str, float] = attrs.field(factory=dict)
    regressions: dict[str, None] = attrs.field(factory=dict)
    smoothed: dict[str, None] = attrs.field(factory=dict)
    idle_triggers: dict[str, str] = attrs.field(factory=dict)

    def update(self, other: "Incidents") -> None:
        self.softened.update(other.softened)
        self.forced.update(other.forced)
        self.stays.update(other.stays)
        self.regressions.update(other.regressions)
        self.smoothed.update(other.smoothed)
        self.idle_triggers.update(other.idle_triggers)
        for name, weight in other.unsupported.items():
            self.unsupported[name] = self.unsupported.get(name, 0.0) + weight
