"""States and transitions."""

import contextlib
import functools
import graphlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Self, TypeAlias

import attrs

from msinterv.errors import DataError, unknown_name

Transition: TypeAlias = tuple[str, str]

CENSORED = "censored"
"""Where follow-up ends. It is not a state."""


def state_name(label: object) -> str:
    """The name of the state that a code or a label stands for: 2, 2.0 and "2" are one state."""
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label)


@attrs.frozen(init=False, repr=False)
class MultistateModel:
    """A graph of states. Subjects may return to a state, and may start in any that is transient.

    Parameters
    ----------
    exits
        For each state, the states that can follow it. A state with no exits is absorbing and
        need not be a key. Exits that fall at the same time happen in the order given here,
        except that an exit that a strategy intervenes on comes first or last, as the cohort's
        `ties` says.
    recurrent
        The kinds of event that happen within a state, any number of times. A cohort that is read
        with `recurrent=` has them in its model.

    Attributes
    ----------
    states
        Every state, each before those that can follow it as far as any cycles allow.
    transitions
        Every `(origin, target)` pair.
    """

    states: tuple[str, ...]
    transitions: tuple[Transition, ...]
    recurrent: tuple[str, ...]

    def __init__(self, exits: Mapping[str, Sequence[str]], recurrent: Sequence[str] = ()) -> None:
        transitions = _transitions(exits)
        self.__attrs_init__(_in_order(transitions, exits), transitions, tuple(recurrent))
        for name in {*self.recurrent} & {*self.states}:
            raise DataError(f"{name!r} is both a state and an event that recurs. Rename one.")

    @classmethod
    def illness_death(cls, event: str = "event") -> Self:
        """The states "untreated", "treated" and one absorbing event."""
        return cls.competing_risks([event])

    @classmethod
    def competing_risks(cls, causes: Sequence[object]) -> Self:
        """The states "untreated", "treated" and an absorbing state for each cause."""
        names = [state_name(cause) for cause in causes]
        return cls({"untreated": ["treated", *names], "treated": names})

    @property
    def initial(self) -> str:
        """The state in which subjects start, unless their rows name another."""
        return self.states[0]

    @functools.cached_property
    def transient(self) -> tuple[str, ...]:
        """The states that can be left."""
        return tuple(state for state in self.states if self.exits(state))

    @functools.cached_property
    def absorbing(self) -> tuple[str, ...]:
        """The states that cannot be left."""
        return tuple(state for state in self.states if not self.exits(state))

    @functools.cached_property
    def treatment(self) -> Transition | None:
        """The treatment transition of an illness-death or competing-risks model, else None."""
        moves = [move for move in self.transitions if move[1] in self.transient]
        return moves[0] if len(self.transient) == 2 and len(moves) == 1 else None

    @functools.cached_property
    def revisited(self) -> frozenset[str]:
        """The states that lie on a cycle."""
        return frozenset(one for one, other in self.transitions if one in self.reachable(other))

    def exits(self, state: str) -> tuple[str, ...]:
        """The states that can follow `state` directly."""
        return self._exits.get(state, ())

    @functools.cached_property
    def _exits(self) -> dict[str, tuple[str, ...]]:
        moves = self.transitions
        return {
            state: tuple(to for origin, to in moves if origin == state) for state in self.states
        }

    def reachable(self, state: str) -> frozenset[str]:
        """`state` and every state that can come after it."""
        found = {state}
        while more := {target for each in found for target in self.exits(each)} - found:
            found |= more
        return frozenset(found)

    def state(self, label: object) -> str:
        """The state that a name or a cause's code stands for."""
        name = state_name(label)
        if name == "1" and name not in self.states and self.absorbing == ("event",):
            return "event"
        if name not in self.states:
            raise DataError(unknown_name("state", label, self.states))
        return name

    def outcome(self, label: object) -> str:
        """The state, or the kind of event that recurs, that a label stands for."""
        if (name := state_name(label)) in self.recurrent:
            return name
        if self.recurrent and name not in (*self.states, "1"):
            raise DataError(unknown_name("outcome", label, (*self.states, *self.recurrent)))
        return self.state(label)

    def transition(self, key: object) -> Transition:
        """The transition that an `(origin, target)` pair or a working model's role stands for."""
        if isinstance(key, tuple) and len(key) == 2:
            origin, target = self.state(key[0]), self.state(key[1])
            if (origin, target) not in self.transitions:
                raise DataError(
                    f"The model has no transition from {origin!r} to {target!r}. "
                    f"The exits of {origin!r} are {list(self.exits(origin))}."
                )
            return origin, target
        named = {self.role(*each): each for each in self.transitions}
        if isinstance(key, str) and key in named:
            return named[key]
        raise DataError(unknown_name("transition", key, [*named, *self.transitions]))

    @property
    def roles(self) -> dict[str, Transition]:
        """Each working model's name, with its origin and its target (a state or "censored")."""
        return {
            self.role(origin, target): (origin, target)
            for origin in self.transient
            for target in (*self.exits(origin), CENSORED)
        }

    def role(self, origin: str, target: str) -> str:
        """The name of the working model for one exit, or for censoring, from `origin`."""
        if self.treatment is None:
            return f"{origin} -> {target}"
        if (origin, target) == self.treatment:
            return "treatment"
        after = "" if origin == self.initial else "_after_treatment"
        if target == CENSORED:
            return f"censoring{after}"
        return f"event{after}" + (f":{target}" if len(self.absorbing) > 1 else "")

    def __repr__(self) -> str:
        exits = {state: list(self.exits(state)) for state in self.transient}
        events = f", recurrent={list(self.recurrent)}" * bool(self.recurrent)
        return f"MultistateModel({exits}{events})"


