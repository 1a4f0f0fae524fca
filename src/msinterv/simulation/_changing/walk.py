"""Following subjects from one change to the next."""

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints
from msinterv.contracts.model import CENSORED
from msinterv.contracts.treatments import FIRST_DRUG, NOT_STARTED
from msinterv.errors import DataError
from msinterv.simulation._changing.decisions import Decisions
from msinterv.simulation._changing.prescribing import chances
from msinterv.simulation._changing.process import Present, Process
from msinterv.simulation._rates import Columns, Rate, take

_MOST_CHANGES, _MOST_CHANGES_AT_ONCE = 20_000, 100
# What ends a stretch of follow-up, if not a cause, whose code is its place in `model.absorbing`.
_CENSORING, _VISIT, _MOVE, _NOTHING = -1, -2, -3, -4


@attrs.frozen(eq=False)
class Paths:
    """`(subjects,)` each. The cause is a position in `model.absorbing`, or -1 for none.

    If they were asked for, `rows` holds stretches of follow-up in which nothing changes, each
    subject's in order: "id", "start", "stop", the treatment's code as "treated", and the variables
    that change.
    """

    treatment_time: Floats
    end: Floats
    cause: Ints
    rows: list[Columns]


@attrs.frozen(eq=False, kw_only=True)
class Walk:
    """One pass through follow-up, which changes `present` and `decisions`.

    Attributes
    ----------
    observe
        Whether subjects are censored, and their rows kept.
    luck
        The source of the events. The same seed makes two strategies' results alike.
    """

    process: Process
    present: Present
    decisions: Decisions
    until: float
    observe: bool
    rng: np.random.Generator
    luck: np.random.Generator

    def run(self) -> Paths:
        n = self.present["treated"].size
        paths = Paths(np.full(n, np.inf), np.zeros(n), np.full(n, -1), [])
        if self.process.in_periods:
            self._through_periods(paths)
            return paths
        levels = self.luck.standard_exponential((len(self.process.world.model.absorbing) + 1, n))
        if self.process.prescribing.first:
            self._decide(paths, np.arange(n), 0, self.luck.random(n))
        else:
            self._move(paths, np.arange(n), self.decisions.assigned(self.decisions.held))
        self._through_state("untreated", paths, levels)
        self._through_state("treated", paths, levels)
        return paths

    def _causes(self, state: str) -> dict[int, Rate]:
        world = self.process.world
        exits = {code: (state, cause) for code, cause in enumerate(world.model.absorbing)}
        return {code: world.rates[move] for code, move in exits.items() if move in world.rates}

    def _advance(self, paths: Paths, rows: Ints, own: Columns, stop: Floats) -> None:
        if self.observe:
            values = {name: own[name] for name in self.process.changing}
            values["treated"] = self.decisions.held[rows]
            paths.rows.append({"id": rows, "start": paths.end[rows], "stop": stop, **values})
        paths.end[rows] = stop

    def _move(self, paths: Paths, rows: Ints, codes: Ints) -> None:
        """Give these subjects these treatments now, unless they have them already."""
        changes = codes != self.decisions.held[rows]
        rows, codes = rows[changes], codes[changes]
        self.decisions.change(rows, codes, paths.end[rows])
        self.present["treated"][rows] = codes >= FIRST_DRUG
        if self.process.prescribing.first:
            self.present["treatment"][rows] = self.process.prescribing.names[codes]
        first = np.minimum(paths.treatment_time[rows], paths.end[rows])
        self.present["entry_time"][rows] = paths.treatment_time[rows] = first
        # The rules for leaving the new treatment see the covariates of this very moment.
        self.decisions.note(rows, self.present, paths.end[rows])

    def _decide(self, paths: Paths, rows: Ints, period: int, uniform: Floats) -> None:
        """Make the one decision of a period, or of time zero."""
        self.decisions.note(rows, self.present, paths.end[rows])
        own = take(self.present, rows)
        self._move(paths, rows, self.decisions.in_period(rows, own, period, uniform))

    def _through_state(self, state: str, paths: Paths, levels: Floats) -> None:
        """`levels` is `(causes + 1, subjects)`: the cumulative hazard left until each exit."""
        process, end = self.process, self.process.world.end
        exits = self._causes(state)
        if self.observe:
            exits[_CENSORING] = process.world.rates[state, CENSORED]
        codes = process.prescribing.labels.codes
        origins = [code for code in codes if (code == NOT_STARTED) == (state == "untreated")]
        named = self.decisions.named_times(origins)
        rows, instant_moves = np.flatnonzero(np.isin(self.decisions.held, origins)), 0
        for _ in range(_MOST_CHANGES):
            if not rows.size:
                return
            own, start = take(self.present, rows), paths.end[rows]
            self.decisions.note(rows, self.present, start)
            stop = np.minimum(named[named.searchsorted(start, "right")], self.until)
            visit = process.next_visit(own, start, stop, self.rng)
            what, stop = np.where(visit <= stop, _VISIT, _NOTHING), np.minimum(visit, stop)
            for code, rate in exits.items():
                time = rate.first_passage(levels[code, rows], stop, own, end, start)
                what[time < stop], stop = code, np.minimum(time, stop)
            time, target = self.decisions.next_move(rows, own, start, stop, self.rng)
            what[time < stop], stop = _MOVE, np.minimum(time, stop)
            instant_moves = instant_moves + 1 if ((what == _MOVE) & (stop == start)).all() else 0
            if instant_moves > _MOST_CHANGES_AT_ONCE:
                raise DataError(
                    f"Treatment changes back and forth without end at time {stop[0]:g}. Give the "
                    "rules conditions that exclude each other, or a grace period."
                )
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
            self._move(paths, rows[what == _MOVE], target[what == _MOVE])
            stays = (what < _CENSORING) & (stop < self.until)
            seen = stays & (what == _VISIT)
            process.visit(self.present, rows[seen], stop[seen], self.rng)
            rows = rows[stays & ((what != _MOVE) | (state == "treated"))]
        raise DataError(
            f"A subject had more than {_MOST_CHANGES:,} visits or changes of treatment by time "
            f"{paths.end[rows[0]]:g}. Lower the rate of visits, or of those changes."
        )

    def _through_periods(self, paths: Paths) -> None:
        process, rows = self.process, np.arange(paths.end.size)
        for period in range(int(np.ceil(self.until))):
            move, event, loss = self.luck.random((3, paths.end.size))
            if period:
                process.visit(self.present, rows, paths.end[rows], self.rng)
            self._decide(paths, rows, period, move[rows])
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
