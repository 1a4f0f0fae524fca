"""The forward pass: each subject's weight under a strategy, one cell after the other."""

import copy
import functools
from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.treatments import NOT_STARTED, Move
from msinterv.engine.history.decisions import Decider, Memory, Prospects
from msinterv.engine.history.hazards import FittedHazards
from msinterv.engine.history.person_time import CENSORED, CONTINUES, Cell, running
from msinterv.engine.history.probabilities import Decision, Hazards, Stretch, mean_exp
from msinterv.engine.history.rulebook import UNASSIGNED
from msinterv.engine.recursion.laws import LARGEST_HAZARD
from msinterv.errors import DataError

# A smaller probability is what rounding leaves of a grace period that is over.
OVER = 1e-7
_LARGEST_WEIGHT = np.exp(LARGEST_HAZARD)


@attrs.frozen(eq=False, kw_only=True)
class Flow:
    """One move on some `rows` of a cell, at their opening or during them. Arrays are `(rows,)`.

    Attributes
    ----------
    chance, influence
        As in `Decision` or `Stretch`.
    fitted, opportunities, due
        If a rule decides it: the fitted hazard of one opportunity, their number, and whether the
        move has a deadline.
    """

    move: Move
    rows: Ints
    chance: Floats
    influence: Floats
    fitted: Floats | None = None
    opportunities: Floats | float = 1.0
    due: Bools | bool = False


class Passage:
    """A strategy on the rows of one cell. Each array is `(rows,)`.

    Attributes
    ----------
    excused, possible
        Whether no rule applies any more, and whether a follower could be in the row's situation.
    prospects
        By treatment, on the rows that hold it or leave it.
    at_opening, during
        The `Flow` of each move.
    stay_chance, stay_influence
        The same for making no move at the opening.
    goes_on, goes_on_fitted, departs
        The probability of making no move at the opening that a rule decides, under the strategy
        and as fitted; and whether the subject makes one.
    staying, fitted, middle
        As in `Stretch`, for the rest of the row.
    lost, lost_at_end
        The hazard of censoring before the row's last tick, and in it.
    arriving, opened, mean, closing, onward
        The weight before the opening and after it, its mean over the row, and its value before and
        after any censoring at the end.
    """

    arriving: Floats
    opened: Floats
    mean: Floats
    closing: Floats
    onward: Floats

    def __init__(self, cell: Cell, excused: Bools, lost: Floats, lost_at_end: Floats) -> None:
        self.cell, self.excused, self.lost, self.lost_at_end = cell, excused, lost, lost_at_end
        self.possible = np.ones(len(cell), dtype=bool)
        self.prospects: dict[int, Prospects] = {}
        self.at_opening: list[Flow] = []
        self.during: list[Flow] = []
        # As it is where no rule applies.
        self.departs = np.zeros(len(cell), dtype=bool)
        self.stay_chance, self.stay_influence = np.array([~cell.moved] * 2, dtype=float)
        self.goes_on, self.goes_on_fitted, self.staying = np.ones((3, len(cell)))
        self.fitted, self.middle = np.zeros(len(cell)), np.full(len(cell), 0.5)
        self.weight_ratio, self.mean_ratio = np.ones(len(cell)), mean_exp(lost)
        self.on_time_at_opening, self.on_time_during = np.ones((2, len(cell)))
        self.sudden = np.full(len(cell), np.inf)


