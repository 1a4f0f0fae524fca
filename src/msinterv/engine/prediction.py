"""Asking the fitted hazards about a block of subjects."""

import functools
from collections.abc import Callable, Container, Mapping
from typing import Self, TypeAlias

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints, as_slice
from msinterv._util.compiled import plain
from msinterv._util.frames import Rows, copied_rows
from msinterv.contracts.learner import Hazard, Stays
from msinterv.contracts.model import MultistateModel, Transition
from msinterv.engine.timegrid.grid import Grid
from msinterv.errors import PluginError

Hazards: TypeAlias = Mapping[Transition, Hazard]

_MOST_IN_A_TABLE = 2_000_000


def from_zero(curves: Callable[[Floats, Floats], Floats], entry: Floats, times: Floats) -> Floats:
    """`curves(entry, times)`, and 0 at the negative times, about which no learner is asked."""
    if not times.size or times[0] >= 0:
        return np.asarray(curves(entry, times), dtype=float)
    hazard = np.asarray(curves(entry, times.clip(0)), dtype=float)
    return hazard * (times >= 0) if hazard.shape[-1:] == times.shape else hazard


@attrs.frozen(eq=False)
class Cumulative:
    """Cumulative hazards: subject i's in the step k is `risk[i] * table[row[i], columns[k]]`.

    If `shared`, all have the same row.
    """

    table: Floats
    row: Ints
    risk: Floats
    columns: Ints
    shared: bool

    @classmethod
    def of(cls, hazards: Floats) -> Self:
        """From `(subjects, steps)`."""
        table, (subjects, steps) = plain(hazards), hazards.shape
        return cls(table, np.arange(subjects), np.ones(subjects), np.arange(steps), False)

    @property
    def parts(self) -> tuple[Floats, Ints, Floats, Ints, bool]:
        return self.table, self.row, self.risk, self.columns, self.shared

    def dense(self, subjects: Ints | slice) -> Floats:
        return self.risk[subjects, None] * self.table[self.row[subjects]][:, self.columns]


@attrs.frozen(eq=False)
class _Proportional:
    """Each subject's `stratum`, and their `risk` relative to that stratum's row of `examples`.

    The examples' curves are worked out once, and kept in `tables` for every block.
    """

    risk: Floats
    stratum: Ints
    examples: pd.DataFrame
    strata: int
    tables: dict[bytes, Floats] = attrs.field(factory=dict)

    @classmethod
    def of(cls, fit: Hazard, role: str, covariates: pd.DataFrame, one: pd.DataFrame) -> Self | None:
        """`one` is the first subject, who serves every model that has no strata."""
        if not len(covariates) or (found := fit.proportional(covariates)) is None:
            return None
        risk, strata = np.asarray(found[0], dtype=float), np.asarray(found[1])
        if {risk.shape, strata.shape} != {
            (len(covariates),)
        } or not 0 < risk.min() <= risk.max() < np.inf:
            raise PluginError(
                f"`proportional` of {type(fit).__name__}, the working model {role!r}, must give "
                "each subject a positive, finite relative risk and a stratum."
            )
        if strata.min() == strata.max():
            return cls(risk / risk[0], np.broadcast_to(np.intp(0), risk.size), one, 1)
        _, first, stratum = np.unique(strata, return_index=True, return_inverse=True)
        return cls(risk / risk[first][stratum], stratum, covariates.take(first), first.size)

    def take(self, rows: Ints | slice) -> "_Proportional":
        risk = self.risk[rows]
        stratum = self.stratum[: risk.size] if self.strata == 1 else self.stratum[rows]
        return _Proportional(risk, stratum, self.examples, self.strata, self.tables)

    def table(
        self, fit: Hazard, model: MultistateModel, move: Transition, entries: Floats, times: Floats
    ) -> Floats:
        """`(strata × entries, times)`."""
        if (key := times.tobytes()) not in self.tables:
            repeated = copied_rows(self.examples, np.arange(self.strata).repeat(entries.size))
            curves = checked_curves(fit, model.role(*move), repeated)
            found = curves(np.tile(entries, self.strata), times)
            self.tables[key] = plain(found)
        return self.tables[key]


