"""Kinds of subject that have no followers left. It rests on counts, so no learner can hide it."""

import math
from collections.abc import Iterable, Iterator

import attrs
import numpy as np

from msinterv._util.arrays import Bools
from msinterv.contracts.transform import declares
from msinterv.engine.checks.followers import Followers
from msinterv.engine.checks.kinds import Kind
from msinterv.engine.checks.wording import when

# A kind whose followers have all had the event is not missed: their weights still add up to it.
_MISSED_OF_KIND = 0.1
# So much of the cohort is worth a warning. Models extrapolate well enough into a covariate's last
# few values, but not to a level of its own: that counts once it passes half a standard error.
_MISSED_OF_COHORT, _HALF_AN_ERROR = 0.02, 0.25
# A small kind can run out by chance, but not where this many were to be expected.
_BEYOND_CHANCE = 7.0
_LARGE_LEVEL = 0.05
_KINDS_NAMED = 3


@attrs.frozen(eq=False, kw_only=True)
class Gap:
    """A kind of subject with no follower at risk at the `affected` times, `(times,)`.

    `lost_at` is when the last who could have followed was censored, or infinity if they were not.
    """

    words: str
    members: Bools
    affected: Bools
    missed: float
    lost_at: float


def gaps(followers: Followers, kinds: Iterable[Kind]) -> list[Gap]:
    """The kinds of subject that have no follower left at risk, the largest first."""
    few = next(followers.in_blocks())
    to_the_end = few.rows[few.at_risk.all(axis=1)]
    if not (kinds := [kind for kind in kinds if not kind.members[to_the_end].any()]):
        return []
    at_risk, cases, subjects = followers.at_risk, followers.cases, followers.rows.size
    # With nobody at risk at all, no kind stands out.
    counts = at_risk.sum(axis=0) * ~followers.over
    if not counts.any():
        return []
    throughout = followers.rows[at_risk[:, counts > 0].all(axis=1)]
    least_of_level = min(_MISSED_OF_COHORT, _HALF_AN_ERROR / math.sqrt(subjects))
    found = []
    for kind in kinds:
        if kind.members[throughout].any():
            continue
        members = kind.members[followers.rows]
        shares = cases[members] / cases.sum()
        whole = followers.target[members].sum()
        missed = whole - shares @ followers.weight[members]
        notable = counts * (members.mean() if followers.tilt is None else whole) >= _BEYOND_CHANCE
        notable |= kind.is_level & (missed >= _LARGE_LEVEL) & (counts > 0)
        affected = notable & ~at_risk[members].any(axis=0)
        least = least_of_level if kind.is_level else _MISSED_OF_COHORT
        affected &= missed > max(_MISSED_OF_KIND * whole, least)
        if affected.any():
            found.append(
                Gap(
                    words=kind.words,
                    members=members,
                    affected=affected,
                    missed=float(missed[affected].max()),
                    lost_at=_lost_at(followers, members),
                )
            )
    return sorted(found, key=lambda each: -each.missed)


def _lost_at(followers: Followers, members: Bools) -> float:
    strategy, cohort = followers.strategy, followers.analysis.cohort
    ends, censored = followers.last_seen[members], followers.censored[members]
    if declares(strategy.at(cohort.model.initial), "never_treats") and cohort.model.treatment:
        sojourns, rows = cohort.sojourns[cohort.model.initial], followers.rows[members]
        ends, censored = sojourns.exit[rows], sojourns.target[rows] < 0
    return float(ends.max()) if censored[ends == ends.max()].any() else math.inf


def lost_to_censoring(followers: Followers, kinds: Iterable[Kind]) -> Bools:
    """`(times,)`: whether some kind's censoring survival is 0, whatever the learner makes of it."""
    lost = [gap.affected & (followers.times > gap.lost_at) for gap in gaps(followers, kinds)]
    return np.any([np.zeros(followers.times.size, dtype=bool), *lost], axis=0)


def in_words(followers: Followers, found: Iterable[Gap]) -> Iterator[str]:
    named: list[Gap] = []
    for gap in found:
        if not any(
            (gap.members <= each.members).all() and (gap.affected <= each.affected).all()
            for each in named
        ):
            named.append(gap)
    follows = "has followed it and " * followers.strategy.has_influence_function
    for gap in named[:_KINDS_NAMED]:
        lost = gap.lost_at < followers.times[gap.affected][-1]
        yield (
            f"{when(followers.times, gap.affected)} none of the {gap.members.sum():,} subjects "
            f"with {gap.words} {follows}is still at risk"
            + f" (the last was censored at {gap.lost_at:g})"
            * bool(lost)
        )
    if rest := named[_KINDS_NAMED:]:
        affected = np.any([each.affected for each in rest], axis=0)
        yield f"{when(followers.times, affected)} the same holds of {len(rest)} more"
