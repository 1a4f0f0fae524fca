"""Newton's method for a logit link, for several outcomes at once."""

from typing import Any, Protocol

import numpy as np

from msinterv_learners.arrays import Floats, Ints

# A fit has converged once a step promises less than this rise in the mean log-likelihood.
_LEAST_RISE = 1e-10
_MOST_STEPS = 200
# The curvature grows at most e-fold for a unit of logit, so a shorter Newton's step always gains.
_SAFE_CHANGE = 1.75


class Likelihood(Protocol):
    """The penalised likelihood of each outcome. Coefficients and steps are `(times, columns)`."""

    def newton_step(self, current: Floats, times: Ints) -> tuple[Floats, Floats]:
        """The gradient and Newton's step, for the outcomes at these positions."""

    def largest_change(self, step: Floats) -> Floats:
        """`(times,)`: a bound on how far the step moves any subject's logit."""


def maximise(likelihood: Likelihood, start: Floats, gradient: Floats, step: Floats) -> Floats:
    """The coefficients at the maximum, by Newton's method with step halving.

    It is given the `gradient` and the `step` at the `start`. Outcomes are `active` until they
    converge.
    """
    found, current, active = start.copy(), start, np.arange(len(start))
    for _ in range(_MOST_STEPS if active.size else 0):
        rise, change = (step * gradient).sum(axis=1), likelihood.largest_change(step)
        if (converged := rise <= _LEAST_RISE).any():
            found[active] = current + step * (change <= _SAFE_CHANGE)[:, None]
            if converged.all():
                return found
            active, current, gradient, step, rise, change = (
                each[~converged] for each in (active, current, gradient, step, rise, change)
            )
        tried = current + step
        new: Any = tried, *likelihood.newton_step(tried, active)
        if change.max() > _SAFE_CHANGE:
            # Before its peak along the step, the likelihood gains at least `gain`. After it, it
            # loses at most the slope at the step's end.
            gain, fall = rise * np.log1p(change) / (2 * change), -(step * new[1]).sum(axis=1)
            if not (taken := (change <= _SAFE_CHANGE) | (fall <= gain)).all():
                new = np.where(taken[:, None], new, (current, gradient, step / 2))
        current, gradient, step = new
    found[active] = current
    return found


def mean_correction(intercepts: Floats, gradient: Floats, step: Floats) -> Floats:
    """`(times,)`: what to add to all logits in the first step from the `intercepts` alone.

    Slopes move the mean of the fitted values. This undoes that if the columns are normal, and
    saves about one step in five. A large shift would be far off for other columns.
    """
    return (np.sinh(intercepts.clip(-20, 20)) * (gradient * step).sum(axis=1)).clip(-1, 1)
