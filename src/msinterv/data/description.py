"""The numbers that describe a cohort in a paper: who was in it, and how they were followed."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats
from msinterv.contracts.treatments import NOT_STARTED
from msinterv.data.courses import Courses
from msinterv.data.treatments import Treatments
from msinterv.display.baseline import Categories, Numbers
from msinterv.display.cells import plain
from msinterv.display.changes import AT_TIME_0, START
from msinterv.display.labels import Labels, capitalised

QUARTILES = (0.25, 0.5, 0.75)
_MOST_LEVELS = 20


def quartiles(values: Floats, weights: Floats) -> Floats:
    """`(3,)`, or NaN with no values. With equal weights they are NumPy's and R's default."""
    if not values.size:
        return np.full(3, np.nan)
    if np.ptp(weights) == 0:
        return np.quantile(values, QUARTILES)
    order = np.argsort(values)
    share = np.cumsum(weights[order]) / weights.sum()
    return values[order][share.searchsorted(QUARTILES).clip(max=values.size - 1)]


def potential_follow_up(ends: Floats, censored: Bools, weights: Floats) -> float:
    """The median time to censoring, by the reverse Kaplan-Meier estimate; NaN if not reached."""
    times, position = np.unique(ends, return_inverse=True)
    leaving, lost = (np.bincount(position, each) for each in (weights, weights * censored))
    remaining = np.cumprod(1 - lost / np.cumsum(leaving[::-1])[::-1])
    return float(next(iter(times[remaining <= 0.5 + 1e-9]), np.nan))


def causes(cohort: Courses) -> tuple[str, ...]:
    """The states that end follow-up. Where events recur and nobody enters any, there are none."""
    unused = bool(cohort.recurrences) and (cohort.endings()[1] < 0).all()
    return () if unused else tuple(cohort.model.absorbing)


def _by_time_0(treatments: Treatments | None) -> bool:
    """Whether the baseline table's columns go by the treatment at time 0."""
    return treatments is not None and treatments.column is not None and not treatments.time.all()


def groups(
    cohort: Courses, treatments: Treatments | None, labels: Labels
) -> Iterator[tuple[str, Bools, Hashable]]:
    """The baseline table's columns after the first: a name, the subjects, and their `Flow` key."""
    move = cohort.model.treatment
    if move is None:
        return
    name = labels.treatment or labels.state(move[1])
    without = "Not treated" if name == "treated" else f"Without {name}"
    if treatments is None or treatments.column is None:
        treated = np.isin(np.arange(len(cohort)), cohort.sojourns[move[1]].subject)
        yield from ((capitalised(name), treated, move), (without, ~treated, None))
        return
    at_zero, none = _by_time_0(treatments), treatments.labels.untreated
    first = (treatments.at_time_zero if at_zero else treatments.first_started)(len(cohort))
    for code in sorted(np.unique(first).tolist(), key=lambda each: each == NOT_STARTED):
        label = treatments.labels.label(code)
        name = f"{'On' if at_zero else 'Started on'} {plain(label)}"
        key: Hashable = (AT_TIME_0, None, label) if at_zero else (START, none, label)
        if code == NOT_STARTED:
            # Those who never start are all the subjects less those who do.
            name, key = without, key if at_zero else move
        yield name, first == code, key


def characteristics(
    covariates: pd.DataFrame, weights: Floats, labels: Labels
) -> Iterator[Categories | Numbers]:
    """Each covariate in each column. `weights` is `(columns, subjects)`, and 0 outside a column."""
    for name, column in covariates.items():
        known, label = column.notna().to_numpy(), labels.covariate(name)
        members = list(zip((weights > 0) & known, weights, strict=True))
        missing = np.count_nonzero(weights[:, ~known], axis=1)
        if column.dtype != "category" and not column[known].isin([0, 1]).all():
            values = column.to_numpy()
            summaries = np.transpose([_summary(values[m], own[m]) for m, own in members])
            yield Numbers(label, missing, summaries)
            continue
        codes, levels = _levels(column)
        counts = np.transpose([np.bincount(codes[m], minlength=len(levels)) for m, _ in members])
        totals = np.transpose([np.bincount(codes[m], own[m], len(levels)) for m, own in members])
        shares = totals / np.where(totals.sum(axis=0) > 0, totals.sum(axis=0), np.nan)
        yield Categories(label, missing, levels, counts, shares)


def _summary(values: Floats, weights: Floats) -> Floats:
    """The mean, the standard deviation and the quartiles."""
    mean = np.average(values, weights=weights) if values.size else np.nan
    variance = np.cov(values, aweights=weights) if values.size > 1 else np.nan
    return np.array([mean, np.sqrt(variance), *quartiles(values, weights)])


def _levels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Codes, and their names. Past the commonest levels, the rest are pooled."""
    if column.dtype != "category":
        return column.fillna(0).to_numpy(int), ["no", "yes"]
    codes, names = column.cat.codes.to_numpy(int), list(map(plain, column.cat.categories))
    if len(names) <= _MOST_LEVELS:
        return codes, names
    sizes = np.bincount(codes[codes >= 0], minlength=len(names))
    kept = np.sort(np.argsort(-sizes, kind="stable")[: _MOST_LEVELS - 1])
    position = np.full(len(names), kept.size)
    position[kept] = np.arange(kept.size)
    return position[codes], [*(names[at] for at in kept), f"{len(names) - kept.size:,} others"]
