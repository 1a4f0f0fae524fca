"""The column that says which treatment a row has: an indicator, or any labels."""

import re
import unicodedata
from collections.abc import Hashable

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Ints
from msinterv._util.text import NO, YES, fold, listed, shown, trim
from msinterv.contracts.treatments import TreatmentLabels, means_untreated, spelling
from msinterv.data.table import Table
from msinterv.errors import DataError

_MOST_LABELS = 50
_PUNCTUATION = re.compile(r"[.,](?!\d)|[\s;:!?*_'\"`]")


@attrs.frozen
class TreatmentColumn:
    """The arguments `treated=`, or `treatment=` with `untreated=`."""

    name: Hashable
    has_labels: bool = False
    untreated: object = None

    @classmethod
    def of(
        cls, treated: Hashable, treatment: Hashable, untreated: object, default: Hashable = None
    ) -> "TreatmentColumn":
        """`default` is the value that `treated` has if the user did not give it."""
        if treatment is None and untreated is not None:
            raise DataError("untreated= names a label of the column in treatment=. Pass that too.")
        if treatment is None:
            return cls(treated)
        if treated not in (default, None):
            raise DataError(
                "Pass either treated=, an indicator, or treatment=, a column of labels; not both."
            )
        return cls(treatment, True, untreated)

    @property
    def declared(self) -> str | None:
        """As `Treatments.column`."""
        return str(self.name) if self.has_labels else None

    def read(self, table: Table, needed: Bools | bool = True) -> tuple[Ints, TreatmentLabels]:
        """`(rows,)`: 0 for no treatment, and the drugs from 1. The `needed` rows must have one."""
        codes, values = table.words(self.name)
        if not self.has_labels:
            table.check(
                np.array([fold(value) not in YES | NO for value in values] + [False])[codes],
                f"Column {self.name!r} must be 0/1, true/false or yes/no, and is something else",
                f"If its values, which are {listed(values)}, name treatments, pass it as "
                f"treatment={self.name!r}. Otherwise recode them.",
                self.name,
            )
            return table.indicator(self.name, needed).astype(np.intp), TreatmentLabels()
        table.unusable(
            (codes < 0) & needed,
            f"Column {self.name!r} is missing",
            repair='If that means no treatment, fill in "none". Otherwise repair the values',
        )
        labels = self._labels(list(values))
        if alike := _look_alikes([labels.untreated, *labels.drugs]):
            table.notes.append(
                f"Column {self.name!r} has labels that differ only in punctuation or in the width "
                f"of their letters, and they are taken as different treatments: {listed(alike)}. "
                "If they mean the same, spell them alike."
            )
        drug = [(labels.find(value) or 1) - 1 for value in values]
        return np.array([*drug, 0])[codes], labels

    def _labels(self, values: list[object]) -> TreatmentLabels:
        distinct: dict[str, Hashable] = {}
        for value in values:
            distinct.setdefault(spelling(value), _plain(value))
        if len(distinct) > _MOST_LABELS:
            raise DataError(
                f"Column {self.name!r} has {len(distinct):,} different values, and a treatment can "
                f"have {_MOST_LABELS} labels at most. Group them, as doses into low and high."
            )
        if self.untreated is None:
            none = [key for key in distinct if means_untreated(key)]
        else:
            none = [key for key in distinct if key == spelling(self.untreated)]
        if len(none) > 1 or not (none or self.untreated is None or means_untreated(self.untreated)):
            raise DataError(
                f"Name in untreated= the one label of column {self.name!r} that means no treatment"
                + f", which {shown(self.untreated)} is not" * (self.untreated is not None)
                + f". Its labels are {listed(distinct.values(), 20)}."
            )
        drugs = tuple(distinct[key] for key in sorted(distinct) if key not in none)
        if not drugs:
            raise DataError(f"Column {self.name!r} says that nobody is ever treated.")
        return TreatmentLabels(distinct[none[0]] if none else "none", drugs)


def _look_alikes(labels: list[Hashable]) -> list[Hashable]:
    """Those that another label resembles, such as "A." beside "A", but not "A+" or "1.5"."""
    groups: dict[str, list[Hashable]] = {}
    for label in labels:
        letters = _PUNCTUATION.sub("", unicodedata.normalize("NFKC", spelling(label)))
        groups.setdefault(letters, []).append(label)
    return [each for group in groups.values() if len(group) > 1 for each in group]


def _plain(value: object) -> Hashable:
    """A label as the user would type it."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return trim(value) if isinstance(value, str) else value
