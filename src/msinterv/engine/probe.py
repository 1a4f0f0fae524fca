"""Learning about a transform by trying it on made-up curves."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.frames import copied_rows
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.protocol import Regimen
from msinterv.contracts.transform import (
    NO_SUPPORT,
    checked_transform,
    declares,
    is_plain_rule,
    is_plain_tilt,
    parts,
)
from msinterv.engine.strategy import Strategy
from msinterv.errors import PluginError

_SUBJECTS = 8
_MOST_TIMES = 20_000
_MOST_BREAKS = 64


def _unknown(change: Intervention) -> bool:
    """Whether only its `transform` says what it does."""
    traits = "never_treats", "is_natural_course"
    known = is_plain_tilt(change) or is_plain_rule(change)
    known |= type(change).transform is Regimen.transform
    return not known and not any(declares(change, each) for each in traits)


def _some_subjects(covariates: pd.DataFrame) -> pd.DataFrame:
    """A few subjects from across each covariate's range, whatever the order of the rows."""
    if not covariates.shape[1]:
        return covariates.iloc[:1]
    ranks = np.linspace(0, len(covariates) - 1, _SUBJECTS).astype(int)
    ordered = covariates.sort_values(list(covariates.columns[:3]), kind="stable")
    return copied_rows(ordered, ranks)


def tried_out(
    change: Intervention, times: Floats, covariates: pd.DataFrame, treated: Bools | None = None
) -> tuple[Floats, Floats] | None:
    """A made-up G and its G̃, `(subjects, times)`, for a few subjects; or None if it cannot be had.

    G drops at each of the times, or only where `treated` is true.
    """
    if not len(covariates):
        return None
    subjects = _some_subjects(covariates)
    drops = np.ones(times.size) if treated is None else treated.astype(float)
    curve = np.tile(np.exp(-np.cumsum(drops) / times.size), (len(subjects), 1))
    try:
        with np.errstate(all="ignore"):
            return curve, checked_transform(change, curve, times, subjects)
    except PluginError:
        # A window of one time is empty on a made-up curve. The real curves are checked.
        return None


def refuse_forced_treatment(
    strategies: Sequence[Strategy], times: Floats, tied: Floats, covariates: pd.DataFrame
) -> None:
    """Raise if a transform treats at times that its input gives no probability.

    On a bounded grid every cell has some, so the real curves would not show it. Each time is paired
    with one just before it, and a made-up curve drops at one of the two. The `tied` times have real
    probability, so the curve always drops there.
    """
    wholes = [change for each in strategies for _, change in each.changes.values()]
    paired = np.repeat(times, 2)[1:]
    paired[1::2] -= 1e-3 * np.diff(times)
    on_time = np.arange(paired.size) % 2 == 0
    for change, rows in (part for whole in wholes for part in parts(whole, covariates)):
        if not change.has_influence_function or not _unknown(change):
            continue
        for drops in (on_time, ~on_time | np.isin(paired, tied)):
            if (tried := tried_out(change, paired, covariates.iloc[rows], drops)) is None:
                continue
            forced = -np.diff(tried[1], prepend=1.0).min(axis=0) * ~drops
            if forced.max() > 1e-9:
                raise PluginError(
                    f"The intervention {type(change).__name__} starts treatment near time "
                    f"{paired[forced.argmax()]:.4g} even if nobody is treated then. {NO_SUPPORT}"
                )


def undeclared_breaks(
    strategies: Sequence[Strategy], points: Floats, covariates: pd.DataFrame
) -> list[Ints]:
    """For each transform that names no `grid_times`, the points at which its effect jumps."""
    found = []
    for change in (each.at(each.model.initial) for each in strategies):
        if change is None or not _unknown(change) or len(change.grid_times()):
            continue
        if any(is_plain_rule(part) for part, _ in parts(change, covariates)):
            continue
        subjects = _some_subjects(covariates)
        tried = np.unique(np.linspace(0, points.size - 1, _MOST_TIMES).astype(np.intp))
        jumps = _jumps(change, points[tried], subjects)
        if tried.size < points.size:
            between = [np.arange(tried[jump - 1], tried[jump]) for jump in jumps]
            tried = np.unique(np.concatenate([tried, *between]))
            jumps = _jumps(change, points[tried], subjects)
        found.append(tried[jumps])
    return found


def _jumps(change: Intervention, times: Floats, subjects: pd.DataFrame) -> Ints:
    curve = np.tile(1 - np.arange(1, times.size + 1) / (2 * times.size), (len(subjects), 1))
    treated = -np.diff(checked_transform(change, curve, times, subjects), prepend=1.0)
    bend = np.abs(np.diff(treated, prepend=treated[:, :1]))
    around = np.minimum(np.roll(bend, 1, axis=1), np.roll(bend, -1, axis=1))
    large = bend > 0.05 * treated.max(axis=1, keepdims=True) + 1e-13
    return np.flatnonzero((large & (bend > 10 * around)).any(axis=0))[:_MOST_BREAKS]
