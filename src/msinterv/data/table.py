"""The user's table while it is being read: its columns, its subjects and what is wrong."""

from collections.abc import Hashable
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.precision import Rounding, as_typed
from msinterv._util.text import NO, YES, counted, fold, is_missing, listed, shown
from msinterv.errors import DataError, unknown_name

_EXAMPLES = 5


def find_column(columns: pd.Index, name: Hashable) -> int:
    """The position of a column. Letter case and spaces count only if they tell two apart."""
    if not isinstance(name, Hashable):
        raise DataError(f"Columns are given by name, and a {type(name).__name__} is not a name.")
    names = columns.tolist()
    found = [at for at, each in enumerate(names) if each == name]
    found = found or [at for at, each in enumerate(names) if fold(each) == fold(name)]
    if not found:
        raise DataError(unknown_name("column", name, names))
    if len(found) > 1:
        raise DataError(f"{len(found)} columns are named {name!r}. Give each a name of its own.")
    return found[0]


def _as_frame(frame: Any) -> pd.DataFrame:
    if hasattr(frame, "to_pandas"):
        frame = frame.to_pandas()
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"The data must be a pandas DataFrame, not a {type(frame).__name__}. "
            "Read a file with msinterv.read_table(path)."
        )
    if not len(frame):
        raise DataError("The table has no rows.")
    return frame


def factorized(column: pd.Series | pd.Index, sort: bool = True) -> tuple[Ints, pd.Index]:
    """Codes, -1 where missing, and the values they stand for, whatever the cells hold."""
    try:
        codes, values = pd.factorize(column, sort=sort)
    except TypeError:
        codes, values = pd.factorize(column.map(str, na_action="ignore"), sort=sort)
    return codes, values


