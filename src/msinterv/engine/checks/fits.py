"""Warnings about the grid and the fitted working models."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from msinterv._util.arrays import Bools
from msinterv._util.text import counted, in_a_row
from msinterv.contracts.transform import NO_SUPPORT, is_plain_tilt, parts
from msinterv.data.cohort import Cohort
from msinterv.engine.analysis import Analysis, Targets
from msinterv.engine.checks.findings import Finding
from msinterv.engine.checks.kinds import what_sets_apart
from msinterv.engine.checks.wording import FITTED_OTHERWISE, NOBODY_LIKE_THEM, WHO, subjects
from msinterv.engine.fitting.deferred import Deferred
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.subject_values import SubjectValues
from msinterv.engine.timegrid.spacing import later_windows
from msinterv.engine.warning_counts import WarningCounts
from msinterv.errors import (
    DataError,
    MsintervWarning,
    PluginError,
    SupportWarning,
    WorkingModelWarning,
)

FEW_CLUSTERS = 20
_NOBODY_LIKE_THEM = (
    "A fold, a stratum or an entry time has nobody treated in the window: widen the window, or use "
    "fewer strata or folds=1."
)


def about_grid(targets: Targets) -> Iterator[Finding]:
    grid, last = targets.payoffs.grid, targets.payoffs.times[-1]
    widths = np.diff(grid.ends, prepend=0.0)[grid.pooled & (grid.ends <= last)]
    for strategy in targets.strategies:
        shortest = min((each[-1] - each[-2] for each in later_windows([strategy])), default=np.inf)
        if widths.size and shortest < np.inf and shortest < 2 * np.median(widths):
            yield Finding(
                cause="grid",
                strategy=strategy.name,
                problem=f"{WHO}: A window of length {shortest:g} in a later state is short against "
                f"the grid's steps of about {np.median(widths):.3g}, which blurs its ends.",
                advice='Give grid= a larger number, or "exact".',
                gist=f"The timing of {WHO} is blurred, because its window is short.",
            )


def about_fits(analysis: Analysis, fits: Fits, counts: WarningCounts) -> Iterator[MsintervWarning]:
    notes: dict[str, dict[str, None]] = {}
    for role, _, hazard in fits.named(analysis.cohort):
        if not isinstance(hazard, Deferred):
            for note in hazard.notes or ([] if hazard.converged else ["It did not converge."]):
                notes.setdefault(note, {})[repr(role)] = None
    for note, roles in notes.items():
        models = f"model{'s' * (len(roles) > 1)} {in_a_row(list(roles))}"
        yield WorkingModelWarning(f"The working {models}: {note}", gist=FITTED_OTHERWISE)
    for role, count in (+counts.softened).items():
        yield WorkingModelWarning(
            f"The working model {role!r} is certain of a transition at a time that "
            f"{counted(count, 'subject')} passed without it, which would give them an infinite "
            "weight. For them, it was given a probability of one half. It happens where a fold or "
            "a state has very few at risk.",
            gist=FITTED_OTHERWISE,
        )
    if analysis.cohort.clusters is not None and (count := analysis.unit.max() + 1) < FEW_CLUSTERS:
        trials = analysis.cohort.sequence
        units = "persons" if trials and trials.persons.clusters is None else "clusters"
        yield SupportWarning(
            f"There are only {count} {units}. With so few, cluster-robust standard errors tend "
            "to be too small.",
            gist=f"With only {count} {units}, the intervals may be too narrow.",
        )


def about_forced_treatment(
    analysis: Analysis, found: Mapping[str, Sequence[SubjectValues]], counts: WarningCounts
) -> Iterator[Finding]:
    """Raise or warn where a strategy treats although the fitted hazard of treatment is 0."""
    strategies, cohort = {s.name: s for s in analysis.targets.strategies}, analysis.at_baseline
    for (name, state), count in (+counts.forced).items():
        change, entered = strategies[name].at(state), counts.stays[name, state]
        count, entered = (-(-each // len(analysis.splits)) for each in (count, entered))
        problem = (
            f"The intervention {type(change).__name__} in {name!r} treats {count} of "
            f"{counted(entered, 'subject')} in {state!r} at a time when their fitted hazard of "
            "treatment is 0."
        )
        if state != cohort.model.initial and 2 * count <= entered:
            yield Finding(
                cause="forced",
                strategy=name,
                problem=problem,
                advice=f"They are treated at the window's end. {_NOBODY_LIKE_THEM}",
                gist=NOBODY_LIKE_THEM,
            )
        elif change and any(is_plain_tilt(each) for each, _ in parts(change, cohort.covariates)):
            who = np.any([each.adherence <= 0 for each in found[name]], axis=0)
            raise DataError(f"{problem} {_diagnosis(cohort, who)}")
        else:
            raise PluginError(f"{problem} {NO_SUPPORT}")


def _diagnosis(cohort: Cohort, who: Bools) -> str:
    """Why these subjects have no chance of treatment in a window, and what to do."""
    if not who.any() or who.all():
        return _NOBODY_LIKE_THEM
    words, outlying = what_sets_apart(cohort.covariates, who)
    repair = "Correct the value, transform the covariate, or leave them out."
    named = f"It concerns {subjects(list(cohort.ids[who]))}"
    return " ".join([words, repair if outlying else _NOBODY_LIKE_THEM, named]).strip()
