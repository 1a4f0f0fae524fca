"""Counts of events that recur and of first states, for a print-out, a diagram or a report."""

from collections.abc import Hashable, Iterator

import numpy as np

from msinterv._util.text import counted
from msinterv.data.courses import Courses
from msinterv.display.flow import Returns
from msinterv.display.labels import Labels


def first_states(cohort: Courses) -> dict[str, int]:
    """How many subjects start in each state, where any do."""
    subject, _, state = cohort.entries()
    states = cohort.model.transient
    counts = np.bincount(state[np.diff(subject, prepend=-1) > 0], minlength=len(states))
    return {name: int(count) for name, count in zip(states, counts, strict=True) if count}


def returns(cohort: Courses) -> Returns | None:
    """None if everyone starts in the first state, and no state is entered twice."""
    if not cohort.is_irregular:
        return None
    subjects: dict[Hashable, int] = {}
    for state, stays in cohort.sojourns.items():
        subjects[state] = np.unique(stays.subject).size
        for position, target in enumerate(cohort.model.exits(state)):
            subjects[state, target] = np.unique(stays.subject[stays.target == position]).size
    return Returns(first_states(cohort), subjects)


def facts(cohort: Courses, labels: Labels) -> Iterator[str]:
    """Lines for the cohort's print-out."""
    if cohort.is_irregular:
        starts = (f"{labels.state(state)} ({n:,})" for state, n in first_states(cohort).items())
        yield f"State at time 0: {', '.join(starts)}"
    if cohort.model.revisited:
        yield "States can be entered again, so one subject can make a transition several times"
    for kind, events, subjects, most in cohort.event_counts().to_numpy():
        yield (
            f"Recurring ({labels.state(kind)}): {counted(events, 'event')} in "
            f"{counted(subjects, 'subject')}, at most {most:,} each"
        )
