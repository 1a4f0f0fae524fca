import attrs

import msinterv as msi


@attrs.frozen
class ScaleOdds(msi.Intervention):
    """Multiply the odds of having started treatment, by every time, by `factor`."""

    factor: float = attrs.field(default=2.0, validator=attrs.validators.gt(0))

    def transform(self, untreated, times, covariates):
        return untreated / (untreated + self.factor * (1 - untreated))
