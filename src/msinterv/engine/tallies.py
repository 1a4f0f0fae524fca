"""How much of the data stands behind an estimate, summed over blocks of subjects."""

import operator
from typing import Any, Self, TypeAlias

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.compiled import by_step, plain, summing_kernel
from msinterv._util.frames import Rows
from msinterv.data.courses import Courses
from msinterv.engine.analysis import last_seen
from msinterv.engine.recursion.payoffs import Payoffs

# Smaller weights are the rounding error of a numerical derivative.
_FOLLOWS = 1e-7
_LARGEST_SINGLE = float(np.finfo(np.float32).max)
# The weights fall short below the first mean, or below the second by so many standard errors.
_LOW_MEAN_WEIGHT, _SHORT_MEAN_WEIGHT, _BEYOND_CHANCE = 0.7, 0.9, 5.0

Singles: TypeAlias = NDArray[np.float32]


@attrs.frozen(eq=False, kw_only=True)
class Observed:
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
        `(subjects, states)`: when each transient state was first entered, or infinity.
    """

    cases: Floats
    present: NDArray[np.int32]
    earned: NDArray[Any]
    entries: Floats

    @classmethod
    def of(cls, cohort: Courses, payoffs: Payoffs) -> Self:
        entries = np.full((len(cohort), len(cohort.model.transient)), np.inf)
        for column, state in enumerate(cohort.model.transient):
            stays = cohort.sojourns[state]
            # Of several stays the first counts, and so is written last.
            entries[stays.subject[::-1], column] = stays.entry[::-1]
        # A large cohort's tables take most of the memory, and a risk's holds only 0 and 1.
        rewards = payoffs.rewards
        counts = not (rewards.per_time or rewards.per_event) and {
            *rewards.on_entry.values(),
            *rewards.at_time.values(),
        } <= {0, 1}
        return cls(
            cases=cohort.weights,
            present=payoffs.times.searchsorted(last_seen(cohort), "right").astype(np.int32),
            earned=payoffs.earned(cohort, np.int8)
            if counts
            else payoffs.earned(cohort).astype(np.float32),
            entries=entries,
        )


@attrs.frozen(eq=False, kw_only=True)
class BlockWeights:
    """What is kept of each subject in one block, so that two strategies can be laid side by side.

    `weight` is `(subjects, times)`. Single precision halves the memory. All strategies share `own`.
    `sums` is `(4, times)`, if known: of w, w², w·earned and w²·earned, where w has the case weight.
    """

    weight: Singles
    own: Observed
    sums: Floats | None = None


def _covariate_totals(covariates: Rows, weights: Floats, cases: Floats) -> Floats:
    """`(columns, times)`, from `(times, subjects)`: a sum for each number, and for every level."""
    found = [np.empty((0, len(weights)))]
    for column in covariates.columns.values():
        if isinstance(column, pd.Categorical):
            codes, levels = column.codes.astype(np.intp), len(column.categories)
            found.append(
                np.transpose([np.bincount(codes, each * cases, levels) for each in weights])
            )
        else:
            found.append((weights @ (column * cases))[None])
    return np.concatenate(found)


@summing_kernel
def _tally(
    sums: Floats,
    kept: Singles,
    weight: Floats,
    cases: Floats,
    present: NDArray[np.int32],
    earned: Singles,
    highest: NDArray[np.int64],
    inverse_censoring: NDArray[np.int64],
) -> None:
    """`sums` is `(8, times)`: the first of `Support`'s fields, and then `BlockWeights.sums`.

    The followers' `highest` inverse censoring is found from the bits, which are in order from 0 up.
    Unlike that of floats, their maximum vectorises.
    """
    for t in range(len(weight)):
        at_risk = events = total = squares = kept_total = kept_squares = light = heavy = 0.0
        most = 0
        for i in range(cases.size):
            own, follows = weight[t, i], weight[t, i] > _FOLLOWS
            single = np.float32(
                _LARGEST_SINGLE if own > _LARGEST_SINGLE else own if follows else 0.0
            )
            kept[t, i], weighted, w = single, own * cases[i], single * cases[i]
            at_risk += 1.0 if follows & (t < present[i]) else 0.0
            events += 1.0 if follows & (earned[t, i] != 0) else 0.0
            total, squares = total + weighted, squares + weighted * weighted
            kept_total, kept_squares = kept_total + w, kept_squares + w * w
            light, heavy = light + w * earned[t, i], heavy + w * w * earned[t, i]
            bits = inverse_censoring[t, i] * follows
            most = bits if bits > most else most
        highest[t] = most
        sums[0, t], sums[1, t], sums[2, t], sums[3, t] = at_risk, events, total, squares
        sums[4, t], sums[5, t], sums[6, t], sums[7, t] = kept_total, kept_squares, light, heavy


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
        `(columns, times)`: the weighted sum of each number, and of each level's indicator.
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
    subjects: tuple[BlockWeights, ...]

    @classmethod
    def of(
        cls,
        weight: Floats,
        inverse_censoring: Floats,
        own: Observed,
        covariates: Rows,
        truncated: Ints,
    ) -> Self:
        """The support in one block. The first two are those of `Followed`."""
        weight, cases = by_step(weight), plain(own.cases)
        sums, kept = np.empty((8, len(weight))), np.empty(weight.shape, dtype=np.float32)
        earned = np.ascontiguousarray(own.earned.T, dtype=np.float32)
        largest, inverse = weight.max(axis=1, initial=0.0), np.empty(len(weight))
        bits = inverse.view(np.int64), by_step(inverse_censoring).view(np.int64)
        _tally(sums, kept, weight, cases, own.present, earned, *bits)
        return cls(
            at_risk=sums[0].astype(np.intp),
            events=sums[1].astype(np.intp),
            total=sums[2],
            squares=sums[3],
            heaviest=largest if (cases == 1).all() else (weight * cases).max(axis=1, initial=0.0),
            largest=largest,
            inverse_censoring=inverse,
            truncated=truncated,
            covariate_totals=_covariate_totals(covariates, weight, cases),
            subjects=(BlockWeights(weight=kept.T, own=own, sums=sums[4:]),),
        )

    def mean_weight(self, cases: float) -> tuple[Floats, Floats]:
        """And a bound on its standard error. `cases` is the sum of the case weights."""
        return self.total / cases, np.sqrt(self.squares) / cases

    def falls_short(self, cases: float) -> Bools:
        """Whether part of the cohort has nobody to stand for it."""
        mean, error = self.mean_weight(cases)
        return mean < np.clip(1 - _BEYOND_CHANCE * error, _LOW_MEAN_WEIGHT, _SHORT_MEAN_WEIGHT)

    def __add__(self, other: Self) -> Self:
        extremes = {"heaviest", "largest", "inverse_censoring"}
        return type(self)(
            **{
                name: (np.maximum if name in extremes else operator.add)(mine, getattr(other, name))
                for name, mine in attrs.asdict(self, recurse=False).items()
            }
        )
