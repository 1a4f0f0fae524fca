"""When each subject's own course first disagrees with a strategy, so that their weight is 0."""

from collections.abc import Iterator

import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.engine.analysis import Analysis, last_seen
from msinterv.engine.blocks import Members, batches, block_size
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.history.scope import along_history
from msinterv.engine.history.weights import OVER
from msinterv.engine.recursion.influence import Block
from msinterv.engine.recursion.weights import leaving_weight
from msinterv.engine.strategy import Strategy
from msinterv.engine.timegrid.clock import knots_of

# Some subjects' positions in the cohort, and when they leave.
_Leaving = Iterator[tuple[Ints, Floats]]


def departures(analysis: Analysis, fits: Fits) -> dict[str, Floats]:
    """For each strategy that has followers, `(subjects,)`: when each one leaves it.

    That is infinity for those who keep to it until their follow-up ends, or the last report time.
    """
    strategies = [each for each in analysis.targets.strategies if each.has_influence_function]
    on_rows, found = along_history(analysis.cohort, strategies), {}
    latest = last_seen(analysis.cohort).clip(max=analysis.targets.payoffs.times[-1])
    for strategy in strategies:
        left = found[strategy.name] = np.full(len(analysis.cohort), np.inf)
        leaving = _along_history if strategy in on_rows else _by_recursion
        for who, when in leaving(analysis, fits, strategy):
            np.minimum.at(left, who, np.minimum(when, latest[who]))
    return found


def _along_history(analysis: Analysis, fits: Fits, strategy: Strategy) -> _Leaving:
    split = analysis.splits[0]
    for fold in np.unique(split).tolist():
        follower = fits.follower(analysis, 0, fold)
        schedule, times = follower.schedule(strategy), follower.hazards.timeline.times
        # A deadline between two of the data's times has the tick of the later one.
        deadlines = times.copy()
        deadlines[list(schedule.decider.named)] = list(schedule.decider.named.values())
        for _, weights in follower.forward(schedule):
            cell = weights.passage.cell
            leaves = (weights.arriving > OVER) & (weights.closing <= OVER)
            leaves &= split[cell.subject] == fold
            opening = np.where(cell.moved, times[cell.first], deadlines[cell.first])
            when = np.where(weights.opened <= OVER, opening, deadlines[cell.stop])
            yield cell.subject[leaves], when[leaves]


def _by_recursion(analysis: Analysis, fits: Fits, strategy: Strategy) -> _Leaving:
    payoffs, order = analysis.targets.payoffs, strategy.exit_order
    for batch in batches(analysis, block_size(analysis)):
        if batch.repeat or not strategy.changes:
            return
        members = Members.of(analysis, fits, batch)
        for some in members.blocks:
            cohort, predictors = members.take(some)
            block = Block(payoffs, dict(order), cohort, predictors[order])
            for state in strategy.changes:
                if cohort.visits[state].subject.size and block.predict.covers(state):
                    rows, when = _in_state(block, state, strategy)
                    yield members.rows[some][rows], when


def _in_state(block: Block, state: str, strategy: Strategy) -> tuple[Ints, Floats]:
    """Those who make the move when the strategy does not, or have not made it by its deadline."""
    own, policy, grid = block.stays(state), block.policy(state, strategy), block.payoffs.grid
    assert policy is not None
    cell, over = grid.step_cell[own.step], policy.untreated <= OVER
    waited = cell + (own.step == grid.late_step[cell]) - own.by_lead
    overdue = over[np.arange(len(over)), waited.clip(max=over.shape[1] - 1)]
    barred = own.by_lead & (leaving_weight(grid, own, policy) <= OVER)
    when = np.where(overdue, grid.times[(over.argmax(axis=1) - 1).clip(0)], own.exit_time)
    leaves = (overdue | barred) & (grid.counted_from(when) <= block.payoffs.times[-1])
    # The weight ends with the last move that anyone makes in a window, and the window a bit later.
    stays, knots = block.cohort.visits[state], knots_of(strategy.at(state))
    entry = stays.entry[stays.subject.searchsorted(own.rows)]
    deadline = entry + np.append(knots, np.inf)[knots.searchsorted((when - entry) * (1 - 1e-9))]
    when = np.where(overdue & np.isfinite(deadline), deadline, when).clip(max=own.exit_time)
    return own.rows[leaves], when[leaves]
