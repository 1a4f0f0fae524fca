"""What a strategy asks for on the rows of a cell: its hazards, given what it remembers."""

import math
from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints, on_rows, running
from msinterv._util.frames import as_frame, taken
from msinterv._util.times import snap
from msinterv.contracts.protocol import is_rule
from msinterv.contracts.rule import TRIGGER_TIME, Rule, checked_deadline, checked_hazard, triggered
from msinterv.contracts.transform import declares
from msinterv.contracts.treatments import NOT_STARTED, Move
from msinterv.engine.history.drawn import Drawn
from msinterv.engine.history.person_time import Cell, PersonTime
from msinterv.engine.history.probabilities import Hazards
from msinterv.engine.history.rulebook import UNASSIGNED, Rulebook
from msinterv.engine.recursion.laws import LARGEST_HAZARD
from msinterv.engine.timegrid.clock import knots_of

_NUDGE = 1e-5
# Whether a rule has a trigger shows on any rows.
_SOME_SUBJECTS = 100


class Memory:
    """What a strategy remembers from one cell to the next. Each array is `(subjects,)`.

    They are those of one block.

    Attributes
    ----------
    excused, excused_at_once
        Whether the condition `unless` has held; and whether it did for everyone at time 0.
    trigger_time
        For each move: when its rule's condition first held since the last change of treatment.
    ever_triggered
        For each move: when it first held at all. NaN if it was never asked.
    """

    def __init__(self, subjects: int) -> None:
        self.excused, self.excused_at_once = np.zeros(subjects, dtype=bool), False
        self.trigger_time: dict[Move, Floats] = {}
        self.ever_triggered: dict[Move, Floats] = {}


def idle_condition(rulebook: Rulebook, memories: Sequence[Memory]) -> str:
    """In words, why a condition makes no difference; or nothing. From every block, at the end."""
    never = "never holds for anyone {}, up to the last report time"
    if rulebook.has_excuse and not any(each.excused.any() for each in memories):
        return never.format("at all")
    if all(each.excused_at_once for each in memories):
        return "holds for everyone at time 0"
    asked = [pair for each in memories for pair in each.ever_triggered.items()]
    if not asked:
        return ""
    times = np.concatenate([when for _, when in asked])
    if not np.isfinite(times).any():
        starts = all(origin == NOT_STARTED for (origin, _), _ in asked)
        return never.format("who is untreated" if starts else "who could make the change")
    return "" if np.nanmax(times) else "holds for everyone at time 0"


@attrs.frozen(eq=False, kw_only=True)
class Prospects:
    """What the rules for leaving one treatment have in store on some `rows` of a cell.

    Attributes
    ----------
    since
        `(rows,)`: when the treatment began.
    applies, trigger_time, due
        `(targets, rows)`: whether the move has a rule, when its condition first held, and its
        deadline. The last two are infinite if there is none.
    """

    origin: int
    targets: list[int]
    rows: Ints
    since: Floats
    applies: Bools
    trigger_time: Floats
    due: Floats


