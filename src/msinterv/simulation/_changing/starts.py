"""When treatment starts under a strategy, for subjects who are followed step by step."""

from collections.abc import Iterator
from typing import Any, Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.times import TOLERANCE
from msinterv.contracts.rule import TRIGGER_TIME, Rule, checked_deadline, checked_hazard, triggered
from msinterv.errors import DataError
from msinterv.simulation._changing.process import Process, chances
from msinterv.simulation._observed import is_confounded
from msinterv.simulation._rates import Columns, Rate, take

_TREATMENT = ("untreated", "treated")
_PROBES = np.array([1e-6, 0.381966, 1 - 1e-6])


@attrs.frozen(eq=False)
class Starts:
    """A strategy for some subjects. Each array is `(subjects,)`, and is filled in place.

    Attributes
    ----------
    rules
        Each rule, with who follows it.
    planned
        A start that was drawn at baseline, or NaN. With no rule either, treatment is as observed.
    sustained
        Who is kept on treatment.
    """

    process: Process
    rules: list[tuple[Rule, Bools]]
    planned: Floats
    sustained: Bools
    trigger_time: Floats

    @classmethod
    def as_observed(cls, process: Process, n: int) -> Self:
        return cls(process, [], np.full(n, np.nan), np.zeros(n, dtype=bool), np.full(n, np.inf))

    def named_times(self) -> Floats:
        """When a rule changes, in order, and then infinity."""
        return np.unique([np.inf, *(time for rule, _ in self.rules for time in rule.grid_times())])

    def times(
        self, rows: Ints, own: Columns, start: Floats, limit: Floats, level: Floats
    ) -> Floats:
        """When each would start if nothing changed. A start after `limit` may be infinite."""
        world = self.process.world
        found = self.planned[rows]
        for rule, among, values in self._by_rule(rows, own, start):
            found[among] = self._under_rule(rule, values, start[among], limit[among], level[among])
        rest = np.flatnonzero(np.isnan(found))
        found[rest] = world.rates[_TREATMENT].first_passage(
            level[rest], limit[rest], take(own, rest), world.end, start[rest]
        )
        return found

    def chances(self, rows: Ints, own: Columns, period: int) -> Floats:
        """Each one's probability of starting in this period."""
        natural = chances([self.process.world.rates[_TREATMENT]], period, own)[0]
        found = np.where(np.isnan(self.planned[rows]), natural, self.planned[rows] <= period)
        times = np.full(rows.size, float(period))
        for rule, among, values in self._by_rule(rows, own, times):
            observed = -np.log1p(-np.minimum(natural[among], 1 - 2.0**-53))
            hazard, due = self._ask(rule, values, observed[:, None], times[among, None])
            left = np.maximum(np.floor(due * (1 + TOLERANCE)) - period + 1, 1)
            found[among] = np.where(np.isfinite(due), 1 / left, -np.expm1(-hazard))[:, 0]
        return found

    def _by_rule(
        self, rows: Ints, own: Columns, times: Floats
    ) -> Iterator[tuple[Rule, Ints, Columns]]:
        """Each rule with its subjects' positions and values, once it has noted its trigger."""
        for rule, follows in self.rules:
            among = np.flatnonzero(follows[rows])
            if not among.size:
                continue
            values = take(own, among)
            if (met := triggered(rule, self.process.now(values))) is not None:
                first = np.minimum(
                    self.trigger_time[rows[among]], np.where(met, times[among], np.inf)
                )
                self.trigger_time[rows[among]] = values[TRIGGER_TIME] = first
            yield rule, among, values

    def _ask(
        self, rule: Rule, own: Columns, observed: Floats, times: Floats
    ) -> tuple[Floats, Floats]:
        """The rule's hazard and deadline. Every array is `(subjects, points)`."""
        values = take(own, np.arange(len(times)).repeat(times.shape[1]))
        now = self.process.now(values)
        if TRIGGER_TIME in values:
            now[TRIGGER_TIME] = values[TRIGGER_TIME]
        moments, observed = times.ravel(), observed.ravel()
        hazard = checked_hazard(rule, observed, moments, now)
        if is_confounded(self.process.world, _TREATMENT) and not np.array_equal(
            hazard, checked_hazard(rule, observed + 1, moments, now)
        ):
            raise DataError(
                f"{type(rule).__name__} uses the observed treatment hazard, which is not known "
                "here: it depends on a latent variable. Make that variable a covariate, or choose "
                "a strategy such as NeverTreat, TreatUniformly, TreatWhen or a window."
            )
        due = checked_deadline(rule, moments, now)
        due = np.full(moments.size, np.inf) if due is None else due
        return hazard.reshape(times.shape), due.reshape(times.shape)

    def _under_rule(
        self, rule: Rule, own: Columns, start: Floats, limit: Floats, level: Floats
    ) -> Floats:
        """In closed form where the hazard or the deadline stands still, and else by integration."""
        world = self.process.world
        natural = world.rates[_TREATMENT]
        probes = start[:, None] + (limit - start)[:, None] * _PROBES
        hazard, due = self._ask(rule, own, natural.at(probes, own), probes)
        bound = np.isfinite(due[:, 0])
        with np.errstate(divide="ignore", invalid="ignore"):
            uniform = -np.expm1(-level) * np.maximum(due[:, 0] - start, 0)
            found = start + np.where(bound, uniform, level / hazard[:, 0])
        steady = (hazard == hazard[:, :1]).all(axis=1) & (not natural.varies)
        rest = np.flatnonzero(~((due == due[:, :1]).all(axis=1) & (bound | steady)))

        def rate(time: Floats, **columns: Any) -> Floats:
            values = {name: column[:, 0] for name, column in columns.items()}
            hazard, due = self._ask(rule, values, natural.at(time, values), time)
            return np.where(np.isfinite(due), 1 / np.maximum(due - time, 1e-100), hazard)

        found[rest] = Rate(
            f"treatment under {rule.describe()}", rate, ("time", *own)
        ).first_passage(level[rest], limit[rest], take(own, rest), world.end, start[rest])
        return found
