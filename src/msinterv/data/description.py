"""The numbers that describe a cohort in a paper: who was in it, and how they were followed."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats
from msinterv.display.baseline import Categories, Numbers
from msinterv.display.cells import plain
from msinterv.display.labels import Labels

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


def characteristics(
    covariates: pd.DataFrame, weights: Floats, columns: Mapping[str, Bools], labels: Labels
) -> Iterator[Categories | Numbers]:
    """Each covariate among the subjects of each of the table's `columns`."""
    for name, column in covariates.items():
        known, label = column.notna().to_numpy(), labels.covariate(name)
        members = [each & known for each in columns.values()]
        missing = np.array([np.count_nonzero(each & ~known) for each in columns.values()])
        if column.dtype != "category" and not column[known].isin([0, 1]).all():
            values = column.to_numpy()
            summaries = np.transpose([_summary(values[m], weights[m]) for m in members])
            yield Numbers(label, missing, summaries)
            continue
        codes, levels = _levels(column)
        counts, totals = (
            np.transpose([np.bincount(codes[m], each[m], len(levels)) for m in members])
            for each in (np.ones(codes.size), weights)
        )
        shares = totals / np.where(totals.sum(axis=0) > 0, totals.sum(axis=0), np.nan)
        yield Categories(label, missing, levels, counts.astype(int), shares)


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