@attrs.frozen(eq=False, slots=False)
class Predictor:
    """The working models' cumulative hazards for some subjects, checked as they come.

    The subjects are the `_rows` of `_everyone`, or with None all of them.
    """

    _model: MultistateModel
    _hazards: Hazards
    _everyone: Rows
    _proportional: Mapping[Transition, _Proportional]
    _rows: Ints | None = None
    _bound: dict[Transition, Callable[[Floats, Floats], Floats]] = attrs.field(factory=dict)

    @classmethod
    def of(
        cls,
        model: MultistateModel,
        hazards: Hazards,
        covariates: pd.DataFrame,
        states: Container[str] | None = None,
    ) -> Self:
        """With `states`, for their exits alone."""
        own = {move: hazards[move] for move in hazards if states is None or move[0] in states}
        one = covariates.iloc[:1].copy()
        tried = {k: _Proportional.of(v, model.role(*k), covariates, one) for k, v in own.items()}
        proportional = {move: each for move, each in tried.items() if each is not None}
        return cls(model, own, Rows.of(covariates), proportional)

    def covers(self, state: str) -> bool:
        return any(origin == state for origin, _ in self._hazards)

    def relative_risks(self) -> list[Floats | Ints]:
        """Each model's risks and strata, if they settle all the hazards. Otherwise nothing."""
        if len(self._proportional) < len(self._hazards):
            return []
        models = self._proportional.values()
        return [*(own.risk for own in models), *(own.stratum for own in models if own.strata > 1)]

    def __len__(self) -> int:
        return len(self._everyone) if self._rows is None else self._rows.size

    @property
    def rows(self) -> Rows:
        """The `covariates`, as arrays."""
        return self._everyone if self._rows is None else self._everyone.take(self._rows)

    @functools.cached_property
    def covariates(self) -> pd.DataFrame:
        return self.rows.frame()

    def take(self, rows: Ints, alone: bool = False) -> "Predictor":
        """For some of the subjects, in order. If `alone`, it lets go of the others' covariates."""
        if rows.size == len(self):
            return self
        at = as_slice(rows)
        some = {move: each.take(at) for move, each in self._proportional.items()}
        among = rows if self._rows is None else self._rows[rows]
        if alone:
            return Predictor(self._model, self._hazards, self._everyone.take(among), some)
        return Predictor(self._model, self._hazards, self._everyone, some, among)

    def __call__(self, move: Transition, entry: Floats, times: Floats) -> Floats:
        if not times.size:
            return np.zeros((entry.size, 0))
        if move not in self._bound:
            role = self._model.role(*move)
            self._bound[move] = checked_curves(self._hazards[move], role, self.covariates)
        return self._bound[move](entry, times)

    def _entries(self, move: Transition, grid: Grid) -> Floats:
        return grid.times[: 2 if move[0] == self._model.initial else None]

    def is_tabled(self, move: Transition, grid: Grid, times: Floats) -> bool:
        """Whether `on_grid` has one table for all entries, whose rows go by their cells."""
        own, size = self._proportional.get(move), self._entries(move, grid).size * times.size
        return own is not None and 0 < own.strata * size <= _MOST_IN_A_TABLE

    def on_grid(
        self, move: Transition, grid: Grid, cell: Ints | int, times: Floats, some: slice | Ints
    ) -> Cumulative:
        """From entry in a `cell`, one for all or for each, to `some` of a grid's set of `times`."""
        if not self.is_tabled(move, grid, times):
            entry = np.broadcast_to(grid.times[cell], len(self)).copy()
            return Cumulative.of(self(move, entry, times[some]))
        own, entries = self._proportional[move], self._entries(move, grid)
        table = own.table(self._hazards[move], self._model, move, entries, times)
        shared = len(table) == entries.size and (isinstance(cell, int) or not np.ptp(cell))
        columns = np.arange(*some.indices(times.size)) if isinstance(some, slice) else some
        return Cumulative(table, own.stratum * entries.size + cell, own.risk, columns, shared)


def checked_curves(
    fit: Hazard, role: str, covariates: pd.DataFrame
) -> Callable[[Floats, Floats], Floats]:
    """`fit.for_subjects`, with the shape of each answer checked, and the values of the first."""
    curves, first = fit.for_subjects(covariates), [True]

    def checked(entry: Floats, times: Floats) -> Floats:
        hazard = from_zero(curves, entry, times)
        if hazard.shape != (entry.size, times.size):
            problem = f"has the shape {hazard.shape}, not {(entry.size, times.size)}"
        else:
            problem = _fault(hazard[:16], entry[:16], times) if first and first.pop() else ""
        if problem:
            raise _faulty(fit, role, problem)
        return hazard

    return checked


def checked_at_own_times(fit: Hazard, role: str, covariates: pd.DataFrame, times: Floats) -> Floats:
    """`fit.at_own_times`, with its shape and its values checked."""
    hazard = np.asarray(fit.at_own_times(covariates, times), dtype=float)
    if hazard.shape != times.shape:
        problem = f"has the shape {hazard.shape}, not {times.shape}"
    elif not np.isfinite(hazard.sum()):
        problem = "is missing or infinite"
    elif (least := hazard.min()) < -1e-9:
        problem = "is negative"
    else:
        return hazard if least >= 0 else hazard.clip(0)
    is_own = type(fit).at_own_times is not Hazard.at_own_times
    raise _faulty(fit, role, problem, "`at_own_times`" if is_own else "cumulative hazard")


def _faulty(fit: Hazard, role: str, problem: str, what: str = "cumulative hazard") -> PluginError:
    if isinstance(inner := getattr(fit, "fitted", None), Hazard):
        fit = inner
    return PluginError(
        f"The {what} from {type(fit).__name__}, the working model {role!r}, {problem}. Test the "
        "learner with msinterv.testing.check_learner."
    )


def check_ignores_row_start(fit: Hazard, rows: Stays) -> None:
    """Refuse a fit to split rows that takes a row's start for the time of entry into the state."""
    some = np.flatnonzero(rows.event)
    some = some[rows.entry[some].argsort()[:8]]
    entry, last = rows.entry[some], rows.exit[rows.event].max()
    times = np.linspace(entry.max(), last, 5)
    curves = checked_curves(fit, rows.role, copied_rows(rows.covariates, some))
    early, late = (curves(each, times[2:]) for each in (entry, np.full_like(entry, times[1])))
    if not np.allclose(np.diff(early), np.diff(late), rtol=1e-5, atol=1e-9 * early.max()):
        raise PluginError(
            f"The hazard from {type(fit).__name__}, the working model {rows.role!r}, depends on "
            "where a row begins. Where `stays.split`, a learner must take the time of entry into "
            "the state from the covariate `entry_time`, and never from `entry`. Test it with "
            "msinterv.testing.check_learner(learner, split=True)."
        )


def _fault(hazard: Floats, entry: Floats, times: Floats) -> str:
    if not np.isfinite(hazard).all():
        return "is missing or infinite"
    if (np.diff(hazard, prepend=0.0) < -1e-9 * (1 + np.abs(hazard))).any():
        return "decreases"
    if (hazard[times < entry[:, None]] > 1e-12).any():
        return "is above 0 before the subject enters the state"
    return ""
