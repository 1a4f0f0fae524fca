"""The protocol of the target trial, as far as the cohort and the strategies know it.

Cashin et al. (2025), Transparent reporting of observational studies emulating a target trial: the
TARGET statement, JAMA.
"""

from collections.abc import Iterator, Sequence

import pandas as pd

from msinterv._util.text import in_a_row
from msinterv.data import description, trial_counts
from msinterv.data.cohort import Cohort
from msinterv.display.cells import Cells
from msinterv.display.labels import capitalised, uncapitalised
from msinterv.display.reporting.blocks import Block, Table
from msinterv.results.arms.follow_up import LEFT, FollowUp, shared
from msinterv.results.by_strategy import Fitted
from msinterv.results.contrast import Contrast
from msinterv.results.design import described, population
from msinterv.results.estimates import Estimates
from msinterv.results.reporting import design
from msinterv.results.reporting.wording import exclusion, quoted, some_of

_FOR_THE_AUTHORS = {
    "Eligibility": "The criteria that were applied before the data reached this analysis, and how "
    "each was measured.",
    "Treatment strategies": "The dose and the form of treatment, and how the records show it.",
    "Assignment": "Why these covariates were chosen, and any confounder that the data lack.",
    "Time zero": "What marks it, and that eligibility was judged then and not from later records.",
    "Follow-up": "What censoring stands for, and the dates of the study.",
    "Outcome": "Its definition, and how well the records capture it.",
    "Causal contrast": "Which comparison and time are primary, and whether that was settled in "
    "advance.",
    "Analysis": "Which analyses were planned, and which were added later.",
}


def table(
    result: Fitted, contrasts: Sequence[Contrast], arms: FollowUp | None, adjusted: Sequence[str]
) -> Iterator[Block]:
    cohort = result.cohort
    known = (
        _eligibility(cohort),
        (
            f"{quoted(each.name)}: {uncapitalised(cohort.labels.worded(described(each, cohort)))}."
            for each in result.influence.analysis.targets.strategies
        ),
        _assignment(cohort, arms, adjusted),
        _time_zero(cohort),
        _follow_up(result, cohort, arms),
        _outcome(result, cohort),
        _contrast(result, cohort, contrasts),
        _analysis(result),
    )
    rows = [
        (component, " ".join(sentences), missing)
        for (component, missing), sentences in zip(_FOR_THE_AUTHORS.items(), known, strict=True)
    ]
    frame = pd.DataFrame(rows, columns=["Component", "As emulated", "For the authors to add"])
    caption = "The protocol of the target trial, by the components of the TARGET guideline."
    yield Table(Cells.of(frame, None), caption, prose=True)


def _eligibility(cohort: Cohort) -> Iterator[str]:
    trials = cohort.sequence
    if trials is None:
        yield "New users." if cohort.new_users else "Every subject in the data."
    else:
        yield f"Persons who at a trial's start were {trial_counts.eligibility(trials)}."
    if exclusions := (cohort if trials is None else trials.persons).exclusions:
        lead = "Excluded were" if cohort.new_users else "Excluded if:"
        yield f"{lead} {'; '.join(exclusion(reason, cohort) for reason, _ in exclusions)}."


def _assignment(cohort: Cohort, arms: FollowUp | None, adjusted: Sequence[str]) -> Iterator[str]:
    yield "The trial would assign at random."
    if arms is not None:
        several = ", which can be several" * bool(shared(arms.members).any())
        yield (
            f"Here a {cohort.labels.subject} counts for each strategy that agrees with their "
            f"records{several}."
        )
    yield (
        f"That is taken to be random given {some_of(adjusted)}."
        if adjusted
        else "No covariate is adjusted for."
    )


def _time_zero(cohort: Cohort) -> Iterator[str]:
    labels, trials = cohort.labels, cohort.sequence
    if trials is not None:
        yield f"The start of each of {trial_counts.schedule(trials, labels)}."
        if trials.grace:
            yield f"A start within {labels.span(f'{trials.grace:g}')} counts as one at time 0."
    elif cohort.new_users:
        yield "The day of the first eligible dispensing."
    elif cohort.origins is not None and cohort.origins.dtype.kind == "M":
        yield "Each subject's date of entry."
    else:
        yield "The start of each subject's follow-up in the data."


def _follow_up(result: Estimates, cohort: Cohort, arms: FollowUp | None) -> Iterator[str]:
    ends = [cohort.labels.events([each]) for each in description.causes(cohort)]
    ends += ["censoring", *["the end of the data"] * bool(cohort.sequence)]
    if arms is not None and arms.endings[LEFT].any():
        ends.append("leaving the strategy")
    ends.append(cohort.labels.time(result.times[-1]))
    yield f"From time 0 until {in_a_row(ends, 'or')}, whichever comes first."


def _outcome(result: Estimates, cohort: Cohort) -> Iterator[str]:
    quantity = result.quantity
    yield f"{capitalised(quantity.label)}, {design.at_times(result)}."
    rewards = result.influence.analysis.targets.payoffs.rewards
    if len(causes := description.causes(cohort)) > 1 or (causes and rewards.for_events):
        yield "Competing events are left to happen."


def _contrast(result: Estimates, cohort: Cohort, contrasts: Sequence[Contrast]) -> Iterator[str]:
    pairs = dict.fromkeys(f"{quoted(c.first)} against {quoted(c.second)}" for c in contrasts)
    whom = population(result.influence.analysis) or cohort.labels.renamed("all the subjects")
    yield f"{in_a_row(list(pairs)) or 'The outcome under each strategy'}, in {whom}."
    if result.by is not None:
        yield f"Within each value of {cohort.labels.covariate(result.by)}."
    yield from design.analogues(result, cohort)


def _analysis(result: Fitted) -> Iterator[str]:
    strategies = result.influence.analysis.targets.strategies
    if any(each.has_influence_function for each in strategies):
        yield (
            "Models of the outcome are combined with weights for treatment and censoring, in a "
            f"one-step estimator with {result.quantity.confidence}s."
        )
    if plain := [quoted(each.name) for each in strategies if not each.has_influence_function]:
        yield f"For {in_a_row(plain)}, the models' own prediction, with a bootstrap interval."
    if "imputations" in result.settings:
        yield f"Missing values are imputed {result.settings['imputations']} times."
    yield "The methods and the assumptions below give the details."
