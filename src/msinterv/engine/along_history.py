"""Evaluating strategies with the engine in `history/`, each in each fold as one task."""

import collections
import itertools
import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from msinterv._util import parallel
from msinterv._util.arrays import Floats, Ints
from msinterv._util.frames import Rows
from msinterv.contracts.rule import Rule
from msinterv.data.cohort import Cohort
from msinterv.data.courses import Courses, courses_of
from msinterv.engine.analysis import Analysis
from msinterv.engine.blocks import by_code
from msinterv.engine.fitting.deferred import is_needed
from msinterv.engine.fitting.working_models import LARGE_COHORT, Fits
from msinterv.engine.history.following import Follower, Outcome
from msinterv.engine.history.hazards import FittedHazards
from msinterv.engine.history.population import EVERYONE, Population
from msinterv.engine.history.roles import END_OF_DATA
from msinterv.engine.history.scope import protocols_of
from msinterv.engine.history.weights import OVER
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.strategy import Strategy
from msinterv.engine.subject_values import Part, Summariser
from msinterv.engine.warning_counts import WarningCounts

# The cells of more rows would take gigabytes, so they are cut again when they are needed.
_MOST_ROWS_KEPT = 7_000_000
_MOST_SIDE_BY_SIDE = 500_000


def suits_all_cores(cohort: Courses) -> bool:
    """Whether it is worth tasks side by side, and leaves room for each to hold every subject."""
    return LARGE_COHORT <= len(cohort) <= _MOST_SIDE_BY_SIDE


def _work(strategy: Strategy, cohort: Cohort) -> int:
    """A rough measure: each rule that moves people, and each condition, calls for regressions."""
    found = 0
    for protocol, _ in protocols_of(strategy, cohort):
        rules = [rule for move, rule in protocol.rules.items() if not protocol.prevents(move)]
        triggers = (getattr(type(each), "trigger", Rule.trigger) for each in rules)
        found += len(rules) + sum(each is not Rule.trigger for each in triggers)
        found += protocol.unless is not None
    return found


def follower_of(analysis: Analysis, fits: Fits, repeat: int, fold: int) -> Follower:
    """The engine, set up with the hazards that were fitted without this fold."""
    assert fits.models is not None
    at_baseline = {order: each[repeat, fold] for order, each in fits.at_baseline.items()}
    person_time = fits.models.person_time
    last = int(person_time.timeline.tick_after(analysis.targets.payoffs.times)[-1])
    keeps_cells = person_time.rows_until(last) <= _MOST_ROWS_KEPT
    current = (fits if is_needed(END_OF_DATA, analysis) else fits.without(END_OF_DATA)).current
    hazards = FittedHazards(fits.models, current[repeat, fold], keeps_cells)
    return Follower(analysis, hazards, at_baseline, repeat, fold)


def propensity_scores(analysis: Analysis, fits: Fits, repeat: int) -> Floats:
    """`(codes, subjects)`: each first treatment's probability, by the held-out fits."""
    assert fits.models is not None
    split, found = analysis.splits[repeat], np.zeros((1, 1))
    blocks = fits.models.person_time.blocks
    for fold in np.unique(split).tolist():
        hazards = FittedHazards(fits.models, fits.current[repeat, fold], keeps_cells=False)
        found = found + np.hstack(list(map(hazards.first_treatment, blocks))) * (split == fold)
    return found


def population_of(analysis: Analysis, fits: Fits, repeat: int) -> Population | None:
    """The population over which the estimates are averaged, or None for everyone."""
    if (wanted := analysis.targets.population) == EVERYONE:
        return None
    scores = propensity_scores(analysis, fits, repeat)
    return Population.of(wanted, analysis.cohort, scores, analysis.group)


