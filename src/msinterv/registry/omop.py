"""The tables of the OMOP common data model, versions 5.3 and 5.4, as a registry's own."""

import contextlib
import functools
import os
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from msinterv._util.text import counted, listed
from msinterv.errors import DataError
from msinterv.registry.tables import (
    Expression,
    Source,
    count_where,
    fetch,
    find_column,
    import_ibis,
    read_parquet,
)

Concepts = Mapping[str, int | Iterable[int]]

_EVENT_TABLES = {
    "condition_occurrence": ("condition_concept_id", "condition_start_date"),
    "procedure_occurrence": ("procedure_concept_id", "procedure_date"),
}
_TABLES = (
    *("person", "observation_period", "death", "drug_exposure", "measurement", "concept_ancestor"),
    *_EVENT_TABLES,
)
_ENDINGS = ("", "csv", "csv.gz", "tsv", "parquet")
_SEXES = {8507: "male", 8532: "female"}


class Omop:
    """An OMOP database or export. `notes` gathers what the user should be told."""

    def __init__(self, source: Any) -> None:
        self.notes: list[str] = []
        self._loaded: dict[str, Expression] = {}
        self._readers, self._is_local = _readers(source), isinstance(source, str | os.PathLike)

    def _read(self, table: str, **columns: str) -> Source:
        """Some columns, under new names and with their types, whatever a file made of them."""
        if table not in self._readers:
            raise DataError(
                f"There is no OMOP table {table!r}. Found: {listed(self._readers) or 'none'}."
            )
        whole, found = self._readers[table](), {}
        own = {key: find_column(whole.columns, name, table) for key, name in columns.items()}
        for key, name in columns.items():
            kind = "float64" if name in ("value_as_number", "days_supply") else "int64"
            found[key] = whole[own[key]] if name.endswith("_date") else whole[own[key]].cast(kind)
        # Every query would parse a CSV file again, so its few columns are loaded once.
        selected = whole.select(**found)
        if self._is_local and all(kind.is_string() for kind in whole.schema().types):
            name = f"loaded_{table}"
            if name not in self._loaded:
                self._loaded[name] = whole.get_backend().create_table(name, selected, temp=True)
            selected = self._loaded[name]
        return Source(selected, f"table {table}", own)

    def persons(self) -> Expression:
        """A row for each period of observation: id, start, end, death, birth and sex."""
        ibis = import_ibis()
        parts = {key: f"{key}_of_birth" for key in ("year", "month", "day")}
        person = self._read("person", id="person_id", sex="gender_concept_id", **parts).table
        year, month, day = (person[key] for key in parts)
        if vague := count_where(person, n=year.notnull() & (month.isnull() | day.isnull()))["n"]:
            self.notes.append(
                f"The month or day of birth is missing for {counted(vague, 'person')}. A missing "
                "month is taken as July, and a missing day as the first."
            )
        birth = [each.cast("int32") for each in (year, month.fill_null(7), day.fill_null(1))]
        sex = person.sex.cases(*_SEXES.items(), else_="other or unknown")
        person = person.select("id", birth=ibis.date(*birth), sex=sex)

        ends = {key: f"observation_period_{key}_date" for key in ("start", "end")}
        periods = self._of(person, self._read("observation_period", id="person_id", **ends))
        table = person.left_join(periods, "id").select("id", "birth", "sex", "start", "end")
        if "death" not in self._readers:
            self.notes.append("There is no table death, so nobody is known to have died.")
            return table.mutate(death=ibis.null("date"))
        deaths = self._of(person, self._read("death", id="person_id", death="death_date"))
        return table.left_join(deaths.distinct(), "id").select(*table.columns, "death")

    def _of(self, person: Expression, source: Source) -> Expression:
        """The table, once it is known that a join to the persons loses none of its rows."""
        known = person.select(person="id")
        joined = source.table.left_join(known, source.table.id == known.person)
        problem = "the id is not among the persons"
        attrs.evolve(source, table=joined).check(joined.person.isnull(), problem, "Correct it.")
        return source.table

    def dispensings(self, drugs: Concepts) -> Expression:
        """The columns id, date, drug and days_supply."""
        source = self._read(
            "drug_exposure",
            id="person_id",
            concept="drug_concept_id",
            date="drug_exposure_start_date",
            last="drug_exposure_end_date",
            days="days_supply",
        )
        ibis = import_ibis()
        parts = [
            self._matching(source.table, k, v).mutate(drug=ibis.literal(k))
            for k, v in drugs.items()
        ]
        table = ibis.union(*parts)
        table = table.mutate(first=table.date)
        source = attrs.evolve(
            source, table=table, names={**source.names, "first": source.names["date"]}
        )
        table = source.with_days("first", "last").table
        by_dates = (table.days.fill_null(0) == 0) & (table["last"] >= table["first"])
        if count := count_where(table, n=by_dates)["n"]:
            self.notes.append(
                f"days_supply is 0 or missing on {counted(count, 'row')} of drug_exposure. There "
                "the supply runs to the end date, and for at least one day."
            )
        days = by_dates.ifelse(ibis.greatest(table["last"] - table["first"], 1), table.days)
        return table.select("id", "date", "drug", days_supply=days)

    def events(self, name: str, concepts: int | Iterable[int]) -> Expression:
        """The columns id and date. Several codes on one day are one event."""
        tables = [each for each in _EVENT_TABLES if each in self._readers] or [*_EVENT_TABLES]
        parts = []
        for each in tables:
            concept, date = _EVENT_TABLES[each]
            table = self._read(each, id="person_id", concept=concept, date=date).table
            # An empty file has no types, so the two tables meet as text.
            parts.append(table.mutate(date=table.date.cast("string").substr(0, 10)))
        found = self._matching(import_ibis().union(*parts), name, concepts)
        return found.select("id", "date").distinct()

    def measurements(self, name: str, concepts: int | Iterable[int]) -> Expression:
        """The columns id and date, and the values under `name`."""
        table = self._read(
            "measurement",
            id="person_id",
            concept="measurement_concept_id",
            date="measurement_date",
            value="value_as_number",
            unit="unit_concept_id",
        ).table
        table = self._matching(table, name, concepts)
        units = fetch(table.filter(table.value.notnull(), table.unit > 0).select("unit").distinct())
        if len(units) > 1:
            self.notes.append(
                f"{name!r} is recorded in several units, with the concepts "
                f"{listed(sorted(units['unit']))}. No value is converted."
            )
        return table.select(person_id="id", measurement_date="date", **{name: table.value})

    def _matching(self, table: Expression, name: str, concepts: Any) -> Expression:
        """The rows of these concepts and their descendants."""
        given = list(concepts) if np.iterable(concepts) else [concepts]
        if not given or not all(isinstance(each, int | np.integer) for each in given):
            raise DataError(f"{name!r} needs a list of concept ids, not {concepts!r}.")
        families = {int(each): {int(each)} for each in given}
        if "concept_ancestor" in self._readers:
            columns = {key: f"{key}_concept_id" for key in ("ancestor", "descendant")}
            pairs = self._read("concept_ancestor", **columns).table
            found = fetch(pairs.filter(pairs.ancestor.isin(list(families))))
            for ancestor, descendant in found.to_numpy().tolist():
                families[ancestor].add(descendant)
        table = table.filter(table.concept.isin(sorted(set().union(*families.values()))))
        recorded = set(fetch(table.select("concept").distinct())["concept"])
        if unused := [concept for concept, family in families.items() if not family & recorded]:
            self.notes.append(
                f"For {name!r}, there is no record of the concept {listed(unused)} or of a "
                "descendant in concept_ancestor."
            )
        return table


