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
    """Arrays are `(runs,)`, unless they are said not to be.

    Attributes
    ----------
    last
        Their last rows.
    weight
        For a regression: the inverse probability of getting to its end, or 0 if it does not.
    remaining
        The strategy's probability of making no move along it. None stands for all 1.
    of_row, usable_from
        `(rows,)`: the run of each row, and whether it begins one whose weight is above 0.
    """

    last: Ints
    weight: Floats
    remaining: Floats | None
    of_row: Ints
    usable_from: Bools


@attrs.frozen(eq=False, kw_only=True)
class Shares:
    """How the rows of a cell enter the responses. Each array is `(rows,)`.

    Attributes
    ----------
    opening_run, opening_share
        The run that a row's opening counts for, which is that of the row before it; and the
        strategy's probability of getting there. A subject's first opening counts for none.
    share
        The same for the rest of the row, in its own run.
    """

    runs: Runs
    opening_run: Ints
    opening_share: Floats
    share: Floats

    @classmethod
    def of(cls, weights: Weights) -> Self:
        passage, cell, possible = weights.passage, weights.passage.cell, weights.possible
        if passage.is_instant:
            rows, share = np.arange(len(cell)), possible.astype(float)
            runs = Runs(last=rows, weight=share, remaining=None, of_row=rows, usable_from=possible)
            return cls(runs=runs, opening_run=rows, opening_share=np.zeros(len(cell)), share=share)
        begins = cell.is_first | passage.departs
        first = np.flatnonzero(begins)
        last = np.append(first[1:], len(cell))[: first.size] - 1
        own, shares = np.empty((2, len(cell)), dtype=np.intp), np.empty((2, len(cell)))
        totals = np.zeros((2, first.size))
        chances = passage.goes_on, passage.staying, possible
        hazards = passage.opening_hazard, passage.fitted + passage.lost, passage.lost_at_end
        _follow_runs(own, shares, totals, cell.is_first, begins, *chances, *hazards)
        remaining, hazard = totals
        cut_short = ~cell.is_last | ((cell.ending == CENSORED) & (cell.stop < cell.high))
        complete = on_rows(possible, first) & ((remaining <= OVER) | ~on_rows(cut_short, last))
        runs = Runs(
            last=last,
            weight=inverse_survival(hazard) * complete,
            remaining=remaining * complete,
            of_row=own[1],
            usable_from=begins & complete.take(own[1]),
        )
        return cls(runs=runs, opening_run=own[0], opening_share=shares[0], share=shares[1])


@kernel
def _follow_runs(
    own: Ints,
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
    """Its `own` run and its `shares` are `(2, rows)`: for a row's opening, and for the rest.

    `totals` is `(2, runs)`: `Runs.remaining`, and the hazard of not getting to the run's end.
    """
    run = -1
    for row in range(begins.size):
        if is_first[row]:
            own[0, row], shares[0, row] = run + 1, 0.0
        else:
            own[0, row], shares[0, row] = run, totals[0, run]
            totals[0, run] *= goes_on[row]
        if begins[row]:
            run += 1
            totals[0, run] = 1.0 if possible[row] else 0.0
        # Once the strategy has surely moved, it no longer matters what the subject does.
        if totals[0, run] > OVER:
            totals[1, run] += hazard[row]
            if not begins[row]:
                totals[1, run] += lost_at_end[row - 1] + opening_hazard[row]
        own[1, row], shares[1, row] = run, totals[0, run]
        totals[0, run] *= staying[row]
