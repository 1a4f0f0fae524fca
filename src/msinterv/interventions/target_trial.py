"""When a target trial starts treatment: grace periods and thresholds."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats
from msinterv._util.times import as_time
from msinterv.contracts.conditions import Condition, check_condition, holds, in_words
from msinterv.contracts.intervention import Wording
from msinterv.contracts.rule import TRIGGER_TIME, Rule
from msinterv.errors import DataError
from msinterv.interventions.validators import finite
from msinterv.interventions.windows import TreatInWindow


@attrs.frozen
class TreatUniformly(Rule):
    """Treatment starts at a time drawn uniformly from `start` to `end`, both included."""

    start: float = attrs.field(converter=as_time, validator=finite)
    end: float = attrs.field(converter=as_time, validator=finite)

    def __attrs_post_init__(self) -> None:
        if self.start > self.end:
            raise DataError(f"TreatUniformly: end={self.end:g} is before start={self.start:g}.")

    def hazard(self, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
        return np.zeros_like(observed)

    def deadline(self, times: Floats, now: pd.DataFrame) -> Floats:
        return np.where(times >= self.start, self.end, np.inf)

    def grid_times(self) -> Sequence[float]:
        return self.start, self.end

    def check_data(
        self, treatment_times: Floats, follow_up: float, covariates: pd.DataFrame
    ) -> Sequence[str]:
        window = TreatInWindow.between(self.start, self.end, tau=self.end)
        return window.check_data(treatment_times, follow_up, covariates)

    def phrased(self, words: Wording) -> str:
        return f"{words.starts} uniformly between times {self.start:g} and {self.end:g}"


@attrs.frozen
class TreatBy(Rule):
    """A grace period: treatment starts as observed, and by `time` at the latest.

    Parameters
    ----------
    time
        The end of the grace period. In period data, those still untreated start in this period.
    last
        Those still untreated this long before `time` start uniformly over what is left. Continuous
        times need it, because nobody is seen to start at exactly the deadline.
    """

    time: float = attrs.field(converter=as_time, validator=finite)
    last: float = attrs.field(default=0.0, converter=as_time, validator=finite)

    def __attrs_post_init__(self) -> None:
        if self.last > self.time:
            raise DataError(f"TreatBy: last={self.last:g} is longer than time={self.time:g}.")

    def hazard(self, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
        return observed

    def deadline(self, times: Floats, now: pd.DataFrame) -> Floats:
        return np.where(times >= (self.time - self.last) * (1 - 1e-11), self.time, np.inf)

    def grid_times(self) -> Sequence[float]:
        return self.time - self.last, self.time

    def phrased(self, words: Wording) -> str:
        if not self.time:
            return f"{words.starts} at time 0"
        if not self.last:
            return f"{words.starts} as observed, and at time {self.time:g} at the latest"
        return (
            f"{words.starts} as observed until time {self.time - self.last:g}, and for the rest "
            f"uniformly from then to {self.time:g}"
        )


@attrs.frozen
class TreatWhen(Rule):
    """Treatment starts only once a condition has held, and then uniformly `within` some time.

    Parameters
    ----------
    condition
        Text such as `"cd4 < 350"`, or a function from the current covariates to one boolean a row.
        It may look at that row alone. The grace period runs on if it ceases to hold.
    within
        The grace period, both ends included. In period data 0 means in that very period.

    Notes
    -----
    Text may hold comparisons, `in`, `and`, `or`, `not` and arithmetic, as in `DataFrame.eval`. It
    may call mathematical functions and methods that act on each row alone, as in `log(rna) > 9` or
    `code.str.startswith('I2')`. A name with spaces goes in backticks. Any other method is refused,
    and so is a level that the covariate does not have.
    """

    condition: Condition = attrs.field(validator=check_condition)
    within: float = attrs.field(default=0.0, converter=as_time, validator=finite)

    def trigger(self, now: pd.DataFrame) -> Bools:
        return holds(self.condition, now, self)

    def hazard(self, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
        return np.zeros_like(observed)

    def deadline(self, times: Floats, now: pd.DataFrame) -> Floats:
        return now[TRIGGER_TIME].to_numpy() + self.within

    def check_data(
        self, treatment_times: Floats, follow_up: float, covariates: pd.DataFrame
    ) -> Sequence[str]:
        if self.within <= follow_up:
            return []
        return [
            f"The grace period of {self.within:g} is longer than all follow-up, which ends at "
            f"{follow_up:g}, so at most {follow_up / self.within:.0%} of those who meet the "
            "condition start in time. Check that it is in the data's unit of time."
        ]

    def phrased(self, words: Wording) -> str:
        delay = f"uniformly within {self.within:g} of" if self.within else "at"
        condition = in_words(self.condition)
        return f"{words.starts} {delay} the first time that {condition} holds, and not before"
