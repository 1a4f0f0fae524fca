"""The trial that an analysis emulates: which strategies are per protocol, and which are not."""

import enum
from collections.abc import Iterator, Sequence

import attrs

from msinterv._util.text import in_a_row, shown
from msinterv.contracts.conditions import in_words
from msinterv.contracts.protocol import Protocol, Regimen
from msinterv.contracts.treatments import NOT_STARTED
from msinterv.data import description
from msinterv.data.cohort import Cohort
from msinterv.display.labels import capitalised, uncapitalised
from msinterv.engine.history.scope import has_labels, labels_of, protocols_of
from msinterv.engine.strategy import Strategy
from msinterv.interventions.regimens import Sustained
from msinterv.results.design import population
from msinterv.results.estimates import Estimates
from msinterv.results.reporting import recurring, trials
from msinterv.results.reporting.wording import quoted


class Adherence(enum.Enum):
    """How much of the course of treatment a strategy sets, as the rest of "Under it, ..."."""

    ASSIGNED = (
        "only the treatment at time 0 was set, and all later changes were left as observed: the "
        "analogue of an intention-to-treat effect"
    )
    KEPT = (
        "nobody started, stopped or switched treatment except as the strategy says: the analogue "
        "of a per-protocol effect"
    )
    STARTED = "the start of treatment was set, and all later changes were left as observed"
    PARTLY = "some of the course of treatment was set, and the rest was left as observed"
    OBSERVED = "treatment was left as observed"


_ANALOGUES = {
    Adherence.ASSIGNED: ("by intention to treat", "the analogue of an intention-to-treat effect"),
    Adherence.KEPT: ("per protocol", "the analogue of a per-protocol effect"),
}


def changes_later(cohort: Cohort) -> bool:
    """Whether anyone stops or switches treatment."""
    return cohort.treatments is not None and bool((cohort.treatments.origin != NOT_STARTED).any())


def adherence(strategy: Strategy, cohort: Cohort) -> Adherence:
    if cohort.model.treatment is None:
        return Adherence.KEPT if strategy.changes else Adherence.OBSERVED
    # A grace period rewrites an assignment as rules, but the question stays the same.
    as_asked = protocols_of(strategy, attrs.evolve(cohort, sequence=None))
    kinds = {_adherence(protocol, cohort) for protocol, _ in as_asked}
    return kinds.pop() if len(kinds) == 1 else Adherence.PARTLY


def _adherence(protocol: Protocol, cohort: Cohort) -> Adherence:
    if not protocol.rules:
        return Adherence.OBSERVED if protocol.first is None else Adherence.ASSIGNED
    moves = labels_of(cohort).moves
    starts = {move for move in moves if move[0] == NOT_STARTED}
    begins_untreated = protocol.starts_from_zero or protocol.first == NOT_STARTED
    if begins_untreated and all(map(protocol.prevents, starts)):
        return Adherence.KEPT
    later = set(moves) - starts
    if all(protocol.prevents(m) or isinstance(protocol.rules.get(m), Regimen) for m in later):
        return Adherence.KEPT
    if protocol.first is not None or later & protocol.rules.keys():
        return Adherence.PARTLY
    return Adherence.STARTED if changes_later(cohort) else Adherence.KEPT


def lets_moves_repeat(strategy: Strategy, cohort: Cohort) -> bool:
    """Whether someone can make a move that it changes, keep to it, and make that move again."""
    return bool(cohort.model.revisited) or any(
        each.unless or any(m[0] != NOT_STARTED and not each.prevents(m) for m in each.rules)
        for each, _ in (protocols_of(strategy, cohort) if changes_later(cohort) else ())
    )


def in_a_sentence(result: Estimates, cohort: Cohort) -> str:
    """The name of the design."""
    strategies = result.influence.analysis.targets.strategies
    trial = "one target trial" if cohort.sequence is None else "a sequence of target trials"
    if drugs := _compared_drugs(strategies, cohort):
        trial += f" with an active comparator ({in_a_row(drugs)})"
    kinds = {adherence(each, cohort) for each in strategies} - {Adherence.OBSERVED}
    ways = [way for kind, (way, _) in _ANALOGUES.items() if kind in kinds]
    if len(kinds) > 1:
        ways = [f"in part {way}" for way in ways]
    how = f", {in_a_row(ways)}" * bool(ways and cohort.model.treatment)
    return f"The analysis emulates {trial}{how}."


