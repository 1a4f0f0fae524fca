"""What a strategy does on the rows of one cell: at the opening of each, and during it."""

from typing import Any

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints, as_slice, on_rows
from msinterv.contracts.treatments import NOT_STARTED, Move
from msinterv.engine.history.cell_hazards import CellHazards
from msinterv.engine.history.decisions import Decider, Memory, Prospects
from msinterv.engine.history.probabilities import Decision, Hazards, Stretch, mean_exp
from msinterv.engine.history.rulebook import UNASSIGNED


@attrs.frozen(eq=False, kw_only=True)
class Flow:
    """One move on some `rows` of a cell, at their opening or during them. Arrays are `(rows,)`.

    Attributes
    ----------
    chance, influence
        As in `Decision` or `Stretch`.
    fitted, opportunities, due
        If a rule decides it: the fitted hazard of one opportunity, their number, and whether the
        move has a deadline. The last is None if no move on these rows has one.
    """

    move: Move
    rows: Ints
    chance: Floats
    influence: Floats
    fitted: Floats | None = None
    opportunities: Floats | float = 1.0
    due: Bools | None = None


class Passage:
    """A strategy on the rows of one cell, worked out on construction. Each array is `(rows,)`.

    Attributes
    ----------
    is_instant
        Whether the cell is one tick with no opportunity after its opening, as a period is. Then
        each subject has one row, and nothing happens along it.
    lost, lost_at_end
        The hazard of censoring before the row's last tick, and in it.
    excused
        Whether no rule applies any more.
    prospects
        By treatment, on the rows that hold it or leave it.
    at_opening, during
        The `Flow` of each move.
    stay_chance, stay_influence
        As in `Flow`, for making no move at the opening.
    goes_on, opening_hazard, departs
        About the moves that a rule decides at the opening: the strategy's probability of making
        none, their fitted hazard, and whether the subject makes one. An instant has only the last.
    weight_ratio
        What the opening multiplies the weight by.
    staying, fitted, middle, mean_weight
        As in `Stretch`, for the rest of the row.
    on_time_at_opening, on_time_during
        The probability that no deadline moves the subject.
    sudden
        A deadline with no time allowed before it, where the data show no such moves; or infinity.
    """

    def __init__(self, hazards: CellHazards, decider: Decider, memory: Memory) -> None:
        self._hazards, self._decider, self._timeline = hazards, decider, hazards.timeline
        self.cell = cell = hazards.cell
        on_lattice = self._timeline.opportunities.times is not None
        self.is_instant = on_lattice and cell.high - cell.low == 1
        self.lost_at_end, lost = hazards.censoring(decider.rulebook)
        self._ruled: dict[int, Ints] = {}
        self.excused = decider.excused(cell, memory)
        self.prospects: dict[int, Prospects] = {}
        self.at_opening: list[Flow] = []
        self.during: list[Flow] = []
        # These hold wherever no rule applies.
        self.departs = np.zeros(len(cell), dtype=bool)
        self.stay_chance, self.stay_influence = np.array([~cell.moved] * 2, dtype=float)
        ones, zeros = np.ones(len(cell)), np.zeros(len(cell))
        self.weight_ratio, self.on_time_at_opening = ones.copy(), ones.copy()
        self.lost = zeros if lost is None else lost
        if self.is_instant:
            self.staying = self.on_time_during = self.mean_weight = ones
            self.fitted = self.middle = zeros
        else:
            self.goes_on, self.staying, self.on_time_during = np.ones((3, len(cell)))
            self.opening_hazard, self.fitted, self.middle = np.zeros((3, len(cell)))
            self.mean_weight = ones if lost is None else mean_exp(lost)
        self.sudden: Floats | None = None

        for origin in sorted({origin for origin, _ in decider.rulebook.moves}):
            if (rows := self.ruled_rows(origin)).size:
                self._apply_rules(origin, rows, memory)
        if cell.low == self._timeline.zero:
            self._assign()
        self._leave_as_observed()

    def ruled_rows(self, code: int) -> Ints:
        """Those that hold or leave a treatment, among whoever the rules could have put on it."""
        if code not in self._ruled:
            concerned = self._decider.can_hold(self.cell, code)
            if concerned.any():
                concerned &= (
                    (self.cell.before == code) | (self.cell.label == code)
                ) & ~self.excused
            self._ruled[code] = np.flatnonzero(concerned)
        return self._ruled[code]

    def _apply_rules(self, origin: int, rows: Ints, memory: Memory) -> None:
        cell, timeline, decider = self.cell, self._timeline, self._decider
        prospects = self.prospects[origin] = decider.prospects(cell, origin, rows, memory=memory)
        moves = [(origin, target) for target in prospects.targets]
        before, label, moved = (on_rows(v, rows) for v in (cell.before, cell.label, cell.moved))
        first, stop = cell.ticks(rows)
        position, by_rule = timeline.before[first], decider.decides_time_zero(cell, rows)
        has_probability = on_rows(self._hazards.has_probability(moves), rows)
        if timeline.opportunities.times is None:
            # Elsewhere in continuous time, a row's first opportunity is like any other.
            opens = (has_probability | moved | ~by_rule) & (cell.low >= timeline.zero)
        else:
            opens = timeline.before[first + 1] > position

        made = label == np.array(prospects.targets)[:, None]
        as_observed = moved & ~(made & prospects.applies).any(axis=0)
        decided = (_each(opens, rows) | moved) & (before == origin) & by_rule & ~as_observed
        if (among := np.flatnonzero(decided)).size:
            some = on_rows(rows, among)
            fitted = self._hazards.of_moves(moves, some, at_opening=True)
            times, passed = decider.start_times(cell, some), on_rows(_each(position, rows), among)
            hazards = decider.hazards(cell, prospects, among, fitted, times, passed)
            self._open(moves, some, hazards, on_rows(made, among))
            self._note_sudden(prospects, among, hazards, ~on_rows(has_probability, among))

        if self.is_instant:
            return
        position = position + opens
        count = timeline.before[stop] - position
        if (among := np.flatnonzero((label == origin) & _each(count > 0.5, rows))).size:
            middle = (timeline.times[first] + timeline.times[stop]) / 2
            times, passed, count = (_each(v, rows)[among] for v in (middle, position, count))
            fitted = self._hazards.of_moves(moves, rows[among], at_opening=False)
            hazards = decider.hazards(cell, prospects, among, fitted, times, passed)
            self._pass(moves, rows[among], hazards, count)
            self._note_sudden(prospects, among, hazards, ~decided[among])

    def _open(self, moves: list[Move], rows: Ints, hazards: Hazards, made: Bools) -> None:
        decision, at = Decision.of(hazards, made), as_slice(rows)
        self.stay_chance[at], self.stay_influence[at] = decision.staying, decision.stay_influence
        self.weight_ratio[at], self.departs[at] = decision.weight_ratio, made.any(axis=0)
        if not self.is_instant:
            self.goes_on[at], self.opening_hazard[at] = decision.staying, np.log1p(decision.odds)
        if hazards.has_deadline:
            self.on_time_at_opening[at] = (1 - 1 / hazards.left).prod(axis=0)
        self.at_opening += _flows(moves, rows, hazards, decision, 1.0)

    def _pass(self, moves: list[Move], rows: Ints, hazards: Hazards, count: Floats) -> None:
        stretch = Stretch.of(hazards, count, self.lost[rows], self._timeline.opportunities.slack)
        self.staying[rows], self.on_time_during[rows] = stretch.staying, stretch.on_time
        self.fitted[rows], self.middle[rows] = stretch.fitted, stretch.middle
        self.mean_weight[rows] = stretch.mean_weight
        self.during += _flows(moves, rows, hazards, stretch, count)

    def _assign(self) -> None:
        """The first treatment, where the strategy gives it."""
        cell, rulebook = self.cell, self._decider.rulebook
        first = rulebook.first[rulebook.part[cell.subject]]
        for code in sorted(set(rulebook.first.tolist()) - {UNASSIGNED}):
            rows = np.flatnonzero(cell.is_first & (first == code))
            follows, ones = rows[cell.label[rows] == code], np.ones(rows.size)
            self.weight_ratio[rows], self.departs[rows] = 0.0, cell.moved[rows]
            self.weight_ratio[follows] = 1 / self._hazards.first_treatment(code, follows)
            self.stay_chance[rows] = self.stay_influence[rows] = code == NOT_STARTED
            if code != NOT_STARTED:
                flow = Flow(move=(NOT_STARTED, code), rows=rows, chance=ones, influence=ones)
                self.at_opening.append(flow)

    def _leave_as_observed(self) -> None:
        """The moves that no rule decides. V after one counts in full, and only if it is made."""
        cell = self.cell
        if not (undecided := cell.moved & ~self.departs).any():
            return
        could_be_there = self._decider.can_hold(cell, cell.before) | self.excused
        rows = np.flatnonzero(undecided & (could_be_there | (cell.first == self._timeline.zero)))
        codes = self._decider.rulebook.reaches.shape[1]
        moves = cell.before[rows].astype(np.intp) * codes + cell.label[rows]
        for move in np.unique(moves).tolist():
            own = rows[moves == move]
            chance, ones = cell.is_first[own].astype(float), np.ones(own.size)
            self.at_opening.append(
                Flow(move=divmod(move, codes), rows=own, chance=chance, influence=ones)
            )

    def _note_sudden(
        self, prospects: Prospects, among: Ints, hazards: Hazards, unseen: Bools
    ) -> None:
        opportunities = self._timeline.opportunities
        if opportunities.coarse or not (at_once := (hazards.left < 1.5) & unseen).any():
            return
        rows, due = prospects.rows[among], prospects.due[:, among]
        # Someone who comes to a treatment late may rightly have one opportunity left.
        allowed = np.where(np.isfinite(due), due, 0.0) - prospects.trigger_time[:, among]
        since = prospects.since[among]
        if self._decider.rulebook.from_entry:
            allowed = np.minimum(np.abs(allowed - since), np.abs(due - since))
        at_once &= (since == 0) | (np.abs(allowed) < opportunities.spacing / 2)
        if self.sudden is None:
            self.sudden = np.full(len(self.cell), np.inf)
        self.sudden[rows] = np.minimum(
            self.sudden[rows], np.where(at_once, due, np.inf).min(axis=0)
        )


def _each(values: Any, rows: Ints) -> Any:
    """`(rows,)`, from that or from one for all."""
    return values if values.size == rows.size else values.repeat(rows.size)


def _flows(
    moves: list[Move],
    rows: Ints,
    hazards: Hazards,
    found: Decision | Stretch,
    count: Floats | float,
) -> list[Flow]:
    return [
        Flow(
            move=move,
            rows=rows,
            chance=found.chance[at],
            influence=found.influence[at],
            fitted=hazards.fitted[at],
            opportunities=count,
            due=np.isfinite(hazards.left[at]) if hazards.has_deadline else None,
        )
        for at, move in enumerate(moves)
    ]
