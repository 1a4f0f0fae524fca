"""The estimand and the report times, laid on the grid."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.estimand import Rewards, amounts
from msinterv.contracts.model import MultistateModel, Transition
from msinterv.data import payments
from msinterv.data.courses import Courses
from msinterv.engine.recursion.laws import Axis
from msinterv.engine.recursion.ledger import Accounts, Route
from msinterv.engine.recursion.policy import Policies
from msinterv.engine.timegrid.grid import Grid


@attrs.frozen(eq=False, kw_only=True)
class Payoffs:
    """What each move earns by each report time, wherever on the grid it is made.

    Attributes
    ----------
    report_step
        `(times,)`: the step that ends at each report time.
    cells
        How many cells there are up to the last report time. Nothing is earned after them.
    at_start
        `(times,)`: what being in the initial state earns.
    by_step, by_cell
        For each transition, `(steps, times)` and `(cells, times)`: what it earns as one of the
        other exits, and as treatment.
    accounts, other_route, treatment_route
        The same for a `Ledger`.
    """

    model: MultistateModel
    grid: Grid
    rewards: Rewards
    times: Floats
    report_step: Ints
    cells: int
    policies: Policies
    at_start: Floats
    by_step: Mapping[Transition, Floats]
    by_cell: Mapping[Transition, Floats]
    accounts: Accounts
    other_route: Mapping[Transition, Route]
    treatment_route: Mapping[Transition, Route]
    _axes: dict[tuple[int, int], Axis] = attrs.field(factory=dict)
    _parts: dict[Transition, tuple[Ints, Floats]] = attrs.field(factory=dict, init=False)

    @classmethod
    def of(cls, model: MultistateModel, grid: Grid, rewards: Rewards, times: Floats) -> "Payoffs":
        report_step = grid.step(times)
        cells = int(grid.step_cell[report_step[-1]]) + 1
        steps = grid.step_times[: report_step[-1] + 1]
        starts = grid.counted_from(grid.times[:cells])
        accounts, cell = Accounts(model, rewards, times, cells), grid.step_cell[: steps.size]
        # With treatment last, the next state's own comes only after a move at the same time.
        later = grid.at_cell_end[: steps.size] * grid.treatment_last
        return cls(
            accounts=accounts,
            other_route={m: accounts.route(m, steps, cell, later) for m in model.transitions},
            treatment_route={
                m: accounts.route(m, starts, np.arange(cells)) for m in model.transitions
            },
            model=model,
            grid=grid,
            rewards=rewards,
            times=times,
            report_step=report_step,
            cells=cells,
            policies=Policies(grid, cells),
            at_start=rewards.paid(None, model.initial, np.zeros(1), times)[0],
            by_step={move: rewards.paid(*move, steps, times) for move in model.transitions},
            by_cell={move: rewards.paid(*move, starts, times) for move in model.transitions},
        )

    def axis(self, first: int, stop: int) -> Axis:
        """The grid's cells from `first` up to `stop`."""
        if self.cells > 1000:
            return Axis.of(self.grid, first, stop)
        if (first, stop) not in self._axes:
            self._axes[first, stop] = Axis.of(self.grid, first, stop)
        return self._axes[first, stop]

    def by_parts(self, move: Transition) -> tuple[Ints, Floats]:
        """The steps after which the reward changes, and by how much it falls.

        A state with this one exit is worth the probability of having left by each of these
        steps, times the fall. For a risk that is one step for each report time.
        """
        if move not in self._parts:
            falls = -np.diff(self.by_step[move], axis=0, append=0.0)
            steps = np.flatnonzero(falls.any(axis=1))
            self._parts[move] = steps, falls[steps]
        return self._parts[move]

    def earned(self, cohort: Courses, kind: type = float) -> NDArray[Any]:
        """`(subjects, times)`: what each one's own moves and events have added to `at_start`."""
        total: NDArray[Any] = np.zeros((self.times.size, len(cohort)), dtype=kind)
        irregular = cohort.is_irregular
        for origin, target in self.model.transitions:
            if self.by_step[origin, target].any() and not (irregular and self.model.exits(target)):
                sojourns = cohort.sojourns[origin]
                moved = np.flatnonzero(sojourns.target == self.model.exits(origin).index(target))
                when = np.full(len(cohort), np.inf)
                when[sojourns.subject[moved]] = sojourns.exit[moved]
                lump, rate = amounts(self.rewards, origin, target)
                worth = kind(lump)
                if rate:
                    clock, until = self.rewards.clock, np.minimum(when, self.times[-1])
                    worth = lump + rate * (clock(self.times)[:, None] - clock(until))
                total += (when <= self.times[:, None]) * worth
        paid = payments.for_events(cohort, self.rewards)
        paid += payments.for_moves(cohort, self.rewards).values() if irregular else ()
        for each in paid:
            total += each.totals(self.rewards, self.times, len(cohort)).astype(kind)
        return total.T
