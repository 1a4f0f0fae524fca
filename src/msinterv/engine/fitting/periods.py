"""Fitting a hazard that does not act at the time of entry, as when treatment comes last in a tie.

A learner's subjects are at risk from entry to exit, both included. So the interval that ends at a
time is shown to it under the time at which it begins: (k, k + 1] is period k. Someone treated at k
is then at risk from period k on, `entry` is still the time of treatment, and no learner need know.
"""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.learner import Hazard, Stays
from msinterv.engine.prediction import from_zero


@attrs.frozen(eq=False)
class Periods:
    """The learner's clock. `observed` are the distinct times from 0, at least a `step` apart."""

    observed: Floats
    step: float

    def ending_at(self, times: Floats) -> Floats:
        """The periods that end at these times. They are negative before the first has ended."""
        before = self.observed.searchsorted(times, side="right") - 2
        # Rounding error must not take a period's start below the time before it.
        return np.maximum(times - self.step, np.where(before < 0, -np.inf, self.observed[before]))

    def first_after(self, entry: Floats) -> Floats:
        """`entry`, unless it falls within a period, which then counts from its start."""
        after = self.observed.searchsorted(entry, side="right")
        following = self.ending_at(self.observed.take(after, mode="clip"))
        return np.where(after < self.observed.size, np.minimum(entry, following), entry)

    def shown(self, stays: Stays) -> Stays:
        """The stays on this clock. One that ends as it begins is never at risk."""
        entry, exit = self.first_after(stays.entry), self.ending_at(stays.exit)
        event = stays.event & (stays.exit > stays.entry)
        preempted = stays.preempted | ((exit < entry) & ~event)
        return attrs.evolve(
            stays, entry=entry, exit=np.maximum(exit, entry), event=event, preempted=preempted
        )


@attrs.frozen(eq=False, repr=False)
class ByPeriod(Hazard):
    """A hazard that was fitted by period, on the data's own clock. It is 0 at entry itself."""

    fitted: Hazard
    periods: Periods

    def cumulative(self, covariates: pd.DataFrame, entry: Floats, times: Floats) -> Floats:
        return self.for_subjects(covariates)(entry, times)

    def for_subjects(self, covariates: pd.DataFrame) -> Callable[[Floats, Floats], Floats]:
        curves, periods = self.fitted.for_subjects(covariates), self.periods
        return lambda entry, times: from_zero(
            curves, periods.first_after(entry), periods.ending_at(times)
        )

    def proportional(self, covariates: pd.DataFrame) -> tuple[Floats, Ints] | None:
        return self.fitted.proportional(covariates)

    @property
    def notes(self) -> Sequence[str]:
        return self.fitted.notes

    @property
    def converged(self) -> bool:
        return self.fitted.converged

    def summary(self) -> pd.DataFrame:
        return self.fitted.summary()

    def __getattr__(self, name: str) -> Any:
        # Users read a fit's own attributes, such as its coefficients, from `WorkingModel.fits`.
        if name == "fitted" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.fitted, name)

    def __repr__(self) -> str:
        return repr(self.fitted)
