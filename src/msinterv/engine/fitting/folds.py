"""Splitting subjects into folds for cross-fitting."""

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats, Ints
from msinterv.data.cohort import Cohort
from msinterv.errors import DataError


def _paths(cohort: Cohort) -> tuple[list[Ints], list[Floats]]:
    """For each state, `(subjects,)`: how the stay in it ends (-2 with no stay), and when."""
    targets, exits = [], []
    for sojourns in cohort.sojourns.values():
        targets.append(np.full(len(cohort), -2, dtype=np.intp))
        targets[-1][sojourns.subject] = sojourns.target
        exits.append(np.zeros(len(cohort)))
        exits[-1][sojourns.subject] = sojourns.exit
    return targets, exits


def content_rank(cohort: Cohort, paths: tuple[list[Ints], list[Floats]] | None = None) -> Ints:
    """`(subjects,)`: each subject's place in an order that the order of the rows cannot change."""
    targets, exits = paths or _paths(cohort)
    covariates = [
        column.array.codes if isinstance(column.dtype, pd.CategoricalDtype) else column.to_numpy()
        for _, column in cohort.covariates.items()
    ]
    # Each key costs a sort, so only those whose times tie are sorted by the others.
    order = np.lexsort(exits)
    same = np.all([np.diff(each[order]) == 0 for each in exits], axis=0)
    tied = np.append(same, False) | np.append(False, same)
    rows, keys = order[tied], [cohort.weights, *covariates, *targets, *exits]
    order[tied] = rows[np.lexsort([each[rows] for each in keys])]
    rank = np.empty(len(cohort), dtype=np.intp)
    rank[order] = np.arange(len(cohort))
    return rank


def unit_rank(rank: Ints, unit: Ints) -> Ints:
    """`(units,)`: the lowest `content_rank` in each subject or cluster."""
    first = np.full(unit.max() + 1, rank.size)
    np.minimum.at(first, unit, rank)
    return first


def split(cohort: Cohort, folds: int, repeats: int, seed: int) -> list[Ints]:
    """For each repeat, `(subjects,)`: a fold for each subject.

    The folds are balanced on the path taken, and so on who was treated and who had the event. A
    cluster stays whole.
    """
    if folds == 1:
        return [np.zeros(len(cohort), dtype=np.intp)]
    paths = targets, _ = _paths(cohort)
    unit = np.arange(len(cohort)) if cohort.clusters is None else cohort.clusters
    units = int(unit.max()) + 1
    if units < folds:
        kind = "subjects" if cohort.clusters is None else "clusters"
        raise DataError(f"{units} {kind} cannot be split into {folds} folds. Use fewer folds.")
    in_order = np.argsort(unit_rank(content_rank(cohort, paths), unit))
    traits = [
        np.bincount(unit, ends == target, units)
        for ends in reversed(targets)
        for target in range(ends.max(), -1, -1)
    ]
    traits.append(np.bincount(unit, minlength=units).astype(float))
    splits = []
    for repeat in range(repeats):
        draws = np.empty(units)
        draws[in_order] = np.random.default_rng([seed, repeat]).random(units)
        fold = np.empty(units, dtype=np.intp)
        fold[np.lexsort([draws, *traits])] = np.arange(units) % folds
        splits.append(fold[unit])
    return splits
