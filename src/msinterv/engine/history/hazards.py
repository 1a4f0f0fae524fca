"""The fitted hazards on the rows of a cell. Strategies that share a cell share these."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeAlias, TypeVar

import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints, on_rows
from msinterv.contracts.treatments import NOT_STARTED, Move
from msinterv.engine.history import roles
from msinterv.engine.history.models import RowModel, RowModels
from msinterv.engine.history.person_time import CONTINUES, Cell, Cuts
from msinterv.engine.history.row_hazards import PeriodTable, RowHazards, between_ticks, in_tick
from msinterv.engine.history.rulebook import Rulebook
from msinterv.engine.recursion.laws import CERTAIN_STEP

_T = TypeVar("_T")

# `(rows,)`: the hazard before a row's last tick, or None if that is all 0; and the hazard in it.
_Censoring: TypeAlias = tuple[Floats | None, Floats]

# The hazard of a move is taken as constant over stretches in which at least this many make it.
_MOVES_IN_A_POOL = 10


def _added(hazards: Sequence[_Censoring]) -> _Censoring:
    before = [each for each, _ in hazards if each is not None]
    return reduce(np.add, before) if before else None, reduce(np.add, (b for _, b in hazards))


def _pools(edges: Ints, events: Ints, common: Bools) -> Ints:
    """The `edges` that part runs of cells with enough moves. A `common` tick begins one."""
    found = edges[:1].tolist()
    bounds = edges[common[edges] | (edges == edges[0]) | (edges == edges[-1])].tolist()
    for first, end in itertools.pairwise(bounds):
        first += common[first]
        for edge in edges[(edges > first) & (edges < end)].tolist():
            if min(events[edge] - events[first], events[end] - events[edge]) >= _MOVES_IN_A_POOL:
                found.append(first := edge)
        found.append(end)
    return np.array(found)


class FittedHazards:
    """One fold's fits.

    Attributes
    ----------
    softened
        By role, the subjects who outlive a step which the fit holds certain.
    """

    def __init__(self, models: RowModels, fits: RowHazards, keeps_cells: bool) -> None:
        """Without `keeps_cells`, a cell and its hazards are worked out whenever they are needed."""
        self.models, self._fits, self.timeline = models, fits, models.person_time.timeline
        self.keeps_cells, self._kept = keeps_cells, dict[tuple[object, ...], Any]()
        self._table: PeriodTable | None = None
        self._pools: dict[tuple[str, bytes], Ints] = {}
        self.softened: dict[str, set[int]] = {}
        sequence, self._first_data_end = models.person_time.cohort.sequence, np.inf
        if sequence is not None and roles.END_OF_DATA in models.by_role:
            self._first_data_end = sequence.data_end.min()

    def _keep(self, key: tuple[object, ...], work_out: Callable[[], _T]) -> _T:
        found = self._kept[key] if key in self._kept else work_out()
        if self.keeps_cells:
            self._kept[key] = found
        return found

    def cell(self, low: int, high: int, block: range, cuts: Cuts = ()) -> Cell:
        person_time, key = self.models.person_time, (low, high, block, cuts)
        if cuts:
            return self._keep(key, lambda: person_time.split(self.cell(low, high, block), cuts))
        return self._keep(key, lambda: person_time.cell(low, high, block))

    def _soften(self, role: str, hazard: Floats, outlived: Bools | bool, subject: Ints) -> Floats:
        """Replace a fitted probability of 1 with 0.5 where it was outlived, for a finite weight."""
        if hazard.max(initial=0) < CERTAIN_STEP:
            return hazard
        if not (changed := (hazard >= CERTAIN_STEP) & outlived).any():
            return hazard
        self.softened.setdefault(role, set()).update(subject[changed].tolist())
        return np.where(changed, np.log(2), hazard)

    def _in_period(self, role: str, cell: Cell) -> Floats | None:
        """`(rows,)`: the hazard, if each cell is one period."""
        if not self.models.person_time.has_cell_for_each_period:
            return None
        if self._table is None:
            # Where memory is short, seven digits are plenty.
            kind = np.float64 if self.keeps_cells else np.float32
            self._table = PeriodTable(self.models, self._fits, kind)
        positions = self._keep(("periods", *cell.key), partial(self._table.positions, cell))
        return self._table.by_role[role].take(positions).astype(float, copy=False)

    def _in_first_tick(self, role: str, cell: Cell, rows: Ints) -> Floats:
        """`(rows,)`: the hazard as some rows open."""
        which, person_time = self.models.by_role[role], self.models.person_time
        if which.is_at_time_zero:
            first = person_time.ticks_of_parts(cell.low).take(person_time.part[cell.subject[rows]])
        elif (found := self._in_period(role, cell)) is not None:
            return on_rows(found, rows)
        else:
            cell = person_time.in_source(cell)
            first = cell.first[rows]
        return in_tick(self.models, which, self._fits[role], cell, rows, first)

    def _in_source(self, role: str, cell: Cell, rows: Ints, *ticks: Ints) -> list[Floats]:
        """`between_ticks`, for the source's ticks."""
        which, cell = self.models.by_role[role], self.models.person_time.in_source(cell)
        return between_ticks(self.models, which, self._fits[role], cell, rows, *ticks)

    def censoring(self, cell: Cell, role: str) -> _Censoring:
        """The hazard before a row's last tick, and in it; 0 on other models' rows."""
        return self._keep((role, *cell.key), lambda: self._censoring(cell, role))

    def _censoring(self, cell: Cell, role: str) -> _Censoring:
        which, ways = self.models.by_role[role], [role]
        if self._first_data_end <= self.timeline.exit_times[cell.high - 1]:
            ways.append(roles.END_OF_DATA)
        found, goes_on = [], cell.ending == CONTINUES
        for way in ways:
            before, last = self._leaving(way, cell, which)
            if before is not None:
                before = self._soften(way, before, True, cell.subject)
            found.append((before, self._soften(way, last, goes_on, cell.subject)))
        return _added(found)

    def _leaving(self, role: str, cell: Cell, censoring: RowModel) -> _Censoring:
        """By loss to follow-up or by the end of the data, on the rows of a model of `censoring`."""
        if role != roles.END_OF_DATA and (in_period := self._in_period(role, cell)) is not None:
            return None, in_period
        person_time, rows = self.models.person_time, self.models.asked_about(censoring, cell)
        first, stop = cell.ticks(rows)
        ticks, found = [first, stop - 1, stop], np.zeros((2, len(cell)))
        if role == roles.END_OF_DATA or person_time.source is person_time:
            which = self.models.by_role[role]
            found[:, rows] = between_ticks(self.models, which, self._fits[role], cell, rows, *ticks)
        else:
            part = person_time.part.take(cell.subject.take(rows))
            ticks = [person_time.source_ticks(part, each, of_exits=True) for each in ticks]
            found[:, rows] = self._in_source(role, cell, rows, *ticks)
        return found[0] if found[0].any() else None, found[1]

    def of_move(self, cell: Cell, move: Move, edges: Ints, smooth: bool) -> tuple[Floats, Floats]:
        """`(rows,)`: the hazard of the opportunity that opens each row, and of each later one.

        `edges` are the strategy's. With `smooth`, visits get no hazard of their own.
        """
        at_visits, source = move in self.models.at_visits and not smooth, self.models.source
        pooled = self.models.labels.role(move) + roles.BETWEEN_VISITS * at_visits
        edges = edges if source is self.models.person_time else source.edges
        if (pools_key := (pooled, edges.tobytes())) not in self._pools:
            self._pools[pools_key] = _pools(
                edges, self.models.events[pooled], source.timeline.common
            )
        bounds = self._pools[pools_key]
        at = bounds.searchsorted(self._starts(cell), "right")
        pools = np.array([bounds[at - 1] + source.timeline.common[bounds[at - 1]], bounds[at]])
        key = pooled, *cell.key, pools.tobytes()
        return self._keep(key, lambda: self._of_move(cell, move, at_visits, pools))

    def _starts(self, cell: Cell) -> Ints:
        """`(parts,)`: the source's tick at the start of the cell."""
        person_time = self.models.person_time
        return np.minimum(
            person_time.ticks_of_parts(cell.low), len(person_time.source.timeline) - 1
        )

    def _of_move(
        self, cell: Cell, move: Move, at_visits: bool, pools: Ints
    ) -> tuple[Floats, Floats]:
        """`pools` is `(2, parts)`: the source's ticks between which the hazard is averaged."""
        role, person_time, origin = self.models.labels.role(move), self.models.person_time, move[0]
        pooled, source = role + roles.BETWEEN_VISITS * at_visits, person_time.source
        opening, later = np.zeros((2, len(cell)))
        if (exposure := np.diff(self.models.exposure[pooled][pools], axis=0)[0]).any():
            rows = self.models.asked_about(self.models.by_role[pooled], cell)
            part = person_time.part[cell.subject[rows]]
            (total,) = self._in_source(pooled, cell, rows, *pools.take(part, axis=1))
            opening[rows] = later[rows] = total / exposure.clip(1)[part]
        decides = cell.before == origin
        common = source.timeline.common[self._starts(cell)] & self.timeline.common[cell.low]
        if common.any():
            is_common = decides & cell.is_first
            if not common.all():
                is_common &= common[person_time.part[cell.subject]]
            rows = np.flatnonzero(is_common)
            opening[rows] = self._in_first_tick(pooled, cell, rows)
        if at_visits:
            visits = np.flatnonzero(decides & cell.at_visit)
            opening[visits] = self._in_first_tick(role + roles.AT_VISITS, cell, visits)
        if (
            origin == NOT_STARTED
            and cell.low == self.timeline.zero
            and self.models.models_time_zero
        ):
            chances = self.first_treatment(cell.block)[:, cell.position[cell.is_first]]
            opening[cell.is_first] = np.log1p(chances[move[1]] / chances[origin].clip(1e-80))
        stays = cell.label == origin
        return (
            self._soften(role, opening, stays & ~cell.moved, cell.subject),
            self._soften(role, later, stays & (cell.stop - cell.first > 1), cell.subject),
        )

    def first_treatment(self, block: range) -> Floats:
        """`(codes, subjects)`: the probability of each first treatment, in a block."""
        return self._keep((roles.FIRST_TREATMENT, block), lambda: self._first_treatment(block))

    def _first_treatment(self, block: range) -> Floats:
        models, zero = self.models, self.timeline.zero
        cell, own = (
            self.cell(zero, zero + 1, block),
            models.first_treatment[block.start : block.stop],
        )
        odds = np.zeros((len(models.labels.codes), own.size))
        odds[own, np.arange(own.size)] = 1.0
        for which in (each for each in models.by_role.values() if each.kind == "first treatment"):
            (reference, code), held = which.move, own[cell.position]
            hazard = self._in_first_tick(which.role, cell, np.arange(len(cell)))
            # A fit without a held-out subject can rule out the treatment that they got.
            hazard = np.where((hazard == 0) & (held == code), CERTAIN_STEP, hazard)
            impossible = (held != code) | (hazard == CERTAIN_STEP)
            odds[reference, cell.position] = 1.0
            odds[code, cell.position] = np.expm1(
                self._soften(which.role, hazard, impossible, cell.subject)
            )
        return odds / odds.sum(axis=0)


