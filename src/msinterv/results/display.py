"""Tables as text and as HTML."""

import html
from collections.abc import Sequence

import pandas as pd


def as_text(heading: Sequence[str], table: pd.DataFrame, footnotes: Sequence[str]) -> str:
    body = table.to_string(index=False, float_format="{:.4g}".format)
    return "\n".join([*heading, "", body, "", *footnotes]).rstrip()


def as_html(heading: Sequence[str], table: pd.DataFrame, footnotes: Sequence[str]) -> str:
    above, below = (
        "".join(f"<p>{html.escape(x)}</p>" for x in each) for each in (heading, footnotes)
    )
    return above + table.to_html(index=False) + below
