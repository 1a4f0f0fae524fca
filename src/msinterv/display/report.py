"""The report's sections, as pieces of HTML."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from msinterv.contracts.model import MultistateModel
from msinterv.display import diagnostic_plots, diagram, page, plots
from msinterv.display.cells import plain
from msinterv.display.diagnostic_tables import (
    OVER_TIME,
    Tables,
    at_last_time,
    kinds_of,
    least_balanced,
    most_influential,
    worst_stretches,
)
from msinterv.display.tables import Quantity

_MOST_ROWS = 120
_MOST_COVARIATES = 20


def warnings_section(warnings: Sequence[str], notes: int) -> Iterator[str]:
    yield page.warning_list(warnings) or page.paragraph("The analysis gave no warning.")
    if notes:
        yield page.paragraph("See also the notes on how the data were read, under Cohort.")


def cohort_section(
    model: MultistateModel, counts: pd.DataFrame, facts: Sequence[str], notes: Sequence[str]
) -> Iterator[str]:
    yield from (page.paragraph(f"{fact}.") for fact in facts)
    yield page.warning_list(notes)
    yield page.figure(
        lambda figure: diagram.draw(model, counts, figure.add_subplot()),
        diagram.size(model, counts),
        "The subjects who entered each state, were censored in it, and made each transition.",
    )
    yield page.table(counts)


def curves_section(
    table: pd.DataFrame, quantity: Quantity, caption: str, notes: Sequence[str]
) -> Iterator[str]:
    yield page.figure(
        lambda figure: plots.curves(table, quantity, figure.add_subplot()),
        plots.size(table),
        f"{caption}, with {quantity.level * 100:g}% pointwise confidence intervals.",
    )
    groups = [f"{quantity.by} = {plain(each)}" for each in table.get("group", ())]
    yield page.table(table.assign(group=groups) if groups else table)
    if table["estimate"].isna().any():
        yield page.note("NA: the ratio is undefined, since its denominator is 0.")
    yield from map(page.note, notes)


def support_section(
    diagnostics: Tables, shaded: Mapping[str, float], subject_data: bool
) -> Iterator[str]:
    hidden = {
        "influence": not subject_data,
        "adherence": diagnostics["adherence"].empty,
        "balance": diagnostics["balance"].empty,
    }
    kinds = [kind for kind in kinds_of(diagnostics) if not hidden.get(kind)]
    support = diagnostics["support"]
    if support.empty:
        kinds = ["calibration"]
    yield page.figure(
        lambda figure: diagnostic_plots.overview(diagnostics, shaded, figure, kinds),
        diagnostic_plots.overview_size(diagnostics, len(kinds)),
        "How far the data support the estimates.",
    )
    if support.empty:
        yield page.paragraph("No strategy here has an influence function, so none has weights.")
        return
    shifts = most_influential(diagnostics["influential"])["shift_in_se"].abs()
    yield page.heading("Support")
    yield page.paragraph(
        "A follower's weight is the inverse of their chance of having followed the strategy, "
        "uncensored. Few at risk, a small effective n, a mean weight far from 1 or one subject who "
        "shifts the estimate by much of a standard error all call for caution."
    )
    yield page.table(support.assign(largest_shift_in_se=shifts.to_numpy()))
    if not diagnostics["adherence"].empty:
        yield page.heading("Adherence")
        yield page.paragraph("Quantiles of the chance of being treated in the window unprompted.")
        yield page.table(diagnostics["adherence"])
    if not diagnostics["balance"].empty:
        yield page.heading("Covariate balance")
        some = diagnostics["balance"]["covariate"].nunique() > _MOST_COVARIATES
        which = f", for the {_MOST_COVARIATES} least balanced covariates" * some
        yield page.paragraph(f"The weighted followers against the cohort at the last time{which}.")
        yield page.table(least_balanced(diagnostics["balance"], _MOST_COVARIATES))
    if not diagnostics[OVER_TIME].empty:
        yield page.heading("Balance at the start of treatment")
        yield page.paragraph(
            "How the current values of the followers who start treatment differ from those of all "
            "followers (unadjusted), and from what the treatment model expects. Each covariate is "
            "shown for the stretch of time in which the second is largest."
        )
        yield page.table(worst_stretches(diagnostics[OVER_TIME]))
    if subject_data:
        yield page.heading("Most influential subjects at the last time")
        yield page.table(at_last_time(diagnostics["influential"]))


def models_section(overview: pd.DataFrame, summaries: Tables) -> Iterator[str]:
    yield page.paragraph(
        "One model for each transition's hazard and for censoring in each state. The observed and "
        "expected events are those up to the last report time, counted with any case weights."
    )
    yield page.table(overview)
    for role, summary in summaries.items():
        if not summary.empty:
            unnamed = isinstance(summary.index, pd.RangeIndex) and summary.index.name is None
            names = [name or "" for name in summary.index.names]
            summary = summary.rename_axis(names).reset_index(drop=unnamed, allow_duplicates=True)
            yield page.heading(role)
            yield page.table(summary, _MOST_ROWS)


def settings_section(
    grid: str, settings: Mapping[str, str], versions: Mapping[str, str]
) -> Iterator[str]:
    yield page.paragraph(
        "With the same data, these arguments of msinterv.estimate repeat the analysis. It used "
        f"the {grid}."
    )
    yield page.definitions(settings, code=True)
    yield page.heading("Versions")
    yield page.paragraph(", ".join(map(" ".join, versions.items())) + ".")
    yield page.note(
        'Method: Martinussen, Knudsen and Rytgaard, "Debiased inference for stochastic treatment '
        'interventions with survival outcomes".'
    )
