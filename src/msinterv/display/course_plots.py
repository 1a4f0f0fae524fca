"""Plots of the first treatment's overlap and balance, and of balance where treatment changes."""

import functools
from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from msinterv._util.text import in_a_row
from msinterv.display import changes, style
from msinterv.display.cells import plain
from msinterv.display.diagnostic_tables import (
    FIRST_BALANCE,
    OVER_TIME,
    OVERLAP,
    Tables,
    least_balanced,
    without_mirror_image,
)

BALANCED = 0.1
MOST_COVARIATES = 15
_MOST_OVER_TIME = 4
_MOST_TREATMENTS = 4


def quantile_bar(ax: Axes, row: int, quantiles: pd.Series, series: int, scale: float = 1.0) -> None:
    """The range, the middle 90% and 50%, and the median."""
    look = style.look(series)
    widths = {("min", "max"): 1.0, ("p05", "p95"): 4 * scale, ("p25", "p75"): 11 * scale}
    for ends, width in widths.items():
        x = quantiles[list(ends)].to_numpy(float)
        ax.plot(
            x, [row, row], color=look["color"], linewidth=width, solid_capstyle="butt", gid="range"
        )
    ax.plot(
        quantiles["median"], row, look["marker"], color="k", markerfacecolor="white", gid="median"
    )


def overlap(diagnostics: Tables, ax: Axes) -> list[Line2D]:
    """The chance of each treatment, among those who got each. Of many, the commonest are drawn."""
    table = diagnostics[OVERLAP]
    name = functools.partial(changes.name, treatment=diagnostics.labels.treatment)
    sizes = table.groupby("received", sort=False)["subjects"].first()
    shown = sizes.nlargest(_MOST_TREATMENTS).index
    table = without_mirror_image(table)
    table = table[table["treatment"].isin(shown) & table["received"].isin(shown)]
    chances, names = table["treatment"].unique(), []
    for row, (_, each) in enumerate(table.iterrows()):
        quantile_bar(
            ax, row, each, list(sizes.index).index(each["received"]), min(9 / len(table), 1)
        )
        of = f"{name(each['treatment'])}, if " if len(chances) > 1 else "those "
        names.append(f"{of}on {name(each['received'])}")
    style.name_rows(ax, names)
    ax.set_xlim(-0.02, 1.02)
    what = name(chances[0]) if len(chances) == 1 else "that treatment"
    style.name_axes(ax, f"Chance of {what} at time 0", note="(median, middle 50% and 90%, range)")
    return []


def differences(
    ax: Axes, table: pd.DataFrame, series: Sequence[tuple[int, str, pd.DataFrame]]
) -> list[Line2D]:
    """A row for each covariate of the `table`, with a dot for each numbered and named part."""
    names, lines = pd.Index(table["covariate"].unique()), []
    ax.axvspan(-BALANCED, BALANCED, color=style.SHADE, linewidth=0)
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    for at, (number, name, rows) in enumerate(series):
        y = names.get_indexer(pd.Index(rows["covariate"])) + 0.4 * ((at + 0.5) / len(series) - 0.5)
        look = style.look(number, linestyle="none")
        if "unadjusted" in rows:
            ax.plot(rows["unadjusted"], y, **look, fillstyle="none", gid="unadjusted")
        lines += ax.plot(rows["standardised_difference"], y, label=name, gid="series", **look)
    style.name_rows(ax, list(names))
    drawn = table.filter(["unadjusted", "standardised_difference"])
    reach = 1.15 * style.largest(drawn, 2 * BALANCED)
    ax.set_xlim(-reach, reach)
    return lines


def first_balance(diagnostics: Tables, ax: Axes) -> list[Line2D]:
    table = least_balanced(diagnostics[FIRST_BALANCE], MOST_COVARIATES)
    series = [
        (at, f"on {changes.name(label, diagnostics.labels.treatment)}", rows)
        for at, (label, rows) in enumerate(table.groupby("treatment", sort=False))
    ]
    note = f"(hollow: before weighting; shaded ±{BALANCED})"
    style.name_axes(ax, "Standardised difference from the cohort at time 0", note=note)
    return differences(ax, table, series)


def balance_over_time(diagnostics: Tables, ax: Axes) -> list[Line2D]:
    """The least balanced covariates and moves, each under the strategy that sees it most."""
    table, lines = diagnostics[OVER_TIME], []
    made = table.groupby(["move", "intervention"], sort=False)["starts"].sum()
    chosen = made.groupby("move", sort=False).idxmax()
    table = table[pd.MultiIndex.from_frame(table[["move", "intervention"]]).isin(chosen)]
    sizes = table[["unadjusted", "standardised_difference"]].abs().max(axis=1)
    shown = sizes.groupby([table["covariate"], table["move"]]).max().nlargest(_MOST_OVER_TIME)
    ax.axhspan(-BALANCED, BALANCED, color=style.SHADE, linewidth=0)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    strategies = []
    for number, (covariate, move) in enumerate(shown.index):
        rows = table[(table["covariate"] == covariate) & (table["move"] == move)]
        strategies.append(plain(rows["intervention"].iloc[0]))
        middle, look = (rows["start"] + rows["time"]) / 2, style.look(number, linestyle="-")
        ax.plot(middle, rows["unadjusted"], **style.look(number, linestyle=":", fillstyle="none"))
        name = covariate if set(chosen.index) == {"treatment"} else f"{covariate}, {move}"
        lines += ax.plot(middle, rows["standardised_difference"], label=name, gid="series", **look)
    if len(lines) > 2:
        # Room for the legend.
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.5 * (high - low))
    who = in_a_row(list(dict.fromkeys(strategies)))
    note = f"(followers of {who}; dotted: before adjustment; shaded ±{BALANCED})"
    style.name_axes(
        ax, style.time_axis(ax.xaxis, diagnostics.labels), "Standardised difference", note=note
    )
    return lines
