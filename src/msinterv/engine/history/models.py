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

from msinterv._util.arrays import Bools, Floats, Ints, on_rows
from msinterv._util.frames import as_frame
from msinterv.contracts import model
from msinterv.contracts.learner import Stays
from msinterv.contracts.treatments import (
    NOT_STARTED,
    ON_RETURN,
    STOPPED,
    Move,
    state_of,
)
from msinterv.data.records import CALENDAR_TIME, TRIAL
from msinterv.engine.history import roles
from msinterv.engine.history.person_time import CENSORED, Cell, PersonTime
from msinterv.engine.history.population import first_treatments
from msinterv.engine.history.rulebook import UNASSIGNED, Rulebook
from msinterv.engine.history.scope import always_on_rows
from msinterv.engine.history.visits import AtVisits, stretch_ends

Kind = Literal["first treatment", "move", "at visits", "between visits", "censoring", "end of data"]

# With this many starts at time zero, and this multiple of a later time's, they get their own model.
_MANY_AT_ZERO, _TIMES_LATER = 30, 5
# A model of periods needs a row for each, which long rows must be cut into.
_MOST_ADDED_ROWS = 5_000_000
# More rows at risk are found again for each fit, to leave it the memory.
_MOST_ROWS_KEPT = 2_000_000


@attrs.frozen
class RowModel:
    """One working model.

    `move` is what it is about. For censoring its origin says whether treatment has started, and
    for the first treatment its origin is the label of reference.
    """

    role: str
    kind: Kind
    move: Move

    @property
    def is_at_time_zero(self) -> bool:
        """Whether it has one row for each subject, with the covariates at time zero."""
        return self.kind in ("first treatment", "end of data")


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
    is_graph
        Whether the labels are the states of a graph, and not those of a treatment.
    models_time_zero
        Whether starts at time zero are left to the model of the first treatment.
    sizes
        By role: how many subjects are at risk, and how many events they have.
    discrete
        The roles that are about a few decisions with a probability each, and not about a rate.
    idle
        The models of censoring that weigh nobody, since it comes only at the very end of the data.
    exposure, events
        For the models that are pooled over time, `(ticks + 1,)`: before each tick, the
        opportunities at which anyone was at risk, and the moves.
    """

    def __init__(
        self, person_time: PersonTime, rulebooks: Sequence[Rulebook], for_population: bool
    ) -> None:
        """`for_population` asks for the model of the first treatment, whatever the strategies."""
        self.person_time, self.source = person_time, person_time.source
        cohort, treatments = person_time.cohort, self.source.treatments
        self.labels, self.first_treatment = treatments.labels, first_treatments(cohort)
        self._made, self.is_graph = treatments.counts(), cohort.model.treatment is None
        self._returns = any(min(move) > NOT_STARTED and move[1] != STOPPED for move in self._made)
        starts = treatments.time[treatments.origin == NOT_STARTED]
        later = np.unique(starts[starts > 0], return_counts=True)[1].max(initial=0)
        has_grace = cohort.sequence is not None and cohort.sequence.grace > 0
        self.models_time_zero = (treatments.column is not None and not has_grace) and bool(
            (starts == 0).sum() >= max(_MANY_AT_ZERO * bool(later), _TIMES_LATER * later)
        )
        self._stretches: dict[str, Ints] = {}
        self._at_risk: dict[RowModel, AtRisk] = {}
        self.by_role: dict[str, RowModel] = {}
        self.at_visits: dict[Move, AtVisits] = {}
        self.exposure: dict[str, Floats] = {}
        self.events: dict[str, Ints] = {}
        self.sizes: dict[str, tuple[int, int]] = {}
        self.discrete: set[str] = set()
        self.idle: set[str] = set()
        self._add_all(rulebooks, for_population or has_grace)

    def _add_all(self, rulebooks: Sequence[Rulebook], assigns: bool) -> None:
        assigns |= any((each.first != UNASSIGNED).any() for each in rulebooks)
        if assigns or (self.models_time_zero and any(r.starts_from_zero.any() for r in rulebooks)):
            held = np.bincount(self.first_treatment)
            present = np.flatnonzero(held).tolist()
            reference = int(held.argmax()) if len(present) > 2 else present[0]
            for code in (each for each in present if each != reference):
                name = f":{self.labels.label(code)}" * (len(present) > 2)
                risk = self._add(roles.FIRST_TREATMENT + name, "first treatment", (reference, code))
                self._stretches[roles.FIRST_TREATMENT + name] = stretch_ends(risk.first[risk.event])
        for move in sorted({move for each in rulebooks for move in each.moves}):
            self._add_move(move)
        reached = np.any([each.reaches.any(axis=0) | each.has_excuse for each in rulebooks], axis=0)
        for code in [NOT_STARTED, *np.flatnonzero(reached).tolist()]:
            role = self._censoring_role(code)
            if role not in self.by_role and self._censored_alike(self._whole.label, code).any():
                risk = self._add(role, "censoring", (code, CENSORED))
                if (risk.stop[risk.event] == self.source.end_ticks.max()).all():
                    self.idle.add(role)
        if self.source is not self.person_time:
            self._add(roles.END_OF_DATA, "end of data", (NOT_STARTED, CENSORED))

    def _add_move(self, move: Move) -> None:
        role, timeline = self.labels.role(move), self.source.timeline
        risk = self._add(role, "move", move)
        opens = risk.cell.at_visit[risk.rows] & (risk.first == risk.cell.first[risk.rows])
        later = risk.first > timeline.zero
        opportunities = timeline.before[risk.stop] - timeline.before[risk.first]
        others, made = opportunities.sum() - np.count_nonzero(opens), risk.event & later
        visits = int(np.count_nonzero(opens & later & (opportunities > 0)))
        if found := AtVisits.of(risk.first[made], opens[made], visits, others, timeline.zero):
            self.at_visits[move], self._stretches[role + roles.AT_VISITS] = found, found.cuts
            self._add(role + roles.AT_VISITS, "at visits", move)
            self._add(role + roles.BETWEEN_VISITS, "between visits", move)

    def _add(self, role: str, kind: Kind, move: Move) -> AtRisk:
        self.by_role[role] = RowModel(role, kind, move)
        risk, timeline = self.at_risk(self.by_role[role]), self.source.timeline
        subject = on_rows(risk.cell.subject, risk.rows)
        subjects = np.count_nonzero(subject[1:] != subject[:-1]) + (subject.size > 0)
        self.sizes[role] = int(subjects), int(np.count_nonzero(risk.event))
        in_periods = timeline.in_periods and always_on_rows(self.person_time.cohort)
        in_periods &= kind != "end of data"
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

    def _censoring_role(self, code: int) -> str:
        graph = self.person_time.cohort.model
        returned = self.is_graph and code == STOPPED
        return graph.role(state_of(graph, code), model.CENSORED) + ON_RETURN * returned

    def _censored_alike(self, labels: Ints, code: int) -> Bools:
        """Which of these share its model of censoring. All who have started treatment share one."""
        return labels == code if self.is_graph else (labels == NOT_STARTED) == (code == NOT_STARTED)

    def censoring_roles(self, rulebook: Rulebook) -> list[str]:
        """Those of the models for wherever a follower can be."""
        reached = rulebook.reaches.any(axis=0) | rulebook.has_excuse
        wanted = map(self._censoring_role, [NOT_STARTED, *np.flatnonzero(reached).tolist()])
        return [role for role in dict.fromkeys(wanted) if role in self.by_role.keys() - self.idle]

    @functools.cached_property
    def _whole(self) -> Cell:
        """All of follow-up. A time since a measurement moves on at each edge of a cell."""
        person_time, history = self.source, self.source.cohort.history
        edges = np.unique([0, person_time.timeline.zero, len(person_time.timeline)])
        if history is not None and history.clocks:
            edges = person_time.edges
        if edges.size == 2:
            return person_time.cell(*edges)
        cells = [person_time.cell(*pair) for pair in itertools.pairwise(edges)]
        order = np.argsort(np.concatenate([each.subject for each in cells]), kind="stable")
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(each, name) for each in cells])[order]
            for name in cells[0].arrays()
        }
        return attrs.evolve(cells[0], high=edges[-1], **joined)

    @functools.cached_property
    def _at_zero(self) -> Cell:
        return self.person_time.cell(
            self.person_time.timeline.zero, self.person_time.timeline.zero + 1
        )

    def forget_rows(self) -> None:
        """Free the tables that only fitting needs. They are made again if they are asked for."""
        vars(self).pop("_whole", None)
        vars(self).pop("_at_zero", None)
        self._at_risk.clear()

    def at_risk(self, which: RowModel) -> AtRisk:
        """The ticks are the source's, except for the end of the data."""
        found = self._at_risk.get(which) or self._find_at_risk(which)
        if found.rows.size <= _MOST_ROWS_KEPT:
            self._at_risk[which] = found
        return found

    def _find_at_risk(self, which: RowModel) -> AtRisk:
        cell = self._at_zero if which.is_at_time_zero else self._whole
        (origin, target), zero, own = which.move, self.source.timeline.zero, self.person_time
        if which.kind == "censoring":
            rows = np.flatnonzero(self._censored_alike(cell.label, origin))
            ending, cut = cell.ending[rows], own.cut_by_data_end()[cell.subject[rows]]
            # An event comes before censoring, so its tick is no longer at risk.
            other = (ending >= 0) | (cut & (ending == CENSORED))
            first, stop, event = (
                cell.first[rows],
                cell.stop[rows] - other,
                (ending == CENSORED) & ~cut,
            )
        elif which.kind == "first treatment":
            rows = np.flatnonzero(np.isin(self.first_treatment[cell.subject], which.move))
            first = own.source_ticks(own.part[cell.subject[rows]], cell.low)
            stop, event = first + 1, self.first_treatment[cell.subject[rows]] == target
        elif which.kind == "end of data":
            assert own.cohort.sequence is not None
            rows, stop = np.arange(len(cell)), own.timeline.tick_after(own.cohort.sequence.data_end)
            first, stop, event = (
                np.zeros_like(rows),
                stop[cell.subject],
                stop[cell.subject] < stop.max(),
            )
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
        kept = np.flatnonzero(first < stop)
        rows, first, stop = (on_rows(each, kept) for each in (rows, first, stop))
        return AtRisk(cell, rows, first, stop, on_rows(event, kept))

    def on_clock(self, which: RowModel, *ticks: Ints) -> tuple[Floats, tuple[Ints, ...]]:
        """The times that the model's learner sees, and the positions among them of some ticks.

        For a decision at one tick, each of the later `ticks` must be the first or the one after it.
        """
        if (cuts := self._stretches.get(which.role)) is not None:
            stretch = cuts.searchsorted(ticks[0])
            return np.arange(cuts.size + 1.0), tuple(stretch + each - ticks[0] for each in ticks)
        timeline = (self.person_time if which.is_at_time_zero else self.source).timeline
        return timeline.exit_times if which.move[1] == CENSORED else timeline.times[:-1], ticks

    def of_subjects(self, which: RowModel, values: Any) -> Any:
        """From `(subjects,)` to a value for each subject of the model's own rows."""
        return values if which.is_at_time_zero else self.person_time.for_source(values)

    def stays(self, which: RowModel, unit: Ints, chosen: Bools) -> Stays:
        """What a model learns from, among the `chosen` subjects."""
        risk, cases = self.at_risk(which), self.person_time.cohort.weights
        unit, chosen, cases = (self.of_subjects(which, each) for each in (unit, chosen, cases))
        clock, (first, stop) = self.on_clock(which, risk.first, risk.stop)
        subject = risk.cell.subject.take(risk.rows)
        kept = np.flatnonzero(chosen.take(subject))
        rows, subject, first, stop = (on_rows(v, kept) for v in (risk.rows, subject, first, stop))
        gaps, split = np.diff(clock), which.kind != "first treatment" or clock.size > 1
        everyone = None
        if not chosen.all() or self.at_visits or which.kind == "first treatment":
            everyone = self.frame(which, risk.cell, self.asked_about(which, risk.cell))
        return Stays(
            role=which.role,
            covariates=self.frame(which, risk.cell, rows),
            entry=clock[first],
            exit=clock[stop - 1],
            event=risk.event[kept],
            preempted=np.zeros(rows.size, dtype=bool),
            weights=cases[subject],
            groups=unit[subject],
            delayed_entry=split,
            resolution=float(gaps[gaps > 0].min()) if split and gaps.any() else 1.0,
            split=split,
            everyone=everyone,
        )

    def asked_about(self, which: RowModel, cell: Cell) -> Ints:
        """The rows for which the model's hazard may be needed."""
        origin = which.move[0]
        if which.is_at_time_zero:
            return np.arange(len(cell))
        if which.kind == "censoring":
            return np.flatnonzero(self._censored_alike(cell.label, origin))
        return np.flatnonzero((cell.label == origin) | (cell.before == origin))

    def frame(self, which: RowModel, cell: Cell, rows: Ints) -> pd.DataFrame:
        """The covariates that a model sees on some rows of a cell, like those it learns from."""
        source, origin = self.source, which.move[0]
        if which.kind == "end of data":
            known = self.person_time.first_values(cell.subject[rows])
            # The calendar settles when the data end, so the model must not see it.
            seen = {
                name: each for name, each in known.items() if name not in (TRIAL, CALENDAR_TIME)
            }
            return as_frame(seen, rows.size)
        if which.kind == "first treatment":
            return as_frame(self.person_time.covariates(cell, rows), rows.size)
        columns = source.covariates(cell, rows)
        if origin == NOT_STARTED:
            return as_frame(columns, rows.size)
        if self.is_graph:
            columns[roles.ENTRY] = source.held_since(cell, rows, origin)
            return as_frame(columns, rows.size)
        columns[roles.ENTRY] = source.first_start[cell.subject[rows]]
        if which.kind == "censoring":
            columns |= self.current_treatment(cell.label[rows])
        elif self.has_last_change(origin):
            columns[roles.LAST_CHANGE] = source.held_since(cell, rows, origin)
        return as_frame(columns, rows.size)

    def has_last_change(self, code: int) -> bool:
        """Whether the time since which a treatment is held says more than the first start."""
        entered_later = any(origin != NOT_STARTED for origin, to in self._made if to == code)
        return self._returns and entered_later and roles.LAST_CHANGE not in self.person_time.names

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
