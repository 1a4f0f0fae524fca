"""A quick stand-in for a strategy that is followed along the history."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv._util.frames import copied_rows
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.rule import TRIGGER_TIME, Rule, checked_deadline, checked_hazard, triggered
from msinterv.contracts.transform import is_plain_rule, parts


@attrs.frozen
class AtBaseline(Intervention):
    """Rules as the recursion takes them, with the covariates held at their first values.

    `step` is the data's smallest gap between two times.
    """

    rule: Intervention
    step: float

    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        changed = np.empty_like(untreated)
        for part, rows in parts(self.rule, covariates):
            given = untreated[rows], times, covariates.iloc[rows]
            if isinstance(part, Rule) and is_plain_rule(part):
                changed[rows] = self._in_steps(part, *given)
            else:
                changed[rows] = part.transform(*given)
        return changed

    def _in_steps(
        self, rule: Rule, untreated: Floats, times: Floats, covariates: pd.DataFrame
    ) -> Floats:
        """Unlike `Rule.transform`, this starts those who are due at a time at that very time."""
        now = copied_rows(covariates, np.arange(len(covariates)).repeat(times.size))
        if (met := triggered(rule, now)) is not None:
            now[TRIGGER_TIME] = np.where(met, 0.0, np.inf)
        at = np.tile(times, len(covariates))
        widths = np.tile(np.diff(times, append=times[-1] + self.step), len(covariates)).clip(1e-12)
        jumps = np.diff(-np.log(untreated), prepend=0.0).ravel().clip(0)
        staying = np.exp(-widths * checked_hazard(rule, jumps / widths, at, now))
        if (due := checked_deadline(rule, at, now)) is not None:
            share = np.where(at < due, widths / (np.abs(due - at) + self.step), 1.0).clip(max=1)
            staying = np.where(np.isfinite(due), 1 - share, staying)
        return staying.reshape(untreated.shape).cumprod(axis=1)

    def grid_times(self) -> Sequence[float]:
        return self.rule.grid_times()

    @property
    def has_influence_function(self) -> bool:
        return False
