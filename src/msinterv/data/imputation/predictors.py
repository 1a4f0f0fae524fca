"""What a missing covariate is predicted from: the other covariates, and all that happened later.

An imputation that ignored treatment or the outcome would weaken the covariate's ties to them, and
so bring back part of the confounding that the covariate is there to remove.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints, ratio
from msinterv.contracts.treatments import NOT_STARTED
from msinterv.data.cohort import Cohort
from msinterv.data.courses import Sojourns
from msinterv.data.history import History
from msinterv.data.treatments import Treatments

# A category with more levels enters by the target's mean in each level, as clusters do.
MOST_LEVELS = 50
# Such a mean is drawn toward the overall one, as by this many more subjects.
_PRIOR_SUBJECTS = 5.0
# Only the commonest moves are used: with many treatments, most are too rare to tell anything.
_MOST_MOVES = 20


def encoded(column: pd.Series) -> Floats:
    """`(subjects, columns)`: the number, or an indicator for each of the commonest levels."""
    if column.dtype != "category":
        return column.to_numpy(float)[:, None]
    codes = column.cat.codes.to_numpy()
    counts = np.bincount(codes[codes >= 0], minlength=len(column.cat.categories))
    return (codes[:, None] == np.argsort(-counts, kind="stable")[:MOST_LEVELS]).astype(float)


def standardised(columns: list[Floats], subjects: int) -> Floats:
    """These `(subjects, columns)` side by side, without those that are constant."""
    matrix = np.hstack([np.empty((subjects, 0)), *columns])
    matrix = matrix[:, np.ptp(matrix, axis=0) > 1e-12 * np.abs(matrix).max(axis=0, initial=0.0)]
    return (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)


def among_the_others(target: Floats, known: Bools, groups: Ints) -> Floats:
    """`(subjects, columns)`: the centred `target`'s mean among the rest of each one's group."""
    centred = np.where(known[:, None], target - target[known].mean(axis=0), 0.0)
    sums = np.column_stack([np.bincount(groups, each) for each in centred.T])
    others = np.bincount(groups, known)[groups] - known
    return (sums[groups] - centred) / (others + _PRIOR_SUBJECTS)[:, None]


def from_follow_up(cohort: Cohort, complete: Floats) -> list[Floats]:
    """For each transition and each censoring: whether it happened, and the hazard run until then.

    Under proportional hazards these two carry what follow-up says of a covariate (White and
    Royston 2009). `complete` is `(subjects, columns)`: the covariates that nobody lacks.
    """
    found = [np.log(cohort.weights)[:, None]]
    if cohort.treatments is not None:
        found += _from_treatments(cohort, cohort.treatments)
    if cohort.history is not None:
        found += _from_history(cohort.history)
    for sojourns in cohort.sojourns.values():
        for target in np.unique(sojourns.target):
            happened = sojourns.target == target
            hazard = _adjusted(
                _nelson_aalen(sojourns, happened), happened, complete[sojourns.subject]
            )
            found.append(np.zeros((len(cohort), 3)))
            found[-1][sojourns.subject] = np.column_stack([happened, hazard, np.log1p(hazard)])
    return found


def _from_treatments(cohort: Cohort, treatments: Treatments) -> Iterator[Floats]:
    """The first treatment; and for each later move, its count and the time at risk of it."""
    size, subject, origin = len(cohort), treatments.subject, treatments.origin
    at_zero, started = treatments.at_time_zero(size), treatments.first_started(size)
    for first in [at_zero, *[started] * bool((started != at_zero).any())]:
        yield (first[:, None] == np.unique(first)[1:]).astype(float)
    ends = np.zeros(size)
    for sojourns in cohort.sojourns.values():
        ends[sojourns.subject] = np.maximum(ends[sojourns.subject], sojourns.exit)
    is_last = np.diff(subject, append=size) > 0
    held = np.where(is_last, ends[subject], np.roll(treatments.time, -1)) - treatments.time
    counts = {move: n for move, n in treatments.counts().items() if move[0] != NOT_STARTED}
    moves = sorted(counts, key=counts.__getitem__, reverse=True)[:_MOST_MOVES]
    amounts = [(origin == one) & (treatments.code == other) for one, other in moves]
    amounts += [held * (treatments.code == code) for code in sorted({one for one, _ in moves})]
    for each in amounts:
        yield np.bincount(subject, each, size).astype(float)[:, None]


def _from_history(history: History) -> Iterator[Floats]:
    """The first value of each covariate that changes, and the mean of its values."""
    first = history.first_rows()
    rows = np.diff(first, append=history.subject.size)[:, None]
    for name in history.values:
        values = encoded(history.values[name])
        yield from (values[first], np.add.reduceat(values, first) / rows)


def _nelson_aalen(sojourns: Sojourns, happened: Bools) -> Floats:
    """`(stays,)`: the hazard from each entry to its exit, both included."""
    times, events = np.unique(sojourns.exit[happened], return_counts=True)
    entered = np.sort(sojourns.entry).searchsorted(times, "right")
    total = np.append(
        0.0, np.cumsum(events / (entered - np.sort(sojourns.exit).searchsorted(times)))
    )
    return (
        total[times.searchsorted(sojourns.exit, "right")]
        - total[times.searchsorted(sojourns.entry)]
    )


def _adjusted(hazard: Floats, happened: Bools, covariates: Floats) -> Floats:
    """The hazard times each subject's relative risk, from a Poisson regression."""
    if not covariates.size or happened.sum() < 2 * covariates.shape[1]:
        return hazard
    from sklearn.linear_model import PoissonRegressor

    model = PoissonRegressor(alpha=1 / hazard.sum(), solver="newton-cholesky")
    model.fit(covariates, ratio(happened.astype(float), hazard, 0.0), sample_weight=hazard)
    return hazard * model.predict(covariates)
