"""The value and the influence of an illness-death stay, corrected for a frailty.

The recursion is the usual one, on the hazards that the frailty gives. Those depend on all three
observed hazards, so the subject's own residuals are carried through the frailty as dual numbers.
"""

import numpy as np

from msinterv import _dual
from msinterv._arrays import Floats
from msinterv._dual import Duals
from msinterv.engine.curves import Law
from msinterv.engine.influence import Block, Followed
from msinterv.engine.policy import Policy
from msinterv.engine.strategy import Strategy
from msinterv.interventions.frailty import AfterTreatment, Frailty


def corrected(
    block: Block, strategy: Strategy, frailty: Frailty, observed: Followed
) -> tuple[Floats, Floats]:
    """V and the rest of the influence value, each `(subjects, times)`."""
    model = block.cohort.model
    change = strategy.at(model.initial)
    if change is None:
        return observed.value, observed.correction
    own, policy = block.own[model.initial], block.policy(model.initial, strategy)
    total, survival, after = _value(block, frailty, own.law, own.change, policy)
    value, correction = total.real, _dual.change(total)
    if own.as_fitted is not None:
        as_fitted = block.policy(model.initial, strategy, as_fitted=True)
        value = _value(block, frailty, own.as_fitted, None, as_fitted)[0].real
        correction += total.real - value

    step = np.minimum(own.step, block.axis.early.size - 1)
    rows = np.arange(step.size)
    weight = block.leaving_weight(own, policy) * survival[rows, step] / own.law.survival[rows, step]
    for target, ended in ((model.states[1], own.by_lead), (model.absorbing[0], own.other == 0)):
        correction[ended] += weight[ended, None] * block.rounded_away(
            model.initial, target, rows[ended]
        )
    if own.by_lead.any():
        correction[own.by_lead] += weight[own.by_lead, None] * _after_treatment(block, after)
    alone = change.leaves_alone(block.cohort.covariates)[:, None]
    return np.where(alone, observed.value, value), np.where(alone, observed.correction, correction)


def _cumulative(curve: Floats, change: Floats | None) -> Duals:
    return _dual.dual(-np.log(curve), 0.0 if change is None else -change / curve)


def _value(
    block: Block, frailty: Frailty, fitted: Law, moved: Law | None, policy: Policy | None
) -> tuple[Duals, Floats, AfterTreatment]:
    """V with its change, the corrected S, and the correction of the hazard after treatment."""
    assert fitted.untreated is not None and policy is not None
    question, axis, model = block.question, block.axis, block.cohort.model
    untreated, treated, ended = model.states
    cells, steps = axis.late_step.size, axis.early.size
    lead = _cumulative(fitted.untreated, moved.untreated if moved else None)
    event = np.diff(_cumulative(fitted.survival, moved.survival if moved else None)[:, : steps + 1])
    treatment = np.zeros_like(event)
    treatment[:, axis.late_step] = np.diff(lead[:, : cells + 1])
    hazard, after = frailty._unconfound(treatment, event)
    survival = _dual.exp(-np.pad(hazard, ((0, 0), (1, 0))))

    still = _dual.dual(policy.untreated, 0.0 if policy.change is None else policy.change)
    still = still.take(np.arange(cells + 1), axis=1, mode="clip")
    total = (still[:, axis.after_lead] * -np.diff(survival)) @ question.by_step[untreated, ended]
    starts = -np.diff(still) * survival[:, axis.late_step]
    total += starts @ question.by_cell[untreated, treated]
    needed, falls = question.by_parts((treated, ended))
    for cell in np.flatnonzero(starts.any(axis=0)):
        step = axis.late_step[cell]
        later = needed >= step
        if later.any():
            entry = np.full(len(event), question.grid.times[cell])
            seen = block.predict((treated, ended), entry, question.grid.step_ends[needed[later]])
            left = -_dual.expm1(-after(np.s_[:, step : step + 1], _dual.dual(seen)))
            total += starts[:, cell, None] * (left @ falls[later])
    return total, survival.real, after


def _after_treatment(block: Block, after: AfterTreatment) -> Floats:
    """`(stays, times)`: the influence of the treated subjects' own stays on their value."""
    _, treated, ended = block.cohort.model.states
    own, steps = block.own[treated], block.axis.early.size
    needed, falls = block.question.by_parts((treated, ended))
    entry = np.minimum(block.question.grid.late_step[own.entry], steps - 1)

    def value(fitted: Law, moved: Law | None) -> Duals:
        seen = _cumulative(fitted.survival, moved.survival if moved else None)[:, needed + 1]
        return -_dual.expm1(-after((own.rows[:, None], entry[:, None]), seen)) @ falls

    # `after` carries the change from the first stay, which has been counted already.
    unmoved = value(own.law, None)
    correction = _dual.change(value(own.law, own.change) - unmoved)
    if own.as_fitted is not None:
        correction += (unmoved - value(own.as_fitted, None)).real
    died = np.flatnonzero(own.other == 0)
    weight = block.leaving_weight(own, None)[died, None]
    correction[died] += weight * block.rounded_away(treated, ended, died)
    return correction
