"""Subjects' ways through a multistate model, apart from all else that is known of them."""

from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msinterv._util.arrays import Bools, Floats, Ints, as_slice, rows_of_subjects
from msinterv.contracts.model import MultistateModel
from msinterv.data.recurrences import Recurrences


@attrs.frozen(eq=False)
class Sojourns:
    """The stays in one state, by subject and then by time. Each array is `(stays,)`.

    `target` is a position in `model.exits(state)`, or -1 for a stay that ends in censoring.
    """

    subject: Ints
    entry: Floats
    exit: Floats
    target: Ints


@attrs.frozen(eq=False, kw_only=True)
class Courses:
    """The stays in each state, the case weights `(subjects,)`, and each kind of recurring event."""

    model: MultistateModel
    sojourns: Mapping[str, Sojourns]
    weights: Floats
    recurrences: Mapping[str, Recurrences] = attrs.field(factory=dict)

    def __len__(self) -> int:
        return self.weights.size

    def event_counts(self) -> pd.DataFrame:
        """For each `kind` that recurs: the `events`, the `subjects` with any, and one's `most`."""
        rows = [
            (kind, int(each.count.sum()), int(each.is_first.sum()), int(each.so_far.max(initial=0)))
            for kind, each in self.recurrences.items()
        ]
        return pd.DataFrame(rows, columns=["kind", "events", "subjects", "most"])

    def entries(self) -> tuple[Ints, Floats, Ints]:
        """`(stays,)`, in each subject's order: who, when, and the position in `model.transient`."""
        stays = [self.sojourns[state] for state in self.model.transient]
        state = np.arange(len(stays)).repeat([each.subject.size for each in stays])
        subject, entry, exit, target = (
            np.concatenate(column)
            for column in zip(*(attrs.astuple(s, recurse=False) for s in stays), strict=True)
        )
        order = np.lexsort([state, target < 0, exit, entry, subject])
        return subject[order], entry[order], state[order]

    def starts_elsewhere(self) -> Bools:
        """`(subjects,)`: who does not start in the initial state."""
        stays, found = self.sojourns[self.model.initial], np.ones(len(self), dtype=bool)
        found[stays.subject[stays.entry == 0]] = False
        return found

    @property
    def is_irregular(self) -> bool:
        """Whether a state can be revisited, or anyone starts in another than the first."""
        return bool(self.model.revisited) or self.sojourns[self.model.initial].subject.size < len(
            self
        )

    def endings(self) -> tuple[Floats, NDArray[np.int16]]:
        """`(subjects,)`: when follow-up ends, and the position in `model.absorbing` or -1."""
        ends, cause = np.zeros(len(self)), np.empty(len(self), dtype=np.int16)
        absorbing = {state: at for at, state in enumerate(self.model.absorbing)}
        for state, stays in self.sojourns.items():
            codes = np.array([*(absorbing.get(each, -2) for each in self.model.exits(state)), -1])
            last = np.flatnonzero(codes[stays.target] > -2)
            ends[stays.subject[last]] = stays.exit[last]
            cause[stays.subject[last]] = codes[stays.target[last]]
        return ends, cause


def courses_of(everyone: Courses, subjects: Ints) -> Courses:
    """Those of these subjects, who may repeat."""
    sojourns, run = {}, as_slice(subjects)
    if isinstance(run, slice) and subjects.size == len(everyone):
        return Courses(**{name: getattr(everyone, name) for name in attrs.fields_dict(Courses)})
    for state, old in everyone.sojourns.items():
        if isinstance(run, slice):
            some = slice(*old.subject.searchsorted([run.start, run.stop]))
            own = old.entry[some].copy(), old.exit[some].copy(), old.target[some].copy()
            sojourns[state] = Sojourns(old.subject[some] - run.start, *own)
            continue
        rows, subject = subjects, np.arange(subjects.size)
        if old.subject.size < len(everyone) or state in everyone.model.revisited:
            rows, subject = rows_of_subjects(old.subject, subjects)
        sojourns[state] = Sojourns(subject, old.entry[rows], old.exit[rows], old.target[rows])
    recurrences = {kind: each.take(subjects) for kind, each in everyone.recurrences.items()}
    return Courses(
        model=everyone.model,
        sojourns=sojourns,
        weights=everyone.weights[run],
        recurrences=recurrences,
    )
