"""A sequence of trials: who enters which, and the cohort of those person-trials."""

import datetime
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.options import as_names, numbers
from msinterv._util.text import counted
from msinterv._util.times import TOLERANCE, as_time
from msinterv.contracts.conditions import (
    Condition,
    check_condition,
    check_on_cohort,
    holds,
    in_words,
)
from msinterv.contracts.treatments import STOPPED
from msinterv.data.history import History
from msinterv.data.landmarks import Landmarks
from msinterv.data.records import CALENDAR_TIME, TRIAL, Records, Trials
from msinterv.errors import DataError, unknown_name

_Cohort = TypeVar("_Cohort", bound=Records)

_DAY, _MOST_TRIALS = pd.Timedelta(days=1), 2000
# Times that span no more steps than this stand for periods.
_MOST_PERIODS = 150


class _Calendar:
    """The cohort's origins, and any date, as the time since the earliest origin."""

    def __init__(self, cohort: Records) -> None:
        origins = cohort.origins if cohort.origins is not None else pd.Index(np.zeros(len(cohort)))
        self._first, self._dated = origins.min(), origins.dtype.kind == "M"
        self.entry = self._since_first(origins)

    def _since_first(self, values: pd.Index) -> Floats:
        return np.asarray((values - self._first) / (_DAY if self._dated else 1), dtype=float)

    def read(self, at: Any) -> Floats:
        """`at` has dates, or numbers on the scale of the origins. Those of dates count days."""
        given = list(at) if np.iterable(at) and not isinstance(at, str) else [at]
        if not any(isinstance(each, str | datetime.date | np.datetime64) for each in given):
            times = numbers("at", given)
            return times if self._dated else times - self._first
        if not self._dated:
            raise DataError(
                "at= has dates, but the cohort has no calendar. Read it with origin=, the column "
                "with each person's date of entry, or give at= as numbers."
            )
        try:
            return np.unique(self._since_first(pd.to_datetime(given, format="ISO8601")))
        except (TypeError, ValueError) as error:
            raise DataError(f'at= must have dates such as "2015-01-31": {error}') from None

    def shown(self, times: Floats) -> pd.Index:
        return self._first + (pd.to_timedelta(times, "D") if self._dated else pd.Index(times))


def _duration(value: Any) -> float | None:
    return None if value is None else as_time(value)


