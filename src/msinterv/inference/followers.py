"""From the engine's tallies to what a score interval needs to know of the followers."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, ratio
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.rule import Rule
from msinterv.contracts.transform import checked_transform, parts
from msinterv.engine.analysis import Analysis
from msinterv.engine.strategy import Strategy
from msinterv.engine.tallies import Support
from msinterv.errors import DataError, PluginError
from msinterv.inference.unseen import Followers, Unseen, coincide, unseen

# An event at a time drawn evenly from a span takes a share U of it, and adds E(U²)/E(U) of the span
# to the variance for each unit that it adds to the mean.
_TYPICAL_LOSS = 2 / 3
_SUBJECTS_TRIED = 64


def followers_of(
    analysis: Analysis, strategy: Strategy, support: Support, estimate: Floats
) -> Followers:
    """The last row is no subject. It carries any weight for which nobody is left."""
    payoffs, blocks = analysis.targets.payoffs, support.subjects
    cases, entries = (np.concatenate([getattr(b, k) for b in blocks]) for k in ("cases", "entries"))
    cases = cases / cases.sum()
    weight, earned, still_open = np.zeros((3, cases.size + 1, payoffs.times.size))
    np.concatenate([each.weight for each in blocks], out=weight[:-1])
    np.concatenate([each.earned for each in blocks], out=earned[:-1])
    weight[:-1] *= cases[:, None]
    missing = (1 - weight.sum(axis=0)).clip(0)
    if not strategy.has_influence_function:
        # Nobody starts at the very time that it asks for, so it rests on all who start at any time.
        targets = {target for target, _ in strategy.changes.values()}
        moved = np.isfinite(entries[:, [s in targets for s in payoffs.model.transient]]).any(axis=1)
        stand_ins = cases * moved if moved.any() else cases
        weight[:-1] += np.outer(stand_ins / stand_ins.sum(), missing)
    else:
        weight[-1] = missing * ((support.at_risk == 0) | (missing == 1))
        earned[-1] = ratio(np.einsum("it,it->t", weight, earned), 1 - missing, 0.0)
    still_open[:-1], still_open[-1] = _still_open(analysis, entries), 1.0
    low, high = payoffs.rewards.bounds(payoffs.model, payoffs.times)
    weight /= weight.sum(axis=0)
    return Followers(
        weight=weight, earned=earned, still_open=still_open, estimate=estimate, low=low, high=high
    )


def _still_open(analysis: Analysis, entries: Floats) -> Floats | float:
    """`(subjects, times)`: the share of the range that opens after each one's latest entry."""
    payoffs = analysis.targets.payoffs
    if not payoffs.rewards.per_time:
        return 1.0

    def span(times: Floats) -> Floats:
        return np.ptp(payoffs.rewards.bounds(payoffs.model, times), axis=0)

    whole, at_once = span(payoffs.times), span(np.zeros(1))
    past = np.zeros((len(entries), whole.size))
    for entry in entries.T:
        spans = span(np.minimum(entry, payoffs.times[-1]))
        np.maximum(past, spans[:, None], out=past, where=entry[:, None] <= payoffs.times)
    return ratio(at_once + _TYPICAL_LOSS * (whole - past), whole, 1.0)


def unseen_together(
    analysis: Analysis, strategies: Sequence[Strategy], followers: Sequence[Followers], group: int
) -> list[Unseen]:
    """For each of some strategies in one group, such that they can be combined."""
    source = group, *(each.name for each in strategies)
    found = unseen(followers, source)
    if len(strategies) == 1 or not (by_chance := coincide(followers)).any():
        return found
    covariates = analysis.cohort.covariates[analysis.group == group]
    alike = [_alike(analysis, strategies[0], each, covariates) for each in strategies[1:]]
    by_chance &= ~np.all(alike, axis=0)
    # Strategies can coincide because nobody has yet done what tells them apart, such as start in
    # the window. The data then say nothing of how they differ, so each moves on its own.
    for own, each in enumerate(found):
        jumps, still_open, counts = (
            x.copy() for x in (each.jumps, each.still_open, each.followers)
        )
        for moves in (jumps, still_open):
            moves[:, 1 + own, by_chance] = moves[:, 0, by_chance]
            moves[:, 0, by_chance] = 0
        counts[1:, by_chance] = counts[0, by_chance]
        found[own] = attrs.evolve(each, followers=counts, jumps=jumps, still_open=still_open)
    return found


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
    tried = covariates.iloc[rows].reset_index(drop=True)
    made_up = np.tile(np.exp(-np.linspace(0, 1, times.size + 1)[1:]), (len(tried), 1))

    def changed(change: Intervention | None) -> Floats:
        if change is None:
            return made_up
        unknown = np.full_like(made_up, np.nan)
        follows_history = analysis.cohort.history is not None and any(
            isinstance(part, Rule) for part, _ in parts(change, tried)
        )
        if follows_history or change.prevents_stopping:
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
