"""An estimand among those who are free of every event at a landmark time.

With X(t) the estimand, S the chance of being event-free at the landmark s, A what the event-free
earn for being in their state at s, and B the rate at which the others go on earning, it is

    (X(t) - X(s) + A - B·(clock(t) - clock(s))) / S.

Each term is an estimand, so the ratio's influence values follow from theirs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import attrs
import numpy as np

from msinterv._util.arrays import Floats, ratio
from msinterv.contracts.estimand import Rewards
from msinterv.engine.analysis import Analysis
from msinterv.engine.other_times import retimed
from msinterv.engine.subject_values import SubjectValues
from msinterv.engine.tallies import BlockWeights, Support
from msinterv.errors import DataError
from msinterv.inference.influence import Influence

_NOBODY = 1e-9


@attrs.frozen
class _From:
    """A clock that stands still until the landmark."""

    clock: Callable[[Floats], Floats]
    landmark: float

    def __call__(self, times: Floats) -> Floats:
        return self.clock(np.maximum(times, self.landmark))


@attrs.frozen(eq=False)
class _Terms:
    """X, S and any A and B, at the landmark and then at the report times."""

    parts: Sequence[Influence]
    # `(times,)` for each of A and B that is there: what it is multiplied by.
    factors: Sequence[Floats]
    kept: slice

    def above_and_below(self, values: Sequence[Floats]) -> tuple[Floats, Floats]:
        """The ratio's two sides, from each part's `(..., times)`."""
        whole, alive, *others = values
        above = whole - whole[..., :1]
        for factor, other in zip(self.factors, others, strict=True):
            above += factor * other[..., :1]
        return above[..., self.kept], alive[..., :1]


@attrs.frozen(eq=False, kw_only=True, slots=False)
class GivenSurvival(Influence):
    """Its influence values are linearised: their mean is the estimate, but only over a subgroup."""

    whole: Influence
    landmark: float

    @classmethod
    def of(cls, whole: Influence, landmark: float, times: Floats, **options: Any) -> Self:
        """`times` are at or after the landmark."""
        terms = _terms(whole, landmark, times, **options)
        first = terms.parts[0]
        analysis = retimed(first.analysis, first.times[terms.kept])
        found = {
            name: [
                _evaluated(analysis, terms, name, split)
                for split in zip(*(each.found[name] for each in terms.parts), strict=True)
            ]
            for name in first.found
        }
        resamples = None
        if first.resamples is not None:
            drawn = [np.asarray(each.resamples) for each in terms.parts]
            resamples = ratio(*terms.above_and_below(drawn))
        own = {"found": found, "resamples": resamples, "whole": first, "landmark": first.times[0]}
        return cls(analysis=analysis, fits=first.fits, **own)

    @property
    def is_plain(self) -> bool:
        return False

    def at(self, times: Floats, **options: Any) -> Self:
        return self.of(self.whole, self.landmark, times[times >= self.landmark], **options)


def _terms(whole: Influence, landmark: float, times: Floats, **options: Any) -> _Terms:
    payoffs = whole.analysis.targets.payoffs
    rewards, model = payoffs.rewards, payoffs.model
    if rewards.first_event is not None or rewards.while_alive:
        raise DataError(
            "A landmark needs an estimand that adds up over time, such as the risk of the event "
            'that ends follow-up, or "mean_count". For a later time zero, use Cohort.trials.'
        )
    rewards = attrs.evolve(rewards, clock=_From(rewards.clock, landmark))
    both = np.union1d(times, landmark)
    first = whole.at(both, rewards=rewards, **options)
    paid_for_being_in = functools.partial(Rewards, label=rewards.label)
    others = [paid_for_being_in(at_time=dict.fromkeys(model.transient, 1.0))]
    factors = []
    for amounts, states, factor in (
        (rewards.at_time, model.transient, np.ones(both.size)),
        (rewards.per_time, model.absorbing, rewards.clock(both[:1]) - rewards.clock(both)),
    ):
        if paid := {state: amounts[state] for state in states if state in amounts}:
            others.append(paid_for_being_in(at_time=paid))
            factors.append(factor)
    parts = [first, *(first.at(first.times, rewards=each, **options) for each in others)]
    return _Terms(parts, factors, slice(both.size - times.size, None))


def _evaluated(
    analysis: Analysis, terms: _Terms, name: str, found: Sequence[SubjectValues]
) -> SubjectValues:
    above, below = terms.above_and_below([each.influence for each in found])
    groups = range(len(analysis.labels))
    alive = np.array([analysis.mean(below, group) for group in groups])
    if alive.min() < _NOBODY:
        raise DataError(
            f"Under {name!r}, the estimated chance of being event-free at the landmark is 0"
            f"{' in a subgroup' * (len(groups) > 1)}. Choose an earlier one."
        )
    means = (np.array([analysis.mean(above, group) for group in groups]) / alive)[analysis.group]
    plug_in = ratio(*terms.above_and_below([each.plug_in for each in found]))
    return attrs.evolve(
        found[0],
        influence=means + (above - means * below) / alive[analysis.group],
        moments={},
        plug_in=plug_in * analysis.group_weights()[:, None],
        support={g: _support(terms, [each.support[g] for each in found], alive[g]) for g in groups},
    )


def _support(terms: _Terms, supports: Sequence[Support], alive: Floats) -> Support:
    """Only the followers who are event-free at the landmark tell of what comes after it."""
    starts = [each.analysis.targets.payoffs.at_start for each in terms.parts]
    blocks = []
    for same in zip(*(each.subjects for each in supports), strict=True):
        outcomes = [each.own.earned + start for each, start in zip(same, starts, strict=True)]
        outcome, event_free = terms.above_and_below(outcomes)
        weight = (same[0].weight[:, terms.kept] * event_free / alive).astype(np.float32)
        earned = (outcome - starts[0][terms.kept]).astype(np.float32)
        blocks.append(BlockWeights(weight=weight, own=attrs.evolve(same[0].own, earned=earned)))
    arrays = attrs.asdict(supports[0], recurse=False)
    del arrays["subjects"]
    return Support(**{k: v[..., terms.kept] for k, v in arrays.items()}, subjects=tuple(blocks))