class Table:
    """A frame, and the subject that each of its rows belongs to.

    Attributes
    ----------
    subject
        `(rows,)`: a position in `ids`.
    ids
        `(subjects,)`: in the frame's order, or sorted if a subject may have several rows.
    notes
        What the user is to be warned of.
    remarks
        What the cohort is to record, though it needs no warning.
    origins
        `(subjects,)`: the date or number that is each one's time 0, once times are counted from it.
    unit
        "days" once dates or time spans have been read.
    rounding
        What was undone in the times, if they are rounded steps of a calendar.
    when
        `(rows,)`: each row's time, once a long layout has read it.
    events
        The positions in `ids` of those who have an event, once a layout has read that.
    exclusions
        Each reason for which subjects were dropped, with how many no earlier reason accounts for.
    """

    def __init__(self, frame: Any, id: Hashable, missing: str, *, long: bool) -> None:
        if missing not in ("error", "drop", "impute"):
            raise DataError(f"missing= must be 'error', 'drop' or 'impute', not {missing!r}.")
        self.frame = _as_frame(frame)
        if isinstance(id, str) and id in self.frame.index.names and id not in self.frame.columns:
            self.frame = self.frame.reset_index(id)
        self.id, self.long, self._missing = id, long, missing
        self.notes: list[str] = []
        self._remarks: list[str] = []
        self._single_precision: dict[Hashable, None] = {}
        self.rounding: Rounding | None = None
        self.when: Floats | None = None
        self.events: Ints = np.empty(0, dtype=np.intp)
        self.origins: pd.Index | None = None
        self.unit: str | None = None
        self.exclusions: list[tuple[str, int]] = []
        self._columns: dict[Hashable, pd.Series] = {}
        self._reasons: list[str] = []
        self._dropped: list[str] = []
        index = self.frame.index
        plain = index.nlevels == 1 and index.is_unique
        self.ids = index if plain else pd.RangeIndex(len(index))
        self.subject: Ints = np.arange(len(index))
        self._noun = str(index.name or "row") if plain else "position"
        self._unusable = np.zeros(len(index), dtype=bool)
        if id is not None:
            self._identify()
        elif long:
            raise DataError("Pass id=, the column that says which subject a row belongs to.")

    def _identify(self) -> None:
        column = self.column(self.id)
        if (absent := column.isna().to_numpy()).any():
            problem = f"Column {self.id!r} has no id"
            self.refuse(absent, problem, "Fill it in, or remove those rows.", unit="row")
        self._noun = "id"
        if not self.long and (ids := pd.Index(column)).is_unique:
            self.ids = ids
            return
        self.subject, self.ids = factorized(column)
        self._unusable = np.zeros(len(self.ids), dtype=bool)
        if not self.long:
            self.refuse(
                column.duplicated().to_numpy(),
                f"Column {self.id!r} repeats the id",
                "This layout has one row a subject. Remove the copies, or use "
                "Cohort.from_intervals or Cohort.from_periods for several rows a subject.",
            )

    @property
    def imputes(self) -> bool:
        """Whether a baseline covariate may be missing."""
        return self._missing == "impute"

    @property
    def remarks(self) -> list[str]:
        single = (
            f"Numbers in single precision were read as the decimals that they print as, such as "
            f"0.3 for 0.30000001: {listed(self._single_precision)}."
        )
        return [single] * bool(self._single_precision) + self._remarks

    def remark(self, text: str) -> None:
        if text not in self._remarks:
            self._remarks.append(text)

    def has(self, name: Hashable) -> bool:
        """Whether there is such a column."""
        return any(fold(each) == fold(name) for each in self.frame.columns)

    def column(self, name: Hashable) -> pd.Series:
        """One column, as the user gave it."""
        if not isinstance(name, Hashable) or name not in self._columns:
            labels = self.frame.columns
            label = labels[find_column(labels, name)]
            self._columns[name] = self.frame[label]
        return self._columns[name]

    def who(self, rows: Bools | Ints, *columns: Hashable, unit: str = "subject") -> str:
        """Count the subjects of these rows, and show the first few with their values."""
        at = np.flatnonzero(rows) if rows.dtype == bool else rows
        subjects, first = np.unique(self.subject[at], return_index=True)
        examples = []
        for subject, row in zip(subjects[:_EXAMPLES], at[first], strict=False):
            values = [shown(self.column(name).iloc[row]) for name in columns]
            if len(columns) > 1:
                values = [f"{name} {value}" for name, value in zip(columns, values, strict=True)]
            detail = f" ({', '.join(values)})" if values else ""
            examples.append(f"{self._noun} {shown(self.ids[subject])}{detail}")
        more = " and more" if subjects.size > _EXAMPLES else ""
        return f"{counted(subjects.size, unit)}: {', '.join(examples)}{more}"

    def refuse(
        self,
        rows: Bools | Ints,
        problem: str,
        repair: str,
        *columns: Hashable,
        unit: str = "subject",
    ) -> NoReturn:
        """Raise the error for these rows, with their values in `columns`."""
        raise DataError(f"{problem} for {self.who(rows, *columns, unit=unit)}. {repair}")

    def check(self, bad: Bools, problem: str, repair: str, *columns: Hashable) -> None:
        """Refuse the rows that are `bad`, if any are."""
        if bad.any():
            self.refuse(bad, problem, repair, *columns)

    def unusable(
        self, bad: Bools, problem: str, *columns: Hashable, repair: str = "Repair the values"
    ) -> None:
        """Refuse these rows, or mark their subjects for `without_unusable` if that was asked."""
        if bad.any():
            in_part = bool((self.greatest(bad) > 0)[~bad].any())
            self._mark(self.subject[bad], problem, self.who(bad, *columns), repair, in_part)

    def require_rows(self, problem: str, repair: str) -> None:
        """`unusable`, for the subjects who have no row."""
        absent = np.bincount(self.subject, minlength=len(self.ids)) == 0
        if absent.any():
            who = (
                f"{counted(int(absent.sum()), 'subject')}: id {listed(self.ids[absent], _EXAMPLES)}"
            )
            self._mark(absent, problem, who, repair)

    def _mark(
        self, subjects: Bools | Ints, problem: str, who: str, repair: str, in_part: bool = False
    ) -> None:
        reason, before = f"{problem} for {who}.", int(self._unusable.sum())
        these = np.zeros(len(self.ids), dtype=bool)
        these[subjects] = True
        if self._missing != "drop":
            raise DataError(f"{reason} {self._advice(these, repair, in_part)}")
        self._unusable[subjects] = True
        self._reasons.append(reason)
        if more := int(self._unusable.sum()) - before:
            self.exclusions.append((problem, more))

    def _advice(self, subjects: Bools, repair: str, in_part: bool) -> str:
        """`in_part` says that some of their other rows are sound."""
        how = 'pass missing="drop" to leave these subjects out'
        if self.imputes:
            how = "take these subjects out of the table"
            repair = (
                "Only missing baseline covariates are imputed, and never times, events or anything "
                f"else. {repair}"
            )
        if in_part:
            return (
                f"{repair}. To leave these subjects out would select them by what happened after "
                "time 0, and bias the risks."
            )
        return (
            f"{repair}, or {how}.{self._events_removed(subjects)} Dropping biases the risks if "
            "being incomplete has to do with the outcome."
        )

    def _events_removed(self, subjects: Bools) -> str:
        """A sentence on the events of these `(subjects,)`, if they are known to have any."""
        had = np.unique(self.events)
        removed = int(subjects[had].sum())
        return f" That removes {removed:,} of {counted(had.size, 'event')}." * bool(removed)

    def drop_unusable(self) -> Bools:
        """`(subjects,)`: who remains. The others get a note."""
        if self._reasons:
            reasons, dropped = " ".join(self._reasons), int(self._unusable.sum())
            if dropped == len(self.ids):
                raise DataError(
                    f"No subject is left once the incomplete ones are dropped. {reasons}"
                )
            events = self._events_removed(self._unusable)
            note = f"Dropped {dropped:,} of {counted(len(self.ids), 'subject')}.{events} {reasons}"
            self._dropped.append(note)
            self.notes.append(note)
        return ~self._unusable

    def without_unusable(self) -> "Table | None":
        """The table of the other subjects, to be read afresh. None if all are usable."""
        if not self._reasons:
            return None
        keep = self.drop_unusable()[self.subject]
        frame = self.frame[keep]
        if self.id is None:
            frame = frame.set_axis(self.ids[keep])
        rest = Table(frame, self.id, self._missing, long=self.long)
        rest._noun, rest._dropped, rest.notes = self._noun, self._dropped, [*self._dropped]
        rest.exclusions, rest._remarks = self.exclusions, self._remarks
        return rest

    def remove_rows(self, rows: Bools) -> None:
        """Go on without these rows, which leave every subject some. Read the others afresh."""
        self.frame, self.subject, self._columns = self.frame[~rows], self.subject[~rows], {}
        self.notes = [*self._dropped]

    def renumber(self, position: Ints, ids: pd.Index) -> None:
        """Take other `ids`. `position` is each subject's among them, or -1 to leave them out."""
        subject = position[self.subject]
        if (position < 0).any():
            self.frame, self._columns = self.frame[subject >= 0], {}
        self.subject, self.ids = subject[subject >= 0], ids
        self._unusable = np.zeros(len(ids), dtype=bool)

    def labels(self, name: Hashable) -> tuple[Ints, NDArray[np.object_]]:
        """A column as `(rows,)` codes, -1 where missing, and the sorted values they stand for."""
        column = self.column(name)
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
            # The usual event column, for which pandas' overhead would be most of the work.
            rows = column.to_numpy()
            if rows.size and (rows.min(), rows.max()) == (0, 1):
                return rows.astype(np.intp), np.array([0, 1], rows.dtype).astype(object)
            distinct = np.sort(pd.unique(rows))
            return np.searchsorted(distinct, rows), distinct.astype(object)
        codes, values = factorized(column)
        return codes, values.to_numpy(dtype=object)

    def words(self, name: Hashable) -> tuple[Ints, NDArray[np.object_]]:
        """`labels`, with texts such as "NA" and "." counted as missing."""
        codes, values = self.labels(name)
        real = np.array([not is_missing(value) for value in values], dtype=bool)
        if real.all():
            return codes, values
        return np.append(np.where(real, np.cumsum(real) - 1, -1), -1)[codes], values[real]

    def numbers(self, name: Hashable) -> Floats:
        """`(rows,)`: a column of numbers, NaN where missing."""
        column = self.column(name)
        if column.dtype.kind == "f":
            kind = np.float32 if getattr(column.dtype, "itemsize", 8) == 4 else float
            stored = column.to_numpy(dtype=kind, na_value=np.nan)
            numbers = as_typed(stored)
            if not np.array_equal(numbers, stored, equal_nan=True):
                self._single_precision[name] = None
            return numbers
        if column.dtype.kind in "iub":
            if isinstance(column.dtype, np.dtype):
                return column.to_numpy().astype(float)
            return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        codes, values = self.words(name)
        numbers = as_numbers(values)
        self.check(
            np.append(np.isnan(numbers), False)[codes],
            f"Column {name!r} must hold numbers, and has something else",
            "Correct those cells, or empty them if the value is missing.",
            name,
        )
        return np.append(numbers, np.nan)[codes]

    def indicator(self, name: Hashable, needed: Bools | bool = True) -> Bools:
        """`(rows,)`: a column of 0/1, booleans or yes/no, that the `needed` rows must fill."""
        codes, values = self.words(name)
        self.unusable((codes < 0) & needed, f"Column {name!r} is missing")
        words = [fold(value) for value in values]
        self.check(
            np.array([word not in YES and word not in NO for word in words] + [False])[codes],
            f"Column {name!r} must be 0/1, true/false or yes/no, and is something else",
            f"Recode its values, which are {listed(values)}.",
            name,
        )
        return np.array([word in YES for word in words] + [False])[codes]

    def in_order(self, *keys: NDArray[Any]) -> Ints:
        """`(rows,)`: the order by subject, then by each `(rows,)` key, then as in the frame."""
        step = np.diff(self.subject)
        if ((step > 0) | ((step == 0) & (keys[0][1:] > keys[0][:-1]))).all():
            return np.arange(self.subject.size)
        return np.lexsort((*keys[::-1], self.subject))

    def any_rows(self) -> Ints:
        """`(subjects,)`: one row of each."""
        rows = np.empty(len(self.ids), dtype=np.intp)
        rows[self.subject] = np.arange(self.subject.size)
        return rows

    def greatest(self, values: NDArray[Any]) -> Floats:
        """`(rows,)`: the greatest of the values of each row's subject, or minus infinity."""
        found = np.full(len(self.ids), -np.inf)
        np.fmax.at(found, self.subject, values.astype(float, copy=False))
        return found[self.subject]

    def carried_from_first_row(self, values: NDArray[Any], missing: Bools) -> NDArray[Any]:
        """`(rows,)`: a baseline column, with its gaps filled from each subject's earliest row.

        Whoever lacks it there lacks it on every row, since a later value may not be a baseline one.
        """
        if not self.long or self.when is None or not missing.any():
            return values
        rows, first = np.arange(missing.size), ~(self.when > -self.greatest(-self.when))
        known = self.greatest(np.where(first & ~missing, rows, -1)).astype(np.intp)
        source = np.where(
            known < 0, self.greatest(np.where(first, rows, -1)).astype(np.intp), known
        )
        return np.where(missing | (known < 0), values[source], values)

    def per_subject(self, name: Hashable, values: NDArray[Any], repair: str) -> NDArray[Any]:
        """`(subjects,)`: the value that all of a subject's rows share."""
        if not self.long:
            return values
        shared = np.empty(len(self.ids), dtype=values.dtype)
        shared[self.subject] = values
        differs = (shared[self.subject] != values) & ~pd.isna(values)
        self.check(differs, f"Column {name!r} changes between rows", repair)
        return shared


def as_numbers(values: NDArray[np.object_]) -> Floats:
    """Each value as a number, NaN where it is none."""

    def number(value: Any) -> float:
        try:
            # Python would read the label "1_2" as twelve.
            return np.nan if isinstance(value, str) and "_" in value else float(value)
        except (TypeError, ValueError, OverflowError):
            return np.nan

    return np.array([number(value) for value in values], dtype=float)
