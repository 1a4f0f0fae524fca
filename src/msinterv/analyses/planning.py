"""Settling, before anything is fitted, what an analysis is to do."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from msinterv._util.options import whole_number
from msinterv.analyses import arguments
from msinterv.contracts import registry
from msinterv.contracts.estimand import Estimand
from msinterv.contracts.frailty import Frailty
from msinterv.contracts.regressor import Regressor
from msinterv.data.cohort import Cohort
from msinterv.engine.analysis import Analysis, Targets, at_baseline, rewards_for
from msinterv.engine.checks import before_fitting
from msinterv.engine.checks.history import check_regressor, refuse_what_nobody_did
from msinterv.engine.checks.limits import refuse_if_too_large
from msinterv.engine.checks.unfollowed import refuse_what_nobody_was_followed_in
from msinterv.engine.fitting.folds import split
from msinterv.engine.fitting.learners import LearnerChoice, Learners, choose_regressor
from msinterv.engine.history.population import EVERYONE, codes_of
from msinterv.engine.history.scope import (
    labels_of,
    refuse_resampling,
    refuse_what_is_out_of_scope,
    with_engine,
)
from msinterv.engine.probe import refuse_forced_treatment
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.strategy import Choice, Strategy, parse_strategies
from msinterv.engine.timegrid.spacing import choose_grid, observed_times
from msinterv.errors import DataError, MsintervWarning

_DEFAULT_FOLDS = 5


@attrs.frozen(eq=False, kw_only=True)
class Options:
    """The arguments of `estimate` that a plan depends on, apart from the cohort."""

    interventions: Mapping[str, Choice]
    times: ArrayLike
    estimand: Estimand | str
    outcome: str | int | None
    by: str | None
    population: Hashable
    learners: LearnerChoice | None
    regressor: object
    folds: int | None
    repeats: int
    grid: str | int
    frailty: Frailty | None
    max_weight: float | None
    bootstrap: int
    seed: int
    n_jobs: int | None
    progress: bool | None


@attrs.frozen(eq=False)
class Plan:
    """The `analysis` to run, its `settings` as a result shows them, and the `warnings` so far."""

    analysis: Analysis
    settings: Mapping[str, Any]
    warnings: Sequence[MsintervWarning]


def make_plan(cohort: Cohort, options: Options) -> Plan:
    """Settle each strategy's engine, the learners, the folds and the grid, or refuse."""
    if options.population != EVERYONE:
        codes_of(options.population, cohort)
        cohort = attrs.evolve(cohort, needs_rows=True)
    model, baseline = cohort.model, at_baseline(cohort)

    interventions = arguments.interventions(options.interventions, cohort)
    parsed = parse_strategies(interventions, model, labels_of(cohort))
    learners, regressor = Learners.of(options.learners, cohort), choose_regressor(options.regressor)
    strategies = [with_engine(each, cohort) for each in parsed]
    refuse_what_is_out_of_scope(cohort, strategies, options.frailty is not None)
    if along_history := [each for each in strategies if each.along_history]:
        refuse_what_nobody_did(cohort, along_history)
        check_regressor(regressor, cohort)
    folds = _folds(options, learners, regressor if along_history else None)

    observed = distinct, counts = observed_times(cohort)
    asked, times = arguments.report_times(options.times, cohort, distinct)
    estimand = registry.resolve("estimand", Estimand, options.estimand)
    outcome = None if options.outcome is None else model.outcome(options.outcome)
    rewards = rewards_for(estimand, cohort, outcome, times)
    group, labels = arguments.subgroups(cohort, options.by)

    strategies, warnings = before_fitting.adapt_to_data(baseline, strategies, distinct[-1])
    strategies = [_checked_again(each, cohort, options) for each in strategies]
    warnings += before_fitting.about_times(cohort, times, distinct[-1])
    grid = choose_grid(baseline, observed, strategies, times, options.grid)
    refuse_if_too_large(len(cohort), grid, times.size, len(strategies) * options.repeats)
    tied = distinct[counts > 1]
    refuse_forced_treatment(strategies, np.unique(grid.times), tied, baseline.covariates)

    analysis = Analysis(
        cohort=cohort,
        at_baseline=baseline,
        targets=Targets(
            payoffs=Payoffs.of(model, grid, rewards, times),
            strategies=strategies,
            frailty=arguments.frailty(options.frailty, cohort),
            max_weight=arguments.max_weight(options.max_weight),
            population=options.population,
        ),
        learner_for=learners.for_role,
        regressor=regressor,
        splits=split(cohort, folds, options.repeats, options.seed),
        unit=np.arange(len(cohort)) if cohort.clusters is None else cohort.clusters,
        by=options.by,
        group=group,
        labels=labels,
        grid=options.grid,
        bootstrap=options.bootstrap,
        seed=options.seed,
        n_jobs=options.n_jobs,
        progress=options.progress,
    )
    refuse_what_nobody_was_followed_in(analysis)
    refuse_resampling(cohort, strategies)
    settings = {
        "times": asked.tolist(),
        "estimand": estimand,
        "outcome": outcome,
        "grid": options.grid,
        "bootstrap": options.bootstrap,
        "by": options.by,
        "folds": folds,
        "repeats": options.repeats,
        "frailty": options.frailty,
        "max_weight": options.max_weight,
    }
    if along_history:
        settings["regressor"] = regressor
    if options.population != EVERYONE:
        settings["population"] = options.population
    return Plan(analysis, settings, warnings)


def _checked_again(strategy: Strategy, cohort: Cohort, options: Options) -> Strategy:
    """A plugin's `for_data` may have returned a kind of intervention that needs another engine."""
    if strategy.as_asked is None:
        return strategy
    strategy = with_engine(strategy, cohort)
    refuse_what_is_out_of_scope(cohort, [strategy], options.frailty is not None)
    return strategy


def _folds(options: Options, learners: Learners, regressor: Regressor | None) -> int:
    """The number of folds. `regressor` is None if no strategy has value regressions."""
    folds = options.folds
    if folds is None:
        used = [*learners.at_baseline]
        if regressor is not None:
            used += learners.given.values()
        adaptive = any(each.needs_cross_fitting for each in used)
        adaptive |= regressor is not None and regressor.needs_cross_fitting
        folds = _DEFAULT_FOLDS if adaptive else 1
    folds = whole_number("folds", folds, 1)
    if whole_number("repeats", options.repeats, 1) > 1 and folds == 1:
        raise DataError("repeats= repeats the split into folds, so it needs folds= of 2 or more.")
    return folds
