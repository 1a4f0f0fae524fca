"""Subjects' ways through a multistate model, apart from all else that is known of them."""

from collections.abc import Iterator, Mapping

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints, as_slice
from msinterv.contracts.estimand import Rewards
from msinterv.contracts.model import MultistateModel
from msinterv.data.recurrences import Recurrences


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
    """The stays in each state, the case weights `(subjects,)`, and each kind of recurring event."""

    model: MultistateModel
    visits: Mapping[str, Visits]
    weights: Floats
    recurrences: Mapping[str, Recurrences] = attrs.field(factory=dict)

    def __len__(self) -> int:
        return self.weights.size

    def rewarded_events(self, rewards: Rewards) -> Iterator[tuple[Recurrences, float]]:
        """Those that recur and earn something, with the amount for each."""
        for kind, amount in rewards.for_events.items():
            events = self.recurrences[kind]
            yield events if rewards.first_event is None else events.firsts(), amount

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
        return Courses(**{name: getattr(everyone, name) for name in attrs.fields_dict(Courses)})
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
    recurrences = {kind: each.take(subjects) for kind, each in everyone.recurrences.items()}
    return Courses(
        model=everyone.model, visits=visits, weights=everyone.weights[run], recurrences=recurrences
    )
