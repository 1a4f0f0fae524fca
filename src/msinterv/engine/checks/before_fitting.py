"""What can be said of the interventions and the report times before anything is fitted."""

import functools
import re
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv._util.frames import rows_of
from msinterv._util.times import TOLERANCE
from msinterv.contracts.intervention import OF_TREATMENT, Intervention, Wording, described
from msinterv.contracts.protocol import Regimen
from msinterv.contracts.transform import for_data, is_plain_tilt, parts
from msinterv.data.cohort import Cohort
from msinterv.engine.checks.findings import Finding, as_warnings
from msinterv.engine.checks.idle import idle
from msinterv.engine.checks.wording import WHO
from msinterv.engine.history.scope import regimens_in
from msinterv.engine.probe import tried_out
from msinterv.engine.strategy import Strategy
from msinterv.engine.timegrid.clock import knots_of
from msinterv.errors import DataError, MsintervWarning, SupportWarning

_TRIED_TIMES = 200
# Years for days are out by a factor of 365. Day 30 in ten years of follow-up is no mistake.
_FAR_TOO_EARLY, _SHARE_OF_EVENTS = 1 / 200, 0.05
_MANY_UNITS = 100
_NOTHING_TO_SUSTAIN = (
    "Sustained changes nothing in a multistate model. To prevent a transition, such as a stop of "
    "treatment, give it NeverTreat."
)
_NUMBERS = re.compile(r"[\d.]+")


@attrs.frozen(eq=False)
class _Waiting:
    """What the data show of one exit: the arguments of `Intervention.check_data`."""

    waits: Floats
    follow_up: float
    covariates: pd.DataFrame

    @classmethod
    def of(cls, cohort: Cohort, state: str, target: str, end: float) -> "_Waiting":
        sojourns = cohort.sojourns[state]
        treated = sojourns.target == cohort.model.exits(state).index(target)
        covariates = rows_of(cohort.covariates, sojourns.subject)
        waits = np.where(treated, sojourns.exit - sojourns.entry, np.nan)
        return cls(waits, end - sojourns.entry.min(initial=end), covariates)

    def of_parts(self, change: Intervention) -> Iterator[tuple[Intervention, "_Waiting"]]:
        for part, rows in parts(change, self.covariates):
            if part is change and rows.size == self.waits.size:
                yield part, self
            else:
                yield part, _Waiting(self.waits[rows], self.follow_up, self.covariates.iloc[rows])

    def times(self, change: Intervention) -> Floats:
        """Times across follow-up on which to try an intervention, its own included."""
        knots = knots_of(change)
        return np.union1d(
            np.linspace(0, self.follow_up, _TRIED_TIMES), knots[knots <= self.follow_up]
        )

    def is_outlasted_by(self, change: Intervention) -> bool:
        return bool((knots_of(change) > self.follow_up * (1 + TOLERANCE)).any())


def adapt_to_data(
    cohort: Cohort, strategies: Sequence[Strategy], end: float
) -> tuple[list[Strategy], list[MsintervWarning]]:
    """The strategies in the form that the data allow, and any warnings about them."""
    waiting = functools.cache(functools.partial(_Waiting.of, cohort, end=end))
    warnings = list(as_warnings(_about_data(cohort, strategies, waiting)))
    return [_on_these_data(each, waiting) for each in strategies], warnings


def _on_these_data(strategy: Strategy, waiting: Callable[[str, str], _Waiting]) -> Strategy:
    """Apply each `for_data`, and describe any intervention that outlasts the follow-up."""
    changes, words = {}, {}
    for state, (target, change) in strategy.changes.items():
        seen = waiting(state, target)
        change = for_data(change, seen.waits.copy(), seen.covariates)
        changes[state] = target, change
        if seen.is_outlasted_by(change):
            words[state] = _in_effect(change, seen, strategy.wording(state))
    strategy = attrs.evolve(strategy, words=words)
    if all(change is strategy.at(state) for state, (_, change) in changes.items()):
        return strategy
    return attrs.evolve(strategy, changes=changes, as_asked=strategy)


def _in_effect(change: Intervention, seen: _Waiting, words: Wording = OF_TREATMENT) -> str:
    ends = f"follow-up ends at {seen.follow_up:g}"
    tried = [tried_out(p, own.times(p), own.covariates) for p, own in seen.of_parts(change)]
    ends_before = f"({ends}, before time {knots_of(change)[-1]:g})"
    if not seen.waits.size:
        return f"{described(change, words)} (nobody enters this state)"
    if _goes_past_the_start(change, seen):
        return f"{described(change, words)} ({ends})"
    if all(each and np.allclose(each[1], 1.0, rtol=0, atol=1e-9) for each in tried):
        return f"{words.never_starts} {ends_before}"
    if all(each and np.allclose(each[1], each[0], rtol=0, atol=1e-9) for each in tried):
        kept_up = "; once started, it never stops" * change.prevents_stopping
        return f"{words.starts} as observed {ends_before}{kept_up}"
    if is_plain_tilt(change) and change.includes_never(seen.follow_up):
        return f"{described(change, words)}, or never ({ends})"
    return f"{described(change, words)} ({ends})"


