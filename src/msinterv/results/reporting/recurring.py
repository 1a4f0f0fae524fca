"""What a report says of events that recur, and of states that return."""

from collections.abc import Iterator

import numpy as np

from msinterv._util.text import in_a_row
from msinterv.contracts.estimand import Rewards
from msinterv.data import description
from msinterv.data.cohort import Cohort
from msinterv.display.disclosure import Disclosure
from msinterv.display.reporting.blocks import Block, Paragraph
from msinterv.results.arms.follow_up import recurrences


def events_seen(cohort: Cohort, rule: Disclosure) -> Iterator[Block]:
    """How many events of each kind there were, and in how many subjects."""
    for kind, events in cohort.recurrences.items():
        counts = np.bincount(events.subject, events.count, len(cohort))
        (total,), (some,) = recurrences(counts[None], np.array([len(cohort)]), rule)
        text = f"Events that recur ({cohort.labels.state(kind)}): {total} during follow-up, in "
        repeated = " An event counts once in each trial that it falls in." * bool(cohort.sequence)
        yield Paragraph(f"{text}{some} subjects.{repeated}")


def design(cohort: Cohort, rewards: Rewards) -> Iterator[str]:
    """Sentences for the methods."""
    labels, model = cohort.labels, cohort.model
    ending = labels.events(description.causes(cohort))
    if model.revisited:
        states = [labels.state(each) for each in model.transient if each in model.revisited]
        yield (
            f"Subjects could return to the states {in_a_row(states)}. A strategy applied at every "
            "entry into a state, with its times counted from that entry."
        )
    if cohort.starts_elsewhere().any():
        yield "Each subject's state at time 0 was left as observed."
    if model.recurrent:
        kinds = in_a_row(list(map(labels.state, model.recurrent)))
        yield (
            f"Events that recur ({kinds}) did not end follow-up, and the number so far was kept as "
            "a covariate."
        )
    if not ending:
        return
    if rewards.while_alive:
        yield f"The rate is the mean number of events over the mean time before {ending}."
    elif rewards.per_event:
        yield f"Nobody had any after {ending}, so a strategy that brings it sooner has fewer."
    elif rewards.first_event is not None:
        yield f"A first event competed with {ending}, which was not treated as censoring."
