"""Following each strategy through the cells and back, under the fits of one fold."""

import collections
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.protocol import PREVENTED, Protocol
from msinterv.contracts.treatments import FIRST_DRUG, NOT_STARTED
from msinterv.engine.analysis import Analysis
from msinterv.engine.history.backward import Backward
from msinterv.engine.history.cell_terms import CellTerms
from msinterv.engine.history.decisions import Decider, idle_condition
from msinterv.engine.history.drawn import Drawn
from msinterv.engine.history.earnings import Earnings
from msinterv.engine.history.hazards import FittedHazards
from msinterv.engine.history.own_start import OwnStart, Untreated
from msinterv.engine.history.regressions import Fitter
from msinterv.engine.history.report_times import ReportTimes
from msinterv.engine.history.rulebook import Rulebook
from msinterv.engine.history.scope import protocols_of
from msinterv.engine.history.values import Setting
from msinterv.engine.history.weights import Forward, Weights
from msinterv.engine.prediction import Hazards
from msinterv.engine.recursion.influence import Followed
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.strategy import ExitOrder, Strategy
from msinterv.engine.timegrid.clock import knots_of

# By the ticks of each cell, in order: what gives the terms of each of its blocks.
_Cells: TypeAlias = dict[tuple[int, int], list[Callable[[], CellTerms]]]


@attrs.frozen(eq=False, kw_only=True)
class Schedule:
    """One strategy on the timeline.

    Attributes
    ----------
    edges
        Those of its cells.
    smooth
        Whether the hazard of a move must take no notice of visits.
    """

    decider: Decider
    edges: Ints
    reports: ReportTimes
    smooth: bool = False

    def cells(self) -> Iterator[tuple[int, int, bool]]:
        """The ticks at the ends of each, and whether it is whole.

        A regressed time within a cell gets a shorter cell of its own, which no other time sees.
        """
        ticks = self.reports.ticks[self.reports.regressed]
        for low, high in itertools.pairwise(self.edges.tolist()):
            inside = ticks[(low < ticks) & (ticks < high)]
            yield from ((low, tick, False) for tick in dict.fromkeys(inside.tolist()))
            if high > ticks[-1]:
                return
            yield low, high, True


@attrs.frozen(eq=False, kw_only=True)
class Outcome:
    """What following a strategy gives, and what the user may have to be told of it.

    Attributes
    ----------
    followed
        For each estimand.
    forced
        `(subjects,)`: as in `Drawn`.
    unsupported
        As in `Forward`, summed over the fold's own subjects with their case weights.
    idle_trigger
        In words, why a rule's condition makes no difference; or nothing.
    notes
        Those of the regressions.
    """

    followed: list[Followed]
    forced: Bools
    unsupported: float
    smooth: bool
    idle_trigger: str
    notes: dict[str, None]


