"""Strategies for the whole course of treatment: assigned, kept up, stopped or switched."""

import abc
from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.text import shown
from msinterv._util.times import as_time
from msinterv.contracts import registry
from msinterv.contracts.conditions import Condition, check_condition, holds, in_words
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.protocol import Protocol, Regimen
from msinterv.contracts.rule import TRIGGER_TIME, Rule
from msinterv.contracts.transform import for_data
from msinterv.contracts.treatments import NOT_STARTED, STOPPED, TreatmentLabels, means_untreated
from msinterv.errors import DataError
from msinterv.interventions.validators import finite

_any_condition = attrs.validators.optional(check_condition)


def _one_label(owner: object, field: object, label: object) -> None:
    if label is None or not pd.api.types.is_scalar(label):
        raise DataError(
            f'{type(owner).__name__} takes one label of the treatment, such as "A" or "none"; not '
            f"{label!r}."
        )


@attrs.frozen
class Assign(Regimen):
    """Everyone gets `treatment` at time zero, and goes on as observed: intention to treat.

    `treatment` is a label of the cohort's `treatment=` column, or True or False with `treated=`.
    """

    treatment: Hashable = attrs.field(validator=_one_label)

    def amended(self, protocol: Protocol, labels: TreatmentLabels) -> Protocol:
        code = labels.code(self.treatment)
        return attrs.evolve(protocol, first=NOT_STARTED if code == STOPPED else code)

    @property
    def assigned(self) -> str:
        """In words."""
        if means_untreated(self.treatment):
            return "Nobody is treated at time 0"
        name = "Treatment" if self.treatment is True else f"Treatment {shown(self.treatment)}"
        return f"{name} starts at time 0"

    def describe(self) -> str:
        return f"{self.assigned}, and what follows is as observed"


def _two_times(between: Any) -> tuple[float, float] | None:
    if between is None:
        return None
    if isinstance(between, str) or np.shape(between) != (2,):
        raise DataError(
            f"between= takes a first and a last time, as in (330, 390); not {between!r}."
        )
    start, end = map(as_time, between)
    if not 0 <= start <= end < np.inf:
        raise DataError(f"between= needs 0 <= first <= last, not {start:g} and {end:g}.")
    return start, end


