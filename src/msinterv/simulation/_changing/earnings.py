"""What each simulated path has earned by the report times."""

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.estimand import Rewards
from msinterv.contracts.treatments import state_of
from msinterv.simulation._changing.follow_up import Histories
from msinterv.simulation._changing.process import Process
from msinterv.simulation._truth import earned


def path_earnings(
    process: Process, histories: Histories, rewards: Rewards, times: Floats
) -> Floats:
    """`(subjects, times)`: for the states that were entered, and for the events that recur."""
    total = np.zeros((histories.end.size, times.size))
    subject, state, entry, exit = _stays(process, histories)
    for position, name in enumerate(process.mechanism.model.states):
        rows = np.flatnonzero(state == position)
        first = rows[np.diff(subject[rows], prepend=-1) > 0]
        total[subject[first]] += rewards.on_entry.get(name, 0.0) * (entry[first, None] <= times)
        if name in rewards.at_time or name in rewards.per_time:
            own = attrs.evolve(
                rewards,
                on_entry={},
                at_time={name: rewards.at_time.get(name, 0.0)},
                per_time={name: rewards.per_time.get(name, 0.0)},
            )
            each = earned({name: entry[rows]}, {name: exit[rows]}, own, times)
            np.add.at(total, subject[rows], each)
    for kind, who, when in histories.recurrences:
        total[who] += rewards.for_events.get(kind, 0.0) * (when[:, None] <= times)
    return total if rewards.first_event is None else total.clip(max=1)


def _stays(process: Process, histories: Histories) -> tuple[Ints, Ints, Floats, Floats]:
    """`(stays,)`, in each subject's order: who, the position in `model.states`, entry and exit."""
    model, ended = process.mechanism.model, np.flatnonzero(histories.cause >= 0)
    subject, entry, code = map(np.concatenate, zip(*histories.entries, strict=True))
    if not process.prescribing.on_graph:
        # A report at some time comes after the events of that time, and before its treatments.
        entry = np.where(code > 0, np.nextafter(entry, np.inf), entry)
    states = [model.states.index(state_of(model, at)) for at in process.prescribing.labels.codes]
    state = np.append(np.array(states)[code], len(model.transient) + histories.cause[ended])
    subject, entry = np.append(subject, ended), np.append(entry, histories.end[ended])
    order = subject.argsort(kind="stable")
    subject, state, entry = subject[order], state[order], entry[order]
    exit = np.where(np.diff(subject, append=-1) == 0, np.roll(entry, -1), np.inf)
    return subject, state, entry, np.maximum(entry, exit)