class Follower:
    """Regresses without the subjects of one `fold` of a split, and follows everyone.

    `at_baseline` holds the hazards given the baseline covariates, for what is drawn at baseline.
    """

    def __init__(
        self,
        analysis: Analysis,
        hazards: FittedHazards,
        at_baseline: Mapping[ExitOrder, Hazards],
        repeat: int,
        fold: int,
    ) -> None:
        assert analysis.regressor is not None
        self._analysis, self.hazards, self._at_baseline = analysis, hazards, at_baseline
        self._person_time = hazards.models.person_time
        self.held_out = analysis.splits[repeat] == fold
        self._fit = Fitter(
            regressor=analysis.regressor,
            training=analysis.training(repeat, fold),
            weights=analysis.cohort.weights,
            unit=analysis.unit,
            seed=analysis.seed_for(repeat, fold, "regressions"),
        )

    def schedule(self, strategy: Strategy, estimands: Sequence[Payoffs] = ()) -> Schedule:
        cohort, timeline = self._analysis.cohort, self._person_time.timeline
        rulebook = Rulebook(
            strategy.name, protocols_of(strategy, cohort), self._person_time.treatments
        )
        knots = knots_of(strategy.at(cohort.model.initial))
        if grace := max(each.grace for each in rulebook.protocols):
            knots = np.union1d(knots, [0.0, grace])
        edges, named = timeline.with_named_times(self._person_time.edges, knots)
        reports = ReportTimes.of(
            self._analysis.targets.payoffs.times, self._person_time, edges, estimands
        )
        drawn = None
        if parts := rulebook.drawn:
            ticks = np.union1d(edges[edges <= reports.ticks[-1]], reports.ticks[reports.regressed])
            drawn = Drawn(self._analysis, timeline, ticks.tolist(), named)
            drawn.draw(parts, strategy.exit_order, self._at_baseline[strategy.exit_order])
        decider = Decider(rulebook, self._person_time, named, drawn)
        schedule = Schedule(decider=decider, edges=edges, reports=reports)
        if any(each.nearly_all for each in self.hazards.models.at_visits.values()):
            moves = set().union(*(each.between_visits for each, _ in self.forward(schedule)))
            schedule = attrs.evolve(schedule, smooth=bool(moves))
        return schedule

    def forward(self, schedule: Schedule) -> Iterator[tuple[Forward, Weights]]:
        """Each block of subjects in each cell, with the weights as they stand at the cell's end."""
        decider = schedule.decider
        for block in self._person_time.blocks:
            main = Forward(decider, self.hazards, schedule.edges, schedule.smooth, block)
            for low, high, whole in schedule.cells():
                forward = main if whole else main.branch()
                cell = self.hazards.cell(low, high, block, decider.rulebook.cuts)
                yield forward, forward.through(cell)

    def follow(self, strategy: Strategy, estimands: Sequence[Payoffs]) -> Outcome:
        """One pass forward, and one backward for each estimand. They share their report times."""
        schedule, subjects = self.schedule(strategy, estimands), len(self._analysis.cohort)
        decider, drawn = schedule.decider, schedule.decider.drawn
        earnings = [Earnings(self._person_time, each, decider.rulebook) for each in estimands]
        weight, peak, censoring = at_reports = np.ones((3, schedule.reports.times.size, subjects))
        cells, unsupported, idle_trigger = self._pass_forward(schedule, earnings, at_reports)
        fit = attrs.evolve(self._fit, notes={})
        passes, followed = self._backward(schedule, cells, earnings, fit), []
        if drawn is not None:
            self._add_own_starts(schedule, drawn, passes)
        while passes:
            value, correction = passes.pop(0).totals()
            followed.append(
                Followed(
                    value=value.T,
                    correction=correction.T,
                    weight=weight.T,
                    peak=peak.T,
                    inverse_censoring=censoring.T,
                    adherence=None if drawn is None else drawn.adherence,
                )
            )
        return Outcome(
            followed=followed,
            forced=np.zeros(subjects, dtype=bool) if drawn is None else drawn.forced,
            unsupported=unsupported,
            smooth=schedule.smooth,
            idle_trigger=idle_trigger,
            notes=fit.notes,
        )

    def _pass_forward(
        self, schedule: Schedule, earnings: Sequence[Earnings], at_reports: Floats
    ) -> tuple[_Cells, float, str]:
        """The cells' terms, and an `Outcome`'s `unsupported` and `idle_trigger`."""
        cells: _Cells = collections.defaultdict(list)
        cases, unsupported, memories = self._fit.weights * self.held_out, 0.0, []
        for forward, weights in self.forward(schedule):
            cell = weights.passage.cell
            cells[cell.low, cell.high].append(self._terms(forward, weights, schedule, earnings))
            self._record(at_reports, forward, weights, schedule.reports)
            if cell.high == schedule.reports.ticks[-1]:
                unsupported += float(forward.unsupported @ cases[forward.block])
                memories.append(forward.memory)
        idle = idle_condition(schedule.decider.rulebook, memories) if memories else ""
        return cells, unsupported, idle

    def _record(
        self, at_reports: Floats, forward: Forward, weights: Weights, reports: ReportTimes
    ) -> None:
        """Fill in `Forward.at_end`, `(3, times, subjects)`, for the report times in this cell."""
        high, times = weights.passage.cell.high, self._person_time.timeline.times
        columns = reports.served_by(reports.ending_at(high))
        if columns.stop == columns.start:
            return
        for found, values in zip(at_reports, forward.at_end(weights), strict=True):
            found[columns, forward.block] = values
        for at in range(columns.start, columns.stop):
            if reports.ticks[at] < high:
                subjects, values = weights.just_before(reports.ticks[at], times)
                at_reports[0, at, subjects] = values

    def _terms(
        self, forward: Forward, weights: Weights, schedule: Schedule, earnings: Sequence[Earnings]
    ) -> Callable[[], CellTerms]:
        """What gives a cell's terms on the way back. A large cohort works them out again then."""
        setting = schedule.decider, self._person_time, earnings
        if self.hazards.keeps_cells:
            terms = CellTerms.of(weights, *setting)
            return lambda: terms
        again, key = forward.before_latest, weights.passage.cell.key
        return lambda: CellTerms.of(again().through(self.hazards.cell(*key)), *setting)

    def _backward(
        self, schedule: Schedule, cells: _Cells, earnings: Sequence[Earnings], fit: Fitter
    ) -> list[Backward]:
        """Take each estimand through the cells, which are used up."""
        passes = [
            Backward(Setting(self.hazards.models, fit, schedule.decider, each), schedule.reports)
            for each in earnings
        ]
        while cells:
            blocks = [terms() for terms in cells.popitem()[1]]
            for each in passes:
                each.through(blocks)
            # A large cohort has no room for two cells at once.
            del blocks
        return passes

    def _add_own_starts(self, schedule: Schedule, drawn: Drawn, passes: Sequence[Backward]) -> None:
        """Add the influence of each subject's own start of treatment on the law that is drawn."""
        if not any(drawn.moved(low, high).any() for low, high, _ in schedule.cells()):
            return
        protocol = Protocol(rules={(NOT_STARTED, FIRST_DRUG): PREVENTED}, starts_from_zero=True)
        everyone = np.arange(len(self._analysis.cohort))
        never = Rulebook("never", [(protocol, everyone)], self._person_time.treatments)
        decider = Decider(never, self._person_time, schedule.decider.named, None)
        untreated = attrs.evolve(schedule, decider=decider)
        earnings = [each.setting.earnings for each in passes]
        cells: _Cells = collections.defaultdict(list)
        arrivals = collections.defaultdict(list)
        for forward, weights in self.forward(untreated):
            ticks = weights.passage.cell.low, weights.passage.cell.high
            cells[ticks].append(self._terms(forward, weights, untreated, earnings))
            arrivals[ticks].append(Untreated.of(weights))
        own_start = OwnStart(self._analysis, schedule.decider, schedule.reports, schedule.edges)
        others = self._backward(untreated, cells, earnings, passes[0].setting.fit)
        for own, if_never in zip(passes, others, strict=True):
            own.augmentation += own_start.influence(own, arrivals, if_never.value)
