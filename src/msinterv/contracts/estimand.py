"""The contract for estimands: a set of rewards."""

import abc
from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from msinterv._util.arrays import Floats, ratio
from msinterv.contracts.model import MultistateModel
from msinterv.errors import PluginError, unknown_name


def _elapsed(times: Floats) -> Floats:
    return times


@attrs.frozen(kw_only=True, eq=False)
class Rewards:
    """What a subject's path earns up to a report time. The estimand is its mean.

    A state that is not named earns nothing.

    Attributes
    ----------
    label
        The quantity in plain words, for tables and axes.
    on_entry
        Paid once for having entered a state by the report time.
    at_time
        Paid for being in a state at the report time.
    per_time
        Paid for each unit of time in a state, up to the report time.
    per_event
        Paid for each event of a kind that recurs, by the report time.
    first_event
        A kind of event that recurs, whose first occurrence pays 1. Nothing is paid after it, and
        nothing else but `on_entry` for absorbing states.
    while_alive
        Whether the mean is divided by the mean time before any absorbing state.
    clock
        The time that counts for `per_time`, as a non-decreasing function of the time since
        baseline. A discount is a clock that slows down.
    named
        The label where the event has a name, as in "Risk of {outcome}". `{events}` stands for
        every absorbing state.
    higher_is_better
        Whether more of it is good, taking the event to be bad. None if that cannot be said.
    """

    label: str
    on_entry: Mapping[str, float] = attrs.field(factory=dict)
    at_time: Mapping[str, float] = attrs.field(factory=dict)
    per_time: Mapping[str, float] = attrs.field(factory=dict)
    clock: Callable[[Floats], Floats] = _elapsed
    named: str | None = None
    higher_is_better: bool | None = None
    per_event: Mapping[str, float] = attrs.field(factory=dict)
    first_event: str | None = None
    while_alive: bool = False
    # A count has no limit, so the analysis sets one that is far above any subject's.
    _most_events: float = 1.0
    # The analysis also says whether anyone starts in another state than the first.
    _any_start: bool = False

    @property
    def for_events(self) -> Mapping[str, float]:
        """`per_event`, or the same for a `first_event`."""
        return self.per_event if self.first_event is None else {self.first_event: 1.0}

    def event_bounds(self) -> tuple[float, float]:
        """The least and the most that events which recur can earn."""
        amounts = np.array([*self.for_events.values()])
        amounts = amounts * (self._most_events if self.first_event is None else 1.0)
        return float(amounts.clip(max=0).sum()), float(amounts.clip(0).sum())

    def share_of_one_event(self) -> float:
        """How much of the estimand's range one event can take. Only for a count is it not all."""
        if not self.per_event or self.per_time:
            return 1.0
        return max(map(abs, self.per_event.values())) / (float(np.ptp(self.event_bounds())) or 1.0)

    def paid(self, origin: str | None, target: str, when: Floats, times: Floats) -> Floats:
        """`(moves, times)`: what a move made at each time in `when` adds by each report time.

        The origin None is the start of follow-up. A path earns the sum over its moves.
        """
        lump, rate = amounts(self, origin, target)
        in_time = when[:, None] <= times
        if not rate:
            return lump * in_time.astype(float)
        return in_time * (lump + rate * (self.clock(times) - self.clock(when)[:, None]))

    def bounds(self, model: MultistateModel, times: Floats) -> tuple[Floats, Floats]:
        """The least and the most that a path can earn by each report time, each `(times,)`."""
        elapsed = self.clock(times) - self.clock(np.zeros(1))

        def earnings(state: str, earned: float, rates: list[float]) -> list[Floats]:
            earned += self.on_entry.get(state, 0.0)
            rates = [*rates, self.per_time.get(state, 0.0)]
            final = earned + self.at_time.get(state, 0.0)
            found = [final + min(rates) * elapsed, final + max(rates) * elapsed]
            for target in model.exits(state):
                found += earnings(target, earned, rates)
            return found

        if model.revisited or self._any_start:
            possible = list(self.in_any_order(model.states, elapsed))
        else:
            possible = earnings(model.initial, 0.0, [])
        least, most = self.event_bounds()
        low, high = np.min(possible, axis=0) + least, np.max(possible, axis=0) + most
        return low * self.scale(times), high * self.scale(times)

    def in_any_order(self, states: Sequence[str], elapsed: Floats) -> Floats:
        """`(2, times)`: the least and the most that a path through any of these states can earn."""
        once, last, rate = (
            np.array([each.get(state, 0.0) for state in states])
            for each in (self.on_entry, self.at_time, self.per_time)
        )
        least, most = once.clip(max=0).sum() + last.min(), once.clip(0).sum() + last.max()
        return np.array([least + rate.min() * elapsed, most + rate.max() * elapsed])

    def paid_once(self, model: MultistateModel) -> str | None:
        """The state whose first entry is paid, if it can be entered again."""
        return next(
            (s for s in model.states if s in model.revisited and self.on_entry.get(s)), None
        )

    def scale(self, times: Floats) -> Floats | float:
        """From what a path earns to about the size of the estimand."""
        return ratio(np.ones(1), times, 0.0) if self.while_alive else 1.0


