"""The fitted working models, and the grid, as the user sees them."""

from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv.contracts.learner import Hazard, Learner
from msinterv.contracts.model import CENSORED
from msinterv.engine.analysis import Analysis
from msinterv.engine.fitting.deferred import Deferred, OnDemand
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.history.own_visits import OwnVisits
from msinterv.engine.history.roles import AT_VISITS, BETWEEN_VISITS, STOPPING, move_of


@attrs.frozen(eq=False, kw_only=True)
class WorkingModel:
    """One transition's hazard, or one state's censoring hazard.

    Attributes
    ----------
    role, learner
        Its name, and what fitted it.
    stays, events
        How many stays in the cohort are at risk of it, and how many end in it.
    fits
        The fitted hazard for each `(repeat, fold)`. Without cross-fitting the key is `(0, 0)`.
        If no strategy needs this model, it is fitted when it is first looked at.
    """

    role: str
    learner: Learner
    stays: int
    events: int
    fits: Mapping[tuple[int, int], Hazard] = attrs.field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether every fit converged."""
        return all(each.converged for each in self.fits.values())

    def summary(self) -> pd.DataFrame:
        """The fit's own table. Under cross-fitting, those of all repeats and folds."""
        tables = {part: each.summary() for part, each in self.fits.items()}
        if len(tables) == 1 or all(each.empty for each in tables.values()):
            return next(iter(tables.values()))
        filled = {part: each for part, each in tables.items() if not each.empty}
        return pd.concat(filled, names=["repeat", "fold"])


def working_models(analysis: Analysis, fits: Fits) -> dict[str, WorkingModel]:
    """By role. Strategies that order ties differently have fits of their own: the first's."""
    cohort, model = analysis.cohort, analysis.cohort.model
    by_role: dict[str, dict[tuple[int, int], Hazard | Deferred]] = {}
    for role, part, hazard in fits.named(cohort):
        by_role.setdefault(role, {}).setdefault(part, hazard)
    found, order = {}, [*model.roles, *by_role]
    for role in sorted(by_role, key=order.index):
        state, target = move = move_of(role, model)
        ends = cohort.visits[state].target
        if cohort.stopped is not None and role == STOPPING:
            ends = np.where(cohort.stopped[cohort.visits[state].subject] < np.inf, -2, ends)
        codes = [STOPPING, CENSORED, *model.exits(state)]
        events = int(np.count_nonzero(ends == codes.index(target) - 2))
        if role in (AT_VISITS, BETWEEN_VISITS) and (own := OwnVisits.of(cohort)) is not None:
            events = int(np.count_nonzero(own.starts == (role == AT_VISITS)))
        found[role] = WorkingModel(
            role=role,
            learner=analysis.learners[move],
            stays=ends.size,
            events=events,
            fits=OnDemand(by_role[role]),
        )
    return found


@attrs.frozen(eq=False, repr=False)
class TimeGrid:
    """The grid that an analysis used. Its length is the number of cells.

    Attributes
    ----------
    times
        `(cells,)`: the last time in each cell.
    exact
        Whether every distinct time has a cell of its own.
    """

    times: Floats
    exact: bool

    def __len__(self) -> int:
        return self.times.size

    def __repr__(self) -> str:
        return f"{'exact' if self.exact else 'bounded'} grid of {len(self):,} cells"
