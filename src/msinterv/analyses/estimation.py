"""`estimate`: from a cohort and some interventions to a result."""

from collections.abc import Hashable, Mapping
from typing import Literal

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msinterv._util.frames import arrays_of
from msinterv._util.options import confidence_level, one_of, whole_number
from msinterv.analyses import arguments
from msinterv.analyses.pooling import impute_and_pool
from msinterv.contracts import registry
from msinterv.contracts.estimand import Estimand
from msinterv.contracts.frailty import Frailty
from msinterv.data.cohort import Cohort
from msinterv.engine.analysis import Analysis, Targets, at_baseline, rewards_for
from msinterv.engine.bootstrap import resampled_estimates
from msinterv.engine.checks import cautions, question
from msinterv.engine.checks.current_balance import about_current_balance
from msinterv.engine.checks.estimates import about_estimates
from msinterv.engine.checks.findings import as_warnings
from msinterv.engine.checks.history import about_history, check_regressor, refuse_what_nobody_did
from msinterv.engine.checks.limits import refuse_if_too_large
from msinterv.engine.checks.ties import about_alternatives
from msinterv.engine.checks.unfollowed import refuse_what_nobody_was_followed_in
from msinterv.engine.evaluation import evaluate
from msinterv.engine.fitting.folds import split
from msinterv.engine.fitting.learners import LearnerChoice, Learners, choose_regressor
from msinterv.engine.fitting.working_models import fit_working_models, learners_by_role
from msinterv.engine.history.population import EVERYONE, codes_of
from msinterv.engine.history.roles import GIVEN_BASELINE
from msinterv.engine.history.scope import (
    along_history,
    always_on_rows,
    labels_of,
    refuse_what_is_out_of_scope,
)
from msinterv.engine.probe import refuse_forced_treatment
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.strategy import Choice, parse_strategies
from msinterv.engine.timegrid.spacing import choose_grid, observed_times
from msinterv.errors import DataError, SupportWarning, warn
from msinterv.inference.influence import Influence
from msinterv.inference.intervals import INTERVALS
from msinterv.results.estimates import Interval
from msinterv.results.result import Result

_DEFAULT_FOLDS = 5


