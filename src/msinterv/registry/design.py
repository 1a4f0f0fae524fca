"""The arguments that new users and sequences of trials share."""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Ints
from msinterv._util.options import as_names, one_of
from msinterv._util.text import counted, fold, in_a_row, listed
from msinterv._util.times import as_time
from msinterv.contracts.conditions import Condition, check_condition
from msinterv.contracts.treatments import means_untreated
from msinterv.errors import DataError, unknown_name
from msinterv.registry.tables import Expression, fetch
from msinterv.registry.timelines import Contents, Timelines

_MOST_DRUGS = 49


def whole_days(name: str, value: Any, least: int = 0) -> int:
    days = np.nan if value is None or isinstance(value, bool) else as_time(value)
    if not (least <= days < 1e7 and days == int(days)):
        raise DataError(f"{name}= must be a whole number of days, {least} or more; not {value!r}.")
    return int(days)


@attrs.frozen(eq=False)
class Design:
    """The checked arguments of `Registry.new_users` and `Registry.trials`."""

    contents: Contents
    # Those of the listed drugs alone.
    dispensings: Expression
    drugs: list[str]
    # For each label as it is recorded, such as "a" or "A ", its position in `drugs`.
    spellings: dict[str, int]
    washout: int
    eligible: Condition | None
    covariates: list[str]
    missing: str

    @classmethod
    def of(
        cls,
        contents: Contents,
        drugs: str | Iterable[str],
        washout: Any,
        eligible: Condition | None,
        covariates: Iterable[str] | None,
        missing: str,
    ) -> "Design":
        if contents.dispensings is None:
            raise DataError("The registry has no dispensings. Add them with with_dispensings.")
        days = whole_days("washout", washout)
        one_of("value of missing=", missing, ("error", "drop", "impute"))
        if eligible is not None:
            check_condition("eligible=", None, eligible)
        names = contents.columns if covariates is None else [*dict.fromkeys(as_names(covariates))]
        for name in names:
            one_of("covariate", name, contents.columns)
        labels = sorted({fold(each): str(each) for each in as_names(drugs)}.values())
        if not 0 < len(labels) <= _MOST_DRUGS:
            raise DataError(f'List from 1 to {_MOST_DRUGS} drugs, as in ["A", "B"].')
        table = contents.dispensings.table
        recorded = sorted(fetch(table.select("drug").distinct())["drug"])
        position = {fold(label): at for at, label in enumerate(labels)}
        spellings = {each: position[fold(each)] for each in recorded if fold(each) in position}
        for at, label in enumerate(labels):
            if at not in spellings.values():
                raise DataError(unknown_name("dispensing of", label, recorded))
            if means_untreated(label):
                raise DataError(f"The label {label!r} stands for no treatment. Rename that drug.")
        dispensings = table.filter(table.drug.isin(list(spellings)))
        return cls(contents, dispensings, labels, spellings, days, eligible, names, missing)

    @property
    def any_drug(self) -> str:
        return in_a_row(self.drugs, "or")

    def timelines(self, ids: pd.Series) -> Timelines:
        """Fetch the rows of these persons."""
        return Timelines(self.contents, ids, self.dispensings, self.drugs, self.spellings)

    def refuse_missing(self, lines: Timelines, person: Ints, gaps: pd.DataFrame, hint: str) -> None:
        """`gaps` has a column of booleans for each covariate, and a row for each of `person`."""
        if not (who := np.unique(person[gaps.any(axis=1).to_numpy()])).size:
            return
        names = listed(gaps.columns[gaps.any()])
        raise DataError(
            f"There is no value of {names} at time zero for {counted(who.size, 'eligible person')} "
            f"({listed(lines.ids[who], 3)}). Values carry forward, never backward. Pass {hint}, "
            "allow a longer lookback=, or name fewer in covariates=."
        )


def note_undecided(lines: Timelines, undecided: Bools) -> None:
    """`undecided` is `(persons,)`: who failed `eligible` while lacking a value that it names."""
    if count := int(undecided.sum()):
        lines.notes.append(
            f"For {counted(count, 'person')}, eligible= was false on a day when a value that it "
            "names was missing. A comparison with a missing value is false, except by !=."
        )
