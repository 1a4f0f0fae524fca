"""Conditions on covariates, and the bins from which a search draws them."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.text import in_a_row, shown
from msinterv.data.domains import Domain

MOST_BINS = 48
_LEVELS_NAMED = 6


@attrs.frozen
class Condition:
    """The covariate in `column` is one of `levels`, or else is over `low` and at most `high`."""

    column: int
    levels: frozenset[int] | None = None
    low: float = -np.inf
    high: float = np.inf

    def holds(self, codes: Floats) -> Bools:
        """For `(subjects, covariates)`. It is false where the value is missing."""
        values = codes[:, self.column]
        if self.levels is not None:
            return np.isin(values, list(self.levels))
        return (self.low < values) & (values <= self.high)

    def __and__(self, other: Self) -> Self:
        if self.levels is not None and other.levels is not None:
            return attrs.evolve(self, levels=self.levels & other.levels)
        return attrs.evolve(self, low=max(self.low, other.low), high=min(self.high, other.high))

    def values(self, domain: Domain, most: int | None = _LEVELS_NAMED) -> str:
        """As in "over 60" or "I or II", with at `most` so many levels named."""
        if self.levels is None:
            over = [f"over {shown(self.low)}"] * (self.low > -np.inf)
            return " and ".join(over + [f"at most {shown(self.high)}"] * (self.high < np.inf))
        names = [str(domain.levels[code]) for code in sorted(self.levels)]
        if most is not None and len(names) > most:
            names[most - 1 :] = [f"{len(names) - most + 1} others"]
        return in_a_row(names, "or")


def all_hold(conditions: Iterable[Condition], codes: Floats) -> Bools:
    found = np.ones(len(codes), dtype=bool)
    for each in conditions:
        found &= each.holds(codes)
    return found


def in_words(
    conditions: Iterable[Condition],
    domains: Sequence[Domain],
    label: Callable[[str], str],
    most: int | None = _LEVELS_NAMED,
) -> str:
    """As in "age is over 60 and stage is I or II", with each covariate once."""
    merged: dict[int, Condition] = {}
    for each in conditions:
        merged[each.column] = merged.get(each.column, each) & each
    return " and ".join(
        f"{label(domains[at].name)} is {each.values(domains[at], most)}"
        for at, each in merged.items()
    )


@attrs.frozen(eq=False, kw_only=True)
class Bins:
    """One covariate in at most `MOST_BINS` bins.

    Attributes
    ----------
    of_subject
        `(subjects,)`: each one's bin.
    edges
        `(bins + 1,)` for a number: a bin is over one edge and at most the next.
    of_level
        `(levels,)` for a category: each level's bin.
    """

    column: int
    count: int
    ordered: bool
    of_subject: Ints
    edges: Floats | None = None
    of_level: Ints | None = None

    @classmethod
    def of(cls, codes: Floats, column: int, domain: Domain) -> Self:
        values = codes[:, column]
        if not domain.levels:
            cuts = _round_cuts(values)
            return cls(
                column=column,
                count=cuts.size + 1,
                ordered=True,
                of_subject=np.searchsorted(cuts, values),
                edges=np.concatenate([[-np.inf], cuts, [np.inf]]),
            )
        levels, count = len(domain.levels), min(len(domain.levels), MOST_BINS)
        of_level, own = np.arange(levels) * count // levels, values.astype(np.intp)
        if levels > count and not domain.ordered:
            # The rarest share the last bin.
            by_size = np.argsort(-np.bincount(own, minlength=levels), kind="stable")
            of_level[by_size] = np.minimum(np.arange(levels), count - 1)
        return cls(
            column=column,
            count=count,
            ordered=domain.ordered,
            of_subject=of_level[own],
            of_level=of_level,
        )

    def lower_tails(self) -> Bools:
        """`(bins - 1, bins)`: the first bin, the first two, and so on."""
        return np.tri(self.count - 1, self.count, dtype=bool)

    def condition(self, chosen: Bools) -> Condition:
        """To be in one of the `chosen` bins, `(bins,)`. A number's are next to each other."""
        if self.edges is not None:
            first, last = np.flatnonzero(chosen)[[0, -1]]
            return Condition(
                self.column, None, float(self.edges[first]), float(self.edges[last + 1])
            )
        return Condition(self.column, frozenset(np.flatnonzero(chosen[self.of_level]).tolist()))


def _round_cuts(values: Floats) -> Floats:
    """Near quantiles, each with as few digits as keep it there: a rule is exactly as printed."""
    ordered = np.sort(values)
    distinct = ordered[np.append(True, np.diff(ordered) > 0)]
    if distinct.size <= MOST_BINS:
        return np.array([cut_between(*each) for each in itertools.pairwise(distinct)])
    shares = (np.arange(1, MOST_BINS)[:, None] + [-0.4, 0.4]) / MOST_BINS
    cuts = np.unique([_roundest(*each) for each in ordered[(shares * values.size).astype(int)]])
    return cuts[cuts < ordered[-1]]


def cut_between(value: float, next_value: float) -> float:
    """A round number that `value` is at most, and that the `next_value` is over."""
    return _roundest(value, value + (next_value - value) / 2)


def _roundest(low: float, high: float) -> float:
    """The number from `low` to `high` that has the fewest digits."""
    if low <= 0 <= high:
        return 0.0
    for digits in range(1, 11):
        if low <= (found := float(f"{(low + high) / 2:.{digits}g}")) <= high:
            return found
    return float(low)
