"""A rule on one move: the time at which it is made, or its odds in a period."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from msinterv._util.arrays import Floats
from msinterv._util.times import TOLERANCE
from msinterv.contracts.rule import TRIGGER_TIME, Rule, checked_deadline, checked_hazard
from msinterv.errors import DataError
from msinterv.simulation._changing.process import Process
from msinterv.simulation._rates import Columns, Rate, take

SINCE = "start"
"""The column with the time of the last change of treatment. No covariate can have this name."""

_PROBES = np.array([1e-6, 0.381966, 1 - 1e-6])
# In continuous time, time zero is treated as a period of this length. A rule that scales the
# observed hazard then acts on the first treatment, and a finite hazard of its own does not.
_INSTANT = 2.0**-40
# The odds of a move that is due, far above those of the largest hazard.
_CERTAIN, _LARGEST_HAZARD = 1e300, 600


@attrs.frozen(eq=False)
class RuleOnMove:
    """A strategy's rule for one move, with the `rates` that give the move's observed hazard.

    The methods take columns that include `SINCE`, and `TRIGGER_TIME` if the rule has a trigger.
    On a graph, the rule's own times count from `SINCE`.
    """

    process: Process
    rule: Rule
    rates: Sequence[Rate]

    def odds(self, columns: Columns, observed: Floats, period: int) -> Floats:
        """`(subjects,)`: the odds of the move against no move in a period, under the rule."""
        length = 1.0 if self.process.in_periods else _INSTANT
        times = np.full((observed.size, 1), float(period))
        hazard, due = self._hazard_and_deadline(
            columns, np.log1p(observed)[:, None] / length, times
        )
        later = np.floor(due * (1 + TOLERANCE) / length) - period
        uniform = 1 / np.maximum(later, 1 / _CERTAIN)
        free = np.expm1(np.minimum(hazard * length, _LARGEST_HAZARD))
        return np.where(np.isfinite(due), uniform, free)[:, 0]

    def first_passage(
        self, threshold: Floats, limit: Floats, columns: Columns, start: Floats
    ) -> Floats:
        """`(subjects,)`: when the rule's cumulative hazard from `start` reaches `threshold`.

        A constant hazard or a fixed deadline has a closed form. Anything else is integrated.
        """
        (natural,) = self.rates
        probes = start[:, None] + (limit - start)[:, None] * _PROBES
        hazard, due = self._hazard_and_deadline(columns, natural.at(probes, columns), probes)
        bound = np.isfinite(due[:, 0])
        with np.errstate(divide="ignore", invalid="ignore"):
            uniform = -np.expm1(-threshold) * np.maximum(due[:, 0] - start, 0)
            found = start + np.where(bound, uniform, threshold / hazard[:, 0])
        steady = (hazard == hazard[:, :1]).all(axis=1) & (not natural.varies)
        rest = np.flatnonzero(~((due == due[:, :1]).all(axis=1) & (bound | steady)))

        def rate(time: Floats, **given: Any) -> Floats:
            values = {name: column[:, 0] for name, column in given.items()}
            hazard, due = self._hazard_and_deadline(values, natural.at(time, values), time)
            return np.where(np.isfinite(due), 1 / np.maximum(due - time, 1e-100), hazard)

        ruled = Rate(f"{natural.role} under {self.rule.describe()}", rate, ("time", *columns))
        found[rest] = ruled.first_passage(
            threshold[rest],
            limit[rest],
            take(columns, rest),
            self.process.mechanism.end,
            start[rest],
        )
        return found

    def _hazard_and_deadline(
        self, columns: Columns, observed: Floats, times: Floats
    ) -> tuple[Floats, Floats]:
        """The rule's hazard, and its deadline where that binds. All are `(subjects, points)`."""
        rule, latent = self.rule, self.process.mechanism.latent_names
        values = take(columns, np.arange(len(times)).repeat(times.shape[1]))
        now = self.process.now(values)
        zero = values[SINCE] if self.process.prescribing.on_graph else 0.0
        if TRIGGER_TIME in values:
            now[TRIGGER_TIME] = values[TRIGGER_TIME] - zero
        moments, observed = times.ravel() - zero, observed.ravel()
        hazard = checked_hazard(rule, observed, moments, now)
        confounded = any(latent.intersection(rate.arguments) for rate in self.rates)
        if confounded and (hazard != checked_hazard(rule, observed + 1, moments, now)).any():
            raise DataError(
                f"{type(rule).__name__} uses the observed treatment hazard, which is not known "
                "here: it depends on a latent variable. Make that variable a covariate, or choose "
                "a strategy such as NeverTreat, TreatUniformly, TreatWhen or a window."
            )
        due = checked_deadline(rule, moments, now)
        due = np.full(moments.size, np.inf) if due is None else due + zero
        due = np.where(due * (1 + TOLERANCE) >= values[SINCE], due, np.inf)
        return hazard.reshape(times.shape), due.reshape(times.shape)
