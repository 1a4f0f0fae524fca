"""Subjects' ways through a multistate model, apart from all else that is known of them."""

from collections.abc import Mapping

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints, as_slice
from msinterv.contracts.model import MultistateModel


@attrs.frozen(eq=False)
class Visits:
    """The stays in one state, in the order of the subjects. Each array is `(stays,)`.

    `target` is a position in `model.exits(state)`, or -1 for a stay that ends in censoring.
    """

    subject: Ints
    entry: Floats
    exit: Floats
    target: Ints


@attrs.frozen(eq=False, kw_only=True)
class Courses:
    """The stays in each state, and `(subjects,)`: the case weights."""

    model: MultistateModel
    visits: Mapping[str, Visits]
    weights: Floats

    def __len__(self) -> int:
        return self.weights.size

    def endings(self) -> tuple[Floats, Ints]:
        """`(subjects,)`: when follow-up ends, and the position in `model.absorbing` or -1."""
        ends, cause = np.zeros(len(self)), np.empty(len(self), dtype=np.intp)
        absorbing = {state: at for at, state in enumerate(self.model.absorbing)}
        for state in self.model.transient:
            stays = self.visits[state]
            codes = [absorbing.get(each, -1) for each in self.model.exits(state)]
            ends[stays.subject] = stays.exit
            cause[stays.subject] = np.array([*codes, -1])[stays.target]
        return ends, cause


def courses_of(everyone: Courses, subjects: Ints) -> Courses:
    """Those of these subjects, who may repeat."""
    visits, run = {}, as_slice(subjects)
    if isinstance(run, slice) and subjects.size == len(everyone):
        return Courses(model=everyone.model, visits=everyone.visits, weights=everyone.weights)
    for state, old in everyone.visits.items():
        if isinstance(run, slice):
            some = slice(*old.subject.searchsorted([run.start, run.stop]))
            own = old.entry[some].copy(), old.exit[some].copy(), old.target[some].copy()
            visits[state] = Visits(old.subject[some] - run.start, *own)
            continue
        rows, present = subjects, np.ones(subjects.size, dtype=bool)
        if old.subject.size < len(everyone):
            rows = np.searchsorted(old.subject, subjects)
            present = rows < old.subject.size
            present[present] = old.subject[rows[present]] == subjects[present]
            rows = rows[present]
        own = old.entry[rows], old.exit[rows], old.target[rows]
        visits[state] = Visits(np.flatnonzero(present), *own)
    return Courses(model=everyone.model, visits=visits, weights=everyone.weights[run])
