"""The parts of a report that describe the followers of each strategy."""

import functools
from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from msinterv._util.text import in_a_row
from msinterv.data.cohort import Cohort
from msinterv.display import diagnostic_plots, style, trial_plots
from msinterv.display.diagnostic_tables import OVERLAP, Tables, without_mirror_image
from msinterv.display.disclosure import Disclosure
from msinterv.display.reporting import blocks
from msinterv.display.reporting.blocks import Block, Figure, Paragraph, Table
from msinterv.display.trial_plots import Box
from msinterv.engine.analysis import Analysis
from msinterv.results.arms.baseline import Baseline
from msinterv.results.arms.follow_up import AT_START, FollowUp, shared
from msinterv.results.design import population

_MOST_COVARIATES = 20
_SEVERAL = (
    "A subject follows every strategy that agrees with what they have done so far, so one subject "
    "can count for several."
)
_OVERLAP = {
    OVERLAP: "Overlap: the fitted chance of a treatment at time 0, among those who got each. "
    "Chances near 0 or 1 mark subjects who have few counterparts under the other strategy.",
    "adherence": "Overlap: each subject's fitted chance of starting within the window in ordinary "
    "practice. Chances near 0 mark subjects of whom few follow the strategy.",
}
_FEW_TREATED = "Overlap and balance at time 0 are withheld: too few subjects got one treatment."
_NO_OVERLAP = (
    "There is no plot of overlap, because no one chance of treatment decides who follows these "
    "strategies. The weights in the appendix show how far the data support them."
)


def diagram(steps: Sequence[Box], arms: FollowUp | None) -> Figure:
    """The flow of subjects, from the `steps` of their selection down to the arms."""
    boxes, caption = [], "The flow of subjects."
    if arms is not None:
        counts = arms.counts()
        boxes = [
            Box([name, *(f"{row}: {texts[at]}" for row, texts in counts.items())])
            for at, name in enumerate(arms.names)
        ]
        caption = "The flow of subjects to each strategy, and how their follow-up under it ended."
        caption += f" {_SEVERAL}" * bool(shared(arms.members).any())
    return Figure(
        lambda figure: trial_plots.flow(steps, boxes, figure.add_subplot()),
        trial_plots.flow_size(steps, boxes),
        caption,
    )


def baseline(
    found: Baseline | None,
    analysis: Analysis,
    cohort: Cohort,
    rule: Disclosure,
    imputed: pd.DataFrame,
) -> Iterator[Block]:
    if cohort.described().columns.empty:
        yield Paragraph("The cohort has no covariates.")
        return
    if found is None:
        table = cohort.characteristics(rule, cohort.subject_flow(rule)).iloc[:, :3]
        yield Table.grouped(table, "The subjects at the start of follow-up.")
    else:
        yield from _by_strategy(found, analysis)
    yield from blocks.notes([" ".join(_gaps(cohort, rule, imputed))])


def _by_strategy(found: Baseline, analysis: Analysis) -> Iterator[Block]:
    cohort = analysis.cohort
    until = f"up to {cohort.labels.time(found.time)} or an earlier event"
    whom = population(analysis) or "all the subjects"
    yield Table.grouped(
        found.before,
        f"Baseline values of those who follow each strategy {until if found.time else 'at time 0'}"
        ", before weighting.",
    )
    yield Table.grouped(found.after, f"The same, weighted to stand for {whom}.")
    between = {1: "the strategy's followers and the first column", 2: "the two strategies"}.get(
        found.before.shape[1] - 4, "the two strategies that differ most"
    )
    yield Paragraph(
        f"A standardised difference is that between {between}, in standard deviations of {whom}. "
        "The effective n is the size of an unweighted sample that would be as precise. These "
        "weights show balance; the estimates also draw on the models of the outcome.",
        "note",
    )


def _gaps(cohort: Cohort, rule: Disclosure, imputed: pd.DataFrame) -> Iterator[str]:
    if len(cohort.missing()):
        yield "Percentages are of the known values, and the weights are the first imputation's."
    elif len(imputed):
        gaps = cohort.labels.table(imputed).to_numpy()
        counts = in_a_row([f"{rule.count(n)} of {name}" for name, n, _ in gaps])
        yield f"The tables include the first imputation's values for those missing: {counts}."
    else:
        yield "Among those analysed, no value is missing."
    if np.ptp(cohort.weights):
        yield "The case weights enter all but the counts."


def balance(
    found: Baseline | None, tables: Tables, shaded: Mapping[str, float], rule: Disclosure
) -> Iterator[Block]:
    """The plots of overlap and of balance."""
    if tables.withheld:
        yield Paragraph(_FEW_TREATED, "note")
    elif found is not None and all(tables[kind].empty for kind in _OVERLAP):
        yield Paragraph(_NO_OVERLAP, "note")
    for kind, caption in _OVERLAP.items():
        if (table := tables.tables[kind]).empty:
            continue
        # The ends of a range are single subjects' values.
        table = table.assign(min=np.nan, max=np.nan) if rule else table
        own = attrs.evolve(tables, tables={**tables.tables, kind: table})
        rows = without_mirror_image(table) if kind == OVERLAP else table
        yield Figure(
            functools.partial(diagnostic_plots.overview, own, shaded, kinds=[kind]),
            style.rows_size(min(len(rows), 16) + 1),
            caption + " The ranges are withheld." * bool(rule),
        )
    if found is not None and len(differences := found.differences):
        worst = differences[["before", "after"]].max(axis=1).nlargest(_MOST_COVARIATES)
        shown = differences.loc[worst.index]
        which = f", for the {len(shown)} that differ most" * (len(shown) < len(differences))
        yield Figure(
            lambda figure: trial_plots.balance(shown, figure.add_subplot()),
            style.rows_size(len(shown)),
            f"Balance of the baseline values in the tables above{which}.",
        )


def follow_up(arms: FollowUp | None, last: float) -> Iterator[Block]:
    if arms is None:
        return
    until = arms.cohort.labels.time(last)
    yield Table.of(arms.table(), f"Follow-up under each strategy, up to {until}.")
    notes = [_SEVERAL] * bool(shared(arms.members).any())
    notes.append(
        f"Those “{AT_START.lower()}” are counted once the treatment at time 0 is known. What "
        "happens after leaving a strategy does not count for it. The numbers are not weighted for "
        "adherence or censoring, so their ratios are not the effects."
    )
    yield Paragraph(" ".join(notes), "note")
