"""Each subject's changes of treatment."""

import functools
from collections.abc import Hashable
from typing import Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints, rows_of_subjects
from msinterv.contracts.treatments import FIRST_DRUG, NOT_STARTED, STOPPED, Move, TreatmentLabels
from msinterv.display.changes import AT_TIME_0, CHANGES, RESTART, START, STOP, SWITCH


@attrs.frozen(eq=False, kw_only=True)
class Treatments:
    """Every start, stop and switch, by subject and then by time. A treatment at time 0 is a start.

    Attributes
    ----------
    column
        The column that was named in `treatment=`, or None for an indicator.
    subject, time, code
        `(changes,)`: who changes, when, and to which of the codes of `labels`.
    """

    labels: TreatmentLabels = attrs.field(factory=TreatmentLabels)
    column: str | None = None
    subject: Ints
    time: Floats
    code: Ints

    @classmethod
    def of_rows(
        cls, subject: Ints, start: Floats, drug: Ints, labels: TreatmentLabels, column: str | None
    ) -> Self:
        """From rows in order. `drug` counts the drugs from 1, and is 0 for no treatment."""
        before = np.where(np.diff(subject, prepend=-1) > 0, 0, np.roll(drug, 1))
        at = np.flatnonzero(drug != before)
        code = drug[at].astype(np.intp) + STOPPED
        return cls(labels=labels, column=column, subject=subject[at], time=start[at], code=code)

    @classmethod
    def of_starts(cls, subject: Ints, time: Floats) -> Self:
        """Of one treatment that never stops."""
        return cls(subject=subject, time=time, code=np.full(subject.size, FIRST_DRUG))

    @property
    def origin(self) -> Ints:
        """`(changes,)`: the code before each change."""
        found = np.full(self.code.size, NOT_STARTED)
        np.copyto(found[1:], self.code[:-1], where=self.subject[1:] == self.subject[:-1])
        return found

    def counts(self, *, after_time_zero: bool = False) -> dict[Move, int]:
        """How often each move is made, for those that anyone makes."""
        counts = self._counts[1] if after_time_zero else self._counts.sum(axis=0)
        return {(i, j): int(counts[i, j]) for i, j in np.argwhere(counts).tolist()}

    @functools.cached_property
    def _counts(self) -> Ints:
        """`(2, codes, codes)`: the moves at time zero and those after it, by origin and target."""
        size = len(self.labels.codes)
        keys = ((self.time > 0) * size + self.origin) * size + self.code
        return np.bincount(keys, minlength=2 * size * size).reshape(2, size, size)

    def at_time_zero(self, subjects: int) -> Ints:
        """`(subjects,)`: the code of each one's first treatment."""
        found = np.full(subjects, NOT_STARTED)
        starts = np.flatnonzero((self.time == 0) & (self.origin == NOT_STARTED))
        found[self.subject[starts]] = self.code[starts]
        return found

    def first_started(self, subjects: int) -> Ints:
        """`(subjects,)`: the code of the first drug that each one starts, at any time."""
        found, starts = np.full(subjects, NOT_STARTED), self.origin == NOT_STARTED
        found[self.subject[starts]] = self.code[starts]
        return found

    def table(self, subjects: int, person: Ints | None = None) -> pd.DataFrame:
        """See `Cohort.treatment_counts`. With each one's `person`, `subjects` counts those."""
        label, origin = self.labels.label, self.origin
        who = np.arange(subjects) if person is None else person
        held = pd.Series(who).groupby(self.at_time_zero(subjects)).agg(["size", "nunique"])
        rows: list[tuple[str, Hashable, Hashable, int, int]]
        rows = [(AT_TIME_0, None, label(code), n, movers) for code, n, movers in held.itertuples()]
        later = pd.DataFrame({"origin": origin, "target": self.code, "subject": who[self.subject]})
        later = later[(self.time > 0) | (origin != NOT_STARTED)]
        sizes = later.groupby(["origin", "target"])["subject"].agg(["size", "nunique"])
        for one, other, count, movers in sizes.reset_index().to_numpy().tolist():
            kind = {NOT_STARTED: START, STOPPED: RESTART}.get(one, SWITCH)
            kind = STOP if other == STOPPED else kind
            rows.append((kind, label(one), label(other), count, movers))
        rows.sort(key=lambda row: CHANGES.index(row[0]))
        columns = ["change", "origin", "target", "count", "subjects"]
        return pd.DataFrame(rows, columns=columns, dtype=object).astype(
            {"count": int, "subjects": int}
        )

    def take(self, subjects: Ints) -> Self:
        """Those of these subjects, who may repeat."""
        rows, subject = rows_of_subjects(self.subject, subjects)
        return attrs.evolve(self, subject=subject, time=self.time[rows], code=self.code[rows])
