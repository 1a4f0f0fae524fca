import attrs
import numpy as np

import msinterv as msi


@attrs.frozen
class DiscountedLifeYears(msi.Estimand):
    """The time alive up to the report time, discounted at `rate` for each unit of time."""

    rate: float = attrs.field(default=0.03, validator=attrs.validators.gt(0))

    def rewards(self, model, outcome):
        alive = dict.fromkeys(model.transient, 1.0)
        return msi.Rewards(label="Discounted life-years", per_time=alive, clock=self.clock)

    def clock(self, times):
        """The present value of living from 0 to each time."""
        return -np.expm1(-self.rate * times) / self.rate
