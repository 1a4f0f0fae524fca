"""How a warning names times and subjects."""

from collections.abc import Hashable, Sequence

import numpy as np

from msinterv._util.arrays import Bools, Floats
from msinterv._util.text import counted, in_a_row, shown

WHO = "<who>"
"""Stands in a message for the strategies that it is about."""

TIMES_NAMED = 6
_SUBJECTS_NAMED = 10

FITTED_OTHERWISE = "A statistical model behind the estimates could not be fitted quite as planned."
NOBODY_LIKE_THEM = (
    f"The estimate for {WHO} is partly a guess: it treats some subjects at times when nobody like "
    "them was treated."
)


def when(times: Floats, affected: Bools) -> str:
    """Every affected report time: "at times 3 and 5", or for many "from time 3 on"."""
    at = np.flatnonzero(affected)
    if at.size <= TIMES_NAMED:
        return f"at time{'s' * (at.size > 1)} {in_a_row([f'{each:g}' for each in times[at]])}"
    words = []
    for run in np.split(at, np.flatnonzero(np.diff(at) > 1) + 1):
        end = "on" if run[-1] == times.size - 1 else f"to {times[run[-1]]:g}"
        first = f"time {times[run[0]]:g}"
        words.append(f"at {first}" if run.size == 1 else f"from {first} {end}")
    return in_a_row(words)


def _named(id: Hashable) -> str:
    return f"{shown(id[0])} in trial {id[1]}" if isinstance(id, tuple) else shown(id)


def subjects(ids: Sequence[Hashable]) -> str:
    """As in "2 subjects: id 7, id 9". It must end a warning, so that a report can leave it out."""
    named = [f"id {_named(each)}" for each in ids[:_SUBJECTS_NAMED]]
    more = ", ..." * (len(ids) > len(named))
    return f"{counted(len(ids), 'subject')}: {', '.join(named)}{more}"
