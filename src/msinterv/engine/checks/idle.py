"""Strategies that change nothing in these data, and so are probably not what was meant."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.protocol import Protocol, protocols
from msinterv.contracts.transform import declares
from msinterv.contracts.treatments import NOT_STARTED
from msinterv.data.cohort import Cohort
from msinterv.engine.checks.wording import WHO
from msinterv.engine.history.scope import labels_of
from msinterv.engine.probe import tried_out
from msinterv.engine.strategy import Strategy
from msinterv.engine.timegrid.clock import knots_of

_TRIED_TIMES = 50
_TO_STOP = (
    "Such a rule stops nobody's treatment. If that was meant, write "
    "Sustained(Assign(...), then=Discontinue(between=(first, last)))."
)
_TO_STAY = (
    "If the untreated take a comparator, read the cohort with treatment=, a column that tells "
    'both drugs from none, and write Sustained(Assign("the comparator")). If not, write '
    "NeverTreat()."
)
_AS_OBSERVED = (
    "The estimate is that of the natural course. Check that the data record the changes of "
    "treatment that it is about."
)


def idle(
    cohort: Cohort, strategy: Strategy, waits: Floats, follow_up: float
) -> Iterator[tuple[str, str]]:
    """Why the strategy changes nothing, with advice. `waits` are the times to treatment."""
    change, covariates = strategy.at(cohort.model.initial), cohort.covariates
    if change is None or declares(change, "never_treats"):
        return
    starts = waits[~np.isnan(waits)]
    seen = "nobody starts treatment"
    if starts.size:
        span = dict.fromkeys(f"{each:g}" for each in (starts.min(), starts.max()))
        seen = f"treatment starts only {'at time' if len(span) == 1 else 'at times'} "
        seen += " to ".join(span)
    if cohort.model.treatment != (cohort.model.initial, strategy.changes[cohort.model.initial][0]):
        if _misses_every_start(change, starts, follow_up, covariates):
            yield f"{WHO}: this changes nothing, because {seen}.", _AS_OBSERVED
        return
    parts = [each for each, _ in protocols(change, labels_of(cohort), covariates)]
    starting = [each.rules for each in parts if each.starts_from_zero]
    rules = {id(r): r for each in starting for m, r in each.items() if m[0] == NOT_STARTED}
    if all(map(_sustains_no_treatment, parts)):
        yield f"Under {WHO} nobody is ever treated, so there is nothing to sustain.", _TO_STAY
    elif rules and all(
        _misses_every_start(r, starts, follow_up, covariates) for r in rules.values()
    ):
        yield f"The rule for starting in {WHO} changes nothing: in the data, {seen}.", _TO_STOP
    elif _is_what_everyone_did(cohort, parts, waits):
        yield (
            f"{WHO}: this changes nothing, because everyone in the data followed it.",
            _AS_OBSERVED,
        )


def _sustains_no_treatment(protocol: Protocol) -> bool:
    return (
        protocol.starts_from_zero
        and protocol.unless is None
        and all(map(protocol.prevents, protocol.rules))
        and any(origin != NOT_STARTED for origin, _ in protocol.rules)
    )


def _misses_every_start(
    change: Intervention, starts: Floats, follow_up: float, covariates: pd.DataFrame
) -> bool:
    """Whether it acts only at times when nobody starts, although it could act on other data."""
    knots = knots_of(change)
    first, last = (starts.min(), starts.max()) if starts.size else (np.inf, -np.inf)
    if declares(change, "never_treats") or ((first < knots) & (knots < last)).any():
        return False
    if starts.size and not knots.size:
        return False
    times = np.union1d(np.linspace(0, follow_up, _TRIED_TIMES), [*knots, first, last])
    times = times[(times >= 0) & (times <= follow_up)]
    some = covariates.iloc[:: max(len(covariates) // _TRIED_TIMES, 1)]
    here, anywhere = (
        tried_out(change, times, some, drops)
        for drops in ((first <= times) & (times <= last), None)
    )
    if here is None or anywhere is None:
        return False
    return bool(np.allclose(*here, rtol=0, atol=1e-9) and not np.allclose(*anywhere, rtol=0))


def _is_what_everyone_did(cohort: Cohort, parts: list[Protocol], waits: Floats) -> bool:
    """Whether it assigns what everyone starts on, and has rules only for what nobody does."""
    if any(each.starts_from_zero for each in parts) and (waits != 0).any():
        return False
    treatments = cohort.course_of_treatment()
    first, later = treatments.at_time_zero(len(cohort)), treatments.counts(after_time_zero=True)
    return all(
        (each.first is None or (first == each.first).all())
        and not later.keys() & each.rules.keys()
        and not (each.starts_from_zero and _may_delay(each, cohort))
        for each in parts
    )


def _may_delay(protocol: Protocol, cohort: Cohort) -> bool:
    """Whether a rule could keep from treatment someone who would start at time 0."""
    times = np.array([0.0, 1.0])
    for (origin, _), rule in protocol.rules.items():
        if origin == NOT_STARTED:
            tried = tried_out(rule, times, cohort.covariates, times == 0)
            if tried is None or (tried[1][:, 0] > 1 - 1e-9).any():
                return True
    return False
