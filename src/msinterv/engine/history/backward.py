"""The backward pass for one estimand under one strategy: from the last cell to the first."""

from collections.abc import Mapping, Sequence

import numpy as np

from msinterv._util.arrays import Floats
from msinterv.engine.history.cell_terms import CellTerms
from msinterv.engine.history.report_times import ReportTimes
from msinterv.engine.history.situations import State
from msinterv.engine.history.values import Ahead, Setting, Step, Value, add


class Backward:
    """Takes the cells from the last to the first.

    Attributes
    ----------
    augmentation
        `(regressed times, subjects)`: the influence values' terms in V.
    starts
        By each cell's ticks: the regressed times that it serves, and V at its start.
    """

    def __init__(self, setting: Setting, reports: ReportTimes) -> None:
        self.setting, self._reports, subjects = setting, reports, setting.fit.weights.size
        self.augmentation, self._arrival = np.zeros((2, reports.regressed.size, subjects))
        self._weighted_rewards = np.zeros((reports.times.size, subjects))
        self.starts: dict[tuple[int, int], tuple[slice, Mapping[State, Value]]] = {}
        # What has been settled at each edge, in the order of the report times.
        self._settled: dict[int, list[Ahead]] = {}

    def through(self, blocks: Sequence[CellTerms]) -> None:
        """Take in the terms of one cell."""
        reports, low, high = self._reports, blocks[0].cell.low, blocks[0].cell.high
        parts, own = self._settled.pop(high, []), reports.ending_at(high)
        if own.stop > own.start:
            parts.insert(0, Ahead(reports.times[reports.regressed[own]]))
        ahead = Ahead.joined(parts)
        columns = slice(own.start, own.start + ahead.times.size)
        for block in blocks:
            self._add_rewards(block, reports.served_by(columns))
        arrays = self.augmentation[columns], self._arrival[columns]
        found = Step(blocks, ahead, self.setting, *arrays).run()
        self._settled.setdefault(low, []).insert(0, found)
        self.starts[low, high] = columns, found.values

    def _add_rewards(self, block: CellTerms, columns: slice) -> None:
        earnings, totals = self.setting.earnings, self._weighted_rewards[columns]
        times, rows = self._reports.times[columns], block.event_rows
        rewards = earnings.for_endings(block.cell, rows, times)
        add(totals, block.cell.subject[rows], block.event_weight, rewards)
        for earned in block.earned[earnings]:
            rewards = earned.paid.by(earnings.payoffs.rewards, times)
            add(totals, earned.paid.subject, earned.influence, rewards)

    @property
    def value(self) -> Floats:
        """`(regressed times, subjects)`: V at time 0, once the first cell has been taken in."""
        times = self._reports.times[self._reports.regressed]
        return self._arrival + self.setting.earnings.before(0, times)

    def totals(self) -> tuple[Floats, Floats]:
        """`(times, subjects)`: V at time 0, and the rest of the influence values."""
        reports, rewards = self._reports, self._weighted_rewards
        value, rest = self._arrival, self.augmentation - self._arrival
        if not reports.all_regressed:
            progress = rewards @ self.setting.fit.weights
            value, rest = (reports.interpolated(each, progress) for each in (value, rest))
        rest += rewards
        return value + self.setting.earnings.before(0, reports.times), rest
