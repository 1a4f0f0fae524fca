"""Which learner fits which working model."""

import functools
from collections.abc import Hashable, Mapping
from typing import Self, TypeAlias

import attrs

from msinterv.contracts import registry
from msinterv.contracts.learner import Learner
from msinterv.contracts.model import CENSORED, MultistateModel
from msinterv.contracts.protocol import moves_named
from msinterv.contracts.regressor import Regressor
from msinterv.contracts.treatments import ON_RETURN, TreatmentLabels
from msinterv.data.cohort import Cohort
from msinterv.engine.history.roles import (
    AT_VISITS,
    BETWEEN_VISITS,
    END_OF_DATA,
    FIRST_TREATMENT,
    GIVEN_BASELINE,
)
from msinterv.engine.history.scope import always_on_rows, has_labels, labels_of
from msinterv.errors import DataError, unknown_name

LearnerChoice: TypeAlias = Learner | str | Mapping[str | tuple[Hashable, Hashable], Learner | str]

_SUFFIXES = (AT_VISITS, BETWEEN_VISITS, GIVEN_BASELINE, ON_RETURN)


def resolved(choice: LearnerChoice | None) -> dict[str | tuple[Hashable, Hashable], Learner]:
    """The choice as a dict of learners."""
    if choice is None:
        return {}
    given = choice if isinstance(choice, Mapping) else {"default": choice}
    return {key: registry.resolve("learner", Learner, each) for key, each in given.items()}


@attrs.frozen(eq=False)
class Learners:
    """Those that the user has `given`, by role or by a group of roles."""

    given: Mapping[str, Learner]
    model: MultistateModel
    has_labels: bool
    always_on_rows: bool

    @classmethod
    def of(cls, choice: LearnerChoice | None, cohort: Cohort) -> Self:
        model, labels, pairs = cohort.model, labels_of(cohort), resolved(choice).items()
        given = {role: each for key, each in pairs for role in _roles(key, model, labels)}
        learners = cls(given, model, has_labels(cohort), always_on_rows(cohort))
        if not learners.always_on_rows:
            learners._check_delayed_entry()
        return learners

    def for_role(self, role: str, discrete: bool = False) -> Learner:
        """By default Cox's model, or for `discrete` decisions a logistic one."""
        plain = functools.reduce(str.removesuffix, _SUFFIXES, role)
        keys = [role, plain, plain.partition(":")[0]]
        target = self.model.roles.get(plain, (None, None))[1]
        if target == CENSORED and (self.has_labels or self.model.treatment is None):
            keys.insert(2, "censoring")
        elif (
            target is None
            and role != END_OF_DATA
            and (self.has_labels or keys[-1] == FIRST_TREATMENT)
        ):
            keys.append("treatment")
        for key in (*keys, "default"):
            if key in self.given:
                return self.given[key]
        return registry.bundled_learner("logistic" if discrete else "cox")

    @property
    def at_baseline(self) -> list[Learner]:
        """Those of the hazards that are given the baseline covariates."""
        suffix = GIVEN_BASELINE if self.always_on_rows else ""
        return [self.for_role(role + suffix) for role in self.model.roles]

    def _check_delayed_entry(self) -> None:
        later = [role for role, move in self.model.roles.items() if move[0] != self.model.initial]
        for role in later:
            if not (learner := self.for_role(role)).handles_delayed_entry:
                raise DataError(
                    f"The learner {type(learner).__name__} cannot take delayed entry, which the "
                    f"working model {role!r} has. Choose another learner for {later}, as in "
                    f'learners={{"default": this one, {role!r}: "cox"}}.'
                )


def choose_regressor(choice: object) -> Regressor:
    """The regressor that a name, a `Regressor` or a scikit-learn estimator stands for."""
    if not isinstance(choice, Regressor | type) and hasattr(choice, "predict"):
        return registry.get_regressor("sklearn", estimator=choice)
    return registry.resolve("regressor", Regressor, choice)


def _roles(key: object, model: MultistateModel, labels: TreatmentLabels) -> list[str]:
    """The roles, or groups of roles, that a key of `learners=` stands for."""
    if isinstance(key, tuple) and len(key) == 2:
        if model.treatment and str(key[0]) not in model.states and labels.find(key[0]) is not None:
            return [labels.role(move) for move in moves_named(key, labels)]
        move = (model.state(key[0]), CENSORED) if key[1] == CENSORED else model.transition(key)
        if move[0] in model.transient:
            return [model.role(*move)]
    roles = [*model.roles, "censoring", "stopping", END_OF_DATA]
    if model.treatment:
        roles += [labels.role(move) for move in labels.moves]
        roles += [f"{FIRST_TREATMENT}:{labels.label(code)}" for code in labels.codes]
        roles += [role.partition(":")[0] for role in roles]
    known = list(dict.fromkeys([*roles, "default"]))
    if key not in known and key not in [role + suffix for role in roles for suffix in _SUFFIXES]:
        raise DataError(unknown_name("working model", key, known))
    return [str(key)]
