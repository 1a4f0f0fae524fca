"""Asking a fitted hazard about rows of person-time, each for its own ticks."""

import itertools
from collections.abc import Callable, Mapping
from typing import TypeAlias

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints, on_rows, ranges
from msinterv.contracts.learner import Hazard, ZeroHazard
from msinterv.engine.history.models import RowModel, RowModels
from msinterv.engine.history.person_time import Cell
from msinterv.engine.prediction import checked_at_own_times, checked_curves

RowHazards: TypeAlias = Mapping[str, Hazard]
"""By role: the hazards given the current covariates."""

_PERSON_PERIODS_AT_ONCE = 250_000


def in_tick(
    models: RowModels, which: RowModel, fit: Hazard, cell: Cell, rows: Ints, tick: Ints
) -> Floats:
    """The hazard of some rows in one tick each. `tick` is `(rows,)`."""
    if isinstance(fit, ZeroHazard) or not rows.size:
        return np.zeros(rows.size)
    clock, (tick,) = models.on_clock(which, tick)
    return checked_at_own_times(fit, which.role, models.frame(which, cell, rows), clock.take(tick))


def between_ticks(
    models: RowModels, which: RowModel, fit: Hazard, cell: Cell, rows: Ints, *ticks: Ints
) -> list[Floats]:
    """The hazard of some rows from each of these ticks until just before the next.

    Each is `(rows,)`, or one for all.
    """
    clock, ticks = models.on_clock(which, *ticks)
    stop = int(ticks[-1].max(initial=0))
    if isinstance(fit, ZeroHazard) or not rows.size or not (ticks[0] < stop).any():
        return [np.zeros(rows.size) for _ in ticks[1:]]
    # Each row has ends of its own, and a hazard takes one set of times for all.
    curves = checked_curves(fit, which.role, models.frame(which, cell, rows))
    ahead: list[Floats] = []
    for at, each in enumerate(ticks):
        if at and np.array_equal(each, ticks[at - 1]):
            ahead.append(ahead[-1])
        elif (inside := each < stop).any():
            entry = clock[each.clip(max=stop - 1)] * np.ones(rows.size)
            hazard = curves(entry, clock[stop - 1 : stop])[:, 0]
            ahead.append(hazard if inside.all() else hazard * inside)
        else:
            ahead.append(np.zeros(rows.size))
    return [(one - other).clip(0, np.inf) for one, other in itertools.pairwise(ahead)]


class PeriodTable:
    """The hazards in each of the source's person-periods, which all strategies and trials share.

    Each role has an array that runs by subject and then by period. It is 0 where the model does not
    apply, and in one more place at its end.
    """

    def __init__(self, models: RowModels, fits: RowHazards, kind: type[np.floating]) -> None:
        self._person_time, source = models.person_time, models.source
        self._begins = begins = np.append(0, source.end_ticks.cumsum())
        wanted = [each for each in models.by_role.values() if not each.is_at_time_zero]
        wanted = [each for each in wanted if each.role not in models.idle]
        self._by_role = {each.role: np.zeros(begins[-1] + 1, kind) for each in wanted}
        bounds = begins.searchsorted(np.arange(0, begins[-1], _PERSON_PERIODS_AT_ONCE))
        for first, stop in itertools.pairwise(np.union1d(bounds, len(source.cohort)).tolist()):
            cell = _by_period(source.cell(0, len(source.timeline), range(first, stop)))
            for which in wanted:
                rows, own = models.asked_about(which, cell), self._by_role[which.role]
                own[begins[first] :][rows] = in_tick(
                    models, which, fits[which.role], cell, rows, on_rows(cell.first, rows)
                )

    def on(self, cell: Cell) -> Callable[[str], Floats]:
        """From a role to its hazard on the rows of a cell of one period."""
        person_time = self._person_time
        first, stop = (person_time.ticks_of_parts(each) for each in (cell.low, cell.high))
        part = person_time.part.take(cell.subject)
        positions = self._begins.take(person_time.table.source.take(cell.subject))
        positions += first.take(part)
        if (takes_no_time := first == stop).any():
            positions[takes_no_time[part]] = -1
        return lambda role: self._by_role[role].take(positions).astype(float, copy=False)


def _by_period(cell: Cell) -> Cell:
    """With a copy of each row for each of its ticks, which is the copy's `first`."""
    if (lengths := cell.stop - cell.first).max(initial=1) == 1:
        return cell
    copies = cell.take(np.arange(len(cell)).repeat(lengths))
    return attrs.evolve(copies, first=ranges(cell.first, cell.stop))
