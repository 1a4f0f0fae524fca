"""What the bundled hazards have in common."""

from collections.abc import Sequence

import attrs
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Floats


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Fitted(msi.Hazard):
    """A hazard that overrides `for_subjects`, and holds what the user is told of it."""

    notes: Sequence[str] = ()
    converged: bool = True

    def cumulative(self, covariates: pd.DataFrame, entry: Floats, times: Floats) -> Floats:
        return self.for_subjects(covariates)(entry, times)


def notes_of(hazard: msi.Hazard) -> Sequence[str]:
    """The notes of a fit that is part of another, whose own could hide a failure to converge."""
    silent = not hazard.converged and not hazard.notes
    return ["The fit did not converge."] if silent else hazard.notes
