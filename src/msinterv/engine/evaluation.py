"""Taking every block of subjects through the recursion."""

import itertools
from collections.abc import Iterable, Iterator

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Floats, Ints, ratio
from msinterv._util.frames import Rows
from msinterv._util.scratch import forget_scratch
from msinterv.contracts.estimand import Rewards
from msinterv.data.courses import Courses, courses_of
from msinterv.engine import twins
from msinterv.engine.analysis import Analysis, Targets
from msinterv.engine.blocks import Members, Predictors, batches, block_size, by_code, is_large
from msinterv.engine.evaluated import Evaluated, Summariser
from msinterv.engine.fitting.working_models import HUGE_COHORT, LARGE_COHORT, Fits
from msinterv.engine.held_out import scale_down
from msinterv.engine.history.population import Population
from msinterv.engine.history.scope import (
    along_history,
    refuse_resampling,
    refuse_what_is_out_of_scope,
)
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.sharing import Shared
from msinterv.engine.strategy import Strategy
from msinterv.engine.tallies import Incidents
from msinterv.engine.tracing import trace


def evaluate(analysis: Analysis, fits: Fits) -> tuple[dict[str, list[Evaluated]], Incidents]:
    """For each strategy and each split into folds, every subject's influence values."""
    if analysis.targets.payoffs.rewards.while_alive:
        return _per_time_alive(analysis, fits)
    targets, incidents = analysis.targets, Incidents()
    shape = len(analysis.cohort), len(analysis.labels), targets.payoffs.times.size
    found = {s.name: [Evaluated.empty(*shape) for _ in analysis.splits] for s in targets.strategies}
    followed = along_history(analysis.cohort, targets.strategies)
    refuse_what_is_out_of_scope(analysis.cohort, followed, targets.frailty is not None)
    refuse_resampling(analysis.cohort, followed)
    others = [each for each in targets.strategies if each not in followed]
    with parallel.single_threaded_blas():
        for strategies, run in ((others, _by_recursion), (followed, _along_history)):
            some = attrs.evolve(analysis, targets=attrs.evolve(targets, strategies=strategies))
            for repeat, rows, parts, seen in run(some, fits) if strategies else ():
                incidents.update(seen)
                for strategy, part in zip(strategies, parts, strict=True):
                    found[strategy.name][repeat].add(int(analysis.group[rows[0]]), rows, part)
    if len(analysis.cohort) >= HUGE_COHORT:
        forget_scratch()
    if targets.max_weight is None and analysis.splits[0].any():
        for strategy in (each for each in targets.strategies if each.has_influence_function):
            for whole in found[strategy.name]:
                _bound_held_out_weights(analysis, whole)
    for repeat in range(len(analysis.splits)):
        if (population := fits.population(analysis, repeat)) is not None:
            for splits in found.values():
                _allow_for_membership(analysis, splits[repeat], population)
    return found, incidents


def _per_time_alive(analysis: Analysis, fits: Fits) -> tuple[dict[str, list[Evaluated]], Incidents]:
    """`evaluate` for a ratio of two means, whose influence values are those of its tangent."""
    old, totals = analysis.targets.payoffs, analysis.group_weights()[:, None]

    def evaluated(rewards: Rewards) -> tuple[dict[str, list[Evaluated]], Incidents]:
        payoffs = Payoffs.of(old.model, old.grid, rewards, old.times)
        targets = attrs.evolve(analysis.targets, payoffs=payoffs)
        return evaluate(attrs.evolve(analysis, targets=targets), fits)

    found, incidents = evaluated(attrs.evolve(old.rewards, while_alive=False))
    alive, _ = evaluated(Rewards(label="Time", per_time=dict.fromkeys(old.model.transient, 1.0)))
    for name, splits in found.items():
        for above, below in zip(splits, alive[name], strict=True):
            count, time = (_group_means(analysis, each)[analysis.group] for each in (above, below))
            rate = ratio(count, time, 0.0)
            above.influence[...] = rate + ratio(above.influence - rate * below.influence, time, 0.0)
            above.plug_in[...] = totals * ratio(above.plug_in, below.plug_in, 0.0)
            above.moments.clear()
    return found, incidents


def _group_means(analysis: Analysis, found: Evaluated) -> Floats:
    """`(groups, times)`: the one-step estimates."""
    return np.array([analysis.mean(found.influence, at) for at in range(len(analysis.labels))])


def _allow_for_membership(analysis: Analysis, found: Evaluated, population: Population) -> None:
    """The estimate is a ratio, so its influence values also have those of the population's size."""
    means = _group_means(analysis, found) - analysis.targets.payoffs.at_start
    found.influence[...] -= (population.membership - 1)[:, None] * means[analysis.group]
    found.moments.clear()


