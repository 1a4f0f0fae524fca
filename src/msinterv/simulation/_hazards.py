"""Matching the keys of a scenario's hazards to the model's transitions."""

from collections.abc import Mapping
from typing import Any

from msinterv.contracts.model import CENSORED, MultistateModel, Transition, state_name
from msinterv.errors import DataError, unknown_name
from msinterv.simulation._changing.prescribing import SWITCHES, is_pair_of_labels
from msinterv.simulation._rates import Rate


def read_hazards(
    model: MultistateModel,
    hazards: Mapping[Any, object],
    variables: tuple[str, ...],
    has_labels: bool,
) -> dict[Transition, Rate]:
    roles, given = model.roles, {}
    for key, source in hazards.items():
        if key in ("censoring", *SWITCHES, *model.recurrent):
            continue
        if is_pair_of_labels(key, model):
            if has_labels:
                continue
            if model.treatment is not None and state_name(key[1]) not in (*model.states, CENSORED):
                raise DataError(
                    f"The hazard {key!r} names no state among {list(model.states)}. If these are "
                    "a treatment's labels, declare them in first_treatment=."
                )
        if isinstance(key, tuple) and len(key) == 2 and key[1] == CENSORED:
            key = model.role(model.state(key[0]), CENSORED) if key[0] in model.transient else key
        if not isinstance(key, tuple) and key not in roles:
            raise DataError(
                unknown_name("hazard", key, dict.fromkeys([*roles, "censoring", *SWITCHES]))
                + " Name an event that recurs in recurrent=."
            )
        transition = model.transition(key) if isinstance(key, tuple) else roles[key]
        if transition in given:
            raise DataError(f"The hazard {model.role(*transition)!r} is given twice. Keep one.")
        given[transition] = source
    if has_labels:
        given.setdefault(("untreated", "treated"), 0.0)
        for cause in model.absorbing:
            if ("untreated", cause) in given:
                given.setdefault(("treated", cause), given["untreated", cause])
    missing = [model.role(*each) for each in model.transitions if each not in given]
    missing += [kind for kind in model.recurrent if kind not in hazards]
    if missing:
        raise DataError(f"No hazard is given for {missing}. Write 0 for one that never happens.")
    censoring = hazards.get("censoring", 0.0)
    return {
        transition: Rate.read(role, given.get(transition, censoring), variables)
        for role, transition in roles.items()
    }
