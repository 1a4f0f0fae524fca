"""Evaluating strategies with the engine in `recursion/`, one block of subjects at a time."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.data.courses import Courses
from msinterv.engine import duplicates
from msinterv.engine.analysis import Analysis, Targets
from msinterv.engine.blocks import (
    BatchSubjects,
    Predictors,
    batches,
    block_size,
    in_blocks,
    is_large,
)
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.history.weights import OVER
from msinterv.engine.recursion.frailty import Corrected
from msinterv.engine.recursion.influence import Block, Followed
from msinterv.engine.recursion.weights import leaving_weight
from msinterv.engine.strategy import Strategy
from msinterv.engine.subject_values import Part, SubjectValues, Summariser
from msinterv.engine.timegrid.clock import knots_of
from msinterv.engine.warning_counts import WarningCounts

_OfBlock = tuple[list[SubjectValues], WarningCounts]


def parts(analysis: Analysis, fits: Fits) -> Iterable[Part]:
    """Every strategy's values, for each block."""
    targets, size = analysis.targets, block_size(analysis)
    work = list(batches(analysis, size))
    blocks = [(batch.repeat, rows) for batch in work for rows in batch.blocks]
    first = BatchSubjects.of(analysis, fits, work[0])
    has_duplicates = duplicates.are_common(targets, first)
    members = itertools.chain(
        iter([first]), (BatchSubjects.of(analysis, fits, b) for b in work[1:])
    )
    # Otherwise this name would keep the first batch in memory to the end.
    del first
    results: Iterable[_OfBlock]
    if has_duplicates:
        results = itertools.chain.from_iterable(_once_each(analysis, each) for each in members)
    else:
        results = parallel.run(
            _evaluate_block,
            ((targets, *each.take(some)) for each in members for some in each.blocks),
            total=len(blocks),
            n_jobs=analysis.n_jobs,
            large=is_large(analysis, size),
        )
    found = (Part(*block, *result) for block, result in zip(blocks, results, strict=True))
    return parallel.with_progress(found, len(blocks), "Influence values", analysis.progress)


@parallel.single_threaded_blas()
def _evaluate_block(targets: Targets, cohort: Courses, predictors: Predictors) -> _OfBlock:
    followed, counts = follow_block(targets, cohort, predictors)
    summarise = Summariser(targets, cohort, next(iter(predictors.values())).rows)
    return list(map(summarise, targets.strategies, followed)), counts


def _once_each(analysis: Analysis, members: BatchSubjects) -> Iterator[_OfBlock]:
    """Evaluate a batch's blocks, taking only one of each set of duplicates through the recursion.

    The first block carries the counts of them all.
    """
    targets, size, counts = analysis.targets, block_size(analysis), WarningCounts()
    run = functools.partial(parallel.run, n_jobs=analysis.n_jobs, large=is_large(analysis, size))
    sets = duplicates.Duplicates.of(targets, *members.take(np.arange(members.rows.size)))
    copies = sets.copies
    distinct = in_blocks(np.arange(copies.size), size)
    tasks = ((targets, *members.take(sets.first[some]), copies[some]) for some in distinct)
    tables = [duplicates.Table(copies.size) for _ in targets.strategies]
    results = run(follow_block, tasks, total=len(distinct))
    for some, (followed, theirs) in zip(distinct, results, strict=True):
        counts.update(theirs)
        for table, each in zip(tables, followed, strict=True):
            table.fill(some, each)

    @parallel.single_threaded_blas()
    def look_up(some: Ints) -> _OfBlock:
        cohort, predictors = members.take(some)
        summarise = Summariser(targets, cohort, next(iter(predictors.values())).rows)
        followed = (table.take(sets.set[some]) for table in tables)
        values = list(map(summarise, targets.strategies, followed))
        return values, counts if some is members.blocks[0] else WarningCounts()

    # Sending the tables to another process would take longer than reading them here.
    return run(look_up, zip(members.blocks), total=len(members.blocks), prefer="here")