def estimate(
    cohort: Cohort,
    interventions: Mapping[str, Choice],
    times: ArrayLike,
    *,
    estimand: Estimand | str = "risk",
    outcome: str | int | None = None,
    by: str | None = None,
    population: Hashable = EVERYONE,
    learners: LearnerChoice | None = None,
    regressor: object = "glm",
    folds: int | None = None,
    repeats: int = 1,
    grid: Literal["auto", "exact"] | int = "auto",
    frailty: Frailty | None = None,
    max_weight: float | None = None,
    level: float = 0.95,
    interval: Interval = "score",
    bootstrap: int = 200,
    imputations: int = 20,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Estimate what would have happened under each intervention, by each time.

    The working models are fitted once, and shared by every intervention, time and subgroup.

    Parameters
    ----------
    cohort
        The data.
    interventions
        A name for each intervention. In a general model, each is a strategy:
        `{(origin, target): intervention}`, with at most one exit of each state. In the same way,
        `{("A", "none"): rule}` acts on a change of treatment after time zero.
    times
        The report times, in the data's unit. A `Timedelta` counts as days.
    estimand
        A registered name, such as "risk", "survival" or "rmst", or an `Estimand`.
    outcome
        The cause, state or recurring event of interest. A risk needs it if there are several
        causes.
    by
        A covariate. The estimates are then made within each of its values at time zero.
    population
        Over whom the risk is averaged: "all", those "treated" at time zero, those who then get a
        treatment with this label, or the "overlap" of those who could get any of them.
    learners
        One learner for every working model, by name or as an object, or a dict from roles or
        transitions to learners. Its key "default" covers the rest. By default they are Cox models,
        and logistic ones for the first treatment, for decisions at visits, and in periods with
        `treatment=` or with covariates that change.
    regressor
        What fits the value regressions, where covariates change or a strategy is a rule such as
        `TreatBy`: a registered name, a `Regressor` or a scikit-learn regressor.
    folds
        The folds of cross-fitting; 1 is none. By default 5 if any model is data-adaptive, else 1.
    repeats
        How often to split into folds. The median is reported, and the spread between the splits
        is added to its variance.
    grid
        "exact" makes every distinct time a step. A number asks for about that many cells.
        "auto" is exact if there are few distinct times, and bounded otherwise.
    frailty
        An unmeasured variable to correct for, at an assumed strength.
    max_weight
        Scale down the correction of any subject whose weight passes this. By default only
        extreme held-out weights are scaled down, with a warning; infinity leaves those too.
    level, interval
        The confidence level, and the kind of interval. "score" also holds when events are few,
        "transformed" is symmetric on a scale that keeps it in range, and "wald" is the estimate
        plus or minus a multiple of its standard error.
    bootstrap
        The number of resamples, used only if an intervention has no influence function.
    imputations
        How often to impute and analyse a cohort that was read with `missing="impute"` and has gaps.
        The answer is then a `PooledResult`.
    seed
        Decides the folds, the learners' own randomness, the resamples, imputations and bands.
    n_jobs
        The number of joblib workers, or -1 for all. By default large jobs use every core. It does
        not change the numbers.
    progress
        Whether to show a progress bar. By default, on long runs in a terminal or a notebook.

    References
    ----------
    Martinussen, Knudsen and Rytgaard, "Debiased inference for stochastic treatment interventions
    with survival outcomes".
    """
    given = dict(locals())
    if not isinstance(cohort, Cohort):
        raise DataError(
            f"estimate needs a Cohort, not a {type(cohort).__name__}. Build one with "
            "Cohort.from_frame, from_intervals, from_transitions or from_wide."
        )
    model = cohort.model
    level, seed = confidence_level(level), whole_number("seed", seed, 0)
    one_of("interval", interval, INTERVALS)
    whole_number("bootstrap", bootstrap, 2)
    imputations = whole_number("imputations", imputations, 2)
    if any(pd.isna(each).any() for each in arrays_of(cohort.covariates).values()):
        del given["cohort"]
        given["progress"] = False
        return impute_and_pool(
            lambda complete: estimate(complete, **given),
            *(cohort, imputations, seed, progress),
        )
    if population != EVERYONE:
        codes_of(population, cohort)
        cohort = attrs.evolve(cohort, needs_rows=True)
    interventions = arguments.interventions(interventions, cohort)
    strategies = parse_strategies(interventions, model, labels_of(cohort))
    choices = Learners.of(learners, cohort)
    chosen = choices.for_transitions(GIVEN_BASELINE * always_on_rows(cohort))
    regression = choose_regressor(regressor)
    if follows := bool(along_history(cohort, strategies)):
        refuse_what_is_out_of_scope(cohort, strategies, frailty is not None)
        refuse_what_nobody_did(cohort, strategies)
        check_regressor(regression, cohort)
    if folds is None:
        adaptive = any(each.needs_cross_fitting for each in chosen.values())
        adaptive |= follows and regression.needs_cross_fitting
        adaptive |= follows and any(each.needs_cross_fitting for each in choices.given.values())
        folds = _DEFAULT_FOLDS if adaptive else 1
    folds = whole_number("folds", folds, 1)
    if whole_number("repeats", repeats, 1) > 1 and folds == 1:
        raise DataError("repeats= repeats the split into folds, so it needs folds= of 2 or more.")
    observed = observed_times(cohort)
    asked, used = arguments.report_times(times, cohort, observed[0])
    estimand = registry.resolve("estimand", Estimand, estimand)
    state = None if outcome is None else model.outcome(outcome)
    rewards = rewards_for(estimand, cohort, state, used)
    group, labels = arguments.subgroups(cohort, by)
    as_asked, end = strategies, observed[0][-1]
    strategies, told = question.put_to_data(at_baseline(cohort), strategies, end)
    told += question.about_times(cohort, used, end)
    steps = choose_grid(at_baseline(cohort), observed, strategies, used, grid)
    refuse_if_too_large(len(cohort), steps, used.size, len(strategies) * repeats)
    refuse_forced_treatment(
        strategies,
        np.unique(steps.times),
        observed[0][observed[1] > 1],
        at_baseline(cohort).covariates,
    )

    analysis = Analysis(
        cohort=cohort,
        targets=Targets(
            payoffs=Payoffs.of(model, steps, rewards, used),
            strategies=strategies,
            frailty=arguments.frailty(frailty, cohort),
            max_weight=arguments.max_weight(max_weight),
            population=population,
        ),
        learners=chosen,
        splits=split(cohort, folds, repeats, seed),
        unit=np.arange(len(cohort)) if cohort.clusters is None else cohort.clusters,
        group=group,
        labels=labels,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        regressor=regression,
        learner_for=choices.for_role,
        grid=grid,
        bootstrap=bootstrap,
    )
    refuse_what_nobody_was_followed_in(analysis)
    fits = fit_working_models(analysis)
    found, incidents = evaluate(analysis, fits)
    if (possible := question.as_the_fits_allow(strategies, as_asked, incidents)) != strategies:
        strategies, targets = possible, attrs.evolve(analysis.targets, strategies=possible)
        analysis = attrs.evolve(analysis, targets=targets)
        found, incidents = evaluate(analysis, fits)
    told += as_warnings(cautions.about_forced_treatment(analysis, found, incidents))
    told += as_warnings(cautions.about_grid(steps, strategies, used[-1]))
    told += as_warnings(about_alternatives(analysis))
    told += cautions.about_fits(analysis, fits, incidents)
    told += about_history(analysis, fits, incidents)
    resamples = None
    if not all(each.has_influence_function for each in strategies):
        resamples = resampled_estimates(analysis)
        told += _about_resamples(len(resamples), bootstrap)
    told = [each.reworded(cohort.labels.worded) for each in told]
    told += about_estimates(analysis, fits, found, resamples, by)
    told += about_current_balance(analysis, fits, tuple(told))
    for warning in told:
        warn(warning)
    settings = {"times": asked.tolist(), "estimand": estimand, "outcome": state, "grid": grid}
    roles = learners_by_role(analysis, fits)
    settings |= {"bootstrap": bootstrap, "by": by, "learners": roles, "folds": folds}
    settings |= {"repeats": repeats, "frailty": frailty, "max_weight": max_weight}
    settings |= {"regressor": regression} if follows else {}
    settings |= {"population": population} if population != EVERYONE else {}
    settings |= {"level": level, "interval": interval, "seed": seed}
    influence = Influence(analysis=analysis, fits=fits, found=found, resamples=resamples)
    return Result.of(influence, settings, tuple(told))


def _about_resamples(kept: int, drawn: int) -> list[SupportWarning]:
    problem = (
        f"{drawn - kept} of {drawn} bootstrap resamples gave no estimate, because they lack a "
        "subgroup or anyone treated in a window."
    )
    if kept < max(drawn / 2, 2):
        raise DataError(f"{problem} Widen the window, or merge the small subgroups.")
    gist = "Some intervals may be too narrow, because a strategy or a subgroup has few subjects."
    return [SupportWarning(f"{problem} The intervals rest on the others.", gist=gist)] * (
        kept < drawn
    )
