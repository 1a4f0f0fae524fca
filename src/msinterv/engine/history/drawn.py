"""Interventions that transform G given the baseline covariates: the start is drawn at baseline.

G̃ and its change along each subject's own residuals come from the recursion, on its finer grid.
"""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.times import snap
from msinterv.contracts.intervention import Intervention
from msinterv.engine.analysis import Analysis
from msinterv.engine.history.hazards import Exposures
from msinterv.engine.history.influence import Course
from msinterv.engine.history.regressions import Fitter, reach
from msinterv.engine.history.timeline import Timeline
from msinterv.engine.prediction import Hazards, Predictor
from msinterv.engine.recursion.residuals import own_stays
from msinterv.engine.strategy import ExitOrder
from msinterv.engine.timegrid.grid import Grid

_BLOCK_ELEMENTS = 300_000


@attrs.frozen(eq=False, kw_only=True)
class Drawn:
    """The law of the start of treatment, for the subjects whose start is drawn at baseline.

    Attributes
    ----------
    untreated, change
        `(subjects, cells + 1)`: G̃ at each edge of the timeline, and its change.
    adherence, forced
        `(subjects,)`: as in `Policy`.
    """

    untreated: Floats
    change: Floats
    adherence: Floats
    forced: Bools

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        timeline: Timeline,
        parts: Sequence[tuple[Intervention, Ints]],
        exit_order: ExitOrder,
        hazards: Hazards,
    ) -> Self:
        cohort, payoffs = analysis.at_baseline, analysis.targets.payoffs
        columns, shape = _columns(payoffs.grid, timeline), (len(cohort), len(timeline) + 1)
        found = cls(
            untreated=np.ones(shape),
            change=np.zeros(shape),
            adherence=np.full(len(cohort), np.nan),
            forced=np.zeros(len(cohort), dtype=bool),
        )
        size = max(_BLOCK_ELEMENTS // payoffs.grid.step_ends.size, 64)
        everyone = Predictor.of(cohort.model, hazards, cohort.covariates, [cohort.model.initial])
        for change, subjects in parts:
            for rows in np.split(subjects, range(size, subjects.size, size)):
                block = cohort.take(rows)
                predict = everyone.take(rows)
                own = own_stays(block, block.model.initial, dict(exit_order), payoffs.grid, predict)
                assert own.law.untreated is not None
                policy = payoffs.policies.apply(
                    change, own.law.untreated, predict, own.entry, 0, own.change.untreated
                )
                found.untreated[rows] = policy.untreated.take(columns, axis=1, mode="clip")
                for whole, part in zip(
                    (found.adherence, found.forced), (policy.adherence, policy.forced), strict=True
                ):
                    whole[rows] = whole[rows] if part is None else part
                if policy.change is not None:
                    found.change[rows] = policy.change.take(columns, axis=1, mode="clip")
        return found


def _columns(grid: Grid, timeline: Timeline) -> Ints:
    """`(edges,)`: how many of the grid's cells have had their treatment before each edge."""
    opportunities, when = timeline.opportunities, snap(grid.times, timeline.edges)
    if opportunities.times is not None:
        stop = opportunities.through(grid.last_start).astype(np.intp)
        first = np.append(0, stop[:-1])
        middle = np.maximum((first + stop - 1) // 2, first)
        when = np.append(opportunities.times, np.inf).take(middle, mode="clip")
    return when.searchsorted(timeline.edges)


def residual_term(
    drawn: Drawn,
    analysis: Analysis,
    exposures: Exposures,
    treated: Course,
    never: Course,
    fit: Fitter,
) -> Floats:
    """`(subjects, times)`: Σ δg̃(k)·m(k), the influence of each subject's own start on the strategy.

    m(k) is the value of treating exactly in the cell k, given the baseline covariates, less that
    of never treating. It is regressed on those who stay untreated until then, with their weights.
    """
    phase, payoffs, cohort = exposures.phase, analysis.targets.payoffs, analysis.cohort
    timeline, (untreated, after) = phase.timeline, cohort.model.transient
    term, moved = np.zeros(never.value.shape), -np.diff(drawn.change)
    weights, earned = np.zeros(len(cohort)), np.zeros(never.value.shape)
    everyone, bounds = np.arange(len(cohort)), reach(payoffs, untreated, 0.0, payoffs.times)
    for cell in range(int(np.flatnonzero(moved.any(axis=0)).max(initial=-1)) + 1):
        pieces, exposure, active = phase.cells[cell], exposures.cells[cell], timeline.active(cell)
        if np.abs(moved[:, cell]).max() > 1e-12:
            outcomes, who, theirs = (
                earned[:, active].copy(),
                pieces.subject[pieces.first],
                weights.copy(),
            )
            start = timeline.edges[cell : cell + 1].clip(0)
            outcomes[who] = treated.on_entry(cell, phase)[0][pieces.first]
            outcomes[who] += payoffs.rewards.paid(untreated, after, start, payoffs.times[active])
            theirs[who] = np.exp(exposure.so_far[pieces.first])
            frame = analysis.at_baseline.covariates
            if value := fit(frame, everyone, theirs, outcomes, bounds[:, active]):
                gain = value(frame, outcomes.shape[1]) - never.value[:, active]
                term[:, active] += moved[:, cell, None] * gain
        for position, target in enumerate(cohort.model.exits(untreated)):
            ends = pieces.ending == position
            who, when = pieces.subject[ends], (pieces.stop[ends] - timeline.delay).clip(0)
            weights[who] = np.exp((exposure.so_far + exposure.lead + exposure.lost)[ends])
            earned[who] = payoffs.rewards.paid(
                untreated, target, snap(when, payoffs.times), payoffs.times
            )
    return term
