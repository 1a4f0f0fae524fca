"""The diagnostics' tables: the rows that matter most, as text and as HTML."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import pandas as pd

from msinterv.display.tables import (
    escaped,
    for_notebook,
    html_table,
    paragraphs,
    small_print,
    text_table,
)

Tables: TypeAlias = Mapping[str, pd.DataFrame]
"""By name: support, adherence, influential, balance, working_models and calibration."""

KINDS = ("at_risk", "weights", "censoring", "adherence", "influence", "balance", "calibration")

_MOST_COVARIATES = 10
_ALL_TABLES = (
    "The full tables are the attributes support, adherence, influential, balance, working_models "
    "and calibration. plot() draws them."
)


def as_text(diagnostics: Tables) -> str:
    """The tables that matter most, each under its title."""
    parts = [f"{paragraphs([title])}\n{text_table(t)}" for title, t in _digest(diagnostics)]
    return "\n\n".join([*parts, paragraphs([_ALL_TABLES])])


def as_html(diagnostics: Tables) -> str:
    """The same as `as_text`, for a notebook."""
    parts = [
        f"<p><strong>{escaped(title)}</strong></p>{html_table(table)}"
        for title, table in _digest(diagnostics)
    ]
    return for_notebook([*parts, small_print(_ALL_TABLES)])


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


def _digest(diagnostics: Tables) -> Iterator[tuple[str, pd.DataFrame]]:
    balance = least_balanced(diagnostics["balance"], _MOST_COVARIATES)
    some = len(balance) < len(at_last_time(diagnostics["balance"]))
    which = f"the {_MOST_COVARIATES} least balanced covariates" if some else "the covariates"
    tables = {
        "Support: the followers still at risk, and their weights": diagnostics["support"],
        "Adherence: the chance of being treated in the window unprompted": diagnostics["adherence"],
        "The most influential subject at the last time": at_last_time(
            most_influential(diagnostics["influential"])
        ),
        f"Balance of {which} at the last time": balance,
        "Working models": diagnostics["working_models"],
    }
    return ((title, table) for title, table in tables.items() if not table.empty)
