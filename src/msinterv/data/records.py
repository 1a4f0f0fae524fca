"""What a cohort holds, apart from the ways to make one and to show it."""

from collections.abc import Callable
from typing import Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints, as_slice
from msinterv._util.frames import copied_rows
from msinterv._util.precision import Rounding
from msinterv.contracts.treatments import STOPPED, StatesAsLabels
from msinterv.data.courses import Courses, courses_of
from msinterv.data.history import History, without_unused_levels
from msinterv.data.layouts.layout import Ties
from msinterv.data.treatments import Treatments
from msinterv.display.disclosure import Disclosure
from msinterv.display.labels import Labels

TRIAL, CALENDAR_TIME = "trial", "calendar_time"


@attrs.frozen(eq=False, kw_only=True)
class Trials:
    """How the subjects of a cohort are person-trials. Each array is `(person-trials,)`.

    A *spell* is a person's follow-up from the first trial that they enter while untreated. Only
    someone who is eligible again after a washout has a second.

    Attributes
    ----------
    persons, again
        The cohort that the trials were made from, and what makes them again from one like it.
    starts
        `(trials,)`: when each trial begins on the calendar.
    person, number
        The position in `persons`, and the trial's in `starts`.
    spells, spell, offset
        The rows that the person-trials share, the position of each one's spell, and when in that
        spell the trial begins. `spells` is None if no spell holds a second trial.
    data_end
        When the data end, on the trial's clock.
    grace
        How long after a trial begins a start still counts as its first treatment, or 0.
    criteria
        For each criterion in words, how many person-trials meet it and all before it, and of how
        many persons.
    """

    persons: "Records"
    again: Callable[["Records"], "Records"]
    starts: pd.Index
    person: Ints
    number: Ints
    spells: "Records | None"
    spell: Ints
    offset: Floats
    data_end: Floats
    grace: float
    criteria: tuple[tuple[str, int, int], ...]

    def cut_short(self, time: float) -> Bools:
        """Whether the data end before this time on the trial's clock."""
        return self.data_end < time * (1 - 1e-9)

    def take(self, subjects: Ints) -> Self:
        """Those of these person-trials."""
        arrays = attrs.asdict(self, recurse=False, filter=lambda _, v: isinstance(v, np.ndarray))
        return attrs.evolve(self, **{name: each[subjects] for name, each in arrays.items()})


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Records(Courses):
    """The fields of a `Cohort`, which describes the public ones.

    Attributes
    ----------
    ties_known
        Whether the user or the layout settles `ties`, so that it is no guess.
    in_periods
        Whether time counts whole periods, so that treatment can start at whole numbers alone.
    history
        The covariates that change. Person-trials that share spells have only their first values.
    treatments
        None if the stays say all: there is no label but treated, and nobody stops.
    origins
        `(subjects,)`: the date or number that is each one's time 0, if the table's times had one.
    rounding
        What was undone in the times, if they were rounded steps of a calendar.
    exclusions
        Each reason for which subjects were dropped, with how many no earlier reason accounts for.
    new_users
        Whether a registry drew the cohort, from each person's first eligible dispensing.
    needs_rows
        Whether every strategy must be followed along the rows, even with baseline covariates alone.
    """

    covariates: pd.DataFrame
    ids: pd.Index
    clusters: Ints | None = None
    notes: tuple[str, ...] = ()
    ties: Ties = "treatment_first"
    ties_known: bool = False
    in_periods: bool = False
    history: History | None = None
    treatments: Treatments | None = None
    origins: pd.Index | None = None
    rounding: Rounding | None = None
    labels: Labels = attrs.field(factory=Labels)
    exclusions: tuple[tuple[str, int], ...] = ()
    new_users: bool = False
    sequence: Trials | None = None
    needs_rows: bool = False

    @property
    def stopped(self) -> Floats | None:
        """`(subjects,)`: when treatment first stops, or infinity. None if nobody stops."""
        if self.treatments is None or not (stops := self.treatments.code == STOPPED).any():
            return None
        found = np.full(len(self), np.inf)
        np.minimum.at(found, self.treatments.subject[stops], self.treatments.time[stops])
        return found

    def at_time_0(self) -> pd.DataFrame:
        """The baseline covariates, and the first values of those that change."""
        if self.history is None:
            return self.covariates
        return self.covariates.join(self.history.at(self.history.first_rows(), np.zeros(len(self))))

    def described(self) -> pd.DataFrame:
        """`at_time_0`, without the counts of events that are then 0 for everyone."""
        known = self.at_time_0()
        empty = [kind for kind in self.model.recurrent if kind in known and not known[kind].any()]
        return known.drop(columns=empty) if empty else known

    def for_subgroups(self) -> pd.DataFrame:
        """`described`, and the number of any trial even if the models do not adjust for it."""
        if self.sequence is None or TRIAL in (known := self.described()):
            return self.described()
        return known.assign(**{TRIAL: self.sequence.number.astype(float)})

    def course_of_treatment(self) -> Treatments:
        """`treatments`, also where the stays say all. In any other graph, the states are labels."""
        if self.model.treatment is not None:
            starts = self.sojourns[self.model.treatment[1]]
            return self.treatments or Treatments.of_starts(starts.subject, starts.entry)
        return Treatments.of_rows(*self.entries(), StatesAsLabels.of(self.model), None)

    def restored(self, times: Floats) -> Floats:
        """The times as they would have been read in the cohort's own table."""
        return times if self.rounding is None else self.rounding.restored(times)

    def disclosure(self, min_count: int | None) -> Disclosure:
        """The rule under which no count that is shown rests on fewer persons than this."""
        repeats = 1 if self.sequence is None else int(np.bincount(self.sequence.person).max())
        return Disclosure.of(min_count, repeats)

    def take(self, subjects: Ints) -> Self:
        """The cohort of these subjects, who may repeat. They are picked as NumPy picks rows."""
        subjects = np.asarray(subjects)
        if subjects.dtype.kind != "i" or (subjects < 0).any():
            subjects = np.arange(len(self))[subjects]
        courses = courses_of(self, subjects)
        return attrs.evolve(
            self,
            sojourns=courses.sojourns,
            covariates=copied_rows(self.covariates, subjects),
            ids=self.ids[as_slice(subjects)],
            weights=courses.weights,
            recurrences=courses.recurrences,
            clusters=None if self.clusters is None else self.clusters[subjects],
            history=None if self.history is None else self.history.take(subjects),
            treatments=None if self.treatments is None else self.treatments.take(subjects),
            origins=None if self.origins is None else self.origins[subjects],
            sequence=None if self.sequence is None else self.sequence.take(subjects),
        )

    def without_unused_levels(self) -> Self:
        """The same cohort, with only the levels and the clusters that occur in it."""
        history, clusters = self.history, self.clusters
        return attrs.evolve(
            self,
            covariates=without_unused_levels(self.covariates),
            clusters=None if clusters is None else np.unique(clusters, return_inverse=True)[1],
            history=None if history is None else history.without_unused_levels(),
        )
