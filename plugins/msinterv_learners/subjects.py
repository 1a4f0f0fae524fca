"""What belongs to a subject, whether their stay is one row or is split into many."""

import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Floats
from msinterv_learners.columns import ENTRY


def has_entry_time(stays: msi.Stays) -> bool:
    """Whether any of the cohort enters the state after time 0, at a time of their own.

    Nobody does in the first state, nor after a treatment that is given at baseline or never.
    """
    if not stays.split:
        return stays.delayed_entry
    return bool(entry_column(stays.covariates if stays.everyone is None else stays.everyone).any())


def entry_column(covariates: pd.DataFrame) -> Floats:
    """`(rows,)`: when the subjects of split rows entered the state, which is 0 for the first."""
    if ENTRY in covariates:
        return covariates[ENTRY].to_numpy(dtype=float)
    return np.zeros(len(covariates))


def entry_times(stays: msi.Stays) -> Floats:
    """`(rows,)`: when each row's subject entered the state."""
    return entry_column(stays.covariates) if stays.split else stays.entry


def subject_shares(stays: msi.Stays) -> Floats:
    """`(rows,)`: each row's share of its subject's time at risk, so that a subject counts once.

    The subjects of a cluster cannot be told apart. They are counted by their first rows, and
    share the cluster's time.
    """
    if not stays.split:
        return np.ones(len(stays))
    group = stays.groups
    if not 0 <= group.min(initial=0) <= group.max(initial=0) < 10 * group.size:
        group = pd.factorize(group)[0]
    since = stays.entry - entry_times(stays)
    least = np.full(group.max(initial=0) + 1, np.inf)
    np.minimum.at(least, group, since)
    subjects = np.bincount(group[since == least[group]])
    length = stays.exit - stays.entry + stays.resolution * ~stays.preempted
    if not (totals := np.bincount(group, length))[subjects > 0].all():
        length[(totals == 0)[group]] = 1.0
        totals = np.bincount(group, length)
    length *= (subjects / np.where(totals > 0, totals, 1.0)).take(group)
    return length


def count_subjects(stays: msi.Stays) -> int:
    """How many subjects the rows belong to."""
    return round(subject_shares(stays).sum())
