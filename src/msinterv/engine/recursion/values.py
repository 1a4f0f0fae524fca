"""The backward recursion: what it is worth to enter a state."""

from collections.abc import Mapping, Sequence

import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.data.cohort import Cohort
from msinterv.engine.prediction import Predictor
from msinterv.engine.recursion.laws import Axis, Law, drops, law, surviving
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.recursion.policy import Policy
from msinterv.engine.strategy import Exits, Strategy


class Values:
    """The paper's V for one block of subjects, for every state, entry cell and report time.

    A value is worked out when it is first needed, and is then shared by every strategy that
    agrees from that state on.
    """

    def __init__(
        self, payoffs: Payoffs, exit_order: Mapping[str, Exits], cohort: Cohort, predict: Predictor
    ) -> None:
        self._payoffs, self._exit_order, self._cohort = payoffs, exit_order, cohort
        self._predict = predict
        self._tables: dict[tuple[object, ...], tuple[Floats, set[int]]] = {}
        self._by_parts = {
            state: payoffs.by_parts((state, exits.others[0]))
            for state, exits in exit_order.items()
            if exits.lead is None and len(exits.others) == 1
        }

    def of_stay(
        self,
        state: str,
        strategy: Strategy,
        start: int,
        laws: Sequence[Law],
        policy: Policy | None,
        rows: Ints | None = None,
    ) -> Floats:
        """The value of a stay under a policy, `(laws, subjects, times)`.

        `laws` is the fitted law from the cell `start` on, and perhaps a change in it, which gives
        the change in the value. `rows` are the subjects, if not all of the block's.
        """
        payoffs, exits = self._payoffs, self._exit_order[state]
        axis = payoffs.axis(start, self._last_cell(start, policy))
        total = np.zeros((len(laws), len(laws[0].survival), payoffs.times.size))
        untreated: list[Floats] = []
        if policy is not None and policy.untreated.shape[1] > 1:
            assert exits.lead is not None
            untreated = [policy.untreated, *([] if policy.change is None else [policy.change])]
            first, stop = policy.first, min(axis.late_step.size, untreated[0].shape[1] - 1)
            taken = _product(
                [drops(each[:, first : stop + 1]) for each in untreated],
                [each.survival.take(axis.late_step[first:stop], axis=1) for each in laws],
            )
            earned = payoffs.by_cell[state, exits.lead][start + first : start + stop]
            self._add(total, taken, earned, exits.lead, strategy, start + first, rows)
        still = [each.take(axis.after_lead, axis=1, mode="clip") for each in untreated]
        for position, target in enumerate(exits.others):
            taken = _product([each.leaving[position][:, : axis.early.size] for each in laws], still)
            earned = payoffs.by_step[state, target][axis.steps]
            self._add(total, taken, earned, target, strategy, start, rows, axis)
        return total

    def _last_cell(self, start: int, policy: Policy | None) -> int:
        """The cell from which nothing more is earned in a stay."""
        if policy is not None:
            ended = start + policy.untreated.shape[1] - 1
            curves = policy.untreated, policy.change
            if ended < self._payoffs.cells and not any(
                c[:, -1].any() for c in curves if c is not None
            ):
                return ended
        return self._payoffs.cells

    def _add(
        self,
        total: Floats,
        taken: Floats,
        earned: Floats,
        target: str,
        strategy: Strategy,
        first: int,
        rows: Ints | None,
        over_steps: Axis | None = None,
    ) -> None:
        """Add what an exit earns, and all that follows it, given its chances from cell `first`."""
        if earned.any():
            total += taken @ earned
        if target not in self._exit_order:
            return
        if over_steps is not None and over_steps.early.any():
            taken = np.add.reduceat(taken, np.append(0, over_steps.late_step[:-1] + 1), axis=2)
        if over_steps is not None and self._payoffs.grid.treatment_last:
            taken = self._entering_next(taken, first)
        needed = first + np.flatnonzero(taken.any(axis=(0, 1)))
        if not needed.size:
            return
        cells = slice(needed[0], needed[-1] + 1)
        table = self._table(target, strategy, needed)[cells]
        values = table if rows is None else table.take(rows, axis=1)
        chances = taken[:, :, cells.start - first : cells.stop - first]
        onward = (chances.transpose(1, 0, 2) @ values.transpose(1, 0, 2)).transpose(1, 0, 2)
        total += onward @ -self._by_parts[target][1] if self._deferred(target) else onward

    def _entering_next(self, taken: Floats, first: int) -> Floats:
        """Chances by cell, with those in a cell of one time moved on to the cell after it."""
        stays = self._payoffs.grid.pooled[first : first + taken.shape[2]]
        entering = np.pad(taken * ~stays, ((0, 0), (0, 0), (1, 0)))
        entering[:, :, :-1] += taken * stays
        return entering[:, :, : self._payoffs.cells - first]

    def _deferred(self, state: str) -> bool:
        """Whether the state's table holds S - 1 at a few steps, to be turned into values last."""
        return state in self._by_parts and self._by_parts[state][0].size <= self._payoffs.times.size

    def _table(self, state: str, strategy: Strategy, needed: Ints) -> Floats:
        """`(cells, subjects, times)`: the value of entering `state`, in the cells needed so far."""
        key, payoffs, deferred = strategy.key(state), self._payoffs, self._deferred(state)
        if key not in self._tables:
            width = self._by_parts[state][0].size if deferred else payoffs.times.size
            self._tables[key] = np.zeros((payoffs.cells, len(self._cohort), width)), set()
        table, done = self._tables[key]
        for cell in set(needed.tolist()) - done:
            entry = np.full(len(self._cohort), payoffs.grid.times[cell])
            if state not in self._by_parts:
                table[cell] = self._on_entry(state, strategy, cell, entry)
            elif table.size:
                steps, falls = self._by_parts[state]
                skip = 0 if deferred else steps.searchsorted(payoffs.grid.late_step[cell])
                if skip < steps.size:
                    move = state, self._exit_order[state].others[0]
                    hazard = self._predict(move, entry, payoffs.grid.step_ends[steps[skip:]])
                    staying = np.negative(hazard, out=table[cell] if deferred else None)
                    np.exp(staying, out=staying)
                    staying -= 1.0
                    if not deferred:
                        np.matmul(staying, -falls[skip:], out=table[cell])
            done.add(cell)
        return table

    def _on_entry(self, state: str, strategy: Strategy, cell: int, entry: Floats) -> Floats:
        payoffs, exits, change = self._payoffs, self._exit_order[state], strategy.at(state)
        grid, policy = payoffs.grid, None
        if exits.lead is not None:
            seen = grid.last_seen[cell : payoffs.policies.looks_until(change, cell)]
            untreated = surviving(self._predict((state, exits.lead), entry, seen))
            policy = payoffs.policies.apply(
                change, untreated, self._cohort.covariates, np.array([cell]), start=cell
            )
        axis = payoffs.axis(cell, self._last_cell(cell, policy))
        ends = grid.step_ends[axis.steps]
        others = [self._predict((state, target), entry, ends) for target in exits.others]
        return self.of_stay(state, strategy, cell, [law(None, others, axis, entry.size)], policy)[0]


def _product(first: Sequence[Floats], second: Sequence[Floats]) -> Floats:
    """The product rule, for factors that are each a value and perhaps its change."""
    if not second:
        return np.stack(first)
    both = np.empty((len(first), *first[0].shape))
    np.multiply(first[0], second[0], out=both[0])
    if len(first) > 1:
        np.multiply(first[1], second[0], out=both[1])
        both[1] += first[0] * second[1]
    return both
