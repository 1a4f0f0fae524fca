"""Gathering an analysis's tables and words for its report."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from msinterv._util.output import write_whole
from msinterv.display import page, report
from msinterv.errors import DataError
from msinterv.results import methods
from msinterv.results.contrast import Contrast
from msinterv.results.diagnostics import SHADED, Diagnostics, tables_of
from msinterv.results.estimates import Estimates
from msinterv.results.working_models import TimeGrid, WorkingModel

_LIMITS = {
    "score": "are score limits, which allow for few events",
    "transformed": "are computed on a scale that keeps them in range",
    "wald": "are Wald's",
}
# Where a message begins to name subjects, as in "... is missing for 2 subjects: id 7, id 9".
_NAMES_SUBJECTS = re.compile(r"(?<=\d subject): |(?<=\d subjects): ")
# The sentence that leads up to it, in a note on dropped subjects.
_REASON = re.compile(
    r".*\. ((?:Column|Covariate|The weight|The cluster) (?:'[^']*'|\"[^\"]*\"|\d+) "
    r"[a-z ()]+ for [\d,]+ subjects?)",
    re.DOTALL,
)


def write(
    estimates: Estimates,
    contrasts: Sequence[Contrast],
    *,
    path: str | os.PathLike[str],
    title: str | None,
    subject_data: bool,
    diagnostics: Diagnostics,
    models: Mapping[str, WorkingModel],
    grid: TimeGrid,
    settings: Mapping[str, Any],
    warnings: Sequence[Warning],
) -> None:
    """Write the page, whole or not at all. See `Result.report`."""
    if not isinstance(subject_data, bool):
        raise DataError(f"subject_data must be True or False, not {subject_data!r}.")
    analysis, tables = estimates.influence.analysis, tables_of(diagnostics)
    cohort, strategies = analysis.cohort, analysis.targets.strategies
    # The contrasts repeat the analysis's warnings, and may add their own.
    distinct = dict.fromkeys(map(str, [*warnings, *(w for c in contrasts for w in c.warnings)]))
    notes, told = (
        [each if subject_data else _without_subjects(each) for each in messages]
        for messages in (cohort.notes, distinct)
    )
    summaries = {role: model.summary() for role, model in models.items()}
    used = methods.settings(strategies, settings), methods.versions(strategies, settings)
    sections = {
        "Warnings": report.warnings_section(told, len(notes)),
        "Cohort": report.cohort_section(cohort.model, cohort.counts(), cohort.facts(), notes),
        "Strategies": [page.definitions({each.name: f"{each.describe()}." for each in strategies})],
        "Estimates": _estimates(estimates),
        "Contrasts": _contrasts(contrasts),
        "Diagnostics": report.support_section(tables, SHADED, subject_data),
        "Working models": report.models_section(diagnostics.working_models, summaries),
        "Assumptions": [page.definitions(methods.assumptions(cohort, settings))],
        "Settings and versions": report.settings_section(str(grid), *used),
    }
    if not contrasts:
        del sections["Contrasts"]
    lead = [page.paragraph(f"{line}.") for line in estimates.heading()]
    if "imputations" in settings:
        lead.append(page.note("The diagnostics and the working models are the first imputation's."))
    if subject_data:
        lead.append(page.warning_list(["This page names individual subjects."]))
    title = f"{estimates.label} under treatment strategies" if title is None else title
    write_whole(path, page.document(title, lead, sections))


def _estimates(estimates: Estimates) -> Iterator[str]:
    method = (
        "The estimate is the debiased one-step value, kept inside the possible range; se is its "
        f"standard error, and the limits {_LIMITS[estimates.interval]}. The plug-in is the working "
        "models' value before the correction."
    )
    caption, notes = f"{estimates.label} under each strategy", Estimates.footnotes(estimates)
    return report.curves_section(
        estimates.to_frame(), estimates.quantity, caption, [method, *notes]
    )


def _contrasts(contrasts: Sequence[Contrast]) -> Iterator[str]:
    for each in contrasts:
        pair = f"{each.first} {'minus' if each.scale == 'difference' else 'over'} {each.second}"
        yield page.heading(f"{each.label}: {pair}")
        caption, notes = f"{each.label}, {pair}", Estimates.footnotes(each)
        yield from report.curves_section(each.to_frame(), each.quantity, caption, notes)
    yield page.note("P-values are two-sided, and not adjusted for several times or contrasts.")


def default_contrasts(estimates: Estimates) -> list[Contrast]:
    """Each intervention against never-treat, or else the natural course, or else the first."""
    strategies = estimates.influence.analysis.targets.strategies
    # The natural course passes too, with no changes. The one that withholds most comes first.
    withholding = [s for s in strategies if all(c.never_treats for _, c in s.changes.values())]
    reference = max(withholding, key=lambda each: len(each.changes), default=strategies[0])
    others = (each.name for each in strategies if each is not reference)
    return [Contrast.of(estimates, name, reference.name, "difference") for name in others]


def checked_contrasts(contrasts: object, result: Estimates) -> list[Contrast]:
    given: list[Any] = list(contrasts) if isinstance(contrasts, Iterable) else [contrasts]
    for each in given:
        if not isinstance(each, Contrast):
            raise DataError(
                f"contrasts= holds a {type(each).__name__}. Give a list of contrasts, as in "
                '[result.contrast("early", "never")].'
            )
        mine, theirs = result.influence, each.influence
        if theirs.analysis.splits is not mine.analysis.splits or type(theirs) is not type(mine):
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
