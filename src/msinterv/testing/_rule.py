"""The contract test for rules, which `check_intervention` runs on them."""

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv._util.frames import copied_rows
from msinterv.contracts.rule import TRIGGER_TIME, Rule, checked_deadline, checked_hazard, triggered
from msinterv.testing._shared import require, sent_to_a_worker

_TIMES = 200
_NUDGE = 1e-4


def check_rule(rule: Rule, covariates: pd.DataFrame, end: float) -> None:
    """Ask about each row of `covariates` at many times up to `end`."""
    subjects, random = len(covariates), np.random.default_rng(0)
    now = copied_rows(covariates, np.arange(subjects).repeat(_TIMES))
    times = np.tile(np.linspace(0, end, _TIMES), subjects)
    observed = random.uniform(0.1, 3, subjects).repeat(_TIMES) / end
    answers = _answers(rule, observed, times, now)
    require(
        np.array_equal(answers, _answers(sent_to_a_worker(rule, "it"), observed, times, now))
        and np.array_equal(answers, _answers(rule, observed, times, now)),
        "gives different answers when it is asked twice. Return a hazard, not a draw.",
    )
    every = np.arange(times.size)
    for rows in (every[::-7], *every.reshape(subjects, _TIMES)[:8, ::9]):
        some = _answers(rule, observed[rows], times[rows], copied_rows(now, rows))
        require(
            np.allclose(some, answers[:, rows], rtol=1e-10, atol=0),
            "gives an answer that depends on the other rows. It is asked about many subjects at "
            "once, so compute a mean or a cut-off beforehand, and use `trigger` for memory.",
        )

    def hazard(factor: float) -> Floats:
        return _answers(rule, factor * observed, times, now)[0].clip(max=1e6 / end)

    down, here, up = map(hazard, (1 - _NUDGE, 1.0, 1 + _NUDGE))
    # A step function has the slope 0 nearly everywhere, so only a large change shows it.
    steps = (up == down) & (hazard(2.0) != here) & (hazard(0.5) != here)
    require(
        not steps.any()
        and (np.abs(up - 2 * here + down) <= 1e-2 * _NUDGE * (here + observed)).all(),
        "is not a smooth function of `observed`, so its standard errors would be wrong. Avoid "
        "rounding, thresholds and single precision.",
    )
    named = np.asarray(rule.grid_times(), dtype=float)
    for values in (here, np.isfinite(answers[1]).astype(float)):
        _check_jump_times(values.reshape(subjects, _TIMES), times[:_TIMES], named)


def _answers(rule: Rule, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
    """`(3, moments)`: the hazard, the deadline and whether the trigger holds."""
    met = triggered(rule, now)
    if met is not None:
        now = now.assign(**{TRIGGER_TIME: np.where(met, 0.0, np.inf)})
    due = checked_deadline(rule, times, now)
    return np.array(
        [
            checked_hazard(rule, observed, times, now),
            np.full(times.size, np.inf) if due is None else due,
            np.zeros(times.size) if met is None else met,
        ]
    )


def _check_jump_times(values: Floats, times: Floats, named: Floats) -> None:
    """`values` is `(subjects, times)`, and may jump only at the `named` times."""
    change = np.abs(np.diff(values))
    around = np.maximum(np.roll(change, 1, axis=1), np.roll(change, -1, axis=1))
    jumps = (change > 10 * around) & (change > 0.05 * values.max(axis=1, keepdims=True))
    for at in np.flatnonzero(jumps.any(axis=0)):
        require(
            ((times[at] - 1e-9 * times[-1] <= named) & (named <= times[at + 1] * (1 + 1e-9))).any(),
            f"changes at once near time {times[at + 1]:.3g}. Name that time in `grid_times`.",
        )
