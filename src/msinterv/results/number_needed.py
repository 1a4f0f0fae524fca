"""The number needed to treat, from a difference in risk."""

from typing import Self

import attrs
import numpy as np
import pandas as pd

from msinterv.display import journal
from msinterv.display.disclosure import Disclosure
from msinterv.display.printable import Printable
from msinterv.display.tables import Quantity
from msinterv.errors import MsintervWarning
from msinterv.results.design import population_lines
from msinterv.results.estimates import Estimates, more_is_better

# Before two strategies part, they differ by rounding error.
_NONE = 1e-12
_OTHER = {"benefit": "harm", "harm": "benefit"}


@attrs.frozen(eq=False, repr=False, kw_only=True)
class NumberNeeded(Printable):
    """How many must follow one strategy in place of another for one more to benefit, or be harmed.

    From `Contrast.number_needed`.

    Attributes
    ----------
    warnings
        The contrast's.

    References
    ----------
    Altman, D. G. (1998). Confidence intervals for the number needed to treat. BMJ, 317, 1309-1312.
    """

    warnings: tuple[MsintervWarning, ...]
    _contrast: Estimates
    _higher_is_better: bool
    prints_for_journal = True

    @classmethod
    def of(cls, contrast: Estimates, higher_is_better: bool | None) -> Self:
        higher = more_is_better(contrast.influence, higher_is_better)
        return cls(warnings=contrast.warnings, contrast=contrast, higher_is_better=higher)

    def to_frame(self) -> pd.DataFrame:
        """A row for each subgroup and time.

        `estimate` is one over the size of the difference, and `direction` is "benefit" or "harm".
        In that direction the interval runs from `lower` to `upper`. If the difference may be 0,
        `upper` is infinite, and the interval goes on in the other direction, from infinity down to
        `opposite`. Otherwise that is missing.
        """
        table = self._contrast.to_frame()
        gains = table[["estimate", "lower", "upper"]].to_numpy().T * (
            2 * self._higher_is_better - 1
        )
        gains[np.abs(gains) < _NONE] = 0.0
        harms = gains[0] < 0
        gains *= np.where(harms, -1, 1)
        least, most = np.sort(gains[1:], axis=0)
        with np.errstate(divide="ignore"):
            return table.iloc[:, : table.columns.get_loc("estimate")].assign(
                estimate=1 / np.abs(gains[0]),
                direction=np.where(harms, "harm", "benefit"),
                lower=1 / np.abs(most),
                upper=1 / np.abs(least.clip(0)),
                opposite=np.where(least < 0, -1 / least, np.nan),
            )

    @property
    def quantity(self) -> Quantity:
        return attrs.evolve(
            self._contrast.quantity, label="Number needed to treat", measure="number"
        )

    def for_journal(self, rule: Disclosure) -> pd.DataFrame:
        table = self.to_frame()
        column = journal.header("Number needed to treat", self.quantity)
        texts = [_written(**row) for row in table.loc[:, "estimate":].to_dict("records")]
        return journal.keys(table, self.quantity).assign(**{column: texts})

    def heading(self) -> list[str]:
        good = "higher" if self._higher_is_better else "lower"
        return [
            "Number needed to treat, for one more to benefit or to be harmed",
            f"From: {self._contrast.quantity.label}, taking {good} to be better",
            *population_lines(self._contrast.influence.analysis),
        ]

    def caveats(self) -> list[str]:
        note = "An interval that runs through ∞ allows benefit, no effect and harm."
        return [note] * bool(self.to_frame()["opposite"].notna().any()) + self._contrast.caveats()


def _written(estimate: float, direction: str, lower: float, upper: float, opposite: float) -> str:
    def number(value: float) -> str:
        return journal.number(value, journal.decimals_for(value, 2))

    if np.isnan(opposite):
        return f"{number(estimate)} to {direction} ({number(lower)} to {number(upper)})"
    both = f"{direction} {number(lower)} to ∞ to {_OTHER[direction]} {number(opposite)}"
    return f"{number(estimate)} to {direction} ({both})"
