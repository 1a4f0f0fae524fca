"""The contract for rules: interventions that look at the covariates as they are now."""

import abc

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, ratio
from msinterv._util.frames import copied_rows
from msinterv.contracts.intervention import Intervention
from msinterv.errors import PluginError

TRIGGER_TIME = "trigger_time"


class Rule(Intervention):
    """Start treatment at a rate that depends on the present. Only `hazard` has to be written.

    Each method is asked about many moments at once, each of one subject who is still untreated.
    `times` is `(moments,)`. `now` has a row for each, with the baseline covariates and the latest
    values of those that change. Name any time at which the rule changes in `grid_times`.
    """

    @abc.abstractmethod
    def hazard(self, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
        """`(moments,)`: the hazard of starting treatment under the rule, from 0 up.

        `observed` is the fitted hazard in the data, for a unit of time. The answer may depend on
        it smoothly, or not at all. In a period, a hazard h is the probability 1 - exp(-h).
        """

    def trigger(self, now: pd.DataFrame) -> Bools | None:
        """`(moments,)`: a condition that the rule remembers, if it has one.

        The other methods find in `now["trigger_time"]` when it first held: infinity until then.
        """
        return None

    def deadline(self, times: Floats, now: pd.DataFrame) -> Floats | None:
        """`(moments,)`: the time by which treatment must start, or infinity.

        A finite one replaces `hazard`: the start is uniform over the time left, its end included.
        """
        return None

    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        """The rule for covariates that never change, with time running on between the steps."""
        begins, widths = np.append(0.0, times[:-1]), np.diff(times, prepend=0.0)
        now = copied_rows(covariates, np.arange(len(covariates)).repeat(times.size))
        if (met := triggered(self, now)) is not None:
            now[TRIGGER_TIME] = np.where(met, 0.0, np.inf)
        begins, widths = (np.tile(each, len(covariates)) for each in (begins, widths))
        spans = np.where(widths > 0, widths, 1.0)
        jumps = np.diff(-np.log(np.maximum(untreated, 1e-300)), prepend=0.0).ravel().clip(0)
        staying = np.exp(-spans * checked_hazard(self, jumps / spans, begins + widths / 2, now))
        if (due := checked_deadline(self, begins + widths / 2, now)) is not None:
            left = np.where(np.isfinite(due), due - begins, 0.0)
            staying = np.where(np.isfinite(due), (1 - ratio(widths, left, 1.0)).clip(0), staying)
        return staying.reshape(untreated.shape).cumprod(axis=1)


def _one_each(rule: Rule, method: str, answer: object, moments: int) -> Floats:
    try:
        values = np.broadcast_to(np.asarray(answer, dtype=float), moments)
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if not (values >= 0).all():
        raise PluginError(
            f"The rule {type(rule).__name__} must return from `{method}` one value for each row of "
            "`now`, none of them missing or negative."
        )
    return values


def checked_hazard(rule: Rule, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
    """`rule.hazard`, or an error that names the rule."""
    answer = rule.hazard(observed.copy(), times.copy(), now.copy(deep=False))
    return _one_each(rule, "hazard", answer, times.size)


def checked_deadline(rule: Rule, times: Floats, now: pd.DataFrame) -> Floats | None:
    """`rule.deadline`, or an error that names the rule."""
    answer = rule.deadline(times.copy(), now.copy(deep=False))
    return None if answer is None else _one_each(rule, "deadline", answer, times.size)


def triggered(rule: Rule, now: pd.DataFrame) -> Bools | None:
    """`rule.trigger`, or an error that names the rule."""
    answer = rule.trigger(now.copy(deep=False))
    return None if answer is None else _one_each(rule, "trigger", answer, len(now)) > 0
