"""Putting a report together, and writing it."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import pandas as pd

from msinterv._util.output import write_whole
from msinterv.display.disclosure import Disclosure
from msinterv.display.reporting import appendix, blocks, html
from msinterv.display.reporting.blocks import Block, Definitions, Heading, Paragraph
from msinterv.errors import DataError, MsintervWarning, warn
from msinterv.results.arms.baseline import Baseline
from msinterv.results.arms.follow_up import FollowUp, secrets
from msinterv.results.by_strategy import Fitted
from msinterv.results.contrast import Contrast
from msinterv.results.diagnostics import SHADED, Diagnostics, tables_of
from msinterv.results.estimates import Estimates
from msinterv.results.reporting import (
    answer,
    arms,
    comparisons,
    findings,
    methods,
    population,
    protocol,
    roles,
    settings,
)
from msinterv.results.reporting.assumptions import assumptions
from msinterv.results.reporting.design import lets_moves_repeat
from msinterv.results.reporting.privacy import Privacy, for_moves

_OTHER_FORMATS = (
    "pdf doc docm dotx odt rtf txt md rmd qmd rst tex ps epub xls xlsx ods ppt pptx odp csv tsv "
    "json xml png jpg jpeg svg tif tiff ipynb zip"
)


def format_for(path: str | os.PathLike[str]) -> Callable[[blocks.Document], str | bytes]:
    """What a file of this name gets."""
    suffix = Path(path).suffix.lower()
    if suffix == ".docx":
        from msinterv.display.reporting import word

        return word.file
    if suffix[1:] in _OTHER_FORMATS.split():
        warn(
            MsintervWarning(
                f"The report is written as HTML, though its name ends in {suffix}. Name it .html "
                "or .docx. A browser or Word can save either as a PDF."
            )
        )
    return html.page


def write(
    result: Fitted,
    *,
    path: str | os.PathLike[str],
    contrasts: Sequence[Contrast] | None,
    title: str | None,
    subject_data: bool,
    extras: object,
    min_count: int | None,
    imputed: pd.DataFrame,
    causes: Callable[[], Sequence[Estimates]],
    diagnostics: Diagnostics,
) -> None:
    """See `Result.report`. `imputed` is what was missing, and `causes` the competing risks."""
    if not isinstance(title, str | None):
        raise DataError(f"title must be text, not {title!r}.")
    cohort, influence, models = result.cohort, result.influence, result.working_models
    rule, arguments, grid = cohort.disclosure(min_count), result.settings, result.grid
    flow, privacy = cohort.subject_flow(rule), Privacy(subject_data, rule, secrets(influence, rule))
    further, render = findings.checked_extras(extras), format_for(path)
    if contrasts is None:
        contrasts = comparisons.default_contrasts(result)
    contrasts = comparisons.checked_contrasts(contrasts, result)
    compared = comparisons.Comparisons.of(result, contrasts)
    adjusted = methods.adjusted_for(result)
    strategies, tables = influence.analysis.targets.strategies, tables_of(diagnostics)
    versions = settings.versions(strategies, arguments)
    # The contrasts repeat the analysis's warnings, and may add their own.
    told = [*result.warnings, *(warning for each in contrasts for warning in each.warnings)]
    first = blocks.notes(["These are the first imputation's."] * ("imputations" in arguments))
    design = {} if cohort.sequence is None else {"cohort": repr(cohort.sequence.again)}
    of_moves = for_moves(cohort, rule)
    summaries = {k: fit.summary() for k, fit in models.items() if not of_moves.is_small(fit.events)}
    meanings = {role: roles.in_words(role, cohort) for role in models}
    repeating = {each.name: of_moves for each in strategies if lets_moves_repeat(each, cohort)}
    shown, followed, baseline = appendix.disclosable(tables, rule, repeating), None, None
    if influence.departures:
        followed, baseline = FollowUp.of(influence, rule), Baseline.of(influence, cohort, rule)
    checks = [(name, each) for name, each in further if each.tests_sensitivity]
    others = [(name, each) for name, each in further if not each.tests_sensitivity]
    sections: dict[str, Iterable[Block]] = {
        "The target trial": protocol.table(result, contrasts, followed, adjusted),
        f"{cohort.labels.person.capitalize()}s": population.subjects(
            cohort, flow, followed, privacy
        ),
        "Baseline characteristics": [
            *arms.baseline(baseline, influence.analysis, cohort, rule, imputed),
            *arms.balance(baseline, shown, SHADED, rule),
        ],
        "Follow-up": [
            *arms.follow_up(followed, float(result.times[-1])),
            *population.follow_up(result, flow, followed),
        ],
        "Results": [
            *findings.main(result, compared, privacy),
            *findings.competing(causes()),
        ],
        "Sensitivity analyses": [
            *findings.e_values(result, compared, rule),
            *findings.further(checks, result, told, privacy),
        ],
        "Further analyses": findings.further(others, result, told, privacy),
        "Methods": methods.section(result, versions),
        "Assumptions": [Definitions(assumptions(cohort, strategies, arguments, bool(adjusted)))],
    }
    technical: dict[str, Iterable[Block]] = {
        "Warnings": blocks.cautions(privacy.messages(told))
        or [Paragraph("The analysis gave no warning.")],
        "Estimates": [
            *(Paragraph(f"{line}.") for line in result.heading()[1:] * (not rule)),
            *_in_full(result, contrasts, rule),
        ],
        "Diagnostics": [*first, *appendix.diagnostics(shown, SHADED, subject_data, rule)],
        "Working models": [*first, *appendix.working_models(tables, meanings, summaries, rule)],
        "Settings and versions": [
            Paragraph(
                "With the same data, these arguments of msinterv.estimate repeat the analysis. Its "
                f"time grid had {len(grid):,} steps, and was {'not ' * (not grid.exact)}exact."
                + f" The times here are in {cohort.labels.unit}."
                * (cohort.labels.period != 1)
            ),
            Definitions(design | settings.settings(strategies, arguments), code=True),
            Heading("Versions"),
            Paragraph(", ".join(map(" ".join, versions.items())) + "."),
        ],
    }
    if title is None:
        treatment = cohort.labels.treatment or "treatment"
        title = f"{result.quantity.label} under strategies for {treatment}"
    lead = answer.lead(result, compared, flow, adjusted, privacy)
    if "population" in arguments:
        technical["Diagnostics"] = blocks.reworded(
            technical["Diagnostics"], lambda text: text.replace("the cohort", "the population")
        )
    body, back = (
        {name: blocks.reworded(each, cohort.labels.renamed) for name, each in part.items()}
        for part in (sections, technical)
    )
    write_whole(path, render(blocks.Document.of(title, lead, body, back)))


def _in_full(result: Estimates, contrasts: Sequence[Contrast], rule: Disclosure) -> Iterator[Block]:
    yield Paragraph(
        "The estimate is the debiased one-step value, kept inside the possible range; se is its "
        f"standard error, and the limits {methods.INTERVALS[result.interval]}. The plug-in is "
        "the working models' value before the correction."
    )
    for each in (result, *contrasts):
        table, quantity = each.to_frame(), each.quantity
        if quantity.by is not None:
            table["group"] = [quantity.labels.group(quantity.by, label) for label in table["group"]]
        yield from (Heading(quantity.title), appendix.table(quantity.in_units(table), rule))
        yield from blocks.notes(each.remarks())
