"""A DataFrame, a file or a database's table as an Ibis table, with its dates as day numbers."""

import datetime
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

import attrs
import numpy as np
import pandas as pd

from msinterv._util.text import counted, fold, listed, shown
from msinterv.errors import DataError, unknown_name

Expression: TypeAlias = Any
"""An Ibis table or column. Nothing is read until it is fetched."""

_EXAMPLES = 3


def import_ibis() -> Any:
    try:
        import duckdb  # noqa: F401
        import ibis
    except ImportError as error:
        raise ImportError(
            "A registry needs Ibis and DuckDB. Install msinterv with its extra 'registry', as "
            'pip install ".[registry]" does in a clone.'
        ) from error
    return ibis


def fetch(table: Expression) -> pd.DataFrame:
    """Run the query."""
    return table.to_pyarrow().to_pandas()


def count_where(table: Expression, **conditions: Expression) -> dict[str, int]:
    """How many rows meet each condition, in one pass."""
    sums = {name: each.ifelse(1, 0).sum() for name, each in conditions.items()}
    return {name: int(n) for name, n in fetch(table.aggregate(**sums)).iloc[0].fillna(0).items()}


def as_dates(days: Any) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.asarray(days, dtype=float).astype("M8[D]").astype("M8[s]"))


def find_column(names: Any, name: object, where: str) -> Any:
    """The column's own name, whatever the letter case of `name`."""
    alike = [each for each in names if each == name] or [n for n in names if fold(n) == fold(name)]
    if not alike:
        raise DataError(f"In the {where}: {unknown_name('column', name, names)}")
    if alike[1:]:
        raise DataError(f"In the {where}, several columns are named {name!r}. Rename them.")
    return alike[0]


@attrs.frozen(eq=False)
class Source:
    """Some columns of one of the user's tables, under fixed names.

    Attributes
    ----------
    what
        The table, in a message's words.
    names
        The user's name for each column.
    categories
        The type of each column that was categorical in a DataFrame.
    dated
        For each column that has become day numbers, whether it held dates.
    """

    table: Expression
    what: str
    names: Mapping[str, Any]
    categories: Mapping[str, Any] = attrs.field(factory=dict)
    dated: Mapping[str, bool] = attrs.field(factory=dict)

    @classmethod
    def read(cls, given: Any, what: str, names: Mapping[str, Any], database: Any) -> "Source":
        """`database` is the DuckDB connection that reads Parquet files."""
        ibis = import_ibis()
        if isinstance(given, str | os.PathLike):
            given = _read_file(Path(given).expanduser(), names, database)
        if not isinstance(given, pd.DataFrame | ibis.Table):
            raise DataError(
                f"The {what} must be a DataFrame, a file or an Ibis table, not a "
                f"{type(given).__name__}."
            )
        own = {key: find_column(list(given.columns), name, what) for key, name in names.items()}
        if isinstance(given, ibis.Table):
            return cls(given.select(**{key: given[name] for key, name in own.items()}), what, own)
        columns = {key: _as_arrow(given[name], what) for key, name in own.items()}
        kinds = {k: given[name].dtype for k, name in own.items() if given[name].dtype == "category"}
        import pyarrow

        return cls(ibis.memtable(pyarrow.table(columns)), what, own, kinds)

    def with_days(self, *keys: str) -> "Source":
        """With these columns as whole days: since 1970, if they hold dates."""
        days, dated = {}, dict(self.dated)
        for key in keys:
            column = self.table[key]
            if (kind := column.type()).is_numeric():
                if not kind.is_integer():
                    column = without_nan(column)
                    problem = f"column {self.names[key]!r} is not a whole number of days"
                    self.check(column != column.floor(), problem, "Give dates or whole days.")
                days[key] = column.cast("int64")
                if self.table.filter(column.notnull()).limit(1).count().execute():
                    dated[key] = False
            elif kind.is_string():
                days[key], any_given = self._from_text(key)
                dated |= {key: True} if any_given else {}
            elif kind.is_date() or kind.is_timestamp():
                days[key], dated[key] = day_number(column.cast("date")), True
            else:
                raise DataError(
                    f"In the {self.what}, column {self.names[key]!r} must hold dates or whole "
                    f"days, not {kind}."
                )
        return attrs.evolve(self, table=self.table.mutate(**days), dated=dated)

    def _from_text(self, key: str) -> tuple[Expression, bool]:
        """Only year-month-day is read, since other spellings can swap the day and the month."""
        text = self.table[key].strip().nullif("").substr(0, 10)
        found = fetch(self.table.select(text=text).drop_null().text.value_counts())
        dates = pd.to_datetime(found["text"], format="%Y-%m-%d", errors="coerce")
        is_far = found["text"] == "9999-12-31"
        bad = found[(dates.isna() & ~is_far) | (found["text"].str.len() < 10)]
        if len(bad):
            self.refuse(
                text.isin(bad["text"].head(_EXAMPLES).tolist()),
                int(bad["text_count"].sum()),
                f"column {self.names[key]!r} has text that is not a date such as 2015-01-31",
                "Spell all the dates that way, or convert them with pandas.to_datetime and the "
                "format= of each spelling.",
            )
        return day_number(text.cast("date")), bool(len(found))

    def check(self, bad: Expression, problem: str, repair: str) -> None:
        self.check_all([(bad, problem, repair)])

    def check_all(self, checks: list[tuple[Expression, str, str]]) -> None:
        """Refuse the first of these problems that any row has."""
        counts = count_where(self.table, **{f"n{at}": each[0] for at, each in enumerate(checks)})
        for (bad, problem, repair), count in zip(checks, counts.values(), strict=True):
            if count:
                self.refuse(bad, count, problem, repair)

    def refuse(self, bad: Expression, count: int, problem: str, repair: str) -> NoReturn:
        keys = [key for key in self.names if not key.startswith("value")]
        rows = fetch(self.table.filter(bad).select(keys).order_by(keys).limit(_EXAMPLES))
        rows = rows.assign(**{k: as_dates(rows[k]) for k in keys if self.dated.get(k)})
        examples = "; ".join(
            ", ".join(f"{self.names[key]} {shown(value)}" for key, value in row.items())
            for row in rows.to_dict("records")
        )
        more = "; ..." * (count > len(rows))
        raise DataError(
            f"In the {self.what}, {problem} on {counted(count, 'row')} ({examples}{more}). {repair}"
        )


