"""Checking the words that a user gives for a cohort."""

from collections.abc import Hashable, Mapping, Sequence

import attrs

from msinterv.contracts.model import MultistateModel
from msinterv.display.cells import plain
from msinterv.display.labels import Labels
from msinterv.errors import DataError, DataWarning, unknown_name, warn


def relabelled(
    old: Labels,
    model: MultistateModel,
    names: Sequence[str],
    *,
    unit: str | None,
    event: str | Mapping[Hashable, str] | None,
    treatment: str | None,
    covariates: Mapping[Hashable, str] | None,
) -> Labels:
    """`old` with the arguments of `Cohort.labelled`. `names` are the cohort's covariates."""
    if not isinstance(covariates, Mapping | None):
        raise DataError(
            f'covariates= must be a dict such as {{"age": "Age, years"}}, not {covariates!r}.'
        )
    for name in map(str, covariates or ()):
        if name not in names:
            raise DataError(unknown_name("covariate", name, names))
    own = {str(k): _text(f"The label of {k!r}", v) for k, v in (covariates or {}).items()}
    return attrs.evolve(
        old,
        unit=old.unit if unit is None else _text("unit=", unit),
        treatment=old.treatment if treatment is None else _text("treatment=", treatment),
        states={**old.states, **_states(model, event)},
        covariates={**old.covariates, **own},
    )


def _states(model: MultistateModel, event: str | Mapping[Hashable, str] | None) -> dict[str, str]:
    if event is None:
        return {}
    if isinstance(event, Mapping):
        return {model.outcome(k): _text(f"The label of {k!r}", v) for k, v in event.items()}
    if not model.absorbing:
        raise DataError("No state of this model ends follow-up. Give event= a dict of states.")
    words, (first, *others) = _text("event=", event), model.absorbing
    if others and words in model.absorbing:
        return {}
    if others:
        warn(
            DataWarning(
                f"The cohort has the causes {list(model.absorbing)}, and {words!r} was taken for "
                f"the first. Name each, as in event={{{first!r}: ..., {others[0]!r}: ...}}."
            )
        )
    return {first: words}


def _text(what: str, value: object) -> str:
    if not isinstance(value, str) or not (words := plain(value).strip()):
        raise DataError(f"{what} must be some text, not {value!r}.")
    return words
