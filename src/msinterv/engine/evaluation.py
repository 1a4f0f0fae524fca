"""From the fitted hazards to every subject's influence values, by each strategy's engine."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Floats, ratio
from msinterv._util.scratch import forget_scratch
from msinterv.contracts.estimand import Rewards
from msinterv.engine import along_history, by_recursion
from msinterv.engine.analysis import Analysis, last_seen
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.history.population import Population
from msinterv.engine.history.scope import refuse_resampling
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.strategy import Strategy
from msinterv.engine.subject_values import Part, SubjectValues
from msinterv.engine.warning_counts import WarningCounts
from msinterv.engine.weight_bounds import scale_down

# By the strategy's name, and then for each split into folds.
_Found: TypeAlias = dict[str, list[SubjectValues]]


def evaluate_with_fallback(
    analysis: Analysis, fits: Fits
) -> tuple[Analysis, _Found, WarningCounts]:
    """`evaluate`, and the analysis as it was in the end.

    `TreatAt` gets an influence function if many start at its time. A fold or a stratum may still
    have nobody who does. That strategy alone is then evaluated as it was asked for, by its plug-in.
    """
    found, counts = evaluate(analysis, fits)
    forced, strategies = {name for name, _ in +counts.forced}, analysis.targets.strategies
    plug_ins = {s.name: s.as_asked for s in strategies if s.as_asked and s.name in forced}
    if not plug_ins:
        return analysis, found, counts
    refuse_resampling(analysis.cohort, plug_ins.values())
    theirs, their_counts = evaluate(analysis.with_targets(strategies=[*plug_ins.values()]), fits)
    for name in plug_ins:
        counts.forget(name)
    # The stays that outlive a certain step are the same, and have been counted.
    their_counts.softened.clear()
    counts.update(their_counts)
    analysis = analysis.with_targets(strategies=[plug_ins.get(s.name, s) for s in strategies])
    return analysis, found | theirs, counts


def evaluate(analysis: Analysis, fits: Fits) -> tuple[_Found, WarningCounts]:
    (found,), counts = evaluate_each(analysis, fits, [analysis.targets.payoffs])
    return found, counts


def evaluate_each(
    analysis: Analysis, fits: Fits, estimands: Sequence[Payoffs]
) -> tuple[list[_Found], WarningCounts]:
    """`evaluate` for several estimands at the same times, which share what work they can."""
    old = analysis.targets.payoffs

    def paying(rewards: Rewards) -> Payoffs:
        return Payoffs.of(old.model, old.grid, rewards, old.times)

    if not any(each.rewards.while_alive for each in estimands):
        return _means(analysis, fits, estimands)
    counted = [paying(attrs.evolve(each.rewards, while_alive=False)) for each in estimands]
    time = paying(Rewards(label="Time", per_time=dict.fromkeys(old.model.transient, 1.0)))
    (*found, alive), counts = _means(analysis, fits, [*counted, time])
    for payoffs, own in zip(estimands, found, strict=True):
        if payoffs.rewards.while_alive:
            _divide_by_time_alive(analysis, own, alive)
    return found, counts


def _means(
    analysis: Analysis, fits: Fits, estimands: Sequence[Payoffs]
) -> tuple[list[_Found], WarningCounts]:
    targets, counts = analysis.targets, WarningCounts()
    shape = len(analysis.cohort), len(analysis.labels), targets.payoffs.times.size
    found: dict[Payoffs, _Found] = {}
    for payoffs in estimands:
        empty = SubjectValues.empty(len(targets.strategies) * len(analysis.splits), *shape)
        found[payoffs] = {
            s.name: [next(empty) for _ in analysis.splits] for s in targets.strategies
        }
    with parallel.single_threaded_blas():
        for payoffs, strategies, part in _parts(analysis, fits, estimands):
            counts.update(part.counts)
            group = int(analysis.group[part.rows[0]])
            for strategy, values in zip(strategies, part.values, strict=True):
                found[payoffs][strategy.name][part.repeat].add(group, part.rows, values)
    forget_scratch()
    repeats = range(len(analysis.splits))
    populations = [along_history.population_of(analysis, fits, each) for each in repeats]
    for payoffs, strategy, repeat in itertools.product(estimands, targets.strategies, repeats):
        own, values = analysis.with_targets(payoffs=payoffs), found[payoffs][strategy.name][repeat]
        if targets.max_weight is None and own.splits[0].any() and strategy.has_influence_function:
            _bound_held_out_weights(own, values)
        if (population := populations[repeat]) is not None:
            _allow_for_membership(own, values, population)
    return list(found.values()), counts


def _parts(
    analysis: Analysis, fits: Fits, estimands: Sequence[Payoffs]
) -> Iterator[tuple[Payoffs, Sequence[Strategy], Part]]:
    """From both engines: an estimand, some strategies, and some subjects' values under those."""
    if others := [each for each in analysis.targets.strategies if not each.along_history]:
        for payoffs in estimands:
            own = analysis.with_targets(strategies=others, payoffs=payoffs)
            for part in by_recursion.parts(own, fits):
                # The engine comes across the same things for every estimand.
                counts = part.counts if payoffs is estimands[0] else WarningCounts()
                yield payoffs, others, attrs.evolve(part, counts=counts)
    if followed := analysis.targets.along_history:
        own = analysis.with_targets(strategies=followed)
        for payoffs, strategy, part in along_history.parts(own, fits, estimands):
            yield payoffs, [strategy], part


