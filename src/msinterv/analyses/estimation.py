"""`estimate`: from a cohort and some interventions to a result."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import attrs
import pandas as pd
from numpy.typing import ArrayLike

from msinterv._util import parallel
from msinterv._util.compiled import explain_any_wait
from msinterv._util.frames import arrays_of
from msinterv._util.options import confidence_level, one_of, whole_number
from msinterv.analyses.planning import Options, Plan, make_plan
from msinterv.analyses.pooling import impute_and_pool
from msinterv.contracts.estimand import Estimand
from msinterv.contracts.frailty import Frailty
from msinterv.data.cohort import Cohort
from msinterv.engine.bootstrap import resampled_estimates
from msinterv.engine.checks.after_fitting import about_analysis, about_estimates, about_resamples
from msinterv.engine.checks.current_balance import about_current_balance
from msinterv.engine.evaluation import evaluate_with_fallback
from msinterv.engine.fitting.learners import LearnerChoice
from msinterv.engine.fitting.working_models import fit_working_models, learners_by_role
from msinterv.engine.history.population import EVERYONE
from msinterv.engine.strategy import Choice
from msinterv.errors import DataError, warn
from msinterv.inference.influence import Influence
from msinterv.inference.intervals import INTERVALS
from msinterv.results.estimates import Interval
from msinterv.results.result import Result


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
    if not isinstance(cohort, Cohort):
        raise DataError(
            f"estimate needs a Cohort, not a {type(cohort).__name__}. Build one with "
            "Cohort.from_frame, from_intervals, from_transitions or from_wide."
        )
    level, seed = confidence_level(level), whole_number("seed", seed, 0)
    one_of("interval", interval, INTERVALS)
    whole_number("bootstrap", bootstrap, 2)
    imputations = whole_number("imputations", imputations, 2)
    options = Options(
        interventions=interventions,
        times=times,
        estimand=estimand,
        outcome=outcome,
        by=by,
        population=population,
        learners=learners,
        regressor=regressor,
        folds=folds,
        repeats=repeats,
        grid=grid,
        frailty=frailty,
        max_weight=max_weight,
        bootstrap=bootstrap,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    intervals = {"level": level, "interval": interval, "seed": seed}
    if not any(pd.isna(each).any() for each in arrays_of(cohort.covariates).values()):
        return _analyse(cohort, options, intervals)
    quietly = attrs.evolve(options, progress=False)
    return impute_and_pool(
        lambda complete: _analyse(complete, quietly, intervals), cohort, imputations, options
    )


def _analyse(cohort: Cohort, options: Options, intervals: Mapping[str, Any]) -> Result:
    """Analyse one cohort that has no missing covariates, and give its warnings."""
    plan = make_plan(cohort, options)
    explain_any_wait()
    # Each step limits BLAS for itself, which costs nothing once the limit is already held.
    with parallel.single_threaded_blas():
        result = _carry_out(plan, intervals)
    for warning in result.warnings:
        warn(warning)
    return result


def _carry_out(plan: Plan, intervals: Mapping[str, Any]) -> Result:
    fits = fit_working_models(plan.analysis)
    analysis, found, counts = evaluate_with_fallback(plan.analysis, fits)
    warnings = [*plan.warnings, *about_analysis(analysis, fits, found, counts)]

    resamples = None
    if not all(each.has_influence_function for each in analysis.targets.strategies):
        resamples = resampled_estimates(analysis)
        warnings += about_resamples(len(resamples), analysis.bootstrap)

    warnings = [each.reworded(analysis.cohort.labels.worded) for each in warnings]
    warnings += about_estimates(analysis, fits, found, resamples)
    warnings += about_current_balance(analysis, fits, tuple(warnings))

    influence = Influence(analysis=analysis, fits=fits, found=found, resamples=resamples)
    settings = {**plan.settings, "learners": learners_by_role(analysis, fits), **intervals}
    return Result.of(influence, settings, tuple(warnings))