def parts(
    analysis: Analysis, fits: Fits, estimands: Sequence[Payoffs]
) -> Iterator[tuple[Payoffs, Strategy, Part]]:
    """Each estimand's values under each strategy, for each group in each fold."""
    large = suits_all_cores(analysis.cohort)
    # A long task that came last would leave the other workers idle.
    strategies = sorted(analysis.targets.strategies, key=lambda s: -_work(s, analysis.cohort))
    # Estimands share the forward pass, so they are parted only to give idle workers something.
    spare = math.ceil(
        parallel.worker_count(analysis.n_jobs, large) / len(fits.current) / len(strategies)
    )
    shares = np.array_split(np.arange(len(estimands)), min(spare, len(estimands)))
    folds = (_Fold(analysis, fits, estimands, *each) for each in fits.current)
    keys = list(itertools.product(fits.current, strategies, shares))
    results = parallel.run(
        _Fold.follow,
        ((fold, strategy, share) for fold in folds for strategy in strategies for share in shares),
        total=len(keys),
        label="Value regressions",
        n_jobs=analysis.n_jobs,
        progress=analysis.progress,
        large=large,
    )
    softened: dict[tuple[object, str], set[int]] = collections.defaultdict(set)
    for (fold, strategy, share), (found, outlived) in zip(keys, results, strict=True):
        # A subject counts once in a fold, however many strategies come across them.
        for role, who in outlived.items():
            found[0][0].counts.softened[role] = len(who - softened[fold, role])
            softened[fold, role] |= who
        for at, groups in zip(share, found, strict=True):
            yield from ((estimands[at], strategy, part) for part in groups)


class _Fold:
    """What the strategies share in one fold."""

    def __init__(
        self, analysis: Analysis, fits: Fits, estimands: Sequence[Payoffs], repeat: int, fold: int
    ) -> None:
        self._cohort, self._estimands, self._repeat = analysis.cohort, estimands, repeat
        self._follower = follower_of(analysis, fits, repeat, fold)
        held_out = self._follower.held_out
        self._population = population_of(analysis, fits, repeat)
        self._groups = by_code(np.flatnonzero(held_out), analysis.group[held_out])
        covariates = Rows.of(analysis.cohort.covariates)
        members = [(courses_of(self._cohort, each), covariates.take(each)) for each in self._groups]
        self._summarisers = [
            [Summariser(attrs.evolve(analysis.targets, payoffs=payoffs), *each) for each in members]
            for payoffs in estimands
        ]

    @parallel.single_threaded_blas()
    def follow(
        self, strategy: Strategy, chosen: Ints
    ) -> tuple[list[list[Part]], dict[str, set[int]]]:
        """The parts, for each of the `chosen` estimands and each group; and who was `softened`."""
        outcome = self._follower.follow(strategy, [self._estimands[at] for at in chosen])
        found = []
        for at, followed in zip(chosen, outcome.followed, strict=True):
            averaged = followed if self._population is None else self._population.averaged(followed)
            found.append(
                [
                    Part(
                        self._repeat,
                        rows,
                        [summarise(strategy, averaged.take(rows))],
                        WarningCounts(),
                    )
                    for summarise, rows in zip(self._summarisers[at], self._groups, strict=True)
                ]
            )
        # The first group carries the counts of the whole fold.
        found[0][0].counts.regressions.update(outcome.notes)
        if chosen[0] == 0:
            self._count(found[0][0].counts, strategy.name, outcome)
        return found, {k: v.copy() for k, v in self._follower.hazards.softened.copy().items()}

    def _count(self, counts: WarningCounts, name: str, outcome: Outcome) -> None:
        cohort, held_out = self._cohort, self._follower.held_out
        counts.stays[name, cohort.model.initial] = int(held_out.sum())
        counts.forced[name, cohort.model.initial] = int(outcome.forced[held_out].sum())
        counts.unsupported[name] = outcome.unsupported
        if outcome.smooth:
            counts.smoothed[name] = None
        if outcome.idle_trigger:
            counts.idle_triggers[name] = outcome.idle_trigger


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
