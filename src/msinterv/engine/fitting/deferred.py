"""Working models that no strategy needs, which are fitted only if the user asks to see them."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Generic, TypeVar

import attrs

from msinterv.contracts.learner import Hazard
from msinterv.contracts.transform import declares
from msinterv.engine.analysis import Analysis, Targets
from msinterv.engine.history.roles import END_OF_DATA

_Key = TypeVar("_Key")


def needed_states(targets: Targets) -> set[str]:
    """Those that someone can be in, under any of the strategies. A frailty links them all."""
    model = targets.payoffs.model
    found = set(model.states if targets.frailty else ())
    for strategy in targets.strategies:
        reached = {model.initial}
        for origin in (state for state in model.transient if state in reached):
            closed, change = strategy.changes.get(origin, (None, None))
            closed = closed if declares(change, "never_treats") else None
            reached.update(target for target in model.exits(origin) if target != closed)
        found |= reached
    return found


def is_needed(role: str, analysis: Analysis) -> bool:
    """For a model of the rows. The end of the data needs none if it cuts no trial short."""
    sequence, last = analysis.cohort.sequence, analysis.targets.payoffs.times[-1]
    return role != END_OF_DATA or (sequence is not None and bool(sequence.cut_short(last).any()))


@attrs.frozen(eq=False, slots=False)
class Deferred:
    """A fit that is made when it is first wanted."""

    _fit: Callable[[], Hazard]

    @functools.cached_property
    def hazard(self) -> Hazard:
        return self._fit()


@attrs.frozen(eq=False)
class OnDemand(Mapping[_Key, Hazard], Generic[_Key]):
    """Fitted hazards, some of which are `Deferred`."""

    held: Mapping[_Key, Hazard | Deferred]

    def __getitem__(self, key: _Key) -> Hazard:
        found = self.held[key]
        return found.hazard if isinstance(found, Deferred) else found

    def __iter__(self) -> Iterator[_Key]:
        return iter(self.held)

    def __len__(self) -> int:
        return len(self.held)
