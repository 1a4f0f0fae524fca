"""Interventions that transform G given the baseline covariates: the start is drawn at baseline.

G̃ and its change along each subject's own residuals come from the recursion, on its finer grid.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.intervention import Intervention
from msinterv.engine.analysis import Analysis
from msinterv.engine.history.person_time import Cell
from msinterv.engine.history.timeline import Timeline
from msinterv.engine.prediction import Hazards, Predictor
from msinterv.engine.recursion.residuals import own_stays
from msinterv.engine.strategy import ExitOrder
from msinterv.engine.timegrid.grid import Grid

_BLOCK_ELEMENTS = 300_000


class Drawn:
    """The law of the start of treatment, for the subjects whose start is drawn at baseline.

    Attributes
    ----------
    adherence, forced
        `(subjects,)`: as in `Policy`.
    """

    def __init__(
        self,
        analysis: Analysis,
        timeline: Timeline,
        ticks: Iterable[int],
        named: Mapping[int, float],
    ) -> None:
        """`ticks` are the ends of the cells, and `named` the strategy's own time at some."""
        self._analysis, self._timeline, subjects = analysis, timeline, len(analysis.cohort)
        self._place = {tick: at for at, tick in enumerate(ticks)}
        self._ticks, self._named = np.array(list(self._place)), named
        # `(2, ticks, subjects)`: just before each tick's opportunity, and just after it.
        self._untreated = np.ones((2, self._ticks.size, subjects))
        self._change = np.zeros((self._ticks.size, subjects))
        self.adherence, self.forced = np.full(subjects, np.nan), np.zeros(subjects, dtype=bool)

    def draw(
        self, parts: Sequence[tuple[Intervention, Ints]], exit_order: ExitOrder, hazards: Hazards
    ) -> None:
        cohort, payoffs = self._analysis.at_baseline, self._analysis.targets.payoffs
        size = max(_BLOCK_ELEMENTS // payoffs.grid.step_ends.size, 64)
        everyone = Predictor.of(cohort.model, hazards, cohort.covariates, [cohort.model.initial])
        for change, subjects in parts:
            columns = self._columns(payoffs.grid, change)
            for rows in np.split(subjects, range(size, subjects.size, size)):
                block, predict = cohort.take(rows), everyone.take(rows)
                own = own_stays(block, block.model.initial, dict(exit_order), payoffs.grid, predict)
                assert own.law.untreated is not None
                policy = payoffs.policies.apply(
                    change, own.law.untreated, predict, own.entry, 0, own.change.untreated
                )
                self._untreated[:, :, rows] = _interpolated(policy.untreated, columns)
                if policy.change is not None:
                    self._change[:, rows] = _interpolated(policy.change, columns[0])
                if policy.adherence is not None:
                    self.adherence[rows] = policy.adherence
                if policy.forced is not None:
                    self.forced[rows] = policy.forced

    def _columns(self, grid: Grid, change: Intervention) -> Floats:
        """`(2, ticks)`: how many of the grid's cells have had their treatment, with fractions."""
        timeline, opportunities = self._timeline, self._timeline.opportunities
        is_named = np.isin(self._ticks, list(self._named))
        times = np.array([self._named.get(tick, timeline.times[tick]) for tick in self._ticks])
        times = np.where(
            np.isclose(times, timeline.times[self._ticks], 1e-9, 0),
            timeline.times[self._ticks],
            times,
        )
        # In continuous time, no single opportunity has a probability that weights could match.
        apart = timeline.common[self._ticks]
        if opportunities.times is not None or not change.has_influence_function:
            apart = apart | is_named
        before = opportunities.before(times) - (self._ticks < timeline.zero)
        after = before + apart * (np.diff(timeline.before, append=0.0)[self._ticks] > 0)
        stop = np.where(grid.last_start < 0, 0.0, opportunities.through(grid.last_start.clip(0)))
        first = np.append(0.0, stop[:-1])
        first = np.where(grid.pooled, first, np.maximum(first, stop - 1))
        # A cell with no opportunity of its own passes just before the next one.
        cells, positions = np.arange(stop.size), np.array([before, after])
        passed = np.searchsorted(stop, positions + 0.25)
        at = passed.clip(max=stop.size - 1)
        share = ((positions - first[at]) / (stop - first)[at].clip(1)).clip(0, 1)
        return np.where(passed < cells.size, passed + share * (share > 1e-6), passed)

    def left(self, cell: Cell, subjects: Ints, position: Floats) -> Floats:
        """As `Hazards.left`. G̃ falls in a straight line, as it does toward a deadline."""
        low, high = self._place[cell.low], self._place[cell.high]
        before, opened = self._untreated[:, low, subjects]
        after, (begins, ends) = (
            self._untreated[0, high, subjects],
            self._timeline.before[[cell.low, cell.high]],
        )
        at_opening = (position == begins) & (opened < before)
        first = begins + (opened < before)
        start, stop = np.where(at_opening, before, opened), np.where(at_opening, opened, after)
        size, gone = np.where(at_opening, 1.0, ends - first), (position - first).clip(0)
        falls = stop < start
        left = size * start / np.where(falls, start - stop, 1.0) - gone
        return np.where(falls & (size > 0), left.clip(1), np.inf)

    def moved(self, low: int, high: int) -> Floats:
        """`(subjects,)`: the change in the probability of starting in a cell."""
        return self._change[self._place[low]] - self._change[self._place[high]]


def _interpolated(curves: Floats, columns: Floats) -> Floats:
    """`(*columns.shape, subjects)`. The curves keep their last value past their end."""
    whole = columns.astype(np.intp)
    low, high = (curves.T.take(whole + step, axis=0, mode="clip") for step in (0, 1))
    return low + (columns - whole)[..., None] * (high - low)
