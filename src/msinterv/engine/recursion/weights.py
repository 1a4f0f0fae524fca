"""Each subject's weight under a strategy: Ω, times G̃/G and 1/K for the stay that they are in."""

import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.compiled import by_step, kernel
from msinterv._util.scratch import scratch
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.recursion.policy import Policy
from msinterv.engine.recursion.residuals import OwnStays
from msinterv.engine.timegrid.grid import Grid


def leaving_weight(grid: Grid, own: OwnStays, policy: Policy | None) -> Floats:
    """`(stays,)`: the factor by which Ω grows as each stay ends."""
    weight = own.last_inverse * own.moved
    if policy is None or policy.untreated is own.law.untreated:
        return weight
    assert own.law.untreated is not None
    assert policy.change is not None and own.change.untreated is not None
    cell = grid.step_cell[own.step]
    curves = own.law.untreated, own.change.untreated, policy.untreated, policy.change
    _reweigh(
        weight, *map(by_step, curves), cell + (own.step == grid.late_step[cell]), own.by_treatment
    )
    if policy.start_weight is None:
        return weight
    return np.where(np.isnan(policy.start_weight), weight, own.last_inverse * policy.start_weight)


@kernel
def _reweigh(
    weight: Floats,
    observed: Floats,
    observed_change: Floats,
    wanted: Floats,
    wanted_change: Floats,
    passed: Ints,
    by_treatment: Bools,
) -> None:
    """By g̃/g for treatment, and G̃/G for another exit. Treatment has had `passed` cells."""
    last = len(wanted) - 1
    for i in range(weight.size):
        k = passed[i]
        before, after = (k - 1, k) if k <= last else (last, last)
        jump = observed[k - 1, i] - observed[k, i]
        if not by_treatment[i]:
            weight[i] *= wanted[after, i] / observed[k, i]
        elif jump > 1e-9 * observed[k - 1, i]:
            weight[i] *= (wanted[before, i] - wanted[after, i]) / jump
        else:
            # A held-out subject's treatment time is often no jump of the fit. There g̃/g is 0/0,
            # and its limit is the ratio of the two changes.
            moved = observed_change[k - 1, i] - observed_change[k, i]
            weight[i] *= (wanted_change[before, i] - wanted_change[after, i]) / moved


class Weights:
    """A block's weights, which are filled in one state after another.

    `on_entry` is `(subjects,)`: Ω, for whichever state each one enters next.
    """

    def __init__(self, payoffs: Payoffs, subjects: int, track_peaks: bool) -> None:
        self._axis, self._reports = payoffs.axis(0, payoffs.cells), payoffs.report_step
        self._steps = np.arange(self._axis.early.size) if track_peaks else self._reports
        self.on_entry, self._inverse_on_entry = np.ones((2, subjects))
        self._since = np.zeros(subjects, dtype=np.intp)
        self._weight, self._inverse = scratch(2, self._steps.size, subjects)
        self._peak = np.ones((self._reports.size, subjects)) if track_peaks else None

    def through(self, own: OwnStays, policy: Policy | None, growth: Floats) -> Floats:
        """Take in these stays, and return Ω as each is left."""
        rows, axis, ones = own.rows, self._axis, np.ones((1, own.rows.size))
        before = self.on_entry[rows], self._inverse_on_entry[rows]
        after = before[0] * growth, before[1] * own.last_inverse
        observed = wanted = ones
        if policy is not None and own.law.untreated is not None:
            observed, wanted = by_step(own.law.untreated), by_step(policy.untreated)
        is_first = rows.size == self._since.size and not self._since.any()
        _weigh(
            (self._weight, self._inverse, np.empty((2, 0 if is_first else rows.size))),
            (self._steps, axis.step_cell, axis.after_treatment),
            (rows, self._since[rows], own.step, own.moved),
            before,
            after,
            (by_step(own.inverse_censoring), observed, wanted),
        )
        self.on_entry[rows], self._inverse_on_entry[rows], self._since[rows] = *after, own.step
        if self._peak is not None:
            gone = own.step <= self._reports[:, None]
            self._peak[:, rows] = np.maximum(self._peak[:, rows], gone * after[0])
        return after[0]

    def at_report_times(self) -> dict[str, Floats]:
        """Those of `Followed`."""
        if self._peak is None:
            return {"weight": self._weight.T, "inverse_censoring": self._inverse.T}
        peak = np.maximum(np.maximum.accumulate(self._weight)[self._reports], self._peak)
        weight, inverse = self._weight[self._reports], self._inverse[self._reports]
        return {"weight": weight.T, "inverse_censoring": inverse.T, "peak": peak.T}


@kernel
def _weigh(
    found: tuple[Floats, Floats, Floats],
    grid: tuple[Ints, Ints, Ints],
    stays: tuple[Ints, Ints, Ints, Bools],
    before: tuple[Floats, Floats],
    after: tuple[Floats, Floats],
    curves: tuple[Floats, Floats, Floats],
) -> None:
    """Write the weight and its censoring part at some `steps`, from each stay's start on.

    `before` and `after` are that pair as each stay begins and ends. The curves are 1/K, G and G̃.
    `found` ends with room for one step's pair, unless these are everyone's first stays.
    """
    weight, inverse, own = found
    first = not own.size
    steps, step_cell, after_treatment = grid
    rows, since, last_step, moved = stays
    (weight_before, inverse_before), (weight_after, inverse_after) = before, after
    inverse_censoring, observed, wanted = curves
    for t in range(steps.size):
        k = steps[t]
        counts = inverse_censoring[step_cell[k]]
        cell = after_treatment[k]
        theirs = observed[cell if cell < len(observed) else -1]
        mine = wanted[cell if cell < len(wanted) else -1]
        whole, part = (weight[t], inverse[t]) if first else (own[0], own[1])
        for i in range(rows.size):
            staying, gone = weight_before[i] * counts[i] * mine[i] / theirs[i], weight_after[i]
            staying = staying if k <= last_step[i] else 0.0
            whole[i] = gone if moved[i] & (k >= last_step[i]) else staying
        for i in range(rows.size):
            staying, gone = inverse_before[i] * counts[i], inverse_after[i]
            part[i] = gone if moved[i] & (k >= last_step[i]) else staying
        for i in range(0 if first else rows.size):
            row, begun = np.uint64(rows[i]), k >= since[i]
            earlier, later = (weight[t, row], inverse[t, row]), (whole[i], part[i])
            weight[t, row], inverse[t, row] = later if begun else earlier
