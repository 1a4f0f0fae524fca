"""The treatments at time 0 and their later changes, from `Cohort.treatment_counts`, in words."""

from collections.abc import Iterator

import pandas as pd

from msinterv.display.cells import plain
from msinterv.display.labels import Labels

CHANGES = AT_TIME_0, START, STOP, RESTART, SWITCH = (
    "at time 0",
    "start",
    "stop",
    "restart",
    "switch",
)

_HEADINGS = ("At time 0", "Later starts", "Stops", "Restarts", "Switches")
_VERBS = ("At time 0, on", "Started later on", "Stopped", "Restarted on", "Switched from")
_MOST_LISTED = 8


def name(label: object, treatment: str | None = None, none: str = "no {}") -> str:
    """A treatment that was read as an indicator has the labels True and False."""
    treatment = treatment or "treatment"
    return {"True": treatment, "False": none.format(treatment)}.get(str(label), plain(label))


def _which(change: str, origin: object, target: object, arrow: str, own: str | None = None) -> str:
    one, other = (name(each, own, "none") for each in (origin, target))
    return {SWITCH: f"{one} {arrow} {other}", STOP: one}.get(change, other)


def in_words(labels: Labels, change: str, origin: object, target: object) -> str:
    """A row of the table, as in "Switched from A to B"."""
    which = _which(change, origin, target, "to", labels.treatment)
    return f"{_VERBS[CHANGES.index(change)]} {which}"


def facts(table: pd.DataFrame) -> Iterator[str]:
    """A line for each kind of change that anyone makes, as in "Stops: A (299), B (251)"."""
    for change, heading in zip(CHANGES, _HEADINGS, strict=True):
        rows = table[table["change"] == change]
        listed = rows.nlargest(_MOST_LISTED, "count").sort_index().to_numpy()
        parts = [f"{_which(change, one, to, '->')} ({n:,})" for _, one, to, n, *_ in listed]
        if parts:
            more = len(rows) - len(parts)
            yield f"{heading}: {', '.join(parts)}" + f" and {more} more" * (more > 0)
