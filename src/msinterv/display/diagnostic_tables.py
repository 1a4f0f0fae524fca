"""The diagnostics' tables: the rows that matter most, as text and as HTML."""

from collections.abc import Iterator, Mapping

import attrs
import pandas as pd

from msinterv.display.labels import Labels
from msinterv.display.tables import (
    escaped,
    for_notebook,
    html_table,
    paragraphs,
    small_print,
    text_table,
)


@attrs.frozen(eq=False)
class Tables:
    """The attributes of `Diagnostics` by name, which it gives out in the study's words."""

    tables: Mapping[str, pd.DataFrame]
    labels: Labels

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self.labels.table(self.tables[name])


KINDS = ("at_risk", "weights", "censoring", "adherence", "influence", "balance", "calibration")
# One more kind, and its table, where some strategy is followed along the history.
OVER_TIME = "balance_over_time"

_MOST_COVARIATES = 10
_ALL_TABLES = (
    "The full tables are the attributes support, adherence, influential, balance, "
    "balance_over_time, working_models and calibration. plot() draws them."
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


def worst_stretches(balance: pd.DataFrame) -> pd.DataFrame:
    """The worst stretch of time for each intervention and each of the worst covariates."""
    if balance.empty:
        return balance
    worst = balance.loc[balance["standardised_difference"].abs().sort_values(ascending=False).index]
    worst = worst[worst["covariate"].isin(worst["covariate"].unique()[:_MOST_COVARIATES])]
    return worst.drop_duplicates(["intervention", "covariate"]).sort_index()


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
        "The chance of being treated in the window unprompted": diagnostics["adherence"],
        "The most influential subject at the last time": at_last_time(
            most_influential(diagnostics["influential"])
        ),
        f"Balance of {which} at the last time": balance,
        "Balance at the start of treatment, where it is worst": worst_stretches(
            diagnostics[OVER_TIME]
        ),
        "Working models": diagnostics["working_models"],
    }
    return (
        (diagnostics.labels.worded(title), diagnostics.labels.timed(table))
        for title, table in tables.items()
        if not table.empty
    )


def kinds_of(diagnostics: Tables) -> tuple[str, ...]:
    """The plots that an overview has."""
    return KINDS if diagnostics[OVER_TIME].empty else (*KINDS, OVER_TIME)
