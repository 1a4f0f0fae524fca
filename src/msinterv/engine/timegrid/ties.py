"""The subjects' stays when treatment comes last in a tie.

At one time the other exits then come first, then censoring, then treatment, and nobody is at risk
of another exit at the time of their entry into a later state. Some rows say otherwise: treated at k
and dead at k. They are read as having entered half a step before k, so that the event keeps its
time and its state. Nothing comes before time 0, so there the event is put one step later.
"""

from collections.abc import Iterable, Mapping, Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Bools, Floats
from msinterv.data.cohort import Cohort
from msinterv.data.courses import Courses, Sojourns
from msinterv.engine.strategy import Exits, Strategy


@attrs.frozen(eq=False)
class LaterSojourns(Sojourns):
    """Stays in a later state, whose exits all come after the time of entry but for treatment."""


def ends_by_treatment(cohort: Courses, state: str, exits: Exits) -> Bools:
    """`(stays,)`: who leaves `state` by the exit that plays the part of treatment."""
    position = -2 if exits.treatment is None else cohort.model.exits(state).index(exits.treatment)
    return np.equal(cohort.sojourns[state].target, position)


def in_order(cohort: Courses, exit_order: Mapping[str, Exits], step: float) -> dict[str, Sojourns]:
    """Each state's stays under "treatment_last". `step` is the smallest gap between two times."""
    initial, found = cohort.model.initial, {}
    left = np.zeros(len(cohort))
    for state in cohort.model.transient:
        sojourns, treated = (
            cohort.sojourns[state],
            ends_by_treatment(cohort, state, exit_order[state]),
        )
        entry = left[sojourns.subject]
        exit = np.maximum(sojourns.exit, entry)
        if state != initial:
            exit[(exit == 0) & (sojourns.target >= 0) & ~treated] = step
        kind = Sojourns if state == initial else LaterSojourns
        found[state] = kind(sojourns.subject, entry, exit, sojourns.target)
        left[sojourns.subject] = exit

    for state, stays in reversed(found.items()):
        exit = left[stays.subject]
        entry = np.minimum(stays.entry, exit)
        if state != initial:
            other = (stays.target >= 0) & ~ends_by_treatment(cohort, state, exit_order[state])
            entry -= (other & (entry == exit)) * ((exit - stays.entry + step) / 2)
        found[state] = attrs.evolve(stays, entry=entry, exit=exit)
        left[stays.subject] = entry
    return found


def exit_orders(strategies: Sequence[Strategy]) -> list[dict[str, Exits]]:
    return [dict(each) for each in dict.fromkeys(each.exit_order for each in strategies)]


def begins_with_a_choice(cohort: Courses) -> bool:
    """Whether everyone goes on at time 0 to one of several states, such as two treatments.

    Nobody survives the other moves to make one of these, so their order in a tie has no meaning.
    """
    model, stays = cohort.model, cohort.sojourns[cohort.model.initial]
    onward = np.array([each in model.transient for each in model.exits(model.initial)] + [False])
    return bool(onward.sum() > 1 and not stays.exit.any() and onward[stays.target].all())


def starts_and_ends(cohort: Cohort, exit_order: Mapping[str, Exits]) -> tuple[Floats, Floats]:
    """The times of the moves whose place in a tie is in question, and of every other exit.

    The first are the starts of treatment, and the entries into later states.
    """
    starts, ends = [], []
    for state, sojourns in list(cohort.sojourns.items())[begins_with_a_choice(cohort) :]:
        treated = ends_by_treatment(cohort, state, exit_order[state])
        onward = [each in exit_order for each in cohort.model.exits(state)]
        start = treated | np.array([*onward, False])[sojourns.target]
        starts.append(sojourns.exit.compress(start))
        ends.append(sojourns.exit.compress(~start))
    return np.concatenate(starts), np.concatenate(ends)


def order_matters(
    cohort: Cohort, orders: Iterable[Mapping[str, Exits]], times: Floats, knots: Floats
) -> bool:
    """Whether treatment ties with anything, as observed or at an intervention's `knots`."""
    knots = knots[:0] if begins_with_a_choice(cohort) else knots
    for exit_order in orders:
        starts, ends = starts_and_ends(cohort, exit_order)
        if np.isin(starts, np.append(ends, times)).any():
            return True
        # Nothing follows a treatment that is imposed when follow-up ends.
        if np.isin(knots, ends[ends < ends.max(initial=0.0)]).any():
            return True
        if cohort.model.treatment is None and np.unique(starts).size < starts.size:
            return True
    return False
