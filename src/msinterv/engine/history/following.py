"""Following each strategy through the cells and back, under the fits of one fold."""

import itertools
from collections.abc import Callable, Iterator, Mapping

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.frames import arrays_of
from msinterv.contracts.protocol import PREVENTED, Protocol
from msinterv.contracts.treatments import FIRST_DRUG, NOT_STARTED
from msinterv.engine.analysis import Analysis
from msinterv.engine.history.decisions import Decider
from msinterv.engine.history.drawn import Drawn
from msinterv.engine.history.earnings import Earnings
from msinterv.engine.history.hazards import FittedHazards
from msinterv.engine.history.regressions import Fitter, bounds_of
from msinterv.engine.history.rulebook import Rulebook
from msinterv.engine.history.scope import protocols_of
from msinterv.engine.history.situations import State, entering
from msinterv.engine.history.terms import CellTerms
from msinterv.engine.history.values import Ahead, Backward, Setting, Value, evaluated
from msinterv.engine.history.weights import Forward, Weights
from msinterv.engine.prediction import Hazards
from msinterv.engine.recursion.influence import Followed
from msinterv.engine.strategy import ExitOrder, Strategy
from msinterv.engine.timegrid.clock import knots_of


@attrs.frozen(eq=False, kw_only=True)
class Schedule:
    """One strategy on the timeline.

    Attributes
    ----------
    edges
        Those of its cells.
    reports
        `(times,)`: the tick after each report time.
    smooth
        Whether the hazard of a move must take no notice of visits.
    """

    decider: Decider
    earnings: Earnings
    edges: Ints
    reports: Ints
    smooth: bool = False

    def cells(self) -> Iterator[tuple[int, int, bool]]:
        """The ticks at the ends of each, and whether it is whole.

        A report time within a cell gets a shorter cell of its own, which no other time sees.
        """
        for low, high in itertools.pairwise(self.edges.tolist()):
            inside = self.reports[(low < self.reports) & (self.reports < high)]
            yield from ((low, tick, False) for tick in dict.fromkeys(inside.tolist()))
            if high > self.reports[-1]:
                return
            yield low, high, True


