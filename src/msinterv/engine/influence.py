"""Influence values: each subject's stays, followed forward under a strategy.

A stay's term is the derivative of its value along the subject's own residuals. It is weighted by
Ω, the product of the weights with which the earlier stays were left.
"""

from collections.abc import Mapping

import attrs
import numpy as np

from msinterv._arrays import Bools, Floats, Ints
from msinterv.data.cohort import Cohort
from msinterv.engine.curves import Axis, Law, drops
from msinterv.engine.policy import checked_transform, clock, derivative
from msinterv.engine.question import Question
from msinterv.engine.stays import Hazards, OwnStays, Predictor, own_stays
from msinterv.engine.strategy import Exits, Strategy
from msinterv.engine.values import Values
from msinterv.interventions.base import Intervention


@attrs.frozen(eq=False)
class Policy:
    """An intervention's effect on some stays.

    `untreated` is G̃ and `change` its change along each stay's own residuals, both
    `(stays, 1 + cells)`. `forced` marks the stays that it treats where G does not drop.
    """

    untreated: Floats | None
    change: Floats | None
    forced: Bools
    adherence: Floats | None = None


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
        question: Question,
        layout: Mapping[str, Exits],
        cohort: Cohort,
        hazards: Hazards,
        track_peaks: bool = False,
    ) -> None:
        self.question, self.layout, self.cohort = question, layout, cohort
        self.predict = Predictor(cohort.model, hazards, cohort.covariates)
        self.axis = Axis.of(question.grid, 0, question.cells)
        self.own = {
            state: own_stays(cohort, state, exits, question.grid, hazards, self.predict)
            for state, exits in layout.items()
            if cohort._visits[state].subject.size
        }
        self._track_peaks = track_peaks
        self._values = Values(question, layout, cohort, self.predict)
        self._followed: dict[tuple[object, ...], Followed] = {}
        self._policies: dict[tuple[str, int], Policy] = {}

    def policy(self, state: str, strategy: Strategy) -> Policy:
        """What the strategy does to the subjects' own stays in `state`."""
        change, own = strategy.at(state), self.own[state]
        if change is None:
            return Policy(own.law.untreated, own.change.untreated, np.zeros(own.rows.size, bool))
        if (state, id(change)) not in self._policies:
            self._policies[state, id(change)] = self.apply(change, own, own.law, own.change)
        return self._policies[state, id(change)]

    def apply(self, change: Intervention, own: OwnStays, fitted: Law, moved: Law | None) -> Policy:
        assert fitted.untreated is not None
        direction = moved.untreated if moved and change.has_influence_function else None
        untreated = fitted.untreated.copy()
        moves = np.zeros_like(untreated)
        adherence = np.full(own.rows.size, np.nan)
        cells = np.unique(own.entry)
        for cell in cells[cells < self.question.cells]:
            rows = slice(None) if cells.size == 1 else np.flatnonzero(own.entry == cell)
            local = clock(self.question.grid, cell, change)
            covariates = own.covariates if cells.size == 1 else own.covariates.iloc[rows]
            curve = local.spread(fitted.untreated[rows, cell:])
            changed = checked_transform(change, curve, local.times, covariates)
            untreated[rows, cell + 1 :] = local.collect(changed)
            if direction is not None:
                along = local.spread(direction[rows, cell:])
                moves[rows, cell + 1 :] = local.collect(
                    derivative(
                        change, curve, changed, along, own.reach[rows], local.times, covariates
                    )
                )
                chance = change.adherence(curve, local.times, covariates)
                adherence[rows] = np.nan if chance is None else chance
        unsupported = (drops(untreated) > 1e-9) & (drops(fitted.untreated) <= 0)
        forced = np.asarray(unsupported.any(axis=1))
        return Policy(untreated, moves, forced & change.has_influence_function, adherence)

    def leaving_weight(self, own: OwnStays, policy: Policy) -> Floats:
        """`(stays,)`: the factor by which Ω grows as each stay ends."""
        grid, stays = self.question.grid, np.arange(own.rows.size)
        cell = grid.step_cell[own.step]
        weight = own.inverse_censoring[stays, cell] * (own.by_lead | (own.other >= 0))
        if policy.untreated is own.law.untreated:
            return weight
        assert policy.untreated is not None and own.law.untreated is not None
        assert policy.change is not None and own.change.untreated is not None
        passed = cell + (own.step == grid.late_step[cell])
        ratio = policy.untreated[stays, passed] / own.law.untreated[stays, passed]
        rows, at = stays[own.by_lead], cell[own.by_lead]
        observed, wanted, observed_change, wanted_change = (
            curve[rows, at] - curve[rows, at + 1]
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
        own, exits, policy = self.own[state], self.layout[state], self.policy(state, strategy)
        value, correction = self._own_value(state, strategy, policy)
        factor = self.leaving_weight(own, policy)
        weight, inverse_censoring, peak = self._while_staying(own, policy)
        grid = self.question.grid
        left = own.step[:, None] <= self.question.report_step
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
            if target in self.layout:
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

    def _own_value(self, state: str, strategy: Strategy, policy: Policy) -> tuple[Floats, Floats]:
        own, change = self.own[state], strategy.at(state)
        rows = own.rows if own.rows.size < len(self.cohort) else None
        fitted = attrs.evolve(own.law, untreated=policy.untreated)
        moved = attrs.evolve(own.change, untreated=policy.change)
        both = self._values.of_stay(state, strategy, self.axis, fitted, moved, rows)
        if own.as_fitted is None:
            return both[:, 0], both[:, 1]
        fitted = own.as_fitted
        if change is not None:
            fitted = attrs.evolve(fitted, untreated=self.apply(change, own, fitted, None).untreated)
        # Softening depends on the subject's outcome, so it belongs to the correction.
        value = self._values.of_stay(state, strategy, self.axis, fitted, None, rows)[:, 0]
        return value, both.sum(axis=1) - value

    def rounded_away(self, state: str, target: str, rows: Ints) -> Floats:
        """What these stays earn by their true exit times, less what they earn on the grid."""
        question, own = self.question, self.own[state]
        if question.grid.exact or not question.rewards.per_time:
            return np.zeros((1, 1))
        grid, step = question.grid, own.step[rows]
        lead = target == self.layout[state].lead
        rounded = grid.times[grid.step_cell[step]] if lead else grid.step_times[step]
        true, on_grid = (
            question.rewards.paid(state, target, when, question.times)
            for when in (own.exit_time[rows], rounded)
        )
        return true - on_grid

    def _while_staying(self, own: OwnStays, policy: Policy) -> tuple[Floats, Floats, Floats]:
        """The weight, its censoring part and its peak, until the stay ends."""
        report, axis = self.question.report_step, self.axis

        def weights(steps: Ints) -> tuple[Floats, Floats]:
            inverse = own.inverse_censoring.take(axis.step_cell[steps], axis=1)
            weight = inverse * (steps < (own.step + ~own.by_lead)[:, None])
            if policy.untreated is not None and own.law.untreated is not None:
                weight *= policy.untreated.take(axis.after_lead[steps], axis=1)
                weight /= own.law.untreated.take(axis.after_lead[steps], axis=1)
            return weight, inverse

        weight, inverse = weights(report)
        if not self._track_peaks:
            return weight, inverse, weight
        peak = np.maximum.accumulate(weights(np.arange(axis.early.size))[0], axis=1)
        return weight, inverse, np.maximum(peak[:, report], 1.0)
