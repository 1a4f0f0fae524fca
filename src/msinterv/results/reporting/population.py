"""The parts of a report that say who was studied, and how they were followed."""

import itertools
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from msinterv._util.arrays import Floats
from msinterv._util.text import in_a_row
from msinterv.contracts.model import CENSORED
from msinterv.contracts.treatments import NOT_STARTED
from msinterv.data import description
from msinterv.data.cohort import Cohort
from msinterv.display import changes, diagram, journal, journal_curves
from msinterv.display.flow import Flow
from msinterv.display.labels import Labels, capitalised
from msinterv.display.reporting import blocks
from msinterv.display.reporting.blocks import Block, Figure, Paragraph, Table
from msinterv.engine.analysis import last_seen
from msinterv.inference.influence import Influence
from msinterv.results.design import end_of_data
from msinterv.results.drawing import on_assigned_treatment
from msinterv.results.estimates import Estimates
from msinterv.results.reporting import recurring, trials
from msinterv.results.reporting.design import changes_later
from msinterv.results.reporting.privacy import Privacy


def subjects(cohort: Cohort, flow: Flow, privacy: Privacy) -> Iterator[Block]:
    analysed, rule = flow.subjects, privacy.rule
    if cohort.sequence is not None:
        yield from trials.entry(cohort, cohort.sequence, rule)
    elif cohort.exclusions:
        counts: dict[Hashable, int] = dict(enumerate(count for _, count in cohort.exclusions))
        counts["read"] = len(cohort) + sum(counts.values())
        # The number analysed is known, so it is no part of the sum to be hidden. The total goes
        # first, since any other reason's count would still leave a narrow range.
        small = any(map(rule.is_small, counts.values()))
        rows = [("In the data", rule.count(counts["read"], small))]
        rows += [
            (f"Excluded: {_reason(reason, cohort)}", rule.count(count))
            for reason, count in cohort.exclusions
        ]
        table = pd.DataFrame([*rows, ("Analysed", analysed)], columns=["", "Subjects"])
        yield Table.of(
            table, "The flow of subjects. Each is counted under the first reason that applies."
        )
    else:
        yield Paragraph(f"All {analysed} subjects in the data were analysed.")
    # With small counts suppressed, the note on exclusions would give away the total.
    notes = [each for each in cohort.notes if not (rule and each.startswith("Dropped "))]
    yield from blocks.cautions(privacy.messages(notes))
    treatments = cohort.treatments
    # Where everyone is treated from time 0, the diagram would have only one state to show.
    if treatments is None or NOT_STARTED in treatments.at_time_zero(len(cohort)):
        yield Figure(
            lambda figure: diagram.draw(flow, figure.add_subplot()),
            diagram.size(flow),
            "The subjects who entered each state, were censored in it, and made each transition, "
            "over all of follow-up."
            + " Whoever has started counts as treated from then on." * changes_later(cohort)
            + " A subject counts each time." * bool(cohort.model.revisited),
        )
    if treatments is not None or cohort.sequence is not None:
        keys = cohort.treatment_counts().iloc[:, :3].itertuples(index=False, name=None)
        rows = [(changes.in_words(*key), flow[key]) for key in keys]
        caption = "Treatment at time 0, and the subjects who made each change at least once."
        yield Table.of(pd.DataFrame(rows, columns=["", "Subjects"]), cohort.labels.worded(caption))


def _reason(reason: str, cohort: Cohort) -> str:
    for name, label in cohort.labels.covariates.items():
        reason = reason.replace(f"Covariate {name!r}", label)
    return reason


