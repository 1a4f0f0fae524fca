"""A strategy's chance of starting treatment, along each subject's own path."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv._util.frames import rows_of, with_columns
from msinterv._util.times import snap
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.rule import TRIGGER_TIME, Rule, checked_deadline, checked_hazard, triggered
from msinterv.contracts.transform import declares
from msinterv.engine.history.hazards import Exposure, Exposures
from msinterv.engine.history.pieces import LEAD, Pieces
from msinterv.engine.history.scope import is_rule
from msinterv.engine.recursion.laws import LARGEST_HAZARD
from msinterv.engine.timegrid.clock import knots_of
from msinterv.errors import DataError

# A smaller G̃ is what rounding leaves of a grace period that is over.
OVER = 1e-7
_NUDGE = 1e-5


@attrs.frozen(eq=False, kw_only=True)
class Chances:
    """What a strategy does in one cell's pieces. Each array is `(pieces,)`.

    Attributes
    ----------
    hazard, slope
        Its hazard for one opportunity, and the derivative of that in the fitted one.
    left
        The opportunities up to a deadline, over which the start is uniform; or infinity.
    untreated
        G̃ at the piece's start.
    stratum, time_left
        The rule's memory: which part applies and whether it is triggered; and for how long yet.
    """

    hazard: Floats
    slope: Floats
    left: Floats
    untreated: Floats
    stratum: Ints | None = None
    time_left: Floats | None = None

    @classmethod
    def none(cls, pieces: int) -> "Chances":
        """Those of a strategy under which the lead never happens."""
        nothing, endless, ones = (np.broadcast_to(each, pieces) for each in (0.0, np.inf, 1.0))
        return cls(hazard=nothing, slope=nothing, left=endless, untreated=ones)

    def staying(self, chances: Floats) -> Floats:
        """The chance of letting this many opportunities go."""
        if not chances.any():
            return np.ones(chances.size)
        return np.exp(-self.hazard * chances) * (1 - chances / self.left).clip(0)

    def taking(self, chances: Floats | float) -> Floats:
        """The chance of taking the next opportunity after those: π."""
        return -np.expm1(-self.hazard) + 1 / (self.left - chances).clip(1)


def starts_between_visits(plan: Sequence[Chances], exposures: Exposures) -> bool:
    """Whether a strategy has anyone due for treatment when they have no visit."""
    phase = exposures.phase
    for pieces, exposure, chances in zip(phase.cells, exposures.cells, plan, strict=True):
        due = (chances.left < np.inf) & (chances.untreated > OVER) & (exposure.chances > 0.5)
        if (due & ~phase.at_visit(pieces)).any():
            return True
    return False


class Strategist:
    """Follows one strategy forward through the time before treatment.

    Parameters
    ----------
    parts
        The interventions that it comes down to, each with its subjects.
    drawn
        `(subjects, cells + 1)`: G̃ at each edge, for the parts that are drawn at baseline.
    """

    def __init__(
        self,
        name: str,
        parts: Sequence[tuple[Intervention, Ints]],
        exposures: Exposures,
        drawn: Floats | None,
    ) -> None:
        self._name, self._exposures, self._drawn = name, exposures, drawn
        self._phase, self._timeline = exposures.phase, exposures.phase.timeline
        self._changes, subjects = [change for change, _ in parts], len(self._phase.cohort)
        self._part = np.zeros(subjects, dtype=np.intp)
        for position, (_, rows) in enumerate(parts):
            self._part[rows] = position
        self._untreated, self._since = np.ones(subjects), np.full(subjects, np.inf)
        self._due = np.full(subjects, np.inf)
        self._with_trigger: set[int] = set()

    def __iter__(self) -> Iterator[Chances]:
        cells = zip(self._phase.cells, self._exposures.cells, strict=True)
        for cell, (pieces, exposure) in enumerate(cells):
            found = self._chances(cell, pieces, exposure)
            untreated = pieces.carried(
                self._untreated, found.staying(exposure.chances), np.multiply
            )
            yield attrs.evolve(found, untreated=untreated)

    def idle_trigger(self) -> str:
        """Once it has been followed: in words, why a trigger makes no difference; or nothing."""
        since = self._since[np.isin(self._part, list(self._with_trigger))]
        if since.size and np.isinf(since).all():
            return "never holds for anyone who is untreated, up to the last report time"
        return "holds for everyone at time 0" if since.size and not since.any() else ""

    def _chances(self, cell: int, pieces: Pieces, exposure: Exposure) -> Chances:
        found, part = Chances.none(len(pieces)), self._part[pieces.subject]
        values: dict[str, Floats] = {}
        for position, change in enumerate(self._changes):
            mine = (part == position) & (self._untreated[pieces.subject] > 0)
            if declares(change, "never_treats") or not mine.any():
                continue
            if isinstance(change, Rule) and is_rule(change):
                own = self._by_rule(change, cell, mine, exposure)
            else:
                own = self._as_drawn(cell, pieces.take(mine))
            if "time_left" in own:
                self._with_trigger.add(position)
            for name, each in own.items():
                unset = np.inf if name in ("left", "time_left") else 0.0
                values.setdefault(name, np.full(len(pieces), unset))[mine] = each
        stratum = None if len(self._changes) == 1 else 2 * part
        time_left = values.pop("time_left", None)
        if time_left is not None:
            stratum = 2 * part + np.isfinite(time_left)
            # So far off that a regression on both strata at once takes it as an indicator.
            time_left = time_left.clip(max=1000 * self._timeline.moments[-1])
        return attrs.evolve(found, stratum=stratum, time_left=time_left, **values)

    def _as_drawn(self, cell: int, pieces: Pieces) -> dict[str, Floats]:
        """G̃ falls in a straight line over the cell, as it does toward a deadline."""
        assert self._drawn is not None
        timeline, (before, after) = self._timeline, self._drawn[pieces.subject, cell : cell + 2].T
        if not (falls := after < before).any():
            return {}
        gone = timeline.count(cell, np.full(len(pieces), timeline.edges[cell]), pieces.start)
        left = timeline.size(cell) * before / np.where(falls, before - after, 1.0) - gone
        return {"left": np.where(falls, left.clip(1), np.inf)}

    def _by_rule(self, rule: Rule, cell: int, mine: Bools, exposure: Exposure) -> dict[str, Floats]:
        timeline, pieces, now = self._timeline, self._phase.cells[cell], self._phase.frame(cell)
        if not mine.all():
            pieces, now = pieces.take(mine), rows_of(now, np.flatnonzero(mine))
        begins, found = timeline.edges[cell], {}
        times, middle = pieces.start.clip(0), timeline.edges[cell : cell + 2].mean()
        if timeline.atom[cell]:
            times[:] = middle = snap(np.array([begins]), knots_of(rule))[0]
        if (met := triggered(rule, now)) is not None:
            first = np.where(met, times, np.inf)
            since = np.minimum(pieces.carried(self._since, first, np.minimum), first)
            now = with_columns(now, {TRIGGER_TIME: since})
        due = checked_deadline(rule, times, now)
        if met is not None:
            found["time_left"] = (
                since if due is None else np.where(due < np.inf, due, since)
            ) - begins
        if not timeline.size(cell):
            return found
        free = np.ones(len(pieces), dtype=bool) if due is None else np.isinf(due)
        if due is not None and not free.all():
            found["left"] = self._left(cell, pieces, due)
        if free.any():
            hazard, slope = self._hazard(
                rule, exposure.rate[mine], np.full(len(pieces), middle), now
            )
            found |= {"hazard": hazard * free, "slope": slope * free}
        return found

    def _hazard(
        self, rule: Rule, rate: Floats, times: Floats, now: pd.DataFrame
    ) -> tuple[Floats, Floats]:
        """The rule's hazard for one opportunity, and its numerical derivative in the fitted one."""
        spacing = self._timeline.opportunities.spacing

        def at(fitted: Floats) -> Floats:
            hazard = checked_hazard(rule, fitted / spacing, times, now) * spacing
            return hazard.clip(max=LARGEST_HAZARD)

        # Where the fit is 0, the slope is that at a hazard which is next to nothing.
        base = np.where(rate > 0, rate, 1e-6 * spacing / self._timeline.edges[-1])
        return at(rate), (at(base * (1 + _NUDGE)) - at(base * (1 - _NUDGE))) / (2 * _NUDGE * base)

    def _left(self, cell: int, pieces: Pieces, due: Floats) -> Floats:
        timeline, opportunities, finite = self._timeline, self._timeline.opportunities, due < np.inf
        left = np.full(len(pieces), np.inf)
        ahead = opportunities.through(due[finite]) - opportunities.before(pieces.start[finite])
        left[finite] = ahead.clip(1)
        sudden = np.isinf(pieces.carried(self._due, due, np.minimum)) & (left < 1.5)
        sudden &= (self._untreated[pieces.subject] > OVER) & (
            (pieces.stop > pieces.start) | (pieces.ending == LEAD)
        )
        if self._exposures.at_visits is not None:
            sudden &= ~self._phase.at_visit(pieces)
        if sudden.any() and not (opportunities.coarse or timeline.alone[cell]):
            raise DataError(
                f"{self._name!r} starts treatment at an exact time, such as {due[sudden].min():g}, "
                "but these times are too fine for the data to show anyone doing so. Give the start "
                "a stretch of time: TreatBy(time, last=...), TreatWhen(condition, within=...) or "
                "TreatUniformly(start, end). If the times stand for periods, read them with "
                "Cohort.from_periods."
            )
        return left
