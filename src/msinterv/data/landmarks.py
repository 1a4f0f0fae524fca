"""A cohort as it stands at a later time: what is known then, and follow-up from then on."""

import functools
from typing import TypeVar

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints, ranges
from msinterv._util.frames import copied_rows
from msinterv._util.times import snap
from msinterv.data.courses import Sojourns
from msinterv.data.history import History, Measured
from msinterv.data.records import Records
from msinterv.data.recurrences import Recurrences
from msinterv.data.treatments import Treatments

_Cohort = TypeVar("_Cohort", bound=Records)


class _Lookup:
    """Finds rows in a table that is sorted by subject and then by time."""

    def __init__(self, subject: Ints, time: Floats, subjects: int) -> None:
        self._times = np.unique(time)
        self._keys = subject * (self._times.size + 1) + self._times.searchsorted(time)
        self.bounds = subject.searchsorted(np.arange(subjects + 1))

    def first(self, who: Ints, when: Floats, *, after: bool = False) -> Ints:
        """Each one's first row from a time on, or `after` it; or else the row after their last."""
        rank = self._times.searchsorted(when, "right" if after else "left")
        return self._keys.searchsorted(who * (self._times.size + 1) + rank)


class Landmarks:
    """Looks at the subjects of a cohort with one treatment, each at a time of their own.

    Attributes
    ----------
    ends
        `(subjects,)`: when follow-up ends.
    times
        Every distinct time in the cohort, in order.
    """

    def __init__(self, cohort: Records) -> None:
        self.cohort, self.treatments, history = cohort, cohort.course_of_treatment(), cohort.history
        self.ends, self._cause = cohort.endings()
        self.changes = _Lookup(self.treatments.subject, self.treatments.time, len(cohort))
        measured = np.zeros(1) if history is None else history.time
        self.times = np.unique(np.concatenate([self.ends, self.treatments.time, measured]))

    @functools.cached_property
    def _records(self) -> _Lookup:
        assert self.cohort.history is not None
        return _Lookup(self.cohort.history.subject, self.cohort.history.time, len(self.cohort))

    def exact(self, times: Floats) -> Floats:
        """Rid the results of a subtraction of floating-point noise."""
        return snap(times, self.times, self.times[-1])

    def known(self, who: Ints, when: Floats) -> pd.DataFrame:
        """The baseline covariates of some subjects, and the others' values at their times."""
        found, history = copied_rows(self.cohort.covariates, who), self.cohort.history
        if history is None:
            return found
        return found.join(history.at(self._records.first(who, when, after=True) - 1, when))

    def restarted(self, cohort: _Cohort, who: Ints, when: Floats, *, later_values: bool) -> _Cohort:
        """These subjects, with their time counted from `when`. They are untreated just before it.

        `cohort` is the one looked at. Without `later_values`, its history keeps only the first.
        """
        if later_values and who.size == len(cohort) and not when.any():
            return cohort
        first, stop = self.changes.first(who, when), self.changes.bounds[who + 1]
        rows, subject = ranges(first, stop), np.arange(who.size).repeat(stop - first)
        treatments = attrs.evolve(
            self.treatments,
            subject=subject,
            time=self.exact(self.treatments.time[rows] - when[subject]),
            code=self.treatments.code[rows],
        )
        stripped = attrs.evolve(cohort, history=None, treatments=None, recurrences={}).take(who)
        return attrs.evolve(
            stripped,
            recurrences={k: self._later(v, who, when) for k, v in cohort.recurrences.items()},
            sojourns=self._stays(who, when, treatments),
            treatments=None if cohort.treatments is None else treatments,
            history=None if cohort.history is None else self._history(who, when, later_values),
        )

    def _later(self, events: Recurrences, who: Ints, when: Floats) -> Recurrences:
        """An event at the landmark itself is known there, and so belongs to the past."""
        lookup = _Lookup(events.subject, events.time, len(self.cohort))
        first, stop = lookup.first(who, when, after=True), lookup.bounds[who + 1]
        first = np.where(when == 0, lookup.bounds[who], first)
        rows, subject = ranges(first, stop), np.arange(who.size).repeat(stop - first)
        time = self.exact(events.time[rows] - when[subject])
        return Recurrences(subject=subject, time=time, count=events.count[rows])

    def _stays(self, who: Ints, when: Floats, treatments: Treatments) -> dict[str, Sojourns]:
        model, ends = self.cohort.model, self.exact(self.ends[who] - when)
        untreated, treated = model.transient
        firsts = np.flatnonzero(np.diff(treatments.subject, prepend=-1))
        starters, starts = treatments.subject[firsts], treatments.time[firsts]

        def targets(state: str) -> Ints:
            codes = [model.exits(state).index(cause) for cause in model.absorbing]
            return np.array([*codes, -1])[self._cause[who]]

        before = Sojourns(np.arange(who.size), np.zeros(who.size), ends.copy(), targets(untreated))
        before.exit[starters], before.target[starters] = (
            starts,
            model.exits(untreated).index(treated),
        )
        after = Sojourns(starters, starts, ends[starters], targets(treated)[starters])
        return {untreated: before, treated: after}

    def _history(self, who: Ints, when: Floats, later_values: bool) -> History:
        history = self.cohort.history
        assert history is not None
        first = self._records.first(who, when, after=True) - 1
        stop = self._records.bounds[who + 1] if later_values else first + 1
        rows, subject = ranges(first, stop), np.arange(who.size).repeat(stop - first)
        values, is_first = copied_rows(history.values, rows), rows == first[subject]
        measured = {
            name: Measured(each.rows[rows] | is_first, np.zeros(who.size), each.earlier[who])
            for name, each in history.measured.items()
            if later_values
        }
        return History(
            subject=subject,
            time=self.exact(history.time[rows] - when[subject]).clip(0),
            values=values.assign(**{name: values[name] - when[subject] for name in history.clocks}),
            clocks=history.clocks,
            measured=measured,
        )
