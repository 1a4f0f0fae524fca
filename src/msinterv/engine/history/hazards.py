"""The hazards of treatment, stopping and censoring, given the covariates as they are now."""

from collections import Counter
from collections.abc import Iterator
from typing import Literal

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.frames import rows_of
from msinterv.contracts import model
from msinterv.contracts.learner import Hazard, Stays, ZeroHazard
from msinterv.engine.history.pieces import CENSORED, CONTINUES, LEAD, STOPPED, Phase, Pieces
from msinterv.engine.history.roles import AT_VISITS, BETWEEN_VISITS, STOPPING
from msinterv.engine.prediction import checked_curves
from msinterv.engine.recursion.laws import CERTAIN_STEP, LARGEST_HAZARD

# Where treatment tends to start at own visits, the lead is also fitted in two parts.
Kind = Literal["lead", "censoring", "at visits", "between visits"]


def role(phase: Phase, kind: Kind) -> str:
    """The working model's name."""
    if kind == "censoring":
        return phase.cohort.model.role(phase.state, model.CENSORED)
    lead = STOPPING if phase.treated else "treatment"
    return {"at visits": AT_VISITS, "between visits": BETWEEN_VISITS}.get(kind, lead)


def seen_by(kind: Kind, frame: pd.DataFrame) -> pd.DataFrame:
    """The columns that a working model gets. Whoever can stop has not yet stopped."""
    return frame.drop(columns=STOPPED) if kind == "lead" and STOPPED in frame else frame


def concerns(kind: Kind, phase: Phase, pieces: Pieces) -> Bools | bool:
    """`(pieces,)`: those that a working model is about."""
    return kind in ("lead", "censoring") or phase.at_visit(pieces) == (kind == "at visits")


def rows_at_risk(phase: Phase, kind: Kind, unit: Ints, chosen: Bools) -> Stays:
    """What one working model learns from, among the `chosen` subjects."""
    timeline, history, pieces = phase.timeline, phase.cohort.history, phase.whole
    if history is not None and history.clocks:
        # The time since a measurement moves on between measurements.
        parts = zip(*(attrs.astuple(each, recurse=False) for each in phase.cells), strict=True)
        pieces = Pieces(*map(np.concatenate, parts))
    event = pieces.ending == (CENSORED if kind == "censoring" else LEAD)
    if kind != "censoring":
        first, stop = timeline.moment_from(pieces.start), timeline.moment_from(pieces.stop) + event
    else:
        first, stop = (
            timeline.moment_from(each, exits=True, closed=False)
            for each in (pieces.start, pieces.stop)
        )
    kept = np.flatnonzero((first < stop) & chosen[pieces.subject] & concerns(kind, phase, pieces))
    pieces, moments = pieces.take(kept), timeline.moments
    entry, exit = moments[first[kept]], moments[stop[kept] - 1]
    resolution = float(np.diff(moments).min()) if moments.size > 1 else 1.0
    if kind == "at visits" and timeline.own_visits is not None:
        entry = exit = timeline.own_visits.period(entry).astype(float)
        resolution = 1.0
    return Stays(
        role=role(phase, kind),
        covariates=seen_by(kind, phase.known(pieces)),
        entry=entry,
        exit=exit,
        event=event[kept],
        preempted=(pieces.ending >= 0) & (kind == "censoring"),
        weights=phase.cohort.weights[pieces.subject],
        groups=unit[pieces.subject],
        delayed_entry=True,
        resolution=resolution,
        split=True,
        everyone=None if chosen.all() else seen_by(kind, phase.known(phase.whole)),
    )


@attrs.frozen(eq=False, kw_only=True)
class Exposure:
    """The hazards that one cell's pieces pass through. Each array is `(pieces,)`.

    Attributes
    ----------
    chances, rate
        The opportunities of treatment that are let go, and the hazard of each.
    lead, lost
        The cumulative hazards of the lead and of censoring, short of what ends the piece.
    lost_at_end
        The hazard of censoring at the cell's very end, for those who get there alive.
    so_far
        -log(G·K) since the state was entered, at the piece's start.
    """

    chances: Floats
    rate: Floats
    lead: Floats
    lost: Floats
    lost_at_end: Floats
    so_far: Floats