def _bound_held_out_weights(analysis: Analysis, found: Evaluated) -> None:
    totals = analysis.group_weights()
    for group, rows in found.rows.items():
        plug_in, support = found.plug_in[group] / totals[group], found.support[group]
        if changed := scale_down(analysis, np.concatenate(rows), found.influence, plug_in, support):
            found.support[group], found.scaled_down[group] = changed
            del found.moments[group]


# A repeat, some subjects of one group, what each strategy gives them, and what the user must know.
_Part = tuple[int, Ints, list[Evaluated], Incidents]
_Summaries = tuple[list[Evaluated], Incidents]


def _by_recursion(analysis: Analysis, fits: Fits) -> Iterable[_Part]:
    targets, size = analysis.targets, block_size(analysis)
    work = list(batches(analysis, size))
    blocks = [(batch.repeat, rows) for batch in work for rows in batch.blocks]
    first = Members.of(analysis, fits, work[0])
    share = twins.are_common(targets, first)
    # Only the chain holds the first batch, and lets go of it in its turn.
    members = itertools.chain(iter([first]), (Members.of(analysis, fits, b) for b in work[1:]))
    del first
    results: Iterable[_Summaries]
    if share:
        results = itertools.chain.from_iterable(_from_twins(analysis, m, size) for m in members)
    else:
        results = parallel.run(
            _evaluate_block,
            ((targets, *each.take(some)) for each in members for some in each.blocks),
            total=len(blocks),
            n_jobs=analysis.n_jobs,
            large=is_large(analysis, size),
        )
    found = ((*block, *result) for block, result in zip(blocks, results, strict=True))
    return parallel.with_progress(found, len(blocks), "Influence values", analysis.progress)


def _evaluate_block(targets: Targets, cohort: Courses, predictors: Predictors) -> _Summaries:
    strategies, incidents = trace(targets, cohort, predictors)
    summarise = Summariser(targets, cohort, next(iter(predictors.values())).rows)
    return list(map(summarise, targets.strategies, strategies)), incidents


def _from_twins(analysis: Analysis, members: Members, size: int) -> Iterator[_Summaries]:
    """For each block. The first has the incidents of them all."""
    shared, strategies = Shared.of(analysis, members, size), analysis.targets.strategies

    def evaluate_block(some: Ints) -> _Summaries:
        cohort, predictors = members.take(some)
        summarise = Summariser(analysis.targets, cohort, next(iter(predictors.values())).rows)
        found = [summarise(each, shared.followed(at, some)) for at, each in enumerate(strategies)]
        return found, shared.incidents if some is members.blocks[0] else Incidents()

    # The tables would take longer to send away than to hand out.
    return parallel.run(
        evaluate_block,
        zip(members.blocks),
        total=len(members.blocks),
        n_jobs=analysis.n_jobs,
        prefer="here",
        large=is_large(analysis, size),
    )


def _along_history(analysis: Analysis, fits: Fits) -> Iterable[_Part]:
    folds = parallel.run(
        _follow_fold,
        ((analysis, fits, *part) for part in fits.current),
        total=len(fits.current),
        label="Value regressions",
        n_jobs=analysis.n_jobs,
        progress=analysis.progress,
        large=len(analysis.cohort) >= LARGE_COHORT,
    )
    return itertools.chain.from_iterable(folds)


def _follow_fold(analysis: Analysis, fits: Fits, repeat: int, fold: int) -> list[_Part]:
    incidents = Incidents()
    cohort, held_out = analysis.cohort, analysis.splits[repeat] == fold
    groups = by_code(np.flatnonzero(held_out), analysis.group[held_out])
    covariates = Rows.of(cohort.covariates)
    summaries = [
        Summariser(analysis.targets, courses_of(cohort, each), covariates.take(each))
        for each in groups
    ]
    found: list[_Part] = [(repeat, rows, [], Incidents()) for rows in groups]
    follower, population = fits.follower(analysis, repeat, fold), fits.population(analysis, repeat)

    def follow(strategy: Strategy) -> None:
        outcome, name = follower.follow(strategy), strategy.name
        incidents.stays[name, cohort.model.initial] = int(held_out.sum())
        incidents.forced[name, cohort.model.initial] = int(outcome.forced[held_out].sum())
        incidents.unsupported[name] = float(cohort.weights * held_out @ outcome.unsupported)
        incidents.smoothed |= {name: None} if outcome.smooth else {}
        incidents.idle_triggers |= {name: outcome.idle_trigger} if outcome.idle_trigger else {}
        followed = outcome.followed if population is None else population.averaged(outcome.followed)
        for summarise, (_, rows, parts, _) in zip(summaries, found, strict=True):
            parts.append(summarise(strategy, followed.take(rows)))

    with parallel.single_threaded_blas():
        for strategy in analysis.targets.strategies:
            follow(strategy)
    incidents.softened.update(follower.hazards.softened)
    incidents.regressions.update(follower.fit.notes)
    found[0][3].update(incidents)
    return found
