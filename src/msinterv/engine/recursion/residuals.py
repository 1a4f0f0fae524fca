"""The subjects' own stays, and the direction in which each moves its fitted law."""

from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.model import CENSORED
from msinterv.data.cohort import Cohort
from msinterv.engine.prediction import Hazards, Predictor
from msinterv.engine.recursion.laws import Axis, Law, drops, law, soften, surviving
from msinterv.engine.strategy import Exits, Strategy
from msinterv.engine.timegrid.grid import Grid
from msinterv.engine.timegrid.ties import in_order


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
    cohort: Cohort,
    state: str,
    exits: Exits,
    grid: Grid,
    hazards: Hazards,
    everyone: Predictor,
    exit_order: Mapping[str, Exits] | None = None,
) -> OwnStays:
    """The stays of `cohort`, a block of subjects, in `state`.

    `exit_order` has the other states' exits, by default as in the natural course.
    """
    visits, targets = cohort.visits[state], cohort.model.exits(state)
    if grid.treatment_last:
        exit_order = exit_order or dict(Strategy("", cohort.model, {}).exit_order)
        visits = in_order(cohort, {**exit_order, state: exits}, grid.resolution)[state]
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


def _relative_change(curve: Floats, weight: Floats, rows: Ints, at: Ints) -> Floats:
    """The change in log(curve), when `rows` have the event in the steps `at`.

    `weight` is the at-risk indicator over the probability that nothing else has ended the stay.
    """
    inverse = 1 / curve
    change = np.empty_like(curve)
    change[:, 0] = 0.0
    terms = np.subtract(inverse[:, 1:], inverse[:, :-1], out=change[:, 1:])
    terms *= weight
    terms[rows, at] = -weight[rows, at] * inverse[rows, at]
    return np.cumsum(change, axis=1, out=change)


def own_change(
    fitted: Law, inverse_censoring: Floats, axis: Axis, step: Ints, by_lead: Bools, other: Ints
) -> Law:
    """The influence of each subject's own stay on their fitted law.

    Parameters
    ----------
    inverse_censoring
        `(subjects, cells)`: 1 / K(k-).
    step, by_lead, other
        `(subjects,)`: the step in which the stay ends, whether by the lead exit, and otherwise
        by which of the others (-1 for none).
    """
    at_risk = np.arange(axis.early.size) < (step + ~by_lead)[:, None]
    weight = inverse_censoring.take(axis.step_cell, axis=1)
    weight *= at_risk
    untreated = None
    if fitted.untreated is not None:
        weight /= fitted.untreated.take(axis.after_lead, axis=1)
        faced = inverse_censoring / fitted.survival.take(axis.late_step, axis=1)
        faced *= axis.late_step <= step[:, None]
        treated = np.flatnonzero(by_lead)
        untreated = _relative_change(
            fitted.untreated, faced, treated, axis.step_cell[step[treated]]
        )
        untreated *= fitted.untreated

    left = np.flatnonzero(other >= 0)
    relative = _relative_change(fitted.survival, weight, left, step[left])
    survival = relative * fitted.survival
    if len(fitted.leaving) == 1:
        return Law(untreated, survival, [drops(survival)])
    shared = relative[:, :-1] - weight / fitted.survival[:, :-1]
    leaving = [mass * shared for mass in fitted.leaving]
    for position, change in enumerate(leaving):
        rows = np.flatnonzero(other == position)
        change[rows, step[rows]] += weight[rows, step[rows]]
    return Law(untreated, survival, leaving)
