"""Repeating an analysis on resamples, for what has no influence function."""

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Floats, Ints
from msinterv.engine.analysis import Analysis, at_baseline
from msinterv.engine.evaluation import evaluate
from msinterv.engine.fitting.folds import content_rank, unit_rank
from msinterv.engine.fitting.working_models import fit_working_models

_LARGE_BOOTSTRAP = 500_000


def _resampled(analysis: Analysis, members: Ints, starts: Ints, draw: int) -> Floats | None:
    """`(strategies, groups, times)`: the estimates in one resample, if it can give them."""
    sizes = np.diff(starts)
    drawn = np.random.default_rng([analysis.seed, 0, draw, 1]).integers(sizes.size, size=sizes.size)
    ends = np.cumsum(sizes[drawn])
    subjects = members[np.arange(ends[-1]) + np.repeat(starts[1:][drawn] - ends, sizes[drawn])]
    # Copies of a subject keep their fold and their unit, so none is fitted on and held out at once.
    cohort = analysis.cohort.take(subjects)
    analysis = attrs.evolve(
        analysis,
        cohort=cohort,
        at_baseline=at_baseline(cohort),
        splits=[analysis.splits[0][subjects]],
        unit=analysis.unit[subjects],
        group=analysis.group[subjects],
        n_jobs=1,
        progress=False,
    )
    if not analysis.group_weights().all():
        return None
    found, counts = evaluate(analysis, fit_working_models(analysis))
    if any(
        count and state == analysis.cohort.model.initial
        for (_, state), count in counts.forced.items()
    ):
        return None
    groups, cases = range(len(analysis.labels)), analysis.cohort.weights
    return np.array(
        [[each[0].moments_of(g, cases).mean for g in groups] for each in found.values()]
    )


def resampled_estimates(analysis: Analysis) -> Floats:
    """`(resamples, strategies, groups, times)`, without the resamples that gave no estimate."""
    rank, draws = content_rank(analysis.cohort), analysis.bootstrap
    members = np.lexsort([rank, unit_rank(rank, analysis.unit)[analysis.unit]])
    starts = np.flatnonzero(np.diff(analysis.unit[members], prepend=-1, append=-1))
    found = parallel.run(
        _resampled,
        ((analysis, members, starts, draw) for draw in range(draws)),
        total=draws,
        label="Bootstrap",
        n_jobs=analysis.n_jobs,
        progress=analysis.progress,
        prefer="processes",
        large=draws * rank.size >= _LARGE_BOOTSTRAP,
    )
    return np.array([each for each in found if each is not None])
