"""Rows that only fill a table out to one length for every subject."""

from collections.abc import Hashable

import numpy as np

from msinterv._util.arrays import Bools, Floats
from msinterv.data.layouts.events import EventColumns, event_columns, read_events
from msinterv.data.table import Table


def padding(
    table: Table, stop: Floats, event: EventColumns, censored: object, treatment: Hashable
) -> Bools:
    """`(rows,)`: those that say nothing of the outcome, after the last row that does.

    For a subject with no event the first of them stays, and is read as an unknown outcome.
    """
    blank = np.all([table.words(name)[0] < 0 for name in event_columns(event)], axis=0)
    if not blank.any() or blank.all():
        return np.zeros_like(blank)
    cause = read_events(table, event, censored, needed=False)[0]
    later = blank & (stop > table.greatest(np.where(blank, -np.inf, stop)))
    first = stop == -table.greatest(np.where(later, -stop, -np.inf))
    had_event = table.greatest(cause) >= 0
    empty = blank & np.isnan(stop) & (table.words(treatment)[0] < 0) & (table.greatest(~blank) > 0)
    return empty | (later & (had_event | ~first))
