"""Each working model's observed and expected events, subject by subject."""

import collections

import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.model import CENSORED
from msinterv.data.cohort import Cohort
from msinterv.engine.analysis import Analysis
from msinterv.engine.blocks import block_size, in_blocks
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.history import diagnostics
from msinterv.engine.history.roles import GIVEN_BASELINE
from msinterv.engine.history.scope import always_on_rows
from msinterv.engine.prediction import Predictor
from msinterv.engine.recursion.laws import drops
from msinterv.engine.recursion.residuals import OwnStays, own_stays
from msinterv.engine.strategy import Exits


def calibration(analysis: Analysis, fits: Fits) -> dict[str, Floats]:
    """For each role, `(4, stays)`: case weight, predicted hazard, observed and expected events.

    The predicted hazard runs from entry to the last report time, and so does not depend on how the
    stay ended. Under cross-fitting, each stay is judged by the fit that has not seen it.
    """
    found = _of_rows(analysis, fits) if fits.current else {}
    given = GIVEN_BASELINE * always_on_rows(analysis.cohort)
    if fits.at_baseline:
        found |= {role + given: each for role, each in _of_states(analysis, fits).items()}
    return found


def _of_rows(analysis: Analysis, fits: Fits) -> dict[str, Floats]:
    models, found = fits.models, collections.defaultdict(list)
    assert models is not None
    end = int(models.person_time.timeline.tick_after(analysis.targets.payoffs.times)[-1])
    for fold in np.unique(analysis.splits[0]).tolist():
        hazards, held_out = fits.current[0, fold], analysis.splits[0] == fold
        for role, which in models.by_role.items():
            found[role].append(diagnostics.calibration(models, which, hazards[role], held_out, end))
    models.forget_rows()
    return {role: np.concatenate(each, axis=1) for role, each in found.items()}


def _of_states(analysis: Analysis, fits: Fits) -> dict[str, Floats]:
    exit_order, parts = next(iter(fits.at_baseline.items()))
    exit_order = exit_order[:1] if always_on_rows(analysis.cohort) else exit_order
    payoffs, model = analysis.targets.payoffs, analysis.cohort.model
    found: dict[str, list[Floats]] = {role: [] for role in model.roles}
    for fold in np.unique(analysis.splits[0]).tolist():
        hazards = parts[0, fold]
        for rows in in_blocks(np.flatnonzero(analysis.splits[0] == fold), block_size(analysis)):
            cohort = analysis.at_baseline.take(rows)
            predict = Predictor.of(model, hazards, cohort.covariates)
            for state, exits in exit_order:
                if cohort.sojourns[state].subject.size:
                    own = own_stays(cohort, state, dict(exit_order), payoffs.grid, predict)
                    for target, table in _of_stays(analysis, cohort, own, exits).items():
                        found[model.role(state, target)].append(table)
    return {role: np.concatenate([np.empty((4, 0)), *each], axis=1) for role, each in found.items()}


def _of_stays(analysis: Analysis, cohort: Cohort, own: OwnStays, exits: Exits) -> dict[str, Floats]:
    payoffs, law = analysis.targets.payoffs, own.as_fitted or own.law
    grid, step = payoffs.grid, own.step[:, None]
    steps, censored = np.arange(grid.step_ends.size), ~own.by_treatment & (own.other < 0)

    def table(probabilities: Floats, at: Ints, at_risk: Bools, happened: Bools) -> Floats:
        # Only what happens by the last report time is judged.
        counted = probabilities * (at <= payoffs.report_step[-1])
        seen = happened * (own.step <= payoffs.report_step[-1])
        weights = cohort.weights[own.rows]
        return np.array([weights, counted.sum(axis=1), seen, (counted * at_risk).sum(axis=1)])

    found = {}
    if exits.treatment is not None and law.untreated is not None:
        probabilities = drops(law.untreated) / law.untreated[:, :-1]
        found[exits.treatment] = table(
            probabilities, grid.late_step, grid.late_step <= step, own.by_treatment
        )
    at_risk = steps < step + ~own.by_treatment[:, None]
    for position, target in enumerate(exits.others):
        probabilities = drops(law.spared[position]) / law.survival[:, :-1]
        found[target] = table(probabilities, steps, at_risk, own.other == position)
    last = grid.follow_up_ends.size - 1
    at = grid.late_step[:last]
    probabilities = 1 - own.inverse_censoring[:, :last] / own.inverse_censoring[:, 1 : last + 1]
    # Follow-up ends for everyone in the last cell, which no model needs to predict.
    seen = censored & (own.step < grid.late_step[last]) & (own.step >= grid.late_step[own.entry])
    found[CENSORED] = table(probabilities, at, at < step + censored[:, None], seen)
    return found
