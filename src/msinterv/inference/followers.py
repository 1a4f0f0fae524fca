"""From the engine's tallies to what a score interval needs to know of the followers."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, ratio
from msinterv._util.frames import copied_rows
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.protocol import Regimen
from msinterv.contracts.rule import Rule
from msinterv.contracts.transform import checked_transform, parts
from msinterv.engine.analysis import Analysis
from msinterv.engine.history.scope import always_on_rows
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.strategy import Strategy
from msinterv.engine.tallies import Support
from msinterv.errors import DataError, PluginError
from msinterv.inference.unseen import Followers, Unseen, alone, coincide, together

# An event at a time drawn evenly from a span takes a share U of it, and adds E(U²)/E(U) of the span
# to the variance for each unit that it adds to the mean.
_TYPICAL_LOSS = 2 / 3
_SUBJECTS_TRIED = 64
# A large cohort goes through a few report times at once, to save memory.
_ELEMENTS_AT_ONCE = 1_000_000


def unseen_of(
    analysis: Analysis,
    strategies: Sequence[Strategy],
    supports: Sequence[Support],
    estimates: Sequence[Floats],
    group: int,
) -> list[Unseen]:
    """For each of some strategies in one group, such that they can be combined."""
    source = group, *(each.name for each in strategies)
    if len(strategies) == 1 and (
        few := _summed(analysis, strategies[0], supports[0], estimates[0])
    ):
        return [alone(*few, source)]
    step, pieces = max(_ELEMENTS_AT_ONCE // len(analysis.cohort), 1), []
    for first in range(0, analysis.targets.payoffs.times.size, step):
        at = slice(first, first + step)
        followers = [
            followers_of(analysis, *each, at)
            for each in zip(strategies, supports, estimates, strict=True)
        ]
        if len(strategies) == 1:
            pieces.append([alone(followers[0], followers[0].sums(followers[0].weight), source)])
            continue
        if (untold := coincide(followers)).any():
            covariates = analysis.cohort.covariates[analysis.group == group]
            alike = [_alike(analysis, strategies[0], each, covariates) for each in strategies[1:]]
            untold &= ~np.all(alike, axis=0)[at]
        pieces.append(together(followers, untold, source))
    return [attrs.evolve(Unseen.joined(each), source=source) for each in zip(*pieces, strict=True)]


def _summed(
    analysis: Analysis, strategy: Strategy, support: Support, estimate: Floats
) -> tuple[Followers, Floats] | None:
    """Followers without their rows, and their `sums`, where the engine's tallies give those."""
    payoffs, known = (
        analysis.targets.payoffs,
        [each.sums for each in support.subjects if each.sums is not None],
    )
    rewards = payoffs.rewards
    if (
        not known
        or rewards.per_time
        or rewards.per_event
        or rewards.while_alive
        or not strategy.has_influence_function
    ):
        return None
    low, high = payoffs.rewards.bounds(payoffs.model, payoffs.times)
    size = sum(each.own.cases.sum() for each in support.subjects)
    per_unit, sums = ratio(np.ones(1), high - low, 0.0), np.sum(known, axis=0)
    weights, share = sums[:2] / [[size], [size**2]], (estimate - low) * per_unit
    outcomes = (sums[2:] / [[size], [size**2]] + weights * (payoffs.at_start - low)) * per_unit
    missing = ((1 - weights[0]).clip(0) * _lacks_followers(support, size)) ** [[1], [2]]
    weights, outcomes, none = weights + missing, outcomes + missing * share, np.empty((0, low.size))
    rest = Followers(weight=none, outcome=none, at_stake=None, estimate=share, width=high - low)
    return rest, np.vstack([weights, weights[1], outcomes])


def _lacks_followers(support: Support, cases: float) -> Bools:
    """`(times,)`: whether weight is missing because no follower is there to carry it.

    Such weight counts as that of one follower whose outcome was not seen. The influence values
    cannot show how far off the working models are for subjects who are not among the followers.
    """
    return (support.at_risk == 0) | support.falls_short(cases)


