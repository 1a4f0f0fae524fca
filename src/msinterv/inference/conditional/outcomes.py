"""Influence values as the outcomes of a regression.

Given the baseline covariates, the mean of an uncentred influence value is the strategy's value for
such subjects, up to a product of the working models' errors (Kennedy, 2023).
"""

import zlib
from collections.abc import Iterable, Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.data.domains import Domain, Patients
from msinterv.engine.analysis import last_seen
from msinterv.engine.checks.followers import Followers
from msinterv.engine.fitting.folds import content_rank, unit_rank
from msinterv.errors import DataError
from msinterv.inference.curves import Curve, Linear
from msinterv.inference.influence import Influence
from msinterv.inference.rubin import Pooled, combined

_BY_SUBJECT = ("codes", "cases", "unit", "group", "weight", "at_risk", "had_event")


@attrs.frozen(eq=False, kw_only=True)
class PseudoOutcomes:
    """Some strategies at one report time, in one imputation.

    Attributes
    ----------
    codes
        `(subjects, covariates)`: as `Domain` codes them.
    cases, unit, group, had_event
        `(subjects,)`: the case weight, the independent unit, the subgroup, and whether the subject
        has made a move that the estimand counts.
    values
        `(splits, subjects, strategies)`: the uncentred influence values.
    weight, at_risk
        `(subjects, strategies)`: each one's weight as a follower in the first split, and whether
        they follow and are still under follow-up.
    low, high
        The estimand's range.
    at_stake
        The share of that range which one event takes: for a count, a small one.
    """

    codes: Floats
    cases: Floats
    unit: Ints
    group: Ints
    had_event: Bools
    values: Floats
    weight: Floats
    at_risk: Bools
    low: float
    high: float
    clustered: bool
    at_stake: float = 1.0

    @classmethod
    def of(cls, influence: Influence, names: Sequence[str], at: int, codes: Floats) -> Self:
        analysis, cohort = influence.analysis, influence.analysis.cohort
        weight, had_event = np.zeros((len(cohort), len(names))), np.zeros(len(cohort), dtype=bool)
        present = last_seen(cohort) >= analysis.targets.payoffs.times[at]
        at_risk = np.zeros(weight.shape, dtype=bool)
        for column, name in enumerate(names):
            for group in range(len(analysis.labels)):
                found = influence.found[name][0]
                followers = Followers.of(analysis, influence.strategy(name), found, group)
                rows, blocks = followers.rows, followers.support.subjects
                weight[rows, column] = np.concatenate([each.weight[:, at] for each in blocks])
                had_event[rows] = np.concatenate([each.own.earned[:, at] != 0 for each in blocks])
                # Where the strategy itself ends follow-up, to have followed it is all there is.
                at_risk[rows, column] = present[rows] | followers.over[at]
        splits = zip(*(influence.found[name] for name in names), strict=True)
        return cls(
            codes=codes,
            cases=cohort.weights / cohort.weights.mean(),
            unit=analysis.unit,
            group=analysis.group,
            had_event=had_event,
            values=np.array([np.column_stack([e.influence[:, at] for e in s]) for s in splits]),
            weight=weight,
            at_risk=at_risk & (weight > 0),
            low=float(influence.range.low[at]),
            high=float(influence.range.high[at]),
            clustered=cohort.clusters is not None,
            at_stake=analysis.targets.payoffs.rewards.share_of_one_event(),
        )

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """All the imputations as one table, in which a subject has a row for each."""
        if len(parts) == 1:
            return parts[0]
        arrays: dict[str, Any] = {
            k: np.concatenate([getattr(p, k) for p in parts]) for k in _BY_SUBJECT
        }
        values = np.concatenate([each.mean for each in parts])[None]
        return attrs.evolve(parts[0], **arrays, values=values, clustered=True)

    def __len__(self) -> int:
        return self.cases.size

    @property
    def mean(self) -> Floats:
        """`(subjects, strategies)`: the values, averaged over the splits."""
        return self.values[0] if len(self.values) == 1 else self.values.mean(axis=0)

    @property
    def units(self) -> int:
        return int(np.count_nonzero(np.bincount(self.unit)))

    def take(self, rows: Bools) -> Self:
        if rows.all():
            return self
        arrays = {name: getattr(self, name)[rows] for name in _BY_SUBJECT}
        return attrs.evolve(self, **arrays, values=self.values[:, rows])

    def only(self, *strategies: int) -> Self:
        """These strategies, by their positions."""
        at = list(strategies)
        return attrs.evolve(
            self,
            values=self.values[..., at],
            weight=self.weight[:, at],
            at_risk=self.at_risk[:, at],
        )

    def with_choice(self, choice: Ints) -> Self:
        """With one more strategy, last, which gives each subject the one at position `choice`."""

        def extended(array: Floats | Bools) -> Any:
            chosen = array[..., np.arange(len(self)), choice]
            return np.concatenate([array, chosen[..., None]], axis=-1)

        arrays = {name: extended(getattr(self, name)) for name in ("values", "weight", "at_risk")}
        return attrs.evolve(self, **arrays)


