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
    balance_title,
    heaviest_stretches,
    kinds_of,
    least_balanced,
    most_influential,
    only_starts,
    without_mirror_image,
    worst_stretches,
)
from msinterv.display.disclosure import Disclosure
from msinterv.display.labels import Labels
from msinterv.display.reporting.blocks import Block, Figure, Heading, Paragraph, Table

_MOST_ROWS = 120
# More would not fit on a page.
_MOST_PANELS = 8
_MOST_COVARIATES = 20
_HEADERS = {"stays": "at risk", "intervention": "strategy"}
# These show counts, or one subject's value. With small counts suppressed, they are left out.
_DISCLOSING_PLOTS = ("at_risk", "calibration", "adherence", "weights", ALONG_PATH, OVERLAP)
_DISCLOSING_COLUMNS = [
    "stays",
    "events",
    "observed",
    "expected",
    "starts",
    "subjects",
    "effective_n",
    "min",
    "max",
]


def table(frame: pd.DataFrame, labels: Labels, rule: Disclosure, most: int | None = None) -> Table:
    """One of the library's own tables, under headings that can wrap."""
    frame = labels.timed(labels.table(frame))
    if rule:
        frame = frame.drop(columns=_DISCLOSING_COLUMNS, errors="ignore")
        counts = frame.columns.intersection(["at_risk", "truncated"])
        frame = frame.assign(**{name: frame[name].map(rule.count) for name in counts})
    cells = Cells.of(frame, most)
    header = [_HEADERS.get(name, name).replace("_", " ") for name in cells.header]
    return Table(attrs.evolve(cells, header=header))


def disclosable(tables: Tables, rule: Disclosure) -> Tables:
    """Without the rows that describe too few subjects, or from which such rows would follow."""
    found = dict(tables.tables)
    if rule and not (moves := found[OVER_TIME]).empty:
        found[OVER_TIME] = moves[~moves["starts"].map(rule.is_small)]
    overlap = found[OVERLAP]
    if not overlap.empty and overlap["subjects"].map(rule.is_small).any():
        found |= {name: found[name].iloc[:0] for name in (OVERLAP, FIRST_BALANCE)}
    return attrs.evolve(tables, tables=found)


def diagnostics(
    full: Tables, shaded: Mapping[str, float], subject_data: bool, rule: Disclosure
) -> Iterator[Block]:
    tables = disclosable(full, rule)

    def section(title: str, words: str, frame: pd.DataFrame) -> Iterator[Block]:
        if not frame.empty:
            yield from (Heading(tables.labels.worded(title)), Paragraph(words))
            yield table(frame, tables.labels, rule)

    hidden = {
        "influence": not subject_data,
        "adherence": tables["adherence"].empty,
        "balance": tables["balance"].empty,
    } | dict.fromkeys(_DISCLOSING_PLOTS * bool(rule), True)
    support = tables["support"]
    kinds = ["calibration"] if support.empty else kinds_of(tables)
    shown = [kind for kind in kinds if not hidden.get(kind)]
    parts = {"How far the data support the estimates.": shown}
    if len(shown) > _MOST_PANELS:
        further = [kind for kind in shown if kind in FURTHER_KINDS]
        del shown[-len(further) :]
        parts["Support, overlap and balance along the course of treatment."] = further
    for caption, panels in parts.items():
        paint = functools.partial(diagnostic_plots.overview, tables, shaded, kinds=panels)
        yield Figure(paint, diagnostic_plots.overview_size(tables, len(panels)), caption)
    if support.empty:
        yield Paragraph("No strategy here has an influence function, so none has weights.")
        return
    shifts = most_influential(tables["influential"])["shift_in_se"].abs()
    yield from section(
        "Support",
        "A follower's weight is the inverse of their chance of having followed the strategy, "
        "uncensored. Few at risk, a small effective n, a mean weight far from 1 or one "
        f"{tables.labels.person} who "
        "shifts the estimate by much of a standard error all call for caution.",
        support.assign(largest_shift_in_se=shifts.to_numpy()),
    )
    yield from section(
        "Support along the path",
        "For each strategy, the stretch of time in which a follower's weight is largest. The other "
        "columns are for its end.",
        heaviest_stretches(tables[ALONG_PATH]),
    )
    yield from section(
        "Overlap at time 0",
        "Quantiles of the fitted chance of a treatment at time 0, among those who received each. "
        "Chances near 0 mean that few subjects like these got that treatment.",
        without_mirror_image(tables[OVERLAP]),
    )
    yield from section(
        "Balance at time 0",
        "How those on each treatment at time 0 differ from the cohort, in standard deviations, "
        "before weighting (unadjusted) and after.",
        least_balanced(tables[FIRST_BALANCE], _MOST_COVARIATES),
    )
    if len(tables[OVERLAP]) < len(full[OVERLAP]):
        words = "Overlap and balance at time 0 are withheld: too few subjects got one treatment."
        yield Paragraph(words, "note")
    yield from section(
        "Starting in the window unprompted",
        "Quantiles of each subject's chance of being treated in the window in ordinary practice.",
        tables["adherence"],
    )
    some = not hidden["balance"] and tables["balance"]["covariate"].nunique() > _MOST_COVARIATES
    which = f", for the {_MOST_COVARIATES} least balanced covariates" * some
    balance = least_balanced(tables["balance"], _MOST_COVARIATES)
    yield from section(
        "Covariate balance",
        f"The weighted followers against the cohort at the last time{which}.",
        # The mean of an indicator is its count over the number of subjects.
        balance.drop(columns=["cohort_mean", "weighted_mean"] * bool(rule), errors="ignore"),
    )
    move = "start treatment" if only_starts(tables[OVER_TIME]) else "make each move"
    yield from section(
        balance_title(tables),
        f"How the current values of the followers who {move} differ from those of all who could "
        "(unadjusted), and from what the model expects. The least balanced covariates are shown, "
        "each for the stretch of time in which the second is largest.",
        worst_stretches(tables[OVER_TIME]),
    )
    if subject_data:
        title = f"Most influential {tables.labels.person}s"
        words = "Those who move each estimate most, at the last time."
        yield from section(title, words, at_last_time(tables["influential"]))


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
    yield table(models, tables.labels, rule)
    for role, summary in summaries.items():
        # A plugin's table may hold counts under any name.
        summary = (
            summary.select_dtypes(exclude="integer") if rule and not summary.empty else summary
        )
        if not summary.empty:
            unnamed = isinstance(summary.index, pd.RangeIndex) and summary.index.name is None
            names = [name or "" for name in summary.index.names]
            summary = summary.rename_axis(names).reset_index(drop=unnamed, allow_duplicates=True)
            yield Heading(role)
            yield table(summary, tables.labels, rule, _MOST_ROWS)
