"""The parts of a report that give the estimates, and any further analyses."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from msinterv._util.collecting import collected_warnings
from msinterv.display import journal
from msinterv.display.disclosure import Disclosure
from msinterv.display.labels import uncapitalised
from msinterv.display.printable import Printable
from msinterv.display.reporting import blocks
from msinterv.display.reporting.blocks import Block, Figure, Heading, Paragraph, Table
from msinterv.errors import DataError, MsintervWarning
from msinterv.results.by_strategy import ByStrategy
from msinterv.results.contrast import Contrast
from msinterv.results.estimates import Estimates
from msinterv.results.reporting.comparisons import default_contrasts
from msinterv.results.reporting.privacy import Privacy

_UNADJUSTED = "P values are two-sided, and not adjusted for several times or comparisons."


def main(result: ByStrategy, contrasts: Sequence[Contrast], privacy: Privacy) -> Iterator[Block]:
    """The curves, each strategy's estimates, and the comparisons."""
    yield from _figure(result, privacy)
    yield _by_strategy(result)
    own = [c for c in contrasts if c.influence is result.influence and not c.between_subgroups]
    yield from _comparisons(result, own)
    for each in (each for each in contrasts if each not in own):
        yield from _table(each, privacy.rule)
    caveats = (words for each in (result, *contrasts) for words in each.caveats())
    yield from blocks.notes(dict.fromkeys([*[_UNADJUSTED] * bool(contrasts), *caveats]))


def _figure(item: Printable, privacy: Privacy) -> Iterator[Block]:
    if (drawn := item.for_figure(privacy.rule)) is not None:
        paint, inches, caption = drawn
        yield Figure(lambda figure: paint(figure.add_subplot()), inches, caption)


def _table(item: Printable, rule: Disclosure) -> Iterator[Block]:
    yield Table.grouped(item.for_journal(rule), f"{item.quantity.label}.")


def _by_strategy(result: Estimates) -> Table:
    tidy, quantity = result.to_frame(), result.quantity
    table = journal.table(tidy, quantity)
    table.columns = [*table.columns[:-1], journal.header(quantity.label, quantity)]
    return Table.grouped(table, f"{quantity.label} under each strategy.", table.shape[1] - 2)


def _comparisons(result: ByStrategy, contrasts: Sequence[Contrast]) -> Iterator[Block]:
    """The difference and the ratio of each pair, side by side."""
    pairs = list(dict.fromkeys((each.first, each.second) for each in contrasts))
    if not pairs:
        return
    scales = ["difference", *["ratio"] * bool((result.influence.range.low >= 0).all())]
    # A ratio that is undefined shows as such, with a note.
    with collected_warnings():
        found = {s: [Contrast.of(result, *pair, s) for pair in pairs] for s in scales}
    table = pd.DataFrame()
    for scale, parts in found.items():
        frames, quantity = [each.to_frame() for each in parts], parts[0].quantity
        tidy = pd.concat(frames, ignore_index=True)
        if table.empty:
            table = journal.keys(tidy, quantity)
            table.iloc[:, 0] = [
                f"{c.first} against {c.second}"
                for c, f in zip(parts, frames, strict=True)
                for _ in f.index
            ]
            p_values = list(map(journal.p_value, tidy["p_value"]))
        texts = journal.Style.of(tidy, quantity).column(tidy)
        table[journal.header(scale.capitalize(), quantity)] = texts
    keys = table.shape[1] - len(scales) - 1
    table["P value"] = p_values
    yield Table.grouped(
        table, f"The strategies compared: {uncapitalised(result.quantity.label)}.", keys
    )
    yield from blocks.notes(
        ["NA: the ratio is undefined, since its denominator is 0."]
        * bool(tidy["estimate"].isna().any())
    )


def competing(causes: Sequence[Estimates]) -> Iterator[Block]:
    """A strategy can lower one risk by raising another."""
    if causes:
        yield Heading("Competing events")
    for each in causes:
        yield _by_strategy(each)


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


def e_values(result: Estimates, contrasts: Sequence[Contrast], rule: Disclosure) -> Iterator[Block]:
    """Those of the comparisons, where the estimand is a risk, a survival, a count or a rate."""
    counts = result.influence.analysis.targets.payoffs.rewards.per_event
    own = (c for c in contrasts if c.influence is result.influence and not c.between_subgroups)
    pairs = {(each.first, each.second): each for each in own}
    if not pairs or not (counts or result.quantity.measure == "probability"):
        return
    found = [each.e_value() for each in pairs.values()]
    tables = [each.for_journal(rule).iloc[:, 1:] for each in found]
    for (first, second), table in zip(pairs, tables, strict=True):
        table.insert(0, "Comparison", f"{first} against {second}", allow_duplicates=True)
    yield Heading("Unmeasured confounding")
    caption = ". ".join(found[0].heading())
    yield Table.grouped(pd.concat(tables), f"{caption}.", tables[0].shape[1] - 4)
    yield from blocks.notes(found[0].caveats())


def further(
    extras: Sequence[tuple[str | None, Printable]],
    told: Sequence[MsintervWarning],
    privacy: Privacy,
) -> Iterator[Block]:
    """`told` are the main analysis's warnings, which are not repeated."""
    known = set(map(str, told))
    if any(str(warning) in known for _, each in extras for warning in each.warnings):
        yield from blocks.notes(["The main analysis's warnings bear on these too."])
    for name, each in extras:
        title, *lines = privacy.messages(each.heading())
        own = title if each.tests_sensitivity else each.quantity.label
        yield Heading(own if name is None else name)
        yield from (
            Paragraph(f"{line.rstrip('.')}.") for line in [title] * (name is not None) + lines
        )
        if isinstance(each, ByStrategy):
            yield from main(each, default_contrasts(each), privacy)
        else:
            yield from (*_figure(each, privacy), *_table(each, privacy.rule))
            yield from blocks.notes(privacy.messages(each.caveats()))
        new = (w.gist or w for w in each.warnings if str(w) not in known)
        yield from blocks.cautions(privacy.messages(new))
