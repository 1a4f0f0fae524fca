"""The records of the selected persons, in memory: what is known of each on any day."""

import re
from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Ints, ranges
from msinterv._util.parallel import with_progress
from msinterv._util.text import counted, listed
from msinterv.contracts.conditions import Condition, check_on_cohort, holds
from msinterv.errors import DataError
from msinterv.registry.records import Dispensings, Observations, Persons
from msinterv.registry.steps import Steps
from msinterv.registry.supply import Supply
from msinterv.registry.tables import Expression, fetch, import_ibis

AGE = "age"
_YEAR = 365.25


@attrs.frozen(eq=False)
class Contents:
    """A registry's tables, and what was noted when they were checked."""

    persons: Persons
    dispensings: Dispensings | None = None
    measurements: Mapping[str, Observations] = attrs.field(factory=dict)
    events: Mapping[str, Observations] = attrs.field(factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def has_age(self) -> bool:
        return "birth" in self.persons.source.names

    @property
    def columns(self) -> list[str]:
        """What `eligible` sees."""
        return [*self.persons.covariates, *[AGE] * self.has_age, *self.measurements, *self.events]


class Timelines:
    """The rows of some persons. A `person` is a position in `ids`.

    Attributes
    ----------
    periods
        The end of the period of observation that starts on each day.
    events, counts
        For each kind of event, how many happen on a day, and how many count from a day on.
    notes
        Warnings about these rows.
    """

    def __init__(
        self,
        contents: Contents,
        ids: pd.Series,
        of_drugs: Expression,
        drugs: list[str],
        spellings: dict[str, int],
    ) -> None:
        """`of_drugs` has the dispensings of the `drugs`. `spellings` is as in `Design`."""
        persons, dispensings = contents.persons, contents.dispensings
        assert dispensings is not None
        self.contents, self.ids = contents, pd.Index(ids).sort_values().rename(None)
        self.notes: list[str] = []
        chosen = import_ibis().memtable(pd.DataFrame({"id": self.ids}))
        others = {**contents.measurements, **contents.events}
        tables = [persons.people, persons.periods, of_drugs, *(v.table for v in others.values())]
        people, periods, dispensed, *rest = (
            self._rows(table, chosen)
            for table in with_progress(tables, len(tables), "Reading the registry", None)
        )
        people = people.sort_values("person", ignore_index=True)
        self.death, self.birth = (people[key].to_numpy(float) for key in ("death", "birth"))
        self.baseline = pd.DataFrame(
            {
                name: _typed(people[key], persons.source.categories.get(key))
                for name, key in persons.covariates.items()
            },
            index=people.index,
        )
        self.periods = Steps(periods["person"], periods["start"], periods["end"].astype(np.int64))
        dispensed["drug"] = dispensed["drug"].map(spellings)
        self.supply = self._supply(dispensed, drugs, dispensings)
        rows = dict(zip(others, rest, strict=True))
        self.measured = {k: self._values(k, rows[k], v) for k, v in contents.measurements.items()}
        self.events = {name: _daily(rows[name].assign(change=1)) for name in contents.events}
        self.counts = {k: _so_far(rows[k], v.lookback) for k, v in contents.events.items()}

    def _rows(self, table: Expression, chosen: Expression) -> pd.DataFrame:
        rows = fetch(table.semi_join(chosen, "id"))
        return rows.assign(person=self.ids.get_indexer(rows.pop("id")))

    def _supply(self, rows: pd.DataFrame, drugs: list[str], rules: Dispensings) -> Supply:
        if (again := rows.duplicated()).any():
            self.notes.append(
                f"Among the selected persons' dispensings, {counted(int(again.sum()), 'row')} "
                "repeated another's person, day, drug and supply. Each is counted once."
            )
        return Supply.of(rows[~again], drugs, rules.gap, rules.stockpile)

    def _values(self, name: str, rows: pd.DataFrame, kind: Observations) -> Steps:
        rows = rows.assign(value=_typed(rows["value"], kind.categories)).dropna().drop_duplicates()
        if (again := rows.duplicated(["person", "day"])).any():
            who = self.ids[np.unique(rows["person"][again])]
            problem = f"{name!r} has different values on one day for {counted(len(who), 'person')}"
            if rows["value"].dtype == "category":
                raise DataError(f"{problem} ({listed(who, 3)}). Keep one of them.")
            self.notes.append(f"{problem}. Their mean is used.")
            # Sorted, so that the last digit does not depend on the order in which rows arrive.
            rows = rows.sort_values("value").groupby(["person", "day"], as_index=False).mean()
        return Steps(rows["person"], rows["day"], rows["value"])

    def observed(self, person: Ints, day: Ints, washout: int) -> Bools:
        """Whether one period of observation holds the `washout` before this day, and goes on."""
        return self.periods.at(person, day - washout).to_numpy(float) > day

    def known(self, person: Ints, day: Ints) -> pd.DataFrame:
        """Every column, as it stands after each one's day."""
        columns = {AGE: self.age(person, day)} if self.contents.has_age else {}
        for name, steps in self.measured.items():
            columns[name] = steps.at(person, day, self.contents.measurements[name].lookback)
        for name, steps in self.counts.items():
            columns[name] = steps.at(person, day).astype(float).fillna(0.0)
        return self.baseline.take(person).reset_index(drop=True).assign(**columns)

    def age(self, person: Ints, day: Ints) -> pd.Series:
        """In completed years."""
        guess = np.floor((day - self.birth[person]) / _YEAR) + 1
        for _ in range(2):
            guess -= self._birthday(person, np.nan_to_num(guess).astype(np.int64)) > day
        return pd.Series(guess)

    def ages(self, person: Ints, first: Ints, last: Ints) -> Steps:
        """The `age` from each birthday on, over at least these spans of days."""
        low, high = (self.age(person, day).to_numpy(np.int64) for day in (first, last))
        rows = pd.DataFrame({"person": person.repeat(high - low + 1), "age": ranges(low, high + 1)})
        who, age = rows.drop_duplicates().to_numpy().T
        return Steps(who, self._birthday(who, age), age.astype(float))

    def _birthday(self, person: Ints, age: Ints) -> Ints:
        birth = np.nan_to_num(self.birth[person]).astype(np.int64)
        if not self.contents.persons.dated:
            return birth + np.ceil(age * _YEAR).astype(np.int64)
        month = birth.astype("M8[D]").astype("M8[M]")
        years = (month + 12 * age).astype("M8[D]") - month.astype("M8[D]")
        return birth + years.astype(np.int64)


def meets(eligible: Condition | None, known: pd.DataFrame) -> tuple[Bools, Bools]:
    """`(rows,)` twice: who is eligible, and who is not and lacks a value that the text names."""
    if eligible is None or known.index.empty:
        return np.ones(len(known), dtype=bool), np.zeros(len(known), dtype=bool)
    check_on_cohort(eligible, known, "eligible=")
    found = holds(eligible, known, "eligible=")
    text = eligible if isinstance(eligible, str) else ""
    named = [name for name in known if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)]
    return found, ~found & known[named].isna().any(axis=1).to_numpy()


def _typed(column: pd.Series, categories: object) -> pd.Series:
    if categories is not None:
        return column.astype(categories)
    kind = pd.api.types.infer_dtype(column)
    if kind in ("decimal", "integer", "floating"):
        return column.astype(float)
    return column.astype("category") if kind in ("string", "boolean") else column


def _daily(rows: pd.DataFrame) -> Steps:
    sums = rows.groupby(["person", "day"], as_index=False)["change"].sum()
    return Steps(sums["person"], sums["day"], sums["change"])


def _so_far(events: pd.DataFrame, lookback: int | None) -> Steps:
    changes = events.assign(change=1)
    if lookback is not None:
        changes = pd.concat([changes, events.assign(day=events["day"] + lookback + 1, change=-1)])
    daily = _daily(changes)
    return Steps(daily.person, daily.day, daily.value.groupby(daily.person).cumsum().astype(float))
