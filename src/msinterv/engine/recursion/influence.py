"""Influence values: each subject's stays, followed forward under a strategy.

A stay's term is the derivative of its value along the subject's own residuals. It is weighted by
Ω, the product of the weights with which the earlier stays were left.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints, as_slice
from msinterv.data.courses import Courses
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
        strategy, and the largest weight until then, if that was asked for.
    inverse_censoring
        The part of `weight` that makes up for censoring.
    adherence
        `(subjects,)`: c*(L) in the first state that is intervened on, or NaN. None for all NaN.
    """

    value: Floats
    correction: Floats
    weight: Floats
    inverse_censoring: Floats
    peak: Floats | None = None
    adherence: Floats | None = None

    def arrays(self) -> dict[str, Floats]:
        return {k: v for k, v in attrs.asdict(self, recurse=False).items() if v is not None}

    def take(self, rows: Ints) -> "Followed":
        at = as_slice(rows)
        return Followed(**{k: v[at] for k, v in self.arrays().items()})


@attrs.frozen(eq=False)
class _Path:
    """A strategy's sums so far. `rounded` has some subjects, and what the grid cost them."""

    strategy: Strategy
    ledger: Ledger
    weights: Weights
    rounded: list[tuple[Ints, Floats]] = attrs.field(factory=list)

    def followed(self) -> Followed:
        value, correction = self.ledger.totals()
        for rows, missed in self.rounded:
            correction[rows] += missed
        return Followed(value=value, correction=correction, **self.weights.at_report_times())


class Block:
    """A block of subjects under one set of working models."""

    def __init__(
        self,
        payoffs: Payoffs,
        exit_order: Mapping[str, Exits],
        cohort: Courses,
        predict: Predictor,
        track_peaks: bool = False,
    ) -> None:
        self.payoffs, self.exit_order, self.cohort = payoffs, exit_order, cohort
        self.predict, self.axis = predict, payoffs.axis(0, payoffs.cells)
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
        """What the strategy does to the own stays in `state`, if it has a treatment exit."""
        change, own = strategy.at(state), self.stays(state)
        fitted = own.as_fitted if as_fitted and own.as_fitted else own.law
        key = state, id(change), as_fitted
        if key not in self._policies and fitted.untreated is not None:
            along = () if as_fitted else (own.change.untreated, own.starts)
            self._policies[key] = self.payoffs.policies.apply(
                change, fitted.untreated, own.predict, own.entry, 0, *along
            )
        return self._policies.get(key)

    def follow(
        self, strategies: Sequence[Strategy], watch: Callable[[str], None] = lambda state: None
    ) -> list[Followed]:
        """Take everyone through the states in their order, under each strategy.

        `watch` is called for each state that has `own` stays. They are then forgotten, to make
        room for the next state's, unless they were asked for beforehand.
        """
        payoffs, subjects, kept = self.payoffs, len(self.cohort), set(self.own)
        books = Ledger.empty(payoffs.accounts, len(strategies), subjects)
        paths = [
            _Path(each, books[at], Weights(payoffs, subjects, self._track_peaks))
            for at, each in enumerate(strategies)
        ]
        for state, exits in self.exit_order.items():
            if state != self.cohort.model.initial:
                pass_through(books, strategies, payoffs, state, exits, self.predict)
            self._own_terms(state, paths)
            if state in self.own:
                watch(state)
            if state not in kept:
                self.own.pop(state, None)
                self._policies = {k: v for k, v in self._policies.items() if k[0] != state}
        return [each.followed() for each in paths]

    def _own_terms(self, state: str, paths: Sequence[_Path]) -> None:
        """Post the terms of the own stays in a state, and carry Ω through them."""
        # What a strategy does to a state is checked on all who enter it.
        checked = self.predict.covers(state) and any(each.strategy.at(state) for each in paths)
        weighs = np.full(len(self.cohort), checked)
        for each in () if checked else paths:
            weighs |= each.weights.on_entry != 0
        if not weighs[self.cohort.sojourns[state].subject].any():
            return
        own, grid = self.stays(state, None if checked else weighs), self.payoffs.grid
        for path in paths:
            if not (omega := path.weights.on_entry[own.rows]).any():
                continue
            policy = self.policy(state, path.strategy)
            self._own_flows(path.ledger, state, path.strategy, omega)
            left = path.weights.through(own, policy, leaving_weight(grid, own, policy))
            if grid.treatment_last:
                self._own_entries(path.ledger, state, left)
            if self.payoffs.rewards.per_time and not grid.exact:
                path.rounded.append((own.rows, left[:, None] * self.rounded_away(state)))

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
            is_treatment = target == exits.treatment
            rows = own.by_treatment if is_treatment else own.other == exits.others.index(target)
            step = own.step[rows]
            rounded = grid.times[grid.step_cell[step]] if is_treatment else grid.step_times[step]
            true, on_grid = (
                payoffs.rewards.paid(
                    state, target, grid.counted_from(when) if is_treatment else when, payoffs.times
                )
                for when in (own.exit_time[rows], rounded)
            )
            found[rows] = true - on_grid
        return found
