"""A block of subjects' fitted hazards, and their own stays under them."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.learner import Hazard
from msinterv.contracts.model import CENSORED, MultistateModel, Transition
from msinterv.data.cohort import Cohort
from msinterv.engine.recursion.laws import Axis, Law, law, own_change, soften, surviving
from msinterv.engine.strategy import Exits
from msinterv.engine.timegrid.grid import Grid
from msinterv.errors import PluginError

Hazards: TypeAlias = Mapping[Transition, Hazard]


class Predictor:
    """The working models' cumulative hazards for one set of subjects, checked as they come."""

    def __init__(self, model: MultistateModel, hazards: Hazards, covariates: pd.DataFrame) -> None:
        self._model, self._hazards, self._covariates = model, hazards, covariates
        self._bound: dict[Transition, Callable[[Floats, Floats], Floats]] = {}

    def __call__(self, move: Transition, entry: Floats, times: Floats) -> Floats:
        if not times.size:
            return np.zeros((entry.size, 0))
        first = move not in self._bound
        if first:
            self._bound[move] = self._hazards[move].for_subjects(self._covariates)
        hazard = np.asarray(self._bound[move](entry, times), dtype=float)
        if hazard.shape != (entry.size, times.size):
            problem = f"has the shape {hazard.shape}, not {(entry.size, times.size)}"
        elif not first or not hazard.size:
            return hazard
        else:
            problem = _fault(hazard[:16], entry[:16], times)
        if problem:
            raise PluginError(
                f"The cumulative hazard from {type(self._hazards[move]).__name__}, the working "
                f"model {self._model.role(*move)!r}, {problem}. Test the learner with "
                "msinterv.testing.check_learner."
            )
        return hazard


def _fault(hazard: Floats, entry: Floats, times: Floats) -> str:
    if not np.isfinite(hazard).all():
        return "is missing or infinite"
    if (np.diff(hazard, prepend=0.0) < -1e-9 * (1 + np.abs(hazard))).any():
        return "decreases"
    if (hazard[times < entry[:, None]] > 1e-12).any():
        return "is above 0 before the subject enters the state"
    return ""


@attrs.frozen(eq=False, kw_only=True)
class OwnStays:
    """The stays that a block's subjects really had in one state. Flat arrays are `(stays,)`.

    Attributes
    ----------
    rows
        The subjects' positions in the block.
    entry, step
        The cell in which a stay begins, and the step in which it ends.
    by_lead, other
        Whether it ends by the lead exit, and otherwise by which of the others (-1 for none).
    law, change
        The fitted law given the entry, and the stay's influence on it. See `own_change`.
    inverse_censoring
        `(stays, cells)`: 1 / K(k-).
    softened
        For each working model, the stays that outlive one of its certain steps. See `soften`.
    as_fitted
        The law before any such step was softened, or None if it is `law`.
    """

    rows: Ints
    covariates: pd.DataFrame
    entry: Ints
    step: Ints
    exit_time: Floats
    by_lead: Bools
    other: Ints
    law: Law
    change: Law
    inverse_censoring: Floats
    softened: Mapping[str, Bools]
    as_fitted: Law | None


def censoring_before(grid: Grid) -> Floats:
    """`(cells - 1,)`: the time up to which censoring comes before each cell after the first."""
    return grid.step_ends[grid.late_step[1:] - 1]


def own_stays(
    cohort: Cohort, state: str, exits: Exits, grid: Grid, hazards: Hazards, everyone: Predictor
) -> OwnStays:
    """The stays of `cohort`, a block of subjects, in `state`."""
    visits, targets = cohort._visits[state], cohort.model.exits(state)
    covariates, predict = cohort.covariates, everyone
    if visits.subject.size < len(cohort):
        covariates = covariates.iloc[visits.subject].reset_index(drop=True)
        predict = Predictor(cohort.model, hazards, covariates)
    lead = None if exits.lead is None else targets.index(exits.lead)
    entry, step = grid.place(visits, lead)
    by_lead = visits.target == (-2 if lead is None else lead)
    # The last item is for censoring, whose target is -1.
    position = [exits.others.index(each) if each in exits.others else -1 for each in targets]
    other = np.array([*position, -1])[visits.target]

    axis, since = Axis.of(grid), grid.times[entry]
    asked = dict.fromkeys(exits.others, (grid.step_ends, step + (visits.target < 0)))
    for rank, target in enumerate(exits.others):
        # In its last step, a stay has outlived the exits that come before its own.
        before_own = (other >= 0) & (other != rank) & (axis.early[step] == (rank > other))
        asked[target] = grid.step_ends, asked[target][1] + before_own
    if exits.lead is not None:
        asked[exits.lead] = grid.last_seen, axis.after_lead[step] - by_lead
    asked[CENSORED] = censoring_before(grid), grid.step_cell[step]
    fitted, used, softened = {}, {}, {}
    for target, (times, survived) in asked.items():
        fitted[target] = predict((state, target), since, times)
        used[target], softened[target] = soften(fitted[target], survived)

    def law_of(hazard: Mapping[str, Floats]) -> Law:
        lead_hazard = None if exits.lead is None else hazard[exits.lead]
        return law(lead_hazard, [hazard[each] for each in exits.others], axis, step.size)

    own_law, inverse_censoring = law_of(used), surviving(used[CENSORED], sign=1.0)
    change = own_change(own_law, inverse_censoring, axis, step, by_lead, other)
    return OwnStays(
        rows=visits.subject,
        covariates=covariates,
        entry=entry,
        step=step,
        exit_time=visits.exit,
        by_lead=by_lead,
        other=other,
        law=own_law,
        change=change,
        inverse_censoring=inverse_censoring,
        softened=softened,
        as_fitted=law_of(fitted) if any(softened[each].any() for each in exits.order) else None,
    )
