"""Interventions that scale, switch off or keep the treatment hazard."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, ratio
from msinterv._util.times import as_time
from msinterv.contracts.intervention import Wording
from msinterv.contracts.rule import Rule
from msinterv.interventions.validators import finite, non_negative


@attrs.frozen
class NaturalCourse(Rule):
    """No intervention: treatment starts as it did in the data."""

    is_natural_course = True

    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        return untreated

    def derivative(
        self, untreated: Floats, direction: Floats, times: Floats, covariates: pd.DataFrame
    ) -> Floats:
        return direction

    def hazard(self, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
        return observed

    def phrased(self, words: Wording) -> str:
        return f"{words.starts} as observed"

    def leaves_alone(self, covariates: pd.DataFrame) -> Bools:
        return np.ones(len(covariates), dtype=bool)


@attrs.frozen
class NeverTreat(Rule):
    """Nobody is ever treated."""

    never_treats = True

    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        return np.ones_like(untreated)

    def derivative(
        self, untreated: Floats, direction: Floats, times: Floats, covariates: pd.DataFrame
    ) -> Floats:
        return np.zeros_like(untreated)

    def hazard(self, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
        return np.zeros_like(observed)

    def phrased(self, words: Wording) -> str:
        return words.never_starts


@attrs.frozen
class ScaleHazard(Rule):
    """Multiply the treatment hazard by `factor`, so that G̃ = G ** factor."""

    factor: float = attrs.field(converter=float, validator=finite)

    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        return untreated**self.factor

    def derivative(
        self, untreated: Floats, direction: Floats, times: Floats, covariates: pd.DataFrame
    ) -> Floats:
        return self.factor * untreated**self.factor * ratio(direction, untreated, 0.0)

    def hazard(self, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
        return self.factor * observed

    def phrased(self, words: Wording) -> str:
        return f"{words.hazard} is multiplied by {self.factor:g}"


@attrs.frozen
class DelayUntil(Rule):
    """No treatment before `time`, and the observed treatment hazard from `time` on."""

    time: float = attrs.field(converter=as_time, validator=non_negative)

    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        first = int(np.searchsorted(times, self.time))
        if first == 0:
            return untreated
        return np.minimum(ratio(untreated, untreated[:, first - 1 : first], otherwise=1.0), 1.0)

    def derivative(
        self, untreated: Floats, direction: Floats, times: Floats, covariates: pd.DataFrame
    ) -> Floats:
        first = int(np.searchsorted(times, self.time))
        if first == 0:
            return direction
        relative = ratio(direction, untreated, 0.0)
        change = self.transform(untreated, times, covariates) * (
            relative - relative[:, first - 1 : first]
        )
        change[:, :first] = 0.0
        return change

    def grid_times(self) -> Sequence[float]:
        return (self.time,)

    def hazard(self, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
        return observed * (times >= self.time)

    def phrased(self, words: Wording) -> str:
        return f"{words.none} before time {self.time:g}, then as observed"


@attrs.frozen
class NoStartAfter(Rule):
    """Treatment starts as observed up to and including `time`, and never after it."""

    time: float = attrs.field(converter=as_time, validator=non_negative)

    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        last = np.searchsorted(times, self.time, side="right") - 1
        return untreated[:, np.minimum(np.arange(times.size), last)]

    def derivative(
        self, untreated: Floats, direction: Floats, times: Floats, covariates: pd.DataFrame
    ) -> Floats:
        return self.transform(direction, times, covariates)

    def grid_times(self) -> Sequence[float]:
        return (self.time,)

    def hazard(self, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
        return observed * (times <= self.time)

    def phrased(self, words: Wording) -> str:
        return f"{words.starts} as observed up to time {self.time:g}, and never after"


@attrs.frozen
class StopAfter(NoStartAfter):
    """Another name for `NoStartAfter`. It stops nobody's treatment: `Discontinue` does that."""
