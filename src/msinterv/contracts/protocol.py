"""A strategy in standard form: the treatment at time zero, and a rule for some of the moves."""

import abc
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Self, TypeGuard

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints, as_slice
from msinterv._util.text import shown
from msinterv.contracts.intervention import OF_A_MOVE, Intervention, described
from msinterv.contracts.model import Transition
from msinterv.contracts.rule import Rule
from msinterv.contracts.transform import declares, for_data, overrides, parts
from msinterv.contracts.treatments import (
    NOT_STARTED,
    STOPPED,
    Move,
    StatesAsLabels,
    TreatmentLabels,
)
from msinterv.errors import DataError


class _Prevented(Rule):
    never_treats = True

    def hazard(self, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
        return np.zeros_like(observed)


PREVENTED = _Prevented()
"""The rule under which nobody makes a move."""


@attrs.frozen(eq=False, kw_only=True)
class Protocol:
    """A strategy for some subjects, in the codes of `TreatmentLabels`.

    Attributes
    ----------
    first
        The treatment that is assigned at time zero, if any is. No treatment is `NOT_STARTED`.
    rules
        The intervention on each move. The others are left as observed. Only the start of a
        cohort's one treatment may have an intervention that is no `Rule`.
    starts_from_zero
        Whether the rules for a first start also decide the treatment at time zero. With neither
        this nor `first`, that treatment is as observed.
    unless
        A condition on the current covariates. Once it has held, no rule applies.
    grace, only_in_grace
        The time allowed for the first treatment, and the moves that are as observed from then on.
    from_entry
        Whether the rules count time from the latest move, as those on a graph's transitions do.
    """

    first: int | None = None
    rules: Mapping[Move, Intervention] = attrs.field(factory=dict)
    starts_from_zero: bool = False
    unless: Callable[[pd.DataFrame], Bools] | None = None
    grace: float = 0.0
    only_in_grace: Collection[Move] = ()
    from_entry: bool = False

    def with_rules(self, rules: Mapping[Move, Intervention]) -> Self:
        return attrs.evolve(self, rules={**self.rules, **rules})

    def prevents(self, move: Move) -> bool:
        return declares(self.rules.get(move), "never_treats")


class Regimen(Intervention):
    """An intervention that says more than when treatment first starts."""

    @abc.abstractmethod
    def amended(self, protocol: Protocol, labels: TreatmentLabels) -> Protocol:
        """`protocol` with this regimen added. It is that of any inner intervention, or empty."""

    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        return untreated

    @property
    def only_prevents_stopping(self) -> bool:
        """Whether it adds nothing else to the intervention that it holds."""
        return False


def is_rule(change: Intervention | None) -> TypeGuard[Rule]:
    """Whether its `hazard` says what it does. Any other intervention is drawn at baseline."""
    return isinstance(change, Rule) and overrides(change, "hazard")


def protocols(
    change: Intervention | None, labels: TreatmentLabels, covariates: pd.DataFrame
) -> list[tuple[Protocol, Ints]]:
    """An intervention's protocols, each with its subjects' positions."""
    found = [(Protocol(), np.arange(len(covariates)))]
    if change is None or declares(change, "is_natural_course"):
        return found
    if overrides(change, "split_subjects"):
        found = [
            (protocol, rows[among])
            for choice, rows in change.split_subjects(covariates)
            for protocol, among in protocols(choice, labels, covariates.iloc[as_slice(rows)])
        ]
    elif not overrides(change, "amended"):
        found = [(_on_first_start(change, labels), found[0][1])]
    if declares(change, "prevents_stopping"):
        found = [(_sustained(protocol, labels), rows) for protocol, rows in found]
    if isinstance(change, Regimen):
        found = [(change.amended(protocol, labels), rows) for protocol, rows in found]
    return found


def on_transitions(
    changes: Mapping[Transition, Intervention],
    labels: StatesAsLabels,
    covariates: pd.DataFrame,
    starts_from_zero: bool,
) -> list[tuple[Protocol, Ints]]:
    """`protocols`, for a strategy on the transitions between any transient states."""
    found = [
        (Protocol(starts_from_zero=starts_from_zero, from_entry=True), np.arange(len(covariates)))
    ]
    for transition, change in changes.items():
        moves = [move for move in labels.moves if labels.states(move) == transition]
        found = [
            (
                each
                if declares(part, "is_natural_course")
                else each.with_rules(dict.fromkeys(moves, part)),
                rows[among],
            )
            for each, rows in found
            for part, among in parts(change, covariates.iloc[rows])
        ]
    return found


@attrs.frozen
class _WithinGrace(Rule):
    """A first start is made uniformly before the time `end`, or else not before it."""

    end: float
    starts: bool

    def hazard(self, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
        return np.zeros_like(observed)

    def deadline(self, times: Floats, now: pd.DataFrame) -> Floats | None:
        return np.full(times.size, self.end * (1 - 1e-5)) if self.starts else None


def with_grace(protocol: Protocol, grace: float, labels: TreatmentLabels) -> Protocol:
    """The protocol, where its first treatment is to start at any time in a `grace` period."""
    if not grace or protocol.first is None:
        return protocol
    starts = [(NOT_STARTED, drug) for drug in labels.drug_codes]
    if protocol.first == NOT_STARTED:
        waits = [move for move in starts if move not in protocol.rules]
        rules = dict.fromkeys(waits, _WithinGrace(grace, starts=False))
        changed = attrs.evolve(protocol.with_rules(rules), only_in_grace=waits)
    else:
        assigned = {(NOT_STARTED, protocol.first): _WithinGrace(grace, starts=True)}
        changed = protocol.with_rules({**dict.fromkeys(starts, PREVENTED), **assigned})
    return attrs.evolve(changed, first=None, starts_from_zero=True, grace=grace)


def _on_first_start(change: Intervention, labels: TreatmentLabels) -> Protocol:
    sets_a_time = not is_rule(change) or type(change).deadline is not Rule.deadline
    if sets_a_time and len(labels.drugs) > 1:
        one, other = labels.drugs[:2]
        raise DataError(
            f"{type(change).__name__} says when treatment starts, but not which. For a treatment "
            f"at time zero, write Assign({shown(one)}). For a later start, give each treatment a "
            f'rule, as in {{"treatment:{one}": TreatBy(3), "treatment:{other}": NeverTreat()}}.'
        )
    rules = {(NOT_STARTED, drug): change for drug in labels.drug_codes}
    return Protocol(rules=rules, starts_from_zero=True)


def _sustained(protocol: Protocol, labels: TreatmentLabels) -> Protocol:
    """Every move without a rule is prevented, apart from a first start that is left to happen."""
    may_start = protocol.first != NOT_STARTED
    moves = (move for move in labels.moves if move[0] != NOT_STARTED or not may_start)
    return protocol.with_rules({move: PREVENTED for move in moves if move not in protocol.rules})


@attrs.frozen(eq=False, repr=False)
class OnMoves(Regimen):
    """What a strategy that is written as a dict of moves stands for.

    Attributes
    ----------
    base
        The intervention under the key "treatment", or one that changes nothing.
    rules
        By `(label, label)`, or by the name of a move's working model.
    """

    base: Intervention
    rules: Mapping[tuple[Hashable, Hashable] | str, Rule]

    def split_subjects(self, covariates: pd.DataFrame) -> Sequence[tuple[Intervention, Ints]]:
        return [(self.base, np.arange(len(covariates)))]

    def amended(self, protocol: Protocol, labels: TreatmentLabels) -> Protocol:
        rules: dict[Move, Intervention] = {}
        from_zero = {True} if protocol.starts_from_zero else set()
        for key, rule in self.rules.items():
            moves = moves_named(key, labels)
            if rules.keys() & moves:
                raise DataError(f"Two keys give a rule for {labels.in_words(moves[-1])}. Keep one.")
            rules |= dict.fromkeys(moves, rule)
            from_zero |= {isinstance(key, str) for origin, _ in moves if origin == NOT_STARTED}
        if len(from_zero) > 1:
            raise DataError(
                'A key such as "treatment:A" acts from time zero on, and a pair of labels only '
                "after it. Name every start of treatment in the same way."
            )
        return attrs.evolve(protocol.with_rules(rules), starts_from_zero=True in from_zero)

    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        return self.base.transform(untreated, times, covariates)

    def check_data(
        self, treatment_times: Floats, follow_up: float, covariates: pd.DataFrame
    ) -> Sequence[str]:
        return self.base.check_data(treatment_times, follow_up, covariates)

    def for_data(self, treatment_times: Floats, covariates: pd.DataFrame) -> Intervention:
        return attrs.evolve(self, base=for_data(self.base, treatment_times, covariates))

    def grid_times(self) -> Sequence[float]:
        return [time for each in (self.base, *self.rules.values()) for time in each.grid_times()]

    @property
    def has_influence_function(self) -> bool:
        return self.base.has_influence_function

    def describe(self) -> str:
        def words(key: tuple[Hashable, Hashable] | str, rule: Rule) -> str:
            name = repr(key) if isinstance(key, str) else f"from {shown(key[0])} to {shown(key[1])}"
            return f"the move {name}: {described(rule, OF_A_MOVE)}"

        parts = [words(*each) for each in self.rules.items()]
        opening = "As observed" if self.base.is_natural_course else self.base.describe()
        return f"{opening}, except for {'; and '.join(parts)}"

    def __repr__(self) -> str:
        base = [] if self.base.is_natural_course else [("treatment", self.base)]
        return repr(dict([*base, *self.rules.items()]))


def moves_named(key: object, labels: TreatmentLabels) -> list[Move]:
    """The moves that a pair of labels or a working model's name stands for. None is an error."""
    if isinstance(key, tuple) and len(key) == 2:
        origin, target = map(labels.code, key)
        if origin == target:
            raise DataError(f"{key!r} is no move: it goes from a treatment to itself.")
        return [(NOT_STARTED, target)] * (origin == STOPPED) + [(origin, target)]
    roles = {move: labels.role(move) for move in labels.moves}
    if found := [move for move, role in roles.items() if key in (role, role.partition(":")[0])]:
        return found
    raise DataError(
        f"There is no move {key!r}. Write a pair of labels, such as "
        f"{(labels.drugs[0], labels.untreated)!r}, or one of {list(roles.values())[:12]}."
    )
