"""The results for other estimands and outcomes, from the working models of one analysis."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import attrs

from msinterv.contracts import registry
from msinterv.contracts.estimand import Estimand
from msinterv.engine.analysis import rewards_for
from msinterv.engine.bootstrap import resampled_estimates
from msinterv.engine.checks.after_fitting import about_estimates
from msinterv.engine.checks.unfollowed import refuse_what_nobody_was_followed_in
from msinterv.engine.evaluation import evaluate_each
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.inference.influence import Influence

if TYPE_CHECKING:
    from msinterv.results.result import Result

Wanted: TypeAlias = tuple[Estimand, str | None]
"""An estimand, and the name of its outcome."""

_ALL = slice(None)


def of_outcome(result: "Result", outcome: str | int) -> Wanted:
    """The result's own estimand, if it is about one outcome and suits this one; or the risk."""
    model, own = result.cohort.model, result.influence.analysis.targets.payoffs.rewards
    name, counts = model.outcome(outcome), bool(own.per_event)
    is_about_one = counts or {*own.on_entry, *own.at_time, *own.per_time} == {
        result.settings["outcome"]
    }
    suits = is_about_one and (name in model.recurrent) == counts
    return result.settings["estimand"] if suits else registry.get_estimand("risk"), name


def results_for(
    result: "Result", wanted: Sequence[Wanted], interventions: Sequence[str], at: slice = _ALL
) -> list["Result"]:
    """A result for each, under some strategies and `at` some times. No warnings are issued."""
    from msinterv.results.pooled import PooledResult

    if isinstance(result, PooledResult):
        each_imputation = [
            results_for(each, wanted, interventions, at) for each in result.imputations
        ]
        return [result.with_imputations(each) for each in zip(*each_imputation, strict=True)]
    strategies, fits = list(map(result.influence.strategy, interventions)), result.influence.fits
    analysis = result.influence.analysis.with_targets(strategies=strategies)
    old, times = analysis.targets.payoffs, result.influence.times[at]
    rewards = [rewards_for(estimand, result.cohort, name, times) for estimand, name in wanted]
    estimands = [Payoffs.of(old.model, old.grid, each, times) for each in rewards]
    analyses = [analysis.with_targets(payoffs=each) for each in estimands]
    for each in analyses:
        refuse_what_nobody_was_followed_in(each)
    shared, results = [each for each in result.warnings if not each.per_estimand], []
    values = evaluate_each(analyses[0], fits, estimands)[0]
    for (estimand, name), own, found in zip(wanted, analyses, values, strict=True):
        influence = Influence(analysis=own, fits=fits, found=found)
        if not all(each.has_influence_function for each in strategies):
            influence = attrs.evolve(influence, resamples=resampled_estimates(own))
        warnings = (*shared, *about_estimates(own, fits, found, influence.resamples))
        settings = {**result.settings, "estimand": estimand, "outcome": name}
        settings["times"] = settings["times"][at]
        results.append(result.of(influence, settings, warnings))
    return results
