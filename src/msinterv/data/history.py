"""The covariates that change during follow-up."""

from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints, rows_of_subjects
from msinterv._util.frames import arrays_of, copied_rows, with_columns
from msinterv.errors import DataError, unknown_name


@attrs.frozen(eq=False)
class Measured:
    """When one covariate was measured, as against carried forward.

    Attributes
    ----------
    rows
        `(rows,)`: whether the row has a new measurement. Those at time 0 do.
    first_time
        `(subjects,)`: when the value at time 0 was measured, which may be before it.
    earlier
        `(subjects,)`: the measurement before that one, or else that one.
    """

    rows: Bools
    first_time: Floats
    earlier: Any


def without_unused_levels(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with only those levels of its categories that occur."""
    names = frame.select_dtypes("category")
    return with_columns(frame, {name: frame[name].cat.remove_unused_categories() for name in names})


@attrs.frozen(eq=False, kw_only=True)
class History:
    """What is known of each subject from each time on, sorted by subject and then by time.

    Every subject has a row at time 0, and none after the end of their follow-up. A time that
    equals one of the cohort's other times but for floating-point noise equals it exactly.

    Attributes
    ----------
    subject, time
        `(rows,)`: a position in the cohort, and when the row's values become known.
    values
        `(rows, covariates)`: float and categorical columns, complete and indexed from 0.
    clocks
        The columns that count the time since something. They hold the time when it happened.
    measured
        For each column but the clocks, when it was measured.
    """

    subject: Ints
    time: Floats
    values: pd.DataFrame
    clocks: tuple[str, ...] = ()
    measured: Mapping[str, Measured] = attrs.field(factory=dict)

    @classmethod
    def without_columns(cls, subjects: int) -> Self:
        """One with a row at time 0 for each subject, to add columns to."""
        empty = pd.DataFrame(index=pd.RangeIndex(subjects))
        return cls(subject=np.arange(subjects), time=np.zeros(subjects), values=empty)

    def at(self, rows: Ints, times: Floats) -> pd.DataFrame:
        """The values of these rows, as they stand at these times."""
        return pd.DataFrame(self.columns_at(rows, times), pd.RangeIndex(rows.size))

    def columns_at(self, rows: Ints, times: Floats) -> dict[str, Any]:
        """`at`, as arrays."""
        columns = {name: values[rows] for name, values in arrays_of(self.values).items()}
        return columns | {name: (times - columns[name]).clip(0) for name in self.clocks}

    def first_rows(self) -> Ints:
        """`(subjects,)`: each one's row at time 0."""
        first = np.ones(self.subject.size, dtype=bool)
        np.not_equal(self.subject[1:], self.subject[:-1], out=first[1:])
        return np.flatnonzero(first)

    def take(self, subjects: Ints) -> Self:
        """The history of these subjects, who may repeat."""
        rows, subject = rows_of_subjects(self.subject, subjects)
        return attrs.evolve(
            self,
            subject=subject,
            time=self.time[rows],
            values=copied_rows(self.values, rows),
            measured={
                name: Measured(each.rows[rows], each.first_time[subjects], each.earlier[subjects])
                for name, each in self.measured.items()
            },
        )

    def without_unused_levels(self) -> Self:
        """The same history, with only those levels of its categories that occur."""
        return attrs.evolve(self, values=without_unused_levels(self.values))

    def joined(self, other: "History") -> Self:
        """The columns of both, which have the same subjects, at the times of either."""
        both: list[History] = [self, other]
        times = np.union1d(self.time, other.time)
        keys = [each.subject * times.size + times.searchsorted(each.time) for each in both]
        # A stable sort merges two sorted runs in linear time.
        union = np.sort(np.concatenate(keys), kind="stable")
        union = union[np.diff(union, prepend=-1) > 0]
        frames, measured = [], {}
        for history, key in zip(both, keys, strict=True):
            rows = key.searchsorted(union, "right") - 1
            own = key[rows] == union
            frames.append(copied_rows(history.values, rows))
            for name, each in history.measured.items():
                measured[name] = attrs.evolve(each, rows=each.rows[rows] & own)
        return attrs.evolve(
            self,
            subject=union // times.size,
            time=times[union % times.size],
            values=pd.concat(frames, axis=1),
            clocks=self.clocks + other.clocks,
            measured=measured,
        )

    def first_values(self, name: str) -> Any:
        """`(subjects,)`: a column's values at time 0."""
        self._measured(name)
        first = self.values[[name]].take(self.first_rows())
        return without_unused_levels(first)[name].values

    def with_lag(self, name: str, new: str) -> Self:
        """This history with a column for the measurement of `name` before its latest."""
        measured = self._measured(name)
        rows = np.flatnonzero(measured.rows)
        known = [pd.Series(measured.earlier), self.values[name].take(rows)]
        if known[0].dtype == "category":
            levels = known[0].cat.categories
            known[1] = known[1].cat.set_categories(levels)
        subject = self.subject[rows]
        before = np.arange(rows.size) - 1 + known[0].size
        before = np.where(np.diff(subject, prepend=-1) > 0, subject, before)
        lag = pd.concat(known, ignore_index=True).take(before[measured.rows.cumsum() - 1])
        values = without_unused_levels(self.values.assign(**{new: lag.values}))
        return attrs.evolve(self, values=values, measured={**self.measured, new: measured})

    def with_clock(self, name: str, new: str) -> Self:
        """This history with a clock for the time since `name` was last measured."""
        measured = self._measured(name)
        when = self.time.copy()
        when[self.first_rows()] = measured.first_time
        values = self.values.assign(**{new: when[measured.rows][measured.rows.cumsum() - 1]})
        return attrs.evolve(self, values=values, clocks=(*self.clocks, new))

    def _measured(self, name: str) -> Measured:
        if name not in self.measured:
            raise DataError(unknown_name("measured covariate", name, self.measured))
        return self.measured[name]
