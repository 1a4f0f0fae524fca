"""The marginal hazard ratio of two strategies, from their curves.

With S the event-free survival and F the risk under each, it is the θ that solves

    ∫ (S₀ dF₁ - θ S₁ dF₀) / (S₀ + θ S₁) = 0

up to the report time. Cox's model converges to that in the target trial itself, with equal arms and
everyone followed until then, whether or not the hazards are proportional.
"""

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from msinterv._util.arrays import Floats, Ints, ratio
from msinterv.contracts.estimand import Rewards
from msinterv.contracts.model import MultistateModel
from msinterv.errors import DataError
from msinterv.inference.curves import Curve, Linear
from msinterv.inference.influence import Influence
from msinterv.inference.unseen import Unseen

# Beyond this logarithm, one strategy has next to no events.
_FARTHEST = 12.0


def is_survival(rewards: Rewards, model: MultistateModel) -> bool:
    """Whether it is the probability of being free of every cause."""
    others = rewards.on_entry, rewards.per_time, rewards.for_events
    return not any(others) and rewards.at_time == dict.fromkeys(model.transient, 1.0)


def any_cause(model: MultistateModel) -> Rewards:
    """The risk of any event that ends follow-up."""
    return Rewards(label="Risk", on_entry=dict.fromkeys(model.absorbing, 1.0))


def _risks(rewards: Rewards, model: MultistateModel) -> tuple[Rewards, Rewards]:
    """The risk of the outcome, and that of the outcome or of anything that competes with it."""
    every = any_cause(model)
    if is_survival(rewards, model):
        return every, every
    if rewards.first_event is not None:
        return rewards, attrs.evolve(every, first_event=rewards.first_event)
    others = rewards.at_time, rewards.per_time, rewards.per_event, rewards.while_alive
    if any(others) or not rewards.on_entry.items() <= every.on_entry.items():
        raise DataError(
            f"A hazard ratio needs the risk of an event, and this is: {rewards.label}. Take it "
            'from result.for_estimand("risk", outcome=...).'
        )
    return rewards, rewards if rewards.on_entry == every.on_entry else every


def hazard_ratios(curve: Influence, pair: tuple[str, str], times: Floats) -> list[Curve]:
    """For each subgroup. `curve` is at many times from 0 on, among which are these."""
    payoffs, ends = curve.analysis.targets.payoffs, curve.times.searchsorted(times * (1 - 1e-12))
    outcome, either = _risks(payoffs.rewards, payoffs.model)

    @functools.cache
    def asked(each: Influence, rewards: Rewards) -> Influence:
        if rewards is payoffs.rewards:
            return each
        return each.at(each.times, rewards=rewards, strategies=list(map(each.strategy, pair)))

    def splits(each: Influence, group: int) -> Iterator[Linear]:
        both = (asked(each, rewards).curves(pair, group) for rewards in (outcome, either))
        for own, all_events in zip(*both, strict=True):
            yield _linearised([*own, *all_events], ends)

    groups = range(len(curve.analysis.labels))
    return [curve.summarised(functools.partial(splits, group=each), each) for each in groups]


def _linearised(risks: list[Linear], ends: Ints) -> Linear:
    """From the first and the second strategy's risks of the outcome, and then of any event."""
    # A risk that is clipped to its range would put the clipping into its increments.
    raw = np.array([np.where(np.isnan(e.one_step), e.estimate, e.one_step) for e in risks])
    plug_in = np.array([each.plug_in for each in risks])
    estimates, scores = np.empty((2, ends.size)), np.zeros((len(risks[0].scores), ends.size))
    for at, stop in enumerate(ends + 1):
        estimates[:, at] = found = _solved(raw[:, :stop]), _solved(plug_in[:, :stop])
        for each, slope in zip(risks, _slopes(raw[:, :stop], found[0]), strict=True):
            scores[:, at] += found[0] * (each.scores[:, :stop] @ slope)
    none = np.empty((0, ends.size))
    return Linear(
        estimate=estimates[0],
        one_step=estimates[0],
        plug_in=estimates[1],
        scores=scores,
        unseen=Unseen(span=none, followers=none, share=none, heavy_share=none),
    )


def _steps(risks: Floats) -> Floats:
    """`(4, steps)`: dF₁, dF₀, and S₁ and S₀ halfway through each step."""
    increments = np.diff(risks, prepend=0.0)
    return np.vstack([increments[:2], (1 - risks[2:] + increments[2:] / 2).clip(0)])


def _solved(risks: Floats) -> float:
    """θ, or NaN if a strategy has no events. `risks` is `(4, times)`."""
    from scipy.optimize import brentq

    first, second, alive_first, alive_second = _steps(risks)

    def score(logarithm: float) -> float:
        theirs = np.exp(logarithm) * alive_first
        return float(
            ratio(alive_second * first - theirs * second, alive_second + theirs, 0.0).sum()
        )

    if risks[:2, -1].min() < np.exp(-_FARTHEST) or not score(-_FARTHEST) > 0 > score(_FARTHEST):
        return np.nan
    return float(np.exp(brentq(score, -_FARTHEST, _FARTHEST, xtol=1e-12)))


def _slopes(risks: Floats, theta: float) -> Floats:
    """`(4, times)`: the derivative of log θ in each of the risks, by the implicit function."""
    first, second, alive_first, alive_second = _steps(risks)
    share = ratio(np.ones(1), alive_second + theta * alive_first, 0.0)
    mixed = theta * (first + second) * share**2
    by_increment = np.array([alive_second * share, -theta * alive_first * share])
    by_halfway = np.array([alive_second * mixed, -alive_first * mixed]) / 2
    # A risk at one time ends one step and begins the next.
    ahead = np.pad(np.vstack([-by_increment, by_halfway])[:, 1:], [(0, 0), (0, 1)])
    slopes = np.vstack([by_increment, by_halfway]) + ahead
    return ratio(slopes, np.array(mixed @ (alive_first * alive_second)))