def _readers(source: Any) -> dict[str, Callable[[], Expression]]:
    """What reads each table that is there, by its name in lower case."""
    ibis = import_ibis()
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.exists():
            raise DataError(f"There is no file or folder {str(path)!r}.")
        if path.is_dir():
            return _files(path, ibis.duckdb.connect())
        with path.open("rb") as file:
            is_database = file.read(12)[8:] == b"DUCK"
        if is_database:
            source = ibis.duckdb.connect(path, read_only=True)
        elif zipfile.is_zipfile(path):
            return _unzipped(path, ibis.duckdb.connect())
    if not isinstance(source, ibis.BaseBackend):
        raise DataError(
            "An OMOP source is a folder or a zip of CSV or Parquet files, a DuckDB file, or an "
            f"Ibis connection; not {source!r}."
        )
    # Each is asked for by name, since Ibis 12 cannot list the tables of DuckDB 2.
    readers = {}
    for name in _TABLES:
        for spelling in (name, name.upper()):
            with contextlib.suppress(ibis.common.exceptions.TableNotFound):
                (reader := _later(source.table, spelling))()
                readers[name] = reader
                break
    return readers


def _later(read: Callable[..., Expression], *arguments: Any, **options: Any) -> Callable[[], Any]:
    return functools.cache(functools.partial(read, *arguments, **options))


def _table_name(file: str) -> str | None:
    name, _, ending = file.lower().partition(".")
    return name if name in _TABLES and ending in _ENDINGS else None


def _unzipped(path: Path, database: Any) -> dict[str, Callable[[], Expression]]:
    folder = Path(tempfile.mkdtemp(prefix="msinterv-"))
    weakref.finalize(database, shutil.rmtree, folder, ignore_errors=True)
    with zipfile.ZipFile(path) as archive:
        wanted = [each for each in archive.namelist() if any(map(_table_name, each.split("/")))]
        archive.extractall(folder, wanted)
    return _files(folder, database)


def _files(folder: Path, database: Any) -> dict[str, Callable[[], Expression]]:
    paths: dict[str, Path] = {}
    for path in sorted(folder.rglob("*")):
        if (name := _table_name(path.name)) is None or paths.get(name) in path.parents:
            continue
        if paths.setdefault(name, path) != path:
            raise DataError(
                f"The table {name} is there twice, as {paths[name].relative_to(folder)} and "
                f"{path.relative_to(folder)}. Keep one."
            )
    return {
        name: _later(read_parquet, path, database)
        if path.is_dir() or path.suffix.lower() == ".parquet"
        else _later(database.read_csv, path, all_varchar=True, header=True)
        for name, path in paths.items()
    }
