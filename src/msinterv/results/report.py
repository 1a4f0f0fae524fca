"""An analysis as one self-contained HTML page."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from msinterv._util.output import write_whole
from msinterv.display import diagnostic_plots, diagram, page, plots, tables
from msinterv.display.cells import plain
from msinterv.errors import DataError
from msinterv.interventions.hazard import NeverTreat
from msinterv.results import methods
from msinterv.results.contrast import NO_INFLUENCE_FUNCTION, Contrast
from msinterv.results.diagnostics import KINDS, Diagnostics
from msinterv.results.estimates import Estimates

if TYPE_CHECKING:
    from msinterv.data.cohort import Cohort
    from msinterv.results.result import Result

_MOST_ROWS = 120
_MOST_COVARIATES = 20
# Where a message begins to name subjects, as in "... is missing for 2 subjects: id 7, id 9".
_NAMES_SUBJECTS = re.compile(r"(?<=\d subject): |(?<=\d subjects): ")
# The sentence that leads up to it, in a note on dropped subjects.
_REASON = re.compile(
    r".*\. ((?:Column|Covariate|The weight|The cluster) (?:'[^']*'|\"[^\"]*\"|\d+) "
    r"[a-z ()]+ for [\d,]+ subjects?)",
    re.DOTALL,
)


def write(
    result: "Result",
    path: str | os.PathLike[str],
    contrasts: Sequence[Contrast] | None = None,
    title: str | None = None,
    subject_data: bool = False,
) -> None:
    """Write the page, whole or not at all. See `Result.report`."""
    if not isinstance(subject_data, bool):
        raise DataError(f"subject_data must be True or False, not {subject_data!r}.")
    chosen = _default_contrasts(result) if contrasts is None else _checked(contrasts, result)
    notes, warnings = (
        [str(each) if subject_data else _without_subjects(str(each)) for each in messages]
        for messages in (result.cohort.notes, result.warnings)
    )
    diagnostics = result.diagnostics()
    sections = {
        "Warnings": _warnings(warnings, len(notes)),
        "Cohort": _cohort(result.cohort, notes),
        "Strategies": [page.definitions({k: f"{v}." for k, v in result.interventions.items()})],
        "Estimates": _estimates(result),
        "Contrasts": _contrasts(chosen),
        "Diagnostics": _diagnostics(diagnostics, subject_data),
        "Working models": _working_models(result, diagnostics),
        "Assumptions": [page.definitions(methods.assumptions(result))],
        "Settings and versions": _settings(result),
    }
    if not chosen:
        del sections["Contrasts"]
    lead = [page.paragraph(f"{line}.") for line in result.heading()]
    if subject_data:
        lead.append(page.warning_list(["This page names individual subjects."]))
    title = f"{result.label} under treatment strategies" if title is None else title
    write_whole(path, page.document(title, lead, sections))


def _default_contrasts(result: "Result") -> list[Contrast]:
    """Each intervention against never-treat, or else the natural course, or else the first."""
    strategies = result.influence.analysis.targets.strategies
    # The natural course passes too, with no changes. The one that withholds most comes first.
    withholding = [
        each
        for each in strategies
        if all(isinstance(change, NeverTreat) for _, change in each.changes.values())
    ]
    reference = max(withholding, key=lambda each: len(each.changes), default=strategies[0]).name
    return [result.contrast(name, reference) for name in result.interventions if name != reference]


def _checked(contrasts: object, result: "Result") -> list[Contrast]:
    given: list[Any] = list(contrasts) if isinstance(contrasts, Iterable) else [contrasts]
    for each in given:
        if not isinstance(each, Contrast):
            raise DataError(
                f"contrasts= holds a {type(each).__name__}. Give a list of contrasts, as in "
                '[result.contrast("early", "never")].'
            )
        if each.influence.analysis.splits is not result.influence.analysis.splits:
            raise DataError(
                f"The contrast of {each.first!r} with {each.second!r} comes from another analysis, "
                "which this page's settings and diagnostics would not describe. Make it from this "
                "result, or give that analysis a report of its own."
            )
    return given


def _without_subjects(message: str) -> str:
    """The message without the ids and values that it quotes.

    An id can hold any character, so the end of a list cannot be found. All that follows the first
    list is dropped, but for the sentences that introduce further lists.
    """
    first, *rest = _NAMES_SUBJECTS.split(message)
    if not rest:
        return message
    reasons = [found[1] for part in rest[:-1] if (found := _REASON.fullmatch(part))]
    return ". ".join([first, *reasons]) + "."


def _warnings(warnings: Sequence[str], notes: int) -> Iterator[str]:
    yield page.warning_list(warnings) or page.paragraph("The analysis gave no warning.")
    if notes:
        yield page.paragraph("See also the notes on how the data were read, under Cohort.")


def _cohort(cohort: "Cohort", notes: Sequence[str]) -> Iterator[str]:
    yield from (page.paragraph(f"{fact}.") for fact in cohort.facts())
    yield page.warning_list(notes)
    yield page.figure(
        lambda figure: diagram.draw(cohort, figure.add_subplot()),
        diagram.size(cohort),
        "The subjects who entered each state, were censored in it, and made each transition.",
    )
    yield page.table(cohort.counts())


def _curves(estimates: Estimates, caption: str) -> Iterator[str]:
    table = estimates.to_frame()
    yield page.figure(
        lambda figure: plots.curves(estimates, figure.add_subplot()),
        plots.size(estimates),
        f"{caption}, with {estimates.level * 100:g}% pointwise confidence intervals.",
    )
    yield page.table(table if estimates.by is None else _by(table, estimates.by))
    if table["estimate"].isna().any():
        yield page.note("NA: the ratio is undefined, since its denominator is 0.")


def _by(table: pd.DataFrame, by: str) -> pd.DataFrame:
    return table.assign(group=[f"{by} = {plain(each)}" for each in table["group"]])


def _estimates(result: "Result") -> Iterator[str]:
    yield from _curves(result, f"{result.label} under each strategy")
    limits = {
        "transformed": "are computed on a scale that keeps them in range",
        "wald": "are Wald's",
    }
    yield page.note(
        "The estimate is the debiased one-step value, kept inside the possible range; se is its "
        f"standard error, and the limits {limits[result.interval]}. The plug-in is the working "
        "models' value before the correction."
    )
    resamples = result.influence.resamples
    for name in result.interventions:
        if resamples is not None and result.influence.needs_resamples(name):
            yield page.note(NO_INFLUENCE_FUNCTION.format(name=name, resamples=len(resamples)))
    yield from map(page.note, Estimates.footnotes(result))


def _contrasts(contrasts: Sequence[Contrast]) -> Iterator[str]:
    for each in contrasts:
        pair = f"{each.first} {'minus' if each.scale == 'difference' else 'over'} {each.second}"
        yield page.heading(f"{each.label}: {pair}")
        yield from _curves(each, f"{each.label}, {pair}")
        yield from map(page.note, each.footnotes())
    yield page.note("P-values are two-sided, and not adjusted for several times or contrasts.")


def _diagnostics(diagnostics: Diagnostics, subject_data: bool) -> Iterator[str]:
    hidden = {
        "influence": not subject_data,
        "adherence": diagnostics.adherence.empty,
        "balance": diagnostics.balance.empty,
    }
    kinds = [kind for kind in KINDS if not hidden.get(kind)]
    support = diagnostics.support
    if support.empty:
        kinds = ["calibration"]
    yield page.figure(
        lambda figure: diagnostic_plots.overview(diagnostics, figure, kinds),
        diagnostic_plots.overview_size(diagnostics, len(kinds)),
        "How far the data support the estimates.",
    )
    if support.empty:
        yield page.paragraph("No strategy here has an influence function, so none has weights.")
        return
    shifts = tables.most_influential(diagnostics.influential)["shift_in_se"].abs()
    yield page.heading("Support")
    yield page.paragraph(
        "A follower's weight is the inverse of their chance of having followed the strategy, "
        "uncensored. Few at risk, a small effective n, a mean weight far from 1 or one subject who "
        "shifts the estimate by much of a standard error all call for caution."
    )
    yield page.table(support.assign(largest_shift_in_se=shifts.to_numpy()))
    if not diagnostics.adherence.empty:
        yield page.heading("Adherence")
        yield page.paragraph("Quantiles of the chance of being treated in the window unprompted.")
        yield page.table(diagnostics.adherence)
    if not diagnostics.balance.empty:
        yield page.heading("Covariate balance")
        some = diagnostics.balance["covariate"].nunique() > _MOST_COVARIATES
        which = f", for the {_MOST_COVARIATES} least balanced covariates" * some
        yield page.paragraph(f"The weighted followers against the cohort at the last time{which}.")
        yield page.table(tables.least_balanced(diagnostics.balance, _MOST_COVARIATES))
    if subject_data:
        yield page.heading("Most influential subjects at the last time")
        yield page.table(tables.at_last_time(diagnostics.influential))


def _working_models(result: "Result", diagnostics: Diagnostics) -> Iterator[str]:
    yield page.paragraph(
        "One model for each transition's hazard and for censoring in each state. The observed and "
        "expected events are those up to the last report time, counted with any case weights."
    )
    yield page.table(diagnostics.working_models)
    for role, model in result.working_models.items():
        summary = model.summary()
        if not summary.empty:
            unnamed = isinstance(summary.index, pd.RangeIndex) and summary.index.name is None
            names = [name or "" for name in summary.index.names]
            summary = summary.rename_axis(names).reset_index(drop=unnamed, allow_duplicates=True)
            yield page.heading(role)
            yield page.table(summary, _MOST_ROWS)


def _settings(result: "Result") -> Iterator[str]:
    yield page.paragraph(
        "With the same data, these arguments of msinterv.estimate repeat the analysis. It used "
        f"the {result.grid}."
    )
    yield page.definitions(methods.settings(result), code=True)
    yield page.heading("Versions")
    yield page.paragraph(", ".join(map(" ".join, methods.versions(result).items())) + ".")
    yield page.note(
        'Method: Martinussen, Knudsen and Rytgaard, "Debiased inference for stochastic treatment '
        'interventions with survival outcomes".'
    )
