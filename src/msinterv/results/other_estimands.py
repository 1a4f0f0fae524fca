"""Other estimands and outcomes, from the working models of one analysis."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from msinterv.contracts import registry
from msinterv.contracts.estimand import Estimand
from msinterv.engine.analysis import rewards_for
from msinterv.engine.bootstrap import resampled_estimates
from msinterv.engine.checks.unfollowed import refuse_what_nobody_was_followed_in
from msinterv.engine.evaluation import evaluate_each
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.inference.influence import Influence

Wanted: TypeAlias = tuple[Estimand, str | None]
"""An estimand, and the name of its outcome."""


def of_outcome(influence: Influence, settings: Mapping[str, Any], outcome: str | int) -> Wanted:
    """A result's own estimand, if it is about one outcome and suits this one; or else the risk."""
    payoffs = influence.analysis.targets.payoffs
    name, own = payoffs.model.outcome(outcome), payoffs.rewards
    counts, paid = bool(own.per_event), {*own.on_entry, *own.at_time, *own.per_time}
    is_about_one = counts or paid == {settings["outcome"]}
    suits = is_about_one and (name in payoffs.model.recurrent) == counts
    return settings["estimand"] if suits else registry.get_estimand("risk"), name


def influence_of_each(
    influence: Influence, wanted: Sequence[Wanted], interventions: Sequence[str], at: slice
) -> Iterator[Influence]:
    """Each estimand's influence values under some of the strategies, `at` some report times."""
    strategies, fits = list(map(influence.strategy, interventions)), influence.fits
    analysis = influence.analysis.with_targets(strategies=strategies)
    old, times = analysis.targets.payoffs, influence.times[at]
    rewards = [rewards_for(estimand, analysis.cohort, name, times) for estimand, name in wanted]
    estimands = [Payoffs.of(old.model, old.grid, each, times) for each in rewards]
    analyses = [analysis.with_targets(payoffs=each) for each in estimands]
    for each in analyses:
        refuse_what_nobody_was_followed_in(each)
    needs_bootstrap = not all(each.has_influence_function for each in strategies)
    for own, found in zip(analyses, evaluate_each(analyses[0], fits, estimands)[0], strict=True):
        resamples = resampled_estimates(own) if needs_bootstrap else None
        yield Influence(analysis=own, fits=fits, found=found, resamples=resamples)
