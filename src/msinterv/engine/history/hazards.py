"""The fitted hazards on the rows of a cell. Strategies that share a cell share these."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints, on_rows
from msinterv.contracts.learner import Hazard, ZeroHazard
from msinterv.contracts.treatments import NOT_STARTED, Move
from msinterv.engine.history import roles
from msinterv.engine.history.models import RowModel, RowModels
from msinterv.engine.history.person_time import CONTINUES, Cell, Cuts
from msinterv.engine.history.rulebook import Rulebook
from msinterv.engine.prediction import checked_curves
from msinterv.engine.recursion.laws import CERTAIN_STEP

_T = TypeVar("_T")

RowHazards: TypeAlias = Mapping[str, Hazard]
"""By role: the hazards given the current covariates."""

# The hazard of a move is taken as constant over stretches in which at least this many make it.
_MOVES_IN_A_POOL = 10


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
        self._by_period: dict[str, Floats] = {}
        self._pools: dict[tuple[str, int, bytes], tuple[int, int]] = {}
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

    def _between(self, role: str, cell: Cell, rows: Ints, *ticks: Ints) -> list[Floats]:
        """`between_ticks`, for ticks on the subjects' own clock."""
        which, person_time = self.models.by_role[role], self.models.person_time
        if (source := person_time.source) is person_time or which.kind == "end of data":
            return between_ticks(self.models, which, self._fits[role], cell, rows, *ticks)
        subjects, of_exits = on_rows(cell.subject, rows), which.kind == "censoring"
        part = person_time.part.take(subjects)
        shifted = [person_time.source_ticks(part, each, of_exits=of_exits) for each in ticks]
        if which.kind in ("first treatment", "at visits"):
            shifted = [shifted[0] + each - ticks[0] for each in ticks]
        if which.kind == "first treatment":
            return between_ticks(self.models, which, self._fits[role], cell, rows, *shifted)
        if source.edges.size <= len(source.timeline):
            return self._in_source(role, cell, rows, *shifted)
        hazard = self._in_each_period()[role]
        own = person_time.table.source.take(subjects) * hazard.shape[1]
        return [
            np.multiply(hazard.take(own + first, mode="clip"), inside, dtype=float)
            if (inside := stop > first).any()
            else np.zeros(rows.size)
            for first, stop in itertools.pairwise(shifted)
        ]

    def _in_source(self, role: str, cell: Cell, rows: Ints, *ticks: Ints) -> list[Floats]:
        """`between_ticks`, for the source's ticks."""
        which, cell = self.models.by_role[role], self.models.person_time.in_source(cell)
        return between_ticks(self.models, which, self._fits[role], cell, rows, *ticks)

    def _in_each_period(self) -> dict[str, Floats]:
        """By role, `(subjects, ticks)` of the source: the hazard, which all trials share."""
        if not self._by_period:
            models, source = self.models, self.models.source
            wanted = [each for each in models.by_role.values() if not each.is_at_time_zero]
            # Where memory is short, seven digits are plenty.
            kind = float if self.keeps_cells else np.float32
            shape = len(source.cohort), len(source.timeline)
            # No row has two models of censoring, so those share one table.
            lost = np.zeros(shape, kind)
            found = {
                each.role: lost if each.kind == "censoring" else np.zeros(shape, kind)
                for each in wanted
            }
            for block, tick in itertools.product(source.blocks, range(len(source.timeline))):
                cell = source.cell(tick, tick + 1, block)
                for which in wanted:
                    rows, fit = models.asked_about(which, cell), self._fits[which.role]
                    (found[which.role][cell.subject[rows], tick],) = between_ticks(
                        models, which, fit, cell, rows, *cell.ticks(rows)
                    )
            self._by_period = found
        return self._by_period

    def censoring(self, cell: Cell, role: str) -> Floats:
        """`(2, rows)`: the hazard before a row's last tick, and in it; 0 on other models' rows."""
        return self._keep((role, *cell.key), lambda: self._censoring(cell, role))

    def _censoring(self, cell: Cell, role: str) -> Floats:
        before, last = found = np.zeros((2, len(cell)))
        rows = self.models.asked_about(self.models.by_role[role], cell)
        (first, stop), subject = cell.ticks(rows), cell.subject.take(rows)
        for each in self._ways_of_leaving(role, cell) if rows.size else ():
            during, at_end = self._between(each, cell, rows, first, stop - 1, stop)
            if during.any():
                before[rows] += self._soften(each, during, True, subject)
            if at_end.any():
                last[rows] += self._soften(each, at_end, cell.ending[rows] == CONTINUES, subject)
        return found

    def _ways_of_leaving(self, role: str, cell: Cell) -> list[str]:
        """The role of loss to follow-up, and the end of the data if any trial has come to it."""
        reached = self._first_data_end <= self.timeline.exit_times[cell.high - 1]
        return [role, roles.END_OF_DATA] if reached else [role]

    def of_move(self, cell: Cell, move: Move, edges: Ints, smooth: bool) -> tuple[Floats, Floats]:
        """`(rows,)`: the hazard of the opportunity that opens each row, and of each later one.

        `edges` are the strategy's. With `smooth`, visits get no hazard of their own.
        """
        at_visits, source = move in self.models.at_visits and not smooth, self.models.source
        pooled = self.models.labels.role(move) + roles.BETWEEN_VISITS * at_visits
        edges = edges if source is self.models.person_time else source.edges
        pools = np.array([self._pool(pooled, low, edges) for low in self._starts(cell).tolist()])
        key = pooled, *cell.key, pools.tobytes()
        return self._keep(key, lambda: self._of_move(cell, move, at_visits, pools))

    def _starts(self, cell: Cell) -> Ints:
        """`(parts,)`: the source's tick at the start of the cell."""
        person_time = self.models.person_time
        ticks = person_time.source_ticks(np.arange(len(person_time.table.ticks)), cell.low)
        return np.minimum(ticks, len(person_time.source.timeline) - 1)

    def _of_move(
        self, cell: Cell, move: Move, at_visits: bool, pools: Ints
    ) -> tuple[Floats, Floats]:
        """`pools` is `(parts, 2)`: the source's ticks between which the hazard is averaged."""
        role, person_time, origin = self.models.labels.role(move), self.models.person_time, move[0]
        pooled, source = role + roles.BETWEEN_VISITS * at_visits, person_time.source
        opening, later = np.zeros((2, len(cell)))
        if (exposure := np.diff(self.models.exposure[pooled][pools])[:, 0]).any():
            rows = self.models.asked_about(self.models.by_role[pooled], cell)
            part = person_time.part[cell.subject[rows]]
            (total,) = self._in_source(pooled, cell, rows, *pools.T.take(part, axis=1))
            opening[rows] = later[rows] = total / exposure.clip(1)[part]
        decides = cell.before == origin
        common = source.timeline.common[self._starts(cell)] & self.timeline.common[cell.low]
        if common.any():
            is_common = decides & cell.is_first
            if not common.all():
                is_common &= common[person_time.part[cell.subject]]
            self._at_opening(opening, pooled, cell, np.flatnonzero(is_common))
        if at_visits:
            visits = np.flatnonzero(decides & cell.at_visit)
            self._at_opening(opening, role + roles.AT_VISITS, cell, visits)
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

    def _at_opening(self, hazard: Floats, role: str, cell: Cell, rows: Ints) -> None:
        """Fill in the `hazard` of the first tick of these rows."""
        first, _ = cell.ticks(rows)
        (hazard[rows],) = self._between(role, cell, rows, first, first + 1)

    def _pool(self, role: str, tick: int, edges: Ints) -> tuple[int, int]:
        """The run of cells around a tick that holds enough moves, without any common tick."""
        if (key := (role, tick, edges.tobytes())) not in self._pools:
            self._pools[key] = self._find_pool(role, tick, edges)
        return self._pools[key]

    def _find_pool(self, role: str, tick: int, edges: Ints) -> tuple[int, int]:
        events, common = self.models.events[role], self.models.source.timeline.common
        bounds: Sequence[int] = edges[common[edges] | (edges == edges[0]) | (edges == edges[-1])]
        at = int(np.searchsorted(bounds, tick, "right"))
        first, end = bounds[at - 1] + common[bounds[at - 1]], bounds[at]
        for edge in edges[(edges > first) & (edges < end)]:
            if min(events[edge] - events[first], events[end] - events[edge]) >= _MOVES_IN_A_POOL:
                if edge > tick:
                    return int(first), int(edge)
                first = edge
        return int(first), int(end)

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
            (hazard,) = self._between(which.role, cell, np.arange(len(cell)), cell.first, cell.stop)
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
        found = np.zeros((2, len(self.cell)))
        for role in self._fitted.models.censoring_roles(rulebook):
            own = self._fitted.censoring(self._whole, role)
            found += own if self._rows is None else own.take(self._rows, axis=1)
        return found[0], found[1]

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