@attrs.frozen(kw_only=True, repr=False)
class TrialDesign:
    """The arguments of `Cohort.trials`. Called on a cohort, it makes the trials."""

    at: Any
    every: float | None = attrs.field(converter=_duration)
    eligible: Condition | None
    washout: float | None = attrs.field(converter=_duration)
    covariates: Iterable[str] = attrs.field(converter=as_names)

    def __attrs_post_init__(self) -> None:
        if (self.at is None) == (self.every is None):
            raise DataError("Say when the trials begin with either at=, their times, or every=.")
        if self.eligible is not None:
            check_condition("eligible=", None, self.eligible)
        if self.every is not None and not 0 < self.every < np.inf:
            raise DataError(f"every= must be a positive length of time, not {self.every:g}.")
        if self.washout is not None and not self.washout >= 0:
            raise DataError(f"washout= must be a length of time or None, not {self.washout:g}.")
        for name in set(self.covariates) - {TRIAL, CALENDAR_TIME}:
            raise DataError(
                f"{unknown_name('covariate of the trials', name, [TRIAL, CALENDAR_TIME])} The "
                "cohort's own covariates are always adjusted for."
            )

    def __repr__(self) -> str:
        given = {k: v for k, v in attrs.asdict(self, recurse=False).items() if v is not None}
        given |= {"eligible": in_words(self.eligible)} if callable(self.eligible) else {}
        return f"cohort.trials({', '.join(f'{k}={v!r}' for k, v in given.items())})"

    def __call__(self, cohort: _Cohort) -> _Cohort:
        _check_cohort(cohort, self.covariates)
        calendar, persons = _Calendar(cohort), Landmarks(cohort)
        data_end = np.minimum(
            (calendar.entry + persons.ends).max() - calendar.entry, persons.ends.max()
        )
        starts = self._starts(cohort, calendar, (calendar.entry + data_end).max())
        entries, met = [], np.zeros((len(self._criteria(cohort)), len(cohort)), dtype=np.intp)
        for left in self._entries(persons, calendar, starts):
            entries.append(left[-1])
            for counts, who in zip(met, left, strict=False):
                counts[who] += 1
        criteria = tuple(
            (name, int(counts.sum()), int(np.count_nonzero(counts)))
            for name, counts in zip(self._criteria(cohort), met, strict=True)
        )
        number = np.arange(starts.size).repeat([each.size for each in entries])
        person = np.concatenate(entries)
        if not person.size:
            raise DataError(f"Nobody is eligible for any trial. {_costliest(criteria)}")
        order = np.argsort(person, kind="stable")
        person, number = person[order], number[order]
        when = persons.exact(starts[number] - calendar.entry[person])

        # A new spell begins with each person, and after each change of treatment.
        changes = persons.changes.first(person, when)
        begins = (np.diff(person, prepend=-1) > 0) | (np.diff(changes, prepend=-1) > 0)
        spells = persons.restarted(cohort, person[begins], when[begins], later_values=True)
        spells = self._adjusted(spells.without_unused_levels(), starts[number[begins]])
        spell = begins.cumsum() - 1
        offset = persons.exact(starts[number] - starts[number[begins]][spell])
        found = spells
        if not begins.all():
            found = Landmarks(spells).restarted(spells, spell, offset, later_values=False)
        grace = _grace(persons, starts, found)
        if not (found.course_of_treatment().time <= grace * (1 - TOLERANCE)).any():
            raise DataError(
                f"In none of the {counted(person.size, 'person-trial')} does treatment start when "
                f"the trial begins. {_costliest(criteria)} Check that the trials begin at times "
                "when treatment can start, and that eligible= holds just before a start."
            )
        sequence = Trials(
            persons=cohort,
            again=self,
            starts=calendar.shown(starts),
            person=person,
            number=number,
            spells=None if begins.all() else spells,
            spell=spell,
            offset=offset,
            data_end=persons.exact(data_end[person] - when),
            grace=grace,
            criteria=criteria,
        )
        return self._of_person_trials(found, sequence)

    def _starts(self, cohort: Records, calendar: _Calendar, end: float) -> Floats:
        if self.every is None:
            starts = cohort.restored(calendar.read(self.at))
        else:
            every = float(cohort.restored(np.array(self.every)))
            count = min(int(np.ceil(end / every - 1e-9)), _MOST_TRIALS + 1)
            starts = every * np.arange(count, dtype=float)
        if starts.size > _MOST_TRIALS:
            raise DataError(
                f"That makes over {_MOST_TRIALS:,} trials in follow-up of {end:g}. Check the unit "
                "of time, or begin them less often."
            )
        if cohort.in_periods and (starts != starts.round()).any():
            raise DataError("Time counts whole periods, so trials must begin at whole numbers.")
        return starts

    def _criteria(self, cohort: Records) -> list[str]:
        untreated = "never yet treated"
        if self.washout is not None:
            untreated = f"untreated for the washout of {cohort.labels.span(f'{self.washout:g}')}"
        words = [] if self.eligible is None else [in_words(self.eligible)]
        eligible = [f"eligible by {'the column ' * each.isidentifier()}{each}" for each in words]
        return ["every person in every trial", "under observation", untreated, *eligible]

    def _entries(
        self, persons: Landmarks, calendar: _Calendar, starts: Floats
    ) -> Iterator[list[Ints]]:
        """For each trial: who is left by each of the `_criteria`. The last enter it."""
        cohort, checked = persons.cohort, False
        for number, start in enumerate(starts.tolist()):
            when = persons.exact(start - calendar.entry)
            # If treatment comes first in a tie, whoever leaves at a time could still have started.
            in_time = np.less_equal if cohort.ties == "treatment_first" else np.less
            observed = np.flatnonzero((when == 0) | ((when > 0) & in_time(when, persons.ends)))
            who = untreated = observed[self._untreated(persons, observed, when[observed])]
            if self.eligible is not None and who.size:
                known = {TRIAL: float(number), CALENDAR_TIME: start}
                now = persons.known(who, when[who])
                now = now.assign(**{k: v for k, v in known.items() if k not in now})
                who, checked = who[self._eligible(now, checked)], True
            yield [np.arange(len(cohort)), observed, untreated, who]

    def _untreated(self, persons: Landmarks, who: Ints, when: Floats) -> Bools:
        following = persons.changes.first(who, when)
        never = following == persons.changes.bounds[who]
        if self.washout is None or never.all():
            return never
        code, since = (
            each[following - 1] for each in (persons.treatments.code, persons.treatments.time)
        )
        washout = float(persons.cohort.restored(np.array(self.washout)))
        return never | ((code == STOPPED) & (when - since >= washout * (1 - 1e-9)))

    def _eligible(self, now: pd.DataFrame, checked: bool) -> Bools:
        assert self.eligible is not None
        incomplete = now.columns[now.isna().any()]
        complete, condition = now.drop(columns=incomplete), self.eligible
        if isinstance(condition, str) and condition in complete:
            if not set(complete[condition].unique()) <= {0, 1}:
                raise DataError(
                    f"eligible= names the column {condition!r}, which has values other than 0 and "
                    "1. Write a condition that says which of its values are eligible."
                )
            condition = f"`{condition}` == 1"
        try:
            if not checked:
                check_on_cohort(condition, complete, "eligible=")
            return holds(condition, complete, "eligible=")
        except DataError as error:
            hint = f" Eligibility cannot rest on values to be imputed: {list(incomplete)}."
            hint *= bool(incomplete.size)
            hint += " A column must be among the cohort's covariates= or time_varying=."
            raise DataError(f"{error}{hint * ('no covariate' in str(error))}") from None

    def _adjusted(self, spells: _Cohort, starts: Floats) -> _Cohort:
        """Without a column that only marks eligibility, and with any calendar time."""
        mark = [self.eligible] if isinstance(self.eligible, str) else []
        history = spells.history
        if history is not None and mark:
            measured = {k: v for k, v in history.measured.items() if k not in mark}
            values = history.values.drop(columns=mark, errors="ignore")
            history = attrs.evolve(history, values=values, measured=measured)
        if CALENDAR_TIME in self.covariates:
            history = history or History.without_columns(len(spells))
            values = history.values.assign(**{CALENDAR_TIME: -starts[history.subject]})
            history = attrs.evolve(history, values=values, clocks=(*history.clocks, CALENDAR_TIME))
        return attrs.evolve(
            spells,
            covariates=spells.covariates.drop(columns=mark, errors="ignore"),
            history=history if history is not None and history.values.shape[1] else None,
        )

    def _of_person_trials(self, found: _Cohort, sequence: Trials) -> _Cohort:
        persons, person, number = sequence.persons, sequence.person, sequence.number
        units = person if persons.clusters is None else persons.clusters[person]
        repeats = persons.clusters is not None or (np.diff(person) == 0).any()
        added = {TRIAL: number.astype(float)} if TRIAL in self.covariates else {}
        return attrs.evolve(
            found,
            covariates=found.covariates.assign(**added),
            ids=pd.MultiIndex(
                [persons.ids, range(len(sequence.starts))],
                [person, number],
                names=["id", TRIAL],
                verify_integrity=False,
            ),
            clusters=np.unique(units, return_inverse=True)[1] if repeats else None,
            origins=None if persons.origins is None else sequence.starts[number],
            sequence=sequence,
            labels=attrs.evolve(found.labels, subject="person-trial"),
            needs_rows=sequence.spells is not None or sequence.grace > 0,
        )