@attrs.frozen(kw_only=True)
class _PlannedChange(Regimen, Rule):
    """A move that is made uniformly within an allowed period, and not before it."""

    between: tuple[float, float] | None = attrs.field(default=None, converter=_two_times)
    when: Condition | None = attrs.field(default=None, validator=_any_condition)
    within: float = attrs.field(default=0.0, converter=as_time, validator=finite)

    def __attrs_post_init__(self) -> None:
        if (self.between is None) == (self.when is None) or (self.between and self.within):
            raise DataError(
                f"{type(self).__name__} takes either between=(first, last), or a condition in "
                "when= with the time allowed after it in within=."
            )

    @abc.abstractmethod
    def target(self, labels: TreatmentLabels) -> int:
        """The code of the treatment that it moves to."""

    def amended(self, protocol: Protocol, labels: TreatmentLabels) -> Protocol:
        target, origins = self.target(labels), list(labels.drug_codes)
        if protocol.first == NOT_STARTED and target != STOPPED:
            origins = [NOT_STARTED]
        elif protocol.first in (target, NOT_STARTED) or origins == [target]:
            raise DataError(
                f"{type(self).__name__} moves to {shown(labels.label(target))}, but nobody has "
                "another treatment to move from. To start treatment, use TreatUniformly or "
                "TreatWhen."
            )
        return protocol.with_rules({(each, target): self for each in origins if each != target})

    def hazard(self, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
        return np.zeros_like(observed)

    def trigger(self, now: pd.DataFrame) -> Bools | None:
        return None if self.when is None else holds(self.when, now, self)

    def deadline(self, times: Floats, now: pd.DataFrame) -> Floats:
        if self.between is None:
            return now[TRIGGER_TIME].to_numpy() + self.within
        return np.where(times >= self.between[0], self.between[1], np.inf)

    def grid_times(self) -> Sequence[float]:
        return self.between or ()

    @property
    def _timing(self) -> str:
        if self.when is not None:
            delay = f"uniformly within {self.within:g} of" if self.within else "at"
            return f"{delay} the first time that {in_words(self.when)} holds"
        start, end = self.grid_times()
        return f"at time {end:g}" if start == end else f"uniformly from time {start:g} to {end:g}"


@attrs.frozen(kw_only=True)
class Discontinue(_PlannedChange):
    """Treatment stops at a time drawn uniformly from an allowed period, and not before.

    As the `then` of `Sustained`, it stops for good. On its own, other moves are as observed.

    Parameters
    ----------
    between
        The first and the last time of the period, both included.
    when, within
        Or a condition as for `TreatWhen`, and the length of the period from when it first holds.
    """

    def target(self, labels: TreatmentLabels) -> int:
        return STOPPED

    def describe(self) -> str:
        return f"Treatment stops {self._timing}, and not before"


@attrs.frozen
class SwitchTo(_PlannedChange):
    """Any other treatment changes to `treatment` within an allowed period, and not before.

    The period is given as for `Discontinue`. As the `then` of `Sustained`, the change is for good.
    """

    treatment: Hashable = attrs.field(validator=_one_label)

    def target(self, labels: TreatmentLabels) -> int:
        return labels.code(self.treatment)

    def describe(self) -> str:
        return f"Treatment changes to {shown(self.treatment)} {self._timing}, and not before"


def _intervention(choice: Intervention | str) -> Intervention:
    if isinstance(choice, str) and choice not in registry.plugins()["name"].array:
        raise DataError(
            f"Sustained takes an intervention, and none is named {choice!r}. For a treatment's "
            f"label, write Sustained(Assign({choice!r}))."
        )
    return registry.resolve("intervention", Intervention, choice)


@attrs.frozen(repr=False)
class Sustained(Regimen):
    """Treatment starts as under `intervention`, and nobody stops or switches: per protocol.

    Parameters
    ----------
    intervention
        Such as `Assign("A")` or `TreatBy(3)`. With `Assign("none")` nobody ever starts.
    unless
        A condition as for `TreatWhen`, such as "egfr < 30". From when it first holds, treatment is
        as observed.
    then
        A `Discontinue` or a `SwitchTo`: the one change that is made, and then kept to.
    """

    intervention: Intervention = attrs.field(converter=_intervention)
    unless: Condition | None = attrs.field(default=None, validator=_any_condition, kw_only=True)
    then: Discontinue | SwitchTo | None = attrs.field(default=None, kw_only=True)

    prevents_stopping = True

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.then, Discontinue | SwitchTo | None):
            raise DataError(f"then= takes a Discontinue or a SwitchTo, not {self.then!r}.")

    def amended(self, protocol: Protocol, labels: TreatmentLabels) -> Protocol:
        if self.then is not None:
            protocol = self.then.amended(protocol, labels)
        if self.unless is None:
            return protocol
        if protocol.unless is not None:
            raise DataError('Sustained takes one unless=. Join the conditions with "or".')
        return attrs.evolve(protocol, unless=self._excuses)

    def _excuses(self, now: pd.DataFrame) -> Bools:
        assert self.unless is not None
        return holds(self.unless, now, self)

    def transform(self, untreated: Floats, times: Floats, covariates: pd.DataFrame) -> Floats:
        return self.intervention.transform(untreated, times, covariates)

    def split_subjects(self, covariates: pd.DataFrame) -> Sequence[tuple[Intervention, Ints]]:
        return [(self.intervention, np.arange(len(covariates)))]

    @property
    def only_prevents_stopping(self) -> bool:
        return self.unless is None and self.then is None

    def leaves_alone(self, covariates: pd.DataFrame) -> Bools:
        return self.intervention.leaves_alone(covariates)

    def adherence(
        self, untreated: Floats, times: Floats, covariates: pd.DataFrame
    ) -> Floats | None:
        return self.intervention.adherence(untreated, times, covariates)

    def grid_times(self) -> Sequence[float]:
        return (*self.intervention.grid_times(), *(self.then.grid_times() if self.then else ()))

    def check_data(
        self, treatment_times: Floats, follow_up: float, covariates: pd.DataFrame
    ) -> Sequence[str]:
        return self.intervention.check_data(treatment_times, follow_up, covariates)

    def for_data(self, treatment_times: Floats, covariates: pd.DataFrame) -> Intervention:
        suited = for_data(self.intervention, treatment_times, covariates)
        return attrs.evolve(self, intervention=suited)

    @property
    def has_influence_function(self) -> bool:
        return self.intervention.has_influence_function

    def describe(self) -> str:
        start = self.intervention
        if self.then is not None:
            opening = start.assigned if isinstance(start, Assign) else start.describe()
            planned = self.then.describe().removeprefix("Treatment")
            words = f"{opening}; then treatment{planned}; nothing else changes"
        elif isinstance(start, Assign):
            words = f"{start.assigned}, and that never changes"
        else:
            words = f"{start.describe()}; once started, it never stops"
        if self.unless is None:
            return words
        return (
            f"{words}, but treatment is as observed from when {in_words(self.unless)} first holds"
        )

    def __repr__(self) -> str:
        given = attrs.asdict(self, recurse=False, filter=lambda _, value: value is not None)
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in given.items())})"
