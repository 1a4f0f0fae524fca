"""Taking every block of subjects through the recursion."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Floats, Ints, as_slice
from msinterv._util.frames import rows_of
from msinterv._util.memory import hand_back_freed_memory
from msinterv.data.cohort import Cohort
from msinterv.engine.analysis import Analysis, Targets
from msinterv.engine.fitting.deferred import needed_states
from msinterv.engine.fitting.working_models import HUGE_COHORT, LARGE_COHORT, Fits
from msinterv.engine.held_out import ScaledDown, scale_down
from msinterv.engine.history.paths import Paths
from msinterv.engine.history.scope import along_history
from msinterv.engine.prediction import Predictor
from msinterv.engine.recursion.frailty import Corrected
from msinterv.engine.recursion.influence import Block, Followed
from msinterv.engine.strategy import ExitOrder, Strategy
from msinterv.engine.tallies import Columns, Incidents, Own, Support

# Smaller blocks spend their time between calls. Larger ones wait longer for fresh memory.
# Sizes never depend on n_jobs, so neither does the order in which anything is added up.
_BLOCK_ELEMENTS = 700_000
_LEDGER_ELEMENTS = 8_000_000
_LEAST_BLOCK = 64
_BLOCKS_PREDICTED = 40


def block_size(targets: Targets) -> int:
    payoffs = targets.payoffs
    steps = payoffs.grid.step_ends.size
    postings = (
        2 * len(targets.strategies) * (len(payoffs.accounts) + steps + 2 * payoffs.times.size)
    )
    return max(min(_BLOCK_ELEMENTS // steps, _LEDGER_ELEMENTS // postings), _LEAST_BLOCK)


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
    rows
        For each group, the positions in the cohort of each of its `support.subjects`.
    scaled_down
        For each group in which held-out weights passed their bound.
    """

    influence: Floats
    plug_in: Floats
    adherence: Floats
    support: dict[int, Support] = attrs.field(factory=dict)
    rows: dict[int, list[Ints]] = attrs.field(factory=dict)
    scaled_down: dict[int, ScaledDown] = attrs.field(factory=dict)

    @classmethod
    def empty(cls, subjects: int, groups: int, times: int) -> "Evaluated":
        return cls(
            influence=np.empty((times, subjects)).T,
            plug_in=np.zeros((groups, times)),
            adherence=np.full(subjects, np.nan),
        )

    def add(self, group: int, plug_in: Floats, support: Support) -> None:
        self.plug_in[group] += plug_in
        self.support[group] = self.support[group] + support if group in self.support else support


