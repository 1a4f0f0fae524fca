"""Which learner fits which working model."""

from collections.abc import Mapping
from typing import TypeAlias

from msinterv.contracts import registry
from msinterv.contracts.learner import Learner
from msinterv.contracts.model import CENSORED, MultistateModel, Transition
from msinterv.contracts.regressor import Regressor
from msinterv.engine.history.roles import STOPPING
from msinterv.errors import DataError, unknown_name

LearnerChoice: TypeAlias = Learner | str | Mapping[str | tuple[str, str], Learner | str]


def choose_learners(
    choice: LearnerChoice, model: MultistateModel, stopping: bool = False
) -> dict[Transition, Learner]:
    """The learner for each working model. An unsuitable one is refused before any fitting."""
    roles = model.roles
    given: dict[object, Learner] = {}
    for key, each in (choice if isinstance(choice, Mapping) else {"default": choice}).items():
        given[_role(key, model)] = registry.resolve("learner", Learner, each)
    chosen = {}
    for role, move in roles.items():
        keys = [role, role.partition(":")[0], "default"]
        if move[1] == CENSORED and model.treatment is None:
            keys.insert(1, "censoring")
        found = (given[each] for each in keys if each in given)
        chosen[move] = learner = next(found, None) or registry.get_learner("cox")
        if move[0] != model.initial and not learner.handles_delayed_entry:
            later = [name for name, (origin, _) in roles.items() if origin != model.initial]
            raise DataError(
                f"The learner {type(learner).__name__} cannot take delayed entry, which the "
                f"working model {role!r} has. Choose another learner for {later}, as in "
                f'learners={{"default": this one, {role!r}: "cox"}}.'
            )
    if stopping:
        found = (given[each] for each in (STOPPING, "default") if each in given)
        chosen[model.transient[-1], STOPPING] = next(found, None) or registry.get_learner("cox")
    return chosen


def choose_regressor(choice: object) -> Regressor:
    """The regressor that a name, a `Regressor` or a scikit-learn estimator stands for."""
    if not isinstance(choice, Regressor | type) and hasattr(choice, "predict"):
        return registry.get_regressor("sklearn", estimator=choice)
    return registry.resolve("regressor", Regressor, choice)


def _role(key: object, model: MultistateModel) -> str:
    if isinstance(key, tuple) and len(key) == 2:
        move = (model.state(key[0]), CENSORED) if key[1] == CENSORED else model.transition(key)
        if move[0] in model.transient:
            return model.role(*move)
    groups = [role.partition(":")[0] for role in model.roles if model.treatment]
    known = list(dict.fromkeys([*model.roles, *groups, "censoring", STOPPING, "default"]))
    if key not in known:
        raise DataError(unknown_name("working model", key, known))
    return str(key)