class Forward:
    """Takes a strategy through the cells in order. Its arrays are `(subjects,)`.

    Attributes
    ----------
    weight, peak, censoring
        Before any censoring at the end of the latest cell: the weight, the largest so far, and the
        cumulative hazard of censoring. They keep their values after the event.
    unsupported
        The weight that the strategy has moved where the fitted hazard of that move is 0.
    between_visits
        The moves that it has wanted between visits, though they are nearly all made at one.
    """

    def __init__(self, decider: Decider, hazards: FittedHazards, edges: Ints, smooth: bool) -> None:
        """With `smooth`, such moves get a hazard that takes no notice of visits."""
        self._decider, self._hazards, self._edges, self._smooth = decider, hazards, edges, smooth
        self._rulebook, self._models = decider.rulebook, hazards.models
        self._timeline, subjects = hazards.models.person_time.timeline, self._rulebook.part.size
        self.memory, self.between_visits = Memory(subjects), set[Move]()
        self.weight, self.peak, self._onward, self._on_time = np.ones((4, subjects))
        self.censoring, self._censoring_onward, self.unsupported = np.zeros((3, subjects))
        self._just_censored = np.empty(0, dtype=np.intp)

    def branch(self) -> Self:
        """A copy that goes its own way, to a report time within the next cell."""
        other = copy.copy(self)
        carried = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray | Memory)}
        vars(other).update(copy.deepcopy(carried))
        return other

    def through(self, cell: Cell) -> Passage:
        rulebook, lost = self._rulebook, self._hazards.censoring(cell, False)
        if rulebook.treats:
            lost = tuple(np.add(lost, self._hazards.censoring(cell, True)))
        passage = Passage(cell, self._decider.excused(cell, self.memory), *lost)
        can_hold = functools.partial(self._decider.can_hold, cell)
        passage.possible = can_hold(cell.label) | passage.excused
        for origin in sorted({origin for origin, _ in rulebook.moves}):
            ruled = can_hold(origin) & ~passage.excused
            rows = np.flatnonzero(((cell.before == origin) | (cell.label == origin)) & ruled)
            if rows.size:
                self._apply_rules(passage, origin, rows)
        self._assign(passage)
        could_be_there = can_hold(cell.before) | (cell.first == self._timeline.zero)
        observed = cell.moved & ~passage.departs & (could_be_there | passage.excused)
        for origin, target in sorted(
            {*zip(cell.before[observed].tolist(), cell.label[observed].tolist(), strict=True)}
        ):
            rows = np.flatnonzero(observed & (cell.before == origin) & (cell.label == target))
            chance = cell.is_first[rows].astype(float)
            passage.at_opening.append(
                Flow(move=(origin, target), rows=rows, chance=chance, influence=np.ones(rows.size))
            )
        self._weigh(passage)
        self._look_at_deadlines(passage)
        return passage

    def _apply_rules(self, passage: Passage, origin: int, rows: Ints) -> None:
        cell, timeline, decider = passage.cell, self._timeline, self._decider
        since = self._models.person_time.held_since(cell, rows, origin)
        prospects = passage.prospects[origin] = decider.prospects(
            cell, origin, rows, since, self.memory
        )
        moves = [(origin, target) for target in prospects.targets]
        fitted = np.array(
            [
                [h[rows] for h in self._hazards.of_move(cell, m, self._edges, self._smooth)]
                for m in moves
            ]
        )
        first, stop = cell.first[rows], cell.stop[rows]
        position, opens = (
            timeline.before[first],
            timeline.before[first + 1] > timeline.before[first],
        )
        has_probability = cell.is_first[rows] & timeline.common[cell.low]
        if not self._smooth and any(move in self._models.at_visits for move in moves):
            has_probability |= cell.at_visit[rows]
        by_rule = decider.decides_time_zero(cell, rows)
        if timeline.opportunities.times is None:
            # Elsewhere in continuous time, a row's first opportunity is like any other.
            opens &= has_probability | cell.moved[rows] | ~by_rule

        made = cell.label[rows] == np.array(prospects.targets)[:, None]
        as_observed = cell.moved[rows] & ~(made & prospects.applies).any(axis=0)
        decided = (
            (opens | cell.moved[rows]) & (cell.before[rows] == origin) & by_rule & ~as_observed
        )
        if (among := np.flatnonzero(decided)).size:
            times = decider.start_times(cell, rows[among])
            hazards = decider.hazards(
                cell, prospects, among, fitted[:, 0, among], times, position[among]
            )
            self._open(passage, moves, rows[among], hazards, made[:, among])
            self._note_sudden(passage, prospects, among, hazards, since, ~has_probability[among])

        count = timeline.before[stop] - position - opens
        if (among := np.flatnonzero((cell.label[rows] == origin) & (count > 0.5))).size:
            times = (timeline.times[first[among]] + timeline.times[stop[among]]) / 2
            position = (position + opens)[among]
            hazards = decider.hazards(cell, prospects, among, fitted[:, 1, among], times, position)
            self._pass(passage, moves, rows[among], hazards, count[among])
            self._note_sudden(passage, prospects, among, hazards, since, ~decided[among])

    def _open(
        self, passage: Passage, moves: list[Move], rows: Ints, hazards: Hazards, made: Bools
    ) -> None:
        decision = Decision.of(hazards, made)
        goes_on = np.exp(-decision.wanted) * (hazards.left > 1).all(axis=0)
        passage.goes_on[rows] = passage.stay_chance[rows] = goes_on
        passage.stay_influence[rows] = 1 - decision.influence.sum(axis=0)
        passage.goes_on_fitted[rows] = np.exp(-decision.fitted)
        passage.weight_ratio[rows], passage.departs[rows] = decision.weight_ratio, made.any(axis=0)
        passage.on_time_at_opening[rows] = (1 - 1 / hazards.left).prod(axis=0)
        passage.at_opening += _flows(moves, rows, hazards, decision, 1.0)

    def _pass(
        self, passage: Passage, moves: list[Move], rows: Ints, hazards: Hazards, count: Floats
    ) -> None:
        slack = self._timeline.opportunities.slack
        stretch = Stretch.of(hazards, count, passage.lost[rows], slack)
        passage.staying[rows], passage.on_time_during[rows] = stretch.staying, stretch.on_time
        passage.fitted[rows], passage.middle[rows] = stretch.fitted, stretch.middle
        passage.mean_ratio[rows] = stretch.mean_weight
        passage.during += _flows(moves, rows, hazards, stretch, count)

    def _assign(self, passage: Passage) -> None:
        """The first treatment, where the strategy gives it."""
        cell, rulebook = passage.cell, self._rulebook
        if cell.low != self._timeline.zero:
            return
        first = rulebook.first[rulebook.part[cell.subject]]
        for code in set(rulebook.first.tolist()) - {UNASSIGNED}:
            rows = np.flatnonzero(cell.is_first & (first == code))
            follows = rows[cell.label[rows] == code]
            passage.weight_ratio[rows], passage.departs[rows] = 0.0, cell.moved[rows]
            passage.weight_ratio[follows] = (
                1 / self._hazards.first_treatment[code, cell.subject[follows]]
            )
            passage.stay_chance[rows] = passage.stay_influence[rows] = code == NOT_STARTED
            if code != NOT_STARTED:
                ones = np.ones(rows.size)
                passage.at_opening.append(
                    Flow(move=(NOT_STARTED, code), rows=rows, chance=ones, influence=ones)
                )

    def _weigh(self, passage: Passage) -> None:
        cell, first, last = passage.cell, passage.cell.is_first, passage.cell.is_last
        subjects = cell.subject[first]
        grown = passage.staying * np.exp((passage.fitted + passage.lost).clip(max=LARGEST_HAZARD))
        survives = np.exp(passage.lost_at_end.clip(max=LARGEST_HAZARD)) * (cell.ending == CONTINUES)
        step = np.roll(passage.weight_ratio * grown * survives, 1)
        step[first] = self._onward[subjects]
        with np.errstate(over="ignore", invalid="ignore"):
            passage.arriving = np.nan_to_num(running(np.multiply, step, first)).clip(
                max=_LARGEST_WEIGHT
            )
        passage.opened = np.minimum(passage.arriving * passage.weight_ratio, _LARGEST_WEIGHT)
        passage.mean = passage.opened * passage.mean_ratio
        passage.closing = np.minimum(passage.opened * grown, _LARGEST_WEIGHT)
        passage.onward = passage.closing * survives

        # Censoring at the cell's very end comes after a report there, and before any later one.
        self.weight[self._just_censored] = 0.0
        censored = cell.ending[last] == CENSORED
        self.weight[subjects] = passage.closing[last] * ~(censored & (cell.stop[last] < cell.high))
        self._onward[subjects], self._just_censored = passage.onward[last], subjects[censored]
        highest = running(np.maximum, np.maximum(passage.opened, passage.closing), first)
        self.peak[subjects] = np.maximum(self.peak[subjects], highest[last])
        self._censoring_onward += np.bincount(
            cell.subject, passage.lost + passage.lost_at_end, self.weight.size
        )
        self.censoring[subjects] = self._censoring_onward[subjects] - passage.lost_at_end[last]

    def _note_sudden(
        self,
        passage: Passage,
        prospects: Prospects,
        among: Ints,
        hazards: Hazards,
        since: Floats,
        unseen: Bools,
    ) -> None:
        """Mark the rows with a deadline and no time allowed before it, where that is `unseen`."""
        opportunities = self._timeline.opportunities
        if opportunities.coarse or not (at_once := (hazards.left < 1.5) & unseen).any():
            return
        due, trigger_time = prospects.due[:, among], prospects.trigger_time[:, among]
        # Someone who comes to a treatment late may rightly have one opportunity left.
        at_once &= (since[among] == 0) | (
            due < trigger_time + opportunities.spacing / 2
        ) & np.isfinite(trigger_time)
        rows = prospects.rows[among]
        passage.sudden[rows] = np.minimum(
            passage.sudden[rows], np.where(at_once, due, np.inf).min(axis=0)
        )

    def _look_at_deadlines(self, passage: Passage) -> None:
        """Find who has outstayed one, and what the strategy wants that the data do not show."""
        cell, first = passage.cell, passage.cell.is_first
        flows = [(each, passage.arriving, cell.at_visit) for each in passage.at_opening]
        flows += [
            (each, passage.opened, np.zeros(len(cell), dtype=bool)) for each in passage.during
        ]
        for flow, weight, at_visit in flows:
            if flow.fitted is None or not flow.chance.any():
                continue
            moved = weight[flow.rows] * flow.chance
            if (unseen := flow.fitted == 0).any():
                np.add.at(self.unsupported, cell.subject[flow.rows[unseen]], moved[unseen])
            pattern = self._models.at_visits.get(flow.move)
            if (
                pattern
                and pattern.nearly_all
                and (moved > OVER)[flow.due & ~at_visit[flow.rows]].any()
            ):
                self.between_visits.add(flow.move)
        if not any(np.any(flow.due) for flow, _, _ in flows) and self._on_time.min() == 1:
            return
        step = np.roll(passage.on_time_at_opening * passage.on_time_during, 1)
        step = np.where(np.roll(cell.moved, 1), np.roll(passage.on_time_during, 1), step)
        step[first], step[cell.moved] = self._on_time[cell.subject[first]], 1.0
        before = running(np.multiply, step, first | cell.moved)
        on_time = np.where(cell.moved, 1.0, before * passage.on_time_at_opening)
        passage.possible &= (on_time > OVER) | passage.excused
        self._on_time[cell.subject[cell.is_last]] = (on_time * passage.on_time_during)[cell.is_last]
        fresh = (before == 1) & (passage.arriving > 0) & ~cell.moved
        if np.isfinite(time := passage.sudden[fresh].min(initial=np.inf)):
            raise DataError(
                f"{self._rulebook.name!r} changes treatment at an exact time, such as {time:g}, but "
                "these times are too fine for the data to show anyone doing so. Allow a stretch of "
                "time: TreatBy(time, last=...), TreatUniformly(start, end), between=(first, last), "
                "or within=... after a condition. If the times stand for periods, read them with "
                "Cohort.from_periods."
            )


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
            due=np.isfinite(hazards.left[at]),
        )
        for at, move in enumerate(moves)
    ]
