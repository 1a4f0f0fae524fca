"""A strategy laid on a cohort: whose moves it changes, and which treatments it can lead to."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from msinterv._util.arrays import Bools, Ints
from msinterv._util.text import counted, shown
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.protocol import Protocol, is_rule
from msinterv.contracts.treatments import NOT_STARTED, STOPPED, Move
from msinterv.data.treatments import Treatments
from msinterv.engine.timegrid.clock import knots_of
from msinterv.errors import DataError

UNASSIGNED = -1


class Rulebook:
    """The protocols of one strategy.

    Attributes
    ----------
    part
        `(subjects,)`: the position of each one's protocol.
    first, starts_from_zero
        `(parts,)`: as in `Protocol`, with `UNASSIGNED` for None.
    from_entry
        As in `Protocol`.
    reaches
        `(parts, codes)`: whether someone can hold that treatment while the rules apply.
    moves
        Those that some protocol changes, and that someone who follows it could make.
    """

    def __init__(
        self, name: str, parts: Sequence[tuple[Protocol, Ints]], treatments: Treatments
    ) -> None:
        self.name, self.protocols = name, [protocol for protocol, _ in parts]
        self.part = np.zeros(sum(rows.size for _, rows in parts), dtype=np.intp)
        for position, (_, rows) in enumerate(parts[1:], 1):
            self.part[rows] = position
        self._labels, self._declared = treatments.labels, treatments.column is not None
        self._at_zero = np.bincount(
            treatments.at_time_zero(self.part.size), minlength=len(self._labels.codes)
        )
        self._made = {True: treatments.counts(), False: treatments.counts(after_time_zero=True)}
        self.first = np.array([UNASSIGNED if p.first is None else p.first for p in self.protocols])
        self.starts_from_zero = np.array([each.starts_from_zero for each in self.protocols])
        self.from_entry = self.protocols[0].from_entry
        self.reaches = np.array([self._reached(each) for each in self.protocols])
        self.moves = sorted(
            {
                move
                for protocol, reached in zip(self.protocols, self.reaches, strict=True)
                for move in protocol.rules
                if reached[move[0]]
                and (move in self._seen(protocol) or not protocol.prevents(move))
            }
        )
        self._open = [
            move
            for move in self.moves
            if any(not self.protocols[at].prevents(move) for at, _ in self.rules(move))
        ]

    def _seen(self, protocol: Protocol) -> Mapping[Move, int]:
        """How often each move is made, at the times at which the protocol's rules act."""
        return self._made[protocol.starts_from_zero and protocol.first is None]

    def _reached(self, protocol: Protocol) -> Bools:
        reached = self._at_zero > 0
        if protocol.first is not None or protocol.starts_from_zero:
            reached = np.arange(reached.size) == (protocol.first or NOT_STARTED)
        open_moves = [
            m for m in {*self._seen(protocol), *protocol.rules} if not protocol.prevents(m)
        ]
        for _ in reached:
            for origin, target in open_moves:
                reached[target] |= reached[origin]
        return reached

    @property
    def has_excuse(self) -> bool:
        return any(each.unless is not None for each in self.protocols)

    @property
    def treats(self) -> bool:
        """Whether anyone who follows it can be treated."""
        return self.has_excuse or bool(self.reaches[:, NOT_STARTED + 1 :].any())

    @property
    def drawn(self) -> list[tuple[Intervention, Ints]]:
        """The interventions whose start of treatment is drawn at baseline, with their subjects."""
        return [
            (rule, np.flatnonzero(self.part == position))
            for position, protocol in enumerate(self.protocols)
            for rule in protocol.rules.values()
            if not is_rule(rule)
        ]

    @property
    def cuts(self) -> tuple[tuple[int, float], ...]:
        """Where rules count from entry: each origin, with the times at which its rules change."""
        rules = [(move[0], rule) for move in self.moves for _, rule in self.rules(move)]
        named = {(origin, time) for origin, rule in rules for time in knots_of(rule).tolist()}
        return tuple(sorted(each for each in named if self.from_entry and min(each) > 0))

    def targets(self, origin: int) -> list[int]:
        return [target for each, target in self.moves if each == origin]

    def rules(self, move: Move) -> Iterator[tuple[int, Intervention]]:
        """Each part that has a rule for the move, with that rule."""
        for position, protocol in enumerate(self.protocols):
            if move in protocol.rules and self.reaches[position, move[0]]:
                yield position, protocol.rules[move]

    def leads_to(self, origin: int) -> list[int]:
        """The treatments to which some rule sends people from `origin`."""
        return [target for each, target in self._open if each == origin]

    def refuse_what_nobody_did(self) -> None:
        """Raise if the strategy needs a first treatment or a move that the data never show."""
        for protocol, reached in zip(self.protocols, self.reaches, strict=True):
            problem = self._unseen_first(protocol) or self._unseen_move(protocol, reached)
            if problem:
                raise DataError(f"{self.name!r} cannot be estimated: {problem}")

    def _unseen_first(self, protocol: Protocol) -> str:
        labels, subjects = self._labels, f"0 of {counted(self.part.size, 'subject')}"
        held = ", ".join(
            f"{count:,} on {shown(labels.label(code))}"
            for code, count in enumerate(self._at_zero)
            if count
        )
        if protocol.first is not None and not self._at_zero[protocol.first]:
            return (
                f"{subjects} start on {shown(labels.label(protocol.first))} at time zero, where "
                f"there are {held}. Assign one of those, or allow a later start with a grace "
                "period."
            )
        if self._declared and protocol.starts_from_zero and not self._at_zero[NOT_STARTED]:
            return (
                f"it acts on when the untreated first start, and {subjects} are untreated at time "
                f"zero, where there are {held}. Choose the first treatment with Assign, and a "
                "later change with Discontinue or SwitchTo."
            )
        return ""

    def _unseen_move(self, protocol: Protocol, reached: Bools) -> str:
        labels, seen = self._labels, self._seen(protocol)
        for move, rule in protocol.rules.items():
            origin, target = move
            # A rule for the move from no treatment serves a first start and a restart alike.
            alike = [(each, target) for each in (NOT_STARTED, STOPPED) if origin <= STOPPED]
            shared = any(protocol.rules.get(each) is rule and each in seen for each in alike)
            # The rules for the start of a cohort's one treatment check the data themselves.
            own_check = origin == NOT_STARTED and protocol.starts_from_zero and not self._declared
            # Nobody may ever return to a graph's initial state, and then its rules are idle.
            shared |= self.from_entry and origin == STOPPED and not reached[origin]
            if move in seen or shared or own_check or protocol.prevents(move):
                continue
            if reached[origin] or (origin == STOPPED and not reached[NOT_STARTED]):
                made = ", ".join(f"{labels.in_words(m)} ({n:,})" for m, n in seen.items())
                hint = " If another label means no treatment, name it in untreated=."
                return (
                    f"it needs the move of {labels.in_words(move)}, which 0 of "
                    f"{counted(self.part.size, 'subject')} make. The moves after time zero are: "
                    f"{made or 'none'}.{hint * (target == STOPPED and self._declared)}"
                )
        return ""
