"""Evaluating strategies with the engine in `history/`, one fold at a time."""

import itertools
from collections.abc import Iterator

import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Floats, Ints
from msinterv._util.frames import Rows
from msinterv.data.courses import courses_of
from msinterv.engine.analysis import Analysis
from msinterv.engine.blocks import by_code
from msinterv.engine.fitting.working_models import LARGE_COHORT, Fits
from msinterv.engine.history.following import Follower
from msinterv.engine.history.hazards import FittedHazards
from msinterv.engine.history.population import EVERYONE, Population
from msinterv.engine.history.weights import OVER
from msinterv.engine.strategy import Strategy
from msinterv.engine.subject_values import Part, Summariser
from msinterv.engine.warning_counts import WarningCounts

# The cells of more rows would take gigabytes, so they are cut again when they are needed.
_MOST_ROWS_KEPT = 7_000_000


def follower_of(analysis: Analysis, fits: Fits, repeat: int, fold: int) -> Follower:
    """The engine, set up with the hazards that were fitted without this fold."""
    assert fits.models is not None
    at_baseline = {order: each[repeat, fold] for order, each in fits.at_baseline.items()}
    person_time = fits.models.person_time
    last = int(person_time.timeline.tick_after(analysis.targets.payoffs.times)[-1])
    keeps_cells = person_time.rows_until(last) <= _MOST_ROWS_KEPT
    hazards = FittedHazards(fits.models, fits.current[repeat, fold], keeps_cells)
    return Follower(analysis, hazards, at_baseline, repeat, fold)


def propensity_scores(analysis: Analysis, fits: Fits, repeat: int) -> Floats:
    """`(codes, subjects)`: each first treatment's probability, by the held-out fits."""
    assert fits.models is not None
    split, found = analysis.splits[repeat], np.zeros((1, 1))
    for fold in np.unique(split).tolist():
        hazards = FittedHazards(fits.models, fits.current[repeat, fold], keeps_cells=False)
        found = found + hazards.first_treatment() * (split == fold)
    return found


def population_of(analysis: Analysis, fits: Fits, repeat: int) -> Population | None:
    """The population over which the estimates are averaged, or None for everyone."""
    if (wanted := analysis.targets.population) == EVERYONE:
        return None
    scores = propensity_scores(analysis, fits, repeat)
    return Population.of(wanted, analysis.cohort, scores, analysis.group)


def parts(analysis: Analysis, fits: Fits) -> Iterator[Part]:
    """Every strategy's values, for each group in each fold."""
    folds = parallel.run(
        _parts_of_fold,
        ((analysis, fits, *part) for part in fits.current),
        total=len(fits.current),
        label="Value regressions",
        n_jobs=analysis.n_jobs,
        progress=analysis.progress,
        large=len(analysis.cohort) >= LARGE_COHORT,
    )
    return itertools.chain.from_iterable(folds)


def _parts_of_fold(analysis: Analysis, fits: Fits, repeat: int, fold: int) -> list[Part]:
    cohort, held_out = analysis.cohort, analysis.splits[repeat] == fold
    groups = by_code(np.flatnonzero(held_out), analysis.group[held_out])
    covariates = Rows.of(cohort.covariates)
    summarisers = [
        Summariser(analysis.targets, courses_of(cohort, each), covariates.take(each))
        for each in groups
    ]
    found = [Part(repeat, rows, [], WarningCounts()) for rows in groups]
    # The first group carries the counts of the whole fold.
    counts = found[0].counts
    follower = follower_of(analysis, fits, repeat, fold)
    population = population_of(analysis, fits, repeat)

    def follow(strategy: Strategy) -> None:
        outcome, name = follower.follow(strategy), strategy.name
        counts.stays[name, cohort.model.initial] = int(held_out.sum())
        counts.forced[name, cohort.model.initial] = int(outcome.forced[held_out].sum())
        counts.unsupported[name] = float(cohort.weights * held_out @ outcome.unsupported)
        if outcome.smooth:
            counts.smoothed[name] = None
        if outcome.idle_trigger:
            counts.idle_triggers[name] = outcome.idle_trigger
        followed = outcome.followed if population is None else population.averaged(outcome.followed)
        for summarise, part in zip(summarisers, found, strict=True):
            part.values.append(summarise(strategy, followed.take(part.rows)))

    with parallel.single_threaded_blas():
        for strategy in analysis.targets.strategies:
            follow(strategy)
    counts.softened.update(follower.hazards.softened)
    counts.regressions.update(follower.fit.notes)
    return found


def departures(analysis: Analysis, fits: Fits, strategy: Strategy) -> Iterator[tuple[Ints, Floats]]:
    """Subjects whose own course disagrees with the strategy, and the times at which it does."""
    split = analysis.splits[0]
    for fold in np.unique(split).tolist():
        follower = follower_of(analysis, fits, 0, fold)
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
