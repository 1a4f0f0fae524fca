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
from msinterv.display.trial_plots import Box
from msinterv.engine.analysis import last_seen
from msinterv.results.arms.follow_up import LEFT, FollowUp
from msinterv.results.by_strategy import Fitted
from msinterv.results.design import end_of_data
from msinterv.results.reporting import arms, recurring, trials
from msinterv.results.reporting.design import changes_later
from msinterv.results.reporting.privacy import Privacy
from msinterv.results.reporting.wording import exclusion


def _exclusions(cohort: Cohort, flow: Flow) -> list[tuple[str, str]]:
    """Those in the data, those excluded for each reason, and those analysed."""
    rule, counts = flow.disclosure, [count for _, count in cohort.exclusions]
    # The number analysed is known, so it is no part of the sum to be hidden. The total goes
    # first, since any other reason's count would still leave a narrow range.
    read = rule.count(len(cohort) + sum(counts), any(map(rule.is_small, counts)))
    rows = [(f"Excluded: {exclusion(why, cohort)}", rule.count(n)) for why, n in cohort.exclusions]
    return [("In the data", read), *rows, ("Analysed", flow.subjects)]


def _steps(cohort: Cohort, flow: Flow) -> list[Box]:
    if cohort.sequence is not None:
        table = trials.selection(cohort, cohort.sequence, flow.disclosure)
        return [
            Box([step, f"{persons} persons" + f", {entries} person-trials" * bool(entries)])
            for step, persons, entries in table.to_numpy()
        ]
    first, *dropped, last = _exclusions(cohort, flow)
    reasons = [f"{words.removeprefix('Excluded: ')}: {count}" for words, count in dropped]
    before = [Box([first[0], f"{first[1]} subjects"]), Box(["Excluded", *reasons], aside=True)]
    return [*before * bool(dropped), Box([last[0], f"{last[1]} subjects"])]


def subjects(
    cohort: Cohort, flow: Flow, followed: FollowUp | None, privacy: Privacy
) -> Iterator[Block]:
    rule = privacy.rule
    if cohort.sequence is not None:
        yield from trials.entry(cohort, cohort.sequence, rule)
    elif cohort.exclusions:
        yield Table.of(
            pd.DataFrame(_exclusions(cohort, flow), columns=["", "Subjects"]),
            "The exclusions. Each subject is counted under the first reason that applies.",
        )
    else:
        yield Paragraph(f"All {flow.subjects} subjects in the data were analysed.")
    # With small counts suppressed, the note on exclusions would give away the total.
    notes = [each for each in cohort.notes if not (rule and each.startswith("Dropped "))]
    yield from blocks.cautions(privacy.messages(notes))
    yield arms.diagram(_steps(cohort, flow), followed)
    treatments = cohort.treatments
    # Where everyone is treated from time 0, the diagram would have only one state to show.
    untreated = treatments is None or NOT_STARTED in treatments.at_time_zero(len(cohort))
    if untreated and (description.causes(cohort) or cohort.model.treatment is None):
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
        rows = [(changes.in_words(cohort.labels, *key), flow[key]) for key in keys]
        caption = "Treatment at time 0, and the subjects who made each change at least once."
        yield Table.of(pd.DataFrame(rows, columns=["", "Subjects"]), cohort.labels.worded(caption))


