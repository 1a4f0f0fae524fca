"""Following each strategy along everyone's history, under the fits of one fold."""

import functools
from collections import Counter
from collections.abc import Mapping

import attrs
import numpy as np

from msinterv._util.arrays import Floats
from msinterv.engine.history.chances import Chances, Strategist, starts_between_visits
from msinterv.engine.history.drawn import Drawn, residual_term
from msinterv.engine.history.hazards import Exposures
from msinterv.engine.history.influence import Course
from msinterv.engine.history.paths import Paths, RowHazards
from msinterv.engine.history.regressions import Fitter
from msinterv.engine.history.scope import is_rule, parts_of, prevents_stopping, treats
from msinterv.engine.history.weights import at_report_times
from msinterv.engine.prediction import Hazards
from msinterv.engine.recursion.influence import Followed
from msinterv.engine.strategy import ExitOrder, Strategy


@attrs.frozen(eq=False)
class _Treated:
    """The time after treatment, which every strategy that treats shares."""

    exposures: Exposures
    course: Course
    weight: Floats
    peak: Floats


class Follower:
    """Regresses without the subjects of one `fold` of a split, and follows everyone.

    `at_baseline` holds the hazards given the baseline covariates, for what is drawn at baseline.
    """

    def __init__(
        self,
        paths: Paths,
        hazards: RowHazards,
        at_baseline: Mapping[ExitOrder, Hazards],
        repeat: int,
        fold: int,
    ) -> None:
        self._paths, self._hazards, self._at_baseline = paths, hazards, at_baseline
        analysis = self._analysis = paths.analysis
        assert analysis.regressor is not None
        self._payoffs = analysis.targets.payoffs
        self._untreated = paths.exposures(paths.untreated, hazards, for_weights=True)
        # The strategies whose weights take the hazard of treatment as smooth, though it is not.
        self.smoothed: dict[str, None] = {}
        self.idle_triggers: dict[str, str] = {}
        self._treated: dict[bool, _Treated] = {}
        self.fit = Fitter(
            regressor=analysis.regressor,
            training=analysis.training(repeat, fold),
            weights=analysis.cohort.weights,
            unit=analysis.unit,
            seed=analysis.seed_for(repeat, fold, "regressions"),
        )

    @property
    def softened(self) -> Counter[str]:
        return sum(
            (each.exposures.softened for each in self._treated.values()), self._untreated.softened
        )

    def plan(self, strategy: Strategy) -> tuple[list[Chances], Exposures, Drawn | None]:
        """The chances in each cell, the hazards that they meet, and any law drawn at baseline."""
        analysis, drawn = self._analysis, None
        parts = parts_of(strategy, analysis.cohort)
        if others := [(part, rows) for part, rows in parts if not is_rule(part)]:
            order = strategy.exit_order
            drawn = Drawn.of(
                analysis, self._paths.timeline, others, order, self._at_baseline[order]
            )
        laws = None if drawn is None else drawn.untreated
        exposures, own = self._untreated, self._paths.timeline.own_visits
        plan = list(strategist := Strategist(strategy.name, parts, exposures, laws))
        if idle := strategist.idle_trigger():
            self.idle_triggers[strategy.name] = idle
        if own is not None and own.nearly_all and starts_between_visits(plan, exposures):
            exposures = self._smooth
            plan = list(Strategist(strategy.name, parts, exposures, laws))
            self.smoothed[strategy.name] = None
        return plan, exposures, drawn

    @functools.cached_property
    def _smooth(self) -> Exposures:
        paths = self._paths
        return paths.exposures(paths.untreated, self._hazards, smooth=True, for_weights=True)

    def follow(self, strategy: Strategy) -> tuple[Followed, Drawn | None, Floats]:
        """Everyone's influence values; any law drawn at baseline; and `Course.unsupported`."""
        plan, untreated, drawn = self.plan(strategy)
        treated = None
        if treats(strategy, self._analysis.cohort):
            treated = self._after_treatment(prevents_stopping(strategy, self._analysis.cohort))
        later = None if treated is None else treated.course
        course = Course(self._payoffs, untreated, plan, self.fit, later)
        weight, peak, starting = at_report_times(untreated, plan)
        total, inverse_censoring = course.terms, untreated.inverse_censoring
        if treated is not None:
            total = total + starting[:, None] * treated.course.terms
            peak = np.maximum(peak, np.where(weight > 0, weight * treated.peak, 0.0))
            weight = weight * treated.weight
            inverse_censoring = inverse_censoring * treated.exposures.inverse_censoring
            if drawn is not None and drawn.change.any():
                courses = treated.course, self._never
                total += residual_term(drawn, self._analysis, untreated, *courses, self.fit)
        followed = Followed(
            value=course.value,
            correction=total - course.value,
            weight=weight,
            peak=peak,
            inverse_censoring=inverse_censoring,
        )
        return followed, drawn, course.unsupported

    def _after_treatment(self, sustained: bool) -> _Treated:
        if sustained not in self._treated:
            phase = self._paths.treated[sustained]
            exposures = self._paths.exposures(phase, self._hazards, for_weights=True)
            plan = [Chances.none(len(each)) for each in exposures.phase.cells]
            course = Course(self._payoffs, exposures, plan, self.fit)
            self._treated[sustained] = _Treated(
                exposures, course, *at_report_times(exposures, plan)[:2]
            )
        return self._treated[sustained]

    @functools.cached_property
    def _never(self) -> Course:
        plan = [Chances.none(len(each)) for each in self._untreated.phase.cells]
        return Course(self._payoffs, self._untreated, plan, self.fit)