class Decider:
    """Asks a strategy's rules."""

    def __init__(
        self,
        rulebook: Rulebook,
        person_time: PersonTime,
        named: dict[int, float],
        drawn: Drawn | None,
    ) -> None:
        """`named` has the time that the strategy names at some ticks."""
        self.rulebook, self.named, self.drawn = rulebook, named, drawn
        self._person_time, self._timeline = person_time, person_time.timeline
        # Whether any rule for leaving a treatment has a trigger, by its code.
        self.remembers = dict.fromkeys(person_time.treatments.labels.codes, False)
        cell = person_time.cell(0, 1, person_time.blocks[0][:_SOME_SUBJECTS])
        now = self._now(cell, np.arange(len(cell)))
        for move in rulebook.moves:
            for _, rule in rulebook.rules(move):
                self.remembers[move[0]] |= is_rule(rule) and triggered(rule, now) is not None

    def _now(self, cell: Cell, rows: Ints) -> pd.DataFrame:
        return as_frame(self._person_time.covariates(cell, rows), rows.size)

    def start_times(self, cell: Cell, rows: Ints) -> Floats:
        """When the rows open. Rounding error never puts that before a time that a rule names."""
        times = self._timeline.times[cell.ticks(rows)[0]] * np.ones(rows.size)
        named = self.named.get(cell.low, np.nan)
        if math.isclose(named, self._timeline.times[cell.low]):
            times[on_rows(cell.is_first, rows)] = named
        return times

    def can_hold(self, cell: Cell, code: Ints | int) -> Bools:
        """`(rows,)`: whether a follower can be on a treatment while rules apply."""
        reaches = self.rulebook.reaches | (cell.low < self._timeline.zero)
        if len(reaches) > 1:
            return reaches[self.rulebook.part[cell.subject], code]
        if isinstance(code, int):
            return np.full(len(cell), reaches[0, code])
        found = np.zeros(len(cell), dtype=bool)
        for each in np.flatnonzero(reaches[0]).tolist():
            found |= code == each
        return found

    def excused(self, cell: Cell, memory: Memory) -> Bools:
        """`(rows,)`: whether `unless` has held by the opening of each."""
        if not self.rulebook.has_excuse:
            return np.zeros(len(cell), dtype=bool)
        met = memory.excused[cell.position]
        for position, protocol in enumerate(self.rulebook.protocols):
            rows = np.flatnonzero(~met & (self.rulebook.part[cell.subject] == position))
            if protocol.unless is not None and rows.size:
                met[rows] = protocol.unless(self._now(cell, rows))
        met = running(np.logical_or, met, cell.is_first)
        memory.excused[cell.position[met]] = True
        memory.excused_at_once |= cell.low == self._timeline.zero and bool(met.all())
        return met

    def prospects(
        self,
        cell: Cell,
        origin: int,
        rows: Ints,
        *,
        memory: Memory | None = None,
        entering: Floats | None = None,
    ) -> Prospects:
        """For rows that hold or leave `origin`, given the `memory`; or on `entering` it then."""
        targets, columns = self.rulebook.targets(origin), None
        applies = np.zeros((len(targets), rows.size), dtype=bool)
        trigger_time, due = np.full((2, *applies.shape), np.inf)
        since = self._person_time.held_since(cell, rows, origin) if entering is None else entering
        for at, target in enumerate(targets):
            for part, rule in self.rulebook.rules((origin, target)):
                mine = self._of_part(part, cell, rows)
                protocol = self.rulebook.protocols[part]
                is_over = self._timeline.times[cell.low] >= protocol.grace * (1 - 1e-9)
                if is_over and (origin, target) in protocol.only_in_grace:
                    continue
                applies[at, mine] = True
                if not is_rule(rule) or declares(rule, "never_treats") or not rows[mine].size:
                    continue
                times = (self.start_times(cell, rows) if entering is None else entering)[mine]
                times = self._on_rules_clock(rule, times, since[mine])
                columns = self._person_time.covariates(cell, rows) if columns is None else columns
                own = columns if isinstance(mine, slice) else taken(columns, mine)
                if (met := triggered(rule, now := as_frame(own, times.size))) is not None:
                    first = np.where(met, times, np.inf)
                    if memory is not None:
                        first = _first_held(cell, rows[mine], (origin, target), first, memory)
                    trigger_time[at, mine] = first
                    now = as_frame(own | {TRIGGER_TIME: first}, times.size)
                if (deadline := checked_deadline(rule, times, now)) is not None:
                    deadline = deadline + since[mine] * self.rulebook.from_entry
                    # A deadline that had passed when the treatment began does not bind.
                    due[at, mine] = np.where(deadline >= since[mine] * (1 - 1e-9), deadline, np.inf)
        return Prospects(
            origin=origin,
            targets=targets,
            rows=rows,
            since=since,
            applies=applies,
            trigger_time=trigger_time,
            due=due,
        )

    def _on_rules_clock(self, rule: Rule, times: Floats, since: Floats) -> Floats:
        if not self.rulebook.from_entry:
            return times
        return snap((times - since).clip(0), knots_of(rule), self._timeline.times[-1])

    def _of_part(self, part: int, cell: Cell, rows: Ints) -> Ints | slice:
        """Which of these rows follow one of the protocols."""
        if len(self.rulebook.protocols) == 1:
            return slice(None)
        return np.flatnonzero(self.rulebook.part[cell.subject[rows]] == part)

    def decides_time_zero(self, cell: Cell, rows: Ints) -> Bools:
        """`(rows,)`: false where a row opens with a first treatment that no rule is to decide."""
        rulebook = self.rulebook
        if cell.low != self._timeline.zero:
            return np.ones(rows.size, dtype=bool)
        by_rule = rulebook.starts_from_zero & (rulebook.first == UNASSIGNED)
        return (cell.first[rows] > self._timeline.zero) | by_rule[rulebook.part[cell.subject[rows]]]

    def hazards(
        self,
        cell: Cell,
        prospects: Prospects,
        among: Ints,
        fitted: Floats,
        times: Floats,
        position: Floats,
    ) -> Hazards:
        """At one opportunity on each of some of the `prospects`' rows.

        `fitted` is `(targets, among)`. The opportunities come at `times`, and after so many others
        as `position` says.
        """
        if not (applies := on_rows(prospects.applies, among)).all():
            fitted = fitted * applies
        if not self.rulebook.leads_to(prospects.origin):
            none = np.zeros(fitted.shape)
            return Hazards(fitted=fitted, wanted=none, slope=none, left=np.full((1, 1), np.inf))
        rows, due = on_rows(prospects.rows, among), on_rows(prospects.due, among)
        (wanted, slope), left = np.zeros((2, *fitted.shape)), np.full(fitted.shape, np.inf)
        for at, target in enumerate(prospects.targets):
            if (bound := np.flatnonzero(np.isfinite(due[at]))).size:
                last = self._timeline.opportunities.through(due[at, bound])
                left[at, bound] = (last - position[bound]).clip(1)
            for part, rule in self.rulebook.rules((prospects.origin, target)):
                if declares(rule, "never_treats"):
                    continue
                follows = np.zeros(rows.size, dtype=bool)
                follows[self._of_part(part, cell, rows)] = True
                if not (mine := np.flatnonzero(follows & np.isinf(due[at]) & applies[at])).size:
                    continue
                if not is_rule(rule):
                    assert self.drawn is not None
                    left[at, mine] = self.drawn.left(cell, cell.subject[rows[mine]], position[mine])
                    continue
                columns = self._person_time.covariates(cell, rows[mine])
                if self.remembers[prospects.origin]:
                    columns[TRIGGER_TIME] = prospects.trigger_time[at, among[mine]]
                now = as_frame(columns, mine.size)
                own = self._on_rules_clock(rule, times[mine], prospects.since[among[mine]])
                wanted[at, mine], slope[at, mine] = self._ask(rule, fitted[at, mine], own, now)
        return Hazards(fitted=fitted, wanted=wanted, slope=slope, left=left)

    def _ask(
        self, rule: Rule, fitted: Floats, times: Floats, now: pd.DataFrame
    ) -> tuple[Floats, Floats]:
        """The rule's hazard for one opportunity, and its numerical derivative in the fitted one."""
        spacing = self._timeline.opportunities.spacing

        def at(hazard: Floats) -> Floats:
            wanted = checked_hazard(rule, hazard / spacing, times, now) * spacing
            return wanted.clip(max=LARGEST_HAZARD)

        wanted = at(fitted)
        if not wanted.any() and fitted.all():
            # No hazard is below 0, so it is at its least.
            return wanted, wanted
        # Where the fit is 0, the slope is that at a hazard which is next to nothing.
        base = np.where(fitted > 0, fitted, 1e-6 * spacing / self._timeline.times[-1])
        slope = (at(base * (1 + _NUDGE)) - at(base * (1 - _NUDGE))) / (2 * _NUDGE * base)
        return wanted, slope


def _first_held(cell: Cell, rows: Ints, move: Move, times: Floats, memory: Memory) -> Floats:
    """`(rows,)`: the earliest of the `times` since the subject came to the move's origin."""
    carried = memory.trigger_time.setdefault(move, np.full(memory.excused.size, np.inf))
    subject, enters = cell.position[rows], cell.before[rows] != move[0]
    goes_on = cell.is_first[rows] & ~enters
    times[goes_on] = np.minimum(times[goes_on], carried[subject[goes_on]])
    times = running(np.minimum, times, enters | cell.is_first[rows])
    last = np.diff(subject, append=-1) != 0
    carried[subject[last]] = times[last]
    ever = memory.ever_triggered.setdefault(move, np.full(carried.size, np.nan))
    ends = np.append(enters[1:], False) | last
    ever[subject[ends]] = np.fmin(ever[subject[ends]], times[ends])
    return times
