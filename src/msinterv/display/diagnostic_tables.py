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
    # Whether the tables of the treatment at time 0 were emptied, to keep a small count secret.
    withheld: bool = False

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self.labels.table(self.tables[name])


KINDS = ("at_risk", "weights", "censoring", "adherence", "influence", "balance", "calibration")
# Further kinds, each named as its table, which only some analyses have.
OVER_TIME, ALONG_PATH = "balance_over_time", "support_over_time"
OVERLAP, FIRST_BALANCE = "overlap", "first_treatment_balance"
FURTHER_KINDS = (OVER_TIME, ALONG_PATH, OVERLAP, FIRST_BALANCE)

_MOST_COVARIATES = 10
_MOST_MOVES = 12
_TITLES = {
    "support": "Support",
    "at_risk": "Followers still at risk",
    "weights": "Largest weight",
    "censoring": "Lowest censoring survival",
    "adherence": "Starting in the window unprompted",
    **dict.fromkeys(["influence", "influential"], "Most influential subjects"),
    "balance": "Covariate balance",
    ALONG_PATH: "Support along the path",
    OVERLAP: "Overlap at time 0",
    FIRST_BALANCE: "Balance at time 0",
    "working_models": "Working models",
    "calibration": "Calibration of the working models",
}
_DETAILS = {
    "support": ": the followers still at risk, and their weights",
    "adherence": ": quantiles of its chance",
    "balance": f" at the last time, for up to {_MOST_COVARIATES} of the least balanced",
    ALONG_PATH: ", where the weight is largest",
    OVERLAP: ": the chance of a treatment, by the one received",
    FIRST_BALANCE: ", before and after weighting",
    OVER_TIME: ", where it is worst",
}
_ALL_TABLES = (
    "The full tables are the attributes support, adherence, influential, balance, "
    "balance_over_time, support_over_time, overlap, first_treatment_balance, working_models and "
    "calibration. plot() draws them."
)


def as_text(diagnostics: Tables) -> str:
    """The tables that matter most, each under its title."""
    parts = [f"{paragraphs([title])}\n{text_table(t)}" for title, t in _printed(diagnostics)]
    return "\n\n".join([*parts, paragraphs([_ALL_TABLES])])


def as_html(diagnostics: Tables) -> str:
    """The same as `as_text`, for a notebook."""
    parts = [
        f"<p><strong>{escaped(title)}</strong></p>{html_table(table)}"
        for title, table in _printed(diagnostics)
    ]
    return for_notebook([*parts, small_print(_ALL_TABLES)])


def at_last_time(table: pd.DataFrame) -> pd.DataFrame:
    """A diagnostic table's rows for the last report time."""
    return table if table.empty else table[table["time"] == table["time"].max()]


def least_balanced(balance: pd.DataFrame, most: int) -> pd.DataFrame:
    """The rows of the `most` covariates that differ most, at the last report time if any."""
    table = at_last_time(balance) if "time" in balance else balance
    if table.empty:
        return table
    sizes = table["standardised_difference"].abs().groupby(table["covariate"], sort=False).max()
    return table[table["covariate"].isin(sizes.fillna(-1.0).nlargest(most).index)]


def worst_stretches(balance: pd.DataFrame) -> pd.DataFrame:
    """The worst stretch of time for each intervention, move and each of the worst covariates."""
    if balance.empty:
        return balance
    worst = balance.loc[balance["standardised_difference"].abs().sort_values(ascending=False).index]
    worst = worst[worst["covariate"].isin(worst["covariate"].unique()[:_MOST_COVARIATES])]
    worst = worst.drop_duplicates(["intervention", "move", "covariate"]).sort_index()
    if only_starts(balance):
        return worst.drop(columns="move")
    # A difference among very few who move is mostly chance.
    evidence = worst["standardised_difference"].abs() * worst["starts"] ** 0.5
    return worst.loc[evidence.nlargest(_MOST_MOVES).index].sort_index()[
        list(dict.fromkeys(["intervention", "move", *worst]))
    ]


def only_starts(balance: pd.DataFrame) -> bool:
    """Whether the one move in `balance_over_time` is the start of a single treatment."""
    return balance.empty or bool((balance["move"] == "treatment").all())


def title_of(kind: str, diagnostics: Tables) -> str:
    """That of a table or a plot."""
    starts = only_starts(diagnostics.tables[OVER_TIME])
    moves = f"Balance at {'the start' if starts else 'changes'} of treatment"
    title = moves if kind == OVER_TIME else _TITLES[kind]
    return diagnostics.labels.worded(title.replace("subject", diagnostics.labels.person))


def heaviest_stretches(support: pd.DataFrame) -> pd.DataFrame:
    """For each intervention, the stretch of time that has its largest weight."""
    if support.empty:
        return support
    return support.loc[support.groupby("intervention", sort=False)["largest_weight"].idxmax()]


def without_mirror_image(overlap: pd.DataFrame) -> pd.DataFrame:
    """Of two treatments, the chance of one says all: the rows of the last, which is a drug."""
    if overlap["treatment"].nunique() != 2:
        return overlap
    return overlap[overlap["treatment"] == overlap["treatment"].iloc[-1]]


def most_influential(influential: pd.DataFrame) -> pd.DataFrame:
    """The first subject of each intervention, subgroup and time."""
    return influential.drop_duplicates(
        [name for name in ("intervention", "group", "time") if name in influential]
    )


def digest(diagnostics: Tables, covariates: int) -> dict[str, pd.DataFrame]:
    """The rows of each table that matter most, with up to so many covariates."""
    return {
        "support": diagnostics["support"],
        ALONG_PATH: heaviest_stretches(diagnostics[ALONG_PATH]),
        OVERLAP: without_mirror_image(diagnostics[OVERLAP]),
        FIRST_BALANCE: least_balanced(diagnostics[FIRST_BALANCE], covariates),
        "adherence": diagnostics["adherence"],
        "influential": at_last_time(most_influential(diagnostics["influential"])),
        "balance": least_balanced(diagnostics["balance"], covariates),
        OVER_TIME: worst_stretches(diagnostics[OVER_TIME]),
        "working_models": diagnostics["working_models"],
    }


def _printed(diagnostics: Tables) -> Iterator[tuple[str, pd.DataFrame]]:
    for kind, table in digest(diagnostics, _MOST_COVARIATES).items():
        if not table.empty:
            yield (
                title_of(kind, diagnostics) + _DETAILS.get(kind, ""),
                diagnostics.labels.timed(table),
            )


def kinds_of(diagnostics: Tables) -> tuple[str, ...]:
    """The plots that an overview has."""
    return (*KINDS, *(kind for kind in FURTHER_KINDS if not diagnostics[kind].empty))
