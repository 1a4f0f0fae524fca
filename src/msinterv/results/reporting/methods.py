"""A report's methods, in words that are true to the settings."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from msinterv._util.text import in_a_row
from msinterv.data.cohort import Cohort
from msinterv.display.reporting.blocks import Block, Bullets, Heading, Paragraph
from msinterv.errors import WorkingModelWarning
from msinterv.results.by_strategy import Fitted
from msinterv.results.estimates import Estimates
from msinterv.results.reporting import design, roles
from msinterv.results.reporting.wording import quoted, some_of

INTERVALS = {
    "score": "are score intervals, which allow for few events",
    "transformed": "were computed on the logit scale, or for a ratio the log scale",
    "wald": "are Wald intervals",
}
_FOR_THE_AUTHORS = (
    "Where the data come from, and why they suit the question.",
    "The last column of the protocol's table.",
    "Where the emulation departs from the trial that one would have liked to run, and what that "
    "means for the conclusions.",
    "Any protocol or registration, approvals, funding, competing interests, and how to get the "
    "data and the code.",
)


def _used(cohort: Cohort, fitter: Any) -> tuple[str, list[str]]:
    names = list(cohort.at_time_0().columns)
    words, used = fitter.in_words(names)
    return words, [name for name in names if name in used]


def _is_censoring(role: str) -> bool:
    # What follows a colon is a label of the user's.
    return "censor" in role.partition(":")[0]


def _adjusting(result: Fitted) -> list[str]:
    """The covariates that some model of treatment or of the outcome uses."""
    models, arguments = result.working_models, result.settings
    fitters = [each.learner for role, each in models.items() if not _is_censoring(role)]
    fitters += [arguments["regressor"]] if "regressor" in arguments else []
    used = {name for each in fitters for name in _used(result.cohort, each)[1]}
    return [name for name in result.cohort.at_time_0() if name in used]


def adjusted_for(result: Fitted) -> list[str]:
    return _labels(result.cohort, _adjusting(result))


def _labels(cohort: Cohort, names: Sequence[str]) -> list[str]:
    labels = cohort.labels
    counts = [n for n in names if n in cohort.model.recurrent and n not in labels.covariates]
    so_far = f"the number of events so far ({'; '.join(map(labels.state, counts))})"
    return [labels.covariate(n) for n in names if n not in counts] + [so_far] * bool(counts)


def section(result: Fitted, versions: Mapping[str, str]) -> Iterator[Block]:
    yield Paragraph(" ".join(_design(result, result.cohort)))
    analysis = *_models(result), *_inference(result)
    yield Paragraph(f"{' '.join(analysis)} We used msinterv {versions['msinterv']}.")
    yield Paragraph(
        "The estimator is that of Martinussen, Knudsen and Rytgaard, “Debiased inference for "
        "stochastic treatment interventions with survival outcomes”"
        + ", extended to covariates that change and to rules by sequential regression"
        * ("regressor" in result.settings)
        + ".",
        "note",
    )
    yield Heading("What only the authors can add")
    yield Bullets(_FOR_THE_AUTHORS)


def _design(result: Estimates, cohort: Cohort) -> Iterator[str]:
    yield from design.sentences(result, cohort)
    if result.by is not None:
        by = _listed(cohort, [result.by])
        yield f"Estimates were made within each value of {by}, from shared models."
    what = "A change of" if design.changes_later(cohort) else "A start of"
    order = "before" if cohort.ties == "treatment_first" else "after"
    yield cohort.labels.worded(
        f"{what} treatment at the same time as an event was taken to come {order} it."
    )


def _listed(cohort: Cohort, names: Sequence[str]) -> str:
    return some_of(_labels(cohort, names), len(names)) or "no covariate"


def _models(result: Fitted) -> Iterator[str]:
    cohort, arguments, adjusting = result.cohort, result.settings, _adjusting(result)
    strategies = result.influence.analysis.targets.strategies
    fixed = [name for name in adjusting if name in cohort.covariates]
    changing = [name for name in adjusting if name not in fixed]
    parts = [f"{_listed(cohort, fixed)} at baseline"] * bool(fixed)
    parts += [f"the latest recorded values of {_listed(cohort, changing)}"] * bool(changing)
    yield (
        f"In place of randomisation, we adjusted for {', and for '.join(parts)}."
        if parts
        else "We adjusted for no covariate."
    )

    def fitted(fitter: Any) -> str:
        words, used = _used(cohort, fitter)
        return words + f" on {_listed(cohort, used)}" * (used != adjusting)

    alike: dict[tuple[bool, str], list[str]] = {}
    for role, model in result.working_models.items():
        if model.events:
            key = roles.is_probability(role), fitted(model.learner)
            alike.setdefault(key, []).append(roles.in_words(role, cohort))
    for (is_probability, words), names in alike.items():
        noun = ("chance" if is_probability else "hazard") + "s" * (len(names) > 1)
        # A model of one decision has no periods to pool.
        models = words.replace("pooled ", "") if is_probability else words
        yield f"The {noun} of {in_a_row(names)} came from {models}."
    if "regressor" in arguments:
        yield (
            "The expected outcome given the current covariates came from sequential regressions, "
            f"backward in time, with {fitted(arguments['regressor'])}."
        )
        if result.influence.analysis.targets.payoffs.rewards.per_event:
            yield (
                "Counts entered them as shares of a limit far above any count, so that a logit "
                "link acts as a log link."
            )
    if any(isinstance(each, WorkingModelWarning) for each in result.warnings):
        yield "Some fits had to depart from this, as the warnings in the appendix say."
    if (folds := arguments["folds"]) > 1:
        repeats = f", repeated {arguments['repeats']} times with the median reported" * (
            arguments["repeats"] > 1
        )
        yield f"The models were cross-fitted in {folds} folds{repeats}."
    if plain := [quoted(each.name) for each in strategies if not each.has_influence_function]:
        resamples = len(np.asarray(result.influence.resamples))
        yield (
            f"For {in_a_row(plain)}, the estimate is the models' own prediction, with a standard "
            f"error from {resamples} bootstrap resamples."
        )
    if len(plain) < len(strategies):
        yield (
            f"{'Otherwise, the' if plain else 'The'} models' predictions were debiased by a "
            "one-step correction, and standard errors came from the influence function."
        )


def _inference(result: Fitted) -> Iterator[str]:
    cohort, arguments = result.cohort, result.settings
    if np.ptp(cohort.weights):
        yield "Subjects counted by their sampling weights."
    if cohort.sequence is not None:
        yield "Standard errors allowed for each person's entry into several trials."
    if (
        cohort.clusters is not None
        and (cohort.sequence.persons if cohort.sequence else cohort).clusters is not None
    ):
        yield f"Standard errors allowed for {np.unique(cohort.clusters).size:,} clusters."
    found = result.influence.found.values()
    bounded = any(
        each.truncated.any()
        for splits in found
        for split in splits
        for each in split.support.values()
    )
    if (most := arguments["max_weight"]) is not None and most < np.inf:
        yield f"A subject's correction was scaled down where their weight passed {most:g}."
    elif bounded:
        yield "Extreme cross-fitted weights were scaled down."
    if arguments["frailty"] is not None:
        yield f"We corrected for an assumed unmeasured variable. {arguments['frailty'].describe()}."
    if cohort.new_users:
        criteria = "; ".join(reason for reason, _ in cohort.exclusions)
        yield f"Time zero was the first eligible dispensing. We excluded {criteria}."
    elif cohort.exclusions:
        yield f"{cohort.labels.person.capitalize()}s with missing or unusable values were excluded."
    if "imputations" in arguments:
        count, gaps = arguments["imputations"], list(cohort.missing()["covariate"])
        yield (
            f"Missing values of {_listed(cohort, gaps)} were imputed {count} times by chained "
            "equations, given the other covariates, the treatment and the outcome, and the "
            "estimates were pooled by Rubin's rules."
            if gaps
            else f"The estimates from {count} imputed data sets were pooled by Rubin's rules."
        )
    yield f"The {result.quantity.confidence}s {INTERVALS[result.interval]}."
