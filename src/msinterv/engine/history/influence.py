"""One phase under one strategy: its value regressions, backward, and its influence terms.

Every array of values is `(pieces, times)`, for the report times that are still to come.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv._util.frames import with_columns
from msinterv.engine.history.chances import OVER, Chances
from msinterv.engine.history.hazards import Exposures
from msinterv.engine.history.pieces import CENSORED, CONTINUES, ENTRY, LEAD, STOPPED, Phase
from msinterv.engine.history.regressions import Fitter, Value, reach
from msinterv.engine.history.weights import Weights, treated_mass
from msinterv.engine.recursion.laws import LARGEST_HAZARD
from msinterv.engine.recursion.payoffs import Payoffs

TIME_LEFT = "time_left"

# With fewer treated at a cell's start, those who are treated within it join the regression.
_ENOUGH_AT_START = 30


class Course:
    """The subjects' course through one phase, worked out on construction.

    Parameters
    ----------
    plan
        The strategy's chances in each cell.
    treated
        The course after treatment, if the strategy treats in this phase.

    Attributes
    ----------
    value
        `(subjects, times)`: V at time 0.
    terms
        `(subjects, times)`: the phase's part of the influence value, for a weight of 1 on entry.
    unsupported
        `(subjects,)`: the weight that the strategy treats where the fitted hazard is 0.
    """

    def __init__(
        self,
        payoffs: Payoffs,
        exposures: Exposures,
        plan: Sequence[Chances],
        fit: Fitter,
        treated: "Course | None" = None,
    ) -> None:
        self._payoffs, self._exposures, self._plan = payoffs, exposures, plan
        self._fit, self._treated = fit, treated
        self._phase, self._timeline = exposures.phase, exposures.phase.timeline
        shape = len(self._phase.cohort), payoffs.times.size
        self.value, self.terms = np.zeros(shape), np.zeros(shape)
        self.unsupported = np.zeros(shape[0])
        self._fitted: dict[int, tuple[Value, Value]] = {}
        self._on_entry: dict[int, tuple[Floats, Floats]] = {}
        # The regression at the start of the cell that was done last: the one after this.
        self._ahead = Value({}, np.zeros((2, 0)))
        for cell in reversed(range(len(self._timeline))):
            self._fitted[cell] = self._ahead, self._ahead
            if plan[cell].untreated.any():
                (self._atom if self._timeline.atom[cell] else self._span)(cell)

    def on_entry(self, cell: int, untreated: Phase) -> tuple[Floats, Floats]:
        """V₁ at a cell's start and at its end, for the untreated if they were treated in it."""
        if cell in self._on_entry:
            return self._on_entry[cell]
        low, high = self._timeline.edges[cell : cell + 2].clip(0)

        def at(value: Value, entry: float) -> Floats:
            columns: dict[str, object] = {ENTRY: min(entry, value.latest_entry or 0.0)}
            if self._phase.cohort.stopped is not None:
                columns[STOPPED] = 0.0
            return value(with_columns(untreated.frame(cell), columns), self._times(cell).size)

        first = at(self._fitted[cell][0], low)
        atom = self._timeline.atom[cell]
        found = first, first if atom else at(self._fitted[cell][1], (low + high) / 2)
        if untreated.is_small(2 * self._payoffs.times.size):
            self._on_entry[cell] = found
        return found

    def _times(self, cell: int) -> Floats:
        return self._payoffs.times[self._timeline.active(cell)]

    def _frame(self, cell: int, elapsed: float = 0.0) -> pd.DataFrame:
        """What is known in each piece, with any rule's memory as it is `elapsed` into the cell."""
        frame, left = self._phase.frame(cell), self._plan[cell].time_left
        return frame if left is None else with_columns(frame, {TIME_LEFT: left - elapsed})

    def _paid(self, cell: int, target: str, when: Floats) -> Floats:
        times = self._times(cell)
        return self._payoffs.rewards.paid(self._phase.state, target, when.clip(0, times[0]), times)

    def _between(self, cell: int, ends: tuple[Floats, Floats], when: Floats) -> Floats:
        low, high = self._timeline.edges[cell : cell + 2]
        return ends[0] + (ends[1] - ends[0]) * ((when - low) / (high - low))[:, None]

    def _if_treated(self, cell: int, ends: tuple[Floats, Floats], when: Floats) -> Floats:
        """The reward for starting treatment at these times, plus V₁."""
        state = self._phase.cohort.model.transient[1]
        return self._between(cell, ends, when) + self._paid(cell, state, when)

    def _entering(self, cell: int) -> tuple[Floats, Floats] | None:
        """`on_entry` for a cell's pieces, if the strategy may treat in it."""
        chances = self._plan[cell]
        treats = chances.hazard.any() or chances.slope.any() or (chances.left < np.inf).any()
        if self._treated is None or not treats:
            return None
        return self._treated.on_entry(cell, self._phase)

    def _atom(self, cell: int) -> None:
        """V₀ = π·V₁ + (1 - π)·V₀ just after. No regression is needed, as no time passes."""
        if not self._phase.has_lead:
            return
        pieces, chances, entering = self._phase.cells[cell], self._plan[cell], self._entering(cell)
        after = self._ahead(self._frame(cell), self._times(cell).size, chances.stratum)
        value = after
        if entering is not None:
            chance = chances.taking(0.0)[:, None] * bool(self._timeline.size(cell))
            value = after + chance * (self._if_treated(cell, entering, pieces.start) - after)
        self.value[pieces.subject, self._timeline.active(cell)] = value
        self._add_terms(cell, (after, after), entering)

    def _span(self, cell: int) -> None:
        """Regress the reward or the next V, averaged with V₁, on what is known at the start."""
        pieces, exposure = self._phase.cells[cell], self._exposures.cells[cell]
        chances, timeline, frame = self._plan[cell], self._timeline, self._frame(cell)
        active, entering = timeline.active(cell), self._entering(cell)
        # The weights that make up, within the cell, for those who were treated or lost in it.
        owner = np.cumsum(pieces.first) - 1
        inverse = np.exp(np.bincount(owner, exposure.lead + exposure.lost).clip(max=LARGEST_HAZARD))
        staying = chances.untreated * chances.staying(exposure.chances)
        arrives = pieces.last & (pieces.stop == timeline.edges[cell + 1]) & (pieces.ending < 0)
        later, lost = self.value[pieces.subject, active], arrives & (pieces.ending == CENSORED)
        end, at_end = self._ahead, None
        if (
            timeline.size(cell)
            or lost.any()
            or (exposure.lead + exposure.lost + exposure.lost_at_end).any()
        ):
            seen = inverse[owner] * (arrives & ~lost & (staying > OVER))
            end, at_end = self._at_end(cell, seen, later, entering)
            later[lost] = at_end[lost]

        known = (arrives | (pieces.ending >= 0))[pieces.last][owner] & (chances.untreated > OVER)
        starts = pieces.first & (pieces.start == timeline.edges[cell])
        if (
            self._phase.treated
            and timeline.size(cell)
            and (starts & known).sum() < _ENOUGH_AT_START
        ):
            starts = pieces.first
        outcomes = self._outcome(cell, later, staying, entering)[owner]
        self._ahead = self._regress(cell, inverse[owner] * (starts & known), outcomes) or end
        self._fitted[cell] = self._ahead, end
        at_start = self._ahead(frame, later.shape[1], chances.stratum)
        if at_end is not None or (pieces.ending >= 0).any() or not cell:
            self.value[pieces.subject[pieces.first], active] = at_start[pieces.first]
        self._add_terms(cell, (at_start, at_start if at_end is None else at_end), entering)

    def _at_end(
        self, cell: int, weights: Floats, later: Floats, entering: tuple[Floats, Floats] | None
    ) -> tuple[Value, Floats]:
        """V just before the cell ends: as a function, and at each piece's covariates."""
        pieces, chances, timeline = self._phase.cells[cell], self._plan[cell], self._timeline
        ends = np.full(len(pieces), timeline.edges[cell + 1])
        if self._phase.jumps_after(cell):
            end, frame = self._regress(cell, weights, later) or self._ahead, self._frame(cell)
        else:
            end, frame = self._ahead, self._frame(cell, ends[0] - timeline.edges[cell])
        values = end(frame, later.shape[1], chances.stratum)
        if entering is not None:
            # Whoever is due within the cell is treated by its end.
            slack = 1.5 * (timeline.opportunities.times is None)
            due = chances.left <= timeline.count(cell, pieces.start, ends) + slack
            values[due] = self._if_treated(cell, entering, ends)[due]
        return end, values

    def _regress(self, cell: int, weights: Floats, outcomes: Floats) -> Value | None:
        since = max(self._timeline.edges[cell], 0.0)
        bounds = reach(self._payoffs, self._phase.state, since, self._times(cell))
        subjects, stratum = self._phase.cells[cell].subject, self._plan[cell].stratum
        return self._fit(self._frame(cell), subjects, weights, outcomes, bounds, stratum)

    def _outcome(
        self, cell: int, later: Floats, staying: Floats, entering: tuple[Floats, Floats] | None
    ) -> Floats:
        """`(subjects in the cell, times)`: the reward or the `later` V, averaged with V₁."""
        pieces, untreated = self._phase.cells[cell], self._plan[cell].untreated
        outcome = np.where((pieces.ending >= 0)[:, None], self._earned(cell), later)
        outcome *= (staying * pieces.last)[:, None]
        if entering is not None:
            treated = self._if_treated(cell, entering, self._middle(cell))
            outcome += (untreated - staying)[:, None] * treated
        return self._by_subject(cell, outcome) / untreated[pieces.first, None].clip(OVER)

    def _middle(self, cell: int) -> Floats:
        """When, on average, the strategy starts treatment in each piece."""
        pieces, chances = self._phase.cells[cell], self._exposures.cells[cell].chances
        used = (np.minimum(chances, self._plan[cell].left) - 1).clip(0) / chances.clip(1)
        return pieces.start + (pieces.stop - pieces.start) * used / 2

    def _earned(self, cell: int) -> Floats:
        pieces = self._phase.cells[cell]
        earned = np.zeros((len(pieces), self._times(cell).size))
        for position, target in enumerate(self._phase.cohort.model.exits(self._phase.state)):
            if (leaves := pieces.ending == position).any():
                earned[leaves] = self._paid(
                    cell, target, pieces.stop[leaves] - self._timeline.delay
                )
        return earned

    def _by_subject(self, cell: int, values: Floats) -> Floats:
        pieces = self._phase.cells[cell]
        return values if pieces.one_each else np.add.reduceat(values, np.flatnonzero(pieces.first))

    def _add_terms(
        self, cell: int, own: tuple[Floats, Floats], entering: tuple[Floats, Floats] | None
    ) -> None:
        """w·Y - ∫ w(ρV₁ - V₀) dM + ∫ w f′(V₁ - V₀) dM + ∫ wV dM_censoring, over the cell.

        The compensators of V₀ add up to the growth of w, plus the weight that flows to treatment.
        """
        pieces, exposure = self._phase.cells[cell], self._exposures.cells[cell]
        chances, (leads, lost) = (
            self._plan[cell],
            (pieces.ending == each for each in (LEAD, CENSORED)),
        )
        w = Weights.of(pieces, exposure, chances)
        meanwhile = self._between(cell, own, (pieces.start + pieces.stop) / 2)
        terms = w.stop[:, None] * self._earned(cell) - (w.stop - w.start)[:, None] * meanwhile
        terms -= ((w.onward - w.stop) * (pieces.ending == CONTINUES))[:, None] * own[1]
        at_stop = self._between(cell, own, pieces.stop)
        terms += (w.stop * (leads | lost))[:, None] * at_stop
        if entering is not None:
            mass, middle = treated_mass(exposure, chances, w.start), self._middle(cell)
            expected = mass + (w.stop * np.exp(-exposure.lost) - w.start) * np.exp(
                exposure.lost / 2
            )
            gain = self._if_treated(cell, entering, middle) - self._between(cell, own, middle)
            terms += (mass - chances.slope * expected)[:, None] * gain
            chance, treated = (
                chances.taking(exposure.chances),
                self._if_treated(cell, entering, pieces.stop),
            )
            share = w.stop * (chance + chances.slope * (1 - chance)) * leads
            terms += share[:, None] * (treated - at_stop)
            terms -= (w.onward * leads)[:, None] * self._between(cell, entering, pieces.stop)
            self.unsupported += np.bincount(
                pieces.subject, mass * (exposure.rate == 0), self.unsupported.size
            )
        self.terms[pieces.subject[pieces.first], self._timeline.active(cell)] += self._by_subject(
            cell, terms
        )
