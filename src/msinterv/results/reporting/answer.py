"""The top of a report: the question and its answer, with no term of the method."""

from collections.abc import Iterator, Sequence

import pandas as pd

from msinterv._util.text import in_a_row
from msinterv.display import journal
from msinterv.display.flow import Flow
from msinterv.display.labels import capitalised, uncapitalised
from msinterv.display.reporting import blocks
from msinterv.display.reporting.blocks import Block, Definitions, Paragraph
from msinterv.display.tables import Quantity
from msinterv.results import design
from msinterv.results.by_strategy import Fitted
from msinterv.results.contrast import Contrast
from msinterv.results.estimates import Estimates
from msinterv.results.reporting import trials
from msinterv.results.reporting.comparisons import Comparisons
from msinterv.results.reporting.design import in_a_sentence
from msinterv.results.reporting.privacy import Privacy
from msinterv.results.reporting.wording import quoted, some_of

_MOST_GROUPS, _MOST_CONTRASTS = 3, 4


def when(quantity: Quantity, time: float) -> str:
    return f"{'up to' if quantity.measure == 'time' else 'at'} {quantity.labels.time(time)}"


def lead(
    result: Fitted,
    compared: Comparisons,
    flow: Flow,
    adjusted: Sequence[str],
    privacy: Privacy,
) -> Iterator[Block]:
    quantity, labels = result.quantity, result.quantity.labels
    strategies = result.influence.analysis.targets.strategies
    which = "this strategy" if len(strategies) == 1 else "each of these strategies"
    cohort, size = result.influence.analysis.cohort, f"{flow.subjects} subjects"
    if cohort.sequence is not None:
        size = trials.size(cohort, cohort.sequence, privacy.rule)
    whom = design.population(result.influence.analysis)
    yield Paragraph(
        f"What would the {uncapitalised(quantity.label)} have been "
        f"{when(quantity, result.times[-1])}, had {whom or f'all {size}'} followed {which}?"
        + f" The data hold {size}." * bool(whom)
        + " A person-trial is one person in one of the emulated trials, followed from its start."
        * bool(cohort.sequence)
    )
    yield Definitions(
        {each.name: f"{labels.worded(design.described(each, cohort))}." for each in strategies}
    )
    yield from (Paragraph(each, "answer") for each in _answers(result, compared))
    # Those about one strategy's support say the most.
    warnings = sorted(result.warnings, key=lambda each: not each.interventions)
    gists = [str(each) if each.gist is None else each.gist for each in warnings]
    gists += [
        f"The estimate for {each.name!r} holds only if the statistical models are right, because "
        "hardly anyone was treated at exactly that time."
        for each in strategies
        if not each.has_influence_function
    ]
    gists += ["This report names individual subjects."] * privacy.subject_data
    told = privacy.messages(filter(None, gists))
    for each in strategies:
        told = [words.replace(repr(each.name), quoted(each.name)) for words in told]
    yield from blocks.cautions(told)
    yield Paragraph(f"{in_a_sentence(result, cohort)} {_conditions(result, adjusted)}")
    yield from blocks.notes([privacy.rule.note()] * bool(privacy.rule))


def _answers(result: Estimates, compared: Comparisons) -> Iterator[str]:
    quantity, groups = result.quantity, result.influence.analysis.labels
    contrasts, style = compared.own[:_MOST_CONTRASTS], compared.styles[None]
    frames = (each.to_frame() for each in (result, *contrasts))
    table, *others = (each[each["time"] == result.times[-1]] for each in frames)
    unit = journal.units(quantity)
    for at, label in enumerate(groups[:_MOST_GROUPS]):
        rows = table.iloc[at :: len(groups)].to_dict("records")
        parts = [
            f"{style.estimate(row['estimate'])}{f' {unit}' * bool(unit)} "
            f"({f'{quantity.confidence} ' * (at == number == 0)}"
            f"{style.limits(row['lower'], row['upper'])}) with {quoted(row['intervention'])}"
            for number, row in enumerate(rows)
        ]
        where = "" if result.by is None else f"where {quantity.labels.group(result.by, label)}, "
        what = f"{uncapitalised(quantity.label)} {when(quantity, result.times[-1])}"
        sentence = f"{where}the {what} would have been {in_a_row(parts)}."
        gaps = (
            _compared(each, frame.iloc[at], compared.styles[each.scale])
            for each, frame in zip(contrasts, others, strict=True)
        )
        yield " ".join([capitalised(sentence), *gaps])
    if len(groups) > _MOST_GROUPS:
        yield f"The results below give all {len(groups)} subgroups."


def _compared(contrast: Contrast, row: pd.Series, style: journal.Style) -> str:
    estimate, lower, upper = row[["estimate", "lower", "upper"]]
    first, second = quoted(contrast.first), quoted(contrast.second)
    if pd.isna(estimate):
        return f"The ratio of {first} to {second} is undefined."
    unsure = ", which is compatible with no difference" * bool(lower <= (style.null or 0) <= upper)
    if contrast.scale == "ratio":
        return (
            f"With {first} it is {style(estimate, lower, upper)} times that with {second}{unsure}."
        )

    def size(value: float, unit: str = "") -> str:
        way = "lower" if value < 0 else "higher"
        return " ".join(filter(None, [style.limit(abs(value)), unit, way]))

    limits = f"{size(lower)} to {size(upper)}"
    if not unsure:
        limits = style.limits(*sorted([abs(lower), abs(upper)]))
    change = size(estimate, journal.units(contrast.quantity))
    return f"With {first} it is {change} than with {second} ({limits}){unsure}."


def _conditions(result: Fitted, adjusted: Sequence[str]) -> str:
    treatment = result.quantity.labels.treatment or "treatment"
    factors = some_of(adjusted) or "no other factor"
    text = f"These estimates come from observational data, and allow for {factors}."
    if result.settings["frailty"] is not None:
        text += " They also allow for one unmeasured factor, whose strength is assumed."
    if "imputations" in result.settings:
        text += " Missing values were filled in by multiple imputation."
    return (
        f"{text} They are effects of the strategies only if nothing else drives both {treatment} "
        "and the outcome."
    )
