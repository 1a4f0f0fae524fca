"""Values that hold from a day until the next, for many persons at once."""

from typing import Any

import numpy as np
import pandas as pd

from msinterv._util.arrays import Ints, ranges


def _key(person: Any, day: Any) -> Ints:
    return (np.asarray(person, dtype=np.int64) << 32) + np.asarray(day, dtype=np.int64)


class Steps:
    """A value for each `person` from each `day` on. Each is `(rows,)`, by person and then day."""

    def __init__(self, person: Any, day: Any, value: Any) -> None:
        keys = _key(person, day)
        order = keys.argsort(kind="stable")
        self._keys = keys[order]
        self.person: Ints = np.asarray(person, dtype=np.int64)[order]
        self.day: Ints = np.asarray(day, dtype=np.int64)[order]
        self.value = pd.Series(value).take(order).reset_index(drop=True)

    def latest(self, person: Ints, day: Ints, lookback: int | None = None) -> Ints:
        """Each one's last row up to and including their day, or -1 if none is recent enough."""
        rows = self._keys.searchsorted(_key(person, day), "right") - 1
        if not self._keys.size:
            return rows
        age = _key(person, day) - self._keys[rows]
        return np.where(
            (rows >= 0) & (age <= (1 << 31 if lookback is None else lookback)), rows, -1
        )

    def at(self, person: Ints, day: Ints, lookback: int | None = None) -> pd.Series:
        """The values of the `latest` rows, missing where there is none."""
        return self.value.reindex(self.latest(person, day, lookback)).reset_index(drop=True)

    def between(self, person: Ints, after: Ints, until: Ints) -> tuple[Ints, Ints]:
        """The rows in each span `(after, until]`, and the position of the span that each is in."""
        first, stop = (self._keys.searchsorted(_key(person, d), "right") for d in (after, until))
        return ranges(first, stop), np.arange(person.size).repeat(stop - first)
