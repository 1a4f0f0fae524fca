"""A ready-made scenario with two drugs that are stopped, restarted and switched."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from msinterv._util.arrays import Floats
from msinterv._util.options import whole_number
from msinterv.simulation._scenario import Scenario

Labels: TypeAlias = NDArray[np.str_]

_FOLLOW_UP, _VISITS, _MOST_ADMISSIONS = 2.5, 4.0, 3
# Each move's hazard at a marker of 0, and its log hazard ratio for a unit of the marker.
_MOVES = {
    ("A", "none"): (0.45, 0.5),
    ("A", "B"): (0.25, 0.6),
    ("B", "none"): (0.35, 0.4),
    ("B", "A"): (0.1, 0.3),
    ("none", "A"): (0.3, 0.4),
    ("none", "B"): (0.15, 0.2),
}


def two_drug_scenario(periods: int | None = None, *, recurrent: bool = False) -> Scenario:
    """New users of "A" or "B", who stop, restart and switch as a marker changes.

    x is standard normal, and each Z is a new standard normal. The marker m starts at 0.5x + 0.7Z.
    The first drug is A with logit 0.2 + 0.8m - 0.3x, and otherwise B. The covariate `admissions`
    counts past admissions up to 3, and p is 0.2 times that. Follow-up ends at 2.5. The hazards are:

    - a visit, 4: m becomes 0.7m + 0.7Z, plus 0.2 on none, -0.1 on A or 0.05 on B
    - admission, 0.6·exp(0.5m + p - 0.4·A)
    - the event, 0.08·exp(0.8m + 0.3x + p - 0.3·A - 0.1·B)
    - censoring, 0.1·exp(0.4m)
    - from A, 0.45·exp(0.5m) to none and 0.25·exp(0.6m) to B
    - from B, 0.35·exp(0.4m) to none and 0.1·exp(0.3m) to A
    - from none, 0.3·exp(0.4m) to A and 0.15·exp(0.2m) to B

    Parameters
    ----------
    periods
        Divide follow-up into this many periods, in which time is then counted. A hazard times a
        period's length gives the odds in a period; for a move, those against making none. The
        marker is new in each period, with the same autocorrelation and long-run mean.
    recurrent
        Record the admissions as events that recur, named "admitted", in place of the covariate.
    """
    hazards: dict[Any, Callable[..., Floats]] = {"event": _event, "censoring": _censoring}
    hazards |= {move: functools.partial(_move, move) for move in _MOVES}
    scenario = functools.partial(
        Scenario, first_treatment={"A": _starts_on_a, "B": _starts_on_b}, covariates=_baseline
    )
    if periods is None:
        found = scenario(hazards, update=_visit_or_admission, visits=_contact, follow_up=_FOLLOW_UP)
        return _with_events(found, _admission, _visit, _VISITS) if recurrent else found
    length = _FOLLOW_UP / whole_number("periods", periods, 1)

    def event(x: Floats, marker: Floats, admissions: Floats, treatment: Labels) -> Floats:
        return _from_odds(length * _event(x, marker, admissions, treatment))

    hazards = {"event": event, "censoring": lambda marker: _from_odds(length * _censoring(marker))}
    hazards |= {move: functools.partial(_move_in_period, length, move) for move in _MOVES}
    found = scenario(hazards, update=functools.partial(_next_period, length), periods=periods)
    if not recurrent:
        return found
    admission = functools.partial(_admission_in_period, length)
    return _with_events(found, admission, functools.partial(_marker_in_period, length), None)


def _with_events(
    scenario: Scenario,
    admission: Callable[..., Floats],
    update: Callable[..., Any],
    visits: float | None,
) -> Scenario:
    """The scenario with the events "admitted" in place of the covariate `admissions`."""
    death: Any = scenario.hazards["event"]

    def event(x: Floats, marker: Floats, admitted: Floats, treatment: Labels) -> Any:
        return death(x, marker, admitted.clip(max=_MOST_ADMISSIONS), treatment)

    def again(marker: Floats, admitted: Floats, treatment: Labels) -> Floats:
        return admission(marker, admitted.clip(max=_MOST_ADMISSIONS), treatment)

    return attrs.evolve(
        scenario,
        hazards={**scenario.hazards, "event": event, "admitted": again},
        recurrent=("admitted",),
        covariates=_x_and_marker,
        update=update,
        visits=visits,
    )


def _x_and_marker(rng: np.random.Generator, n: int) -> dict[str, Floats]:
    x = rng.normal(size=n)
    return {"x": x, "marker": rng.normal(x / 2, 0.7)}


def _baseline(rng: np.random.Generator, n: int) -> dict[str, Floats]:
    return _x_and_marker(rng, n) | {"admissions": np.zeros(n)}


def _starts_on_a(x: Floats, marker: Floats) -> Floats:
    return np.asarray(expit(0.2 + 0.8 * marker - 0.3 * x))


def _starts_on_b(x: Floats, marker: Floats) -> Floats:
    return 1 - _starts_on_a(x, marker)


def _move(move: tuple[str, str], marker: Floats) -> Floats:
    hazard, slope = _MOVES[move]
    return hazard * np.exp(slope * marker)


def _event(x: Floats, marker: Floats, admissions: Floats, treatment: Labels) -> Floats:
    benefit = 0.3 * (treatment == "A") + 0.1 * (treatment == "B")
    return 0.08 * np.exp(0.8 * marker + 0.3 * x + 0.2 * admissions - benefit)


def _censoring(marker: Floats) -> Floats:
    return 0.1 * np.exp(0.4 * marker)


def _admission(marker: Floats, admissions: Floats, treatment: Labels) -> Floats:
    return 0.6 * np.exp(0.5 * marker + 0.2 * admissions - 0.4 * (treatment == "A"))


def _contact(marker: Floats, admissions: Floats, treatment: Labels) -> Floats:
    """The rate of visits and admissions together."""
    return _VISITS + _admission(marker, admissions, treatment)


def _drift(treatment: Labels) -> Floats:
    return np.select([treatment == "A", treatment == "B"], [-0.1, 0.05], 0.2)


def _visit(rng: np.random.Generator, marker: Floats, treatment: Labels) -> dict[str, Floats]:
    return {"marker": rng.normal(0.7 * marker + _drift(treatment), 0.7)}


def _visit_or_admission(
    rng: np.random.Generator, n: int, marker: Floats, admissions: Floats, treatment: Labels
) -> dict[str, Floats]:
    admitted = rng.random(n) * _contact(marker, admissions, treatment) > _VISITS
    return {
        "marker": np.where(admitted, marker, _visit(rng, marker, treatment)["marker"]),
        "admissions": np.minimum(admissions + admitted, _MOST_ADMISSIONS),
    }


def _from_odds(odds: Floats) -> Floats:
    return odds / (1 + odds)


def _move_in_period(length: float, move: tuple[str, str], marker: Floats) -> Floats:
    leaving = sum(_move(each, marker) for each in _MOVES if each[0] == move[0])
    return length * _move(move, marker) / (1 + length * leaving)


def _admission_in_period(
    length: float, marker: Floats, admissions: Floats, treatment: Labels
) -> Floats:
    return _from_odds(length * _admission(marker, admissions, treatment))


def _marker_in_period(
    length: float, rng: np.random.Generator, marker: Floats, treatment: Labels
) -> dict[str, Floats]:
    # A visit keeps 0.7 of the marker, so this is the mean share that a period's visits keep.
    kept = np.exp(-0.3 * _VISITS * length)
    mean = kept * marker + (1 - kept) * _drift(treatment) / 0.3
    return {"marker": rng.normal(mean, 0.7 * np.sqrt((1 - kept**2) / (1 - 0.7**2)))}


def _next_period(
    length: float, rng: np.random.Generator, marker: Floats, admissions: Floats, treatment: Labels
) -> dict[str, Floats]:
    probability = _admission_in_period(length, marker, admissions, treatment)
    new = _marker_in_period(length, rng, marker, treatment)
    admitted = rng.random(probability.size) < probability
    return new | {"admissions": np.minimum(admissions + admitted, _MOST_ADMISSIONS)}