def baseline(cohort: Cohort, flow: Flow, imputed: pd.DataFrame) -> Iterator[Block]:
    if cohort.described().columns.empty:
        yield Paragraph("The cohort has no covariates.")
        return
    table, notes = cohort.characteristics(flow.disclosure, flow), []
    yield Table.grouped(table, "The subjects at the start of follow-up.")
    if cohort.sequence is not None or description.by_time_0(cohort.treatments):
        notes.append(
            "The columns go by the treatment at time 0, before any adjustment. Every strategy "
            "applies to all the subjects."
        )
    elif cohort.model.treatment is not None:
        which = "last two columns" if table.shape[1] == 5 else "columns after the first"
        notes.append(
            f"The {which} go by what happened during follow-up. They are not the groups that are "
            "compared: every strategy applies to all the subjects."
        )
    if len(cohort.missing()):
        notes.append("Percentages are of the known values.")
    elif len(imputed):
        gaps = cohort.labels.table(imputed).to_numpy()
        counts = in_a_row([f"{flow.disclosure.count(n)} of {name}" for name, n, _ in gaps])
        notes.append(f"It includes the first imputation's values for those missing: {counts}.")
    else:
        notes.append("Among those analysed, no value is missing.")
    notes += ["The counts are not weighted, and the rest is."] * bool(np.ptp(cohort.weights))
    yield from blocks.notes([" ".join(notes)])


def follow_up(cohort: Cohort, flow: Flow, result: Estimates) -> Iterator[Block]:
    model, labels, ends = cohort.model, cohort.labels, last_seen(cohort)
    censored = np.zeros(len(cohort), dtype=bool)
    for visits in cohort.visits.values():
        censored[visits.subject[visits.target < 0]] = True
    opening = "Follow-up" if cohort.sequence is None else "Among the person-trials, follow-up"
    text = f"{opening} lasted {_median(ends, cohort.weights, labels)}."
    potential = description.potential_follow_up(ends, censored, cohort.weights)
    if np.isfinite(potential):
        text += f" By the reverse Kaplan-Meier method the median is {_span(potential, labels)}."
    if not flow.disclosure:
        text += f" The longest is {_span(ends.max(), labels)}."
    repeated = ", counted once in each trial," * bool(cohort.sequence)
    text += f" The total person-time{repeated} is {_span(ends.sum(), labels)}."
    outcomes = [f"{labels.events([state])} for {flow[state]}" for state in model.absorbing]
    # It is the sum of the censored in each state, and all the subjects less the events.
    hidden = any((state, CENSORED) in flow.withheld for state in model.transient)
    lost = flow.disclosure.count(
        int(censored.sum()), hidden or bool(flow.withheld & {*model.absorbing})
    )
    yield Paragraph(f"{text} It ended in {in_a_row([*outcomes, f'censoring for {lost}'])}.")
    yield from map(Paragraph, end_of_data(cohort, result.times, flow.disclosure.is_small))
    yield from recurring.events_seen(cohort, flow.disclosure)
    changed = [
        (state, target)
        for each in result.influence.analysis.targets.strategies
        for state, (target, _) in each.changes.items()
    ]
    for move in dict.fromkeys(changed or filter(None, [model.treatment])):
        yield from () if cohort.sequence else _starts(cohort, flow, move, float(result.times[-1]))
    yield from _followers(result, flow)


def _span(value: float, labels: Labels) -> str:
    return labels.span(_number(value))


def _number(value: float) -> str:
    text = journal.number(value, journal.decimals_for(value, 2 + (value < 10)))
    return text.rstrip("0").rstrip(".") if "." in text else text


def _median(times: Floats, weights: Floats, labels: Labels) -> str:
    low, median, high = description.quartiles(times, weights)
    spread = f"interquartile range {_number(low)} to {_number(high)}"
    return f"a median of {_span(median, labels)} ({spread})"