class Exposures:
    """A phase's `Exposure` in each of its `cells`.

    `inverse_censoring` is `(subjects, times)`: 1 / K at each report time, or at the phase's end.
    `softened` counts, by role, the pieces that outlive a step which the fit holds certain.
    With a hazard `at_visits`, the `lead` is that between them.
    """

    def __init__(
        self, phase: Phase, lead: Hazard, censoring: Hazard, at_visits: Hazard | None = None
    ) -> None:
        self.at_visits = at_visits
        self.phase, self._hazards = phase, {"lead": lead, "censoring": censoring}
        self.softened: Counter[str] = Counter()
        self.inverse_censoring = np.ones((len(phase.cohort), phase.timeline.reports.size))
        self.cells = list(self._forward())

    def _forward(self) -> Iterator[Exposure]:
        phase, timeline = self.phase, self.phase.timeline
        both, censoring = np.zeros(len(phase.cohort)), np.zeros(len(phase.cohort))
        for cell, pieces in enumerate(phase.cells):
            nothing = np.broadcast_to(0.0, len(pieces))
            chances = rate = lead = lost = lost_at_end = nothing
            if phase.treated and phase.has_lead:
                ends = (timeline.moment_from(each) for each in (pieces.start, pieces.stop))
                (lead,) = self._between("lead", cell, *ends)
                lead = self._soften("lead", lead, True)
            elif not phase.treated and timeline.size(cell):
                chances = timeline.count(cell, pieces.start, pieces.stop)
                rate, visit = self._pooled(cell), phase.at_visit(pieces)
                # In continuous time the count is exact to seven digits, and one must be 1.
                chances[visit] = chances[visit].round()
                if self.at_visits is not None:
                    rate[visit] = self._at_visits(cell, np.flatnonzero(visit))
                rate = self._soften("lead", rate, chances > 0)
                lead = rate * chances
            if not timeline.atom[cell] and not isinstance(self._hazards["censoring"], ZeroHazard):
                lost, lost_at_end = self._censoring(cell, pieces)
            so_far = pieces.carried(both, lead + lost + lost_at_end, np.add)
            pieces.carried(censoring, lost, np.add)
            for report in np.flatnonzero(timeline.reports == cell + 1):
                self.inverse_censoring[:, report] = np.exp(censoring.clip(max=LARGEST_HAZARD))
            pieces.carried(censoring, lost_at_end, np.add)
            yield Exposure(
                chances=chances,
                rate=rate,
                lead=lead,
                lost=lost,
                lost_at_end=lost_at_end,
                so_far=so_far.clip(max=LARGEST_HAZARD),
            )

    def _between(self, kind: Kind, cell: int, *moments: Ints) -> list[Floats]:
        """The hazard from each of these `(pieces,)` moments until just before the next."""
        hazard, times = self._hazards[kind], self.phase.timeline.moments
        stop = int(moments[-1].max(initial=0))
        if isinstance(hazard, ZeroHazard) or not (moments[0] < stop).any():
            return [np.zeros(moments[0].size) for _ in moments[1:]]
        # Each piece has ends of its own, and a hazard takes one set of times for all.
        curves = checked_curves(
            hazard, role(self.phase, kind), seen_by(kind, self.phase.frame(cell))
        )
        ahead = [
            curves(times[each.clip(max=stop - 1)], times[stop - 1 : stop])[:, 0] * (each < stop)
            if (each < stop).any()
            else np.zeros(each.size)
            for each in moments
        ]
        return list(-np.diff(ahead, axis=0).clip(max=0))

    def _pooled(self, cell: int) -> Floats:
        """The hazard of one opportunity: that of the cell's pool, spread evenly over it."""
        timeline, size = self.phase.timeline, len(self.phase.cells[cell])
        pool = timeline.pool[cell]
        (total,) = self._between(
            "lead", cell, *(np.full(size, m) for m in timeline.moment_from(pool))
        )
        chances = np.diff(timeline.opportunities.before(pool.clip(0)))[0]
        return total if timeline.alone[cell] else total / max(chances, 1.0)

    def _at_visits(self, cell: int, pieces: Ints) -> Floats:
        """The hazard of each of these pieces' one opportunity."""
        phase, own = self.phase, self.phase.timeline.own_visits
        assert own is not None
        assert self.at_visits is not None
        periods, found = own.period(phase.cells[cell].start[pieces]), np.empty(pieces.size)
        for period in np.unique(periods):
            rows, now = pieces[periods == period], np.full(1, float(period))
            curves = checked_curves(self.at_visits, AT_VISITS, rows_of(phase.frame(cell), rows))
            found[periods == period] = curves(now.repeat(rows.size), now)[:, 0]
        return found

    def _censoring(self, cell: int, pieces: Pieces) -> tuple[Floats, Floats]:
        timeline = self.phase.timeline
        first = timeline.moment_from(pieces.start, exits=True, closed=False)
        short, past = (
            timeline.moment_from(pieces.stop, exits=True, closed=c) for c in (True, False)
        )
        at_end = pieces.stop == timeline.edges[cell + 1]
        goes_on = (pieces.ending == CONTINUES) | (pieces.ending == LEAD)
        short = np.maximum(np.where(goes_on & ~at_end, past, short), first)
        past = np.where(at_end & (pieces.ending < 0), np.maximum(past, short), short)
        lost, lost_at_end = self._between("censoring", cell, first, short, past)
        return self._soften("censoring", lost, True), self._soften(
            "censoring", lost_at_end, goes_on
        )

    def _soften(self, kind: Kind, hazard: Floats, outlived: Bools | bool) -> Floats:
        """Give a certain step the chance of one half where it is outlived, as `soften` does."""
        changed = (hazard >= CERTAIN_STEP) & outlived
        self.softened[role(self.phase, kind)] += int(changed.sum())
        return np.where(changed, np.log(2), hazard) if changed.any() else hazard
