"""The forward pass: each subject's weight under a strategy, one cell after the other."""

import copy
from collections.abc import Callable
from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints, ratio
from msinterv._util.compiled import kernel
from msinterv.contracts.treatments import Move
from msinterv.engine.history.cell_hazards import CellHazards
from msinterv.engine.history.decisions import Decider, Memory
from msinterv.engine.history.hazards import FittedHazards
from msinterv.engine.history.passage import Passage
from msinterv.engine.history.person_time import CENSORED, CONTINUES, Cell
from msinterv.engine.history.probabilities import inverse_survival
from msinterv.engine.recursion.laws import LARGEST_HAZARD
from msinterv.errors import DataError

# A smaller probability is what rounding leaves of a grace period that is over.
OVER = 1e-7
# Leaving out fewer rows than this would cost more than it saves.
_NEARLY_ALL = 0.8
_LARGEST_WEIGHT = float(np.exp(LARGEST_HAZARD))


@attrs.frozen(eq=False, kw_only=True)
class Weights:
    """Those on the rows of a `passage`. Each array is `(rows,)`.

    Attributes
    ----------
    arriving, opened, closing, onward
        Before the row's opening and after it, and before and after any censoring at its end. The
        last is 0 where follow-up ends.
    possible
        Whether a follower could be in the row's situation.
    """

    passage: Passage
    arriving: Floats
    opened: Floats
    closing: Floats
    onward: Floats
    possible: Bools

    def just_before(self, tick: int, times: Floats) -> tuple[Ints, Floats]:
        """The subjects who have a row then, and their weights, in a straight line along the row.

        `times` are those of the ticks.
        """
        cell = self.passage.cell
        rows = np.flatnonzero((cell.first < tick) & (tick <= cell.stop))
        opens, opened = times[cell.first[rows]], self.opened[rows]
        along = ratio(times[tick] - opens, times[cell.stop[rows]] - opens, 1.0)
        return cell.subject[rows], opened + along * (self.closing[rows] - opened)


@kernel
def _weigh(
    found: Floats,
    carried: Floats,
    subject: Ints,
    at_opening: Floats,
    grown: Floats,
    continues: Bools,
    censoring: Floats,
    censoring_at_end: Floats,
) -> None:
    """`found` is `(4, rows)`, as in `Weights`.

    `carried` is `(5, subjects)`: the onward and the closing weight, the peak, and the part that
    makes up for censoring, without the row's very end and with it.
    """
    for row in range(subject.size):
        i = np.uint64(subject[row])
        opened = min(carried[0, i] * at_opening[row], _LARGEST_WEIGHT)
        closing = min(opened * grown[row], _LARGEST_WEIGHT)
        onward = min(closing * censoring_at_end[row] * continues[row], _LARGEST_WEIGHT)
        found[0, row], found[1, row] = carried[0, i], opened
        found[2, row], found[3, row] = closing, onward
        carried[0, i], carried[1, i] = onward, closing
        carried[2, i] = max(carried[2, i], max(opened, closing))
        carried[3, i] = min(carried[4, i] * censoring[row], _LARGEST_WEIGHT)
        carried[4, i] = carried[3, i] * censoring_at_end[row]


@kernel
def _keep_time(
    before: Floats, carried: Floats, subject: Ints, moved: Bools, at_opening: Floats, during: Floats
) -> None:
    """The probability that no deadline has moved a subject since their last change of treatment.

    `before` gets it as each row opens, and `carried` is `(subjects,)`.
    """
    for row in range(subject.size):
        i = subject[row]
        before[row] = 1.0 if moved[row] else carried[i]
        carried[i] = before[row] * (1.0 if moved[row] else at_opening[row]) * during[row]


