"""The parts of a report that give the estimates, and any further analyses."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from msinterv.display import cells, journal
from msinterv.display.disclosure import Disclosure
from msinterv.display.labels import uncapitalised
from msinterv.display.printable import Printable
from msinterv.display.reporting import blocks
from msinterv.display.reporting.blocks import Block, Figure, Heading, Paragraph, Table
from msinterv.errors import DataError, MsintervWarning
from msinterv.results.by_strategy import ByStrategy
from msinterv.results.contrast import Contrast
from msinterv.results.design import population_lines
from msinterv.results.estimates import Estimates
from msinterv.results.reporting.comparisons import Comparisons, default_contrasts
from msinterv.results.reporting.privacy import Privacy

_UNADJUSTED = (
    "The comparisons were worked out before rounding. P values are two-sided, and not adjusted for "
    "several times or comparisons. Beside a difference and a ratio, they are the difference's."
)


def main(result: ByStrategy, compared: Comparisons, privacy: Privacy) -> Iterator[Block]:
    """The curves, each strategy's estimates, and the comparisons."""
    contrasts = [*compared.own, *compared.others]
    yield from _figure(result, privacy)
    yield _by_strategy(result, compared.styles[None])
    if compared.own:
        yield from _comparisons(result, compared)
    yield from (_table(each, privacy.rule) for each in compared.others)
    caveats = (words for each in (result, *contrasts) for words in each.caveats())
    yield from blocks.notes(dict.fromkeys([*[_UNADJUSTED] * bool(contrasts), *caveats]))


def _figure(item: Printable, privacy: Privacy) -> Iterator[Block]:
    if (drawn := item.for_figure(privacy.rule)) is not None:
        paint, inches, caption = drawn
        yield Figure(lambda figure: paint(figure.add_subplot()), inches, caption)


def _table(item: Printable, rule: Disclosure) -> Table:
    return Table.grouped(item.for_journal(rule), f"{item.quantity.label}.")


def _by_strategy(result: Estimates, style: journal.Style) -> Table:
    tidy, quantity = result.to_frame(), result.quantity
    table = journal.keys(tidy, quantity)
    table[journal.header(quantity.label, quantity)] = style.column(tidy)
    return Table.grouped(table, f"{quantity.label} under each strategy.", table.shape[1] - 2)


def _stacked(tables: Iterable[pd.DataFrame], contrasts: Sequence[Contrast]) -> pd.DataFrame:
    """A table for each contrast, one under the other, with its name in the first column."""
    named = [
        table.assign(**{table.columns[0]: f"{each.first} against {each.second}"})
        for table, each in zip(tables, contrasts, strict=True)
    ]
    return pd.concat(named, ignore_index=True)


def _comparisons(result: Estimates, compared: Comparisons) -> Iterator[Block]:
    """The difference and the ratio of each pair, side by side."""
    tidy = {s: _stacked((c.to_frame() for c in own), own) for s, own in compared.by_scale.items()}
    table = journal.keys(tidy["difference"], compared.own[0].quantity)
    keys = table.shape[1] - 1
    for scale, (first, *_) in compared.by_scale.items():
        header = journal.header(scale.capitalize(), first.quantity)
        table[header] = compared.styles[scale].column(tidy[scale])
    table["P value"] = tidy["difference"]["p_value"].map(cells.p_value)
    caption = f"The strategies compared: {uncapitalised(result.quantity.label)}."
    yield Table.grouped(table, caption, keys)
    if "ratio" in tidy and tidy["ratio"]["estimate"].isna().any():
        yield Paragraph("NA: the ratio is undefined, since its denominator is 0.", "note")


def competing(causes: Sequence[Estimates]) -> Iterator[Block]:
    """A strategy can lower a risk or a count by raising another risk."""
    if causes:
        yield Heading("Competing events")
    for each in causes:
        yield _by_strategy(each, journal.Style.of(each.to_frame(), each.quantity))


def checked_extras(extras: object) -> list[tuple[str | None, Printable]]:
    """Each with its heading, if it was given one."""
    given: list[tuple[Any, Any]]
    if isinstance(extras, Mapping):
        given = [(str(name), each) for name, each in extras.items()]
    else:
        several = isinstance(extras, Iterable) and not isinstance(extras, str | pd.DataFrame)
        given = [(None, each) for each in (extras if several else [extras])]  # type: ignore[attr-defined]
    for _, each in given:
        if not isinstance(each, Printable):
            raise DataError(
                f"extras= holds a {type(each).__name__}. It takes results, contrasts and what is "
                "made of them, such as frailty_check, timing_profile and result.quantile give."
            )
    return given


def e_values(result: Estimates, compared: Comparisons, rule: Disclosure) -> Iterator[Block]:
    """Those of the comparisons, where the estimand is a risk, a survival, a count or a rate."""
    counts = result.influence.analysis.targets.payoffs.rewards.per_event
    if not compared.own or not (counts or result.quantity.measure == "probability"):
        return
    found = [each.e_value() for each in compared.by_scale["difference"]]
    table = _stacked((each.for_journal(rule) for each in found), compared.by_scale["difference"])
    table.columns = ["Comparison", *table.columns[1:]]
    yield Heading("Unmeasured confounding")
    yield Table.grouped(table, f"{'. '.join(found[0].heading())}.", table.shape[1] - 4)
    yield from blocks.notes(found[0].caveats())


def further(
    extras: Sequence[tuple[str | None, Printable]],
    result: Estimates,
    told: Sequence[MsintervWarning],
    privacy: Privacy,
) -> Iterator[Block]:
    """Neither the main analysis's warnings, `told`, nor its size and settings are repeated."""
    known = set(map(str, told))
    settled = {*result.heading()[1:]} - {*population_lines(result.influence.analysis)}
    if any(str(warning) in known for _, each in extras for warning in each.warnings):
        yield from blocks.notes(["The main analysis's warnings bear on these too."])
    for name, each in extras:
        title, *lines = privacy.messages(line for line in each.heading() if line not in settled)
        own = title if each.tests_sensitivity else each.quantity.label
        yield Heading(own if name is None else name)
        yield from (
            Paragraph(f"{line.rstrip('.')}.") for line in [title] * (name is not None) + lines
        )
        if isinstance(each, ByStrategy):
            yield from main(each, Comparisons.of(each, default_contrasts(each)), privacy)
        else:
            yield from (*_figure(each, privacy), _table(each, privacy.rule))
            yield from blocks.notes(privacy.messages(each.caveats()))
        new = (w.gist or w for w in each.warnings if str(w) not in known)
        yield from blocks.cautions(privacy.messages(new))