class CellHazards:
    """The fitted hazards as one strategy meets them, on the `rows` of a cell that matter to it."""

    def __init__(
        self, fitted: FittedHazards, whole: Cell, rows: Ints | None, edges: Ints, smooth: bool
    ) -> None:
        """None stands for all rows. `edges` and `smooth` are as in `FittedHazards.of_move`."""
        self._fitted, self._whole, self._edges, self._smooth = fitted, whole, edges, smooth
        self._rows, self._of_move = rows, dict[Move, tuple[Floats, Floats]]()
        self.cell, self.timeline = whole if rows is None else whole.take(rows), fitted.timeline

    def censoring(self, rulebook: Rulebook) -> tuple[Floats, Floats]:
        """As `FittedHazards.censoring`, wherever a follower can be."""
        wanted = self._fitted.models.censoring_roles(rulebook)
        found = [self._fitted.censoring(self._whole, role) for role in wanted]
        if (rows := self._rows) is not None:
            found = [(None if a is None else a.take(rows), b.take(rows)) for a, b in found]
        before, last = _added(found) if found else (None, np.zeros(len(self.cell)))
        return np.zeros(len(self.cell)) if before is None else before, last

    def of_moves(self, moves: Sequence[Move], rows: Ints, *, at_opening: bool) -> Floats:
        """`(moves, rows)`: the hazard of one opportunity, at the rows' opening or during them."""
        for move in (each for each in moves if each not in self._of_move):
            self._of_move[move] = self._fitted.of_move(self._whole, move, self._edges, self._smooth)
        rows = rows if self._rows is None else on_rows(self._rows, rows)
        return np.array([self._of_move[move][not at_opening].take(rows) for move in moves])

    def has_probability(self, moves: Sequence[Move]) -> Bools:
        """`(rows,)`: whether the opening has a fitted probability of its own for these moves."""
        # NumPy's "and" is many times slower with a single value than with an array.
        found = self.cell.is_first & np.full(len(self.cell), self.timeline.common[self.cell.low])
        if not self._smooth and any(move in self._fitted.models.at_visits for move in moves):
            found |= self.cell.at_visit
        return found

    def first_treatment(self, code: int, rows: Ints) -> Floats:
        """`(rows,)`: the probability of this first treatment."""
        return self._fitted.first_treatment(self.cell.block)[code, self.cell.position[rows]]
