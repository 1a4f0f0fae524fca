"""Tables as text and as HTML."""

import html
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from msinterv.display.cells import Cells, plain

if TYPE_CHECKING:
    from msinterv.results.diagnostics import Diagnostics

_WIDTH = 88
_MOST_ROWS = 60
_MOST_COVARIATES = 10
_ALL_ROWS = "Some rows are not shown. to_frame() has them all."
_ALL_TABLES = (
    "The full tables are the attributes support, adherence, influential, balance, working_models "
    "and calibration. plot() draws them."
)


def as_text(heading: Sequence[str], table: pd.DataFrame, footnotes: Sequence[str]) -> str:
    """A print-out: the heading's lines, the table and the footnotes."""
    notes = [_ALL_ROWS] * (len(table) > _MOST_ROWS) + list(footnotes)
    return "\n\n".join(filter(None, [_paragraphs(heading), _text_table(table), _paragraphs(notes)]))


def as_html(heading: Sequence[str], table: pd.DataFrame, footnotes: Sequence[str]) -> str:
    """The same as `as_text`, for a notebook."""
    notes = [_ALL_ROWS] * (len(table) > _MOST_ROWS) + list(footnotes)
    above = [f"<p><strong>{escaped(line)}</strong></p>" for line in heading[:1]]
    above += [f"<p>{escaped(line)}</p>" for line in heading[1:]]
    return _for_notebook([*above, html_table(table), *map(_small_print, notes)])


def diagnostics_as_text(diagnostics: "Diagnostics") -> str:
    """The tables that matter most, each under its title."""
    parts = [f"{_paragraphs([title])}\n{_text_table(t)}" for title, t in _digest(diagnostics)]
    return "\n\n".join([*parts, _paragraphs([_ALL_TABLES])])


def diagnostics_as_html(diagnostics: "Diagnostics") -> str:
    """The same as `diagnostics_as_text`, for a notebook."""
    parts = [
        f"<p><strong>{escaped(title)}</strong></p>{html_table(table)}"
        for title, table in _digest(diagnostics)
    ]
    return _for_notebook([*parts, _small_print(_ALL_TABLES)])


def escaped(text: object) -> str:
    """Text that stays text in HTML, as content or as an attribute's value."""
    return html.escape(plain(text))


def html_table(table: pd.DataFrame, most: int | None = _MOST_ROWS) -> str:
    """An escaped table of about `most` rows, which says where it leaves some out."""
    cells = Cells.of(table, most)
    sides = ["right" if numeric else "left" for numeric in cells.numeric]

    def line(row: list[str] | int, tag: str = "td") -> str:
        if isinstance(row, int):
            return f'<tr><td colspan="{len(sides)}" style="text-align:center">{_gap(row)}</td></tr>'
        inner = (
            f'<{tag} style="text-align:{side}">{escaped(cell)}</{tag}>'
            for side, cell in zip(sides, row, strict=True)
        )
        return f"<tr>{''.join(inner)}</tr>"

    body = "\n".join(map(line, cells.rows))
    return f"<table><thead>{line(cells.header, 'th')}</thead><tbody>\n{body}\n</tbody></table>"


def at_last_time(table: pd.DataFrame) -> pd.DataFrame:
    """A diagnostic table's rows for the last report time."""
    return table if table.empty else table[table["time"] == table["time"].max()]


def least_balanced(balance: pd.DataFrame, most: int) -> pd.DataFrame:
    """The rows of the `most` covariates that differ most at the last report time."""
    table = at_last_time(balance)
    if table.empty:
        return table
    sizes = table["standardised_difference"].abs().groupby(table["covariate"], sort=False).max()
    return table[table["covariate"].isin(sizes.fillna(-1.0).nlargest(most).index)]


def most_influential(influential: pd.DataFrame) -> pd.DataFrame:
    """The first subject of each intervention, subgroup and time."""
    return influential.drop_duplicates(
        [name for name in ("intervention", "group", "time") if name in influential]
    )


def _digest(diagnostics: "Diagnostics") -> Iterator[tuple[str, pd.DataFrame]]:
    balance = least_balanced(diagnostics.balance, _MOST_COVARIATES)
    some = len(balance) < len(at_last_time(diagnostics.balance))
    which = f"the {_MOST_COVARIATES} least balanced covariates" if some else "the covariates"
    tables = {
        "Support: the followers still at risk, and their weights": diagnostics.support,
        "Adherence: the chance of being treated in the window unprompted": diagnostics.adherence,
        "The most influential subject at the last time": at_last_time(
            most_influential(diagnostics.influential)
        ),
        f"Balance of {which} at the last time": balance,
        "Working models": diagnostics.working_models,
    }
    return ((title, table) for title, table in tables.items() if not table.empty)


def _gap(rows: int) -> str:
    return f"... {rows:,} rows not shown ..."


def _columns(text: str) -> int:
    """The width in a terminal, where an accent takes no column and an ideograph takes two."""
    return sum(
        0 if unicodedata.combining(each) else 1 + (unicodedata.east_asian_width(each) in "WF")
        for each in text
    )


def _text_table(table: pd.DataFrame) -> str:
    cells = Cells.of(table, _MOST_ROWS)
    shown = [row for row in (cells.header, *cells.rows) if isinstance(row, list)]
    widths = [max(map(_columns, column)) for column in zip(*shown, strict=True)]

    def line(row: list[str] | int) -> str:
        if isinstance(row, int):
            return f"  {_gap(row)}"
        gaps = (" " * (width - _columns(cell)) for cell, width in zip(row, widths, strict=True))
        padded = zip(row, gaps, cells.numeric, strict=True)
        return "  ".join(
            gap + cell if right else cell + gap for cell, gap, right in padded
        ).rstrip()

    return "\n".join(map(line, [cells.header, *cells.rows]))


def _paragraphs(lines: Sequence[str]) -> str:
    wrapper = textwrap.TextWrapper(
        _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(plain(line)) for line in lines)


def _small_print(text: str) -> str:
    return f'<p style="font-size:90%;margin:0.3em 0">{escaped(text)}</p>'


def _for_notebook(parts: Sequence[str]) -> str:
    # The two classes keep a notebook from typesetting a label's dollar signs as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"
