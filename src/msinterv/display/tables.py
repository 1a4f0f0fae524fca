"""Tables as text and as HTML."""

import html
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Literal

import attrs
import pandas as pd

from msinterv.display.cells import ESTIMATES, Cells, plain
from msinterv.display.labels import Labels

Measure = Literal["probability", "time", "number"]

_WIDTH = 88
_MOST_ROWS = 60
_ALL_ROWS = "Some rows are not shown. to_frame() has them all."


@attrs.frozen
class Quantity:
    """What a table estimates, in the study's words.

    `null` is the value that means no effect: 1 only for a ratio. A difference has the `measure`
    of its two sides, and a ratio is a number.
    """

    label: str
    level: float
    by: str | None
    null: float | None
    labels: Labels = attrs.field(factory=Labels)
    measure: Measure = "number"

    @property
    def title(self) -> str:
        """The label, with the unit of a time."""
        return self.labels.with_unit(self.label) if self.measure == "time" else self.label

    @property
    def confidence(self) -> str:
        return f"{self.level * 100:g}% confidence interval"

    def in_units(self, table: pd.DataFrame) -> pd.DataFrame:
        """Its tidy table to be printed, with all times in the unit of the `title`."""
        return self.labels.timed(self.labels.scaled(table, ESTIMATES * (self.measure == "time")))


def as_text(heading: Sequence[str], table: pd.DataFrame, footnotes: Sequence[str]) -> str:
    """A print-out: the heading's lines, the table and the footnotes."""
    notes = [_ALL_ROWS] * (len(table) > _MOST_ROWS) + list(footnotes)
    return "\n\n".join(filter(None, [paragraphs(heading), text_table(table), paragraphs(notes)]))


def as_html(heading: Sequence[str], table: pd.DataFrame, footnotes: Sequence[str]) -> str:
    """The same as `as_text`, for a notebook."""
    notes = [_ALL_ROWS] * (len(table) > _MOST_ROWS) + list(footnotes)
    above = [f"<p><strong>{escaped(line)}</strong></p>" for line in heading[:1]]
    above += [f"<p>{escaped(line)}</p>" for line in heading[1:]]
    return for_notebook([*above, html_table(table), *map(small_print, notes)])


def escaped(text: object) -> str:
    """Text that stays text in HTML, as content or as an attribute's value."""
    return html.escape(plain(text))


def html_table(table: pd.DataFrame, most: int | None = _MOST_ROWS) -> str:
    """An escaped table of about `most` rows, which says where it leaves some out."""
    return html_cells(Cells.of(table, most))


def html_cells(cells: Cells) -> str:
    sides = ["right" if numeric else "left" for numeric in cells.numeric]

    def line(row: list[str] | int, tag: str = "td") -> str:
        if isinstance(row, int):
            return (
                f'<tr><td colspan="{len(sides)}" style="text-align:center">{gap_of(row)}</td></tr>'
            )
        inner = (
            f'<{tag} style="text-align:{side}">{escaped(cell)}</{tag}>'
            for side, cell in zip(sides, row, strict=True)
        )
        return f"<tr>{''.join(inner)}</tr>"

    body = "\n".join(map(line, cells.rows))
    return f"<table><thead>{line(cells.header, 'th')}</thead><tbody>\n{body}\n</tbody></table>"


def gap_of(rows: int) -> str:
    return f"... {rows:,} rows not shown ..."


def _columns(text: str) -> int:
    """The width in a terminal, where an accent takes no column and an ideograph takes two."""
    return sum(
        0 if unicodedata.combining(each) else 1 + (unicodedata.east_asian_width(each) in "WF")
        for each in text
    )


def text_table(table: pd.DataFrame) -> str:
    cells = Cells.of(table, _MOST_ROWS)
    shown = [row for row in (cells.header, *cells.rows) if isinstance(row, list)]
    widths = [max(map(_columns, column)) for column in zip(*shown, strict=True)]

    def line(row: list[str] | int) -> str:
        if isinstance(row, int):
            return f"  {gap_of(row)}"
        gaps = (" " * (width - _columns(cell)) for cell, width in zip(row, widths, strict=True))
        padded = zip(row, gaps, cells.numeric, strict=True)
        return "  ".join(
            gap + cell if right else cell + gap for cell, gap, right in padded
        ).rstrip()

    return "\n".join(map(line, [cells.header, *cells.rows]))


def paragraphs(lines: Sequence[str]) -> str:
    wrapper = textwrap.TextWrapper(
        _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(plain(line)) for line in lines)


def small_print(text: str) -> str:
    return f'<p style="font-size:90%;margin:0.3em 0">{escaped(text)}</p>'


def for_notebook(parts: Sequence[str]) -> str:
    # The two classes keep a notebook from typesetting a label's dollar signs as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"
