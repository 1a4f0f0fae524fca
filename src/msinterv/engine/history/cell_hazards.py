"""The fitted hazards of censoring and of the moves, on the rows of one cell."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints, on_rows
from msinterv.contracts.treatments import NOT_STARTED, Move
from msinterv.engine.history import roles
from msinterv.engine.history.hazards import FittedHazards
from msinterv.engine.history.person_time import CONTINUES, Cell
from msinterv.engine.history.row_hazards import between_ticks, in_tick
from msinterv.engine.history.rulebook import Rulebook

RowPair: TypeAlias = tuple[Floats, Floats | None]
"""`(rows,)`: a hazard at one end of each row, and one along the rest. None stands for all 0."""


class CellHazards:
    """The hazards as one strategy meets them, on the `rows` of a cell that matter to it."""

    def __init__(
        self, fitted: FittedHazards, whole: Cell, rows: Ints | None, edges: Ints, smooth: bool
    ) -> None:
        """None stands for all rows. With `smooth`, visits get no hazard of their own.

        `edges` are those of the strategy's cells.
        """
        self._fitted, self._models, self.timeline = fitted, fitted.models, fitted.timeline
        self._person_time, self._whole, self._rows = fitted.models.person_time, whole, rows
        self._edges, self._smooth, self._of_move = edges, smooth, dict[Move, RowPair]()
        self.cell = whole if rows is None else whole.take(rows)
        self._in_period = None if fitted.table is None else fitted.table.on(self.cell)

    def censoring(self, rulebook: Rulebook) -> RowPair:
        """That in each row's last tick, and before it; wherever a follower can be."""
        ways: list[RowPair] = []
        for role in self._models.censoring_roles(rulebook):
            ways.append(self._shared(self._leaving, role, role))
            if self._fitted.first_data_end <= self.timeline.exit_times[self.cell.high - 1]:
                ways.append(self._shared(self._leaving, roles.END_OF_DATA, role))
        last, before = [each for each, _ in ways], [each for _, each in ways if each is not None]
        return (
            functools.reduce(np.add, last) if last else np.zeros(len(self.cell)),
            functools.reduce(np.add, before) if before else None,
        )

    def of_moves(self, moves: Sequence[Move], rows: Ints, *, at_opening: bool) -> Floats:
        """`(moves, rows)`: the hazard of one opportunity, at the rows' opening or during them."""
        found = np.zeros((len(moves), rows.size))
        for at, move in enumerate(moves):
            if move not in self._of_move:
                self._of_move[move] = self._shared(self._moving, move, *self._pooling(move))
            if (hazard := self._of_move[move][not at_opening]) is not None:
                found[at] = on_rows(hazard, rows)
        return found

    def has_probability(self, moves: Sequence[Move]) -> Bools:
        """`(rows,)`: whether the opening has a fitted probability of its own for these moves."""
        cell = self.cell
        found = cell.is_first if self.timeline.common[cell.low] else np.zeros(len(cell), dtype=bool)
        return found | cell.at_visit if any(map(self._at_visits, moves)) else found

    def first_treatment(self, code: int, rows: Ints) -> Floats:
        """`(rows,)`: the probability of this first treatment."""
        return self._fitted.first_treatment(self.cell.block)[code, self.cell.position[rows]]

    def _shared(self, work_out: Callable[..., RowPair], *arguments: object) -> RowPair:
        """`work_out(cell, *arguments)`, once for all strategies unless a table makes it quick."""
        if self._in_period is not None:
            return work_out(self.cell, *arguments)
        whole, rows = self._whole, self._rows
        at_end, along = self._fitted.keep(
            (*arguments, *whole.key), lambda: work_out(whole, *arguments)
        )
        if rows is None:
            return at_end, along
        return at_end.take(rows), None if along is None else along.take(rows)

    def _leaving(self, cell: Cell, role: str, censoring: str) -> RowPair:
        """By loss to follow-up or by the end of the data, on the rows of a model of `censoring`."""
        soften, goes_on = self._fitted.soften, cell.ending == CONTINUES
        if role == censoring and self._in_period is not None:
            return soften(role, self._in_period(role), goes_on, cell.subject), None
        models, person_time = self._models, self._person_time
        rows, asked = models.asked_about(models.by_role[censoring], cell), cell
        first, stop = cell.ticks(rows)
        ticks, found = [first, stop - 1, stop], np.zeros((2, len(cell)))
        if role == censoring:
            part = person_time.part.take(cell.subject.take(rows))
            ticks = [person_time.source_ticks(part, each, of_exits=True) for each in ticks]
            asked = person_time.in_source(cell)
        fit = self._fitted.fits[role]
        found[:, rows] = between_ticks(models, models.by_role[role], fit, asked, rows, *ticks)
        before = soften(role, found[0], True, cell.subject) if found[0].any() else None
        return soften(role, found[1], goes_on, cell.subject), before

    def _at_visits(self, move: Move) -> bool:
        return move in self._models.at_visits and not self._smooth

    @functools.cached_property
    def _starts(self) -> Ints:
        """`(parts,)`: the source's tick at the start of the cell."""
        last = len(self._models.source.timeline) - 1
        return np.minimum(self._person_time.ticks_of_parts(self.cell.low), last)

    def _pooling(self, move: Move) -> tuple[str, tuple[int, ...], tuple[int, ...]]:
        """The role whose hazard is averaged, and `(parts,)`: from which tick up to which."""
        role = self._models.labels.role(move) + roles.BETWEEN_VISITS * self._at_visits(move)
        source = self._models.source
        edges = self._edges if source is self._person_time else source.edges
        first, stop = self._fitted.pools(role, edges, self._starts).tolist()
        return role, tuple(first), tuple(stop)

    def _moving(self, cell: Cell, move: Move, pooled: str, *pools: tuple[int, ...]) -> RowPair:
        """The hazard of the opportunity that opens each row, and of each later one."""
        models, origin, role = self._models, move[0], self._models.labels.role(move)
        later, decides = self._averaged(cell, pooled, np.array(pools)), cell.before == origin
        common = models.source.timeline.common[self._starts] & self.timeline.common[cell.low]
        if self._in_period is not None and common.all():
            opening = self._in_period(pooled)
        else:
            opening = np.zeros(len(cell)) if later is None else later.copy()
            if common.any():
                is_common = common.take(self._person_time.part.take(cell.subject))
                self._fill_in(opening, pooled, cell, decides & cell.is_first & is_common)
        if self._at_visits(move):
            self._fill_in(opening, role + roles.AT_VISITS, cell, decides & cell.at_visit)
        if origin == NOT_STARTED and cell.low == self.timeline.zero and models.models_time_zero:
            chances = self._fitted.first_treatment(cell.block)[:, cell.position[cell.is_first]]
            opening[cell.is_first] = np.log1p(chances[move[1]] / chances[origin].clip(1e-80))
        soften, stays = self._fitted.soften, cell.label == origin
        if later is not None:
            later = soften(role, later, stays & (cell.stop - cell.first > 1), cell.subject)
        return soften(role, opening, stays & decides, cell.subject), later

    def _averaged(self, cell: Cell, role: str, pools: Ints) -> Floats | None:
        """`(rows,)`: the mean hazard of an opportunity between the `(2, parts)` source's ticks."""
        models, which = self._models, self._models.by_role[role]
        before, until = models.exposure[role][pools]
        if not (exposure := until - before).any():
            return None
        rows, found = models.asked_about(which, cell), np.zeros(len(cell))
        part, asked = self._person_time.part[cell.subject[rows]], self._person_time.in_source(cell)
        ticks = pools.take(part, axis=1)
        (total,) = between_ticks(models, which, self._fitted.fits[role], asked, rows, *ticks)
        found[rows] = total / exposure.clip(1)[part]
        return found

    def _fill_in(self, opening: Floats, role: str, cell: Cell, chosen: Bools) -> None:
        """Give the `chosen` rows the hazard of their first tick."""
        rows = np.flatnonzero(chosen)
        if self._in_period is not None:
            opening[rows] = self._in_period(role)[rows]
            return
        which, asked = self._models.by_role[role], self._person_time.in_source(cell)
        fit = self._fitted.fits[role]
        opening[rows] = in_tick(self._models, which, fit, asked, rows, asked.first[rows])
