"""The fitted hazards on the rows of a cell. Strategies that share a cell share these."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.learner import Hazard, ZeroHazard
from msinterv.contracts.treatments import NOT_STARTED, Move
from msinterv.engine.history import roles
from msinterv.engine.history.models import RowModel, RowModels
from msinterv.engine.history.person_time import CONTINUES, Cell, Cuts
from msinterv.engine.history.rulebook import Rulebook
from msinterv.engine.prediction import checked_curves
from msinterv.engine.recursion.laws import CERTAIN_STEP

RowHazards: TypeAlias = Mapping[str, Hazard]
"""By role: the hazards given the current covariates."""

# The hazard of a move is taken as constant over stretches in which at least this many make it.
_MOVES_IN_A_POOL = 10


def between_ticks(
    models: RowModels, which: RowModel, fit: Hazard, cell: Cell, rows: Ints, *ticks: Ints
) -> list[Floats]:
    """The hazard of some rows from each of these `(rows,)` ticks until just before the next."""
    clock, ticks = models.on_clock(which, *ticks)
    stop = int(ticks[-1].max(initial=0))
    if isinstance(fit, ZeroHazard) or not (ticks[0] < stop).any():
        return [np.zeros(rows.size) for _ in ticks[1:]]
    # Each row has ends of its own, and a hazard takes one set of times for all.
    curves = checked_curves(fit, which.role, models.frame(which, cell, rows))
    ahead: list[Floats] = []
    for at, each in enumerate(ticks):
        if at and np.array_equal(each, ticks[at - 1]):
            ahead.append(ahead[-1])
        elif (inside := each < stop).any():
            ahead.append(
                curves(clock[each.clip(max=stop - 1)], clock[stop - 1 : stop])[:, 0] * inside
            )
        else:
            ahead.append(np.zeros(rows.size))
    return [np.maximum(one - other, 0.0) for one, other in itertools.pairwise(ahead)]


class FittedHazards:
    """One fold's fits.

    `softened` counts, by role, the rows that outlive a step which the fit holds certain.
    """

    def __init__(self, models: RowModels, fits: RowHazards, keeps_cells: bool) -> None:
        """Without `keeps_cells`, a cell and its hazards are worked out whenever they are needed."""
        self.models, self._fits, self.timeline = models, fits, models.person_time.timeline
        self.keeps_cells, self._cells = keeps_cells, dict[tuple[int, int, Cuts], Cell]()
        self._known: dict[tuple[object, ...], tuple[Floats, Floats]] = {}
        self._by_period: dict[str, Floats] = {}
        self._softened: dict[str, set[int]] = {}

    def cell(self, low: int, high: int, cuts: Cuts = ()) -> Cell:
        if (found := self._cells.get((low, high, cuts))) is None:
            person_time = self.models.person_time
            found = (
                person_time.split(self.cell(low, high), cuts)
                if cuts
                else person_time.cell(low, high)
            )
            if self.keeps_cells:
                self._cells[low, high, cuts] = found
        return found

    def done_with_cell(self) -> None:
        """Free the hazards of the latest cell, unless they are kept."""
        if not self.keeps_cells:
            self._known.clear()

    @property
    def softened(self) -> Counter[str]:
        return Counter({role: len(subjects) for role, subjects in self._softened.items()})

    def _soften(self, role: str, hazard: Floats, outlived: Bools | bool, subject: Ints) -> Floats:
        """Replace a fitted probability of 1 with 0.5 where it was outlived, for a finite weight."""
        if not (changed := (hazard >= CERTAIN_STEP) & outlived).any():
            return hazard
        self._softened.setdefault(role, set()).update(subject[changed].tolist())
        return np.where(changed, np.log(2), hazard)

    def _between(self, role: str, cell: Cell, rows: Ints, *ticks: Ints) -> list[Floats]:
        """`between_ticks`, for ticks on the subjects' own clock."""
        which, person_time = self.models.by_role[role], self.models.person_time
        source, part = person_time.source, person_time.part[cell.subject[rows]]
        if source is person_time or which.kind == "end of data":
            return between_ticks(self.models, which, self._fits[role], cell, rows, *ticks)
        of_exits = which.kind == "censoring"
        shifted = [person_time.source_ticks(part, each, of_exits=of_exits) for each in ticks]
        if which.kind in ("first treatment", "at visits"):
            shifted = [shifted[0] + each - ticks[0] for each in ticks]
        if which.kind == "first treatment":
            return between_ticks(self.models, which, self._fits[role], cell, rows, *shifted)
        if source.edges.size <= len(source.timeline):
            return self._in_source(role, cell, rows, *shifted)
        hazard, spell = self._in_each_period(which), person_time.table.source[cell.subject[rows]]
        pairs = itertools.pairwise(shifted)
        return [
            hazard[first.clip(max=len(hazard) - 1), spell] * (stop > first) for first, stop in pairs
        ]

    def _in_source(self, role: str, cell: Cell, rows: Ints, *ticks: Ints) -> list[Floats]:
        """`between_ticks`, for the source's ticks."""
        which, cell = self.models.by_role[role], self.models.person_time.in_source(cell)
        return between_ticks(self.models, which, self._fits[role], cell, rows, *ticks)

    def _in_each_period(self, which: RowModel) -> Floats:
        """`(ticks, subjects)` of the source: the hazard, worked out once for all the trials."""
        source, fit = self.models.source, self._fits[which.role]
        if which.role not in self._by_period:
            found = self._by_period[which.role] = np.zeros(
                (len(source.timeline), len(source.cohort))
            )
            for tick, hazard in enumerate(found):
                rows = self.models.asked_about(which, cell := source.cell(tick, tick + 1))
                ticks = cell.first[rows], cell.stop[rows]
                (hazard[cell.subject[rows]],) = between_ticks(
                    self.models, which, fit, cell, rows, *ticks
                )
        return self._by_period[which.role]

    def censoring(self, cell: Cell, role: str) -> tuple[Floats, Floats]:
        """`(rows,)`: the hazard before each row's last tick, and in it; 0 on other models' rows."""
        if (key := (role, cell.low, cell.high, cell.cuts)) not in self._known:
            found = np.zeros((2, len(cell)))
            rows = self.models.asked_about(self.models.by_role[role], cell)
            stop, subject, goes_on = (
                cell.stop[rows],
                cell.subject[rows],
                cell.ending[rows] == CONTINUES,
            )
            for each in self._ways_of_leaving(role, cell) if rows.size else ():
                during, last = self._between(each, cell, rows, cell.first[rows], stop - 1, stop)
                found[0, rows] += self._soften(each, during, True, subject)
                found[1, rows] += self._soften(each, last, goes_on, subject)
            self._known[key] = found[0], found[1]
        return self._known[key]

    def _ways_of_leaving(self, role: str, cell: Cell) -> list[str]:
        """The role of loss to follow-up, and the end of the data if any trial has come to it."""
        found, sequence = [role], self.models.person_time.cohort.sequence
        if sequence is None or roles.END_OF_DATA not in self._fits:
            return found
        reached = sequence.data_end.min() <= self.timeline.exit_times[cell.high - 1]
        return found + [roles.END_OF_DATA] * bool(reached)

    def of_move(self, cell: Cell, move: Move, edges: Ints, smooth: bool) -> tuple[Floats, Floats]:
        """`(rows,)`: the hazard of the opportunity that opens each row, and of each later one.

        `edges` are the strategy's. With `smooth`, visits get no hazard of their own.
        """
        role = self.models.labels.role(move)
        at_visits = move in self.models.at_visits and not smooth
        pooled = role + roles.BETWEEN_VISITS * at_visits
        person_time, origin, zero = self.models.person_time, move[0], self.timeline.zero
        source, parts = person_time.source, np.arange(len(person_time.table.ticks))
        lows = person_time.source_ticks(parts, cell.low).clip(max=len(source.timeline) - 1)
        edges = edges if source is person_time else source.edges
        pools = np.array([self._pool(pooled, low, edges) for low in lows.tolist()])
        if (key := (pooled, cell.low, cell.high, cell.cuts, pools.tobytes())) in self._known:
            return self._known[key]
        rows = self.models.asked_about(self.models.by_role[pooled], cell)
        opening, later = np.zeros((2, len(cell)))
        if (exposure := np.diff(self.models.exposure[pooled][pools])[:, 0]).any():
            part = person_time.part[cell.subject[rows]]
            (total,) = self._in_source(pooled, cell, rows, *pools.T.take(part, axis=1))
            opening[rows] = later[rows] = total / exposure.clip(1)[part]
        rows = rows[cell.before[rows] == origin]
        if (common := source.timeline.common[lows] & self.timeline.common[cell.low]).any():
            is_common = cell.is_first[rows] & common[person_time.part[cell.subject[rows]]]
            self._at_opening(opening, pooled, cell, rows[is_common])
        if at_visits:
            self._at_opening(opening, role + roles.AT_VISITS, cell, rows[cell.at_visit[rows]])
        if origin == NOT_STARTED and cell.low == zero and self.models.models_time_zero:
            chances = self.first_treatment()[:, cell.subject[cell.is_first]]
            opening[cell.is_first] = np.log1p(chances[move[1]] / chances[origin].clip(1e-80))
        stays = cell.label == origin
        self._known[key] = (
            self._soften(role, opening, stays & ~cell.moved, cell.subject),
            self._soften(role, later, stays & (cell.stop - cell.first > 1), cell.subject),
        )
        return self._known[key]

    def _at_opening(self, hazard: Floats, role: str, cell: Cell, rows: Ints) -> None:
        """Fill in the `hazard` of the first tick of these rows."""
        (hazard[rows],) = self._between(role, cell, rows, cell.first[rows], cell.first[rows] + 1)

    def _pool(self, role: str, tick: int, edges: Ints) -> tuple[int, int]:
        """The run of cells around a tick that holds enough moves, without any common tick."""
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

    def first_treatment(self) -> Floats:
        """`(codes, subjects)`: the probability of each first treatment."""
        models, zero = self.models, self.timeline.zero
        cell, own = self.cell(zero, zero + 1), models.first_treatment
        odds = np.zeros((len(models.labels.codes), own.size))
        odds[own, np.arange(own.size)] = 1.0
        for which in (each for each in models.by_role.values() if each.kind == "first treatment"):
            (reference, code), held = which.move, own[cell.subject]
            (hazard,) = self._between(which.role, cell, np.arange(len(cell)), cell.first, cell.stop)
            # A fit without a held-out subject can rule out the treatment that they got.
            hazard = np.where((hazard == 0) & (held == code), CERTAIN_STEP, hazard)
            impossible = (held != code) | (hazard == CERTAIN_STEP)
            odds[reference, cell.subject] = 1.0
            odds[code, cell.subject] = np.expm1(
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
        self._rows = np.arange(len(whole)) if rows is None else rows
        self.cell, self.timeline = whole if rows is None else whole.take(rows), fitted.timeline

    def censoring(self, rulebook: Rulebook) -> tuple[Floats, Floats]:
        """As `FittedHazards.censoring`, wherever a follower can be."""
        during, last = found = np.zeros((2, len(self.cell)))
        for role in self._fitted.models.censoring_roles(rulebook):
            for total, each in zip(found, self._fitted.censoring(self._whole, role), strict=True):
                total += each if len(each) == len(total) else each[self._rows]
        return during, last

    def of_moves(self, moves: Sequence[Move], rows: Ints, *, at_opening: bool) -> Floats:
        """`(moves, rows)`: the hazard of one opportunity, at the rows' opening or during them."""
        both = (self._fitted.of_move(self._whole, m, self._edges, self._smooth) for m in moves)
        return np.array([each[not at_opening].take(self._rows[rows]) for each in both])

    def has_probability(self, moves: Sequence[Move]) -> Bools:
        """`(rows,)`: whether the opening has a fitted probability of its own for these moves."""
        found = self.cell.is_first & self.timeline.common[self.cell.low]
        if not self._smooth and any(move in self._fitted.models.at_visits for move in moves):
            found |= self.cell.at_visit
        return found

    def first_treatment(self, code: int, rows: Ints) -> Floats:
        """`(rows,)`: the probability of this first treatment."""
        return self._fitted.first_treatment()[code, self.cell.subject[rows]]