def followers_of(
    analysis: Analysis, strategy: Strategy, support: Support, estimate: Floats, at: slice
) -> Followers:
    """`at` some report times. The last row is no subject, but any weight for which none is left."""
    payoffs, blocks = analysis.targets.payoffs, support.subjects
    cases, entries = (
        np.concatenate([getattr(b.own, k) for b in blocks]) for k in ("cases", "entries")
    )
    lacking, cases = _lacks_followers(support, cases.sum())[at], cases / cases.sum()
    low, high = (each[at] for each in payoffs.rewards.bounds(payoffs.model, payoffs.times))
    per_unit = ratio(np.ones(1), high - low, 0.0)
    weight, outcome = np.empty((2, low.size, cases.size + 1)).transpose(0, 2, 1)
    np.concatenate([each.weight[:, at] for each in blocks], out=weight[:-1])
    np.concatenate([each.own.earned[:, at] for each in blocks], out=outcome[:-1])
    weight[-1] = outcome[-1] = 0.0
    at_stake = _at_stake(payoffs, payoffs.times[at], entries, weight)
    weight[:-1] *= cases[:, None]
    if payoffs.rewards.while_alive:
        outcome *= payoffs.rewards.scale(payoffs.times[at])
    # A risk needs neither of these passes.
    if (payoffs.at_start[at] != low).any() or (per_unit != 1).any():
        outcome += payoffs.at_start[at] - low
        outcome *= per_unit
    outcome[-1] = share = (estimate[at] - low) * per_unit
    missing = (1 - weight.sum(axis=0)).clip(0)
    if not strategy.has_influence_function:
        # Nobody starts at the very time that it asks for, so it rests on all who start at any time.
        targets = {target for target, _ in strategy.changes.values()}
        moved = np.isfinite(entries[:, [s in targets for s in payoffs.model.transient]]).any(axis=1)
        stand_ins = cases * moved if moved.any() else cases
        weight[:-1] += np.outer(stand_ins / stand_ins.sum(), missing)
    else:
        weight[-1] = missing * lacking
    return Followers(
        weight=weight, outcome=outcome, at_stake=at_stake, estimate=share, width=high - low
    )


def _at_stake(payoffs: Payoffs, times: Floats, entries: Floats, weight: Floats) -> Floats | None:
    """Shaped as `weight`: the share of the range that each one's event would typically take.

    For a risk that is all of it, and for a count one event's part. Someone treated just before the
    report time has little time left to lose at their full weight, but had all of it to lose at a
    weight of 1.
    """
    if payoffs.rewards.per_event and not payoffs.rewards.per_time:
        return np.full_like(weight, payoffs.rewards.share_of_one_event())
    if not payoffs.rewards.per_time:
        return None

    def span(ends: Floats) -> Floats:
        return np.ptp(payoffs.rewards.bounds(payoffs.model, ends), axis=0)

    whole, at_once = span(times), span(np.zeros(1))
    past = np.zeros_like(weight)
    for entry in entries.T:
        spans = span(np.minimum(entry, times[-1]))[:, None]
        np.maximum(past[:-1], spans, out=past[:-1], where=entry[:, None] <= times)
    left = np.maximum(whole - past, (whole - at_once) / np.maximum(weight, 1))
    return ratio(at_once + _TYPICAL_LOSS * left, whole, 1.0)


def _alike(
    analysis: Analysis, first: Strategy, second: Strategy, covariates: pd.DataFrame
) -> Bools:
    """`(times,)`: whether two strategies do the same before each report time, on any data."""
    payoffs = analysis.targets.payoffs
    times = np.union1d(payoffs.grid.times, [0.0, *payoffs.times])
    times = np.union1d(times, (times[1:] + times[:-1]) / 2)
    if covariates.shape[1]:
        covariates = covariates.sort_values(list(covariates.columns))
    rows = np.unique(np.linspace(0, len(covariates) - 1, _SUBJECTS_TRIED).astype(int))
    tried = copied_rows(covariates, rows)
    made_up = np.tile(np.exp(-np.linspace(0, 1, times.size + 1)[1:]), (len(tried), 1))

    def changed(change: Intervention | None) -> Floats:
        if change is None:
            return made_up
        unknown = np.full_like(made_up, np.nan)
        kinds = (Regimen, Rule) if always_on_rows(analysis.cohort) else Regimen
        if change.prevents_stopping or any(
            isinstance(part, kinds) for part in (change, *(p for p, _ in parts(change, tried)))
        ):
            return unknown
        try:
            return checked_transform(change, made_up, times, tried)
        except (DataError, PluginError):
            return unknown

    differ = np.zeros(times.size, dtype=bool)
    for state in first.changes.keys() | second.changes.keys():
        if first.changes.get(state) != second.changes.get(state):
            mine, theirs = changed(first.at(state)), changed(second.at(state))
            exits = {each.changes[state][0] for each in (first, second) if state in each.changes}
            gap = np.abs(mine - theirs) + (len(exits) > 1) * np.abs(mine - made_up)
            differ |= ~(gap < 1e-12).all(axis=0)
    return payoffs.times <= times[differ].min(initial=np.inf)
