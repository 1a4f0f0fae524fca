"""How much of the data stands behind an estimate, summed over blocks of subjects."""

import operator
from collections import Counter
from typing import Any, Self, TypeAlias

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.compiled import by_step, kernel, plain
from msinterv._util.frames import arrays_of
from msinterv.data.cohort import Cohort
from msinterv.engine.analysis import last_seen
from msinterv.engine.recursion.payoffs import Payoffs

# Smaller weights are the rounding error of a numerical derivative.
_FOLLOWS = 1e-7
_LARGEST_SINGLE = float(np.finfo(np.float32).max)

Singles: TypeAlias = NDArray[np.float32]


@attrs.frozen(eq=False, kw_only=True)
class Own:
    """What some subjects did, whatever the strategy.

    Attributes
    ----------
    cases
        `(subjects,)`: the case weights.
    present
        `(subjects,)`: at how many of the report times each is under follow-up.
    earned
        `(subjects, times)`: what the subject's own moves have earned.
    entries
        `(subjects, states)`: when each transient state was entered, or infinity.
    """

    cases: Floats
    present: Ints
    earned: NDArray[Any]
    entries: Floats

    @classmethod
    def of(cls, cohort: Cohort, payoffs: Payoffs) -> Self:
        entries = np.full((len(cohort), len(cohort.model.transient)), np.inf)
        for column, state in enumerate(cohort.model.transient):
            entries[cohort.visits[state].subject, column] = cohort.visits[state].entry
        # A large cohort's tables take most of the memory, and a risk's holds only 0 and 1.
        rewards = payoffs.rewards
        counts = not rewards.per_time and {
            *rewards.on_entry.values(),
            *rewards.at_time.values(),
        } <= {0, 1}
        return cls(
            cases=cohort.weights,
            present=payoffs.times.searchsorted(last_seen(cohort), side="right"),
            earned=payoffs.earned(cohort).astype(np.int8 if counts else np.float32),
            entries=entries,
        )


@attrs.frozen(eq=False, kw_only=True)
class Subjects:
    """What is kept of each subject in one block, so that two strategies can be laid side by side.

    `weight` is `(subjects, times)`. Single precision halves the memory. All strategies share `own`.
    """

    weight: Singles
    own: Own


@attrs.frozen(eq=False)
class Columns:
    """The covariates as a design matrix with a column for each number and for every level.

    Only its entries are kept, `(subjects, covariates)`: their `position`, and their `value`.
    """

    position: Ints
    value: Floats
    width: int

    @classmethod
    def of(cls, covariates: pd.DataFrame) -> Self:
        position, value = np.zeros(covariates.shape, dtype=np.intp), np.ones(covariates.shape)
        width = 0
        for at, column in enumerate(arrays_of(covariates).values()):
            if isinstance(column, pd.Categorical):
                position[:, at], width = (
                    column.codes.astype(np.intp) + width,
                    width + len(column.categories),
                )
            else:
                position[:, at], value[:, at], width = width, column, width + 1
        return cls(position, value, width)


@kernel
def _weighted_sums(
    totals: Floats, weight: Floats, cases: Floats, position: Ints, value: Floats
) -> None:
    """`totals` is `(columns, times)`."""
    weighted = np.empty(len(weight))
    for i in range(cases.size):
        for t in range(weighted.size):
            weighted[t] = weight[t, i] * cases[i]
        for j in range(position.shape[1]):
            column, amount = position[i, j], value[i, j]
            for t in range(weighted.size):
                totals[column, t] += amount * weighted[t]


@kernel
def _tally(
    sums: Floats,
    kept: Singles,
    weight: Floats,
    inverse_censoring: Floats,
    cases: Floats,
    present: Ints,
    earned: Bools,
) -> None:
    """`sums` is `(7, times)`, in the order of `Support`'s fields."""
    for t in range(len(weight)):
        at_risk = events = 0
        for i in range(cases.size):
            follows = weight[t, i] > _FOLLOWS
            kept[t, i] = min(weight[t, i], _LARGEST_SINGLE) if follows else 0.0
            at_risk += follows & (t < present[i])
            events += follows & earned[t, i]
        total = squares = heaviest = largest = inverse = 0.0
        for i in range(cases.size):
            weighted = weight[t, i] * cases[i]
            total, squares = total + weighted, squares + weighted * weighted
            heaviest, largest = max(heaviest, weighted), max(largest, weight[t, i])
            inverse = max(inverse, inverse_censoring[t, i] * (weight[t, i] > _FOLLOWS))
        sums[0, t], sums[1, t], sums[2, t], sums[3, t] = at_risk, events, total, squares
        sums[4, t], sums[5, t], sums[6, t] = heaviest, largest, inverse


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
        `(columns, times)`: the weighted sum of each of the `Columns`.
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
        cls, weight: Floats, inverse_censoring: Floats, own: Own, columns: Columns, truncated: Ints
    ) -> Self:
        """The support in one block. The first two are those of `Followed`."""
        sums, kept = np.empty((7, truncated.size)), np.empty(weight.T.shape, dtype=np.float32)
        cases, earned = plain(own.cases), np.ascontiguousarray(own.earned.T != 0)
        _tally(sums, kept, by_step(weight), by_step(inverse_censoring), cases, own.present, earned)
        totals = np.zeros((columns.width, truncated.size))
        _weighted_sums(totals, by_step(weight), cases, columns.position, columns.value)
        counts = sums[:2].astype(np.intp)
        found: dict[str, Any] = dict(
            zip(attrs.fields_dict(cls), [*counts, *sums[2:]], strict=False)
        )
        return cls(
            **found,
            truncated=truncated,
            covariate_totals=totals,
            subjects=(Subjects(weight=kept.T, own=own),),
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
