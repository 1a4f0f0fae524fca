"""The fit that boosting starts from: a relative risk times a baseline that all subjects share."""

import abc
from collections.abc import Callable
from typing import Self

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Floats


class Start(abc.ABC):
    """A proportional hazard, which can be integrated over any subject's own interval of time."""

    @property
    @abc.abstractmethod
    def hazard(self) -> msi.Hazard:
        """The fit itself."""

    @abc.abstractmethod
    def through(self, times: Floats) -> Floats:
        """The cumulative baseline up to and including each time."""

    @abc.abstractmethod
    def before(self, times: Floats) -> Floats:
        """The cumulative baseline up to but not including each time."""

    @abc.abstractmethod
    def risk(self, covariates: pd.DataFrame) -> Callable[[Floats], Floats]:
        """From these subjects' entry times to their relative risks, both `(subjects,)`."""

    def reproduces_fit(self, stays: msi.Stays) -> bool:
        """Whether risk times baseline gives the fit back, on a spread of stays and times."""
        some = stays.take(np.linspace(0, len(stays) - 1, min(len(stays), 200)).astype(np.intp))
        times = np.quantile(stays.exit, np.linspace(0, 1, 24))
        entry = some.entry[:, None]
        baseline = np.where(times >= entry, self.through(times) - self.before(entry), 0.0)
        product = self.risk(some.covariates)(some.entry)[:, None] * baseline
        fitted = self.hazard.cumulative(some.covariates, some.entry, times)
        return bool(np.allclose(np.exp(-product), np.exp(-fitted), rtol=0, atol=1e-6))


@attrs.frozen
class ConstantStart(Start, msi.Hazard):
    """One rate for everyone. Being at risk at a time counts for one `resolution` of exposure."""

    rate: float
    resolution: float

    @classmethod
    def of(cls, stays: msi.Stays) -> Self:
        """The maximum-likelihood rate, for whole days as for continuous times."""
        # These were still at risk at the time of their exit.
        passed = ~(stays.event | stays.preempted)
        survived = (stays.weights * (stays.exit - stays.entry + passed * stays.resolution)).sum()
        events = stays.weights[stays.event].sum()
        jump = np.log1p(events * stays.resolution / survived) if survived else msi.CERTAIN
        return cls(float(jump / stays.resolution), stays.resolution)

    @property
    def hazard(self) -> msi.Hazard:
        return self

    def through(self, times: Floats) -> Floats:
        return self.rate * (times + self.resolution)

    def before(self, times: Floats) -> Floats:
        return self.rate * times

    def risk(self, covariates: pd.DataFrame) -> Callable[[Floats], Floats]:
        return np.ones_like

    def cumulative(self, covariates: pd.DataFrame, entry: Floats, times: Floats) -> Floats:
        elapsed = times - entry[:, None]
        return self.rate * (elapsed + self.resolution) * (elapsed >= 0)


@attrs.frozen(eq=False)
class FittedStart(Start):
    """Another learner's fit, whose baseline jumps at the event `times`."""

    fit: msi.Hazard
    times: Floats
    baseline: Floats  # (jumps + 1,): 0, then the cumulative baseline at each time

    @classmethod
    def of(cls, fit: msi.Hazard, stays: msi.Stays) -> Self:
        """Take the hazard of the first stay to enter as the baseline."""
        times = np.unique(stays.exit[stays.event])
        first = [int(stays.entry.argmin())]
        baseline = fit.cumulative(stays.covariates.iloc[first], stays.entry[first], times)[0]
        return cls(fit, times, np.append(0.0, baseline))

    @property
    def hazard(self) -> msi.Hazard:
        return self.fit

    def through(self, times: Floats) -> Floats:
        return self.baseline[self.times.searchsorted(times, side="right")]

    def before(self, times: Floats) -> Floats:
        return self.baseline[self.times.searchsorted(times)]

    def risk(self, covariates: pd.DataFrame) -> Callable[[Floats], Floats]:
        cumulative = self.fit.for_subjects(covariates)

        def at(entry: Floats) -> Floats:
            baseline = self.baseline[-1] - self.before(entry)
            return cumulative(entry, self.times[-1:])[:, 0] / np.where(baseline > 0, baseline, 1.0)

        return at
