"""Taking one block of subjects through the recursion, under every strategy."""

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.data.courses import Courses
from msinterv.engine.analysis import Targets
from msinterv.engine.blocks import Predictors
from msinterv.engine.recursion.frailty import Corrected
from msinterv.engine.recursion.influence import Block, Followed
from msinterv.engine.strategy import Strategy
from msinterv.engine.tallies import Incidents


def trace(
    targets: Targets, cohort: Courses, predictors: Predictors, copies: Ints | None = None
) -> tuple[list[Followed], Incidents]:
    """For each strategy. In the incidents, each subject counts as so many `copies`."""
    found, incidents, peaks = {}, Incidents(), targets.max_weight is not None
    with parallel.single_threaded_blas():
        for exit_order, predict in predictors.items():
            block = Block(targets.payoffs, dict(exit_order), cohort, predict, peaks)
            wanted = [each for each in targets.strategies if each.exit_order == exit_order]
            corrected = None if targets.frailty is None else Corrected(block, targets.frailty)
            adherence = {each: np.full(len(cohort), np.nan) for each in wanted}
            watch = functools.partial(_note, block, adherence, incidents, copies)
            for strategy, followed in zip(wanted, block.follow(wanted, watch), strict=True):
                if corrected is not None:
                    value, correction = corrected.follow(strategy, followed)
                    followed = attrs.evolve(followed, value=value, correction=correction)
                found[strategy] = attrs.evolve(followed, adherence=adherence[strategy])
    return [found[each] for each in targets.strategies], incidents


def _note(
    block: Block,
    adherence: Mapping[Strategy, Floats],
    incidents: Incidents,
    copies: Ints | None,
    state: str,
) -> None:
    """Count the incidents in a state, and fill in any `adherence` that is not yet known."""
    own = block.stays(state)

    def count(stays: Bools) -> int:
        return int(np.count_nonzero(stays) if copies is None else copies[own.rows] @ stays)

    for target, changed in own.softened.items():
        incidents.softened[block.cohort.model.role(state, target)] += count(changed)
    for strategy in (each for each in adherence if state in each.changes):
        policy, key = block.policy(state, strategy), (strategy.name, state)
        assert policy is not None
        if policy.forced is not None:
            incidents.forced[key] += count(policy.forced)
        incidents.stays[key] += count(own.entry < block.payoffs.cells)
        if policy.adherence is not None:
            earlier = adherence[strategy][own.rows]
            adherence[strategy][own.rows] = np.where(np.isnan(earlier), policy.adherence, earlier)
