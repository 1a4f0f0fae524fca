"""Following subjects from one change to the next."""

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.model import CENSORED
from msinterv.errors import DataError
from msinterv.simulation._changing.process import Present, Process, chances
from msinterv.simulation._changing.starts import Starts
from msinterv.simulation._rates import Columns, Rate, take

_MOST_CHANGES = 20_000
# What ends a stretch of follow-up, if not a cause, whose code is its place in `model.absorbing`.
_CENSORING, _VISIT, _SWITCH, _NOTHING = -1, -2, -3, -4


@attrs.frozen(eq=False)
class Paths:
    """`(subjects,)` each. The cause is a position in `model.absorbing`, or -1 for none.

    If they were asked for, `rows` holds stretches of follow-up in which nothing changes, each
    subject's in order: "id", "start", "stop", "treated" and the variables that change.
    """

    treatment_time: Floats
    end: Floats
    cause: Ints
    rows: list[Columns]


@attrs.frozen(eq=False, kw_only=True)
class Walk:
    """One pass through follow-up, which changes `present` and `starts`.

    Attributes
    ----------
    observe
        Whether subjects are censored, and their rows kept.
    luck
        The source of the events. The same seed makes two strategies' results alike.
    """

    process: Process
    present: Present
    starts: Starts
    until: float
    observe: bool
    rng: np.random.Generator
    luck: np.random.Generator

    def run(self) -> Paths:
        n = self.present["treated"].size
        paths = Paths(np.full(n, np.inf), np.zeros(n), np.full(n, -1), [])
        if self.process.in_periods:
            self._through_periods(paths)
        else:
            levels = self.luck.standard_exponential(
                (len(self.process.world.model.absorbing) + 1, n)
            )
            self._through_state("untreated", np.arange(n), paths, levels)
            treated = np.flatnonzero(np.isfinite(paths.treatment_time))
            self._through_state("treated", treated, paths, levels)
        return paths

    def _causes(self, state: str) -> dict[int, Rate]:
        world = self.process.world
        exits = {code: (state, cause) for code, cause in enumerate(world.model.absorbing)}
        return {code: world.rates[move] for code, move in exits.items() if move in world.rates}

    def _advance(self, paths: Paths, rows: Ints, own: Columns, stop: Floats) -> None:
        if self.observe:
            values = {name: own[name] for name in ("treated", *self.process.changing)}
            paths.rows.append({"id": rows, "start": paths.end[rows], "stop": stop, **values})
        paths.end[rows] = stop

    def _switch(self, paths: Paths, rows: Ints) -> None:
        """Start, stop or restart these subjects' treatment now."""
        self.present["treated"][rows] = 1 - self.present["treated"][rows]
        first = np.minimum(paths.treatment_time[rows], paths.end[rows])
        self.present["entry_time"][rows] = paths.treatment_time[rows] = first

    def _switches(self, rows: Ints) -> list[tuple[Rate, Ints]]:
        """Among subjects who have started: who may stop, and who may restart."""
        on = self.present["treated"][rows] > 0
        return [
            (self.process.stopping, np.flatnonzero(on & ~self.starts.sustained[rows])),
            (self.process.restarting, np.flatnonzero(~on)),
        ]

    def _through_state(self, state: str, rows: Ints, paths: Paths, levels: Floats) -> None:
        """`levels` is `(causes + 1, subjects)`: the cumulative hazard left until each exit."""
        process, end = self.process, self.process.world.end
        exits = self._causes(state)
        if self.observe:
            exits[_CENSORING] = process.world.rates[state, CENSORED]
        named = self.starts.named_times() if state == "untreated" else np.array([np.inf])
        for _ in range(_MOST_CHANGES):
            if not rows.size:
                return
            own, start = take(self.present, rows), paths.end[rows]
            stop = np.minimum(named[named.searchsorted(start, "right")], self.until)
            visit = process.next_visit(own, start, stop, self.rng)
            what, stop = np.where(visit <= stop, _VISIT, _NOTHING), np.minimum(visit, stop)
            for code, rate in exits.items():
                time = rate.first_passage(levels[code, rows], stop, own, end, start)
                what[time < stop], stop = code, np.minimum(time, stop)
            time = self._next_switch(state, rows, own, start, stop)
            what[time < stop], stop = _SWITCH, np.minimum(time, stop)
            for code, rate in exits.items():
                # What is left of a level is exponential again, so a new one serves as well.
                if rate.varies:
                    levels[code, rows] = self.luck.standard_exponential(rows.size)
                else:
                    levels[code, rows] = (levels[code, rows] - rate.between(start, stop, own)).clip(
                        0
                    )
            self._advance(paths, rows, own, stop)
            paths.cause[rows] = np.maximum(what, -1)
            self._switch(paths, rows[what == _SWITCH])
            stays = (what < _CENSORING) & (stop < self.until)
            seen = stays & (what == _VISIT)
            process.visit(self.present, rows[seen], stop[seen], self.rng)
            rows = rows[stays & ((what != _SWITCH) | (state == "treated"))]
        raise DataError(
            f"A subject had more than {_MOST_CHANGES:,} visits or changes of treatment by time "
            f"{paths.end[rows[0]]:g}. Lower the rate of visits, of stopping or of restarting."
        )

    def _next_switch(
        self, state: str, rows: Ints, own: Columns, start: Floats, limit: Floats
    ) -> Floats:
        level = self.rng.standard_exponential(rows.size)
        if state == "untreated":
            return self.starts.times(rows, own, start, limit, level)
        time = np.full(rows.size, np.inf)
        for rate, some in self._switches(rows):
            if rate.source and some.size:
                time[some] = rate.first_passage(
                    level[some], limit[some], take(own, some), self.process.world.end, start[some]
                )
        return time

    def _through_periods(self, paths: Paths) -> None:
        process, rows = self.process, np.arange(paths.end.size)
        for period in range(int(np.ceil(self.until))):
            switch, event, loss = self.luck.random((3, paths.end.size))
            if period:
                process.visit(self.present, rows, paths.end[rows], self.rng)
            self._switch(paths, rows[switch[rows] < self._switch_chances(paths, rows, period)])
            started, staying = np.isfinite(paths.treatment_time[rows]), []
            for state, some in {"untreated": rows[~started], "treated": rows[started]}.items():
                if not some.size:
                    continue
                own, causes = take(self.present, some), self._causes(state)
                self._advance(paths, some, own, np.full(some.size, period + 1.0))
                bounds = chances(list(causes.values()), period, own).cumsum(axis=0)
                paths.cause[some] = np.array([*causes, -1])[(event[some] >= bounds).sum(axis=0)]
                stays = paths.cause[some] < 0
                if self.observe:
                    censoring = process.world.rates[state, CENSORED]
                    stays &= loss[some] >= chances([censoring], period, own)[0]
                staying.append(some[stays])
            rows = np.sort(np.concatenate(staying))
            if not rows.size:
                return

    def _switch_chances(self, paths: Paths, rows: Ints, period: int) -> Floats:
        found, started = np.zeros(rows.size), np.isfinite(paths.treatment_time[rows])
        if (waiting := rows[~started]).size:
            found[~started] = self.starts.chances(waiting, take(self.present, waiting), period)
        for rate, some in self._switches(rows[started]):
            if some.size:
                where = np.flatnonzero(started)[some]
                found[where] = chances([rate], period, take(self.present, rows[where]))[0]
        return found
