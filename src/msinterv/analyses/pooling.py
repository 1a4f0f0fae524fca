"""One result from several imputations of the missing covariates: anyone's, or the library's."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from msinterv._util import parallel
from msinterv._util.collecting import collected_warnings
from msinterv.analyses.planning import Options
from msinterv.data.cohort import Cohort, missing_table
from msinterv.data.imputation.chained import imputed
from msinterv.engine.along_history import suits_all_cores
from msinterv.errors import DataError, DataWarning, MsintervWarning, warn
from msinterv.results.pooled import PooledResult
from msinterv.results.result import Result

# What must be the same for two results to estimate one quantity, and to be shown in one way.
_QUESTION: dict[str, Callable[[Result], object]] = {
    "model": lambda result: result.cohort.model,
    "interventions": lambda result: dict(result.interventions),
    "times": lambda result: result.times.tolist(),
    "estimand": lambda result: (result.label, result.settings["outcome"]),
    "subgroups": lambda result: (result.by, list(result.influence.analysis.labels)),
    "population": lambda result: result.influence.analysis.targets.population,
    "frailty": lambda result: result.settings["frailty"],
    "level": lambda result: result.level,
    "interval": lambda result: result.interval,
}


def pool(results: Iterable[Result]) -> PooledResult:
    """Combine one analysis of each imputed cohort, by Rubin's rules.

    The imputations may come from anywhere, such as mice or miceforest. They should be drawn given
    the treatment and the outcome. `missing` counts the values that differ between them.

    References
    ----------
    Rubin (1987), Multiple Imputation for Nonresponse in Surveys. Barnard and Rubin (1999),
    Small-sample degrees of freedom with multiple imputation, Biometrika 86.
    """
    given = _checked(results)
    cohorts = [each.cohort for each in given]
    if all(_same_subjects(cohorts[0], each) for each in cohorts):
        missing = missing_table(_differences(cohorts))
        problem = (
            "The cohorts have the same baseline covariates, so these may not be imputations."
            * (missing.empty and all(each.history is None for each in cohorts))
        )
    else:
        missing = missing_table(pd.DataFrame())
        problem = (
            "The cohorts differ in their subjects or their follow-up. Rubin's rules are for "
            "imputations of one cohort, and do not combine separate studies."
        )
    own = (DataWarning(problem),) if problem else ()
    for warning in own:
        warn(warning)
    return PooledResult.from_imputations(given, cohorts[0], missing, own)


def impute_and_pool(
    analyse: Callable[[Cohort], Result], cohort: Cohort, imputations: int, options: Options
) -> PooledResult:
    """`analyse` each imputation, and give each of their warnings once."""
    with collected_warnings() as raised:
        results = []
        for result, theirs in parallel.run(
            _with_warnings,
            ((analyse, each) for each in imputed(cohort, imputations, options.seed)),
            total=imputations,
            label="Imputations",
            n_jobs=options.n_jobs,
            progress=options.progress,
            large=suits_all_cores(cohort),
        ):
            results.append(result)
            raised += theirs
    # Whatever else was raised on the way, such as an imputation model that did not converge.
    others = sorted({str(each) for each in raised if not isinstance(each, MsintervWarning)})
    own = tuple(DataWarning(f"While imputing and analysing: {each}") for each in others)
    result = PooledResult.from_imputations(results, cohort, cohort.missing(), own)
    for warning in result.warnings:
        warn(warning)
    return result


def _with_warnings(
    analyse: Callable[[Cohort], Result], cohort: Cohort
) -> tuple[Result, list[Warning]]:
    with collected_warnings() as raised:
        return analyse(cohort), raised


def _checked(results: object) -> list[Result]:
    given: list[Any] = list(results) if isinstance(results, Iterable) else [results]
    for each in given:
        if isinstance(each, PooledResult):
            raise DataError("One of these results is pooled already. Pool its .imputations.")
        if not isinstance(each, Result):
            raise DataError(
                f"pool needs results of estimate, and got a {type(each).__name__}. Pool those "
                "first, and then take contrasts of the pooled result."
            )
    if len(given) < 2:
        raise DataError(f"pool needs the results of at least 2 imputations, not {len(given)}.")
    for what, of in _QUESTION.items():
        for number, each in enumerate(given, start=1):
            if of(each) != of(given[0]):
                raise DataError(
                    f"Result {number} differs from the first in its {what}: {of(each)} against "
                    f"{of(given[0])}. Run the same analysis on every imputation."
                )
    return given


def _same_subjects(first: Cohort, other: Cohort) -> bool:
    """Whether they have the same follow-up, in any order of subjects and under any ids."""

    def sorted_times(cohort: Cohort) -> Iterator[np.ndarray]:
        return (np.sort(sojourns.exit) for sojourns in cohort.sojourns.values())

    return all(
        mine.shape == theirs.shape and np.allclose(mine, theirs)
        for mine, theirs in zip(sorted_times(first), sorted_times(other), strict=True)
    )


def _differences(cohorts: list[Cohort]) -> pd.DataFrame:
    """`(subjects, covariates)`: whether the cohorts differ there. Rows go by id, if they can."""
    first, *others = (each.covariates.set_axis(each.ids).astype(object) for each in cohorts)
    found = pd.DataFrame(False, first.index, first.columns)
    for frame in others:
        by_id = frame.index.isin(first.index).all()
        aligned = frame.reindex(first.index) if by_id else frame.set_axis(first.index)
        found |= aligned.reindex(columns=first.columns) != first
    return found