def _starts(cohort: Cohort, flow: Flow, move: tuple[str, str], last: float) -> Iterator[Block]:
    """When a transition that the strategies act on was made."""
    visits, labels, rule = cohort.visits[move[0]], cohort.labels, flow.disclosure
    moved = visits.target == cohort.model.exits(move[0]).index(move[1])
    waits, name = (visits.exit - visits.entry)[moved], labels.treatment or "treatment"
    if move != cohort.model.treatment:
        name = f"the move from {labels.state(move[0])} to {labels.state(move[1])}"
    text = f"{capitalised(name)} was seen in {flow[move]} of {flow[move[0]]} subjects"
    again = move[0] in cohort.model.revisited
    if again:
        text = f"{capitalised(name)} followed {flow[move]} of {flow[move[0]]} entries"
    # The times would give away how many start at time 0, and how many later.
    secret = flow.hides(changes.AT_TIME_0, changes.START)
    if not waits.size or rule.is_small(np.unique(visits.subject[moved]).size) or secret:
        yield Paragraph(f"{text}.")
        return
    if move == cohort.model.treatment and not waits.any():
        yield Paragraph(f"{text}, always from time 0.")
        return
    yield Paragraph(
        f"{text}, after {_median(waits, cohort.weights[visits.subject[moved]], labels)}."
    )
    if again and rule:
        # A row could hold one subject's moves alone.
        return
    edges = _edges(waits, last, labels.unit)
    counts = np.bincount(edges.searchsorted(waits), minlength=edges.size + 1)
    names = ["At 0", *(f"After {a:g}, up to {b:g}" for a, b in itertools.pairwise(edges))]
    names.append(f"After {edges[-1]:g}")
    keys: dict[Hashable, int] = {move: waits.size, **dict(enumerate(counts))}
    # The table of treatments has the starts at time 0.
    known = [move] if cohort.treatments is None else [move, 0]
    hidden = rule.withheld(keys, [list(keys)], flow.withheld & {move}, known)
    rows = [
        (
            names[at],
            rule.count(count, at in hidden) + f" ({100 * count / waits.size:.0f})" * (not hidden),
        )
        for at, count in enumerate(counts)
        if count or 0 < at < edges.size
    ]
    columns = [labels.with_unit("Time" + " from entry" * again), "Moves" if again else "Subjects"]
    columns[1] += ", n (%)" * (not hidden)
    yield Table.of(
        pd.DataFrame(rows, columns=columns),
        f"When {name} {'first ' * changes_later(cohort)}started.",
    )


def _edges(waits: Floats, last: float, unit: str | None) -> Floats:
    end = min(float(np.quantile(waits, 0.9)), last)
    return journal_curves.ticks(0.0, end, unit, not (waits % 1).any()) if end else np.zeros(1)


def _at_the_start(influence: Influence, name: str) -> int:
    if (assigned := on_assigned_treatment(influence, name)) is not None:
        return int(assigned.sum())
    return sum(each.at_risk[0] for each in influence.along_curve.found[name][0].support.values())


def _followers(result: Estimates, flow: Flow) -> Iterator[Block]:
    influence, count, labels = result.influence, flow.disclosure.count, flow.labels
    last = labels.time(result.times[-1])
    counted = influence.analysis.targets.payoffs.rewards.per_event
    rows = [
        (
            name,
            count(_at_the_start(influence, name), flow.hides(changes.AT_TIME_0)),
            *(count(sum(getattr(s, key)[-1] for s in end)) for key in ("events", "at_risk")),
        )
        for name in influence.found
        if not influence.needs_resamples(name)
        for end in [influence.found[name][0].support.values()]
    ]
    if rows:
        columns = [
            "Strategy",
            "Following it at the start",
            f"{'Uncensored, with an event' if counted else 'Outcomes'} by {last}",
            f"Still at risk at {last}",
        ]
        table = pd.DataFrame(rows, columns=columns)
        if (sequence := influence.analysis.cohort.sequence) is not None:
            distinct = [
                trials.distinct_outcomes(influence, name, sequence, flow.disclosure)
                for name, *_ in rows
            ]
            table.insert(3, "Distinct outcomes", distinct)
        yield Table.of(table, "The subjects behind each strategy.")
        yield from blocks.notes(
            [
                "A subject follows every strategy that agrees with what they have done so far, so "
                "one subject can count in several rows."
            ]
        )
