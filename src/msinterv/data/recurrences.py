"""Events that do not end follow-up, and may happen again."""

from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints, rows_of_subjects


@attrs.frozen(eq=False, kw_only=True)
class Recurrences:
    """The times at which some events of one kind happen, by subject and then by time.

    Each array is `(times,)`, and `count` is at least 1.
    """

    subject: Ints
    time: Floats
    count: Floats

    @classmethod
    def of(cls, subject: Ints, time: Floats, count: Floats) -> Self:
        """From rows in order, which may have a count of 0 or share a time."""
        subject, time, count = subject[count > 0], time[count > 0], count[count > 0]
        new = (np.diff(subject, prepend=-1) != 0) | (np.diff(time, prepend=-1.0) != 0)
        totals = np.bincount(new.cumsum() - 1, count).astype(float)
        return cls(subject=subject[new], time=time[new], count=totals)

    @property
    def is_first(self) -> Bools:
        return np.diff(self.subject, prepend=-1) != 0

    @property
    def so_far(self) -> Floats:
        """The subject's count, with those at that time."""
        total, first = self.count.cumsum(), self.is_first
        return total - (total - self.count)[first][first.cumsum() - 1]

    def firsts(self) -> Self:
        """Each subject's first event alone."""
        first = self.is_first
        return type(self)(
            subject=self.subject[first], time=self.time[first], count=np.ones(first.sum())
        )

    def by(self, times: Floats, subjects: int) -> Floats:
        """`(times, subjects)`: the counts up to each of these sorted times."""
        slot = times.searchsorted(self.time) * subjects + self.subject
        counts = np.bincount(slot, self.count, (times.size + 1) * subjects)
        return counts.reshape(-1, subjects)[:-1].cumsum(axis=0, dtype=float)

    def take(self, subjects: Ints) -> Self:
        """Those of these subjects, who may repeat."""
        rows, subject = rows_of_subjects(self.subject, subjects)
        return type(self)(subject=subject, time=self.time[rows], count=self.count[rows])
