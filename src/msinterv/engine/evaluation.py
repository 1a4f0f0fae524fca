"""From the fitted hazards to every subject's influence values, by each strategy's engine."""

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
from msinterv.engine.subject_values import SubjectValues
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
    if analysis.targets.payoffs.rewards.while_alive:
        return _per_time_alive(analysis, fits)
    targets, counts = analysis.targets, WarningCounts()
    shape = len(analysis.cohort), len(analysis.labels), targets.payoffs.times.size
    found = {
        s.name: [SubjectValues.empty(*shape) for _ in analysis.splits] for s in targets.strategies
    }
    others = [each for each in targets.strategies if not each.along_history]
    engines = (by_recursion.parts, others), (along_history.parts, targets.along_history)
    with parallel.single_threaded_blas():
        for parts, strategies in engines:
            if not strategies:
                continue
            for part in parts(analysis.with_targets(strategies=strategies), fits):
                counts.update(part.counts)
                group = int(analysis.group[part.rows[0]])
                for strategy, values in zip(strategies, part.values, strict=True):
                    found[strategy.name][part.repeat].add(group, part.rows, values)
    forget_scratch()
    if targets.max_weight is None and analysis.splits[0].any():
        for strategy in (each for each in targets.strategies if each.has_influence_function):
            for whole in found[strategy.name]:
                _bound_held_out_weights(analysis, whole)
    for repeat in range(len(analysis.splits)):
        if (population := along_history.population_of(analysis, fits, repeat)) is not None:
            for splits in found.values():
                _allow_for_membership(analysis, splits[repeat], population)
    return found, counts


def _per_time_alive(analysis: Analysis, fits: Fits) -> tuple[_Found, WarningCounts]:
    """`evaluate` for a ratio of two means, whose influence values are those of its tangent."""
    old, totals = analysis.targets.payoffs, analysis.group_weights()[:, None]

    def evaluated(rewards: Rewards) -> tuple[_Found, WarningCounts]:
        payoffs = Payoffs.of(old.model, old.grid, rewards, old.times)
        return evaluate(analysis.with_targets(payoffs=payoffs), fits)

    found, counts = evaluated(attrs.evolve(old.rewards, while_alive=False))
    alive, _ = evaluated(Rewards(label="Time", per_time=dict.fromkeys(old.model.transient, 1.0)))
    for name, splits in found.items():
        for above, below in zip(splits, alive[name], strict=True):
            count, time = (_group_means(analysis, each)[analysis.group] for each in (above, below))
            rate = ratio(count, time, 0.0)
            above.influence[...] = rate + ratio(above.influence - rate * below.influence, time, 0.0)
            above.plug_in[...] = totals * ratio(above.plug_in, below.plug_in, 0.0)
            above.moments.clear()
    return found, counts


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
