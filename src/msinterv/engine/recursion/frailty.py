"""The value and the influence of an illness-death stay, corrected for a frailty.

The recursion is the usual one, on the hazards that the frailty gives. Those depend on all three
observed hazards, so the subject's own residuals are carried through the frailty as dual numbers.
"""

import attrs
import numpy as np

from msinterv._util import dual
from msinterv._util.arrays import Floats, Ints
from msinterv._util.dual import Duals
from msinterv.contracts.frailty import AfterTreatment, Frailty
from msinterv.engine.recursion.influence import Block, Followed
from msinterv.engine.recursion.laws import Law
from msinterv.engine.recursion.policy import Policy
from msinterv.engine.recursion.weights import leaving_weight
from msinterv.engine.strategy import Strategy


@attrs.frozen(eq=False)
class _Causal:
    """S, `(subjects, 1 + steps)`, and the hazard after treatment, once treatment selects nobody."""

    survival: Duals
    after: AfterTreatment


class Corrected:
    """A block of subjects under a frailty. Every strategy shares the corrected hazards."""

    def __init__(self, block: Block, frailty: Frailty) -> None:
        self._block, self._own = block, block.stays(block.cohort.model.initial)
        # The weights that the frailty gives may fall on any of the treated.
        if block.cohort.sojourns[treated := block.cohort.model.states[1]].subject.size:
            block.stays(treated)
        self._causal = _causal(block, frailty, self._own.law, self._own.change)
        self._as_fitted = self._own.as_fitted and _causal(block, frailty, self._own.as_fitted, None)

    def follow(self, strategy: Strategy, observed: Followed) -> tuple[Floats, Floats]:
        """V and the rest of the influence value, each `(subjects, times)`."""
        block, own = self._block, self._own
        untreated = block.cohort.model.initial
        change, policy = strategy.at(untreated), block.policy(untreated, strategy)
        if change is None:
            return observed.value, observed.correction
        total = _value(block, self._causal, policy)
        value, correction = total.real, dual.change(total)
        if self._as_fitted:
            as_fitted = block.policy(untreated, strategy, as_fitted=True)
            value = _value(block, self._as_fitted, as_fitted).real
            correction += total.real - value

        rows, step = np.arange(own.step.size), np.minimum(own.step, block.axis.early.size - 1)
        weight = leaving_weight(block.payoffs.grid, own, policy)[:, None]
        weight *= (self._causal.survival[rows, step].real / own.law.survival[rows, step])[:, None]
        correction += weight * block.rounded_away(untreated)
        if weight[own.by_treatment].any():
            later = _after_treatment(block, self._causal.after)
            correction[own.by_treatment] += weight[own.by_treatment] * later
        alone = change.leaves_alone(block.predict.covariates)[:, None]
        return (
            np.where(alone, observed.value, value),
            np.where(alone, observed.correction, correction),
        )


def _cumulative(curve: Floats, change: Floats | None, columns: Ints | slice) -> Duals:
    curve = curve[:, columns]
    return dual.dual(-np.log(curve), 0.0 if change is None else -change[:, columns] / curve)


def _causal(block: Block, frailty: Frailty, fitted: Law, moved: Law | None) -> _Causal:
    assert fitted.untreated is not None
    cells, steps = slice(block.axis.late_step.size + 1), slice(block.axis.early.size + 1)
    cumulative = _cumulative(fitted.untreated, moved.untreated if moved else None, cells)
    event = np.diff(_cumulative(fitted.survival, moved.survival if moved else None, steps))
    treatment = np.zeros_like(event)
    treatment[:, block.axis.late_step] = np.diff(cumulative)
    hazard, after = frailty.unconfound(treatment, event)
    return _Causal(dual.exp(-np.pad(hazard, ((0, 0), (1, 0)))), after)


def _value(block: Block, causal: _Causal, policy: Policy | None) -> Duals:
    """`(subjects, times)`: V, with its change along the first stay's residuals."""
    assert policy is not None
    payoffs, axis, survival = block.payoffs, block.axis, causal.survival
    untreated, treated, ended = block.cohort.model.states
    still = dual.dual(policy.untreated, 0.0 if policy.change is None else policy.change)
    still = still[:, : payoffs.cells + 1]
    dying = still.take(axis.after_treatment, axis=1, mode="clip") * -np.diff(survival)
    total = dying @ payoffs.by_step[untreated, ended]
    cells = still.shape[1] - 1
    starts = -np.diff(still) * survival[:, axis.late_step[:cells]]
    total += starts @ payoffs.by_cell[untreated, treated][:cells]
    needed, falls = payoffs.by_parts((treated, ended))
    for cell in np.flatnonzero(starts.any(axis=0)):
        step = axis.late_step[cell]
        later = needed >= step
        if later.any():
            entry = np.full(len(total), payoffs.grid.times[cell])
            seen = block.predict((treated, ended), entry, payoffs.grid.step_ends[needed[later]])
            left = -dual.expm1(-causal.after(np.s_[:, step : step + 1], dual.dual(seen)))
            total += starts[:, cell, None] * (left @ falls[later])
    return total


def _after_treatment(block: Block, after: AfterTreatment) -> Floats:
    """`(stays, times)`: the influence of the treated subjects' own stays on their value."""
    _, treated, ended = block.cohort.model.states
    own, steps = block.stays(treated), block.axis.early.size
    needed, falls = block.payoffs.by_parts((treated, ended))
    entry = np.minimum(block.payoffs.grid.late_step[own.entry], steps - 1)

    def value(fitted: Law, moved: Law | None) -> Duals:
        seen = _cumulative(fitted.survival, moved.survival if moved else None, needed + 1)
        return -dual.expm1(-after((own.rows[:, None], entry[:, None]), seen)) @ falls

    # `after` carries the change from the first stay, which has been counted already.
    unmoved = value(own.law, None)
    correction = dual.change(value(own.law, own.change) - unmoved)
    if own.as_fitted is not None:
        correction += (unmoved - value(own.as_fitted, None)).real
    weight = leaving_weight(block.payoffs.grid, own, None)
    return correction + weight[:, None] * block.rounded_away(treated)
