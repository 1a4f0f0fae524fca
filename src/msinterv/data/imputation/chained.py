"""Chained equations: each incomplete covariate is drawn in turn, given the latest of the others."""

from collections.abc import Iterator
from typing import cast

import attrs
import numpy as np
import pandas as pd

from msinterv._util import parallel
from msinterv._util.arrays import Floats, Ints
from msinterv.data.cohort import Cohort
from msinterv.data.imputation import draws, predictors

_ROUNDS = 10


def imputed(cohort: Cohort, count: int, seed: int) -> Iterator[Cohort]:
    """`count` complete cohorts. The first few are the same whatever the count."""
    if (sequence := cohort.sequence) is not None:
        # A person has the same baseline values in all of their trials.
        persons = imputed(cast(Cohort, sequence.persons), count, seed)
        trials = (cast(Cohort, sequence.again(each)) for each in persons)
        yield from (attrs.evolve(each, labels=cohort.labels) for each in trials)
        return
    with parallel.single_threaded_blas():
        chain = _Chain(cohort)
    for number in range(count):
        with parallel.single_threaded_blas():
            covariates = chain.run(np.random.default_rng([seed, number, len(cohort)]))
        yield attrs.evolve(cohort, covariates=covariates)


def _has_many_levels(column: pd.Series) -> bool:
    return column.dtype == "category" and len(column.cat.categories) > predictors.MOST_LEVELS


class _Chain:
    """A cohort's gaps, and the predictors that are the same in every imputation."""

    def __init__(self, cohort: Cohort) -> None:
        self._frame = frame = cohort.covariates
        self._known = {
            name: frame[name].notna().to_numpy() for name in cohort.missing()["covariate"]
        }
        complete = [frame[name] for name in frame if name not in self._known]
        plain = [predictors.encoded(each) for each in complete if not _has_many_levels(each)]
        others = predictors.standardised(plain, len(frame))
        follow_up = predictors.from_follow_up(cohort, others)
        self._fixed = np.hstack([others, predictors.standardised(follow_up, len(frame))])
        self._groups = [each.cat.codes.to_numpy() for each in filter(_has_many_levels, complete)]
        if cohort.clusters is not None:
            self._groups.append(cohort.clusters)
        self._encoded = {name: predictors.encoded(frame[name]) for name in self._known}

    def run(self, rng: np.random.Generator) -> pd.DataFrame:
        """The covariates with no gaps."""
        # For each covariate, the row whose value each subject has.
        rows = {
            name: np.where(
                known, np.arange(known.size), rng.choice(np.flatnonzero(known), known.size)
            )
            for name, known in self._known.items()
        }
        for _ in range(_ROUNDS if len(rows) > 1 else 1):
            for name, known in self._known.items():
                rows[name][~known] = self._donors(name, self._predictors(name, rows), rng)
        frame = self._frame
        return frame.assign(**{name: frame[name].array[at] for name, at in rows.items()})

    def _predictors(self, name: str, rows: dict[str, Ints]) -> Floats:
        columns = [self._encoded[other][at] for other, at in rows.items() if other != name]
        for groups in self._groups:
            target = self._encoded[name]
            columns.append(predictors.among_the_others(target, self._known[name], groups))
        return np.hstack([self._fixed, predictors.standardised(columns, len(self._frame))])

    def _donors(self, name: str, matrix: Floats, rng: np.random.Generator) -> Ints:
        column, known = self._frame[name], self._known[name]
        levels = column.dtype == "category"
        values = (column.cat.codes if levels else column).to_numpy(float)[known]
        draw = draws.category if levels or np.unique(values).size == 2 else draws.number
        return np.flatnonzero(known)[draw(matrix[known], values, matrix[~known], rng)]
