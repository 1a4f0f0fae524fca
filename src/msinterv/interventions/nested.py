"""The times and the conditions in a strategy, however deeply its interventions are nested."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs

from msinterv._util.times import as_time
from msinterv.contracts.conditions import Condition
from msinterv.contracts.intervention import Intervention
from msinterv.interventions.regimens import Discontinue, Sustained, SwitchTo
from msinterv.interventions.target_trial import TreatWhen
from msinterv.interventions.windows import TreatInWindow


def _arguments(choice: Any) -> list[Any]:
    known = isinstance(choice, Intervention) and attrs.has(type(choice))
    return [each for each in attrs.fields(type(choice)) if each.init] if known else []


def conditions_in(choice: Any) -> Iterator[tuple[Condition, Intervention]]:
    """Each condition, with the intervention that has it."""
    match choice:
        case (
            TreatWhen(condition=condition)
            | Sustained(unless=condition)
            | Discontinue(when=condition)
            | SwitchTo(when=condition)
        ) if condition is not None:
            yield condition, choice
    parts = [getattr(choice, each.name) for each in _arguments(choice)]
    for part in choice.values() if isinstance(choice, Mapping) else parts:
        yield from conditions_in(part)


def with_times(choice: Any, change: Callable[[float], float]) -> Any:
    """The strategy, or a dict of them, with a `change` to each time that it names."""
    if isinstance(choice, Mapping):
        found = {key: with_times(each, change) for key, each in choice.items()}
        return found if any(found[key] is not choice[key] for key in found) else choice
    changes = {}
    for field in _arguments(choice):
        old = getattr(choice, field.name)
        if field.converter is as_time or (field.name == "tau" and isinstance(old, float)):
            new = old if change(old) == old else change(old)
        elif field.name == "between" and isinstance(old, tuple):
            new = old if tuple(map(change, old)) == old else tuple(map(change, old))
        else:
            new = with_times(old, change)
        if new is not old:
            changes[field.alias] = new
    if type(choice) is TreatInWindow and not {"center", "half_width"} <= changes.keys():
        # What the user typed may have been its ends.
        ends = [choice.center - choice.half_width, choice.center + choice.half_width]
        if (moved := [*map(change, ends)]) != ends:
            changes |= {"center": sum(moved) / 2, "half_width": (moved[1] - moved[0]) / 2}
    return attrs.evolve(choice, **changes) if changes else choice
