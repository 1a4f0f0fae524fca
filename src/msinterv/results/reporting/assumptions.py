"""What must hold for the estimates to be causal."""

from collections.abc import Mapping
from typing import Any

from msinterv.data.cohort import Cohort


def assumptions(cohort: Cohort, arguments: Mapping[str, Any], adjusts: bool) -> dict[str, str]:
    """Each assumption behind a causal reading, by name."""
    adjusted, frailty = "the baseline covariates", arguments["frailty"]
    if cohort.history is not None:
        adjusted += " and the latest values of those that change"
    opening = f"Given {adjusted},"
    if not adjusts:
        opening = "This analysis adjusts for no covariate. It assumes that"
    but = "" if frailty is None else ", other than the variable below,"
    found = {
        "No unmeasured shared cause": (
            f"{opening} nothing unmeasured{but} affects both a transition that is intervened on "
            "and a competing or later transition. The data cannot confirm this."
        )
    }
    if frailty is not None:
        found["Unmeasured variable"] = (
            f"{frailty.describe()}. The estimates are corrected for it. Its strength is an "
            "assumption, which these data cannot estimate."
        )
    units = "Subjects" if cohort.clusters is None else "Clusters"
    depends = (
        "Each hazard" if cohort.history is None else "The chance of treatment, and of censoring,"
    )
    if cohort.stopped is not None:
        found["Treatment that stops"] = (
            "Some subjects stop treatment. A strategy leaves that as observed unless it is "
            f"sustained, and then those who stop must, given {adjusted}, have had the same "
            "prospects on treatment as those who go on."
        )
    if "imputations" in arguments:
        found["Missing at random"] = (
            "Whether a covariate is missing may depend on what was recorded, the treatment and the "
            "outcome included, but not otherwise on its own value. The model that imputes it must "
            "be near the truth."
        )
    return found | {
        "Consistency": (
            "Treatment acts in the same way whether a strategy or ordinary practice starts it, "
            "and one subject's treatment does not affect another's outcome."
        ),
        "Positivity": (
            "Whatever their covariates, every subject has some chance of following each strategy "
            "and of staying under follow-up until each report time. The diagnostics show how well "
            "the data bear this out."
        ),
        "Censoring at random": (
            f"Given {adjusted}, the current state and the time of entry into it, those who are "
            "censored have the same prospects as those who remain."
        ),
        "What a hazard depends on": (
            f"{depends} depends only on {adjusted}, time and the time of entry into the "
            "current state, and not on the rest of the subject's history."
        ),
        "Working models": (
            "The one-step correction removes the first-order bias of the fitted hazards. The "
            "intervals are large-sample ones, and need the working models to be near the truth."
        ),
        "Independence": f"{units} are independent of each other.",
    }
