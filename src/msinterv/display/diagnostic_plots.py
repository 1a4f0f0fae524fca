"""Plots of support, weights, influence, balance and calibration."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from msinterv.display import course_plots, style
from msinterv.display.cells import plain
from msinterv.display.course_plots import BALANCED, MOST_COVARIATES
from msinterv.display.diagnostic_tables import (
    ALONG_PATH,
    FIRST_BALANCE,
    KINDS,
    OVER_TIME,
    OVERLAP,
    Tables,
    at_last_time,
    least_balanced,
    title_of,
)

_Panel: TypeAlias = Callable[[Tables, Axes], Sequence[Line2D]]

_MOST_MARKERS = 12
_MOST_ROLES = 8
_LONGEST_ROW_NAME = 16
_NO_WEIGHTS = "No intervention here has weights"
_NOTHING = {
    "adherence": "No intervention here has a window",
    "balance": "No covariates or no weights to compare",
    OVER_TIME: "No strategy here sets a change along the history",
    ALONG_PATH: "No strategy here is followed along the history",
    **dict.fromkeys((OVERLAP, FIRST_BALANCE), "The treatment at time 0 has no model here"),
    "calibration": "No events up to the last report time",
}


def draw(
    diagnostics: Tables, shaded: Mapping[str, float], kind: str, ax: Axes | None = None
) -> Axes:
    """One of `KINDS`. `shaded` has the kinds that are too low below some value, with that value."""
    ax = style.axes(ax)
    if handles := _panel(diagnostics, kind, ax, shaded.get(kind)):
        style.legend(ax, handles)
    return ax


def overview(
    diagnostics: Tables,
    shaded: Mapping[str, float],
    figure: Figure | None = None,
    kinds: Sequence[str] = KINDS,
) -> list[Axes]:
    """A panel for each kind, in that order, in one figure."""
    rows = (len(kinds) + 1) // 2
    figure = figure or style.figure(overview_size(diagnostics, len(kinds)))
    cells = figure.add_gridspec(rows, min(len(kinds), 2), hspace=0.08, wspace=0.05)
    panels = [style.axes(figure.add_subplot(cells[at])) for at in range(len(kinds))]
    shared: Sequence[Line2D] = ()
    for kind, ax in zip(kinds, panels, strict=True):
        handles = _panel(diagnostics, kind, ax, shaded.get(kind))
        # Support along the path is for the whole cohort, so subgroups' colours are not its own.
        own = kind == ALONG_PATH and "group" in diagnostics["support"]
        if kind not in ("calibration", OVER_TIME, FIRST_BALANCE) and not own:
            shared = max(shared, handles, key=len)
        elif handles:
            style.legend(ax, handles, outside=False)
        if kind in ("adherence", "influence") and any(
            len(str(each.get_label())) > _LONGEST_ROW_NAME for each in shared
        ):
            # Long names would squeeze a whole column of panels, and the legend has them.
            ax.set_yticks([])
    if shared:
        style.figure_legend(figure, shared)
    return panels


def overview_size(diagnostics: Tables, panels: int) -> tuple[float, float]:
    """In inches, with more height for many strategies and subgroups."""
    series = sum(1 for _ in _series(diagnostics, diagnostics["support"]))
    height = min(max(3.1, 1.2 + 0.26 * series), 5.0)
    return 5.5 * min(panels, 2), 0.4 + 0.06 * series + height * ((panels + 1) // 2)


def _panel(diagnostics: Tables, kind: str, ax: Axes, threshold: float | None) -> Sequence[Line2D]:
    """Draw one kind without its legend, and return what the legend should hold."""
    title = title_of(kind, diagnostics)
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", **style.literal(title))
    if kind in _OVER_TIME and not diagnostics[_OVER_TIME[kind][0]].empty:
        return _over_time(kind, threshold, diagnostics, ax)
    if kind in _PANELS and not diagnostics[_PANELS[kind][0]].empty:
        return _PANELS[kind][1](diagnostics, ax)
    why = _NOTHING.get(kind, _NO_WEIGHTS)
    ax.text(0.5, 0.5, why, ha="center", va="center", color=style.GREY, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    return []


def _series(diagnostics: Tables, table: pd.DataFrame) -> Iterator[tuple[int, str, pd.DataFrame]]:
    """Each intervention and subgroup: its number, the same in every plot, its name and rows."""
    keys = [name for name in ("intervention", "group") if name in table]
    every = diagnostics["support"][keys].drop_duplicates()
    numbers = {key: at for at, key in enumerate(every.itertuples(index=False, name=None))}
    for key, rows in table.groupby(keys, sort=False, observed=True):
        yield numbers[key], ", group ".join(map(plain, key)), rows


def _over_time(kind: str, threshold: float | None, diagnostics: Tables, ax: Axes) -> list[Line2D]:
    (source, column, label), lines = _OVER_TIME[kind], []
    table, labels = diagnostics[source], diagnostics.labels
    for number, name, rows in _series(diagnostics, table):
        every = 1 if len(rows) <= _MOST_MARKERS else (number % 3, len(rows) // 5)
        look = style.look(number, markevery=every, clip_on=False)
        lines += ax.plot(rows["time"], rows[column], label=name, gid="series", **look)
    if threshold is not None:
        ax.axhspan(0, threshold, color=style.SHADE, linewidth=0, zorder=0)
        ax.set_title(
            f"shaded: below {threshold:g}", loc="right", fontsize="small", color=style.GREY
        )
    times = table["time"].unique()
    if times.size == 1:
        ax.set_xticks(times)
    if column == "at_risk":
        ax.yaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    ax.set_ylim(0, 1.08 * style.largest(table[column], max(threshold or 0, 1)))
    style.name_axes(ax, style.time_axis(ax.xaxis, labels), labels.renamed(label))
    return lines


def _adherence(diagnostics: Tables, ax: Axes) -> list[Line2D]:
    names = []
    for row, (number, name, rows) in enumerate(_series(diagnostics, diagnostics["adherence"])):
        course_plots.quantile_bar(ax, row, rows.iloc[0], number)
        names.append(name)
    style.name_rows(ax, names)
    ax.set_xlim(-0.02, 1.02)
    note = "(median, middle 50% and 90%, range)"
    style.name_axes(ax, diagnostics.labels.worded("Chance of treatment in the window"), note=note)
    return []


def _influence(diagnostics: Tables, ax: Axes) -> list[Line2D]:
    table, names = at_last_time(diagnostics["influential"]), []
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    for row, (number, name, rows) in enumerate(_series(diagnostics, table)):
        shifts = rows["shift_in_se"].to_numpy(float)
        look = style.look(number, linestyle="none", alpha=0.8)
        ax.plot(shifts, np.full(shifts.size, row), label=name, gid="series", **look)
        if np.isfinite(shifts[0]):
            ax.annotate(
                style.wrapped(f"id {plain(rows['id'].iloc[0])}", 32),
                (shifts[0], row),
                (0, 5),
                textcoords="offset points",
                ha="right" if shifts[0] > 0 else "left",
                fontsize="small",
                **style.literal(rows["id"].iloc[0]),
            )
        names.append(name)
    style.name_rows(ax, names)
    reach = 1.1 * style.largest(table["shift_in_se"], 0.1)
    ax.set_xlim(-reach, reach)
    when = diagnostics.labels.time(table["time"].iloc[0])
    style.name_axes(ax, f"Shift in the estimate at {when}, in standard errors")
    return []


def _balance(diagnostics: Tables, ax: Axes) -> list[Line2D]:
    table = least_balanced(diagnostics["balance"], MOST_COVARIATES)
    shown, total = (each["covariate"].nunique() for each in (table, diagnostics["balance"]))
    some = f"; the {shown} largest of {total}" * (shown < total)
    label = f"Standardised difference at {diagnostics.labels.time(table['time'].iloc[0])}"
    style.name_axes(ax, label, note=f"(weighted followers minus cohort; shaded ±{BALANCED}{some})")
    return course_plots.differences(ax, table, list(_series(diagnostics, table)))


def _calibration(diagnostics: Tables, ax: Axes) -> list[Line2D]:
    table, lines = diagnostics["calibration"], []
    # A legend of every move's model would cover the plot, so only the worst fits are named.
    misfit = (table["observed"] - table["expected"]) ** 2 / table["expected"].clip(lower=1)
    worst = misfit.groupby(table["role"]).mean().nlargest(_MOST_ROLES).index
    named = table["role"].isin(worst)
    if not named.all():
        others = table.loc[~named, ["expected", "observed"]].to_numpy().T
        ax.plot(*others, ".", color=style.GREY, clip_on=False, gid="others")
    for number, (role, rows) in enumerate(table[named].groupby("role", sort=False)):
        look = style.look(number, linestyle="none", clip_on=False, fillstyle="none")
        lines += ax.plot(rows["expected"], rows["observed"], label=role, gid="series", **look)
    reach = 1.08 * style.largest(table[["expected", "observed"]], 1.0)
    ax.plot([0, reach], [0, reach], color=style.GREY, linewidth=0.8, zorder=1)
    ax.set(xlim=(0, reach), ylim=(0, reach))
    style.name_axes(ax, "Expected events, by fifth of predicted hazard", "Observed events")
    return lines


_OVER_TIME = {
    "at_risk": ("support", "at_risk", "Subjects"),
    "weights": ("support", "largest_weight", "Weight"),
    "censoring": ("support", "lowest_censoring_survival", "Chance of staying uncensored"),
    ALONG_PATH: (ALONG_PATH, "effective_n", "Effective number of followers"),
}
_PANELS: dict[str, tuple[str, _Panel]] = {
    "adherence": ("adherence", _adherence),
    "influence": ("influential", _influence),
    "balance": ("balance", _balance),
    OVER_TIME: (OVER_TIME, course_plots.balance_over_time),
    OVERLAP: (OVERLAP, course_plots.overlap),
    FIRST_BALANCE: (FIRST_BALANCE, course_plots.first_balance),
    "calibration": ("calibration", _calibration),
}
