"""The law of one stay: G, S and F from the cumulative hazards.

Curves have one more column than their axis: the first holds the value before entry.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.compiled import exponential, inlined, kernel
from msinterv._util.scratch import scratch
from msinterv.engine.prediction import Cumulative
from msinterv.engine.timegrid.grid import Grid

# A probability of exp(-200) is as good as 0, and a product of three inverses is still finite.
LARGEST_HAZARD = 200.0
# A step with more hazard than this is certain for every purpose: 2 in a billion come through.
CERTAIN_STEP = 20.0
_LEAST = float(np.exp(-LARGEST_HAZARD))


@attrs.frozen(eq=False)
class Axis:
    """The grid from one cell on, with steps and cells counted from there."""

    cells: slice
    steps: slice
    late_step: Ints
    step_cell: Ints
    # `(steps,)`: the column of a curve over cells that holds once the step's treatment is past.
    after_treatment: Ints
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
        `(subjects, 1 + cells)`: G. None in a state with no treatment exit.
    survival
        `(subjects, 1 + steps)`: S, the probability of no other exit.
    spared
        `(exits, subjects, 1 + steps)`: F, the probability of not having taken each other exit.
        Its drops are f. With one such exit it is S.
    """

    untreated: Floats | None
    survival: Floats
    spared: Floats


@inlined
def bounded_exp(hazard: float, sign: float) -> float:
    """exp(sign·hazard) for a hazard up to `LARGEST_HAZARD`, where NaN stays NaN."""
    return exponential(sign * (LARGEST_HAZARD if hazard > LARGEST_HAZARD else hazard))


@inlined
def survive(
    found: Floats, table: Floats, row: Ints, risk: Floats, column: int, shared: bool, sign: float
) -> None:
    """Fill `found` with the `bounded_exp` of one column of a `Cumulative`."""
    common = table[row[0], column] if row.size else 0.0
    for i in range(0 if shared else risk.size):
        found[i] = table[np.uint64(row[i]), column]
    for i in range(risk.size):
        found[i] = bounded_exp(risk[i] * (common if shared else found[i]), sign)


@kernel
def _surviving(
    curve: Floats, table: Floats, row: Ints, risk: Floats, columns: Ints, shared: bool, sign: float
) -> None:
    for k in range(columns.size):
        survive(curve[k + 1], table, row, risk, columns[k], shared, sign)


def surviving(hazard: Cumulative, sign: float = -1.0, out: Floats | None = None) -> Floats:
    """exp(-hazard), or its inverse, after a first column of ones. `out` has the subjects last."""
    curve = scratch(1 + hazard.columns.size, hazard.risk.size) if out is None else out
    curve[0] = 1.0
    _surviving(curve, *hazard.parts, sign)
    return curve.T


def drops(curve: Floats) -> Floats:
    return curve[:, :-1] - curve[:, 1:]


@kernel
def _compete(survival: Floats, spared: Floats, alone: Floats, early: Bools) -> None:
    """S and each F, from each exit's survival if it were `alone`."""
    exits = len(alone)
    for k in range(early.size):
        left = survival[k + 1]
        for i in range(left.size):
            left[i] = survival[k, i]
        for turn in range(exits):
            # Early halves take the exits in reverse, which cancels the error of any one order.
            j = exits - 1 - turn if early[k] else turn
            for i in range(left.size):
                passes = left[i] * (alone[j, k + 1, i] / alone[j, k, i])
                spared[j, k + 1, i] = spared[j, k, i] - (left[i] - passes)
                left[i] = max(passes, _LEAST)


def law(
    treatment: Cumulative | None, others: Sequence[Cumulative], axis: Axis, subjects: int
) -> Law:
    """The law with these cumulative hazards: treatment's over cells, the others' over steps."""
    untreated = None if treatment is None else surviving(treatment)
    alone = scratch(len(others), 1 + axis.early.size, subjects)
    for curve, hazard in zip(alone, others, strict=True):
        surviving(hazard, out=curve)
    if len(others) == 1:
        return Law(untreated, alone[0].T, alone.transpose(0, 2, 1))
    survival, spared = scratch(*alone.shape[1:]), scratch(*alone.shape)
    survival[0] = spared[:, 0] = 1.0
    _compete(survival, spared, alone, axis.early)
    return Law(untreated, survival.T, spared.transpose(0, 2, 1))


def soften(hazard: Cumulative, survived: Ints) -> tuple[Cumulative, Bools]:
    """Replace a fitted probability of 1 with 0.5 for a subject who survived that step.

    That happens to held-out subjects, whose weight would be infinite. `survived` is each one's
    number of steps. Returns the hazard, and which subjects' were changed.
    """
    changed: Bools = np.zeros(survived.size, dtype=bool)
    if not hazard.columns.size or not survived.size:
        return hazard, changed
    if hazard.risk.max() * hazard.table[:, hazard.columns[-1]].max() < CERTAIN_STEP:
        return hazard, changed
    last = hazard.risk * hazard.table[hazard.row, hazard.columns[np.maximum(survived, 1) - 1]]
    if not (rows := np.flatnonzero(last >= CERTAIN_STEP)).size:
        return hazard, changed
    jumps = np.diff(hazard.dense(rows), prepend=0.0)
    outlived = (jumps >= CERTAIN_STEP) & (np.arange(jumps.shape[1]) < survived[rows, None])
    changed[rows] = some = outlived.any(axis=1)
    if not some.any():
        return hazard, changed
    softened = hazard.dense(slice(None))
    softened[changed] = np.cumsum(np.where(outlived, np.log(2), jumps)[some], axis=1)
    return Cumulative.of(softened), changed