def _divide_by_time_alive(analysis: Analysis, found: _Found, alive: _Found) -> None:
    """Make each mean a ratio of two, whose influence values are those of its tangent."""
    totals = analysis.group_weights()[:, None]
    for name, splits in found.items():
        for above, below in zip(splits, alive[name], strict=True):
            count, time = (_group_means(analysis, each)[analysis.group] for each in (above, below))
            rate = ratio(count, time, 0.0)
            above.influence[...] = rate + ratio(above.influence - rate * below.influence, time, 0.0)
            above.plug_in[...] = totals * ratio(above.plug_in, below.plug_in, 0.0)
            above.moments.clear()


def _group_means(analysis: Analysis, found: SubjectValues) -> Floats:
    """`(groups, times)`: the one-step estimates."""
    return np.array([analysis.mean(found.influence, at) for at in range(len(analysis.labels))])


def _allow_for_membership(analysis: Analysis, found: SubjectValues, population: Population) -> None:
    """The estimate is a ratio, so its influence values also have those of the population's size."""
    means = _group_means(analysis, found) - analysis.targets.payoffs.at_start
    found.influence[...] -= (population.membership - 1)[:, None] * means[analysis.group]
    found.moments.clear()


def _bound_held_out_weights(analysis: Analysis, found: SubjectValues) -> None:
    totals = analysis.group_weights()
    for group, rows in found.rows.items():
        plug_in, support = found.plug_in[group] / totals[group], found.support[group]
        if changed := scale_down(analysis, np.concatenate(rows), found.influence, plug_in, support):
            found.support[group], found.scaled_down[group] = changed
            del found.moments[group]


def departures(analysis: Analysis, fits: Fits) -> dict[str, Floats]:
    """For each strategy that has followers, `(subjects,)`: when each one leaves it.

    That is infinity for those who keep to it until their follow-up ends, or the last report time.
    """
    found = {}
    latest = last_seen(analysis.cohort).clip(max=analysis.targets.payoffs.times[-1])
    for strategy in (each for each in analysis.targets.strategies if each.has_influence_function):
        left = found[strategy.name] = np.full(len(analysis.cohort), np.inf)
        leaving = along_history.departures if strategy.along_history else by_recursion.departures
        for who, when in leaving(analysis, fits, strategy):
            np.minimum.at(left, who, np.minimum(when, latest[who]))
    return found
