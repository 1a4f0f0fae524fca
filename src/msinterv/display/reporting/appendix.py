"""The report's diagnostics and working models."""

import functools
from collections.abc import Iterator, Mapping

import attrs
import pandas as pd

from msinterv.display import diagnostic_plots
from msinterv.display.cells import Cells
from msinterv.display.diagnostic_tables import (
    ALONG_PATH,
    FIRST_BALANCE,
    FURTHER_KINDS,
    OVER_TIME,
    OVERLAP,
    Tables,
    at_last_time,
    digest,
    kinds_of,
    most_influential,
    title_of,
)
from msinterv.display.disclosure import Disclosure
from msinterv.display.labels import capitalised
from msinterv.display.reporting.blocks import Block, Figure, Heading, Paragraph, Table

_MOST_ROWS = 120
# More would not fit on a page.
_MOST_PANELS = 8
_MOST_COVARIATES = 20
_HEADERS = {"stays": "at risk", "intervention": "strategy"}
# These show counts, or one subject's value. With small counts suppressed, they are left out.
_DISCLOSING_PLOTS = ("at_risk", "calibration", "adherence", "weights", ALONG_PATH, OVERLAP)
_DISCLOSING_COLUMNS = [
    *("at_risk", "stays", "events", "observed", "expected", "starts", "subjects", "truncated"),
    *("effective_n", "min", "max"),
    # The mean of an indicator is its count over the number of subjects.
    *("cohort_mean", "weighted_mean"),
]
_EXPLANATIONS = {
    "support": "A follower's weight is the inverse of their chance of having followed the "
    "strategy, uncensored. The effective n also counts those who have had an event. Few at risk, a "
    "small effective n, a mean weight far from 1 or one individual who shifts the estimate by much "
    "of a standard error all call for caution.",
    ALONG_PATH: "For each strategy, the stretch of time in which a follower's weight is largest. "
    "The other columns are for its end.",
    OVERLAP: "Quantiles of the fitted chance of a treatment at time 0, among those who received "
    "each. Chances near 0 mean that few subjects like these got that treatment.",
    FIRST_BALANCE: "How those on each treatment at time 0 differ from the cohort, in standard "
    "deviations, before weighting (unadjusted) and after.",
    "adherence": "Quantiles of each subject's chance of being treated in the window in ordinary "
    "practice.",
    "balance": "The weighted followers against the cohort at the last time, for up to "
    f"{_MOST_COVARIATES} of the least balanced covariates that do not change.",
    OVER_TIME: "How the current values of the followers who make a move differ from those of all "
    "who could (unadjusted), and from what the model expects. The least balanced covariates are "
    "shown, each for the stretch of time in which the second is largest.",
    "influential": "Those who move each estimate most, at the last time.",
}


def table(frame: pd.DataFrame, rule: Disclosure, most: int | None = None) -> Table:
    """One of the library's own tables, under headings that can wrap."""
    if rule:
        frame = frame.drop(columns=_DISCLOSING_COLUMNS, errors="ignore")
    cells = Cells.of(frame, most)
    header = [_HEADERS.get(name, name).replace("_", " ") for name in cells.header]
    return Table(attrs.evolve(cells, header=header))


def disclosable(tables: Tables, rule: Disclosure, stricter: Mapping[str, Disclosure]) -> Tables:
    """Without the rows that describe too few subjects, or from which such rows would follow.

    Strategies under which one subject can repeat a move have a `stricter` rule for its count.
    """
    found = dict(tables.tables)
    if rule and not (moves := found[OVER_TIME]).empty:
        least = moves["intervention"].map(lambda name: stricter.get(name, rule).least)
        found[OVER_TIME] = moves[moves["starts"] >= least]
    overlap = found[OVERLAP]
    if few := not overlap.empty and bool(overlap["subjects"].map(rule.is_small).any()):
        found |= {name: found[name].iloc[:0] for name in (OVERLAP, FIRST_BALANCE)}
    return attrs.evolve(tables, tables=found, withheld=few)


def diagnostics(
    tables: Tables, shaded: Mapping[str, float], subject_data: bool, rule: Disclosure
) -> Iterator[Block]:
    hidden = {
        "influence": not subject_data,
        "adherence": tables["adherence"].empty,
        "balance": tables["balance"].empty,
    } | dict.fromkeys(_DISCLOSING_PLOTS * bool(rule), True)
    support = tables["support"]
    kinds = ["calibration"] if support.empty else kinds_of(tables)
    shown = [kind for kind in kinds if not hidden.get(kind)]
    figures = {"How far the data support the estimates.": shown}
    if len(shown) > _MOST_PANELS:
        further = [kind for kind in shown if kind in FURTHER_KINDS]
        del shown[-len(further) :]
        figures["Support, overlap and balance along the course of treatment."] = further
    for caption, panels in figures.items():
        paint = functools.partial(diagnostic_plots.overview, tables, shaded, kinds=panels)
        yield Figure(paint, diagnostic_plots.overview_size(tables, len(panels)), caption)
    if support.empty:
        yield Paragraph("No strategy here has an influence function, so none has weights.")
        return
    parts = digest(tables, _MOST_COVARIATES)
    shifts = most_influential(tables["influential"])["shift_in_se"].abs()
    parts["support"] = support.assign(largest_shift_in_se=shifts.to_numpy())
    parts["influential"] = at_last_time(tables["influential"]) if subject_data else pd.DataFrame()
    for kind, words in _EXPLANATIONS.items():
        if not parts[kind].empty:
            yield Heading(title_of(kind, tables))
            yield from (Paragraph(words), table(tables.labels.timed(parts[kind]), rule))


def working_models(
    tables: Tables,
    meanings: Mapping[str, str],
    summaries: Mapping[str, pd.DataFrame],
    rule: Disclosure,
) -> Iterator[Block]:
    """`meanings` says what each role is a model of."""
    counts = (
        " The observed and expected events are those up to the last report time, counted with any "
        "case weights."
    )
    yield Paragraph(
        f"The models of the transitions' hazards, and of censoring.{counts * (not rule)}"
    )
    models = tables["working_models"]
    models.insert(1, "model_of", models["role"].map(meanings))
    yield table(models, rule)
    for role, summary in summaries.items():
        # A plugin's table may hold counts under any name.
        if rule and not summary.empty:
            summary = summary.select_dtypes(exclude="integer")
        if not summary.empty:
            unnamed = isinstance(summary.index, pd.RangeIndex) and summary.index.name is None
            names = [name or "" for name in summary.index.names]
            summary = summary.rename_axis(names).reset_index(drop=unnamed, allow_duplicates=True)
            yield Heading(f"{capitalised(meanings[role])} ({role})")
            yield table(tables.labels.table(summary), rule, _MOST_ROWS)
