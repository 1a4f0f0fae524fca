"""Numbers as a journal prints them: "38% (26 to 52)"."""

import math
from typing import Self

import attrs
import numpy as np
import pandas as pd

from msinterv.display.cells import p_value, plain
from msinterv.display.tables import Quantity

_MOST_DECIMALS = 6


def number(value: float, decimals: int) -> str:
    if math.isnan(value):
        return "NA"
    return f"{value:z,.{decimals}f}".replace("inf", "∞").replace("-", "−")


def decimals_for(size: float, digits: int) -> int:
    """The decimals that show a number of this size with so many digits."""
    if not 1e-12 < size < math.inf:
        return 0
    return min(max(digits - 1 - math.floor(math.log10(size)), 0), _MOST_DECIMALS)


def lengths(*values: float) -> list[str]:
    """Times with the same decimals: for two or three digits of the longest, and one of each."""
    known = [each for each in values if math.isfinite(each)] or [0.0]
    decimals = decimals_for(max(known), 2 + int(max(known) < 10))
    decimals = max(decimals, *(decimals_for(each, 1) for each in known))
    while decimals and not any(round(each * 10**decimals) % 10 for each in known):
        decimals -= 1
    return [number(each, decimals) for each in values]


@attrs.frozen
class Style:
    """How to write the estimates of one table. `sign` follows an estimate, and not its limits."""

    factor: float
    decimals: int
    sign: str
    null: float | None

    @classmethod
    def of(cls, table: pd.DataFrame, quantity: Quantity) -> Self:
        """With two digits of the largest number, and an interval at least 3 last digits wide.

        The whole table gets up to two more decimals for a row that rounding would otherwise hide.
        """
        values = table[["estimate", "lower", "upper"]].to_numpy(float) * factor(quantity)
        values = np.where(np.isfinite(values), values, np.nan)
        widths = values[:, 2] - values[:, 1]
        widths = widths[widths > 1e-9]
        sizes = np.abs(values[:, :1] if quantity.null is None else values)
        decimals = max(
            decimals_for(np.nanmax(sizes, initial=0.0), 2),
            decimals_for(float(np.median(widths)) / 3, 1) if widths.size else 0,
            2 * (quantity.null == 1),
        )
        digits = sizes[sizes[:, 0] > 1e-9] * 10.0**decimals
        few = bool(((digits[:, 0] < 1) | (digits < 9.5).all(axis=1)).any())
        narrow = decimals_for(widths.min(initial=np.inf) / 3, 1)
        decimals = max(decimals + few, min(narrow, decimals + 2))
        sign = "%" * (quantity.measure == "probability" and quantity.null is None)
        return cls(factor(quantity), decimals, sign, quantity.null)

    def estimate(self, value: float) -> str:
        return number(value * self.factor, self.decimals) + self.sign * math.isfinite(value)

    def limits(self, lower: float, upper: float) -> str:
        return f"{self.limit(lower)} to {self.limit(upper)}"

    def limit(self, value: float) -> str:
        """With more digits if it would be rounded onto the null, and so change the conclusion."""
        value, decimals = value * self.factor, self.decimals
        if self.null is not None and math.isfinite(value) and abs(value - self.null) > 1e-9:
            while round(value, decimals) == self.null and decimals < _MOST_DECIMALS:
                decimals += 1
        return number(value, decimals)

    def __call__(self, estimate: float, lower: float, upper: float) -> str:
        if math.isnan(lower) and math.isnan(upper):
            return self.estimate(estimate)
        return f"{self.estimate(estimate)} ({self.limits(lower, upper)})"

    def column(self, table: pd.DataFrame) -> list[str]:
        return [self(*row) for row in table[["estimate", "lower", "upper"]].to_numpy(float)]


def factor(quantity: Quantity) -> float:
    """From an estimate to the number that is shown, in per cent or in its `units`."""
    return {"probability": 100.0, "time": quantity.labels.period}.get(quantity.measure, 1.0)


def units(quantity: Quantity) -> str:
    """What an estimate is counted in, unless it says so itself."""
    if quantity.measure == "probability":
        return "" if quantity.null is None else "percentage points"
    return (quantity.labels.converted.unit or "") * (quantity.measure == "time")


def header(words: str, quantity: Quantity) -> str:
    unit = units(quantity)
    return f"{words}{f', {unit}' * bool(unit)} ({quantity.level * 100:g}% CI)"


def keys(table: pd.DataFrame, quantity: Quantity) -> pd.DataFrame:
    """The columns of a tidy table that say which row it is, as text under the study's names."""
    labels = quantity.labels
    names = {
        "intervention": "Strategy" if quantity.null is None else "Comparison",
        "group": "Subgroup" if quantity.by is None else labels.covariate(quantity.by),
        "time": labels.with_unit("Time"),
        "center": labels.with_unit("Centre of the window"),
        "half_width": labels.with_unit("Half-width"),
    }
    shown = labels.scaled(table.iloc[:, : table.columns.get_loc("estimate")]).reset_index(drop=True)
    headers = [names.get(name, labels.covariate(name).replace("_", " ")) for name in shown]
    texts = shown.map(lambda each: f"{each:.6g}" if isinstance(each, float) else plain(each))
    return texts.set_axis([each[:1].upper() + each[1:] for each in headers], axis=1)


def table(tidy: pd.DataFrame, quantity: Quantity) -> pd.DataFrame:
    """A tidy table with each estimate and its interval in one column, all as text."""
    found = keys(tidy, quantity)
    found[header("Estimate", quantity)] = Style.of(tidy, quantity).column(tidy)
    if "p_value" in tidy:
        found["P value"] = list(map(p_value, tidy["p_value"]))
    return found
