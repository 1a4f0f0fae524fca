"""The responses of a cell's regressions: the outcome along each *run*.

A run is a subject's rows up to the first move that a rule decides. The strategy's moves along it
earn V of their target, and what is left earns the reward or the next cell's V. The runs that get to
their end are weighted to stand for those that do not.
"""

from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints, on_rows
from msinterv._util.compiled import kernel
from msinterv.engine.history.person_time import CENSORED
from msinterv.engine.history.probabilities import inverse_survival
from msinterv.engine.history.weights import OVER, Weights


@attrs.frozen(eq=False, kw_only=True)
class Runs:
    """Each array is `(runs,)`.

    Attributes
    ----------
    first, last
        Their rows.
    weight
        For a regression: the inverse probability of getting to its end, or 0 if it does not.
    remaining
        The strategy's probability of making no move along it.
    """

    first: Ints
    last: Ints
    weight: Floats
    remaining: Floats

    def __len__(self) -> int:
        return self.first.size


@attrs.frozen(eq=False, kw_only=True)
class Shares:
    """How the rows of a cell enter the responses. Each array is `(rows,)`.

    The responses are numbered: first the runs, and then each subject's V on arrival in the cell.

    Attributes
    ----------
    opening_slot, opening_share
        The response that a row's opening counts for, and the strategy's probability of getting
        there. That is the run of the row before it, or the subject's arrival.
    slot, share
        The same for the rest of the row.
    """

    runs: Runs
    opening_slot: Ints
    opening_share: Floats
    slot: Ints
    share: Floats

    @classmethod
    def of(cls, weights: Weights) -> Self:
        passage, cell = weights.passage, weights.passage.cell
        begins = cell.is_first | passage.departs
        first = np.flatnonzero(begins)
        last = np.append(first[1:], len(cell))[: first.size] - 1
        slots, shares = np.empty((2, len(cell)), dtype=np.intp), np.empty((2, len(cell)))
        totals = np.zeros((2, first.size))
        chances = passage.goes_on, passage.staying, weights.possible
        hazards = passage.opening_hazard, passage.fitted + passage.lost, passage.lost_at_end
        _follow_runs(slots, shares, totals, cell.is_first, begins, *chances, *hazards)
        remaining, hazard = totals
        cut_short = ~cell.is_last | ((cell.ending == CENSORED) & (cell.stop < cell.high))
        complete = on_rows(weights.possible, first) & (
            (remaining <= OVER) | ~on_rows(cut_short, last)
        )
        weight = inverse_survival(hazard) * complete
        return cls(
            runs=Runs(first=first, last=last, weight=weight, remaining=remaining * complete),
            opening_slot=slots[0],
            opening_share=shares[0],
            slot=slots[1],
            share=shares[1],
        )


@kernel
def _follow_runs(
    slots: Ints,
    shares: Floats,
    totals: Floats,
    is_first: Bools,
    begins: Bools,
    goes_on: Floats,
    staying: Floats,
    possible: Bools,
    opening_hazard: Floats,
    hazard: Floats,
    lost_at_end: Floats,
) -> None:
    """`slots` and `shares` are `(2, rows)`: for the opening, and for the rest of the row.

    `totals` is `(2, runs)`: `Runs.remaining`, and the hazard of not getting to the run's end.
    """
    run, arrival = -1, totals.shape[1] - 1
    for row in range(begins.size):
        if is_first[row]:
            arrival += 1
            slots[0, row], shares[0, row] = arrival, 1.0
        else:
            slots[0, row], shares[0, row] = run, totals[0, run]
            totals[0, run] *= goes_on[row]
        if begins[row]:
            run += 1
            totals[0, run] = 1.0 if possible[row] else 0.0
        # Once the strategy has surely moved, it no longer matters what the subject does.
        if totals[0, run] > OVER:
            totals[1, run] += hazard[row]
            if not begins[row]:
                totals[1, run] += lost_at_end[row - 1] + opening_hazard[row]
        slots[1, row], shares[1, row] = run, totals[0, run]
        totals[0, run] *= staying[row]
