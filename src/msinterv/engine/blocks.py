"""Which subjects go through the recursion together."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Self, TypeAlias

import attrs
import numpy as np

from msinterv._util.arrays import Ints, as_slice
from msinterv._util.frames import rows_of
from msinterv.data.courses import Courses, courses_of
from msinterv.engine.analysis import Analysis
from msinterv.engine.fitting.deferred import needed_states
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.prediction import Predictor
from msinterv.engine.strategy import ExitOrder

# Smaller blocks spend their time between calls, which threads cannot share. Larger ones wait longer
# for fresh memory, which only a cohort of so many blocks repays.
_BLOCK_ELEMENTS, _ENOUGH_BLOCKS = (700_000, 1_250_000), 12
# The ledgers and the rest may be so many times the size of a block's curve.
_CURVES_IN_LEDGERS = 12
_LEAST_BLOCK = 64
_BLOCKS_IN_A_BATCH = 16

Predictors: TypeAlias = Mapping[ExitOrder, Predictor]


def block_size(analysis: Analysis) -> int:
    """The most subjects in a block.

    It does not depend on n_jobs, so neither does the order of any sum. Nor does it depend
    on the estimand, so that the blocks of several can be laid side by side.
    """
    targets, payoffs = analysis.targets, analysis.targets.payoffs
    steps, entries = payoffs.grid.step_ends.size, payoffs.cells * (len(payoffs.model.transient) - 1)
    postings = 2 * len(targets.strategies) * (entries + steps + 3 * payoffs.times.size)
    elements = int(np.clip(len(analysis.cohort) * steps // _ENOUGH_BLOCKS, *_BLOCK_ELEMENTS))
    return max(min(elements // steps, elements * _CURVES_IN_LEDGERS // postings), _LEAST_BLOCK)


def is_large(analysis: Analysis, block_size: int) -> bool:
    """Whether it has enough blocks to take every core by default."""
    return len(analysis.cohort) > 2 * block_size


def in_blocks(rows: Ints, most: int) -> list[Ints]:
    """Split the rows into blocks: one, or an even number that two workers can share equally."""
    count = -(-rows.size // most)
    return np.array_split(rows, min(count + count % 2, rows.size) if count > 1 else 1)


@attrs.frozen(eq=False)
class Batch:
    """Some `blocks` of one repeat and fold. Each has the rows of some subjects of one group."""

    repeat: int
    fold: int
    blocks: Sequence[Ints]


@attrs.frozen(eq=False)
class BatchSubjects:
    """The subjects of a batch, whose relative risks are worked out together.

    `rows` are their positions in the `cohort`, in order, and `blocks` has positions among those.
    """

    rows: Ints
    blocks: Sequence[Ints]
    cohort: Courses
    predictors: Predictors

    @classmethod
    def of(cls, analysis: Analysis, fits: Fits, batch: Batch) -> Self:
        cohort, targets, rows = analysis.cohort, analysis.targets, np.concatenate(batch.blocks)
        among = np.arange(rows.size)
        if len(analysis.labels) > 1:
            order = rows.argsort(kind="stable")
            rows, among[order] = rows[order], among.copy()
        covariates, needed = rows_of(cohort.covariates, rows), needed_states(targets)
        predictors = {
            each: Predictor.of(
                cohort.model, fits.at_baseline[each][batch.repeat, batch.fold], covariates, needed
            )
            for each in dict.fromkeys(strategy.exit_order for strategy in targets.strategies)
        }
        blocks = np.split(among, np.cumsum([each.size for each in batch.blocks[:-1]], dtype=int))
        return cls(rows, blocks, cohort, predictors)

    def take(self, some: Ints) -> tuple[Courses, Predictors]:
        """All that a worker needs of those at these positions, which are in order."""
        own = {order: each.take(some, alone=True) for order, each in self.predictors.items()}
        return courses_of(self.cohort, self.rows[as_slice(some)]), own


def batches(analysis: Analysis, size: int) -> Iterator[Batch]:
    """Everyone, for each repeat in the order of the folds and then of the groups."""
    for repeat, split in enumerate(analysis.splits):
        for fold in by_code(np.arange(split.size), split):
            groups = by_code(fold, analysis.group[as_slice(fold)])
            blocks = [each for group in groups for each in in_blocks(group, size)]
            for some in _filled(blocks, size * _BLOCKS_IN_A_BATCH):
                yield Batch(repeat, int(split[fold[0]]), some)


def by_code(rows: Ints, codes: Ints) -> list[Ints]:
    """The rows with each of their codes, in the order of the codes."""
    if codes.min() == codes.max():
        return [rows]
    order = np.argsort(codes, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(codes[order])) + 1)


def _filled(blocks: Sequence[Ints], most: int) -> Iterator[Sequence[Ints]]:
    """Runs of blocks, each with at most so many subjects."""
    first = held = 0
    for at, each in enumerate(blocks):
        if held and held + each.size > most:
            yield blocks[first:at]
            first, held = at, 0
        held += each.size
    yield blocks[first:]
