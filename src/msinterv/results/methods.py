"""What a report says of how an analysis was made: assumptions, settings and versions."""

import contextlib
import platform
from collections.abc import Iterator, Mapping, Sequence
from importlib import metadata
from typing import Any

import attrs

from msinterv.data.cohort import Cohort
from msinterv.engine.strategy import Strategy

_LIBRARIES = ("msinterv", "numpy", "scipy", "pandas", "formulaic", "scikit-learn", "lifelines")
_KNOWN_MODULES = {"builtins", "__main__", "msinterv", "msinterv_learners", "msinterv_estimands"}


def assumptions(cohort: Cohort, arguments: Mapping[str, Any]) -> dict[str, str]:
    """Each assumption behind a causal reading, by name."""
    adjusted, frailty = "the baseline covariates", arguments["frailty"]
    if cohort.history is not None:
        adjusted += " and the latest values of those that change"
    opening = f"Given {adjusted},"
    if cohort.covariates.columns.empty and cohort.history is None:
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


def settings(strategies: Sequence[Strategy], arguments: Mapping[str, object]) -> dict[str, str]:
    """The arguments of `estimate`, as Python shows them."""
    found = {
        f"interventions[{each.name!r}]": repr(
            {(state, target): change for state, (target, change) in each.changes.items()}
        )
        if each.changes
        else "NaturalCourse()"
        for each in strategies
    }
    for name, value in arguments.items():
        if not isinstance(value, Mapping):
            found[name] = repr(value)
        elif len(texts := set(map(repr, value.values()))) == 1:
            found[name] = texts.pop()
        else:
            found |= {f"{name}[{key!r}]": repr(each) for key, each in value.items()}
    return found


def versions(strategies: Sequence[Strategy], arguments: Mapping[str, object]) -> dict[str, str]:
    """Python, the numerical libraries, and the packages of any other learner or plugin in use."""
    changes = [each.changes for each in strategies]
    modules = set(_modules([arguments, changes])) - _KNOWN_MODULES
    owners = metadata.packages_distributions() if modules else {}
    found = {"Python": platform.python_version()}
    for name in [*_LIBRARIES, *sorted(x for module in modules for x in owners.get(module, ()))]:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _modules(value: object, depth: int = 8) -> Iterator[str]:
    """The top-level modules that define this object's class and those of its parts."""
    kind = value if isinstance(value, type) else type(value)
    yield kind.__module__.partition(".")[0]
    parts: object = value
    if isinstance(value, Mapping):
        parts = list(value.values())
    elif kind is not value and attrs.has(kind):
        parts = [getattr(value, field.name, None) for field in attrs.fields(kind)]
    if depth and isinstance(parts, list | tuple):
        for part in parts:
            yield from _modules(part, depth - 1)