def follow_block(
    targets: Targets, cohort: Courses, predictors: Predictors, copies: Ints | None = None
) -> tuple[list[Followed], WarningCounts]:
    """The block under each strategy. In the counts, each subject stands for so many `copies`."""
    found, counts, peaks = {}, WarningCounts(), targets.max_weight is not None
    with parallel.single_threaded_blas():
        for exit_order, predict in predictors.items():
            block = Block(targets.payoffs, dict(exit_order), cohort, predict, peaks)
            wanted = [each for each in targets.strategies if each.exit_order == exit_order]
            corrected = None if targets.frailty is None else Corrected(block, targets.frailty)
            adherence = {each: np.full(len(cohort), np.nan) for each in wanted}
            watch = functools.partial(_note, block, adherence, counts, copies)
            for strategy, followed in zip(wanted, block.follow(wanted, watch), strict=True):
                if corrected is not None:
                    value, correction = corrected.follow(strategy, followed)
                    followed = attrs.evolve(followed, value=value, correction=correction)
                found[strategy] = attrs.evolve(followed, adherence=adherence[strategy])
    return [found[each] for each in targets.strategies], counts


def _note(
    block: Block,
    adherence: Mapping[Strategy, Floats],
    counts: WarningCounts,
    copies: Ints | None,
    state: str,
) -> None:
    """Add a state's stays to the counts, and fill in any `adherence` that is not yet known."""
    own = block.stays(state)

    def count(stays: Bools) -> int:
        return int(np.count_nonzero(stays) if copies is None else copies[own.rows] @ stays)

    for target, changed in own.softened.items():
        counts.softened[block.cohort.model.role(state, target)] += count(changed)
    for strategy in (each for each in adherence if state in each.changes):
        policy, key = block.policy(state, strategy), (strategy.name, state)
        assert policy is not None
        if policy.forced is not None:
            counts.forced[key] += count(policy.forced)
        counts.stays[key] += count(own.entry < block.payoffs.cells)
        if policy.adherence is not None:
            earlier = adherence[strategy][own.rows]
            adherence[strategy][own.rows] = np.where(np.isnan(earlier), policy.adherence, earlier)


def departures(analysis: Analysis, fits: Fits, strategy: Strategy) -> Iterator[tuple[Ints, Floats]]:
    """Subjects whose own course disagrees with the strategy, and the times at which it does."""
    payoffs, order = analysis.targets.payoffs, strategy.exit_order
    for batch in batches(analysis, block_size(analysis)):
        if batch.repeat or not strategy.changes:
            return
        members = BatchSubjects.of(analysis, fits, batch)
        for some in members.blocks:
            cohort, predictors = members.take(some)
            block = Block(payoffs, dict(order), cohort, predictors[order])
            for state in strategy.changes:
                if cohort.sojourns[state].subject.size and block.predict.covers(state):
                    rows, when = _departures_in(block, state, strategy)
                    yield members.rows[some][rows], when


def _departures_in(block: Block, state: str, strategy: Strategy) -> tuple[Ints, Floats]:
    """Those who make the move when the strategy does not, or have not made it by its deadline."""
    own, policy, grid = block.stays(state), block.policy(state, strategy), block.payoffs.grid
    assert policy is not None
    cell, over = grid.step_cell[own.step], policy.untreated <= OVER
    waited = cell + (own.step == grid.late_step[cell]) - own.by_treatment
    overdue = over[np.arange(len(over)), waited.clip(max=over.shape[1] - 1)]
    barred = own.by_treatment & (leaving_weight(grid, own, policy) <= OVER)
    when = np.where(overdue, grid.times[(over.argmax(axis=1) - 1).clip(0)], own.exit_time)
    leaves = (overdue | barred) & (grid.counted_from(when) <= block.payoffs.times[-1])
    # The weight ends with the last move that anyone makes in a window, and the window a bit later.
    stays, knots = block.cohort.sojourns[state], knots_of(strategy.at(state))
    entry = stays.entry[stays.subject.searchsorted(own.rows)]
    deadline = entry + np.append(knots, np.inf)[knots.searchsorted((when - entry) * (1 - 1e-9))]
    when = np.where(overdue & np.isfinite(deadline), deadline, when).clip(max=own.exit_time)
    return own.rows[leaves], when[leaves]