def _compared_drugs(strategies: Sequence[Strategy], cohort: Cohort) -> list[str]:
    """The drugs that are assigned at time 0, if there are several and nobody goes without."""
    if not has_labels(cohort):
        return []
    as_asked = attrs.evolve(cohort, sequence=None)
    assigned = (each for each in strategies if each.changes)
    first = dict.fromkeys(p.first for each in assigned for p, _ in protocols_of(each, as_asked))
    drugs = [code for code in first if code is not None and code != NOT_STARTED]
    active = len(drugs) == len(first) > 1
    return [shown(labels_of(cohort).label(code)) for code in drugs] * active


def analogues(result: Estimates, cohort: Cohort) -> Iterator[str]:
    """Which effect of a trial each strategy stands for."""
    strategies = result.influence.analysis.targets.strategies
    for kind in Adherence if cohort.model.treatment else ():
        if alike := [each for each in strategies if adherence(each, cohort) is kind]:
            words = _ANALOGUES[kind][1] if kind in _ANALOGUES else kind.value
            yield f"For {_names(alike)}, {cohort.labels.worded(words)}."


def at_times(result: Estimates) -> str:
    """As in "at 30 and 365 days"."""
    times = f"time {in_a_row([f'{each:g}' for each in result.times[-6:]])}"
    earlier = " and at earlier times" * (result.times.size > 6)
    return f"at {result.quantity.labels.worded(times)}{earlier}"


def sentences(result: Estimates, cohort: Cohort) -> Iterator[str]:
    """The strategies, the follow-up and the estimand, for the methods."""
    labels, model = cohort.labels, cohort.model
    strategies = result.influence.analysis.targets.strategies
    noun = "strategy" if len(strategies) == 1 else "strategies"
    yield f"We emulated a target trial of the {noun} {_names(strategies)}."
    yield from () if cohort.sequence is None else trials.methods(cohort, cohort.sequence)
    causes = description.causes(cohort)
    ending = f"{labels.events(causes)}, or " * bool(causes)
    yield (
        f"Every subject was followed from time 0 until {ending}"
        "censoring, and counted toward a strategy for as long as their course agreed with it."
    )
    kinds = {each.name: adherence(each, cohort) for each in strategies}
    all_kept = {*kinds.values()} - {Adherence.OBSERVED} == {Adherence.KEPT}
    in_short = all_kept and cohort.treatments is None
    yield (
        f"We estimated the {uncapitalised(result.quantity.label)} {at_times(result)}, had "
        "everyone followed the strategy "
        f"and nobody been lost to follow-up{': the analogue of a per-protocol effect' * in_short}."
    )
    if whom := population(result.influence.analysis):
        yield f"The estimates were standardised to {whom}."
    for kind in () if in_short else Adherence:
        if alike := [each for each in strategies if kinds[each.name] is kind]:
            yield f"Under {_names(alike)}, {labels.worded(kind.value)}."
    if Adherence.KEPT in kinds.values() and has_labels(cohort) and not changes_later(cohort):
        yield "The data record no stop or switch, so any that did happen count as adherence."
    for each in strategies if model.treatment else ():
        yield from _provisions(each, cohort)
    yield from recurring.design(cohort, result.influence.analysis.targets.payoffs.rewards)
    if len(causes) > 1:
        yield "Competing events were left to happen, and were not treated as censoring."


def _names(strategies: Sequence[Strategy]) -> str:
    return in_a_row([quoted(each.name) for each in strategies])


def _provisions(strategy: Strategy, cohort: Cohort) -> Iterator[str]:
    """Its planned changes of treatment, and the changes that it excuses."""
    protocols, worded = [each for each, _ in protocols_of(strategy, cohort)], cohort.labels.worded
    rules = (rule for each in protocols for rule in each.rules.values())
    planned = (rule.describe() for rule in rules if isinstance(rule, Regimen))
    for words in dict.fromkeys(planned):
        yield f"{quoted(strategy.name)} planned a change: {worded(uncapitalised(words))}."
    if any(each.unless for each in protocols):
        change, condition = strategy.at(cohort.model.initial), "its condition"
        if isinstance(change, Sustained) and change.unless is not None:
            condition = in_words(change.unless)
        excused = f"from the time that {condition} first held, treatment was left as observed"
        yield f"{capitalised(worded(excused))} under {quoted(strategy.name)}."
