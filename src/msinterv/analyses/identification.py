"""Whether intervening on the observed hazards is causally valid, given the latent variables."""

import collections
from collections.abc import Iterable, Iterator, Mapping

import attrs

from msinterv.contracts.model import CENSORED, MultistateModel, Transition
from msinterv.engine.strategy import Choice, parse_strategies
from msinterv.errors import DataError, unknown_name


@attrs.frozen(kw_only=True)
class SharedCause:
    """One way in which latent variables break an intervention.

    Attributes
    ----------
    latent
        The variable that drives both hazards. If there are several, each shares an earlier
        transition with the next, and the subject's history ties them together.
    changed
        The role of the hazard that is intervened on, or of the censoring that is removed.
    kept
        The role of the hazard that is assumed to stay as observed, and does not.
    relation
        "competing" or "downstream".
    """

    latent: tuple[str, ...]
    changed: str
    kept: str
    relation: str

    def __str__(self) -> str:
        both = f"both {self.changed!r} and the {self.relation} hazard {self.kept!r}"
        if len(self.latent) == 1:
            return f"{self.latent[0]!r} drives {both}."
        names = " and ".join(map(repr, self.latent))
        return f"{names} are tied together by an earlier transition, and drive {both}."


@attrs.frozen(repr=False)
class Identification:
    """The verdict of `check_identification`. It is true if the intervention is valid."""

    shared_causes: tuple[SharedCause, ...]

    @property
    def valid(self) -> bool:
        """Whether no declared variable breaks the intervention."""
        return not self.shared_causes

    def __bool__(self) -> bool:
        return self.valid

    def __repr__(self) -> str:
        if self.valid:
            return (
                "Valid under the declared latent variables: none is a shared cause of a changed "
                "hazard and a competing or downstream one."
            )
        return "\n".join(["Not valid.", *(f"- {each}" for each in self.shared_causes)])


def check_identification(
    model: MultistateModel,
    intervention: Choice,
    latent: Mapping[str, Iterable[str | tuple[str, str]]],
) -> Identification:
    """Check an intervention against the unmeasured variables that the user believes in.

    Intervening on an observed hazard is valid if no unmeasured variable is a shared cause of it
    and of a competing or downstream hazard that is kept as observed (Section 2 of Martinussen,
    Knudsen and Rytgaard). Estimation also removes censoring, so the same must hold of that. No
    data are used: the answer is only as good as the declaration.

    Parameters
    ----------
    model
        The states and transitions, such as `cohort.model`.
    intervention
        An intervention or a strategy, as `estimate` takes it.
    latent
        For each unmeasured baseline variable, the hazards that it affects, as roles or as
        `(origin, target)` pairs, or the names of events that recur. The variables are taken to be
        independent given the covariates.
    """
    if not isinstance(model, MultistateModel) or not isinstance(latent, Mapping):
        raise DataError(
            "Pass a MultistateModel, such as cohort.model, an intervention, and the latent "
            'variables, as in {"frailty": ["treatment", "event"]}.'
        )
    (strategy,) = parse_strategies({"The intervention": intervention}, model)
    affects = {
        name: {
            move
            for key in ([keys] if isinstance(keys, str) else keys)
            for move in _moves(model, key)
        }
        for name, keys in latent.items()
    }
    changed = [(state, target) for state, (target, _) in strategy.changes.items()]
    kept = [move for move in model.transitions if move not in changed]
    kept += [(state, kind) for kind in model.recurrent for state in model.transient]
    found = []
    for move in (*changed, *((state, CENSORED) for state in model.transient)):
        ahead = model.reachable(move[0])
        for chain in _informed_by(move, affects, model):
            found += [
                SharedCause(
                    latent=chain,
                    changed=model.role(*move),
                    kept=other[1] if other[1] in model.recurrent else model.role(*other),
                    relation=_relation(move, other, model),
                )
                for other in kept
                if other in affects[chain[-1]] and other[0] in ahead
            ]
    return Identification(tuple(dict.fromkeys(found)))


def _relation(changed: Transition, kept: Transition, model: MultistateModel) -> str:
    competes = kept[0] == changed[0] and kept[1] not in model.recurrent
    return "competing" if competes else "downstream"


def _moves(model: MultistateModel, key: str | tuple[str, str]) -> list[Transition]:
    if isinstance(key, tuple):
        censoring = len(key) == 2 and key[1] == CENSORED
        return [(model.state(key[0]), CENSORED) if censoring else model.transition(key)]
    if key in model.recurrent:
        return [(state, key) for state in model.transient]
    found = [move for role, move in model.roles.items() if key in (role, role.partition(":")[0])]
    if not found:
        raise DataError(unknown_name("hazard", key, [*model.roles, *model.recurrent]))
    return found


def _informed_by(
    move: Transition, affects: Mapping[str, set[Transition]], model: MultistateModel
) -> Iterator[tuple[str, ...]]:
    """Chains of latent variables, whose last is associated with making the `move`.

    The first drives the move itself. Each shares an earlier transition with the next.
    """
    past = {state for state in model.transient if move[0] in model.reachable(state)}
    past -= {move[0]} - model.revisited
    chains = collections.deque[tuple[str, ...]]((n,) for n in affects if move in affects[n])
    seen = {chain[0] for chain in chains}
    while chains:
        yield (chain := chains.popleft())
        earlier = {each for each in affects[chain[-1]] if each[0] in past}
        for name, moves in affects.items():
            if name not in seen and earlier & moves:
                seen.add(name)
                chains.append((*chain, name))
