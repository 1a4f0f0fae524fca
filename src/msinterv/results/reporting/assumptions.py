"""What must hold for the estimates to be causal."""

from collections.abc import Mapping, Sequence
from typing import Any

from msinterv.data.cohort import Cohort
from msinterv.engine.history.population import EVERYONE
from msinterv.engine.strategy import Strategy
from msinterv.results.reporting import trials
from msinterv.results.reporting.design import Adherence, adherence, changes_later


def assumptions(
    cohort: Cohort, strategies: Sequence[Strategy], arguments: Mapping[str, Any], adjusts: bool
) -> dict[str, str]:
    """Each assumption behind a causal reading, by name."""
    adjusted, frailty = "the baseline covariates", arguments["frailty"]
    if cohort.history is not None:
        adjusted += " and the latest values of those that change"
    if cohort.model.recurrent:
        adjusted += " (the number of events so far among them)"
    opening = f"Given {adjusted},"
    if not adjusts:
        opening = "This analysis adjusts for no covariate. It assumes that"
    but = "" if frailty is None else ", other than the variable below,"
    both = "a transition that is intervened on and a competing or later transition"
    now = "the current state and the time of entry into it"
    history = "the time of entry into the current state"
    if cohort.model.revisited:
        now = "the current state and the time of the latest entry into it"
        history = "the time of the latest entry into the current state"
    if cohort.treatments is not None:
        both = "a decision on treatment that a strategy sets and the outcome"
        now = "the current treatment and the time of the first start"
        history = "the current treatment, with the times of the first start and the last change"
    found = {
        "No unmeasured shared cause": (
            f"{opening} nothing unmeasured{but} affects both {both}. The data cannot confirm this."
        )
    }
    if frailty is not None:
        found["Unmeasured variable"] = (
            f"{frailty.describe()}. The estimates are corrected for it. Its strength is an "
            "assumption, which these data cannot estimate."
        )
    person, read = cohort.labels.person, cohort.sequence.persons if cohort.sequence else cohort
    units = f"{person.capitalize()}s" if read.clusters is None else "Clusters"
    depends = (
        "Each hazard" if cohort.history is None else "The chance of treatment, and of censoring,"
    )
    kinds = {adherence(each, cohort) for each in strategies}
    if changes_later(cohort) and kinds & {Adherence.KEPT, Adherence.PARTLY}:
        found["Changes that a strategy sets"] = (
            f"Given {adjusted}, those who stop, restart or switch treatment against a strategy "
            "would have had the same prospects under it as those who keep to it."
        )
    if kinds & {Adherence.ASSIGNED, Adherence.STARTED} or (
        Adherence.PARTLY in kinds and changes_later(cohort)
    ):
        found["Changes that are left as observed"] = (
            "Where a strategy leaves later changes of treatment as observed, as intention to treat "
            "does, their reasons need not be measured. Its estimate then holds for a population "
            "that starts, stops and switches as this one does."
        )
    if "imputations" in arguments:
        found["Missing at random"] = (
            "Whether a covariate is missing may depend on what was recorded, the treatment and the "
            "outcome included, but not otherwise on its own value. The model that imputes it must "
            "be near the truth."
        )
    found |= trials.assumptions(cohort, arguments.get("population", EVERYONE))
    return found | {
        "Consistency": (
            "Treatment acts in the same way whether a strategy or ordinary practice starts it, "
            f"and one {person}'s treatment does not affect another's outcome."
        ),
        "Positivity": (
            f"Whatever their covariates, every {person} has some chance of following each strategy "
            "and of staying under follow-up until each report time. The diagnostics show how well "
            "the data bear this out."
        ),
        "Censoring at random": (
            f"Given {adjusted}, {now}, those who are censored have the same prospects as those "
            "who remain."
        ),
        "What a hazard depends on": (
            f"{depends} depends only on {adjusted}, time and {history}, and not on the rest of "
            f"the {person}'s history."
        ),
        "Working models": (
            "The one-step correction removes the first-order bias of the fitted hazards. The "
            "intervals are large-sample ones, and need the working models to be near the truth."
        ),
        "Independence": f"{units} are independent of each other.",
    }
