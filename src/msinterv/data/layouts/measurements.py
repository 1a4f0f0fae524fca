"""A second table, with a row for each visit at which covariates were measured."""

from collections.abc import Callable, Hashable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.options import one_of
from msinterv._util.text import counted, fold, listed
from msinterv._util.times import snap
from msinterv.data.history import History
from msinterv.data.layouts.changing import read_history, require_first_values
from msinterv.data.layouts.covariates import Covariate, column_names, read_covariates
from msinterv.data.layouts.durations import merged, since_origins, without_rounding
from msinterv.data.table import Table
from msinterv.errors import DataError, DataWarning, warn

_IGNORE = 'pass outside="ignore" to leave those rows out'
_DAY_ZERO = {"Excel": "1899-12-30", "SAS and Stata": "1960-01-01", "R": "1970-01-01"}
# In days. The typical visit is no longer before baseline than this.
_EARLIEST = 730
_REPEATED = 'Keep one of them, or pass repeated="last" or, for numbers, repeated="mean".'


@attrs.frozen(eq=False)
class FollowUp:
    """What measurements need to know of a cohort.

    `ids`, `ends`, `events` and `origins` are `(subjects,)`. `times` holds each of its times once,
    in order. `restored` undoes the rounding that they had.
    """

    ids: pd.Index
    ends: Floats
    events: Bools
    times: Floats
    origins: pd.Index | None
    in_periods: bool
    restored: Callable[[Floats], Floats]


@attrs.frozen
class Measurements:
    """The arguments of `Cohort.with_measurements`."""

    id: Hashable
    time: Hashable
    columns: list[Hashable] = attrs.field(converter=column_names)
    missing: str
    repeated: str
    outside: str

    def __attrs_post_init__(self) -> None:
        one_of("choice for repeated=", self.repeated, ("error", "mean", "last"))
        one_of("choice for outside=", self.outside, ("error", "ignore"))
        if not self.columns:
            raise DataError("Name what was measured in columns=.")

    def read(self, frame: Any, cohort: FollowUp) -> tuple[Ints, History, Table]:
        """The subjects who remain, their history, and the table with its notes."""
        missing = one_of("value of missing= for measurements", self.missing, ("error", "drop"))
        table = Table(frame, self.id, missing, long=True)
        member = _members(table.ids, cohort.ids)
        problem = f"Column {self.id!r} of the measurements has an id that is not in the cohort"
        ids = f"The cohort's ids are {listed(cohort.ids[:4], 3)}"
        if (member < 0).all():
            repair = f"{ids}. Read the cohort with id=, and write the ids alike in both tables."
            table.refuse(member[table.subject] < 0, problem, repair)
        self._outside(
            table, member[table.subject] < 0, problem, f"{ids}. Correct them, or if they are right"
        )
        table.renumber(member, cohort.ids)
        table.events = np.flatnonzero(cohort.events)
        taken = {self.time: "the time of a measurement"}
        covariates = read_covariates(table, self.columns, taken, "columns")
        times = self._times(table, covariates, cohort)
        table.require_rows("There are no measurements", "Add their values at time 0")
        require_first_values(table, times, covariates)
        kept = np.flatnonzero(table.drop_unusable())
        times[~np.isin(table.subject, kept)] = np.nan
        history = read_history(
            table,
            times,
            covariates,
            self.time,
            _REPEATED,
            self.repeated,
            in_periods=cohort.in_periods,
        )
        for note in table.notes:
            warn(DataWarning(note))
        return kept, attrs.evolve(history, subject=kept.searchsorted(history.subject)), table

    def _times(
        self, table: Table, covariates: dict[Hashable, Covariate], cohort: FollowUp
    ) -> Floats:
        """`(rows,)`: the time since baseline, or NaN for a row that is not used."""
        times = since_origins(table, self.time, cohort.origins)
        empty = np.all([each.missing for each in covariates.values()], axis=0)
        table.check(
            ~empty & ~np.isfinite(times),
            f"Column {self.time!r} gives no time for a measurement",
            "Fill it in, or remove those rows.",
            self.time,
        )
        times = cohort.restored(np.where(empty, 0.0, times))
        # A time that the cohort has too must stay equal to it, so that their order holds.
        exact = np.where(np.isin(times, cohort.times), times, without_rounding(table, [times])[0])
        (times,) = merged([exact])
        times = snap(times, cohort.times, float(np.median(cohort.ends)))
        if cohort.in_periods:
            times = snap(times, np.unique(times.round()), 1.0)
        if not (times > 0).any() and np.unique(table.subject[times < 0]).size < (times < 0).sum():
            table.notes.append(
                f"No time in column {self.time!r} is after the start of follow-up, so each "
                "subject's last measurement is taken as the value at time 0. The times must be on "
                "the scale of the cohort's own time columns: check their origin."
            )
        late = times > cohort.ends[table.subject]
        problem = f"A measurement in column {self.time!r} comes after the end of follow-up"
        if late.any() and (late | empty).all():
            table.refuse(late, problem, _other_scale(self.time, times, cohort, table), self.time)
        repair = "Check that both tables count time from one origin and in one unit. If they do"
        self._outside(table, late, problem, repair, self.time)
        if cohort.in_periods and (inside := (times > 0) & ~late & (times % 1 != 0)).any():
            table.notes.append(
                f"Column {self.time!r} has a time inside a period for "
                f"{table.who(inside, self.time)}. The value counts from the next period on."
            )
        return np.where(empty | late, np.nan, times)

    def _outside(
        self, table: Table, rows: Bools, problem: str, repair: str, *columns: Hashable
    ) -> None:
        if self.outside == "error":
            table.check(rows, problem, f"{repair}, {_IGNORE}.", *columns)
        elif rows.any():
            left_out = counted(int(rows.sum()), "row")
            table.notes.append(f"{problem} for {table.who(rows, *columns)}. Left out {left_out}.")


def _other_scale(name: Hashable, times: Floats, cohort: FollowUp, table: Table) -> str:
    """The advice when every measurement is late. Leaving them out would be no repair."""
    if cohort.origins is None or cohort.origins.dtype.kind != "M":
        return (
            "So does every other, so the tables count time differently. If these are dates, such "
            "as Excel's day numbers, subtract each subject's start of follow-up."
        )
    entry = cohort.origins.tz_localize(None).to_numpy()[table.subject]
    for program, zero in _DAY_ZERO.items():
        since = times - (entry - np.datetime64(zero)) / np.timedelta64(1, "D")
        if -_EARLIEST <= np.median(since[times > 0]) <= cohort.ends.max():
            return (
                f"These look like the day numbers of {program}. Convert them to dates with "
                f'pandas.to_datetime(table[{name!r}], unit="D", origin="{zero}").'
            )
    return "So does every other. Give dates, or the days since the start of follow-up."


def _members(ids: pd.Index, cohort: pd.Index) -> Ints:
    """Each id's position in the cohort, or -1. The number 7 and the text "7" are one id."""
    if not cohort.is_unique:
        raise DataError("The cohort's ids repeat. Add the measurements before resampling it.")
    member: Ints = cohort.get_indexer(ids)
    numeric = [pd.api.types.is_numeric_dtype(np.asarray(each)) for each in (ids, cohort)]
    if numeric[0] != numeric[1] and (texts := pd.Index(map(fold, cohort))).is_unique:
        member = texts.get_indexer(pd.Index(map(fold, ids)))
    return member
