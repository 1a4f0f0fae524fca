"""Which strategies this engine estimates. The recursion does the others."""

from collections.abc import Iterable, Iterator

import attrs
import pandas as pd

from msinterv._util.arrays import Ints
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.protocol import (
    Protocol,
    Regimen,
    is_rule,
    on_transitions,
    protocols,
    with_grace,
)
from msinterv.contracts.transform import is_plain_rule, overrides, parts
from msinterv.contracts.treatments import NOT_STARTED, StatesAsLabels, TreatmentLabels
from msinterv.data.cohort import Cohort
from msinterv.data.records import Records
from msinterv.engine.strategy import Strategy
from msinterv.errors import DataError

_STOPPING = "Strategies on stopping and restarting"


def labels_of(cohort: Cohort) -> TreatmentLabels:
    if cohort.model.treatment is None:
        return StatesAsLabels.of(cohort.model)
    return TreatmentLabels() if cohort.treatments is None else cohort.treatments.labels


def has_labels(cohort: Records) -> bool:
    """Whether it was read with `treatment=`."""
    return cohort.treatments is not None and cohort.treatments.column is not None


def always_on_rows(cohort: Records) -> bool:
    """Whether the cohort needs this engine, whatever the strategy."""
    has_rows = cohort.history is not None or has_labels(cohort)
    return has_rows or cohort.needs_rows or cohort.is_irregular


def protocols_of(strategy: Strategy, cohort: Cohort) -> list[tuple[Protocol, Ints]]:
    """What a strategy comes down to, with the subjects that each protocol is for."""
    labels, grace = labels_of(cohort), 0.0 if cohort.sequence is None else cohort.sequence.grace
    try:
        if isinstance(labels, StatesAsLabels):
            changes = {(state, to): change for state, (to, change) in strategy.changes.items()}
            return on_transitions(
                changes, labels, cohort.covariates, not cohort.starts_elsewhere().any()
            )
        found = protocols(strategy.at(cohort.model.initial), labels, cohort.covariates)
        return [(with_grace(protocol, grace, labels), rows) for protocol, rows in found]
    except DataError as error:
        raise DataError(f"{strategy.name!r}: {error}") from None


def _reason(strategy: Strategy, cohort: Cohort) -> str:
    """What calls for this engine, in words; or nothing."""
    if cohort.needs_rows:
        return "Sequences of trials, and populations other than everyone,"
    if cohort.is_irregular:
        return "States that return, and starts in several states,"
    if cohort.model.recurrent:
        return "Events that recur"
    if always_on_rows(cohort):
        return "Treatments with labels" if cohort.history is None else "Covariates that change"
    for _, change in strategy.changes.values():
        for part, _ in parts(change, cohort.covariates):
            if isinstance(part, Regimen):
                return f"Strategies such as {type(part).__name__}"
            if is_plain_rule(part):
                return f"Rules such as {type(part).__name__}"
        if cohort.model.treatment is None:
            continue
        for protocol, _ in protocols(change, labels_of(cohort), cohort.covariates):
            later = [move for move in protocol.rules if move[0] != NOT_STARTED]
            # Preventing what nobody does changes nothing.
            idle = cohort.treatments is None and all(map(protocol.prevents, later))
            leaves_time_zero = protocol.rules.keys() - later and not protocol.starts_from_zero
            if protocol.unless or leaves_time_zero or (later and not idle):
                return _STOPPING
    return ""


def with_engine(strategy: Strategy, cohort: Cohort) -> Strategy:
    return attrs.evolve(strategy, along_history=bool(_reason(strategy, cohort)))


def needs_baseline_fits(strategy: Strategy, cohort: Cohort) -> bool:
    """Whether the strategy rests on hazards that are fitted on the baseline covariates alone."""
    if not always_on_rows(cohort):
        return True
    rules = (rule for each, _ in protocols_of(strategy, cohort) for rule in each.rules.values())
    return not all(map(is_rule, rules))


