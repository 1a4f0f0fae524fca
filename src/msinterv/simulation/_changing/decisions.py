"""How treatment changes under a strategy, for subjects who are followed step by step."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.protocol import Protocol, is_rule
from msinterv.contracts.rule import TRIGGER_TIME, triggered
from msinterv.contracts.treatments import NOT_STARTED, Move
from msinterv.simulation._changing.prescribing import period_probabilities
from msinterv.simulation._changing.process import Process
from msinterv.simulation._changing.rules import SINCE, RuleOnMove
from msinterv.simulation._rates import Columns, take

_AS_OBSERVED, _UNASSIGNED = 0, -1


class Interval(NamedTuple):
    """Some subjects, from `start` until `limit` at the latest, while their `columns` hold."""

    rows: Ints
    columns: Columns
    start: Floats
    limit: Floats

    def take(self, some: Ints) -> "Interval":
        columns = take(self.columns, some)
        return Interval(self.rows[some], columns, self.start[some], self.limit[some])


class Decisions:
    """Subjects' treatments, and what their protocols remember. Each array is `(subjects,)`.

    Whoever has none of the `protocols` is treated as observed.

    Attributes
    ----------
    treatment
        The code of the current treatment.
    planned
        A first start that was drawn at baseline, for an intervention that is no rule. NaN leaves
        it as observed.
    """

    def __init__(
        self, process: Process, n: int, protocols: Sequence[tuple[Protocol, Ints]] = ()
    ) -> None:
        self.treatment, self.planned = np.full(n, NOT_STARTED), np.full(n, np.nan)
        self._process, self._prescribing = process, process.prescribing
        self._protocols = [Protocol(), *(protocol for protocol, _ in protocols)]
        self._follows, self._assigned = np.full(n, _AS_OBSERVED), np.full(n, _UNASSIGNED)
        for position, (protocol, rows) in enumerate(protocols, 1):
            self._follows[rows] = position
            self._assigned[rows] = _UNASSIGNED if protocol.first is None else protocol.first
        self._since = np.zeros(n)
        self._trigger_times: dict[tuple[Protocol, Move], Floats] = {}

    def named_times(self, origins: Collection[int]) -> Floats:
        """When a rule for leaving these treatments changes, in order, and then infinity."""
        rules = [r for p in self._protocols for move, r in p.rules.items() if move[0] in origins]
        named = [time for rule in rules if is_rule(rule) for time in rule.grid_times()]
        return np.unique([np.inf, *named])

    def next_named(self, named: Floats, rows: Ints, start: Floats) -> Floats:
        """The first of the `named_times` after `start`. On a graph they count from each entry."""
        if not self._prescribing.on_graph:
            return named[named.searchsorted(start, "right")]
        own = self._since[rows, None] + named
        return np.asarray(np.where(own > start[:, None], own, np.inf).min(axis=1))

    def change(self, rows: Ints, codes: Ints, times: Floats) -> None:
        """Give these subjects another treatment, and forget their triggers."""
        self.treatment[rows], self._since[rows] = codes, times
        for remembered in self._trigger_times.values():
            remembered[rows] = np.inf

    def record_conditions(self, rows: Ints, current: Columns, times: Floats) -> None:
        """Remember the conditions that hold now: each protocol's `unless`, and the triggers."""
        for protocol, origin, among in self._groups(rows):
            moves = [m for m in protocol.rules if m[0] == origin and not protocol.prevents(m)]
            if protocol.unless is None and not moves:
                continue
            who = rows[among]
            now = self._process.now(take(current, who))
            if protocol.unless is not None:
                self._follows[who[protocol.unless(now)]] = _AS_OBSERVED
            for move in moves:
                rule = protocol.rules[move]
                if is_rule(rule) and (met := triggered(rule, now)) is not None:
                    never = np.full(self.treatment.size, np.inf)
                    first = self._trigger_times.setdefault((protocol, move), never)
                    first[who] = np.minimum(first[who], np.where(met, times[among], np.inf))

    def assigned(self, codes: Ints) -> Ints:
        """Everyone's treatment at time zero, which is `codes` where none is assigned."""
        return np.where(self._assigned == _UNASSIGNED, codes, self._assigned)

    def in_period(self, rows: Ints, columns: Columns, period: int, uniform: Floats) -> Ints:
        """Each one's treatment after the decision of this period, or of time zero."""
        found = self.treatment[rows]
        for protocol, origin, among in self._groups(rows):
            bounds = self._move_probabilities(
                protocol, origin, rows[among], take(columns, among), period
            )
            codes = np.append(self._prescribing.targets[origin], origin)
            found[among] = codes[(uniform[among] >= bounds.cumsum(axis=0)).sum(axis=0)]
        return found if period else self.assigned(found)

    def next_move(self, interval: Interval, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """When each would move if nothing else changed, and to which treatment.

        A time after the interval's limit may be infinite.
        """
        targets, rows = self._prescribing.targets, interval.rows
        if not targets.size:
            return np.full(rows.size, np.inf), self.treatment[rows]
        thresholds = rng.standard_exponential((targets.shape[1], rows.size))
        times = np.empty(thresholds.shape)
        for protocol, origin, among in self._groups(rows):
            some = interval.take(among)
            for at, move in enumerate(self._prescribing.moves_from(origin)):
                times[at, among] = self._time(protocol, move, some, thresholds[at, among])
        earliest = times.min(axis=0)
        # Of two moves that are due at once, either is as likely.
        chosen = np.where(times == earliest, thresholds, np.inf).argmin(axis=0)
        return earliest, targets[self.treatment[rows], chosen]

    def _groups(self, rows: Ints) -> Iterator[tuple[Protocol, int, Ints]]:
        """Each protocol and current treatment, with the positions in `rows` that have both."""
        codes = len(self._prescribing.targets)
        groups = self._follows[rows] * codes + self.treatment[rows]
        for group in np.flatnonzero(np.bincount(groups)).tolist():
            yield self._protocols[group // codes], group % codes, np.flatnonzero(groups == group)

    def _with_memory(self, protocol: Protocol, move: Move, rows: Ints, columns: Columns) -> Columns:
        memory = {SINCE: self._since}
        if (protocol, move) in self._trigger_times:
            memory[TRIGGER_TIME] = self._trigger_times[protocol, move]
        return {**columns, **take(memory, rows)}

    def _time(
        self, protocol: Protocol, move: Move, interval: Interval, threshold: Floats
    ) -> Floats:
        """`(subjects,)`: when the cumulative hazard of one move reaches its `threshold`."""
        rows, columns, start, limit = interval
        rule, rate = protocol.rules.get(move), self._prescribing.rates[move]
        if protocol.prevents(move):
            return np.full(rows.size, np.inf)
        if is_rule(rule):
            columns = self._with_memory(protocol, move, rows, columns)
            return RuleOnMove(self._process, rule, [rate]).first_passage(
                threshold, limit, columns, start
            )
        natural = rate.first_passage(threshold, limit, columns, self._process.mechanism.end, start)
        if rule is None:
            return natural
        return np.where(np.isnan(self.planned[rows]), natural, self.planned[rows])

    def _move_probabilities(
        self, protocol: Protocol, origin: int, rows: Ints, columns: Columns, period: int
    ) -> Floats:
        """`(moves, subjects)`: the probability of each move from `origin` in this period.

        The moves with no rule keep theirs. The others share the rest with making no move, by
        their odds against it.
        """
        rates = self._prescribing.rates_from(origin, period)
        natural = period_probabilities(rates, period, columns)
        moves = self._prescribing.moves_from(origin)
        ruled = np.array([move in protocol.rules for move in moves])
        may_decide = period > 0 or (protocol.starts_from_zero and protocol.first is None)
        if not (ruled.any() and may_decide):
            return natural
        staying = np.maximum(1 - natural.sum(axis=0), 2.0**-53)
        odds = np.zeros(natural.shape)
        for at, move in enumerate(moves):
            rule = protocol.rules.get(move)
            if rule is None or protocol.prevents(move):
                continue
            if not is_rule(rule):
                # Only the start of a scenario's one treatment is drawn at baseline.
                return np.where(np.isnan(self.planned[rows]), natural, self.planned[rows] <= period)
            values = self._with_memory(protocol, move, rows, columns)
            observed = natural[at] / staying
            odds[at] = RuleOnMove(self._process, rule, rates).odds(values, observed, period)
        rest = 1 - natural[~ruled].sum(axis=0)
        return np.where(ruled[:, None], rest * odds / (1 + odds.sum(axis=0)), natural)
