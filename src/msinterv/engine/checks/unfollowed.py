"""Refusing a strategy that leads to a state or a treatment in which nobody is followed.

Every hazard there is fitted as 0, so whoever the strategy sends there would be immortal.
"""

from collections.abc import Iterator

import numpy as np

from msinterv._util.arrays import Bools, Floats
from msinterv._util.text import counted, shown
from msinterv.contracts.protocol import Regimen
from msinterv.contracts.transform import declares, is_plain_rule, parts
from msinterv.contracts.treatments import STOPPED
from msinterv.engine.analysis import Analysis, last_seen
from msinterv.engine.checks.followers import is_censored
from msinterv.engine.history.rulebook import Rulebook
from msinterv.engine.history.scope import protocols_of
from msinterv.engine.probe import tried_out
from msinterv.engine.strategy import Strategy
from msinterv.errors import DataError

# Follow-up of one step of the data, or of this share of the last report time, counts as none.
_NO_TIME = 0.01
# Fewer subjects than this may all have been lost on entry by chance. That is thin support.
_BEYOND_CHANCE, _FEW = 10, 0.05
# Where so small a share of the cohort goes, only a strategy that sends others there is affected.
_NEGLIGIBLE = 0.01


def refuse_what_nobody_was_followed_in(analysis: Analysis) -> None:
    for strategies, problem, advice in (*_states(analysis), *_treatments(analysis)):
        if strategies:
            names = ", ".join(repr(each.name) for each in strategies)
            raise DataError(
                f"{names} cannot be estimated: {problem}, so the data say nothing of what happens "
                f"afterwards. {advice}"
            )


def _unfollowed(analysis: Analysis, entry: Floats, exit: Floats, censored: Bools) -> bool:
    """Whether these spells end at once, mostly in censoring, and later time is asked about.

    A few that go on are taken for errors of recording, if they are a small share too.
    """
    payoffs = analysis.targets.payoffs
    last = payoffs.times[-1]
    brief = exit - entry <= max(payoffs.grid.resolution * (1 + 1e-9), _NO_TIME * last)
    count = np.count_nonzero(brief)
    if count < _BEYOND_CHANCE or brief.size - count >= min(_BEYOND_CHANCE, _FEW * brief.size):
        return False
    longest = (exit - entry)[brief].max()
    return bool(2 * censored[brief].sum() > count and entry.min() + longest < last)


def _matters(analysis: Analysis, state: str) -> bool:
    """Whether the estimand counts any move from this state on."""
    payoffs = analysis.targets.payoffs
    ahead = {state, *payoffs.model.reachable(state)}
    if payoffs.rewards.for_events:
        return True
    return any(paid.any() for (origin, _), paid in payoffs.by_step.items() if origin in ahead)


_Refusals = Iterator[tuple[list[Strategy], str, str]]


def _states(analysis: Analysis) -> _Refusals:
    model = analysis.cohort.model
    for state in model.transient[1:]:
        stays = analysis.cohort.sojourns[state]
        if not _unfollowed(analysis, stays.entry, stays.exit, stays.target < 0):
            continue
        if not _matters(analysis, state):
            continue
        strategies = [
            each
            for each in analysis.targets.strategies
            if _leads_to(analysis, each, state)
            and (
                stays.entry.size >= _NEGLIGIBLE * len(analysis.cohort)
                or any(target == state for target, _ in each.changes.values())
            )
        ]
        move = "treatment" if model.treatment else f"entry into {state!r}"
        yield (
            strategies,
            f"follow-up ends at {move} for all or nearly all who get there "
            f"({counted(stays.entry.size, 'subject')})",
            f"Add the follow-up after {move}. NeverTreat needs none. For the risk before {move}, "
            "which is another question, declare a MultistateModel in which it is a competing "
            "event.",
        )


def _leads_to(analysis: Analysis, strategy: Strategy, wanted: str) -> bool:
    model, reached = strategy.model, {strategy.model.initial}
    for state in model.transient:
        if state in reached:
            barred = strategy.changes[state][0] if _withholds(analysis, strategy, state) else None
            reached |= {*model.exits(state)} - {barred}
    return wanted in reached


def _withholds(analysis: Analysis, strategy: Strategy, state: str) -> bool:
    """Whether nobody takes the exit that is intervened on, up to the last report time."""
    if (change := strategy.at(state)) is None:
        return False
    covariates, last = analysis.at_baseline.covariates, analysis.targets.payoffs.times[-1]
    times = np.union1d(analysis.targets.payoffs.grid.times, last)
    for part, rows in parts(change, covariates):
        if declares(part, "never_treats"):
            continue
        # These can treat where their transform, which sees the baseline alone, does not.
        if isinstance(part, Regimen) or (is_plain_rule(part) and analysis.cohort.history):
            return False
        tried = tried_out(part, times, covariates.iloc[rows])
        if rows.size and (tried is None or tried[1][:, times < last].min(initial=1) < 1 - 1e-9):
            return False
    return True


def _treatments(analysis: Analysis) -> _Refusals:
    """The same for each label of a treatment that can stop or switch."""
    cohort = analysis.cohort
    if (treatments := cohort.treatments) is None:
        return
    is_last = np.diff(treatments.subject, append=-1) != 0
    exit = np.where(is_last, last_seen(cohort)[treatments.subject], np.roll(treatments.time, -1))
    censored = is_last & is_censored(cohort)[treatments.subject]
    for code in np.flatnonzero(np.bincount(treatments.code)).tolist():
        own = treatments.code == code
        if not _unfollowed(analysis, treatments.time[own], exit[own], censored[own]):
            continue
        if not _matters(analysis, cohort.model.transient[1]):
            return
        common = bool(own.sum() >= _NEGLIGIBLE * len(cohort))
        strategies = [
            each
            for each in analysis.targets.strategies
            if _gives(Rulebook(each.name, protocols_of(each, cohort), treatments), code, common)
        ]
        label = shown(treatments.labels.label(code))
        move = "stopping treatment" if code == STOPPED else f"a change to {label}"
        yield (
            strategies,
            f"follow-up ends at {move} for all or nearly all who get there "
            f"({counted(own.sum(), 'subject')})",
            "Add the later follow-up, or choose a strategy that rules that change out, as "
            "Sustained(Assign(...)) does.",
        )


def _gives(book: Rulebook, code: int, common: bool) -> bool:
    """Whether a strategy sends people to a treatment, or lets them go to one that is `common`."""
    sends = code in book.first or any(code in book.leads_to(origin) for origin, _ in book.moves)
    return sends or (common and bool(book.has_excuse or book.reaches[:, code].any()))
