"""One fold's fitted hazards, and what the strategies share of them."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.engine.history import roles
from msinterv.engine.history.models import RowModels
from msinterv.engine.history.person_time import Cell, Cuts
from msinterv.engine.history.row_hazards import PeriodTable, RowHazards, in_tick
from msinterv.engine.recursion.laws import CERTAIN_STEP

_T = TypeVar("_T")

# The hazard of a move is taken as constant over stretches in which at least this many make it.
_MOVES_IN_A_POOL = 10


class FittedHazards:
    """The `fits` of some `models`.

    Attributes
    ----------
    softened
        By role, the subjects who outlive a step which the fit holds certain.
    first_data_end
        When the end of the data first cuts a trial short, or infinity.
    """

    def __init__(self, models: RowModels, fits: RowHazards, keeps_cells: bool) -> None:
        """Without `keeps_cells`, a cell and its hazards are worked out whenever they are needed."""
        self.models, self.fits, self.timeline = models, fits, models.person_time.timeline
        self.keeps_cells, self._kept = keeps_cells, dict[tuple[object, ...], Any]()
        self._pools: dict[tuple[str, bytes], Ints] = {}
        self.softened: dict[str, set[int]] = {}
        sequence, self.first_data_end = models.person_time.cohort.sequence, np.inf
        if sequence is not None and roles.END_OF_DATA in models.by_role:
            self.first_data_end = sequence.data_end.min()

    def keep(self, key: tuple[object, ...], work_out: Callable[[], _T]) -> _T:
        """Work it out for the first strategy that asks, or each time if cells are not kept."""
        found = self._kept[key] if key in self._kept else work_out()
        if self.keeps_cells:
            self._kept[key] = found
        return found

    def cell(self, low: int, high: int, block: range, cuts: Cuts = ()) -> Cell:
        person_time, key = self.models.person_time, (low, high, block, cuts)
        if cuts:
            return self.keep(key, lambda: person_time.split(self.cell(low, high, block), cuts))
        return self.keep(key, lambda: person_time.cell(low, high, block))

    @functools.cached_property
    def table(self) -> PeriodTable | None:
        """All the hazards, if each cell is one period."""
        if not self.models.person_time.has_cell_for_each_period:
            return None
        # Where memory is short, seven digits are plenty.
        return PeriodTable(self.models, self.fits, np.float64 if self.keeps_cells else np.float32)

    def soften(self, role: str, hazard: Floats, outlived: Bools | bool, subject: Ints) -> Floats:
        """Replace a fitted probability of 1 with 0.5 where it was outlived, for a finite weight."""
        if hazard.max(initial=0) < CERTAIN_STEP:
            return hazard
        if not (changed := (hazard >= CERTAIN_STEP) & outlived).any():
            return hazard
        self.softened.setdefault(role, set()).update(subject[changed].tolist())
        return np.where(changed, np.log(2), hazard)

    def pools(self, role: str, edges: Ints, ticks: Ints) -> Ints:
        """`(2, ticks)`: the ends of the run of cells around each that holds enough moves.

        All are the source's. A common tick has a hazard of its own, and is left out.
        """
        common = self.models.source.timeline.common
        if (key := (role, edges.tobytes())) not in self._pools:
            self._pools[key] = _pool_edges(edges, self.models.events[role], common)
        bounds = self._pools[key]
        after = bounds.searchsorted(ticks, "right")
        return np.array([bounds[after - 1] + common[bounds[after - 1]], bounds[after]])

    def first_treatment(self, block: range) -> Floats:
        """`(codes, subjects)`: the probability of each first treatment, in a block."""
        return self.keep((roles.FIRST_TREATMENT, block), lambda: self._first_treatment(block))

    def _first_treatment(self, block: range) -> Floats:
        models, person_time, zero = self.models, self.models.person_time, self.timeline.zero
        cell, own = (
            self.cell(zero, zero + 1, block),
            models.first_treatment[block.start : block.stop],
        )
        odds = np.zeros((len(models.labels.codes), own.size))
        odds[own, np.arange(own.size)] = 1.0
        ticks = person_time.ticks_of_parts(zero).take(person_time.part.take(cell.subject))
        for which in (each for each in models.by_role.values() if each.kind == "first treatment"):
            (reference, code), held = which.move, own[cell.position]
            hazard = in_tick(
                models, which, self.fits[which.role], cell, np.arange(len(cell)), ticks
            )
            # A fit without a held-out subject can rule out the treatment that they got.
            hazard = np.where((hazard == 0) & (held == code), CERTAIN_STEP, hazard)
            impossible = (held != code) | (hazard == CERTAIN_STEP)
            odds[reference, cell.position] = 1.0
            odds[code, cell.position] = np.expm1(
                self.soften(which.role, hazard, impossible, cell.subject)
            )
        return odds / odds.sum(axis=0)


def _pool_edges(edges: Ints, events: Ints, common: Bools) -> Ints:
    """Those of the `edges` that are `common`, or have enough `events` on both sides."""
    found = edges[:1].tolist()
    bounds = edges[common[edges] | (edges == edges[0]) | (edges == edges[-1])].tolist()
    for bound, end in itertools.pairwise(bounds):
        first = bound + common[bound]
        for edge in edges[(edges > first) & (edges < end)].tolist():
            if min(events[edge] - events[first], events[end] - events[edge]) >= _MOVES_IN_A_POOL:
                found.append(edge)
                first = edge
        found.append(end)
    return np.array(found)
