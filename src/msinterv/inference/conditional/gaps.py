"""Kinds of subject in which nobody has followed a strategy, as conditions that new patients meet.

It rests on counts, as `engine/checks/positivity.py` does, but keeps kinds of any size: a rare kind
hardly moves the cohort's estimate, and is all that matters to a patient who is of it.
"""

import itertools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats
from msinterv.inference.conditional.conditions import Bins, Condition, all_hold, cut_between
from msinterv.inference.conditional.outcomes import PseudoOutcomes

# A kind whose followers have all had the event is not missed: their weights still add up to it.
STOOD_FOR = 0.9
# A small kind can have no follower by chance, but not where this many were to be expected.
_BEYOND_CHANCE = 7.0
_HEAVY = 0.95


@attrs.frozen
class Gap:
    """The subjects who meet all the `conditions`. A `structural` gap is too large to be chance."""

    conditions: tuple[Condition, ...]
    structural: bool


def gaps_in(
    outcomes: PseudoOutcomes, bins: Sequence[Bins], strategy: int, imputations: int
) -> list[Gap]:
    """By one covariate or two. `outcomes` are those of all the `imputations`, stacked."""
    at_risk, cases = outcomes.at_risk[:, strategy], outcomes.cases
    if not at_risk.any():
        return []
    # Summed over a kind: how far its weights fall short, and the followers that would fill the gap.
    # Followers run out by chance where each stands for many, so these are taken to be heavy ones.
    weight = cases * outcomes.weight[:, strategy]
    short = STOOD_FOR * cases - weight
    expected = (cases - weight) / np.quantile(weight[at_risk], _HEAVY) / imputations
    found = []
    for each in bins:
        for condition, members in _empty(each, outcomes.codes, at_risk, short):
            found.append(Gap((condition,), bool(expected[members].sum() >= _BEYOND_CHANCE)))
    for first, second in itertools.combinations(bins, 2):
        found += _empty_pairs(first, second, outcomes.codes, at_risk, expected, short, found)
    return found


def in_gaps(gaps: Sequence[Gap], codes: Floats) -> Bools:
    """`(subjects,)`: who is in a structural gap."""
    found = np.zeros(len(codes), dtype=bool)
    for each in gaps:
        if each.structural:
            found |= all_hold(each.conditions, codes)
    return found


def _empty(
    bins: Bins, codes: Floats, at_risk: Bools, short: Floats
) -> Iterator[tuple[Condition, Bools]]:
    """One covariate's levels, tails and stretches that have no follower, with their subjects."""
    values, column = codes[:, bins.column], bins.column
    if bins.of_level is not None:
        counts = np.bincount(values[at_risk].astype(np.intp), minlength=bins.of_level.size)
        tried = [Condition(column, frozenset([int(code)])) for code in np.flatnonzero(counts == 0)]
    else:
        followed, tried = values[at_risk], []
        first, last = followed.min(), followed.max()
        if (below := values[values < first]).size:
            tried.append(Condition(column, high=cut_between(below.max(), first)))
        if (above := values[values > last]).size:
            tried.append(Condition(column, low=cut_between(last, above.min())))
        filled = np.flatnonzero(np.bincount(bins.of_subject[at_risk]))
        for before, after in itertools.pairwise(filled):
            between = (before < np.arange(bins.count)) & (np.arange(bins.count) < after)
            if between.any() and between[bins.of_subject].mean() * followed.size >= _BEYOND_CHANCE:
                tried.append(bins.condition(between))
    for condition in tried:
        if short[members := condition.holds(codes)].sum() > 0:
            yield condition, members


def _sets(bins: Bins) -> Bools:
    """`(sets, bins)`: each level of a category, and the tails of whatever has an order."""
    tails = [bins.lower_tails(), ~bins.lower_tails()] * bins.ordered
    return np.vstack(tails + [np.eye(bins.count, dtype=bool)] * (bins.of_level is not None))


def _empty_pairs(
    first: Bins,
    second: Bins,
    codes: Floats,
    at_risk: Bools,
    expected: Floats,
    short: Floats,
    known: Sequence[Gap],
) -> list[Gap]:
    """The largest kinds by two covariates that have no follower, beyond those that are `known`."""
    rows, columns = _sets(first), _sets(second)
    cell = first.of_subject * second.count + second.of_subject

    def summed(values: Floats | Bools) -> Floats:
        table = np.bincount(cell, values, first.count * second.count).astype(float)
        return rows @ table.reshape(first.count, second.count) @ columns.T

    empty, found = summed(at_risk) == 0, list[Gap]()
    # So many are tried that chance has to be ruled out more firmly.
    least = _BEYOND_CHANCE + np.log(max(empty.size, 1)) / 2
    if not (empty := empty & (summed(expected) >= least)).any():
        return found
    empty &= summed(short) > 0
    unexplained = expected * ~in_gaps(known, codes)
    while (sizes := summed(unexplained) * empty).max() >= least:
        row, column = np.unravel_index(sizes.argmax(), sizes.shape)
        found.append(Gap((first.condition(rows[row]), second.condition(columns[column])), True))
        unexplained = unexplained * ~in_gaps(found[-1:], codes)
    return found