def day_number(date: Expression) -> Expression:
    return date.delta(datetime.date(1970, 1, 1), unit="day").cast("int64")


def without_nan(column: Expression) -> Expression:
    """A database tells NaN from missing, and takes it for greater than any number."""
    return column.isnan().ifelse(None, column) if column.type().is_floating() else column


def _read_file(path: Path, names: Mapping[str, Any], database: Any) -> Any:
    if not path.exists():
        raise DataError(f"There is no file {str(path)!r}.")
    if path.is_dir() or path.suffix.lower() in (".parquet", ".pq"):
        return read_parquet(path, database)
    from msinterv.data.files import read_table

    labels = [names[key] for key in ("id", "drug") if key in names]
    return read_table(path, columns=list(dict.fromkeys(names.values())), text=labels)


def read_parquet(path: Path, database: Any) -> Expression:
    """A file, or a folder of its parts."""
    parts = sorted(path.rglob("*.parquet")) if path.is_dir() else [path]
    if not parts:
        raise DataError(f"The folder {str(path)!r} has no Parquet files.")
    return database.read_parquet([str(each) for each in parts])


def _as_arrow(column: pd.Series, what: str) -> Any:
    import pyarrow

    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    try:
        # Arrow would share the memory, and the user may change the frame after it was checked.
        values = pyarrow.array(column.copy(), from_pandas=True)
    except (pyarrow.ArrowInvalid, pyarrow.ArrowTypeError):
        kinds = column.dropna().map(lambda value: type(value).__name__)
        rare = column.dropna()[(kinds != kinds.mode()[0]).to_numpy()]
        raise DataError(
            f"In the {what}, column {column.name!r} mixes kinds of values: most are "
            f"{kinds.mode()[0]}, but not on {counted(len(rare), 'row')} ({listed(rare, 3)}). "
            "Convert them to one kind."
        ) from None
    if pyarrow.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    return values.cast(pyarrow.string()) if pyarrow.types.is_null(values.type) else values
