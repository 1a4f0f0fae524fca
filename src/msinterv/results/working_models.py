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
from msinterv.engine.fitting.working_models import Fits, learners_by_role
from msinterv.engine.history.roles import GIVEN_BASELINE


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
    found, order, learners = {}, [*model.roles, *by_role], learners_by_role(analysis, fits)
    for role in sorted(by_role, key=order.index):
        if fits.models is not None and role in fits.models.sizes:
            stays, events = fits.models.sizes[role]
        else:
            state, target = model.roles.get(role) or model.roles[role.removesuffix(GIVEN_BASELINE)]
            ends, codes = cohort.sojourns[state].target, [CENSORED, *model.exits(state)]
            stays, events = ends.size, int(np.count_nonzero(ends == codes.index(target) - 1))
        found[role] = WorkingModel(
            role=role,
            learner=learners[role],
            stays=stays,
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


def time_grid(analysis: Analysis, fits: Fits) -> TimeGrid:
    """The recursion's grid, or if no strategy needs that, the cells of the value regressions."""
    grid, strategies = analysis.targets.payoffs.grid, analysis.targets.strategies
    if fits.models is None or not all(each.along_history for each in strategies):
        return TimeGrid(grid.follow_up_ends, grid.exact)
    person_time = fits.models.person_time
    # The tick at the end of follow-up may hold nothing.
    exact = (
        bool((np.diff(person_time.edges)[:-1] == 1).all())
        and person_time.edges[-2] >= len(person_time.timeline) - 2
    )
    return TimeGrid(person_time.cell_ends, bool(exact))
