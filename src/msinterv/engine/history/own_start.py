"""The influence of a subject's own start of treatment, where the start is drawn from a fitted law.

It is Σ δg̃(k)·m(k) over the cells k. δg̃ is the change in the drawn law's probability of starting in
the cell. m is the value of treating in it, given the baseline covariates, less that of never
treating. It is regressed on those who stay untreated until then, with their weights.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv._util.frames import arrays_of
from msinterv.contracts.treatments import FIRST_DRUG
from msinterv.engine.analysis import Analysis
from msinterv.engine.history.backward import Backward
from msinterv.engine.history.decisions import Decider
from msinterv.engine.history.person_time import Cell
from msinterv.engine.history.regressions import Sample, bounds_of
from msinterv.engine.history.report_times import ReportTimes
from msinterv.engine.history.situations import State, entering
from msinterv.engine.history.values import evaluated
from msinterv.engine.history.weights import Weights


class Untreated(NamedTuple):
    """One block in one cell, if nobody were treated.

    Attributes
    ----------
    arrivals, weights
        The first row of each subject who carries weight into the cell, and that weight.
    ended, final_weights
        The subjects who have the event in it, and their weights.
    """

    arrivals: Cell
    weights: Floats
    ended: Ints
    final_weights: Floats

    @classmethod
    def of(cls, weights: Weights) -> "Untreated":
        cell = weights.passage.cell
        rows, events = np.flatnonzero(cell.is_first & (weights.arriving > 0)), cell.ending >= 0
        return cls(
            cell.take(rows), weights.arriving[rows], cell.subject[events], weights.closing[events]
        )


class OwnStart:
    """For the strategy whose `decider` holds the drawn law, on cells with these `edges`."""

    def __init__(
        self, analysis: Analysis, decider: Decider, reports: ReportTimes, edges: Ints
    ) -> None:
        self._cohort, self._decider, self._edges = analysis.cohort, decider, edges
        self._regressed, self._times = reports.regressed, reports.times[reports.regressed]
        self._baseline = arrays_of(analysis.at_baseline.covariates)

    def influence(
        self, own: Backward, cells: Mapping[tuple[int, int], Sequence[Untreated]], if_never: Floats
    ) -> Floats:
        """`(regressed times, subjects)`, like `if_never`, the value of never treating."""
        assert self._decider.drawn is not None
        payoffs, fit, subjects = own.setting.earnings.payoffs, own.setting.fit, len(self._cohort)
        earned, found = payoffs.earned(self._cohort).T[self._regressed], np.zeros(if_never.shape)
        final_weights = np.zeros(subjects)
        for ticks, blocks in cells.items():
            columns, moved = own.starts[ticks][0], self._decider.drawn.moved(*ticks)
            if np.abs(moved).max() > 1e-12:
                outcomes, weights = earned[columns].copy(), final_weights.copy()
                for block in blocks:
                    outcomes[:, block.arrivals.subject] = self._if_treated(own, block.arrivals)
                    weights[block.arrivals.subject] = block.weights
                if (used := np.flatnonzero(weights * fit.training)).size:
                    some = {name: each[used] for name, each in self._baseline.items()}
                    weights *= fit.weights
                    sample = Sample(some, fit.unit[used], weights[used], outcomes[:, used])
                    state, times = payoffs.model.initial, self._times[columns]
                    fitted = fit(sample, bounds_of(payoffs, state, 0.0, times, sample.outcomes))
                    found[columns] += moved * (fitted(self._baseline, subjects) - if_never[columns])
            if ticks[1] in self._edges:
                for block in blocks:
                    final_weights[block.ended] = block.final_weights
        return found

    def _if_treated(self, own: Backward, cell: Cell) -> Floats:
        """`(times, rows)`: all that each would earn, if treatment started when the cell does."""
        earnings, (columns, values) = own.setting.earnings, own.starts[cell.low, cell.high]
        times, rows = self._times[columns], np.arange(len(cell))
        when = np.full(rows.size, own.setting.models.person_time.timeline.times[cell.low])
        treating, _ = entering(self._decider, cell, State(FIRST_DRUG), rows, when, when)
        after = evaluated(values.get(treating.state), times.size, treating)
        if (can_earn := earnings.can_earn(treating)) is not None:
            after *= can_earn
        untreated, treated = self._cohort.model.transient
        after += earnings.payoffs.rewards.paid(untreated, treated, when, times).T
        return after + earnings.before(cell.low, times)[:, cell.subject]
