"""The working models that some strategies need, and the rows that each learns from.

A move's hazard is conditional on making no other move at that opportunity. That keeps its fit the
same whichever other moves a strategy changes. The first treatment is modelled in the same way:
each label against one of reference.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts import model
from msinterv.contracts.learner import Stays
from msinterv.contracts.treatments import FIRST_DRUG, NOT_STARTED, STOPPED, Move
from msinterv.engine.history import roles
from msinterv.engine.history.person_time import CENSORED, Cell, PersonTime, as_frame
from msinterv.engine.history.rulebook import UNASSIGNED, Rulebook
from msinterv.engine.history.scope import always_on_rows
from msinterv.engine.history.visits import AtVisits

Kind = Literal["first treatment", "move", "at visits", "between visits", "censoring"]

# With this many starts at time zero, and this multiple of a later time's, they get their own model.
_MANY_AT_ZERO, _TIMES_LATER = 30, 5
# A model of periods needs a row for each, which long rows must be cut into.
_MOST_ADDED_ROWS = 5_000_000


@attrs.frozen
class RowModel:
    """One working model.

    `move` is what it is about. For censoring its origin says whether treatment has started, and
    for the first treatment its origin is the label of reference.
    """

    role: str
    kind: Kind
    move: Move


@attrs.frozen(eq=False)
class AtRisk:
    """`(stays,)`: rows of a `cell`, their ticks at risk, and whether the last has the event."""

    cell: Cell
    rows: Ints
    first: Ints
    stop: Ints
    event: Bools


class RowModels:
    """The working models of some strategies.

    Attributes
    ----------
    by_role
        Each `RowModel`.
    at_visits
        For the moves that tend to be made at visits.
    models_time_zero
        Whether starts at time zero are left to the model of the first treatment.
    sizes
        By role: how many subjects are at risk, and how many events they have.
    discrete
        The roles that are about a few decisions with a probability each, and not about a rate.
    exposure, events
        For the models that are pooled over time, `(ticks + 1,)`: before each tick, the
        opportunities at which anyone was at risk, and the moves.
    """

    def __init__(self, person_time: PersonTime, rulebooks: Sequence[Rulebook]) -> None:
        self.person_time, treatments = person_time, person_time.treatments
        self.labels, self.first_treatment = (
            treatments.labels,
            treatments.at_time_zero(len(person_time.cohort)),
        )
        self._made = treatments.counts()
        self._returns = any(min(move) > NOT_STARTED and move[1] != STOPPED for move in self._made)
        starts = treatments.time[treatments.origin == NOT_STARTED]
        later = np.unique(starts[starts > 0], return_counts=True)[1].max(initial=0)
        self.models_time_zero = treatments.column is not None and bool(
            (starts == 0).sum() >= max(_MANY_AT_ZERO * bool(later), _TIMES_LATER * later)
        )
        self.by_role: dict[str, RowModel] = {}
        self.at_visits: dict[Move, AtVisits] = {}
        self.exposure: dict[str, Floats] = {}
        self.events: dict[str, Ints] = {}
        self.sizes: dict[str, tuple[int, int]] = {}
        self.discrete: set[str] = set()
        self._add_all(rulebooks)

    def _add_all(self, rulebooks: Sequence[Rulebook]) -> None:
        assigns = any((each.first != UNASSIGNED).any() for each in rulebooks)
        if assigns or (self.models_time_zero and any(r.starts_from_zero.any() for r in rulebooks)):
            held = np.bincount(self.first_treatment)
            present = np.flatnonzero(held).tolist()
            reference = int(held.argmax()) if len(present) > 2 else present[0]
            for code in (each for each in present if each != reference):
                name = f":{self.labels.label(code)}" * (len(present) > 2)
                self._add(roles.FIRST_TREATMENT + name, "first treatment", (reference, code))
        for move in sorted({move for each in rulebooks for move in each.moves}):
            self._add_move(move)
        origins = [NOT_STARTED] * bool((self.first_treatment == NOT_STARTED).any())
        origins += [FIRST_DRUG] * any(each.treats for each in rulebooks)
        for origin in origins:
            self._add(self.censoring_role(origin), "censoring", (origin, CENSORED))

    def _add_move(self, move: Move) -> None:
        role, timeline = self.labels.role(move), self.person_time.timeline
        risk = self._add(role, "move", move)
        opens = risk.cell.at_visit[risk.rows] & (risk.first == risk.cell.first[risk.rows])
        later = risk.first > timeline.zero
        others = (timeline.before[risk.stop] - timeline.before[risk.first]).sum() - opens.sum()
        made = risk.event & later
        visits = int(
            (opens & later & (timeline.before[risk.stop] > timeline.before[risk.first])).sum()
        )
        if found := AtVisits.of(risk.first[made], opens[made], visits, others, timeline.zero):
            self.at_visits[move] = found
            self._add(role + roles.AT_VISITS, "at visits", move)
            self._add(role + roles.BETWEEN_VISITS, "between visits", move)

    def _add(self, role: str, kind: Kind, move: Move) -> AtRisk:
        self.by_role[role] = RowModel(role, kind, move)
        risk, timeline = self.at_risk(self.by_role[role]), self.person_time.timeline
        subjects = np.count_nonzero(np.diff(risk.cell.subject[risk.rows], prepend=-1))
        self.sizes[role] = int(subjects), int(risk.event.sum())
        in_periods = timeline.in_periods and always_on_rows(self.person_time.cohort)
        in_periods &= (risk.stop - risk.first - 1).sum() <= _MOST_ADDED_ROWS
        if in_periods or kind in ("first treatment", "at visits"):
            self.discrete.add(role)
        if kind in ("move", "between visits"):
            entering, leaving, moving = (
                np.bincount(ticks, minlength=len(timeline) + 1)
                for ticks in (risk.first, risk.stop, risk.stop[risk.event])
            )
            anyone = np.cumsum(entering - leaving)[:-1] > 0
            self.exposure[role] = np.append(0.0, np.cumsum(np.diff(timeline.before) * anyone))
            self.events[role] = moving.cumsum()
        return risk

    def censoring_role(self, code: int) -> str:
        graph = self.person_time.cohort.model
        return graph.role(graph.transient[code != NOT_STARTED], model.CENSORED)

    @functools.cached_property
    def _whole(self) -> Cell:
        """All of follow-up. A time since a measurement moves on at each edge of a cell."""
        person_time, history = self.person_time, self.person_time.cohort.history
        edges = np.unique([0, person_time.timeline.zero, len(person_time.timeline)])
        if history is not None and history.clocks:
            edges = person_time.edges
        if edges.size == 2:
            return person_time.cell(*edges)
        cells = [person_time.cell(*pair).arrays() for pair in itertools.pairwise(edges)]
        order = np.argsort(np.concatenate([each["subject"] for each in cells]), kind="stable")
        joined = {name: np.concatenate([each[name] for each in cells])[order] for name in cells[0]}
        return Cell(low=0, high=edges[-1], share_measured=1.0, **joined)

    def forget_rows(self) -> None:
        """Free the table that only fitting needs. It is made again if it is asked for."""
        vars(self).pop("_whole", None)

    def at_risk(self, which: RowModel) -> AtRisk:
        cell, (origin, target), zero = self._whole, which.move, self.person_time.timeline.zero
        if which.kind == "censoring":
            rows = np.flatnonzero((cell.label == NOT_STARTED) == (origin == NOT_STARTED))
            ending = cell.ending[rows]
            # An event comes before censoring, so its tick is no longer at risk.
            first, stop, event = (
                cell.first[rows],
                cell.stop[rows] - (ending >= 0),
                ending == CENSORED,
            )
        elif which.kind == "first treatment":
            rows = np.flatnonzero((cell.first == zero) & np.isin(cell.label, which.move))
            first, stop, event = cell.first[rows], cell.first[rows] + 1, cell.label[rows] == target
        else:
            makes = (cell.before == origin) & (cell.label == target)
            rows = np.flatnonzero(((cell.label == origin) | makes) & (cell.first >= zero))
            event, opening = makes[rows], cell.first[rows]
            decides = cell.before[rows] == origin
            if origin == NOT_STARTED and self.models_time_zero:
                decides &= opening > zero
            if which.kind != "move":
                decides &= cell.at_visit[rows] == (which.kind == "at visits")
            first = opening + ~decides
            stop = np.where(event | (which.kind == "at visits"), opening + 1, cell.stop[rows])
        kept = first < stop
        return AtRisk(cell, rows[kept], first[kept], stop[kept], event[kept])

    def on_clock(self, which: RowModel, *ticks: Ints) -> tuple[Floats, tuple[Ints, ...]]:
        """The times that the model's learner sees, and the positions among them of some ticks.

        For visits, each of the later `ticks` must be the first one or the tick after it.
        """
        timeline = self.person_time.timeline
        if which.kind != "at visits":
            return timeline.exit_times if which.kind == "censoring" else timeline.times[:-1], ticks
        cuts = self.at_visits[which.move].cuts
        stretch = cuts.searchsorted(ticks[0])
        return np.arange(cuts.size + 1.0), tuple(stretch + each - ticks[0] for each in ticks)

    def stays(self, which: RowModel, unit: Ints, chosen: Bools) -> Stays:
        """What a model learns from, among the `chosen` subjects."""
        risk, cohort = self.at_risk(which), self.person_time.cohort
        clock, (first, stop) = self.on_clock(which, risk.first, risk.stop)
        kept = chosen[risk.cell.subject[risk.rows]]
        rows, subject = risk.rows[kept], risk.cell.subject[risk.rows[kept]]
        gaps, split = np.diff(clock), which.kind != "first treatment"
        everyone = None
        if not chosen.all() or self.at_visits or not split:
            everyone = self.frame(which, risk.cell, self._asked_about(which))
        return Stays(
            role=which.role,
            covariates=self.frame(which, risk.cell, rows),
            entry=clock[first[kept]],
            exit=clock[stop[kept] - 1],
            event=risk.event[kept],
            preempted=np.zeros(rows.size, dtype=bool),
            weights=cohort.weights[subject],
            groups=unit[subject],
            delayed_entry=split,
            resolution=float(gaps[gaps > 0].min()) if split and gaps.any() else 1.0,
            split=split,
            everyone=everyone,
        )

    def _asked_about(self, which: RowModel) -> Ints:
        """The rows for which the model's hazard may be needed."""
        cell, origin = self._whole, which.move[0]
        if which.kind == "first treatment":
            return np.flatnonzero(cell.is_first)
        if which.kind == "censoring":
            return np.flatnonzero((cell.label == NOT_STARTED) == (origin == NOT_STARTED))
        return np.flatnonzero((cell.label == origin) | (cell.before == origin))

    def frame(self, which: RowModel, cell: Cell, rows: Ints) -> pd.DataFrame:
        """The covariates that a model sees on some of a cell's rows."""
        person_time, origin = self.person_time, which.move[0]
        columns = person_time.covariates(cell, rows)
        if origin == NOT_STARTED or which.kind == "first treatment":
            return as_frame(columns, rows.size)
        columns[roles.ENTRY] = person_time.first_start[cell.subject[rows]]
        if which.kind == "censoring":
            columns |= self.current_treatment(cell.label[rows])
        elif self.has_last_change(origin):
            columns[roles.LAST_CHANGE] = person_time.held_since(cell, rows, origin)
        return as_frame(columns, rows.size)

    def has_last_change(self, code: int) -> bool:
        """Whether the time since which a treatment is held says more than the first start."""
        cohort = self.person_time.cohort
        taken = [*cohort.covariates, *(() if cohort.history is None else cohort.history.values)]
        entered_later = any(origin != NOT_STARTED for origin, to in self._made if to == code)
        return self._returns and entered_later and roles.LAST_CHANGE not in taken

    def current_treatment(self, label: Ints) -> dict[str, Any]:
        """A column for these codes, unless everyone who has started holds the same."""
        held = sorted({target for _, target in self._made})
        if len(held) == 1:
            return {}
        if len(self.labels.drugs) == 1:
            return {roles.HAS_STOPPED: (label == STOPPED).astype(float)}
        names = [str(self.labels.label(code)) for code in held]
        column = pd.Categorical.from_codes(np.searchsorted(held, label), names)
        return {str(self.person_time.treatments.column): column}