def imputations(influence: Influence) -> Sequence[Influence]:
    """Each imputation's own influence values. A complete cohort is one imputation."""
    return influence.members if isinstance(influence, Pooled) else [influence]


def coded_covariates(
    influence: Influence, names: Sequence[str], few: int = 2
) -> tuple[list[Domain], list[Floats]]:
    """Baseline covariates, and for each imputation their `(subjects, covariates)` codes."""
    tables = [each.analysis.cohort.for_subgroups() for each in imputations(influence)]
    domains = [Domain.of(name, [each[name] for each in tables], few) for name in names]
    return domains, [Patients.read(each, domains).codes for each in tables]


def pseudo_outcomes(
    influence: Influence, names: Sequence[str], at: int, codes: Sequence[Floats]
) -> list[PseudoOutcomes]:
    """For each imputation, at the report time in position `at`."""
    pairs = zip(imputations(influence), codes, strict=True)
    return [PseudoOutcomes.of(each.of_everyone, names, at, theirs) for each, theirs in pairs]


def outcomes_by_trial(
    influence: Influence, names: Sequence[str], at: int, codes: Sequence[Floats]
) -> list[PseudoOutcomes]:
    """`pseudo_outcomes` of the person-trials that the data follow up to the report time."""
    sequence = influence.analysis.cohort.sequence
    assert sequence is not None
    complete = ~sequence.cut_short(influence.times[at])
    if np.unique(sequence.number[complete]).size < 2:
        raise DataError(
            f"Fewer than two trials can be followed to time {influence.times[at]:g}, so there is "
            "no drift to see. Choose an earlier report time."
        )
    if complete.all():
        return pseudo_outcomes(influence, names, at, codes)
    pairs = zip(imputations(influence), codes, strict=True)
    return [PseudoOutcomes.of(e.of_each_trial, names, at, own).take(complete) for e, own in pairs]


def summarised(splits: Iterable[Iterable[Linear]], units: int) -> Curve:
    """One curve from each imputation's splits, as `Influence.summarised` gives it."""
    curves = list(map(Curve.of, splits))
    return curves[0] if len(curves) == 1 else combined(curves, max(units - 1, 1))


def shuffled_units(influence: Influence, seed: int) -> list[Ints]:
    """For each imputation, `(subjects,)`: the place of their unit in one random order.

    The order is not balanced on the outcome, as the folds of cross-fitting are. That would make
    those who are held out depend on the others.
    """
    first, *others = (each.analysis for each in imputations(influence))
    rank = content_rank(first.cohort)
    lowest = unit_rank(rank, first.unit)
    in_order, paths = np.argsort(lowest), np.zeros(rank.size, dtype="<i8")
    for sojourns in first.cohort.sojourns.values():
        paths[rank[sojourns.subject]] += sojourns.target + 2
    # The ranks go by follow-up time. With the seed alone, every cohort of one size would hold out
    # the same ranks, and so err in the same direction.
    rng = np.random.default_rng([seed, zlib.crc32(paths[lowest[in_order]].tobytes())])
    place = np.empty_like(in_order)
    place[in_order] = rng.permutation(place.size)
    found, ends = [place[first.unit]], last_seen(first.cohort)
    for each in others:
        rows = pd.Index(first.cohort.ids).get_indexer(each.cohort.ids)
        rows = rows if (rows >= 0).all() else np.arange(rows.size)
        if rows.size != ends.size or not np.allclose(ends[rows], last_seen(each.cohort)):
            raise DataError(
                "The imputations' subjects cannot be matched, so the same ones cannot be held out "
                "of each. Read every imputed cohort with the same id= column."
            )
        found.append(found[0][rows])
    return found
