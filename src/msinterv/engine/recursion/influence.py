"""Influence values: each subject's stays, followed forward under a strategy.

A stay's term is the derivative of its value along the subject's own residuals. It is weighted by
Ω, the product of the weights with which the earlier stays were left.
"""

import functools
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.data.cohort import Cohort
from msinterv.engine.prediction import Predictor
from msinterv.engine.recursion.ledger import Ledger
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.recursion.policy import Policy
from msinterv.engine.recursion.residuals import OwnStays, own_stays
from msinterv.engine.recursion.values import Shares, leave, pass_through
from msinterv.engine.recursion.weights import Weights, leaving_weight
from msinterv.engine.strategy import Exits, Strategy


@attrs.frozen(eq=False, kw_only=True)
class Followed:
    """The subjects' paths under a strategy. Each array is `(subjects, times)`.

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
        predict: Predictor,
        track_peaks: bool = False,
    ) -> None:
        self.payoffs, self.exit_order, self.cohort = payoffs, exit_order, cohort
        self.predict, self.axis = predict, payoffs.axis(0, payoffs.cells)
        # The states whose own stays have been needed so far.
        self.own: dict[str, OwnStays] = {}
        self._track_peaks = track_peaks
        self._policies: dict[tuple[str, int, bool], Policy] = {}

    def stays(self, state: str, wanted: Bools | None = None) -> OwnStays:
        """The own stays there. The first call settles whose are `wanted`: by default everyone's."""
        if state not in self.own:
            grid, order = self.payoffs.grid, self.exit_order
            self.own[state] = own_stays(self.cohort, state, order, grid, self.predict, wanted)
        return self.own[state]

    def policy(self, state: str, strategy: Strategy, as_fitted: bool = False) -> Policy | None:
        """What the strategy does to the own stays in `state`, if it has a lead exit."""
        change, own = strategy.at(state), self.stays(state)
        fitted = own.as_fitted if as_fitted and own.as_fitted else own.law
        key = state, id(change), as_fitted
        if key not in self._policies and fitted.untreated is not None:
            along = () if as_fitted else (own.change.untreated, own.starts)
            self._policies[key] = self.payoffs.policies.apply(
                change, fitted.untreated, own.predict, own.entry, 0, *along
            )
        return self._policies.get(key)

    def follow(self, strategies: Sequence[Strategy]) -> list[Followed]:
        """Take everyone through the states in their order, under each strategy."""
        payoffs, subjects = self.payoffs, len(self.cohort)
        books = Ledger.empty(payoffs.accounts, len(strategies), subjects)
        ledgers = {each: books[at] for at, each in enumerate(strategies)}
        weights = {each: Weights(payoffs, subjects, self._track_peaks) for each in strategies}
        rounded: dict[Strategy, list[tuple[Ints, Floats]]] = {each: [] for each in strategies}
        for state, exits in self.exit_order.items():
            if state != self.cohort.model.initial:
                pass_through(books, strategies, payoffs, state, exits, self.predict)
            weighs = np.any([each.on_entry for each in weights.values()], axis=0)
            # What a strategy does to a state is checked on all who enter it.
            weighs |= self.predict.covers(state) and any(each.at(state) for each in strategies)
            if not weighs[self.cohort.visits[state].subject].any():
                continue
            own = self.stays(state, weighs)
            rows = own.rows
            for strategy in strategies:
                if not (omega := weights[strategy].on_entry[rows]).any():
                    continue
                policy = self.policy(state, strategy)
                self._own_flows(ledgers[strategy], state, strategy, omega)
                left = weights[strategy].through(
                    own, policy, leaving_weight(payoffs.grid, own, policy)
                )
                if payoffs.grid.treatment_last:
                    self._own_entries(ledgers[strategy], state, left)
                if payoffs.rewards.per_time and not payoffs.grid.exact:
                    rounded[strategy].append((rows, left[:, None] * self.rounded_away(state)))
        found = []
        for strategy in strategies:
            (value, correction), own_weights = ledgers[strategy].totals(), weights[strategy]
            for rows, missed in rounded[strategy]:
                correction[rows] += missed
            found.append(
                Followed(value=value, correction=correction, **own_weights.at_report_times())
            )
        return found

    def _own_flows(self, ledger: Ledger, state: str, strategy: Strategy, omega: Floats) -> None:
        """Post Ω times the change in the own stays' flows; in the first state, the flows too."""
        own, none = self.stays(state), np.zeros_like(omega)
        post = functools.partial(leave, ledger, self.payoffs, state, self.exit_order[state], 0)
        shares = Shares(omega, none, omega)
        if state != self.cohort.model.initial:
            shares = Shares(none, none, omega, own.rows)
        if own.as_fitted is not None:
            # Softening depends on the subject's outcome, so it belongs to the correction.
            as_fitted = self.policy(state, strategy, as_fitted=True)
            post([own.as_fitted], as_fitted, attrs.evolve(shares, correction=-omega))
            shares = attrs.evolve(shares, value=none, correction=omega)
        post([own.law, own.change], self.policy(state, strategy), shares)

    def _own_entries(self, ledger: Ledger, state: str, left: Floats) -> None:
        """A step's flow enters the next state in two cells, but each own move in one of them."""
        own, grid = self.stays(state), self.payoffs.grid
        for position, target in enumerate(self.exit_order[state].others):
            if target not in self.cohort.model.transient:
                continue
            some = np.flatnonzero(own.other == position)
            step, cell = own.step[some], grid.step_cell[own.step[some]]
            share = (own.exit_time[some] >= grid.ends[cell]) - grid.at_cell_end[step]
            surplus = left[some] * share
            moves = surplus != 0
            cell, rows, surplus = cell[moves], own.rows[some][moves], surplus[moves]
            ledger.correct(target, cell, rows, -surplus)
            ledger.correct(target, cell + 1, rows, surplus)

    def rounded_away(self, state: str) -> Floats:
        """`(stays, times)`: what each earns by its true exit time, less that on the grid."""
        payoffs, own, exits = self.payoffs, self.stays(state), self.exit_order[state]
        grid, found = payoffs.grid, np.zeros((own.rows.size, payoffs.times.size))
        for target in exits.order if payoffs.rewards.per_time and not grid.exact else ():
            lead = target == exits.lead
            rows = own.by_lead if lead else own.other == exits.others.index(target)
            step = own.step[rows]
            rounded = grid.times[grid.step_cell[step]] if lead else grid.step_times[step]
            true, on_grid = (
                payoffs.rewards.paid(
                    state, target, grid.counted_from(when) if lead else when, payoffs.times
                )
                for when in (own.exit_time[rows], rounded)
            )
            found[rows] = true - on_grid
        return found
