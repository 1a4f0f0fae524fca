"""What the user must be told of an analysis, before it is fitted and after."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from msinterv._util.arrays import Floats
from msinterv.contracts.transform import NO_SUPPORT, is_plain_tilt, parts
from msinterv.data.cohort import Cohort
from msinterv.engine.analysis import Analysis
from msinterv.engine.evaluation import Evaluated
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.strategy import Strategy
from msinterv.engine.tallies import Incidents, Support
from msinterv.engine.timegrid.grid import Grid
from msinterv.engine.timegrid.spacing import later_windows
from msinterv.errors import (
    DataError,
    MsintervWarning,
    PluginError,
    SupportWarning,
    WorkingModelWarning,
)

FEW_AT_RISK = 10
HEAVY_SHARE = 0.1
LOW_CENSORING_SURVIVAL = 0.05
FEW_CLUSTERS = 20
_TIMES_NAMED = 6


def about_data(cohort: Cohort, strategies: Sequence[Strategy], end: float) -> list[MsintervWarning]:
    """Each intervention's own check of the data. It raises if they cannot answer."""
    found: list[MsintervWarning] = []
    for strategy in strategies:
        for state, (target, change) in strategy.changes.items():
            visits = cohort.visits[state]
            treated = visits.target == cohort.model.exits(state).index(target)
            waits = np.where(treated, visits.exit - visits.entry, np.nan)
            covariates = cohort.covariates
            if visits.subject.size < len(cohort):
                covariates = covariates.take(visits.subject).reset_index(drop=True)
            where = repr(strategy.name) + ("" if cohort.model.treatment else f", in {state!r}")
            try:
                cautions = change.check_data(waits, end - visits.entry.min(initial=end), covariates)
            except DataError as error:
                raise DataError(f"{where}: {error}") from None
            found += [SupportWarning(f"{where}: {caution}") for caution in cautions]
    return found


def about_grid(
    grid: Grid, strategies: Sequence[Strategy], last: float
) -> Iterator[MsintervWarning]:
    widths = np.diff(grid.ends, prepend=0.0)[grid.pooled & (grid.ends <= last)]
    shortest = min((each[-1] - each[-2] for each in later_windows(strategies)), default=np.inf)
    if widths.size and shortest < 2 * np.median(widths):
        yield SupportWarning(
            f"A window of length {shortest:g} in a later state is short against the grid's steps "
            f"of about {np.median(widths):.3g}, which blurs its ends. Give grid= a larger number, "
            'or "exact".'
        )


def about_fits(analysis: Analysis, fits: Fits, incidents: Incidents) -> Iterator[MsintervWarning]:
    notes = dict.fromkeys(
        (role, note)
        for role, _, hazard in fits.named(analysis.cohort)
        for note in (hazard.notes or ([] if hazard.converged else ["It did not converge."]))
    )
    for role, note in notes:
        yield WorkingModelWarning(f"The working model {role!r}: {note}")
    for role, count in (+incidents.softened).items():
        yield WorkingModelWarning(
            f"The working model {role!r} is certain of a transition that {count} stay(s) outlive, "
            "which would give them an infinite weight. For those stays, the step was given a "
            "probability of one half. It happens where a fold or a state has very few at risk."
        )
    if analysis.cohort.clusters is not None and (count := analysis.unit.max() + 1) < FEW_CLUSTERS:
        yield SupportWarning(
            f"There are only {count} clusters. With so few, cluster-robust standard errors tend "
            "to be too small."
        )


def about_forced_treatment(analysis: Analysis, incidents: Incidents) -> Iterator[MsintervWarning]:
    """Raise or warn where a strategy treats although the fitted hazard of treatment is 0."""
    strategies = {each.name: each for each in analysis.targets.strategies}
    for (name, state), count in (+incidents.forced).items():
        change = strategies[name].at(state)
        problem = (
            f"The intervention {type(change).__name__} in {name!r} treats {count} of "
            f"{incidents.stays[name, state]} stays in {state!r} at a time when their fitted "
            "hazard of treatment is 0."
        )
        repair = (
            "A fold, a stratum or an entry time has nobody treated in the window: widen the "
            "window, or use fewer strata or folds=1."
        )
        if state != analysis.cohort.model.initial and 2 * count <= incidents.stays[name, state]:
            yield SupportWarning(f"{problem} They are treated at the window's end. {repair}")
        elif change and any(
            is_plain_tilt(each) for each, _ in parts(change, analysis.cohort.covariates)
        ):
            raise DataError(f"{problem} {repair}")
        else:
            raise PluginError(f"{problem} {NO_SUPPORT}")


def about_support(
    analysis: Analysis, found: Mapping[str, Sequence[Evaluated]], by: str | None
) -> Iterator[MsintervWarning]:
    for strategy in analysis.targets.strategies:
        if not strategy.has_influence_function:
            continue
        for group, (label, total) in enumerate(
            zip(analysis.labels, analysis.group_weights(), strict=True)
        ):
            support = found[strategy.name][0].support[group]
            who = repr(strategy.name) + ("" if by is None else f" where {by} is {label!r}")
            times = analysis.targets.payoffs.times
            if problems := "; ".join(_thin(strategy, support, total, times)):
                yield SupportWarning(f"Thin support for {who}: {problems}. See diagnostics().")
            if np.ptp(analysis.unit[analysis.group == group]) == 0:
                yield SupportWarning(
                    f"{who} has no standard error, because it rests on one subject or one cluster."
                )
            if support.truncated.any():
                yield SupportWarning(
                    f"For {who}, the weights of {support.truncated[-1]} subject(s) were truncated "
                    f"at {analysis.targets.max_weight:g} by time {times[-1]:g}. That trades "
                    "variance for bias."
                )


def _thin(strategy: Strategy, support: Support, total: float, times: Floats) -> Iterator[str]:
    change = strategy.at(strategy.model.initial)
    never = strategy.model.treatment and change and change.never_treats
    few = np.flatnonzero(support.at_risk < FEW_AT_RISK).tolist()
    for at in few if len(few) <= _TIMES_NAMED else (few[0], few[-1]):
        count = support.at_risk[at]
        subjects, remain = ("subject", "remains") if count == 1 else ("subjects", "remain")
        who = f"untreated {subjects}" if never else f"{subjects} who followed it"
        yield f"at time {times[at]:g} {f'only {count}' if count else 'no'} {who} {remain} at risk"
    if len(few) > _TIMES_NAMED:
        yield f"fewer than {FEW_AT_RISK} remain at {len(few) - 2} report times between"
    for at in np.flatnonzero(support.heaviest > HEAVY_SHARE * total)[-1:]:
        share = support.heaviest[at] / total
        yield f"at time {times[at]:g} one subject stands for {share:.0%} of the cohort"
    for at in np.flatnonzero(support.inverse_censoring * LOW_CENSORING_SURVIVAL > 1)[-1:]:
        lowest = 1 / support.inverse_censoring[at]
        yield f"by time {times[at]:g} the censoring survival falls to {lowest:.2g}"
