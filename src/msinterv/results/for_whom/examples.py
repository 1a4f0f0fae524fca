"""Predictions for a few patients, as a table to show."""

import re
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
import pandas as pd

from msinterv.data.domains import Domain, Patients
from msinterv.display import journal
from msinterv.display.disclosure import Disclosure
from msinterv.display.labels import Labels, uncapitalised
from msinterv.display.printable import Printable
from msinterv.display.tables import Quantity
from msinterv.errors import MsintervWarning


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Predictions(Printable):
    """Some patients' predictions, from `PredictionModel.examples`.

    A report shows the patients' covariates, so give it made-up patients.
    """

    warnings: tuple[MsintervWarning, ...]
    _table: pd.DataFrame
    _patients: Sequence[str]
    _described: Quantity
    _model: str
    prints_for_journal = True

    def to_frame(self) -> pd.DataFrame:
        """The table of `Result.predict`."""
        return self._table.copy()

    @property
    def quantity(self) -> Quantity:
        label = f"Predicted {uncapitalised(self._described.label)}"
        return attrs.evolve(self._described, label=label, by=None)

    def for_journal(self, rule: Disclosure) -> pd.DataFrame:
        table, quantity = self._table, self.quantity
        found = journal.table(table, quantity)
        found["Patient"] = np.repeat(self._patients, len(table) // len(self._patients))
        if (table["flag"] != "").any():
            # A flag's details can come close to one subject's value.
            found["Flag"] = [re.sub(": [^;]*", "", each) for each in table["flag"]]
        return found

    def heading(self) -> list[str]:
        return [self.quantity.title, self._model]

    def caveats(self) -> list[str]:
        return [
            "A prediction is the mean among patients with these covariates, and rests on the form "
            "of the model. It is exploratory until it has been checked in another cohort."
        ]


def described(patients: Patients, domains: Sequence[Domain], labels: Labels) -> Iterator[str]:
    """Each patient's known covariates, in words."""
    for codes in patients.codes:
        known = [
            (each, code) for each, code in zip(domains, codes, strict=True) if not np.isnan(code)
        ]
        words = (
            labels.group(d.name, d.levels[int(c)] if d.levels else float(f"{c:.6g}"))
            for d, c in known
        )
        yield "; ".join(words) or "nothing known"
