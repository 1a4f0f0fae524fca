"""Taking every block of subjects through the recursion."""

from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.learner import design_matrix
from msinterv.data.cohort import Cohort
from msinterv.engine.analysis import Analysis, Targets
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.prediction import Hazards
from msinterv.engine.recursion.frailty import Corrected
from msinterv.engine.recursion.influence import Block
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.strategy import ExitOrder, Strategy
from msinterv.engine.tallies import Incidents, Support

# Smaller blocks spend their time between NumPy calls, and larger ones waiting for memory. Sizes
# never depend on n_jobs, so neither does the order in which anything is added up.
_BLOCK_ELEMENTS = 300_000
_TABLE_ELEMENTS = 6_000_000
_LEAST_BLOCK = 64
_BLOCKS_IN_A_TASK = 2


def block_size(payoffs: Payoffs) -> int:
    in_cache = _BLOCK_ELEMENTS // payoffs.grid.step_ends.size
    in_table = _TABLE_ELEMENTS // (payoffs.cells * payoffs.times.size)
    return max(min(in_cache, in_table), _LEAST_BLOCK)


@attrs.frozen(eq=False, kw_only=True)
class Evaluated:
    """One strategy, under one split into folds.

    Attributes
    ----------
    influence
        `(subjects, times)`: the uncentred influence values. Without an influence function, V.
    plug_in
        `(groups, times)`: the sum of V, times case weight.
    adherence
        `(subjects,)`: c*(L) in the first state that is intervened on, or NaN.
    support
        For each group.
    """

    influence: Floats
    plug_in: Floats
    adherence: Floats
    support: dict[int, Support] = attrs.field(factory=dict)

    @classmethod
    def empty(cls, subjects: int, groups: int, times: int) -> "Evaluated":
        return cls(
            influence=np.empty((subjects, times)),
            plug_in=np.zeros((groups, times)),
            adherence=np.full(subjects, np.nan),
        )

    def add(self, group: int, plug_in: Floats, support: Support) -> None:
        self.plug_in[group] += plug_in
        self.support[group] = self.support[group] + support if group in self.support else support


def pieces(rows: Ints, most: int) -> list[Ints]:
    return np.array_split(rows, -(-rows.size // most))


def _evaluate_task(
    targets: Targets, cohort: Cohort, hazards: Mapping[ExitOrder, Hazards]
) -> tuple[list[Evaluated], Incidents]:
    payoffs, incidents = targets.payoffs, Incidents()
    found = [Evaluated.empty(len(cohort), 1, payoffs.times.size) for _ in targets.strategies]
    wanted: dict[ExitOrder, list[tuple[Strategy, Evaluated]]] = {
        exit_order: [] for exit_order in hazards
    }
    for strategy, each in zip(targets.strategies, found, strict=True):
        wanted[strategy.exit_order].append((strategy, each))
    with parallel.single_threaded_blas():
        for rows in pieces(np.arange(len(cohort)), block_size(payoffs)):
            subjects = cohort if rows.size == len(cohort) else cohort.take(rows)
            for exit_order, fitted in hazards.items():
                peaks = targets.max_weight is not None
                block = Block(payoffs, dict(exit_order), subjects, fitted, peaks)
                _evaluate_block(targets, block, rows, wanted[exit_order], incidents)
    return found, incidents


def _evaluate_block(
    targets: Targets,
    block: Block,
    rows: Ints,
    wanted: Sequence[tuple[Strategy, Evaluated]],
    incidents: Incidents,
) -> None:
    payoffs, cohort = targets.payoffs, block.cohort
    design = design_matrix(cohort.covariates)[0]
    last_seen = np.zeros(len(cohort))
    for state, own in block.own.items():
        last_seen[own.rows] = own.exit_time
        for target, changed in own.softened.items():
            incidents.softened[cohort.model.role(state, target)] += int(changed.sum())
    present, earned = last_seen[:, None] >= payoffs.times, payoffs.earned(cohort)
    corrected = None if targets.frailty is None else Corrected(block, targets.frailty)
    for strategy, found in wanted:
        followed = block.follow(cohort.model.initial, strategy)
        value, correction = followed.value, followed.correction
        if corrected is not None:
            value, correction = corrected.follow(strategy, followed)
        truncated = np.zeros(payoffs.times.size, dtype=np.intp)
        if not strategy.has_influence_function:
            correction = np.zeros_like(value)
        elif targets.max_weight is not None:
            truncated = (followed.peak > targets.max_weight).sum(axis=0)
            correction = correction * np.minimum(targets.max_weight / followed.peak, 1.0)
        value = value + payoffs.at_start
        found.influence[rows[0] : rows[-1] + 1] = value + correction
        support = Support.of(followed, cohort, design, present, earned, truncated)
        found.add(0, cohort.weights @ value, support)
        for state in (each for each in reversed(list(strategy.changes)) if each in block.own):
            own, policy = block.own[state], block.policy(state, strategy)
            assert policy is not None
            if policy.forced is not None:
                incidents.forced[strategy.name, state] += int(policy.forced.sum())
            incidents.stays[strategy.name, state] += int((own.entry < payoffs.cells).sum())
            if policy.adherence is not None:
                known = ~np.isnan(policy.adherence)
                found.adherence[rows[own.rows[known]]] = policy.adherence[known]


def evaluate(analysis: Analysis, fits: Fits) -> tuple[dict[str, list[Evaluated]], Incidents]:
    """For each strategy and each split into folds, every subject's influence values."""
    targets, cohort, splits, group = (
        analysis.targets,
        analysis.cohort,
        analysis.splits,
        analysis.group,
    )
    payoffs, groups, incidents = targets.payoffs, len(analysis.labels), Incidents()
    size = block_size(payoffs)
    work = list(_tasks(splits, group, size * _BLOCKS_IN_A_TASK))
    exit_orders = dict.fromkeys(each.exit_order for each in targets.strategies)
    results = parallel.run(
        _evaluate_task,
        (
            (targets, cohort.take(rows), {each: fits[each][repeat, fold] for each in exit_orders})
            for repeat, fold, rows in work
        ),
        total=len(work),
        label="Influence values",
        n_jobs=analysis.n_jobs,
        progress=analysis.progress,
        large=len(cohort) > size * _BLOCKS_IN_A_TASK,
    )
    found = {
        each.name: [Evaluated.empty(len(cohort), groups, payoffs.times.size) for _ in splits]
        for each in targets.strategies
    }
    with parallel.single_threaded_blas():
        for (repeat, _, rows), (parts, seen) in zip(work, results, strict=True):
            incidents.update(seen)
            for wholes, part in zip(found.values(), parts, strict=True):
                whole = wholes[repeat]
                whole.influence[rows], whole.adherence[rows] = part.influence, part.adherence
                whole.add(int(group[rows[0]]), part.plug_in[0], part.support[0])
    return found, incidents


def _tasks(splits: Sequence[Ints], group: Ints, most: int) -> Iterator[tuple[int, int, Ints]]:
    """Each task's repeat, fold and subjects, who are all in one group."""
    for repeat, split in enumerate(splits):
        part = split * (group.max() + 1) + group
        order = np.argsort(part, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(part[order])) + 1):
            for piece in pieces(rows, most):
                yield repeat, int(split[rows[0]]), piece
