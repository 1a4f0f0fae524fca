"""Following subjects from one change to the next."""

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats, Ints
from msinterv.contracts.treatments import FIRST_DRUG, state_of
from msinterv.errors import DataError
from msinterv.simulation._changing.decisions import Decisions, Interval
from msinterv.simulation._changing.prescribing import period_probabilities
from msinterv.simulation._changing.process import CurrentValues, Process
from msinterv.simulation._rates import Columns, Rate, take

_MOST_CHANGES, _MOST_RETURNS, _MOST_CHANGES_AT_ONCE = 20_000, 2_000, 100
# What ends an interval, other than an event, whose code is its position in `model.absorbing`.
_CENSORING, _VISIT, _MOVE, _NOTHING = -1, -2, -3, -4
# The kinds of event that recur count down from here.
_RECURRENCE = -5


@attrs.frozen(eq=False)
class Histories:
    """What has happened to the subjects so far.

    Attributes
    ----------
    treatment_time, end
        `(subjects,)`: the first start of treatment or infinity, and the time reached.
    cause
        `(subjects,)`: the event's position in `model.absorbing`, or -1 for none.
    rows
        For an observed cohort, the intervals in which nothing changes, in order of time: "id",
        "start", "stop", the treatment's code as "treated", and the variables that change. For
        each kind of event that recurs, they have the count before the interval.
    is_over
        `(subjects,)`: whether follow-up in continuous time has ended.
    entries
        In order of time: who took which treatment's or state's code, as `(subjects, times, codes)`.
    recurrences
        The events that recur, as `(kind, subjects, times)`.
    """

    treatment_time: Floats
    end: Floats
    cause: Ints
    is_over: Bools
    entries: list[tuple[Ints, Floats, Ints]]
    rows: list[Columns] = attrs.field(factory=list)
    recurrences: list[tuple[str, Ints, Floats]] = attrs.field(factory=list)


