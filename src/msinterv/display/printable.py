"""What prints itself as a table, and can go into a report."""

import abc
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, TypeAlias

import pandas as pd

from msinterv.display import journal
from msinterv.display.disclosure import Disclosure
from msinterv.display.tables import Quantity, as_html, as_text
from msinterv.errors import MsintervWarning

Illustration: TypeAlias = tuple[Callable[[Any], object], tuple[float, float], str]
"""What draws on the axes that it is given, the size in inches, and the caption."""


def warning_lines(warnings: Iterable[MsintervWarning]) -> list[str]:
    return [f"Warning: {warning}" for warning in warnings]


class Printable(abc.ABC):
    """A table between a heading and footnotes, for a terminal, a notebook or a report."""

    warnings: tuple[MsintervWarning, ...]
    # Whether a report has it among the sensitivity analyses.
    tests_sensitivity: ClassVar[bool] = False
    # Whether a print-out has the report's table, and not the tidy one.
    prints_for_journal: ClassVar[bool] = False

    @abc.abstractmethod
    def to_frame(self) -> pd.DataFrame: ...

    @abc.abstractmethod
    def heading(self) -> list[str]: ...

    def footnotes(self) -> list[str]:
        """What a print-out says under the table."""
        return [*self.caveats(), *warning_lines(self.warnings)]

    @property
    @abc.abstractmethod
    def quantity(self) -> Quantity: ...

    def caveats(self) -> list[str]:
        """What a report says under the table."""
        return []

    def for_journal(self, rule: Disclosure) -> pd.DataFrame:
        """The table as a report shows it, as text. Any counts must keep to the `rule`."""
        return journal.table(self.to_frame(), self.quantity)

    def for_figure(self, rule: Disclosure) -> Illustration | None:
        """A report's figure, if it has one."""
        return None

    def __repr__(self) -> str:
        return as_text(*self._parts())

    def _repr_html_(self) -> str:
        return as_html(*self._parts())

    def _parts(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        quantity, rename = self.quantity, self.quantity.labels.renamed
        table = (
            self.for_journal(Disclosure())
            if self.prints_for_journal
            else quantity.in_units(self.to_frame())
        )
        return [*map(rename, self.heading())], table, [*map(rename, self.footnotes())]