def follow_up(result: Fitted, flow: Flow, followed: FollowUp | None) -> Iterator[Block]:
    cohort = result.cohort
    model, labels, ends = cohort.model, cohort.labels, last_seen(cohort)
    censored = cohort.endings()[1] < 0
    among, span = " of the person-trials" * bool(cohort.sequence), labels.converted.span
    potential = description.potential_follow_up(ends, censored, cohort.weights)
    lengths = np.array([*description.quartiles(ends, cohort.weights), potential, ends.max()])
    *quartiles, reverse, longest = journal.lengths(*lengths * labels.period)
    median, (total,) = _median(labels, *quartiles), journal.lengths(ends.sum() * labels.period)
    text = f"Regardless of strategies and report times, the follow-up{among} lasted {median}."
    if np.isfinite(potential):
        text += f" By the reverse Kaplan-Meier method the median is {span(reverse)}."
    if not flow.disclosure:
        text += f" The longest is {span(longest)}."
    repeated = ", counted once in each trial," * bool(cohort.sequence)
    text += f" The total person-time{repeated} is {span(total)}."
    outcomes = [f"{labels.events([s])} for {flow[s]}" for s in description.causes(cohort)]
    # It is the sum of the censored in each state, and all the subjects less the events.
    hidden = any((state, CENSORED) in flow.withheld for state in model.transient)
    lost = flow.disclosure.count(
        int(censored.sum()), hidden or bool(flow.withheld & {*model.absorbing})
    )
    censoring = "censoring or the end of the data" if cohort.sequence else "censoring"
    yield Paragraph(f"{text} It ended in {in_a_row([*outcomes, f'{censoring} for {lost}'])}.")
    yield from map(Paragraph, end_of_data(cohort, result.times, flow.disclosure.is_small))
    yield from recurring.events_seen(cohort, flow.disclosure)
    changed = [
        (state, target)
        for each in result.influence.analysis.targets.strategies
        for state, (target, _) in each.changes.items()
    ]
    # Those who leave a strategy by starting are a sum of the rows for the times of starts.
    quiet = followed is not None and any(row == LEFT for row, _ in followed.hidden)
    moves = dict.fromkeys(changed or filter(None, [model.treatment]))
    for move in () if cohort.sequence else moves:
        yield from _starts(cohort, flow, move, float(result.times[-1]), quiet)


def _median(labels: Labels, low: str, median: str, high: str) -> str:
    return f"a median of {labels.converted.span(median)} (interquartile range {low} to {high})"


def _starts(
    cohort: Cohort, flow: Flow, move: tuple[str, str], last: float, quiet: bool
) -> Iterator[Block]:
    """When a transition that the strategies act on was made. If `quiet`, with no table."""
    sojourns, labels, rule = cohort.sojourns[move[0]], cohort.labels, flow.disclosure
    moved = sojourns.target == cohort.model.exits(move[0]).index(move[1])
    waits, name = (sojourns.exit - sojourns.entry)[moved], labels.treatment or "treatment"
    verb = "was started" if move == cohort.model.treatment else "was made"
    if move != cohort.model.treatment:
        name = f"the move from {labels.state(move[0])} to {labels.state(move[1])}"
    text = f"{capitalised(name)} {verb} by {flow[move]} of {flow[move[0]]} subjects"
    again = move[0] in cohort.model.revisited
    if again:
        text = f"{capitalised(name)} followed {flow[move]} of {flow[move[0]]} entries"
    # The times would give away how many start at time 0, and how many later.
    secret = flow.hides(changes.AT_TIME_0, changes.START)
    if not waits.size or rule.is_small(np.unique(sojourns.subject[moved]).size) or secret:
        yield Paragraph(f"{text}.")
        return
    if move == cohort.model.treatment and not waits.any():
        yield Paragraph(f"{text}, all at time 0.")
        return
    quartiles = description.quartiles(
        waits * labels.period, cohort.weights[sojourns.subject[moved]]
    )
    yield Paragraph(f"{text}, after {_median(labels, *journal.lengths(*quartiles))}.")
    if quiet or (again and rule):
        # Where a move repeats, a row could hold one subject's alone.
        return
    edges = _edges(waits, last, labels.unit)
    counts = np.bincount(edges.searchsorted(waits), minlength=edges.size + 1)
    ends, labels = edges * labels.period, labels.converted
    names = ["At 0", *(f"After {a:g}, up to {b:g}" for a, b in itertools.pairwise(ends))]
    names.append(f"After {ends[-1]:g}")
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
