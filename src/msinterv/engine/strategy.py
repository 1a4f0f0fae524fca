"""Strategies: which exit of which state is intervened on, and how."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import attrs

from msinterv.contracts import registry
from msinterv.contracts.intervention import (
    OF_A_MOVE,
    OF_TREATMENT,
    Intervention,
    Wording,
    described,
)
from msinterv.contracts.model import MultistateModel, state_name
from msinterv.contracts.protocol import OnMoves, Regimen, is_rule, moves_named
from msinterv.contracts.transform import declares
from msinterv.contracts.treatments import TreatmentLabels
from msinterv.errors import DataError

Choice: TypeAlias = Intervention | str | Mapping[Any, Intervention | str]


@attrs.frozen
class Exits:
    """A state's exits in the order in which ties are resolved.

    `treatment` is the transition intervened on or, with no intervention, a first exit that leads to
    another transient state. It comes before the `others`.
    """

    treatment: str | None
    others: tuple[str, ...]

    @property
    def order(self) -> tuple[str, ...]:
        return self.others if self.treatment is None else (self.treatment, *self.others)


ExitOrder: TypeAlias = tuple[tuple[str, Exits], ...]


@attrs.frozen(eq=False, slots=False)
class Strategy:
    """For each state that is intervened on, the exit and its intervention.

    Attributes
    ----------
    words
        By state, what an intervention comes to where its own description would mislead.
    along_history
        Whether the engine in `history/` estimates it. Otherwise the one in `recursion/` does.
    as_asked
        The strategy as the user gave it, if `Intervention.for_data` has replaced a part of it.
    """

    name: str
    model: MultistateModel
    changes: Mapping[str, tuple[str, Intervention]]
    words: Mapping[str, str] = attrs.field(factory=dict)
    along_history: bool = False
    as_asked: "Strategy | None" = None

    def at(self, state: str) -> Intervention | None:
        return self.changes[state][1] if state in self.changes else None

    def key(self, state: str) -> tuple[object, ...]:
        """The same for strategies that agree from `state` on, which can therefore share work."""
        ahead = self.model.reachable(state) if self.changes else ()
        return state, *((each, id(self.at(each))) for each in self.changes if each in ahead)

    @functools.cached_property
    def exit_order(self) -> ExitOrder:
        return tuple((state, self._exits(state)) for state in self.model.transient)

    def _exits(self, state: str) -> Exits:
        exits = self.model.exits(state)
        treatment = exits[0] if self.model.exits(exits[0]) else None
        if state in self.changes:
            treatment = self.changes[state][0]
        return Exits(treatment, tuple(each for each in exits if each != treatment))

    @property
    def has_influence_function(self) -> bool:
        return all(change.has_influence_function for _, change in self.changes.values())

    def describe(self) -> str:
        if not self.changes:
            anything = "Every move happens" if self.model.revisited else "Treatment starts"
            return f"{anything} as observed"
        return "; ".join(map(self._in_words, self.changes))

    def wording(self, state: str) -> Wording:
        starts = (state, self.changes[state][0]) == self.model.treatment
        return OF_TREATMENT if starts else OF_A_MOVE

    def _in_words(self, state: str) -> str:
        target, change = self.changes[state]
        words = self.words.get(state, described(change, self.wording(state)))
        if (state, target) == self.model.treatment:
            return words
        entry = f"{'each ' * (state in self.model.revisited)}entry"
        return f"The move from {state} to {target}, counted from {entry}: {words}"


def reference_among(strategies: Sequence[Strategy]) -> Strategy | None:
    """Never-treat, or else the natural course, if there is either."""
    # The natural course passes too, with no changes. The one that withholds most comes first.
    withholding = [s for s in strategies if all(c.never_treats for _, c in s.changes.values())]
    return max(withholding, key=lambda each: len(each.changes), default=None)


def parse_strategies(
    choices: Mapping[str, Choice], model: MultistateModel, labels: TreatmentLabels | None = None
) -> list[Strategy]:
    """The strategies that the user's `{name: intervention}` stands for.

    `labels` are the treatment's, if it has others than True and False.
    """
    if not isinstance(choices, Mapping) or not choices:
        raise DataError('Give each intervention a name, as in {"never": msi.NeverTreat()}.')
    if not all(isinstance(name, str) for name in choices):
        raise DataError(
            "The interventions' names must be text. A strategy for several transitions needs a "
            'name too, as in {"my strategy": {(origin, target): intervention}}.'
        )
    labels = labels or TreatmentLabels()
    return [_parse(name, _joined(each, model, labels), model) for name, each in choices.items()]


def _joined(choice: Choice, model: MultistateModel, labels: TreatmentLabels) -> Choice:
    """A dict that names changes of treatment, as one intervention. Any other choice stays."""
    if not isinstance(choice, Mapping) or model.treatment is None:
        return choice
    moves = {key: each for key, each in choice.items() if _names_a_move(key, model, labels)}
    if not moves:
        return choice
    rules = {}
    for key, each in moves.items():
        moves_named(key, labels)
        rule = registry.resolve("intervention", Intervention, each)
        if not is_rule(rule) or isinstance(rule, Regimen):
            raise DataError(
                f"The move {key!r} needs a rule, such as NeverTreat, ScaleHazard, TreatUniformly "
                f"or TreatWhen, and {type(rule).__name__} is none. Assign and Sustained go under "
                'the key "treatment".'
            )
        rules[key] = rule
    others = {model.transition(key): each for key, each in choice.items() if key not in moves}
    base = others.get(model.treatment, "natural_course")
    joined = OnMoves(registry.resolve("intervention", Intervention, base), rules)
    return {**others, model.treatment: joined}


def _names_a_move(key: object, model: MultistateModel, labels: TreatmentLabels) -> bool:
    """Whether the key is meant for the treatment's labels, and not for the model's states."""
    if isinstance(key, str):
        kinds = {labels.role(move).partition(":")[0] for move in labels.moves}
        return key not in model.roles and key.partition(":")[0] in kinds
    if not isinstance(key, tuple) or len(key) != 2:
        return False
    if {*map(state_name, key)} & {*model.transient}:
        return False
    return labels != TreatmentLabels() or any(labels.find(each) is not None for each in key)


def _parse(name: str, choice: Choice, model: MultistateModel) -> Strategy:
    if not isinstance(choice, Mapping):
        intervention = registry.resolve("intervention", Intervention, choice)
        if declares(intervention, "is_natural_course"):
            return Strategy(name, model, {})
        if model.treatment is None:
            raise DataError(
                f"{name!r} does not say which transition it acts on. Write it as "
                f"{{(origin, target): intervention}}, with one of {list(model.transitions)}."
            )
        choice = {model.treatment: intervention}
    changes: dict[str, tuple[str, Intervention]] = {}
    for key, each in choice.items():
        origin, target = model.transition(key)
        intervention = registry.resolve("intervention", Intervention, each)
        if declares(intervention, "is_natural_course"):
            continue
        if origin in changes:
            raise DataError(
                f"{name!r} intervenes on two exits of {origin!r}, to {changes[origin][0]!r} and "
                f"to {target!r}. A strategy can change one exit of each state."
            )
        changes[origin] = target, intervention
    return Strategy(name, model, {s: changes[s] for s in model.transient if s in changes})
