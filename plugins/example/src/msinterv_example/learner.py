import attrs
import numpy as np
import pandas as pd

import msinterv as msi


@attrs.frozen
class Exponential(msi.Learner):
    """A constant hazard: the events divided by the time at risk."""

    def fit(self, stays, seed):
        # A recorded time stands for a whole day (or month), and an event falls in its middle.
        last_day = stays.resolution * (~stays.preempted - stays.event / 2)
        at_risk = stays.exit - stays.entry + last_day
        rate = (stays.weights @ stays.event) / (stays.weights @ at_risk)
        return ConstantHazard(rate, stays.resolution)


@attrs.frozen
class ConstantHazard(msi.Hazard):
    rate: float
    resolution: float

    def cumulative(self, covariates, entry, times):
        elapsed = times - entry[:, None]
        return np.where(elapsed >= 0, self.rate * (elapsed + self.resolution), 0.0)

    def summary(self):
        return pd.DataFrame({"rate": [self.rate]})
