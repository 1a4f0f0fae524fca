"""The report's diagnostics and working models."""

from collections.abc import Iterator, Mapping

import attrs
import pandas as pd

from msinterv.display import diagnostic_plots
from msinterv.display.cells import Cells
from msinterv.display.diagnostic_tables import (
    OVER_TIME,
    Tables,
    at_last_time,
    kinds_of,
    least_balanced,
    most_influential,
    worst_stretches,
)
from msinterv.display.disclosure import Disclosure
from msinterv.display.labels import Labels
from msinterv.display.reporting.blocks import Block, Figure, Heading, Paragraph, Table

_MOST_ROWS = 120
_MOST_COVARIATES = 20
_HEADERS = {"stays": "at risk", "intervention": "strategy"}
# These show counts, or one subject's value. With small counts suppressed, they are left out.
_DISCLOSING_PLOTS = ("at_risk", "calibration", "adherence", "weights")
_DISCLOSING_COLUMNS = [
    "stays",
    "events",
    "observed",
    "expected",
    "starts",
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


def diagnostics(
    tables: Tables, shaded: Mapping[str, float], subject_data: bool, rule: Disclosure
) -> Iterator[Block]:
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
    if shown := [kind for kind in kinds if not hidden.get(kind)]:
        yield Figure(
            lambda figure: diagnostic_plots.overview(tables, shaded, figure, shown),
            diagnostic_plots.overview_size(tables, len(shown)),
            "How far the data support the estimates.",
        )
    if support.empty:
        yield Paragraph("No strategy here has an influence function, so none has weights.")
        return
    shifts = most_influential(tables["influential"])["shift_in_se"].abs()
    yield from section(
        "Support",
        "A follower's weight is the inverse of their chance of having followed the strategy, "
        "uncensored. Few at risk, a small effective n, a mean weight far from 1 or one subject who "
        "shifts the estimate by much of a standard error all call for caution.",
        support.assign(largest_shift_in_se=shifts.to_numpy()),
    )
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
    yield from section(
        "Balance at the start of treatment",
        "How the current values of the followers who start treatment differ from those of all "
        "followers (unadjusted), and from what the treatment model expects. Each covariate is "
        "shown for the stretch of time in which the second is largest.",
        worst_stretches(tables[OVER_TIME]),
    )
    if subject_data:
        words = "Those who move each estimate most, at the last time."
        yield from section("Most influential subjects", words, at_last_time(tables["influential"]))


def working_models(
    tables: Tables, summaries: Mapping[str, pd.DataFrame], rule: Disclosure
) -> Iterator[Block]:
    counts = (
        " The observed and expected events are those up to the last report time, counted with any "
        "case weights."
    )
    yield Paragraph(
        f"The models of the transitions' hazards, and of censoring.{counts * (not rule)}"
    )
    yield table(tables["working_models"], tables.labels, rule)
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
