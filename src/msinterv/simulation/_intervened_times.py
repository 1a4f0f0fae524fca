"""Drawing treatment times under an intervention that transforms G, their survival function."""

import itertools
import math
from collections.abc import Iterable

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv._util.frames import copied_rows
from msinterv.contracts.model import Transition
from msinterv.contracts.transform import checked_transform, declares
from msinterv.engine.strategy import Strategy
from msinterv.simulation._marginal_hazard import observed_untreated
from msinterv.simulation._mechanism import Mechanism
from msinterv.simulation._rates import Columns

_SLIVER = 1e-9


def time_grid(strategies: Iterable[Strategy], last: float, end: float, steps: int) -> Floats:
    """`(steps,)`: the durations from entry at which the interventions see G."""
    named = [
        t for each in strategies for _, part in each.changes.values() for t in part.grid_times()
    ]
    knots = np.array([t for t in named if 0 < t <= end and math.isfinite(t)])
    edges = np.unique([0.0, last or min(1.0, end), *knots])
    segments = [
        np.linspace(low, high, 1 + math.ceil(steps * max((high - low) / edges[-1], 1 / 16)))
        for low, high in itertools.pairwise(edges)
    ]
    near_entry = segments[0][1] * 0.25 ** np.arange(1, 11)
    far = end if math.isfinite(end) else 64 * edges[-1]
    tail = np.clip(np.geomspace(edges[-1], far, 2 + steps // 12), edges[-1], far)
    # A step is the interval that ends at its time. The sliver before each named time keeps a
    # closed window from taking in the whole step before it, and gives an exact time its own step.
    return np.unique(np.concatenate([*segments, near_entry, tail, knots * (1 - _SLIVER)]))


@attrs.frozen(eq=False)
class TreatmentSampler:
    """Treatment times for one batch of subjects, under any strategy."""

    mechanism: Mechanism
    grid: Floats
    covariates: pd.DataFrame
    seed: int
    _from_start: dict[Transition, Floats] = attrs.field(factory=dict)

    def times(
        self,
        strategy: Strategy,
        transition: Transition,
        subjects: Ints,
        columns: Columns,
        threshold: Floats,
    ) -> Floats | None:
        """`(subjects,)`: the time of the transition, and NaN for those who are left alone."""
        target, intervention = strategy.changes.get(transition[0], (None, None))
        if intervention is None or target != transition[1] or not subjects.size:
            return None
        if declares(intervention, "never_treats"):
            return np.full(subjects.size, np.inf)
        covariates = copied_rows(self.covariates, subjects)
        alone = intervention.leaves_alone(covariates)
        if alone.all():
            return None
        untreated = self._untreated(transition, columns)
        curve = checked_transform(intervention, untreated, self.grid, covariates)
        wait = invert_survival(curve, self.grid, np.exp(-threshold))
        return np.where(alone, np.nan, columns["entry_time"] + wait)

    def _untreated(self, transition: Transition, columns: Columns) -> Floats:
        if transition in self._from_start:
            return self._from_start[transition]
        rng = np.random.default_rng(self.seed)
        untreated = observed_untreated(self.mechanism, transition, columns, self.grid, rng)
        if transition[0] == self.mechanism.model.initial:
            self._from_start[transition] = untreated
        return untreated


def invert_survival(curve: Floats, grid: Floats, uniform: Floats) -> Floats:
    """`(subjects,)`: when each curve, linear between grid times, falls below its uniform draw."""
    step = (curve >= uniform[:, None]).sum(axis=1)
    wait = np.where(step == grid.size, np.inf, 0.0)
    rows = np.flatnonzero((step > 0) & (step < grid.size))
    step = step[rows]
    above, below = curve[rows, step - 1], curve[rows, step]
    fraction = (above - uniform[rows]) / (above - below)
    wait[rows] = grid[step - 1] + fraction * (grid[step] - grid[step - 1])
    return wait
