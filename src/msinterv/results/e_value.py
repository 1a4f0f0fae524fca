"""How strong unmeasured confounding would have to be to explain a contrast away."""

from typing import Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv.display import journal
from msinterv.display.disclosure import Disclosure
from msinterv.display.labels import uncapitalised
from msinterv.display.printable import Printable
from msinterv.display.tables import Quantity
from msinterv.errors import MsintervWarning
from msinterv.inference import intervals
from msinterv.inference.hazard_ratio import any_cause, is_survival
from msinterv.results.design import population_lines
from msinterv.results.estimates import Estimates


def e_values(ratio: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Those of a ratio, and of its limit nearer to 1. An interval that holds 1 gives 1."""

    def of(values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            away = np.maximum(values, 1 / values)
        return np.asarray(away + np.sqrt(away * (away - 1)))

    return of(ratio), of(np.clip(1.0, lower, upper))


@attrs.frozen(eq=False, repr=False, kw_only=True)
class EValue(Printable):
    """The E-values of a contrast, from `Contrast.e_value`.

    An unmeasured confounder could explain a ratio away only if it were associated with both the
    strategy followed and the outcome, and with one of them by a risk ratio of at least the E-value,
    beyond the measured covariates.

    Attributes
    ----------
    warnings
        The contrast's.

    References
    ----------
    VanderWeele and Ding (2017), Sensitivity analysis in observational research: introducing the
    E-value, Annals of Internal Medicine 167.
    """

    warnings: tuple[MsintervWarning, ...]
    _quantity: Quantity
    _table: pd.DataFrame
    _population: list[str]
    tests_sensitivity = True

    @classmethod
    def of(cls, contrast: Estimates, source: Quantity, pair: tuple[str, str]) -> Self:
        """`source` is the quantity that the contrast compares."""
        influence, payoffs = contrast.influence, contrast.influence.analysis.targets.payoffs
        # A ratio of survivals is near 1 whenever the event is rare, however strong the effect.
        if influence.is_plain and is_survival(payoffs.rewards, payoffs.model):
            influence = influence.at(influence.times, rewards=any_cause(payoffs.model))
            source = attrs.evolve(source, label="Risk")
        scale, parts = influence.contrast_scale("ratio"), []
        for group, label in enumerate(influence.analysis.labels):
            curve = influence.contrast_summary(*pair, "ratio", group)
            found = intervals.columns(curve, scale, contrast.level, contrast.interval, False, 0)
            estimate, limit = e_values(found["estimate"], found["lower"], found["upper"])
            keys = {"intervention": " / ".join(pair)} | ({"group": label} if contrast.by else {})
            values = {"estimate": estimate, "limit": limit, "ratio": found["estimate"]}
            parts.append(pd.DataFrame({**keys, "time": contrast.times, **values}))
        table = pd.concat(parts, ignore_index=True)
        whom = population_lines(influence.analysis)
        return cls(warnings=contrast.warnings, quantity=source, table=table, population=whom)

    def to_frame(self) -> pd.DataFrame:
        """A row for each subgroup and time.

        `estimate` is the E-value of the `ratio`, and `limit` that of its confidence limit nearer 1.
        """
        return self._table.copy()

    @property
    def quantity(self) -> Quantity:
        return attrs.evolve(self._quantity, label="E-value", measure="number")

    def for_journal(self, rule: Disclosure) -> pd.DataFrame:
        names = {"ratio": "Ratio", "estimate": "E-value", "limit": "E-value of the nearer limit"}
        texts = {
            new: [journal.number(x, 2) for x in self._table[old]] for old, new in names.items()
        }
        return journal.keys(self._table, self.quantity).assign(**texts)

    def heading(self) -> list[str]:
        title = f"E-values for the ratio of {uncapitalised(self._quantity.label)}"
        return [title, *self._population]

    def caveats(self) -> list[str]:
        return [
            "To explain the ratio away, an unmeasured confounder would need a risk ratio of at "
            "least the E-value with the strategy followed or with the outcome, beyond the measured "
            "covariates. Where treatment is decided more than once, that is its strength over all "
            "the decisions together. An E-value of 1 means that none is needed."
        ]