@attrs.frozen(eq=False, kw_only=True)
class FollowUp:
    """One pass through follow-up, which changes `current` and `decisions`.

    Attributes
    ----------
    is_observed
        Whether subjects are censored, and their rows kept.
    rng, event_rng
        The source of visits and moves, and that of events. Two strategies that share their seeds
        have correlated results, and so a precise contrast.
    """

    process: Process
    current: CurrentValues
    decisions: Decisions
    until: float
    is_observed: bool
    rng: np.random.Generator
    event_rng: np.random.Generator

    def run(self) -> Histories:
        n = self.current["treated"].size
        histories = Histories(
            treatment_time=np.full(n, np.inf),
            end=np.zeros(n),
            cause=np.full(n, -1),
            is_over=np.zeros(n, dtype=bool),
            entries=[(np.arange(n), np.zeros(n), self.decisions.treatment.copy())],
        )
        if self.process.in_periods:
            self._through_periods(histories)
            return histories
        thresholds = self.event_rng.standard_exponential(
            (len(self.process.mechanism.model.absorbing) + 1, n)
        )
        if self.process.prescribing.first:
            self._decide(histories, np.arange(n), 0, self.event_rng.random(n))
        else:
            self._move(histories, np.arange(n), self.decisions.assigned(self.decisions.treatment))
        if self.process.prescribing.on_graph:
            # Whoever starts in another state was never in the first.
            histories.entries[:] = [(np.arange(n), np.zeros(n), self.decisions.treatment.copy())]
        self._through_states(histories, thresholds)
        return histories

    def _through_states(self, histories: Histories, thresholds: Floats) -> None:
        """Go round the states until nobody is left. Without returns, once is enough."""
        instant_rounds = 0
        for _ in range(_MOST_RETURNS):
            before = histories.end.copy()
            for state in self.process.mechanism.model.transient:
                self._through_state(state, histories, thresholds)
            if histories.is_over.all():
                return
            instant_rounds = instant_rounds + 1 if (histories.end == before).all() else 0
            if instant_rounds > _MOST_CHANGES_AT_ONCE:
                break
        raise DataError(
            "A subject goes back and forth between states all but without end, at time "
            f"{histories.end[~histories.is_over][0]:g}. Lower the hazards of those moves, or give "
            "the rules a grace period."
        )

    def _recur(self, histories: Histories, kind: str, rows: Ints) -> None:
        self.current[kind][rows] += 1
        histories.recurrences.append((kind, rows, histories.end[rows]))

    def _advance(self, histories: Histories, rows: Ints, columns: Columns, stop: Floats) -> None:
        if self.is_observed:
            values = {
                name: columns[name] for name in (*self.process.changing, *self.process.recurring)
            }
            values["treated"] = self.decisions.treatment[rows]
            histories.rows.append(
                {"id": rows, "start": histories.end[rows], "stop": stop, **values}
            )
        histories.end[rows] = stop

    def _move(self, histories: Histories, rows: Ints, codes: Ints) -> None:
        """Give these subjects these treatments now, unless they have them already."""
        changes = codes != self.decisions.treatment[rows]
        rows, codes = rows[changes], codes[changes]
        self.decisions.change(rows, codes, histories.end[rows])
        self.current["treated"][rows] = codes >= FIRST_DRUG
        histories.entries.append((rows, histories.end[rows], codes))
        if variable := self.process.prescribing.variable:
            self.current[variable][rows] = self.process.prescribing.names[codes]
        first = np.minimum(histories.treatment_time[rows], histories.end[rows])
        histories.treatment_time[rows] = first
        on_graph = self.process.prescribing.on_graph
        self.current["entry_time"][rows] = histories.end[rows] if on_graph else first
        # The rules for leaving the new treatment see the covariates of this very moment.
        self.decisions.record_conditions(rows, self.current, histories.end[rows])

    def _decide(self, histories: Histories, rows: Ints, period: int, uniform: Floats) -> None:
        """Make the one decision of a period, or of time zero."""
        self.decisions.record_conditions(rows, self.current, histories.end[rows])
        columns = take(self.current, rows)
        self._move(histories, rows, self.decisions.in_period(rows, columns, period, uniform))

    def _through_state(self, state: str, histories: Histories, thresholds: Floats) -> None:
        """Follow those in the state from one change to the next, until they have all left it.

        `thresholds`, `(causes + 1, subjects)`, is the cumulative hazard that each can still accrue
        before each event, and last before censoring.
        """
        process, exits = self.process, self.process.causes(state)
        if self.is_observed:
            exits[_CENSORING] = process.censoring(state)
        codes = process.prescribing.labels.codes
        origins = [code for code in codes if state_of(process.mechanism.model, code) == state]
        named = self.decisions.named_times(origins)
        rows = np.flatnonzero(np.isin(self.decisions.treatment, origins) & ~histories.is_over)
        instant_moves = 0
        for _ in range(_MOST_CHANGES):
            if not rows.size:
                return
            columns, start = take(self.current, rows), histories.end[rows]
            self.decisions.record_conditions(rows, self.current, start)
            limit = np.minimum(self.decisions.next_named(named, rows, start), self.until)
            what, stop, target = self._next_change(
                Interval(rows, columns, start, limit), exits, thresholds
            )
            instant_moves = instant_moves + 1 if ((what == _MOVE) & (stop == start)).all() else 0
            if instant_moves > _MOST_CHANGES_AT_ONCE:
                raise DataError(
                    f"Treatment changes back and forth without end at time {stop[0]:g}. Give the "
                    "rules conditions that exclude each other, or a grace period."
                )
            self._advance(histories, rows, columns, stop)
            histories.cause[rows] = np.maximum(what, -1)
            self._move(histories, rows[what == _MOVE], target[what == _MOVE])
            for position, kind in enumerate(process.recurring):
                self._recur(histories, kind, rows[what == _RECURRENCE - position])
            stays = (what < _CENSORING) & (stop < self.until)
            histories.is_over[rows] = ~stays
            seen = stays & (what == _VISIT)
            process.visit(self.current, rows[seen], stop[seen], self.rng)
            rows = rows[stays & np.isin(self.decisions.treatment[rows], origins)]
        raise DataError(
            f"A subject had more than {_MOST_CHANGES:,} visits or changes of treatment by time "
            f"{histories.end[rows[0]]:g}, with any events that recur. Lower their rates."
        )

    def _next_change(
        self, interval: Interval, exits: dict[int, Rate], thresholds: Floats
    ) -> tuple[Ints, Floats, Ints]:
        """What happens first to each subject, when, and the new treatment if it is a move.

        The hazard that accrues until then is taken off `thresholds`.
        """
        rows, columns, start, limit = interval
        visit = self.process.next_visit(columns, start, limit, self.rng)
        what, stop = np.where(visit <= limit, _VISIT, _NOTHING), np.minimum(visit, limit)
        for code, rate in exits.items():
            time = rate.first_passage(
                thresholds[code, rows], stop, columns, self.process.mechanism.end, start
            )
            what[time < stop], stop = code, np.minimum(time, stop)
        for position, rate in enumerate(self.process.recurring.values()):
            threshold = self.event_rng.standard_exponential(rows.size)
            time = rate.first_passage(threshold, stop, columns, self.process.mechanism.end, start)
            what[time < stop], stop = _RECURRENCE - position, np.minimum(time, stop)
        time, target = self.decisions.next_move(Interval(rows, columns, start, stop), self.rng)
        what[time < stop], stop = _MOVE, np.minimum(time, stop)
        for code, rate in exits.items():
            if rate.varies:
                # What is left of a threshold is exponential again, so a new one saves an integral.
                thresholds[code, rows] = self.event_rng.standard_exponential(rows.size)
            else:
                left = thresholds[code, rows] - rate.between(start, stop, columns)
                thresholds[code, rows] = left.clip(0)
        return what, stop, target

    def _through_periods(self, histories: Histories) -> None:
        process, rows = self.process, np.arange(histories.end.size)
        for period in range(int(np.ceil(self.until))):
            move, event, loss = self.event_rng.random((3, histories.end.size))
            again = self.event_rng.random((len(process.recurring), histories.end.size))
            if period:
                process.visit(self.current, rows, histories.end[rows], self.rng)
            self._decide(histories, rows, period, move[rows])
            started, staying = np.isfinite(histories.treatment_time[rows]), []
            for state, some in {"untreated": rows[~started], "treated": rows[started]}.items():
                if not some.size:
                    continue
                columns, causes = take(self.current, some), process.causes(state)
                self._advance(histories, some, columns, np.full(some.size, period + 1.0))
                for (kind, rate), uniform in zip(process.recurring.items(), again, strict=True):
                    happens = uniform[some] < period_probabilities([rate], period, columns)[0]
                    self._recur(histories, kind, some[happens])
                bounds = period_probabilities(list(causes.values()), period, columns).cumsum(axis=0)
                histories.cause[some] = np.array([*causes, -1])[(event[some] >= bounds).sum(axis=0)]
                stays = histories.cause[some] < 0
                if self.is_observed:
                    stays &= (
                        loss[some]
                        >= period_probabilities([process.censoring(state)], period, columns)[0]
                    )
                staying.append(some[stays])
            rows = np.sort(np.concatenate(staying))
            if not rows.size:
                return
