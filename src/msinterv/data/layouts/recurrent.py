"""The columns that count the events which recur, and the covariates that follow from them."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.text import NO, YES, fold
from msinterv.data.history import History, Measured
from msinterv.data.recurrences import Recurrences
from msinterv.data.table import Table


def read_counts(table: Table, name: Hashable) -> Floats:
    """`(rows,)`: how many events happen at each row's end."""
    is_text = table.column(name).dtype.kind not in "iuf"
    if is_text and all(fold(value) in YES | NO for value in table.words(name)[1]):
        return table.indicator(name).astype(float)
    counts = table.numbers(name)
    table.unusable(
        np.isnan(counts),
        f"Column {name!r} is missing",
        repair="If that means no event, fill in 0. Otherwise repair the values",
    )
    table.check(
        (counts < 0) | (counts - np.floor(counts) > 0) | np.isinf(counts),
        f"Column {name!r} must count events, and has a negative or fractional number",
        "Give the number of events at the end of each row: 0, 1, 2 and so on.",
        name,
    )
    return counts


def refuse_events_on(table: Table, name: Hashable, late: Bools) -> None:
    """`late` marks the rows that come after the end of follow-up."""
    table.check(
        late & (pd.to_numeric(table.column(name), errors="coerce").fillna(0) > 0).to_numpy(),
        f"Column {name!r} has an event after the end of follow-up",
        "Correct its time, or that of the end.",
        name,
    )


def note_running_total(table: Table, name: Hashable, subject: Ints, counts: Floats) -> None:
    """Warn of a column that looks like the count so far. The rows are in order."""
    follows = (np.diff(subject) == 0) & (counts[:-1] > 0)
    if follows.sum() >= 20 and counts.max() > 1 and (np.diff(counts)[follows] >= 0).all():
        table.notes.append(
            f"Column {name!r} never falls within a subject, as a running total would not. It is "
            "read as the number of new events at each row's end. If it is a total, pass its "
            f"differences, such as frame.groupby({table.id!r})[{name!r}].diff() gives."
        )


def with_counts_so_far(
    history: History | None, recurrences: Mapping[str, Recurrences], subjects: int
) -> History | None:
    """The history with a covariate for each kind of event, under its name."""
    for name, events in recurrences.items():
        starts_at_0 = np.setdiff1d(np.arange(subjects), events.subject[events.time == 0])
        subject = np.append(starts_at_0, events.subject)
        order = subject.argsort(kind="stable")
        time, count = (
            np.append(0.0 * starts_at_0, each)[order] for each in (events.time, events.so_far)
        )
        measured = Measured(np.ones(time.size, dtype=bool), np.zeros(subjects), count[time == 0])
        values = pd.DataFrame({name: count})
        own = History(subject=subject[order], time=time, values=values, measured={name: measured})
        history = own if history is None else history.joined(own)
    return history
