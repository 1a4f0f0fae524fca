"""The covariates that change during follow-up."""

from typing import Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints


@attrs.frozen(eq=False, kw_only=True)
class History:
    """What is known of each subject from each time on, sorted by subject and then by time.

    Every subject has a row at time 0, and none after the end of their follow-up. A time that
    equals one of the cohort's other times but for floating-point noise equals it exactly.

    Attributes
    ----------
    subject, time
        `(rows,)`: a position in the cohort, and when the row's values become known.
    values
        `(rows, covariates)`: float and categorical columns, complete and indexed from 0.
    clocks
        The columns that count the time since something. They hold the time when it happened.
    """

    subject: Ints
    time: Floats
    values: pd.DataFrame
    clocks: tuple[str, ...] = ()

    def at(self, rows: Ints, times: Floats) -> pd.DataFrame:
        """The values of these rows, as they stand at these times."""
        values = self.values.take(rows).reset_index(drop=True)
        return values.assign(**{name: (times - values[name]).clip(0) for name in self.clocks})

    def first_rows(self) -> Ints:
        """`(subjects,)`: each one's row at time 0."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    def take(self, subjects: Ints) -> Self:
        """The history of these subjects, who may repeat."""
        first, stop = (self.subject.searchsorted(subjects, side) for side in ("left", "right"))
        sizes = stop - first
        rows = np.arange(sizes.sum()) + np.repeat(stop - sizes.cumsum(), sizes)
        return attrs.evolve(
            self,
            subject=np.arange(subjects.size).repeat(sizes),
            time=self.time[rows],
            values=self.values.take(rows).reset_index(drop=True),
        )