def regimens_in(change: Intervention, covariates: pd.DataFrame) -> Iterator[Regimen]:
    """Those that it is, or holds at any depth."""
    if isinstance(change, Regimen):
        yield change
    if overrides(change, "split_subjects"):
        for choice, rows in change.split_subjects(covariates):
            yield from regimens_in(choice, covariates.iloc[rows])


def _refuse_regimens_on_a_graph(strategy: Strategy, cohort: Cohort) -> None:
    """They speak of a treatment, which a graph does not single out."""
    at_once = "TreatUniformly over a short time" if always_on_rows(cohort) else "TreatFromStart(0)"
    for state, (target, change) in strategy.changes.items():
        for each in regimens_in(change, cohort.covariates):
            # Released programs may have these. A warning says that they do nothing.
            if each.only_prevents_stopping and not strategy.along_history:
                continue
            raise DataError(
                f"{strategy.name!r} has {type(each).__name__} from {state!r} to {target!r}. That "
                "needs a cohort with a treatment, and a multistate model has only transitions. "
                f"To make a transition on entry into its state, use {at_once}. To prevent one, "
                "such as a stop of treatment, give it NeverTreat."
            )


def _refuse_on_a_graph(strategy: Strategy, cohort: Cohort, reason: str) -> None:
    for state, (target, change) in strategy.changes.items():
        if not cohort.model.exits(target):
            raise DataError(
                f"{reason} allow a strategy only on moves between states that can be left, and "
                f"{strategy.name!r} acts on the move to {target!r}."
            )
        for part, _ in parts(change, cohort.covariates):
            if not (is_rule(part) or part.is_natural_course):
                raise DataError(
                    f"{reason} need a rule on each transition of a graph, and {strategy.name!r} "
                    f"has {type(part).__name__} from {state!r} to {target!r}. Use NeverTreat, "
                    "ScaleHazard, DelayUntil, NoStartAfter, TreatUniformly, TreatBy or TreatWhen. "
                    "Their times count from each entry into the state."
                )


def refuse_what_is_out_of_scope(
    cohort: Cohort, strategies: Iterable[Strategy], with_frailty: bool
) -> None:
    model = cohort.model
    for strategy in strategies:
        if model.treatment is None:
            _refuse_regimens_on_a_graph(strategy, cohort)
        if not strategy.along_history:
            continue
        reason = _reason(strategy, cohort)
        moves = {(state, target) for state, (target, _) in strategy.changes.items()}
        repair = "Use a window, such as TreatInWindow, or TreatFromStart(0) for a start at time 0."
        if always_on_rows(cohort):
            repair = "Use the baseline values alone, or write the change as a state."
        elif reason == _STOPPING:
            repair = "Set only the start of treatment, and leave what follows as observed."
        if model.treatment is None:
            _refuse_on_a_graph(strategy, cohort, reason)
        elif not moves <= {model.treatment}:
            raise DataError(
                f"{reason} need one treatment, with any number of competing causes, and strategies "
                "that act on its start alone, or on its stopping and switching. "
                f"{strategy.name!r} on {model} is not one. {repair}"
            )
        if with_frailty:
            repair = "It needs one treatment, read with treated=." if has_labels(cohort) else repair
            if cohort.needs_rows:
                repair = "Use the contrast's e_value(), or negative controls."
            raise DataError(f"{reason} cannot be combined with a frailty correction. {repair}")


def refuse_resampling(cohort: Cohort, strategies: Iterable[Strategy]) -> None:
    """A bootstrap of person-trials, or of a population that is fitted, would be wrong."""
    for strategy in strategies:
        if cohort.needs_rows and not strategy.has_influence_function:
            raise DataError(
                f"{_reason(strategy, cohort)} need influence values, and {strategy.name!r} has "
                "none, since it treats at an exact time. Use Assign, or a grace period such as "
                "TreatUniformly."
            )
