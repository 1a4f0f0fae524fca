"""Whether enough subjects, of every kind, stand behind each estimate."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from msinterv._util.arrays import Bools, Floats
from msinterv.contracts.transform import declares
from msinterv.engine.analysis import Analysis
from msinterv.engine.checks import positivity
from msinterv.engine.checks.followers import Followers
from msinterv.engine.checks.kinds import Kind, kinds_of
from msinterv.engine.checks.wording import TIMES_NAMED, subjects, when
from msinterv.engine.evaluated import Evaluated
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.strategy import Strategy
from msinterv.engine.tallies import Support
from msinterv.errors import MsintervWarning, SupportWarning

FEW_AT_RISK = 10
HEAVY_SHARE = 0.1
LOW_CENSORING_SURVIVAL = 0.05
LOW_MEAN_WEIGHT = 0.7
# A smaller shortfall counts too, if it is so many standard errors.
_SHORT_MEAN_WEIGHT, _BEYOND_CHANCE = 0.9, 5.0
# Events after treatment are missed once the treated stand for this share of the followers.
_TREATED_SHARE = 0.2


def about_support(
    analysis: Analysis, found: Mapping[str, Sequence[Evaluated]], by: str | None
) -> Iterator[MsintervWarning]:
    """The warnings for each strategy and subgroup."""
    kinds = list(kinds_of(analysis.at_baseline.covariates))
    for strategy in analysis.targets.strategies:
        splits = found[strategy.name]
        for group, label in enumerate(analysis.labels):
            who = repr(strategy.name) + ("" if by is None else f" where {by} is {label!r}")
            followers = Followers.of(analysis, strategy, splits[0], group)
            messages = *_shortfalls(followers, kinds, who), *_bounds(analysis, splits, group, who)
            for message, gist in messages:
                yield SupportWarning(
                    message, interventions=[strategy.name], per_estimand=True, gist=gist
                )


# A warning's message, and its gist.
_Said = Iterator[tuple[str, str | None]]


def _shortfalls(followers: Followers, kinds: Sequence[Kind], who: str) -> _Said:
    times, last = followers.times, np.arange(followers.times.size) == followers.times.size - 1
    estimate = f"The estimate for {who}"
    if followers.strategy.has_influence_function:
        few = (followers.support.at_risk < FEW_AT_RISK) & ~followers.over
        weights = list(_weights(followers.support, followers.cases.sum(), times))
        if thin := "; ".join([*_few_at_risk(followers, few), *(words for words, _ in weights)]):
            gist = ""
            if any(affected[-1] for _, affected in weights):
                gist = f"{estimate} is fragile: too few subjects followed it to stand for everyone."
            if few[-1]:
                gist = f"{estimate} is fragile: {next(_few_at_risk(followers, last))}."
            yield f"Thin support for {who}: {thin}. See diagnostics().", gist
        if np.ptp(followers.analysis.unit[followers.rows]) == 0:
            problem = "has no standard error, because it rests on one subject or one cluster"
            yield f"{who} {problem}.", None
    elif (few := (followers.at_risk.sum(axis=0) < FEW_AT_RISK) & ~followers.over).any():
        remain = f"fewer than {FEW_AT_RISK} subjects remain at risk"
        gist = f"{estimate} is fragile: {remain}." * bool(few[-1])
        yield f"Thin support for {who}: {when(times, few)} {remain}.", gist
    gaps = positivity.gaps(followers, kinds)
    if missing := "; ".join(positivity.in_words(followers, gaps)):
        gists = (
            f"{estimate} is partly a guess: nobody with {each.words} who followed it is still at "
            f"risk {when(times, last)}."
            for each in gaps
            if each.affected[-1]
        )
        yield (
            f"Positivity fails for {who}: {missing}. What becomes of such subjects is the working "
            "models' guess, which the interval does not allow for. Report an earlier time, choose "
            "a strategy that they follow, or restrict the cohort.",
            next(gists, ""),
        )
    if absent := list(_no_events(followers)):
        none = "; ".join(f"{when(times, affected)} {words}" for words, affected in absent)
        gists = (f"{estimate} says little: {words}." for words, affected in absent if affected[-1])
        yield (
            f"No events for {who}: {none}. The standard error cannot show what was never seen, so "
            'rely on the "score" interval alone.',
            next(gists, ""),
        )


def _bounds(analysis: Analysis, splits: Sequence[Evaluated], group: int, who: str) -> _Said:
    counts = np.max([each.support[group].truncated for each in splits], axis=0)
    if not counts.any():
        return
    times = when(analysis.targets.payoffs.times, counts > 0)
    gist = (
        f"The estimate for {who} may be biased: subjects who would have swayed it were made to "
        "count for less."
    ) * bool(counts[-1])
    if (most := analysis.targets.max_weight) is not None:
        yield (
            f"For {who}, the weights of {counts.max()} subject(s) were truncated at {most:g} "
            f"{times}. That trades variance for bias.",
            gist,
        )
        return
    scaled = [each.scaled_down[group] for each in splits if group in each.scaled_down]
    ids = analysis.cohort.ids[np.unique(np.concatenate([each.rows for each in scaled]))]
    yield (
        f"For {who}, held-out weights of up to {max(each.largest for each in scaled):.3g} would "
        f"sway the estimate {times}: the models that were fitted without a subject find their "
        'follow-up very unlikely. Check those subjects\' data. max_weight=float("inf") leaves the '
        f"weights as they are. They were scaled down for {subjects(ids)}",
        gist,
    )


def _few_at_risk(followers: Followers, few: Bools) -> Iterator[str]:
    strategy, at_risk, times = followers.strategy, followers.support.at_risk, followers.times
    change = strategy.at(strategy.model.initial)
    never = strategy.model.treatment and change and change.never_treats
    named = np.flatnonzero(few)
    if named.size > TIMES_NAMED:
        yield f"{when(times, few)} fewer than {FEW_AT_RISK} who followed it remain at risk"
        named = named[[0, -1]]
    for at in named:
        count = at_risk[at]
        noun, remain = ("subject", "remains") if count == 1 else ("subjects", "remain")
        who = f"untreated {noun}" if never else f"{noun} who followed it"
        yield f"at time {times[at]:g} {f'only {count}' if count else 'no'} {who} {remain} at risk"
    if not followers.over.any():
        return
    if (few := followers.over & (np.count_nonzero(followers.weight, axis=0) < FEW_AT_RISK)).any():
        yield f"{when(times, few)} fewer than {FEW_AT_RISK} subjects have followed it"


def _weights(support: Support, total: float, times: Floats) -> Iterator[tuple[str, Bools]]:
    """What is wrong with them, and at which times."""
    if (heavy := support.heaviest > HEAVY_SHARE * total).any():
        share = support.heaviest.max() / total
        words = f"{'up to ' * (int(heavy.sum()) > 1)}{share:.0%} of the"
        words = "more than the whole" if share > 1 else words
        yield f"{when(times, heavy)} one subject stands for {words} cohort", heavy
    mean, error = support.total / total, np.sqrt(support.squares) / total
    least = np.clip(1 - _BEYOND_CHANCE * error, LOW_MEAN_WEIGHT, _SHORT_MEAN_WEIGHT)
    if (light := mean < least).any():
        words = f"{'as little as ' * (int(light.sum()) > 1)}{mean[light].min():.2f}"
        yield (
            f"{when(times, light)} the weights average {words} in place of 1, so part of the "
            "cohort has nobody to stand for it",
            light,
        )
    if (low := support.inverse_censoring * LOW_CENSORING_SURVIVAL > 1).any():
        at = support.inverse_censoring.argmax()
        if low.sum() > 1:
            below = f"the censoring survival is below {LOW_CENSORING_SURVIVAL}"
            yield f"{when(times, low)} {below}", low
        lowest = 1 / support.inverse_censoring[at]
        yield f"by time {times[at]:g} the censoring survival falls to {lowest:.2g}", low


def _rests_on_events(strategy: Strategy, payoffs: Payoffs) -> bool:
    """Whether the estimand counts a move that can happen, and none that the strategy decides."""
    changed = {(state, target): change for state, (target, change) in strategy.changes.items()}
    reached, counts = {strategy.model.initial}, False
    for state in strategy.model.transient:
        for target in strategy.model.exits(state) if state in reached else ():
            change, paid = changed.get((state, target)), payoffs.by_step[state, target].any()
            if declares(change, "never_treats"):
                continue
            if paid and change is not None:
                return False
            reached.add(target)
            counts |= bool(paid)
    return counts


def _no_events(followers: Followers) -> Iterator[tuple[str, Bools]]:
    strategy, times = followers.strategy, followers.times
    model, payoffs = strategy.model, followers.analysis.targets.payoffs
    if not _rests_on_events(strategy, payoffs):
        return
    some = followers.support.events > 0
    if not strategy.has_influence_function:
        some = np.count_nonzero(followers.had_event & (followers.weight > 0), axis=0) > 0
    who = "nobody" + " who followed it" * strategy.has_influence_function
    labels = followers.analysis.cohort.labels
    counted = dict.fromkeys(to for (_, to), paid in payoffs.by_step.items() if paid.any())
    event = "an event" + f" ({labels.events(list(counted))})" * bool(counted.keys() & labels.states)
    if (none := ~some & (times > 0)).any():
        none &= np.any([block.weight.any(axis=0) for block in followers.in_blocks()], axis=0)
    if none.any():
        yield f"{who} has had {event}", none
    for state, (target, change) in strategy.changes.items():
        paid = any(payoffs.by_step[target, each].any() for each in model.exits(target))
        if not paid or declares(change, "never_treats"):
            continue
        none, treated = some.copy(), np.zeros(times.size)
        for block in followers.in_blocks():
            had_event, weight = block.after_entering(target, none)
            treated[none] += weight
            none[none] = ~had_event
            if not none.any():
                break
        if strategy.has_influence_function:
            none &= treated > _TREATED_SHARE * followers.cases.sum()
        else:
            none &= times > min(change.grid_times(), default=0.0)
        if none.any():
            move = "treatment" if (state, target) == model.treatment else f"entering {target!r}"
            yield f"{who} has had {event} after {move}", none
