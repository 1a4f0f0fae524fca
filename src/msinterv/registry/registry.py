"""What a user calls."""

import copy
from collections.abc import Iterable
from typing import Any, Literal, Self

import attrs

from msinterv._util.options import as_names
from msinterv._util.text import counted
from msinterv.contracts.conditions import Condition
from msinterv.data.cohort import Cohort
from msinterv.errors import DataError, DataWarning, warn
from msinterv.registry import new_users, trials
from msinterv.registry.design import Design, whole_days
from msinterv.registry.follow_up import RESERVED
from msinterv.registry.omop import Concepts, Omop
from msinterv.registry.records import Dispensings, Observations, Persons, with_supply
from msinterv.registry.tables import Source, import_ibis
from msinterv.registry.timelines import AGE, Contents


class Registry:
    """Persons with their dispensings, measurements and events, from which cohorts are drawn.

    What holds on a day depends only on what was recorded by then. A table is a DataFrame, a file
    or an Ibis table, and is never modified. Times are dates, or whole days on one calendar. Each
    `with_` method returns a new registry. It needs the extra `registry`.

    Parameters
    ----------
    persons
        A row for each person, or for each of their periods of observation.
    id
        The column that names the person, here and by default in the other tables.
    start, end
        The columns with the first and last day of observation.
    death
        The column with the day of death, missing for the living.
    birth
        The column with the day of birth. It gives `age`, in completed years.
    covariates
        The columns that never change.

    Notes
    -----
    Periods of observation that overlap or touch are joined. A record outside them is counted in a
    warning. It serves as history, but never as a time zero or an outcome. An unknown id, a record
    after death, a missing date and an end such as 9999-12-31 are errors.
    """

    def __init__(
        self,
        persons: Any,
        *,
        id: str = "id",
        start: str = "start",
        end: str = "end",
        death: str | None = None,
        birth: str | None = None,
        covariates: Iterable[str] = (),
    ) -> None:
        ibis = import_ibis()
        self._id, database = id, _database_of(persons)
        is_duckdb = database is not None and database.name == "duckdb"
        self._files = database if is_duckdb else ibis.duckdb.connect()
        keys = {name: f"value{at}" for at, name in enumerate(as_names(covariates))}
        _check_unused(keys, [AGE] * (birth is not None))
        names = {"id": id, "start": start, "end": end, "death": death, "birth": birth}
        given = {k: v for k, v in names.items() if v is not None} | {v: k for k, v in keys.items()}
        self._contents = Contents(
            Persons.of(Source.read(persons, "persons", given, self._files), keys)
        )

    @classmethod
    def from_omop(
        cls,
        source: Any,
        *,
        drugs: Concepts,
        events: Concepts | None = None,
        measurements: Concepts | None = None,
        gap: Any = 30,
        stockpile: bool = False,
        default_days: Any = None,
        lookback: Any = None,
    ) -> Self:
        """Read the OMOP common data model, version 5.3 or 5.4. It gives `age` and `sex`.

        Parameters
        ----------
        source
            A folder or a zip of CSV or Parquet files, a DuckDB file, or an Ibis connection.
        drugs, events, measurements
            For each name, its concept ids. Their descendants count too. Events are conditions
            and procedures.
        gap, stockpile, default_days
            As in `with_dispensings`. Where `days_supply` is 0 or missing, the end date is used.
        lookback
            How many days old a measurement or an event may be.

        Notes
        -----
        A missing month of birth is July, and a missing day the first, with a warning. Several codes
        for an event on one day are one event. Measurements come from `value_as_number`. Mixed units
        get a warning, and are not converted.
        """
        if not drugs:
            raise DataError('Name the drugs and their concepts, as in drugs={"A": [1127433]}.')
        omop = Omop(source)
        registry = cls(omop.persons(), death="death", birth="birth", covariates=["sex"])
        _check_unused([*(events or {}), *(measurements or {})], [])
        registry = registry.with_dispensings(
            omop.dispensings(drugs),
            days="days_supply",
            gap=gap,
            stockpile=stockpile,
            default_days=default_days,
        )
        for name, concepts in (measurements or {}).items():
            registry = registry.with_measurements(
                omop.measurements(name, concepts),
                id="person_id",
                time="measurement_date",
                columns=[name],
                lookback=lookback,
            )
        for name, concepts in (events or {}).items():
            table = omop.events(name, concepts)
            registry = registry.with_events(table, name=name, lookback=lookback)
        return cls._with(registry, omop.notes)

    def with_dispensings(
        self,
        table: Any,
        *,
        id: str | None = None,
        time: str = "date",
        drug: str = "drug",
        days: str | int = "days",
        gap: Any = 30,
        stockpile: bool = False,
        default_days: Any = None,
    ) -> Self:
        """This registry with a row for each dispensing.

        Parameters
        ----------
        id, time, drug
            The columns that say to whom, when and what.
        days
            The column with the days of supply, or one number for all.
        gap
            Treatment stops this many days after the supply runs out, unless more is dispensed by
            then. The stop is never dated back.
        stockpile
            Add the days of an early refill to what is left.
        default_days
            What stands for a supply that is missing, zero or negative. Without it, that is an
            error.

        Notes
        -----
        A part of a day is rounded up, and a repeat of the same person, day, drug and supply counts
        once, each with a warning. Two drugs on one day give the label "A+B", which lasts for the
        longer supply or until either is dispensed alone.
        """
        if self._contents.dispensings is not None:
            raise DataError("The registry has dispensings already. Put them all in one table.")
        gap = whole_days("gap", gap)
        default = None if default_days is None else whole_days("default_days", default_days, 1)
        names = {"drug": drug} | ({"days": days} if isinstance(days, str) else {})
        source, notes = self._records(table, "dispensings", id, time, names)
        source.check(source.table.drug.isnull(), "the drug is missing", "Fill it in.")
        if isinstance(days, str):
            rows, more = with_supply(source, default)
        else:
            supply = import_ibis().literal(whole_days("days", days, 1), "int64")
            rows, more = source.table.mutate(days=supply), []
        rows = rows.mutate(drug=rows.drug.cast("string").strip())
        return self._with([*notes, *more], dispensings=Dispensings(rows, gap, stockpile))

    def with_measurements(
        self,
        table: Any,
        *,
        id: str | None = None,
        time: str = "date",
        columns: Iterable[str],
        lookback: Any = None,
    ) -> Self:
        """This registry with covariates that change. A value holds until the next.

        Parameters
        ----------
        id, time
            The columns that say of whom and when.
        columns
            What was measured: numbers or categories, missing where a row has no value.
        lookback
            How many days old a value may be at time zero. By default, any.

        Notes
        -----
        Different numbers on one day are averaged, with a warning.
        """
        if not (names := {f"value{at}": name for at, name in enumerate(as_names(columns))}):
            raise DataError("Name what was measured in columns=.")
        _check_unused(names.values(), self._contents.columns)
        days = None if lookback is None else whole_days("lookback", lookback)
        what = f"measurements of {', '.join(names.values())}"
        source, notes = self._records(table, what, id, time, names)
        found = dict(self._contents.measurements)
        for key, name in names.items():
            rows = source.table.select("id", "day", value=key).drop_null()
            found[name] = Observations(rows, days, source.categories.get(key))
        return self._with(notes, measurements=found)

    def with_events(
        self,
        table: Any,
        *,
        id: str | None = None,
        time: str = "date",
        name: str,
        lookback: Any = None,
    ) -> Self:
        """This registry with a row for each event of one kind, which does not end follow-up.

        Parameters
        ----------
        id, time
            The columns that say to whom and when.
        name
            As a covariate or in `eligible`, it is the count so far. As the `outcome` of
            `estimate`, it is the events after time zero.
        lookback
            For how many days an event stays in the count. By default, always.
        """
        _check_unused([name], self._contents.columns)
        days = None if lookback is None else whole_days("lookback", lookback)
        source, notes = self._records(table, f"events of {name}", id, time, {})
        events = {**self._contents.events, name: Observations(source.table, days)}
        return self._with(notes, events=events)

    def new_users(
        self,
        drugs: str | Iterable[str],
        *,
        washout: Any = 365,
        eligible: Condition | None = None,
        covariates: Iterable[str] | None = None,
        missing: Literal["error", "drop", "impute"] = "error",
    ) -> Cohort:
        """The cohort of those who start one of these drugs. `cohort.flow()` counts the others.

        Time zero is a person's first dispensing that meets `washout` and `eligible`. Time counts
        days from it, and the event is death.

        Parameters
        ----------
        drugs
            The drugs that are compared. Dispensings of any other are ignored.
        washout
            The days before time zero that must be observed, and free of a supply of these drugs.
        eligible
            A condition on the baseline covariates, `age`, the latest measurements and the counts
            of events, such as "age >= 50 and bleed == 0". Records of the day itself count.
        covariates
            Which of those columns to adjust for. By default, all.
        missing
            What becomes of an eligible person with no value of a covariate. A measurement that is
            imputed is held at its value at time zero.

        Notes
        -----
        In `eligible`, a comparison with a missing value is false, except by `!=`. A warning counts
        those who fail while a value is missing.
        """
        design = Design.of(self._contents, drugs, washout, eligible, covariates, missing)
        return new_users.new_users(design)

    def trials(
        self,
        drugs: str | Iterable[str],
        *,
        every: Any = None,
        at: Any = None,
        washout: Any = 365,
        eligible: Condition | None = None,
        covariates: Iterable[str] | None = None,
        missing: Literal["error", "drop", "impute"] = "error",
    ) -> Cohort:
        """A sequence of trials of starting these drugs, as `Cohort.trials` gives.

        The other parameters are those of `new_users`, and apply on each trial's first day.

        Parameters
        ----------
        every
            The days between trials. The first begins `washout` days after observation first does.
        at
            Or the dates on which they begin.
        missing
            "drop" leaves a person out of the trials at which they lack a value. "impute" serves
            the baseline covariates alone.
        """
        design = Design.of(self._contents, drugs, washout, eligible, covariates, missing)
        return trials.trials(design, at, every)

    def _records(
        self, table: Any, what: str, who: str | None, time: str, names: dict[str, Any]
    ) -> tuple[Source, list[str]]:
        source = Source.read(
            table, what, {"id": who or self._id, "day": time, **names}, self._files
        )
        contents = self._contents
        others = [contents.dispensings, *contents.measurements.values(), *contents.events.values()]
        tables = [source.table, contents.persons.people, *(each.table for each in others if each)]
        if len({id(each) for each in map(_database_of, tables) if each is not None}) > 1:
            raise DataError(
                f"The {what} are not in the same database as the other tables. Give Ibis tables "
                "of one connection, or files; DataFrames go with either."
            )
        return contents.persons.checked(source)

    def _with(self, notes: list[str], **tables: Any) -> Self:
        for note in notes:
            warn(DataWarning(note))
        other = copy.copy(self)
        contents = attrs.evolve(self._contents, notes=(*self._contents.notes, *notes), **tables)
        other._contents = contents  # noqa: SLF001
        return other

    def __repr__(self) -> str:
        contents = self._contents
        dispensings = "with" if contents.dispensings else "without"
        return (
            f"Registry of {counted(contents.persons.count, 'person')}, {dispensings} dispensings\n"
            f"Columns: {', '.join(contents.columns) or 'none'}"
        )


def _database_of(table: Any) -> Any:
    """The connection of an Ibis table, or None for a table in memory or anything else."""
    ibis = import_ibis()
    found = (
        table.op().find(ibis.expr.operations.DatabaseTable) if isinstance(table, ibis.Table) else []
    )
    return found[0].source if found else None


def _check_unused(names: Iterable[str], taken: Iterable[str]) -> None:
    used = [name.casefold() for name in (*RESERVED, *taken)]
    for name in names:
        if str(name).casefold() in used:
            raise DataError(f"The name {name!r} is in use already. Choose another.")
        used.append(str(name).casefold())