def _transitions(exits: Mapping[str, Sequence[str]]) -> tuple[Transition, ...]:
    transitions: list[Transition] = []
    for origin, targets in exits.items():
        if isinstance(targets, str):
            raise DataError(f"The exits of {origin!r} must be a list: write [{targets!r}].")
        for target in targets:
            pair = state_name(origin), state_name(target)
            if CENSORED in pair:
                raise DataError(
                    f"{CENSORED!r} marks the end of follow-up and cannot be a state. Leave it out "
                    "of the model: subjects may be censored in every state."
                )
            if pair[0] == pair[1]:
                raise DataError(
                    f"{origin!r} is among its own exits. An event that leaves the state as it is "
                    "goes in recurrent=, when the cohort is read."
                )
            if pair in transitions:
                raise DataError(f"{target!r} is listed twice among the exits of {origin!r}.")
            transitions.append(pair)
    if not transitions:
        raise DataError("The model has no transitions. Give each state the list of its exits.")
    return tuple(transitions)


def _in_order(
    transitions: tuple[Transition, ...], exits: Mapping[str, Sequence[str]]
) -> tuple[str, ...]:
    """A transition that would close a cycle does not count for the order."""
    named = list(dict.fromkeys([*map(state_name, exits), *itertools.chain(*transitions)]))
    forward: list[Transition] = []
    for move in sorted(transitions, key=lambda move: named.index(move[0]) > named.index(move[1])):
        with contextlib.suppress(graphlib.CycleError):
            _sorted(named, [*forward, move])
            forward.append(move)
    states = _sorted(
        list(map(state_name, exits)), [each for each in transitions if each in forward]
    )
    origins = {origin for origin, _ in transitions}
    return tuple(sorted(states, key=lambda state: state not in origins))


def _sorted(states: Sequence[str], transitions: Sequence[Transition]) -> tuple[str, ...]:
    sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    for state in states:
        sorter.add(state)
    for origin, target in transitions:
        sorter.add(target, origin)
    return tuple(sorter.static_order())
