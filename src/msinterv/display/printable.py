"""What prints itself as a table, and can go into a report."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import pandas as pd

from msinterv.display import journal
from msinterv.display.disclosure import Disclosure
from msinterv.display.tables import Quantity, as_html, as_text
from msinterv.errors import MsintervWarning

Illustration: TypeAlias = tuple[Callable[[Any], object], tuple[float, float], str]
"""What draws on the axes that it is given, the size in inches, and the caption."""


class Printable(abc.ABC):
    """A table between a heading and footnotes, for a terminal, a notebook or a report."""

    warnings: tuple[MsintervWarning, ...]
    # Whether a report has it among the sensitivity analyses.
    tests_sensitivity: ClassVar[bool] = False

    @abc.abstractmethod
    def to_frame(self) -> pd.DataFrame: ...

    @abc.abstractmethod
    def heading(self) -> list[str]: ...

    @abc.abstractmethod
    def footnotes(self) -> list[str]:
        """The `caveats`, the warnings, and whatever else a print-out has to say."""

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
        rename = self.quantity.labels.renamed
        return [*map(rename, self.heading())], self._printed(), [*map(rename, self.footnotes())]

    def _printed(self) -> pd.DataFrame:
        return self.quantity.labels.timed(self.to_frame())
