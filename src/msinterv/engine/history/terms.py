"""A cell's part of the influence values, and the responses of its regressions, as sums over V.

Within a cell V runs in a straight line from a regression at its start to one at its end. So both
sums are linear in those two, with coefficients that the forward pass has settled.
"""

from typing import NamedTuple

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.data.payments import Payments
from msinterv.engine.history.situations import Situations

# A smaller coefficient is the rounding error of terms that cancel.
_NEGLIGIBLE = 1e-13


class Coefficients(NamedTuple):
    """`(rows,)`: those of V at the cell's start, and at its end. None stands for all 0."""

    start: Floats | None = None
    end: Floats | None = None

    @classmethod
    def at(cls, progress: Floats, amount: Floats) -> "Coefficients":
        """Those of an `amount` of V, at a time that is so far into the cell."""
        if not progress.any():
            return cls(amount)
        end = amount * progress
        return cls(amount - end, end)

    def hand_over(self, rows: Ints, progress: Floats) -> Floats:
        """Take out an amount of V so far into the cell, which leaves these rows none at its end."""
        if self.start is None or self.end is None:
            return np.zeros(rows.size)
        amount = self.end[rows] / progress
        self.start[rows] -= amount - self.end[rows]
        self.end[rows] = 0.0
        return amount


@attrs.frozen(eq=False)
class Term:
    """V in some `situations`, and what it is multiplied by.

    Attributes
    ----------
    influence
        In the subject's influence value.
    arrival
        `(rows,)`: in the subject's V on arrival in the cell, which takes V at its start alone.
    response, run
        In the response of a run; and `(rows,)`, which run that is, or empty if it enters none.
    """

    situations: Situations
    influence: Coefficients
    arrival: Floats | None
    response: Coefficients
    run: Ints

    @property
    def takes_start(self) -> bool:
        """Whether V at the cell's start enters the influence value or the arrival."""
        return self.influence.start is not None or self.arrival is not None

    @property
    def takes_end(self) -> bool:
        return self.influence.end is not None or self.response.end is not None

    def trimmed(self) -> "Term":
        """Without the coefficients that are negligible on all rows."""
        influence, response = (
            Coefficients(*map(_unless_negligible, each)) for each in (self.influence, self.response)
        )
        return Term(
            self.situations, influence, _unless_negligible(self.arrival), response, self.run
        )


class Earned(NamedTuple):
    """What is `paid` for some events or moves. The other arrays are as in `Term`."""

    paid: Payments
    influence: Floats
    arrival: Floats | None
    response: Floats
    run: Ints


def _unless_negligible(values: Floats | None) -> Floats | None:
    if values is None or (values.max() <= _NEGLIGIBLE and values.min() >= -_NEGLIGIBLE):
        return None
    return values
