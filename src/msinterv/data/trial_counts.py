"""Counting persons, person-trials and distinct events apart."""

from collections.abc import Hashable, Iterator

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Ints
from msinterv._util.text import counted, in_a_row, shown
from msinterv.contracts.model import CENSORED
from msinterv.contracts.treatments import NOT_STARTED
from msinterv.data.description import causes
from msinterv.data.records import Records, Trials
from msinterv.data.treatments import Treatments
from msinterv.display.cells import plain
from msinterv.display.changes import AT_TIME_0
from msinterv.display.labels import Labels

_DATES_LISTED = 6


def persons_among(trials: Trials, who: Bools | Ints | slice = slice(None)) -> int:
    """How many distinct persons these person-trials belong to."""
    return int(np.count_nonzero(np.bincount(trials.person[who])))


def totals(cohort: Records, trials: Trials) -> dict[str, int]:
    """`events` counts each person's once, however many trials it ends."""
    return {
        "trials": np.unique(trials.number).size,
        "person_trials": len(cohort),
        "persons": persons_among(trials),
        "events": persons_among(trials, cohort.endings()[1] >= 0),
    }


def size(cohort: Records) -> str:
    """As in "103 subjects", or "900 person-trials of 80 persons, with 12 distinct events"."""
    if cohort.sequence is None:
        return counted(len(cohort), "subject")
    found = totals(cohort, cohort.sequence)
    events = f", with {counted(found['events'], 'distinct event')}" * bool(causes(cohort))
    return (
        f"{counted(len(cohort), 'person-trial')} of {counted(found['persons'], 'person')}{events}"
    )


def flow(cohort: Records) -> pd.DataFrame:
    """See `Cohort.flow`."""
    trials = cohort.sequence
    read = cohort if trials is None else trials.persons
    dropped = np.array([0, *(count for _, count in read.exclusions)])
    steps = ["in the data", *(f"without: {reason}" for reason, _ in read.exclusions)]
    # Trials from a registry count persons who are not in the cohort that they were made from.
    kept = len(read) if trials is None else trials.criteria[0][2]
    persons = (kept + dropped.sum() - dropped.cumsum()).tolist()
    if trials is None:
        return pd.DataFrame({"step": steps, "persons": persons, "excluded": dropped})
    names, pairs, entering = zip(*trials.criteria, strict=True)
    table = pd.DataFrame({"step": [*steps, *names[1:]], "persons": [*persons, *entering[1:]]})
    table["excluded"] = -np.diff(table["persons"], prepend=persons[0])
    table["person_trials"] = [*(count * len(trials.starts) for count in persons), *pairs[1:]]
    left = table["person_trials"].to_numpy()
    return table.assign(excluded_person_trials=-np.diff(left, prepend=left[0]))


def transitions(cohort: Records, trials: Trials) -> list[int]:
    """The persons behind each row of `Cohort.counts`."""
    return [
        persons_among(trials, sojourns.subject[sojourns.target % len(targets) == at])
        for state in cohort.model.transient
        for sojourns, targets in [(cohort.sojourns[state], [*cohort.model.exits(state), CENSORED])]
        for at in range(len(targets))
    ]


def with_arms(cohort: Records, trials: Trials) -> Treatments:
    """The changes of treatment, where a start within the grace period counts as one at time 0."""
    found = cohort.course_of_treatment()
    early = (found.origin == NOT_STARTED) & (found.time < trials.grace * (1 - 1e-9))
    return attrs.evolve(found, time=np.where(early, 0.0, found.time))


def arms(cohort: Records, trials: Trials) -> Iterator[tuple[str, Bools, Hashable]]:
    """The baseline table's columns after the first, as `description.groups` gives them."""
    treatments = with_arms(cohort, trials)
    first = treatments.at_time_zero(len(cohort))
    for code in sorted(np.unique(first).tolist(), key=lambda each: each == NOT_STARTED):
        label = treatments.labels.label(code)
        name = "treatment" if label == 1 else plain(label)
        name = "Does not start" if code == NOT_STARTED else f"Starts {name}"
        yield cohort.labels.worded(name), first == code, (AT_TIME_0, None, label)


def schedule(trials: Trials, labels: Labels) -> str:
    """As in "25 trials, at intervals of 30 days from 0 days to 720 days", of those entered."""
    starts = trials.starts[np.unique(trials.number)]
    dated = starts.dtype.kind == "M"
    gaps = np.diff(starts) / (np.timedelta64(1, "D") if dated else 1)
    has_unit = not dated and labels.unit is not None
    every = [labels.time(each) if has_unit else shown(each) for each in starts]
    first, last = "time " * (not (dated or has_unit)) + every[0], every[-1]
    if gaps.size > 1 and np.allclose(gaps, gaps[0]):
        when = f"at intervals of {labels.span(f'{gaps[0]:g}')} from {first} to {last}"
    elif starts.size > _DATES_LISTED:
        when = f"at uneven intervals from {first} to {last}"
    else:
        when = f"{'on' if dated else 'at'} {in_a_row([first, *every[1:]])}"
    return f"{counted(starts.size, 'trial')}, {when}"


def eligibility(trials: Trials) -> str:
    """The criteria, in words that follow "who were"."""
    return in_a_row([name for name, *_ in trials.criteria[1:]])


def facts(trials: Trials, labels: Labels) -> Iterator[str]:
    """The design, for a print-out."""
    yield f"Design: {schedule(trials, labels)}"
    yield f"Entry: {eligibility(trials)}"
    if trials.grace:
        grace = labels.span(f"{trials.grace:g}")
        yield f"Grace period: a start within {grace} counts as one at time 0"