class Forward:
    """Takes one block of subjects through the cells in order, under one strategy.

    Attributes
    ----------
    unsupported
        `(subjects,)`: the weight that the strategy has moved where the fitted hazard of that is 0.
    between_visits
        The moves that it has wanted between visits, though they are nearly all made at one.
    before_latest
        If the cells are not kept: what makes a copy as it was before the latest one.
    """

    def __init__(
        self, decider: Decider, hazards: FittedHazards, edges: Ints, smooth: bool, block: range
    ) -> None:
        """With `smooth`, such moves get a hazard that takes no notice of visits."""
        self._decider, self._hazards, self._edges, self._smooth = decider, hazards, edges, smooth
        self.block, subjects = slice(block.start, block.stop), len(block)
        self.memory, self.between_visits = Memory(subjects), set[Move]()
        self._carried = np.ones((5, subjects))
        self._on_time, self.unsupported = np.ones(subjects), np.zeros(subjects)

    def branch(self) -> Self:
        """A copy that goes its own way, to a report time within the next cell."""
        other = copy.copy(self)
        carried = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray | Memory)}
        vars(other).update(copy.deepcopy(carried))
        return other

    def _checkpoint(self) -> Callable[[], "Forward"]:
        """What makes a copy that gives the same weights from here, though not the same totals."""
        arguments = (
            self._decider,
            self._hazards,
            self._edges,
            self._smooth,
            range(self.block.start, self.block.stop),
        )
        # The checkpoints of all the cells are held at once, and seven digits are plenty.
        weight = self._carried[0].clip(max=np.finfo(np.float32).max).astype(np.float32)
        memory = copy.deepcopy(self.memory)
        on_time = 1.0 if self._on_time.min() == 1 else self._on_time.copy()

        def restored() -> Forward:
            other = Forward(*arguments)
            other.memory, other._carried[0], other._on_time[:] = memory, weight, on_time
            return other

        return restored

    def through(self, whole: Cell) -> Weights:
        if not self._hazards.keeps_cells:
            self.before_latest = self._checkpoint()
        hazards = CellHazards(
            self._hazards, whole, self._relevant(whole), self._edges, self._smooth
        )
        passage = Passage(hazards, self._decider, self.memory)
        cell, found = passage.cell, np.empty((4, len(passage.cell)))
        grown = censoring = passage.staying
        if not passage.is_instant:
            grown = passage.staying * inverse_survival(passage.fitted + passage.lost)
            censoring = inverse_survival(passage.lost)
        factors = passage.weight_ratio, grown, cell.ending == CONTINUES, censoring
        _weigh(found, self._carried, cell.position, *factors, inverse_survival(passage.lost_at_end))
        possible = self._decider.can_hold(cell, cell.label) & self._in_time(passage, found[0])
        weights = Weights(
            passage=passage,
            arriving=found[0],
            opened=found[1],
            closing=found[2],
            onward=found[3],
            possible=possible | passage.excused,
        )
        self._note_what_the_data_lack(weights)
        return weights

    def at_end(self, latest: Weights) -> tuple[Floats, Floats, Floats]:
        """`(subjects,)`: the weight, its peak so far, and the part that makes up for censoring.

        A weight keeps its value after the event. Censoring at the cell's very end comes later.
        """
        person_time = self._hazards.models.person_time
        lost = person_time.cause[self.block] == CENSORED
        lost &= person_time.end_ticks[self.block] < latest.passage.cell.high
        return self._carried[1] * ~lost, self._carried[2], self._carried[3]

    def _relevant(self, cell: Cell) -> Ints | None:
        """The rows of those who are ever where a follower could be in the cell. None for all."""
        if self._decider.rulebook.has_excuse or cell.low <= self._hazards.timeline.zero:
            return None
        can_hold = self._decider.can_hold
        matters = can_hold(cell, cell.label)
        if self._on_time.min() <= OVER:
            matters &= cell.moved | (self._on_time > OVER).take(cell.position)
        matters |= (self._carried[0] > 0).take(cell.position)
        matters |= cell.moved & can_hold(cell, cell.before)
        if np.count_nonzero(matters) > _NEARLY_ALL * len(cell):
            return None
        if cell.is_first.all():
            return np.flatnonzero(matters)
        subjects = np.zeros(self._on_time.size, dtype=bool)
        subjects[cell.position[matters]] = True
        return np.flatnonzero(subjects[cell.position])

    def _in_time(self, passage: Passage, arriving: Floats) -> Bools:
        """`(rows,)`: whether the subject has outstayed no deadline."""
        cell, flows = passage.cell, passage.at_opening + passage.during
        if all(each.due is None for each in flows) and self._on_time.min() == 1:
            return np.ones(len(cell), dtype=bool)
        before, shares = np.empty(len(cell)), (passage.on_time_at_opening, passage.on_time_during)
        _keep_time(before, self._on_time, cell.position, cell.moved, *shares)
        if passage.sudden is not None:
            unwarned = (before == 1) & (arriving > 0)
            unwarned &= ~cell.moved | self._decider.rulebook.from_entry
            if np.isfinite(time := passage.sudden[unwarned].min(initial=np.inf)):
                raise DataError(
                    f"{self._decider.rulebook.name!r} changes treatment at an exact time, such as "
                    f"{time:g}, but these times are too fine for the data to show anyone doing so. "
                    "Allow a stretch of time: TreatBy(time, last=...), TreatUniformly(start, end), "
                    "between=(first, last), or within=... after a condition. If the times stand "
                    "for periods, read them with Cohort.from_periods."
                )
        return cell.moved | (before * passage.on_time_at_opening > OVER)

    def _note_what_the_data_lack(self, weights: Weights) -> None:
        passage, cell = weights.passage, weights.passage.cell
        for flows, weight in (
            (passage.at_opening, weights.arriving),
            (passage.during, weights.opened),
        ):
            for flow in flows:
                if flow.fitted is None or not flow.chance.any():
                    continue
                moved = weight[flow.rows] * flow.chance
                if (unseen := flow.fitted == 0).any():
                    np.add.at(self.unsupported, cell.position[flow.rows[unseen]], moved[unseen])
                visits = self._hazards.models.at_visits.get(flow.move)
                if visits and visits.nearly_all and flow.due is not None:
                    at_visit = cell.at_visit[flow.rows] & (flows is passage.at_opening)
                    if np.any((moved > OVER) & flow.due & ~at_visit):
                        self.between_visits.add(flow.move)
