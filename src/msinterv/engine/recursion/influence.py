"""Influence values: each subject's stays, followed forward under a strategy.

A stay's term is the derivative of its value along the subject's own residuals. It is weighted by
Ω, the product of the weights with which the earlier stays were left.
"""

from collections.abc import Mapping

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.data.cohort import Cohort
from msinterv.engine.prediction import Hazards, Predictor
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.recursion.policy import Policy
from msinterv.engine.recursion.residuals import OwnStays, own_stays
from msinterv.engine.recursion.values import Values
from msinterv.engine.strategy import Exits, Strategy


@attrs.frozen(eq=False, kw_only=True)
class Followed:
    """The subjects' paths from one state on. Each array is `(subjects, times)`.

    Attributes
    ----------
    value, correction
        V, and the rest of the influence value.
    weight, peak
        The weight at the report time, which is 0 after censoring or a departure from the
        strategy, and the largest weight until then.
    inverse_censoring
        The part of `weight` that makes up for censoring.
    """

    value: Floats
    correction: Floats
    weight: Floats
    peak: Floats
    inverse_censoring: Floats


class Block:
    """A block of subjects under one set of working models."""

    def __init__(
        self,
        payoffs: Payoffs,
        exit_order: Mapping[str, Exits],
        cohort: Cohort,
        hazards: Hazards,
        track_peaks: bool = False,
    ) -> None:
        self.payoffs, self.exit_order, self.cohort = payoffs, exit_order, cohort
        self.predict = Predictor(cohort.model, hazards, cohort.covariates)
        self.axis = payoffs.axis(0, payoffs.cells)
        self.own = {
            state: own_stays(cohort, state, exits, payoffs.grid, hazards, self.predict, exit_order)
            for state, exits in exit_order.items()
            if cohort.visits[state].subject.size
        }
        self._track_peaks = track_peaks
        self._values = Values(payoffs, exit_order, cohort, self.predict)
        self._followed: dict[tuple[object, ...], Followed] = {}
        self._policies: dict[tuple[str, int, bool], Policy] = {}

    def policy(self, state: str, strategy: Strategy, as_fitted: bool = False) -> Policy | None:
        """What the strategy does to the own stays in `state`, if it has a lead exit."""
        change, own = strategy.at(state), self.own[state]
        fitted = own.as_fitted if as_fitted and own.as_fitted else own.law
        key = state, id(change), as_fitted
        if key not in self._policies and fitted.untreated is not None:
            direction = None if as_fitted else own.change.untreated
            self._policies[key] = self.payoffs.policies.apply(
                change, fitted.untreated, own.covariates, own.entry, 0, direction
            )
        return self._policies.get(key)

    def leaving_weight(self, own: OwnStays, policy: Policy | None) -> Floats:
        """`(stays,)`: the factor by which Ω grows as each stay ends."""
        grid, stays = self.payoffs.grid, np.arange(own.rows.size)
        cell = grid.step_cell[own.step]
        weight = own.inverse_censoring[stays, cell] * (own.by_lead | (own.other >= 0))
        if policy is None or policy.untreated is own.law.untreated:
            return weight
        assert own.law.untreated is not None
        assert policy.change is not None and own.change.untreated is not None

        def value(curve: Floats, rows: Ints, column: Ints) -> Floats:
            return curve[rows, np.minimum(column, curve.shape[1] - 1)]

        passed = cell + (own.step == grid.late_step[cell])
        ratio = value(policy.untreated, stays, passed) / own.law.untreated[stays, passed]
        rows, at = stays[own.by_lead], cell[own.by_lead]
        observed, wanted, observed_change, wanted_change = (
            value(curve, rows, at) - value(curve, rows, at + 1)
            for curve in (own.law.untreated, policy.untreated, own.change.untreated, policy.change)
        )
        # A held-out subject's treatment time is often no jump of the fit. There g̃/g is 0/0, and
        # its limit is the ratio of the two changes.
        jump = observed > 1e-9 * own.law.untreated[rows, at]
        ratio[rows] = np.where(jump, wanted, wanted_change) / np.where(
            jump, observed, observed_change
        )
        return weight * ratio

    def follow(self, state: str, strategy: Strategy) -> Followed:
        """The paths from `state` on, of the subjects who have a stay in it."""
        key = strategy.key(state)
        if key not in self._followed:
            self._followed[key] = self._follow(state, strategy)
        return self._followed[key]

    def _follow(self, state: str, strategy: Strategy) -> Followed:
        own, exits, policy = self.own[state], self.exit_order[state], self.policy(state, strategy)
        value, correction = self._own_value(state, strategy)
        factor = self.leaving_weight(own, policy)
        weight, inverse_censoring, peak = self._while_staying(own, policy)
        grid = self.payoffs.grid
        left = own.step[:, None] <= self.payoffs.report_step
        last_inverse = own.inverse_censoring[np.arange(factor.size), grid.step_cell[own.step]]
        for target in exits.order:
            by_lead = target == exits.lead
            rows = np.flatnonzero(
                own.by_lead if by_lead else own.other == exits.others.index(target)
            )
            if not rows.size:
                continue
            growth, inverse = factor[rows, None], last_inverse[rows, None]
            later_weight = later_peak = growth
            if target in self.exit_order and growth.any():
                later = self.follow(target, strategy)
                there = np.searchsorted(self.own[target].rows, own.rows[rows])
                correction[rows] += growth * later.correction[there]
                later_weight = growth * later.weight[there]
                inverse = inverse * later.inverse_censoring[there]
                if self._track_peaks:
                    later_peak = growth * later.peak[there]
            correction[rows] += growth * self.rounded_away(state, target, rows)
            gone = left[rows]
            weight[rows] = np.where(gone, later_weight, weight[rows])
            inverse_censoring[rows] = np.where(gone, inverse, inverse_censoring[rows])
            if self._track_peaks:
                peak[rows] = np.maximum(peak[rows], gone * later_peak)
        return Followed(
            value=value,
            correction=correction,
            weight=weight,
            peak=peak,
            inverse_censoring=inverse_censoring,
        )

    def _own_value(self, state: str, strategy: Strategy) -> tuple[Floats, Floats]:
        own, policy = self.own[state], self.policy(state, strategy)
        rows = own.rows if own.rows.size < len(self.cohort) else None
        both = self._values.of_stay(state, strategy, 0, [own.law, own.change], policy, rows)
        if own.as_fitted is None:
            return both[0], both[1]
        # Softening depends on the subject's outcome, so it belongs to the correction.
        policy = self.policy(state, strategy, as_fitted=True)
        value = self._values.of_stay(state, strategy, 0, [own.as_fitted], policy, rows)[0]
        return value, both.sum(axis=0) - value

    def rounded_away(self, state: str, target: str, rows: Ints) -> Floats:
        """What these stays earn by their true exit times, less what they earn on the grid."""
        payoffs, own = self.payoffs, self.own[state]
        if payoffs.grid.exact or not payoffs.rewards.per_time:
            return np.zeros((1, 1))
        grid, step = payoffs.grid, own.step[rows]
        lead = target == self.exit_order[state].lead
        rounded = grid.times[grid.step_cell[step]] if lead else grid.step_times[step]
        true, on_grid = (
            payoffs.rewards.paid(
                state, target, grid.counted_from(when) if lead else when, payoffs.times
            )
            for when in (own.exit_time[rows], rounded)
        )
        return true - on_grid

    def _while_staying(self, own: OwnStays, policy: Policy | None) -> tuple[Floats, Floats, Floats]:
        """The weight, its censoring part and its peak, until the stay ends."""
        report, axis = self.payoffs.report_step, self.axis

        def weights(steps: Ints) -> tuple[Floats, Floats]:
            inverse = own.inverse_censoring.take(axis.step_cell[steps], axis=1)
            weight = inverse * (steps < (own.step + ~own.by_lead)[:, None])
            if policy is not None and own.law.untreated is not None:
                weight *= policy.untreated.take(axis.after_lead[steps], axis=1, mode="clip")
                weight /= own.law.untreated.take(axis.after_lead[steps], axis=1)
            return weight, inverse

        weight, inverse = weights(report)
        if not self._track_peaks:
            return weight, inverse, weight
        peak = np.maximum.accumulate(weights(np.arange(axis.early.size))[0], axis=1)
        return weight, inverse, np.maximum(peak[:, report], 1.0)
