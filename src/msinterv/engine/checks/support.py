"""Whether enough subjects, of every kind, stand behind each estimate."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from msinterv._util.arrays import Bools
from msinterv.contracts.transform import declares
from msinterv.engine.analysis import Analysis
from msinterv.engine.checks import positivity, weights
from msinterv.engine.checks.courses import population_tilt
from msinterv.engine.checks.findings import Finding, as_warnings
from msinterv.engine.checks.followers import Followers
from msinterv.engine.checks.kinds import Kind, kinds_of
from msinterv.engine.checks.weights import LOW_CENSORING_SURVIVAL as LOW_CENSORING_SURVIVAL
from msinterv.engine.checks.wording import TIMES_NAMED, WHO, when
from msinterv.engine.fitting.working_models import Fits
from msinterv.engine.recursion.payoffs import Payoffs
from msinterv.engine.strategy import Strategy
from msinterv.engine.subject_values import SubjectValues
from msinterv.errors import MsintervWarning

FEW_AT_RISK = 10
# Events after treatment are missed once the treated stand for this share of the followers.
_TREATED_SHARE = 0.2
_ESTIMATE = f"The estimate for {WHO}"
_NARROWER_TRIALS = 'For trials, narrow eligible=, or ask for population="treated".'

# Makes a finding about one strategy in one subgroup.
_NewFinding = Callable[..., Finding]


def about_support(
    analysis: Analysis, fits: Fits, found: Mapping[str, Sequence[SubjectValues]]
) -> Iterator[MsintervWarning]:
    """The warnings for all strategies and subgroups."""
    kinds, findings = list(kinds_of(analysis.at_baseline.covariates)), []
    tilt = population_tilt(analysis, fits)
    for strategy in analysis.targets.strategies:
        splits = found[strategy.name]
        for group, label in enumerate(analysis.labels):
            where = "" if analysis.by is None else f" where {analysis.by} is {label!r}"
            finding = functools.partial(Finding, strategy=strategy.name, where=where)
            followers = Followers.of(analysis, strategy, splits[0], group, tilt)
            lacking = list(_lack_of_followers(followers, kinds, splits[0], group, finding))
            findings += [*lacking, *_wrong_weights(followers, () if lacking else kinds, finding)]
            findings += [
                *_lack_of_variance(followers, finding),
                *_bounds(analysis, splits, group, finding),
            ]
    return as_warnings(findings, per_estimand=True)


def _lack_of_followers(
    followers: Followers,
    kinds: Sequence[Kind],
    found: SubjectValues,
    group: int,
    finding: _NewFinding,
) -> Iterator[Finding]:
    """One finding at most. A kind of subject with no followers explains the other signs."""
    times, last = followers.times, np.arange(followers.times.size) == followers.times.size - 1
    thin, gist = [], ""
    if followers.strategy.has_influence_function:
        few = (followers.persons_at_risk < FEW_AT_RISK) & ~followers.over
        signs = list(weights.thin(followers, found, group))
        thin = [*_few_at_risk(followers, few), *(words for words, _ in signs)]
        if few[-1]:
            gist = f"{_ESTIMATE} is fragile: {next(_few_at_risk(followers, last))}."
        elif any(affected[-1] for _, affected in signs):
            gist = f"{_ESTIMATE} is fragile: too few subjects followed it to stand for everyone."
    elif (few := (followers.at_risk.sum(axis=0) < FEW_AT_RISK) & ~followers.over).any():
        remain = f"fewer than {FEW_AT_RISK} subjects remain at risk"
        thin = [f"{when(times, few)} {remain}"]
        gist = f"{_ESTIMATE} is fragile: {remain}." * bool(few[-1])
    if gaps := positivity.gaps(followers, kinds):
        gists = (
            f"{_ESTIMATE} is partly a guess: nobody with {each.words} who followed it is still at "
            f"risk {when(times, last)}."
            for each in gaps
            if each.affected[-1]
        )
        signs_of_both = "; ".join([*positivity.in_words(followers, gaps), *thin])
        yield finding(
            cause="positivity",
            problem=f"Positivity fails for {WHO}: {signs_of_both}.",
            advice="What becomes of such subjects is the working models' guess, which the interval "
            "may not allow for. Report an earlier time, choose a strategy that they follow, or "
            "restrict the cohort by its baseline covariates.",
            hint=_NARROWER_TRIALS
            * bool(followers.analysis.cohort.sequence and followers.tilt is None),
            gist=next(gists, gist),
        )
    elif thin:
        problem = f"Thin support for {WHO}: {'; '.join(thin)}."
        yield finding(cause="thin", problem=problem, advice="See diagnostics().", gist=gist)


def _wrong_weights(
    followers: Followers, kinds: Sequence[Kind], finding: _NewFinding
) -> Iterator[Finding]:
    """`kinds` are those on which to judge the balance."""
    if not followers.strategy.has_influence_function:
        return
    excess = weights.excess(followers)
    if sign := excess or weights.imbalance(followers, kinds):
        hint = weights.after_measurements(followers.analysis.cohort) if excess else ""
        yield finding(
            cause="wrong weights",
            problem=f"{weights.WEIGHTING_FAILS} for {WHO}: {sign[0]}.",
            advice=weights.WRONG_MODEL,
            hint=hint,
            gist=f"{_ESTIMATE} may be biased: after weighting, those who followed it do not "
            "resemble the whole cohort." * bool(sign[1][-1]),
        )


def _lack_of_variance(followers: Followers, finding: _NewFinding) -> Iterator[Finding]:
    units = followers.analysis.unit[followers.rows]
    if followers.strategy.has_influence_function and np.ptp(units) == 0:
        problem = f"There is no standard error for {WHO}: it rests on one subject or one cluster."
        yield finding(cause="one unit", problem=problem)
    if absent := list(_no_events(followers)):
        none = "; ".join(f"{when(followers.times, at)} {words}" for words, at in absent)
        gists = (f"{_ESTIMATE} says little: {words}." for words, at in absent if at[-1])
        yield finding(
            cause="no events",
            problem=f"No events for {WHO}: {none}.",
            advice='The standard error cannot show what was never seen, so rely on the "score" '
            "interval alone.",
            gist=next(gists, ""),
        )


def _bounds(
    analysis: Analysis, splits: Sequence[SubjectValues], group: int, finding: _NewFinding
) -> Iterator[Finding]:
    counts = np.max([each.support[group].truncated for each in splits], axis=0)
    if not counts.any():
        return
    times = when(analysis.targets.payoffs.times, counts > 0)
    gist = (
        f"{_ESTIMATE} may be biased: subjects who would have swayed it were made to count for less."
    ) * bool(counts[-1])
    if (most := analysis.targets.max_weight) is not None:
        yield finding(
            cause="truncated",
            problem=f"For {WHO}, the weights of {counts.max()} subject(s) were truncated at "
            f"{most:g} {times}.",
            advice="That trades variance for bias.",
            gist=gist,
        )
        return
    scaled = [each.scaled_down[group] for each in splits if group in each.scaled_down]
    yield finding(
        cause="held out",
        problem=f"For {WHO}, held-out weights of up to {max(each.largest for each in scaled):.3g} "
        f"would sway the estimate {times}.",
        advice="The models that were fitted without a subject find their follow-up very unlikely. "
        "Check those subjects' data. The weights were scaled down for",
        gist=gist,
        ids=tuple(analysis.cohort.ids[np.unique(np.concatenate([each.rows for each in scaled]))]),
    )


def _few_at_risk(followers: Followers, few: Bools) -> Iterator[str]:
    strategy, at_risk, times = followers.strategy, followers.persons_at_risk, followers.times
    change = strategy.at(strategy.model.initial)
    never = strategy.model.treatment and change and change.never_treats
    named = np.flatnonzero(few)
    if named.size > TIMES_NAMED:
        yield f"{when(times, few)} fewer than {FEW_AT_RISK} who followed it remain at risk"
        named = named[[0, -1]]
    for at in named:
        count = at_risk[at]
        person = followers.analysis.cohort.labels.person
        noun, remain = (person, "remains") if count == 1 else (f"{person}s", "remain")
        who = f"untreated {noun}" if never else f"{noun} who followed it"
        yield f"at time {times[at]:g} {f'only {count}' if count else 'no'} {who} {remain} at risk"
    if not followers.over.any():
        return
    if (few := followers.over & (np.count_nonzero(followers.weight, axis=0) < FEW_AT_RISK)).any():
        yield f"{when(times, few)} fewer than {FEW_AT_RISK} subjects have followed it"


def _rests_on_events(strategy: Strategy, payoffs: Payoffs) -> bool:
    """Whether the estimand counts a move that can happen, and none that the strategy decides."""
    changed = {(state, target): change for state, (target, change) in strategy.changes.items()}
    reached, counts = {strategy.model.initial}, bool(payoffs.rewards.for_events)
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