@attrs.frozen(eq=False, kw_only=True)
class Outcome:
    """What following a strategy gives, and what the user may have to be told of it.

    Attributes
    ----------
    forced, unsupported
        `(subjects,)`: as in `Drawn` and `Forward`.
    idle_trigger
        In words, why a rule's condition makes no difference; or nothing.
    """

    followed: Followed
    forced: Bools
    unsupported: Floats
    smooth: bool
    idle_trigger: str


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
        self._payoffs, self._person_time = analysis.targets.payoffs, hazards.models.person_time
        self.fit = Fitter(
            regressor=analysis.regressor,
            training=analysis.training(repeat, fold),
            weights=analysis.cohort.weights,
            unit=analysis.unit,
            seed=analysis.seed_for(repeat, fold, "regressions"),
        )

    def schedule(self, strategy: Strategy) -> Schedule:
        cohort, timeline = self._analysis.cohort, self._person_time.timeline
        rulebook = Rulebook(
            strategy.name, protocols_of(strategy, cohort), self._person_time.treatments
        )
        knots = knots_of(strategy.at(cohort.model.initial))
        if grace := max(each.grace for each in rulebook.protocols):
            knots = np.union1d(knots, [0.0, grace])
        edges, named = timeline.with_named_times(self._person_time.edges, knots)
        reports = timeline.tick_after(self._payoffs.times)
        drawn = None
        if parts := rulebook.drawn:
            ticks = np.union1d(edges[edges <= reports[-1]], reports).tolist()
            drawn = Drawn(self._analysis, timeline, ticks, named)
            drawn.draw(parts, strategy.exit_order, self._at_baseline[strategy.exit_order])
        decider = Decider(rulebook, self._person_time, named, drawn)
        schedule = Schedule(
            decider=decider,
            earnings=Earnings(self._person_time, self._payoffs.rewards, rulebook),
            edges=edges,
            reports=reports,
        )
        if any(each.nearly_all for each in self.hazards.models.at_visits.values()):
            moves = set().union(*(each.between_visits for each, _ in self.forward(schedule)))
            schedule = attrs.evolve(schedule, smooth=bool(moves))
        return schedule

    def forward(self, schedule: Schedule) -> Iterator[tuple[Forward, Weights]]:
        """Each of the schedule's cells, with the weights as they stand at its end."""
        main = Forward(schedule.decider, self.hazards, schedule.edges, schedule.smooth)
        cuts = schedule.decider.rulebook.cuts
        for low, high, whole in schedule.cells():
            forward = main if whole else main.branch()
            yield forward, forward.through(self.hazards.cell(low, high, cuts))

    def follow(self, strategy: Strategy) -> Outcome:
        schedule, subjects = self.schedule(strategy), len(self._analysis.cohort)
        decider, forward = schedule.decider, None
        terms: list[Callable[[], CellTerms]] = []
        weight, peak, censoring = np.ones((3, schedule.reports.size, subjects))
        for forward, weights in self.forward(schedule):
            terms.append(self._terms(forward, weights, schedule))
            if (here := schedule.reports == weights.passage.cell.high).any():
                weight[here], peak[here], censoring[here] = forward.at_end(weights)
            # A large cohort has no room for two cells at once, here or on the way back.
            del weights
        drawn, unsupported, idle_trigger = decider.drawn, np.zeros(subjects), ""
        if forward is not None:
            unsupported, idle_trigger = (
                forward.unsupported,
                forward.memory.idle_condition(decider.rulebook),
            )
        del forward
        value, influence, starts = self._backward(schedule, terms)
        if drawn is not None:
            influence += self._own_start(schedule, drawn, starts)
        followed = Followed(
            value=(value + schedule.earnings.before(0, self._payoffs.times)).T,
            correction=(influence - value).T,
            weight=weight.T,
            peak=peak.T,
            inverse_censoring=censoring.T,
            adherence=None if drawn is None else drawn.adherence,
        )
        return Outcome(
            followed=followed,
            forced=np.zeros(subjects, dtype=bool) if drawn is None else drawn.forced,
            unsupported=unsupported,
            smooth=schedule.smooth,
            idle_trigger=idle_trigger,
        )

    def _terms(
        self, forward: Forward, weights: Weights, schedule: Schedule
    ) -> Callable[[], CellTerms]:
        """What gives a cell's terms on the way back. A large cohort works them out again then."""
        setting, cell = (
            (schedule.decider, self._person_time, schedule.earnings),
            weights.passage.cell,
        )
        if self.hazards.keeps_cells:
            terms = CellTerms.of(weights, *setting)
            return lambda: terms
        again, place = forward.before_latest, (cell.low, cell.high, cell.cuts)
        return lambda: CellTerms.of(again().through(self.hazards.cell(*place)), *setting)

    def _backward(
        self, schedule: Schedule, cells: list[Callable[[], CellTerms]]
    ) -> tuple[Floats, Floats, dict[tuple[int, int], tuple[slice, Mapping[State, Value]]]]:
        """V at time 0 and the influence values, `(times, subjects)`; and V at each cell's start."""
        times, reports, subjects = self._payoffs.times, schedule.reports, len(self._analysis.cohort)
        setting = Setting(
            self.hazards.models, self._payoffs, self.fit, schedule.decider, schedule.earnings
        )
        influence, starts = np.zeros((times.size, subjects)), {}
        # What has been settled at each edge, in the order of the report times.
        settled: dict[int, list[Ahead]] = {}
        while cells:
            terms = cells.pop()()
            low, high = terms.cell.low, terms.cell.high
            parts = settled.pop(high, [])
            if (reports == high).any():
                parts.insert(0, Ahead.at_report(times[reports == high], subjects))
            ahead, first = Ahead.joined(parts), int(reports.searchsorted(high))
            columns = slice(first, first + ahead.times.size)
            found = Backward(terms, ahead, influence[columns], setting).run()
            settled.setdefault(low, []).insert(0, found)
            starts[low, high] = columns, found.values
            del terms
        at_once = Ahead.at_report(times[reports == 0], subjects)
        return Ahead.joined([at_once, *settled.get(0, [])]).arrival, influence, starts

    def _own_start(
        self,
        schedule: Schedule,
        drawn: Drawn,
        starts: Mapping[tuple[int, int], tuple[slice, Mapping[State, Value]]],
    ) -> Floats:
        """`(times, subjects)`: Σ δg̃(k)·m(k), the influence of one's own start on the law drawn.

        m(k) is the value of treating in the cell k, given the baseline covariates, less that of
        never treating. It is regressed on those who stay untreated until then, with their weights.
        """
        payoffs, person_time, cohort = self._payoffs, self._person_time, self._analysis.cohort
        untreated, treated = cohort.model.transient
        everyone, term = np.arange(len(cohort)), np.zeros((payoffs.times.size, len(cohort)))
        if not any(drawn.moved(self.hazards.cell(*ticks)).any() for ticks in starts):
            return term
        protocol = Protocol(rules={(NOT_STARTED, FIRST_DRUG): PREVENTED}, starts_from_zero=True)
        never = Rulebook("never", [(protocol, everyone)], person_time.treatments)
        own_decider, cells, means = schedule.decider, [], []
        decider = Decider(never, person_time, own_decider.named, None)
        schedule = attrs.evolve(schedule, decider=decider)
        baseline = arrays_of(self._analysis.at_baseline.covariates)
        earned, weights = payoffs.earned(cohort).T, np.zeros(len(cohort))
        for forward, weighed in self.forward(schedule):
            cell = weighed.passage.cell
            cells.append(self._terms(forward, weighed, schedule))
            columns, values = starts[cell.low, cell.high]
            times = payoffs.times[columns]
            rows = np.flatnonzero(cell.is_first & (weighed.arriving > 0))
            if np.abs(moved := drawn.moved(cell)).max() > 1e-12:
                who = cell.subject[rows]
                when = np.full(rows.size, person_time.timeline.times[cell.low])
                treating, _ = entering(own_decider, cell, State(FIRST_DRUG), rows, when, when)
                outcomes, theirs = earned[columns].copy(), weights.copy()
                after = evaluated(values.get(treating.state), times.size, treating)
                if (can_earn := schedule.earnings.can_earn(treating)) is not None:
                    after *= can_earn
                after += payoffs.rewards.paid(untreated, treated, when, times).T
                outcomes[:, who] = after + schedule.earnings.before(cell.low, times)[:, who]
                theirs[who] = weighed.arriving[rows]
                if (used := np.flatnonzero(theirs * self.fit.training)).size:
                    some = {name: each[used] for name, each in baseline.items()}
                    bounds = bounds_of(payoffs, untreated, 0.0, times, outcomes[:, used])
                    fitted = self.fit(some, used, theirs[used], outcomes[:, used], bounds)
                    term[columns] += moved * fitted(baseline, len(cohort))
                    means.append((columns, moved))
            if cell.high in schedule.edges:
                events = np.flatnonzero(cell.ending >= 0)
                weights[cell.subject[events]] = weighed.closing[events]
        if_never = self._backward(schedule, cells)[0] + schedule.earnings.before(0, payoffs.times)
        for columns, moved in means:
            term[columns] -= moved * if_never[columns]
        return term