def _check_cohort(cohort: Records, added: Iterable[str]) -> None:
    if cohort.sequence is not None:
        raise DataError("This cohort is a sequence of trials already.")
    if cohort.model.treatment is None:
        raise DataError(
            f"Trials need one treatment, with any number of competing causes; not {cohort.model}. "
            "Record a further state as a covariate that changes."
        )
    for name in (each for each in added if each in cohort.at_time_0()):
        raise DataError(f"The cohort already has a covariate {name!r}, which is adjusted for.")


def _grace(persons: Landmarks, starts: Floats, trials: Records) -> float:
    """`Trials.grace`: the time between trials, unless starts fall on the times that they begin."""
    steps = persons.times[-1] / np.diff(persons.times).min(initial=np.inf)
    if starts.size < 2 or trials.in_periods or steps < _MOST_PERIODS + 0.5:
        return 0.0
    interval = float(np.diff(starts).min())
    first_starts = trials.sojourns[trials.model.transient[1]].entry
    return interval * bool(((first_starts > 0) & (first_starts < interval * (1 - 1e-9))).any())


def _costliest(criteria: tuple[tuple[str, int, int], ...]) -> str:
    """A sentence that names the criterion which removes the most person-trials."""
    names, counts, _ = zip(*criteria, strict=True)
    removed = -np.diff(counts)
    return (
        f"The criterion that removes the most is {names[removed.argmax() + 1]!r}: "
        f"{removed.max():,} of {counted(counts[0], 'possible person-trial')}."
    )
