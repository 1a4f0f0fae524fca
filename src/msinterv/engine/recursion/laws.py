"""The law of one stay: G, S and f from the cumulative hazards.

Curves have one more column than their axis: the first holds the value before entry.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.engine.timegrid.grid import Grid

# A probability of exp(-200) is as good as 0, and a product of three inverses is still finite.
LARGEST_HAZARD = 200.0
# A step with more hazard than this is certain for every purpose: 2 in a billion come through.
CERTAIN_STEP = 20.0


@attrs.frozen(eq=False)
class Axis:
    """The grid from one cell on, with steps and cells counted from there."""

    cells: slice
    steps: slice
    late_step: Ints
    step_cell: Ints
    # `(steps,)`: the column of a curve over cells that holds once the step's treatment is past.
    after_lead: Ints
    early: Bools

    @classmethod
    def of(cls, grid: Grid, first: int = 0, stop: int | None = None) -> "Axis":
        cells = slice(first, grid.ends.size if stop is None else stop)
        steps = slice(grid.late_step[first], grid.late_step[cells.stop - 1] + 1)
        late_step, step_cell = grid.late_step[cells] - steps.start, grid.step_cell[steps] - first
        early = late_step[step_cell] != np.arange(step_cell.size)
        return cls(cells, steps, late_step, step_cell, step_cell + ~early, early)


@attrs.frozen(eq=False)
class Law:
    """How a stay ends. A change in a law, along some direction, has the same form.

    Attributes
    ----------
    untreated
        `(subjects, 1 + cells)`: G. None in a state with no lead exit.
    survival
        `(subjects, 1 + steps)`: S, the probability of no other exit.
    leaving
        For each other exit, `(subjects, steps)`: S(k-)·p_jk.
    """

    untreated: Floats | None
    survival: Floats
    leaving: Sequence[Floats]


def surviving(hazard: Floats, sign: float = -1.0) -> Floats:
    """exp(-hazard), or its inverse, after a first column of ones."""
    if hazard.size and hazard[:, -1].max() > LARGEST_HAZARD:
        hazard = np.minimum(hazard, LARGEST_HAZARD)
    curve = np.empty((len(hazard), 1 + hazard.shape[1]))
    curve[:, 0] = 0.0
    np.multiply(hazard, sign, out=curve[:, 1:])
    return np.exp(curve, out=curve)


def drops(curve: Floats) -> Floats:
    return curve[:, :-1] - curve[:, 1:]


def law(lead: Floats | None, others: Sequence[Floats], axis: Axis, subjects: int) -> Law:
    """The law with these cumulative hazards: the lead's over cells, the others' over steps."""
    untreated = None if lead is None else surviving(lead)
    if not others:
        return Law(untreated, np.ones((subjects, 1 + axis.early.size)), [])
    survival = surviving(sum(others[1:], others[0]))
    if len(others) == 1:
        return Law(untreated, survival, [drops(survival)])
    staying = [np.exp(-np.diff(hazard, prepend=0.0)) for hazard in others]
    leaving = []
    for position, own in enumerate(staying):
        mass = survival[:, :-1] * (1 - own)
        for rival, chance in enumerate(staying):
            if rival != position:
                # Early halves take the exits in reverse, which cancels the error of any one order.
                mass *= np.where(axis.early == (rival > position), chance, 1.0)
        leaving.append(mass)
    return Law(untreated, survival, leaving)


def soften(hazard: Floats, survived: Ints) -> tuple[Floats, Bools]:
    """Give a chance of one half to any certain step among the first `survived` of a row.

    A subject whom the model has not seen can outlive what it holds to be certain, and would get
    an infinite weight. Returns the hazard, and the rows that were changed.
    """
    changed: Bools = np.zeros(len(hazard), dtype=bool)
    if not hazard.size or hazard[:, -1].max() < CERTAIN_STEP:
        return hazard, changed
    jumps = np.diff(hazard, prepend=0.0)
    outlived = (jumps >= CERTAIN_STEP) & (np.arange(hazard.shape[1]) < survived[:, None])
    changed = np.count_nonzero(outlived, axis=1) > 0
    if changed.any():
        hazard = hazard.copy()
        hazard[changed] = np.cumsum(np.where(outlived, np.log(2), jumps)[changed], axis=1)
    return hazard, changed