def amounts(rewards: Rewards, origin: str | None, target: str) -> tuple[float, float]:
    """What a move earns at once, and how much more for each unit of time after it."""
    lump = rewards.on_entry.get(target, 0.0) + rewards.at_time.get(target, 0.0)
    rate = rewards.per_time.get(target, 0.0)
    if origin is None:
        return lump, rate
    return lump - rewards.at_time.get(origin, 0.0), rate - rewards.per_time.get(origin, 0.0)


class Estimand(abc.ABC):
    """A quantity to estimate. Its influence function and its range follow from its rewards."""

    @abc.abstractmethod
    def rewards(self, model: MultistateModel, outcome: str | None) -> Rewards:
        """The rewards on this model. `outcome` is the state that the user named, if any."""


def checked_rewards(
    estimand: Estimand, model: MultistateModel, outcome: str | None, times: Floats
) -> Rewards:
    """The estimand's rewards, or an error that names it and says what is wrong with them."""
    who = f"The estimand {type(estimand).__name__}"
    rewards = estimand.rewards(model, outcome)
    if not isinstance(rewards, Rewards):
        raise PluginError(f"{who} returned {type(rewards).__name__}; it must return msi.Rewards.")
    for paid in (rewards.on_entry, rewards.at_time, rewards.per_time):
        for state, amount in paid.items():
            if state not in model.states:
                problem = unknown_name("state", state, model.states)
                raise PluginError(f"{who} rewards a state that the model lacks. {problem}")
            if not np.isfinite(amount):
                raise PluginError(f"{who} gives {state!r} the reward {amount}; it must be finite.")
    for kind, amount in rewards.for_events.items():
        if kind not in model.recurrent or not np.isfinite(amount):
            raise PluginError(
                f"{who} pays {amount} for the event {kind!r}. The amount must be finite, and the "
                f"event one of {list(model.recurrent)}."
            )
    others = rewards.on_entry, rewards.at_time, rewards.per_time, rewards.per_event
    if rewards.first_event and (any(others[1:]) or rewards.on_entry.keys() & {*model.transient}):
        raise PluginError(f"{who} pays for a first event, and so may pay only for its competitors.")
    once = rewards.paid_once(model)
    if once is not None and (sum(map(len, others)) > 1 or rewards.on_entry[once] < 0):
        raise PluginError(
            f"{who} pays on entry into {once!r}, which can be entered again. That must be its "
            "only reward, and positive."
        )
    probe = np.linspace(0.0, times.max(), 64)
    clock = np.asarray(rewards.clock(probe), dtype=float)
    if clock.shape != probe.shape or not np.isfinite(clock).all() or (np.diff(clock) < 0).any():
        raise PluginError(f"{who} has a clock that is not a finite, non-decreasing function.")
    return rewards
