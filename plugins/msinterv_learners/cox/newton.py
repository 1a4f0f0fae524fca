"""Newton's method on the partial likelihood, which tells a maximum from a plateau."""

from collections.abc import Iterator

import attrs
import numpy as np

from msinterv_learners.arrays import Floats
from msinterv_learners.cox.likelihood import Information, Likelihood, Point

_ITERATIONS = 60
_HALVINGS = 30


@attrs.frozen(eq=False)
class Solution:
    """Where Newton's method stopped. It has not `converged` if it found no maximum.

    The `information` is the likelihood's own, without the penalty.
    """

    coefficients: Floats
    information: Information
    converged: bool


def _steps(likelihood: Likelihood, point: Point, step: Floats) -> Iterator[Floats]:
    """The steps to try: any that should beat Newton's, then that, its half and so on."""
    if (better_step := point.information.better_step(step)) is not None:
        yield better_step
    # For a rare level with a large effect, a full step would leap far past the maximum.
    step = step * min(
        1.0, (20 + likelihood.largest_linear(point.coefficients)) / likelihood.largest_linear(step)
    )
    for _ in range(_HALVINGS):
        yield step
        step = step / 2


def _line_search(
    likelihood: Likelihood, point: Point, newton: Floats, ridge: Floats
) -> Point | None:
    """The end of the first step that does not go downhill."""
    floor = point.value - ridge @ point.coefficients**2 / 2 - 1e-11 * (1 + abs(point.value))
    for step in _steps(likelihood, point, newton):
        trial = likelihood.at(point.coefficients + step)
        if trial is not None and trial.value - ridge @ trial.coefficients**2 / 2 >= floor:
            return trial
    return None


def maximise(likelihood: Likelihood, point: Point, ridge: Floats) -> Solution:
    """Maximise the log-likelihood less `ridge @ coefficients**2 / 2`, for standardised columns."""
    if likelihood.is_known_separated(ridge):
        return Solution(point.coefficients, point.information, False)
    for _ in range(_ITERATIONS):
        coefficients = point.coefficients
        score = point.score - ridge * coefficients
        try:
            step = point.information.solve(ridge, score)
        except np.linalg.LinAlgError:
            break
        size = (np.abs(step) / (1 + np.abs(coefficients))).max()
        # Under separation the likelihood levels off while the steps stay long.
        if not np.isfinite(size) or (score @ step < 1e-10 and size > 1e-3):
            break
        if size < 1e-6:
            return Solution(coefficients + step, point.information, True)
        trial = _line_search(likelihood, point, step, ridge)
        if trial is None:
            break
        point = trial
        if point.smallest < 1e-100:
            break
    return Solution(point.coefficients, point.information, False)
