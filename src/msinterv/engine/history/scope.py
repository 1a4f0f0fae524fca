"""Which strategies are followed along each subject's own history, and what they come down to."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.rule import Rule
from msinterv.contracts.transform import declares, is_plain_rule, parts, vouches_for
from msinterv.data.cohort import Cohort
from msinterv.engine.analysis import Analysis
from msinterv.engine.strategy import Strategy
from msinterv.errors import DataError


class _AsObserved(Rule):
    def hazard(self, observed: Floats, times: Floats, now: pd.DataFrame) -> Floats:
        return observed


def is_rule(change: Intervention) -> bool:
    """Whether its `hazard` says what it does. Any other intervention is drawn at baseline."""
    return isinstance(change, Rule) and vouches_for(change, "hazard")


def parts_of(strategy: Strategy, cohort: Cohort) -> list[tuple[Intervention, Ints]]:
    """What a strategy does to the start of treatment, with the subjects that each part is for."""
    change = strategy.at(cohort.model.initial)
    if change is None:
        return [(_AsObserved(), np.arange(len(cohort)))]
    return parts(change, cohort.covariates)


def treats(strategy: Strategy, cohort: Cohort) -> bool:
    return not all(declares(part, "never_treats") for part, _ in parts_of(strategy, cohort))


def prevents_stopping(strategy: Strategy, cohort: Cohort) -> bool:
    """Whether the strategy keeps on treatment some who were seen to stop."""

    def answers(change: Intervention, covariates: pd.DataFrame) -> set[bool]:
        if declares(change, "prevents_stopping"):
            return {True}
        if not vouches_for(change, "split_subjects"):
            return set() if declares(change, "never_treats") else {False}
        choices = change.split_subjects(covariates)
        return set().union(*(answers(each, covariates.iloc[rows]) for each, rows in choices))

    change = strategy.at(cohort.model.initial)
    found = (
        set() if change is None or cohort.stopped is None else answers(change, cohort.covariates)
    )
    if len(found) > 1:
        raise DataError(
            f"{strategy.name!r} sustains treatment for some subjects and not for others. Put "
            "Sustained around the whole strategy, or around none of it."
        )
    return True in found


def _reason(strategy: Strategy, cohort: Cohort) -> str:
    """What calls for the history, in words; or nothing."""
    if cohort.history is not None:
        return "Covariates that change"
    for _, change in strategy.changes.values():
        for part, _ in parts(change, cohort.covariates):
            if is_plain_rule(part):
                return f"Rules such as {type(part).__name__}"
    return "Sustained treatments" if prevents_stopping(strategy, cohort) else ""


def along_history(cohort: Cohort, strategies: Iterable[Strategy]) -> list[Strategy]:
    """The strategies that this package estimates. The recursion does the others."""
    return [each for each in strategies if _reason(each, cohort)]


def needs_baseline_fits(strategy: Strategy, cohort: Cohort) -> bool:
    """Whether the strategy rests on hazards that are fitted on the baseline covariates alone."""
    return cohort.history is None or not all(is_rule(c) for c, _ in parts_of(strategy, cohort))


def refuse_what_is_out_of_scope(analysis: Analysis) -> None:
    cohort, model = analysis.cohort, analysis.cohort.model
    for strategy in along_history(cohort, analysis.targets.strategies):
        reason = _reason(strategy, cohort)
        moves = {(state, target) for state, (target, _) in strategy.changes.items()}
        repair = (
            "Use the baseline values alone, or write the change as a state."
            if cohort.history is not None
            else "Use a window, such as TreatInWindow or TreatFromStart."
        )
        if model.treatment is None or not moves <= {model.treatment}:
            raise DataError(
                f"{reason} need one treatment, with any number of competing causes, and strategies "
                f"that act on its start alone. {strategy.name!r} on {model} is not one. {repair}"
            )
        if analysis.targets.frailty is not None:
            raise DataError(f"{reason} cannot be combined with a frailty correction. {repair}")
