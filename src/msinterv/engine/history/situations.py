"""What a value regression conditions on: the covariates, a treatment, and a rule's memory."""

from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv._util.frames import taken
from msinterv.contracts.treatments import NOT_STARTED
from msinterv.engine.history import roles
from msinterv.engine.history.decisions import Decider, Prospects
from msinterv.engine.history.models import RowModels
from msinterv.engine.history.person_time import Cell, PersonTime

# A larger cohort has no room for a cell's covariates beside its regressions.
_MOST_SUBJECTS_KEPT = 500_000


class State(NamedTuple):
    """A treatment, and whether the strategy's rules have ceased to apply. Each has its own V."""

    code: int
    excused: bool = False


@attrs.frozen(eq=False, kw_only=True)
class Situations:
    """Some `rows` of a cell, as they are or as they would be, in one state. Arrays are `(rows,)`.

    Attributes
    ----------
    first_start, since
        After a move that the subject may not have made: when treatment first started, and when
        this one did. Both are None if they are as on the rows.
    stratum
        The protocol that applies, and which of its rules' conditions have held. None for all alike.
    countdown
        If a rule has a condition: its deadline, or else when it first held, or else infinity.
    taken_from
        If these are some of others: those, and the positions among them.
    """

    cell: Cell
    state: State
    rows: Ints
    first_start: Floats | None = None
    since: Floats | None = None
    stratum: Ints | None = None
    countdown: Floats | None = None
    taken_from: tuple["Situations", Ints] | None = None
    _kept: dict[str, Any] = attrs.field(factory=dict, init=False)

    def __len__(self) -> int:
        return self.rows.size

    @property
    def subjects(self) -> Ints:
        return self.cell.subject.take(self.rows)

    def take(self, chosen: Ints) -> Self:
        """Some of them, in order."""
        if chosen.size == len(self):
            return self
        arrays = attrs.asdict(self, recurse=False, filter=lambda _, v: isinstance(v, np.ndarray))
        return attrs.evolve(self, taken_from=(self, chosen), **taken(arrays, chosen))

    def started(self, person_time: PersonTime) -> Floats:
        """When treatment first started."""
        if self.first_start is not None:
            return self.first_start
        return person_time.first_start[self.subjects]

    def columns(self, models: RowModels, time: float) -> dict[str, Any]:
        """The covariates of a regression at this time."""
        columns = dict(self._known(models))
        if self.countdown is not None:
            # So far off that a regression on both strata at once takes it as an indicator.
            far = 1000 * models.person_time.timeline.times[-1]
            columns[roles.TIME_LEFT] = (self.countdown - time).clip(max=far)
        return columns

    def _known(self, models: RowModels) -> dict[str, Any]:
        """The covariates that hold through the cell, which every regression there asks for."""
        if len(models.person_time.cohort) > _MOST_SUBJECTS_KEPT:
            return self._looked_up(models)
        if self.taken_from is not None:
            others, chosen = self.taken_from
            return taken(others._known(models), chosen)  # noqa: SLF001
        if not self._kept:
            self._kept.update(self._looked_up(models))
        return self._kept

    def _looked_up(self, models: RowModels) -> dict[str, Any]:
        person_time, code = models.person_time, self.state.code
        columns = person_time.covariates(self.cell, self.rows)
        if code != NOT_STARTED and not models.is_graph:
            columns[roles.ENTRY] = self.started(person_time)
            if len(models.labels.drugs) == 1:
                columns |= models.current_treatment(np.full(len(self), code))
        if code != NOT_STARTED if models.is_graph else models.has_last_change(code):
            since = self.since
            columns[roles.ENTRY if models.is_graph else roles.LAST_CHANGE] = (
                person_time.held_since(self.cell, self.rows, code) if since is None else since
            )
        return columns


def remembered(
    decider: Decider, cell: Cell, state: State, rows: Ints, prospects: Prospects | None
) -> Situations:
    """Some rows, with what the rules for leaving the state remember of them."""
    rulebook, stratum, countdown = decider.rulebook, None, None
    if len(rulebook.protocols) > 1 and not state.excused:
        stratum = rulebook.part[cell.subject[rows]]
    if prospects is not None and decider.remembers[state.code]:
        has_held = np.isfinite(prospects.trigger_time)
        stratum = np.add(has_held.any(axis=0), 0 if stratum is None else 2 * stratum)
        countdown = np.where(np.isfinite(prospects.due), prospects.due, prospects.trigger_time)
        countdown = np.where(has_held, countdown, np.inf).min(axis=0)
    return Situations(cell=cell, state=state, rows=rows, stratum=stratum, countdown=countdown)


def entering(
    decider: Decider, cell: Cell, state: State, rows: Ints, first_start: Floats, when: Floats
) -> tuple[Situations, Prospects | None]:
    """Some rows as they would be just after a move to the state, and what then lies ahead."""
    prospects = None
    if not state.excused and decider.rulebook.leads_to(state.code):
        prospects = decider.prospects(cell, state.code, rows, entering=when)
    situations = remembered(decider, cell, state, rows, prospects)
    return attrs.evolve(situations, first_start=first_start, since=when), prospects
