"""The strategies of target trials: grace periods, thresholds, and treatment that is kept up."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.times import as_time
from msinterv.contracts import registry
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.rule import TRIGGER_TIME, Rule
from msinterv.contracts.transform import for_data
from msinterv.errors import DataError, unknown_name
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

    def describe(self) -> str:
        return f"Treatment starts uniformly between times {self.start:g} and {self.end:g}"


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

    def describe(self) -> str:
        if not self.time:
            return "Treatment starts at time 0"
        if not self.last:
            return f"Treatment starts as observed, and at time {self.time:g} at the latest"
        return (
            f"Treatment starts as observed until time {self.time - self.last:g}, and for the rest "
            f"uniformly from then to {self.time:g}"
        )


@attrs.frozen
class TreatWhen(Rule):
    """Treatment starts only once a condition has held, and then uniformly `within` some time.

    Parameters
    ----------
    condition
        Text such as `"cd4 < 350"`, as `DataFrame.eval` reads it, or a function from the current
        covariates to one boolean a row. The grace period runs on if it ceases to hold.
    within
        The grace period, both ends included. In period data 0 means in that very period.
    """

    condition: str | Callable[[pd.DataFrame], Any]
    within: float = attrs.field(default=0.0, converter=as_time, validator=finite)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.condition, str) and not callable(self.condition):
            raise DataError(
                f'TreatWhen: the condition must be text such as "cd4 < 350", or a function of the '
                f"current covariates; not a {type(self.condition).__name__}."
            )

    def trigger(self, now: pd.DataFrame) -> Bools:
        condition, problem = self.condition, ""
        try:
            if isinstance(condition, str):
                met = now.eval(condition, engine="python", local_dict={}, global_dict={})
            else:
                met = condition(now)
        except (KeyError, NameError) as error:
            name = str(error.args[0]).removeprefix("name '").removesuffix("' is not defined")
            problem = unknown_name("covariate", name, now.columns)
        except (SyntaxError, TypeError, ValueError, AttributeError) as error:
            problem = f"{type(error).__name__}: {error}"
        else:
            if np.shape(met) == (len(now),) and np.asarray(met).dtype == bool:
                return np.asarray(met)
            problem = 'It must give true or false for each row, as "cd4 < 350" does.'
        raise DataError(f"TreatWhen cannot use {self._words}. {problem}")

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

    @property
    def _words(self) -> str:
        return self.condition if isinstance(self.condition, str) else "the condition"

    def describe(self) -> str:
        delay = f"uniformly within {self.within:g} of" if self.within else "at"
        return f"Treatment starts {delay} the first time that {self._words} holds, and not before"


def _intervention(choice: Intervention | str) -> Intervention:
    return registry.resolve("intervention", Intervention, choice)


@attrs.frozen
class Sustained(Intervention):
    """Treatment starts as under `intervention`, and nobody who has started stops."""

    intervention: Intervention = attrs.field(converter=_intervention)

    prevents_stopping = True

    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        return self.intervention.transform(untreated, times, covariates)

    def split_subjects(self, covariates: pd.DataFrame) -> Sequence[tuple[Intervention, Ints]]:
        return [(self.intervention, np.arange(len(covariates)))]

    def leaves_alone(self, covariates: pd.DataFrame) -> Bools:
        return self.intervention.leaves_alone(covariates)

    def adherence(
        self, untreated: Floats, times: Floats, covariates: pd.DataFrame
    ) -> Floats | None:
        return self.intervention.adherence(untreated, times, covariates)

    def grid_times(self) -> Sequence[float]:
        return self.intervention.grid_times()

    def check_data(
        self, treatment_times: Floats, follow_up: float, covariates: pd.DataFrame
    ) -> Sequence[str]:
        return self.intervention.check_data(treatment_times, follow_up, covariates)

    def for_data(self, treatment_times: Floats, covariates: pd.DataFrame) -> Intervention:
        return Sustained(for_data(self.intervention, treatment_times, covariates))

    @property
    def has_influence_function(self) -> bool:
        return self.intervention.has_influence_function

    def describe(self) -> str:
        return f"{self.intervention.describe()}; once started, it never stops"
