"""The persons and their records, checked where they lie."""

from typing import Any

import attrs

from msinterv._util.text import counted
from msinterv.errors import DataError
from msinterv.registry.tables import Expression, Source, count_where, import_ibis, without_nan

# In the year 2243. Later days are placeholders such as 9999-12-31, or digits that spell a date.
_LAST_DAY = 100_000


@attrs.frozen(eq=False)
class Persons:
    """Who is in the registry, and when.

    Attributes
    ----------
    people
        A row for each person: id, death, birth and the baseline covariates.
    periods
        A row for each unbroken period of observation: id, start and end, which is at any death.
    covariates
        The column of `people` for each baseline covariate.
    dated
        Whether the times are dates.
    """

    source: Source
    people: Expression
    periods: Expression
    covariates: dict[str, str]
    dated: bool
    count: int

    @classmethod
    def of(cls, source: Source, covariates: dict[str, str]) -> "Persons":
        source = source.with_days(
            *(k for k in ("start", "end", "death", "birth") if k in source.names)
        )
        dated = source.dated.get("start", True)
        _check_one_scale(source, dated)
        nothing = import_ibis().null("int64")
        absent = {key: nothing for key in ("death", "birth") if key not in source.names}
        table = source.table.mutate(**absent) if absent else source.table
        source = attrs.evolve(source, table=table)
        source.check_all(
            [
                (table.id.isnull(), "the id is missing", "Fill it in."),
                (
                    table.start.isnull() & table.end.notnull(),
                    "the start of observation is missing",
                    "Fill it in.",
                ),
                (
                    table.start.notnull() & table.end.isnull() & table.death.isnull(),
                    "the end of observation is missing",
                    "For those still observed, fill in the last day that the data cover.",
                ),
                (
                    table.start > _LAST_DAY,
                    "the start of observation is too late to be a day",
                    "Convert numbers such as 20150131 to dates.",
                ),
                (
                    (table.end > _LAST_DAY) & (table.death.isnull() | (table.death > _LAST_DAY)),
                    "observation has no real end",
                    "For those still observed, fill in the last day that the data cover.",
                ),
                (table.end < table.start, "observation ends before it starts", "Correct it."),
                (table.death < table.start, "observation starts after death", "Correct it."),
                (table.birth > table.end, "observation ends before birth", "Correct it."),
            ]
        )
        people = table.drop("start", "end").distinct()
        repeated = people.group_by("id").aggregate(rows=people.count())
        source.check(
            table.id.isin(repeated.filter(repeated.rows > 1).id),
            "one person's birth, death or covariates differ between their periods",
            "Repeat the same values on each of their rows.",
        )
        count = int(people.count().execute())
        if not count:
            raise DataError("The table of persons has no rows.")
        return cls(source, people, _unbroken(table), covariates, dated, count)

    def checked(self, source: Source) -> tuple[Source, list[str]]:
        """Records with an `id` and a `day`, once every one has a living person; and any notes."""
        source = source.with_days("day")
        _check_one_scale(source, self.dated)
        table, what = source.table, source.what
        if table.id.type().is_numeric() != self.people.id.type().is_numeric():
            if table.count().execute():
                raise DataError(
                    f"The ids are {table.id.type()} in the {what}, and {self.people.id.type()} in "
                    "the persons. Convert them to one type."
                )
            table = table.mutate(id=table.id.cast(self.people.id.type()))
            source = attrs.evolve(source, table=table)
        known = self.people.select(person="id", death="death")
        joined = table.left_join(known, table.id == known.person)
        attrs.evolve(source, table=joined).check_all(
            [
                (
                    joined.person.isnull(),
                    "the id is not among the persons",
                    "Correct the ids, or leave those rows out.",
                ),
                (joined.day.isnull(), "the date is missing", "Fill it in, or leave them out."),
                (
                    joined.day > joined.death,
                    "a record comes after the person's death",
                    "Correct either date, or leave those rows out.",
                ),
            ]
        )
        periods = self.periods.rename(person="id")
        during = [table.id == periods.person, table.day >= periods.start, table.day <= periods.end]
        outside = int(table.count().execute() - table.join(periods, during).count().execute())
        note = (
            f"In the {what}, {counted(outside, 'row')} fell outside the periods of observation. "
            "Such a record counts as history, and never as a time zero or an outcome."
        )
        return source, [note] * bool(outside)


@attrs.frozen(eq=False)
class Dispensings:
    """`table` has id, day, drug and days. The others are arguments of `with_dispensings`."""

    table: Expression
    gap: int
    stockpile: bool


@attrs.frozen(eq=False)
class Observations:
    """Measurements or events: `table` has id and day, and for measurements a value."""

    table: Expression
    lookback: int | None
    categories: Any = None


def with_supply(source: Source, default: int | None) -> tuple[Expression, list[str]]:
    """The dispensings with a positive, whole number of `days` on every row; and any notes."""
    table, name = source.table, source.names["days"]
    if not table.days.type().is_numeric() and table.days.count().execute():
        raise DataError(f"In the dispensings, column {name!r} must hold numbers of days.")
    days = without_nan(table.days.cast("float64"))
    bad = days.isnull() | (days <= 0) | (days > 1e6)
    counts = count_where(table, bad=bad, broken=~bad & (days != days.floor()))
    problem = f"the supply in column {name!r} is missing, zero, negative or endless"
    if counts["bad"] and default is None:
        repair = "Correct it, or pass default_days= to stand for those supplies."
        source.refuse(bad, counts["bad"], problem, repair)
    notes = {
        "bad": f"{problem} on {counted(counts['bad'], 'row')}. It is taken as {default} days.",
        "broken": f"the supply is rounded up to whole days on {counted(counts['broken'], 'row')}.",
    }
    table = table.mutate(days=bad.ifelse(default or 1, days).ceil().cast("int64"))
    return table, [f"In the dispensings, {note}" for key, note in notes.items() if counts[key]]


def _check_one_scale(source: Source, dated: bool) -> None:
    for key in (key for key, each in source.dated.items() if each != dated):
        own, other = ("numbers", "dates") if dated else ("dates", "numbers")
        raise DataError(
            f"In the {source.what}, column {source.names[key]!r} holds {own}, but the start of "
            f"observation holds {other}. Give dates everywhere, or days on one calendar."
        )


def _unbroken(persons: Expression) -> Expression:
    """The periods up to death, joined where they overlap or no day lies between them."""
    ibis = import_ibis()
    rows = persons.filter(persons.start.notnull())
    dies = rows.end.isnull() | (rows.death < rows.end)
    rows = rows.select("id", "start", end=dies.ifelse(rows.death, rows.end)).distinct()
    order = {"group_by": "id", "order_by": ["start", "end"]}
    rows = rows.mutate(reached=rows.end.max().over(ibis.window(rows=(None, 0), **order)))
    rows = rows.mutate(before=rows.reached.lag().over(ibis.window(**order)))
    opens = (rows.start <= rows.before + 1).ifelse(0, 1)
    rows = rows.mutate(period=opens.sum().over(ibis.window(rows=(None, 0), **order)))
    merged = rows.group_by("id", "period").aggregate(start=rows.start.min(), end=rows.end.max())
    return merged.drop("period")
