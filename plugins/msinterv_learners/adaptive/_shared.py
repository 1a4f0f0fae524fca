"""What the modules here share: types, quantiles and folds."""

from collections.abc import Iterator, Mapping
from typing import Protocol

import attrs
import numpy as np
import pandas as pd

import msinterv as msi
from msinterv_learners.arrays import Bools, Floats, Ints
from msinterv_learners.library_warnings import Report
from msinterv_learners.subjects import entry_times


class Multiplier(Protocol):
    """What multiplies the starting hazard."""

    def predict(self, features: Floats, cells: Ints) -> Floats:
        """Its log, `(subjects, cells)`.

        `features` is `(features, subjects)`. `cells`, `(3, cells)`, has each cell's interval on the
        three time axes.
        """


@attrs.frozen(eq=False, kw_only=True)
class Boosted:
    """A multiplier, stopped early on held-out rows. The default is no multiplier.

    Attributes
    ----------
    gain
        The best round's held-out log-likelihood less the start's.
    stopped
        Whether that had stopped rising.
    details
        More rows for the summary.
    report
        What a user's regressor said of its fits.
    """

    multiplier: Multiplier | None = None
    rounds: int = 0
    gain: float = 0.0
    stopped: bool = True
    details: Mapping[str, float] = attrs.field(factory=dict)
    report: Report = attrs.field(factory=Report)


def as_learner(choice: object) -> msi.Learner:
    """The learner that a registered name, or the learner itself, stands for."""
    if isinstance(choice, str):
        return msi.get_learner(choice)
    if not isinstance(choice, msi.Learner):
        raise msi.DataError(
            f"{choice!r} is no learner. Pass a registered name, or an instance of msinterv.Learner."
        )
    return choice


def quantiles(values: Floats, parts: int) -> Floats:
    """The distinct observed values that end each of `parts` equal shares of `values`."""
    ends = np.ceil(np.arange(1, parts + 1) * values.size / parts).astype(np.intp) - 1
    return np.unique(np.sort(values)[ends])


def _ranks(values: Floats | Ints | Bools) -> Ints:
    return np.unique(values, return_inverse=True)[1]


def _sort_keys(stays: msi.Stays, *, grouped: bool) -> Iterator[Floats | Ints | Bools]:
    """`(stays,)` each: what tells stays apart, the most telling first."""
    yield from (stays.exit, entry_times(stays), stays.preempted, stays.weights)
    for name in stays.covariates.columns[::-1]:
        column = stays.covariates[name]
        if not isinstance(column.dtype, pd.CategoricalDtype):
            yield column.to_numpy()
        elif grouped:
            # A group is known by how many of its stays have each level.
            levels = len(column.dtype.categories)
            yield from (column.array.codes == code for code in range(levels - 1, 0, -1))
        else:
            yield column.array.codes


def split_groups(stays: msi.Stays, folds: int, rng: np.random.Generator) -> Ints:
    """Each stay's fold, `(stays,)`, with groups kept whole.

    Groups are sorted by their events, then their exit times and so on, and dealt out a few at a
    time. So the events are spread evenly over the folds, and the order of the rows is irrelevant.
    """
    group = _ranks(stays.groups)
    events, owner = np.bincount(group, stays.event), group
    if stays.split:
        # A group's last row stands for it, so that it does not matter where the others are cut.
        latest = np.full(events.size, -np.inf)
        np.maximum.at(latest, group, stays.entry)
        last = stays.entry == latest[group]
        stays, owner = stays.take(last), group[last]
    rank, grouped = events.astype(np.intp), owner.size > events.size
    for values in _sort_keys(stays, grouped=grouped):
        if values.min() == values.max():
            continue
        # Sums of ranks are exact, and the same in any unit.
        key = np.bincount(owner, _ranks(values)).astype(np.intp)
        rank = _ranks(rank * rank.size + (_ranks(key) if grouped else key))
        if rank.max() == rank.size - 1:
            break
    order = np.argsort(rank * rank.size + np.arange(rank.size))[::-1]
    hands = np.tile(np.arange(folds), (-(-order.size // folds), 1))
    fold = np.empty(order.size, dtype=np.intp)
    fold[order] = rng.permuted(hands, axis=1).ravel()[: order.size]
    return fold[group]


def groups_with_events(stays: msi.Stays) -> int:
    """How many independent units have an event."""
    return pd.unique(stays.groups[stays.event]).size
