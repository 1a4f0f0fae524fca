"""A cohort laid on the timeline, and the hazards that are fitted on its rows."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from msinterv._util.arrays import Bools
from msinterv.contracts.learner import Hazard, Learner, Stays, ZeroHazard
from msinterv.engine.analysis import Analysis
from msinterv.engine.history.hazards import Exposures, Kind, role, rows_at_risk
from msinterv.engine.history.pieces import CENSORED, Phase
from msinterv.engine.history.roles import AT_VISITS, BETWEEN_VISITS, move_of
from msinterv.engine.history.scope import (
    along_history,
    prevents_stopping,
    refuse_what_is_out_of_scope,
    treats,
)
from msinterv.engine.history.timeline import Timeline
from msinterv.engine.timegrid.clock import knots_of
from msinterv.errors import DataError

RowHazards: TypeAlias = Mapping[str, Hazard]
"""By role: the hazards given the current covariates."""


class Paths:
    """Everyone's follow-up before treatment and after it, as far as the strategies need it."""

    def __init__(self, analysis: Analysis) -> None:
        refuse_what_is_out_of_scope(analysis)
        self.analysis, self.strategies = (
            analysis,
            along_history(analysis.cohort, analysis.targets.strategies),
        )
        cohort, payoffs = analysis.cohort, analysis.targets.payoffs
        knots = np.concatenate([knots_of(s.at(cohort.model.initial)) for s in self.strategies])
        self.timeline = Timeline.of(
            cohort, payoffs.grid, payoffs.times, knots, analysis.merges_cells
        )
        self.untreated = Phase(cohort, self.timeline, cohort.model.initial)
        treating = [each for each in self.strategies if treats(each, cohort)]
        # By whether it ends where treatment stops.
        self.treated: dict[bool, Phase] = {}
        # Each working model's phase and kind, by role.
        self.models: dict[str, tuple[Phase, Kind]] = {}
        own = self.timeline.own_visits
        if own is None or own.nearly_all:
            self._add(self.untreated, "lead")
        if own is not None:
            self._add(self.untreated, "at visits", "between visits")
        self._add(self.untreated, "censoring")
        if treating:
            self.treated[False] = Phase(cohort, self.timeline, cohort.model.transient[1])
            self._add(self.treated[False], "censoring")
        if any(prevents_stopping(each, cohort) for each in treating):
            self.treated[True] = Phase(cohort, self.timeline, cohort.model.transient[1], True)
            self._add(self.treated[True], "lead")

    def _add(self, phase: Phase, *kinds: Kind) -> None:
        self.models |= {role(phase, kind): (phase, kind) for kind in kinds}

    def learner(self, name: str) -> Learner:
        learner = self.analysis.learners[move_of(name, self.analysis.cohort.model)]
        if not learner.handles_delayed_entry:
            raise DataError(
                f"The learner {type(learner).__name__} cannot take delayed entry, which the "
                f"working model {name!r} needs to follow each subject's rows. Choose another, "
                'such as "cox" or "boosting".'
            )
        return learner

    def rows(self, name: str, chosen: Bools) -> Stays:
        """What a working model learns from, among the `chosen` subjects."""
        return rows_at_risk(*self.models[name], self.analysis.unit, chosen)

    def exposures(
        self, phase: Phase, hazards: RowHazards, *, smooth: bool = False, for_weights: bool = False
    ) -> Exposures:
        """With `smooth`, own visits get no hazard of their own.

        The weights can do without censoring that comes only after the last report time.
        """
        lost = phase.whole.stop[phase.whole.ending == CENSORED] < self.timeline.edges[-1]
        idle = for_weights and not lost.any()
        censoring = ZeroHazard() if idle else hazards[role(phase, "censoring")]
        if AT_VISITS in hazards and not (smooth or phase.treated):
            return Exposures(phase, hazards[BETWEEN_VISITS], censoring, hazards[AT_VISITS])
        lead = hazards[role(phase, "lead")] if phase.has_lead else ZeroHazard()
        return Exposures(phase, lead, censoring)