def _goes_past_the_start(change: Intervention, seen: _Waiting) -> bool:
    """Whether it plans more than the first start, which is all that its `transform` shows."""
    own = [part for part, _ in parts(change, seen.covariates)]
    named = {time for part in own for time in part.grid_times()}
    return any(isinstance(part, Regimen) for part in own) or not named >= {*change.grid_times()}


def _about_data(
    cohort: Cohort, strategies: Sequence[Strategy], waiting: Callable[[str, str], _Waiting]
) -> Iterator[Finding]:
    """Each intervention's own check of the data, which may raise, and the general ones."""
    for strategy in strategies:
        for state, (target, change) in strategy.changes.items():
            seen = waiting(state, target)
            where = "" if strategy.model.treatment else f", in {state!r}"
            finding = functools.partial(Finding, strategy=strategy.name, where=where)
            try:
                cautions = list(
                    change.check_data(seen.waits.copy(), seen.follow_up, seen.covariates)
                )
            except DataError as error:
                raise DataError(f"{strategy.name!r}{where}: {error}") from None
            general = list(_unit(change, seen))
            if cohort.model.treatment is None and any(regimens_in(change, seen.covariates)):
                general.append(_NOTHING_TO_SUSTAIN)
            if not any("extrapolation" in each for each in cautions):
                general += [m for each in seen.of_parts(change) for m in _extrapolation(*each)]
            if message := " ".join([*cautions, *general]):
                # Cautions that differ in their numbers alone have one cause.
                yield finding(cause=_NUMBERS.sub("", message), problem=f"{WHO}: {message}")
            elif state == strategy.model.initial:
                for problem, advice in idle(cohort, strategy, seen.waits, seen.follow_up):
                    yield finding(cause=advice, problem=problem, advice=advice)


def _unit(change: Intervention, seen: _Waiting) -> Iterator[str]:
    last = knots_of(change).max(initial=0.0)
    if seen.is_outlasted_by(change):
        yield (
            f"Time {last:g} is past all follow-up. Check that it is in the data's unit of time. "
            f"What is estimated is this: {_in_effect(change, seen)}."
        )
    elif 0 < last < 1 and seen.follow_up >= _MANY_UNITS:
        waits = seen.waits[~np.isnan(seen.waits)]
        if waits.size and not (waits % 1).any():
            yield (
                f"Time {last:g} is less than one step of these data, whose treatment times are "
                f"whole numbers up to {waits.max():g}. Check that it is in the data's unit of time."
            )


def _extrapolation(change: Intervention, seen: _Waiting) -> Iterator[str]:
    if change.has_influence_function:
        return
    waits = seen.waits[~np.isnan(seen.waits)]
    first, last = (waits.min(), waits.max()) if waits.size else (np.inf, -np.inf)
    times = np.union1d(seen.times(change), [first, last] if waits.size else [])
    slack = TOLERANCE * seen.follow_up
    inside = (first - slack <= times) & (times <= last + slack)
    if (tried := tried_out(change, times, seen.covariates, inside)) is None:
        return
    outside = times[(-np.diff(tried[1], prepend=1.0).min(axis=0) > 1e-9) & ~inside]
    if outside.size:
        span = " to ".join(dict.fromkeys(f"{each:.3g}" for each in outside[[0, -1]]))
        observed = f"only from {first:g} to {last:g}" if waits.size else "in nobody"
        yield f"Treatment at about {span} is an extrapolation: treatment was seen {observed}."


def about_times(cohort: Cohort, times: Floats, end: float) -> Iterator[MsintervWarning]:
    """Report times so early that they are probably in another unit than the data."""
    events = np.concatenate(
        [
            sojourns.exit.compress(sojourns.target == position)
            for state, sojourns in cohort.sojourns.items()
            for position, target in enumerate(cohort.model.exits(state))
            if not cohort.model.exits(target)
        ]
        + [np.empty(0), *(each.time for each in cohort.recurrences.values())]
    )
    last, seen = times[-1], np.count_nonzero(events <= times[-1])
    if not last or not events.size:
        return
    if not seen or (last <= _FAR_TOO_EARLY * end and seen <= _SHARE_OF_EVENTS * events.size):
        problem = f"only {seen:,} of {events.size:,} events come" if seen else "no event comes"
        if seen and cohort.sequence is not None:
            problem = problem.replace("events", "events, counted once in each trial,")
        yield SupportWarning(
            f"The last report time is {last:g}, and {problem} by then. The first is at "
            f"{events.min():g}, and follow-up runs to {end:g}. Check that times= is in the data's "
            "unit of time."
        )
