"""The backward recursion: what it is worth to enter a state."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from msinterv._arrays import Floats, Ints
from msinterv.data.cohort import Cohort
from msinterv.engine.curves import Axis, Law, drops, law
from msinterv.engine.policy import checked_transform, clock
from msinterv.engine.question import Question
from msinterv.engine.stays import Predictor
from msinterv.engine.strategy import Exits, Strategy


class Values:
    """The paper's V for one block of subjects, for every state, entry cell and report time.

    A value is worked out when it is first needed, and is then shared by every strategy that
    agrees from that state on.
    """

    def __init__(
        self, question: Question, layout: Mapping[str, Exits], cohort: Cohort, predict: Predictor
    ) -> None:
        self._question, self._layout, self._cohort = question, layout, cohort
        self._predict = predict
        self._tables: dict[tuple[object, ...], tuple[Floats, set[int]]] = {}
        self._by_parts = {
            state: question.by_parts((state, exits.others[0]))
            for state, exits in layout.items()
            if exits.lead is None and len(exits.others) == 1
        }

    def of_stay(
        self,
        state: str,
        strategy: Strategy,
        axis: Axis,
        fitted: Law,
        change: Law | None = None,
        rows: Ints | None = None,
    ) -> Floats:
        """The value of a stay with this law, `(subjects, 1, times)`.

        With a `change` in the law it is `(subjects, 2, times)`: the value, then its change. `axis`
        ends at the last report time, and the laws are those under the intervention.
        """
        question, exits = self._question, self._layout[state]
        cells, steps = axis.late_step.size, axis.early.size
        total = np.zeros((len(fitted.survival), 1 if change is None else 2, question.times.size))

        def chance(first: Floats, second: Floats, changes: Sequence[Floats]) -> Floats:
            both = np.empty((*total.shape[:2], first.shape[1]))
            np.multiply(first, second, out=both[:, 0])
            if changes:
                np.multiply(changes[0], second, out=both[:, 1])
                both[:, 1] += first * changes[1]
            return both

        laws = [fitted] if change is None else [fitted, change]
        untreated = [each.untreated for each in laws if each.untreated is not None]
        if exits.lead is not None:
            treated = [drops(each[:, : cells + 1]) for each in untreated]
            there = [each.survival.take(axis.late_step, axis=1) for each in laws]
            taken = chance(treated[0], there[0], treated[1:] + there[1:])
            total += _earned(taken, question.by_cell[state, exits.lead][axis.cells])
            if exits.lead in self._layout:
                total += self._onward(exits.lead, strategy, axis.cells.start, taken, rows)
        still = [each.take(axis.after_lead, axis=1) for each in untreated]
        for position, target in enumerate(exits.others):
            leaving = [each.leaving[position][:, :steps] for each in laws]
            if still:
                taken = chance(leaving[0], still[0], leaving[1:] + still[1:])
            else:
                taken = np.stack(leaving, axis=1)
            total += _earned(taken, question.by_step[state, target][axis.steps])
            if target in self._layout:
                if steps > cells:
                    taken = np.add.reduceat(taken, np.append(0, axis.late_step[:-1] + 1), axis=2)
                total += self._onward(target, strategy, axis.cells.start, taken, rows)
        return total

    def _onward(
        self, state: str, strategy: Strategy, first: int, taken: Floats, rows: Ints | None
    ) -> Floats | float:
        """What is earned after entering `state` in each cell from `first`, with these chances."""
        needed = first + np.flatnonzero(taken.any(axis=(0, 1)))
        if not needed.size:
            return 0.0
        key = strategy.key(state)
        if key not in self._tables:
            shape = self._question.cells, len(self._cohort), self._question.times.size
            self._tables[key] = np.zeros(shape), set()
        table, done = self._tables[key]
        for cell in set(needed.tolist()) - done:
            table[cell] = self._on_entry(state, strategy, cell)
            done.add(cell)
        start, stop = needed[0], needed[-1] + 1
        values = table[start:stop] if rows is None else table[start:stop, rows]
        return taken[:, :, start - first : stop - first] @ values.transpose(1, 0, 2)

    def _on_entry(self, state: str, strategy: Strategy, cell: int) -> Floats:
        """`(subjects, times)`: the value of entering `state` in `cell`."""
        grid, exits = self._question.grid, self._layout[state]
        entry = np.full(len(self._cohort), grid.times[cell])
        if state in self._by_parts:
            steps, falls = self._by_parts[state]
            skip = np.searchsorted(steps, grid.late_step[cell])
            if skip == steps.size:
                return np.zeros((entry.size, falls.shape[1]))
            hazard = self._predict((state, exits.others[0]), entry, grid.step_ends[steps[skip:]])
            left = np.exp(-hazard)
            return np.subtract(1.0, left, out=left) @ falls[skip:]

        axis, change = Axis.of(grid, cell, self._question.cells), strategy.at(state)
        lead = None
        if exits.lead is not None:
            seen = grid.last_seen[axis.cells] if change is None else grid.last_seen[cell:]
            lead = self._predict((state, exits.lead), entry, seen)
        ends = grid.step_ends[axis.steps]
        others = [self._predict((state, target), entry, ends) for target in exits.others]
        fitted = law(lead, others, axis, entry.size)
        if change is not None and fitted.untreated is not None:
            local, changed = clock(grid, cell, change), np.ones_like(fitted.untreated)
            curve = local.spread(fitted.untreated)
            changed[:, 1:] = local.collect(
                checked_transform(change, curve, local.times, self._cohort.covariates)
            )
            fitted = attrs.evolve(fitted, untreated=changed)
        return self.of_stay(state, strategy, axis, fitted)[:, 0]


def _earned(taken: Floats, rewards: Floats) -> Floats | float:
    if not rewards.any():
        return 0.0
    return (taken.reshape(-1, taken.shape[2]) @ rewards).reshape(*taken.shape[:2], -1)