def pieces(rows: Ints, most: int) -> list[Ints]:
    """Several come in an even number, which two workers can share equally."""
    count = -(-rows.size // most)
    return np.array_split(rows, min(count + count % 2, rows.size) if count > 1 else 1)


def _evaluate_task(
    targets: Targets, cohort: Cohort, predictors: Mapping[ExitOrder, Predictor]
) -> tuple[list[Evaluated], Incidents]:
    found, incidents, summarise = {}, Incidents(), _Summary(targets, cohort)
    peaks = targets.max_weight is not None
    with parallel.single_threaded_blas():
        for exit_order, predict in predictors.items():
            block = Block(targets.payoffs, dict(exit_order), cohort, predict, peaks)
            wanted = [each for each in targets.strategies if each.exit_order == exit_order]
            corrected = None if targets.frailty is None else Corrected(block, targets.frailty)
            for strategy, followed in zip(wanted, block.follow(wanted), strict=True):
                if corrected is not None:
                    value, correction = corrected.follow(strategy, followed)
                    followed = attrs.evolve(followed, value=value, correction=correction)
                found[strategy] = summarise(
                    strategy, followed, _policies(block, strategy, incidents)
                )
            for state, own in block.own.items():
                for target, changed in own.softened.items():
                    incidents.softened[cohort.model.role(state, target)] += int(changed.sum())
    return [found[each] for each in targets.strategies], incidents


def _policies(block: Block, strategy: Strategy, incidents: Incidents) -> Floats:
    """Note whom the strategy forces into treatment, and return `Evaluated.adherence`."""
    adherence = np.full(len(block.cohort), np.nan)
    for state in (each for each in reversed(list(strategy.changes)) if each in block.own):
        own, policy = block.stays(state), block.policy(state, strategy)
        assert policy is not None
        if policy.forced is not None:
            incidents.forced[strategy.name, state] += int(policy.forced.sum())
        incidents.stays[strategy.name, state] += int((own.entry < block.payoffs.cells).sum())
        if policy.adherence is not None:
            known = np.flatnonzero(~np.isnan(policy.adherence))
            adherence[own.rows[known]] = policy.adherence[known]
    return adherence


class _Summary:
    """From some subjects' paths under a strategy to their influence values and their totals."""

    def __init__(self, targets: Targets, cohort: Cohort) -> None:
        self._targets, self._cohort = targets, cohort
        self._own = Own.of(cohort, targets.payoffs), Columns.of(cohort.covariates)

    def __call__(self, strategy: Strategy, followed: Followed, adherence: Floats) -> Evaluated:
        targets, cases, correction = self._targets, self._cohort.weights, followed.correction
        truncated, start = (
            np.zeros(targets.payoffs.times.size, dtype=np.intp),
            targets.payoffs.at_start,
        )
        if not strategy.has_influence_function:
            correction = np.zeros_like(correction)
        elif targets.max_weight is not None and targets.max_weight < np.inf:
            truncated = (followed.peak > targets.max_weight).sum(axis=0)
            correction = correction * np.minimum(targets.max_weight / followed.peak, 1.0)
        value = followed.value + start if start.any() else followed.value
        return Evaluated(
            influence=value + correction,
            plug_in=(cases @ value)[None],
            adherence=adherence,
            support={
                0: Support.of(followed.weight, followed.inverse_censoring, *self._own, truncated)
            },
        )


def evaluate(analysis: Analysis, fits: Fits) -> tuple[dict[str, list[Evaluated]], Incidents]:
    """For each strategy and each split into folds, every subject's influence values."""
    targets, incidents = analysis.targets, Incidents()
    shape = len(analysis.cohort), len(analysis.labels), targets.payoffs.times.size
    found = {s.name: [Evaluated.empty(*shape) for _ in analysis.splits] for s in targets.strategies}
    followed = along_history(analysis.cohort, targets.strategies)
    others = [each for each in targets.strategies if each not in followed]
    with parallel.single_threaded_blas():
        for strategies, run in ((others, _by_recursion), (followed, _along_history)):
            some = attrs.evolve(analysis, targets=attrs.evolve(targets, strategies=strategies))
            for repeat, rows, parts, seen in run(some, fits) if strategies else ():
                incidents.update(seen)
                at = as_slice(rows)
                for strategy, part in zip(strategies, parts, strict=True):
                    whole = found[strategy.name][repeat]
                    whole.influence[at], whole.adherence[at] = part.influence, part.adherence
                    group = int(analysis.group[rows[0]])
                    whole.add(group, part.plug_in[0], part.support[0])
                    whole.rows.setdefault(group, []).append(rows)
    if len(analysis.cohort) >= HUGE_COHORT:
        hand_back_freed_memory()
    if targets.max_weight is None and analysis.splits[0].any():
        for strategy in (each for each in targets.strategies if each.has_influence_function):
            for whole in found[strategy.name]:
                _bound_held_out_weights(analysis, whole)
    return found, incidents


def _bound_held_out_weights(analysis: Analysis, found: Evaluated) -> None:
    totals = analysis.group_weights()
    for group, rows in found.rows.items():
        plug_in, support = found.plug_in[group] / totals[group], found.support[group]
        if changed := scale_down(analysis, np.concatenate(rows), found.influence, plug_in, support):
            found.support[group], found.scaled_down[group] = changed


# A repeat, some subjects of one group, what each strategy gives them, and what the user must know.
_Batch = tuple[int, Ints, list[Evaluated], Incidents]


def _by_recursion(analysis: Analysis, fits: Fits) -> Iterator[_Batch]:
    targets, cohort, size = analysis.targets, analysis.cohort, block_size(analysis.targets)
    work = list(_tasks(analysis.splits, analysis.group, size))
    exit_orders = dict.fromkeys(each.exit_order for each in targets.strategies)
    needed = needed_states(targets)

    def tasks() -> Iterator[tuple[Targets, Cohort, dict[ExitOrder, Predictor]]]:
        for repeat, fold, blocks in _predicted_together(work):
            members = np.sort(np.concatenate(blocks), kind="stable")
            covariates = rows_of(cohort.covariates, members)
            whole = {
                each: Predictor.of(
                    cohort.model, fits.at_baseline[each][repeat, fold], covariates, needed
                )
                for each in exit_orders
            }
            for rows in blocks:
                block = cohort if rows.size == len(cohort) else cohort.take(rows)
                among = members.searchsorted(rows)
                yield targets, block, {k: v.take(among, block.covariates) for k, v in whole.items()}

    results = parallel.run(
        _evaluate_task,
        tasks(),
        total=len(work),
        label="Influence values",
        n_jobs=analysis.n_jobs,
        progress=analysis.progress,
        large=len(cohort) > 2 * size,
    )
    for (repeat, _, rows), (parts, seen) in zip(work, results, strict=True):
        yield repeat, rows, parts, seen


def _predicted_together(
    work: Sequence[tuple[int, int, Ints]],
) -> Iterator[tuple[int, int, list[Ints]]]:
    """The blocks of one repeat and fold whose relative risks are worked out together."""
    for (repeat, fold), tasks in itertools.groupby(work, lambda each: each[:2]):
        blocks = [rows for *_, rows in tasks]
        for first in range(0, len(blocks), _BLOCKS_PREDICTED):
            yield repeat, fold, blocks[first : first + _BLOCKS_PREDICTED]


def _along_history(analysis: Analysis, fits: Fits) -> Iterator[_Batch]:
    paths = Paths(analysis)
    folds = parallel.run(
        _follow_fold,
        ((paths, fits, *part) for part in fits.current),
        total=len(fits.current),
        label="Value regressions",
        n_jobs=analysis.n_jobs,
        progress=analysis.progress,
        large=len(analysis.cohort) >= LARGE_COHORT,
    )
    return itertools.chain.from_iterable(folds)


def _follow_fold(paths: Paths, fits: Fits, repeat: int, fold: int) -> list[_Batch]:
    analysis, incidents = paths.analysis, Incidents()
    cohort, held_out = analysis.cohort, analysis.splits[repeat] == fold
    groups = [
        np.flatnonzero(held_out & (analysis.group == g))
        for g in np.unique(analysis.group[held_out])
    ]
    summaries = [_Summary(analysis.targets, cohort.take(rows)) for rows in groups]
    batches: list[_Batch] = [(repeat, rows, [], Incidents()) for rows in groups]
    with parallel.single_threaded_blas():
        follower = fits.follower(paths, repeat, fold)
        for strategy in paths.strategies:
            followed, drawn, unsupported = follower.follow(strategy)
            key = strategy.name, cohort.model.initial
            incidents.stays[key] = int(held_out.sum())
            incidents.forced[key] = 0 if drawn is None else int(drawn.forced[held_out].sum())
            incidents.unsupported[strategy.name] = float(cohort.weights * held_out @ unsupported)
            for summarise, (_, rows, parts, _) in zip(summaries, batches, strict=True):
                theirs = Followed(
                    **{k: v[rows] for k, v in attrs.asdict(followed, recurse=False).items()}
                )
                adherence = np.full(rows.size, np.nan) if drawn is None else drawn.adherence[rows]
                parts.append(summarise(strategy, theirs, adherence))
    incidents.softened.update(follower.softened)
    incidents.regressions.update(follower.fit.notes)
    incidents.smoothed.update(follower.smoothed)
    incidents.idle_triggers.update(follower.idle_triggers)
    batches[0][3].update(incidents)
    return batches


def _tasks(splits: Sequence[Ints], group: Ints, most: int) -> Iterator[tuple[int, int, Ints]]:
    """Each task's repeat, fold and subjects, who are all in one group."""
    for repeat, split in enumerate(splits):
        part = split * (group.max() + 1) + group
        order = np.argsort(part, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(part[order])) + 1):
            for piece in pieces(rows, most):
                yield repeat, int(split[rows[0]]), piece
