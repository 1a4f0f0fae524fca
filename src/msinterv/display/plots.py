"""Estimates with their intervals: at a few times, and over windows, frailties and covariates."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msinterv.display import style
from msinterv.display.cells import plain
from msinterv.display.labels import uncapitalised
from msinterv.display.series import (
    Series,
    apart,
    by_strategy,
    drawn,
    error_bars,
    fits_log_axis,
    groups,
    legend,
    named,
    notes_on,
)
from msinterv.display.tables import Quantity

# With so few points a ribbon would show intervals mostly where none was computed.
_MOST_WHISKERS = 6
_MOST_MARKERS = 15
_BOTH = "limits: inner pointwise, outer simultaneous"
_WINDOW = {"center": "centre", "half_width": "half-width"}


def points(
    table: pd.DataFrame, quantity: Quantity, ax: Axes | None = None, notes: Sequence[str] = ()
) -> Axes:
    """A tidy table at its own times or, with one time, a row for each estimate."""
    series = [Series.of(name, own, "time") for name, own in by_strategy(table, quantity)]
    times, band = series[0].x, "band_lower" in table
    if times.size == 1:
        when = quantity.labels.time(times[0])
        return _forest(
            ax, series, attrs.evolve(quantity, label=f"{quantity.label} at {when}"), band
        )
    ax = _lines(ax, series, quantity.null, whiskers=times.size <= _MOST_WHISKERS)
    style.name_axes(
        ax, style.time_axis(ax.xaxis, quantity.labels), style.scaled(ax.yaxis, quantity)
    )
    legend(ax, [*notes_on(ax, series, quantity.level, band), *notes])
    return ax


def rows(table: pd.DataFrame, quantity: Quantity, ax: Axes | None) -> Axes:
    """A row for each quantile."""
    several = table["probability"].nunique() > 1
    series = [
        Series.of(name + f": {share:g}" * several, row, "probability")
        for name, own in by_strategy(table, quantity)
        for share, row in own.groupby("probability")
    ]
    return _forest(ax, series, quantity, False)


def profile(
    table: pd.DataFrame, quantity: Quantity, ax: Axes | None, along: str, notes: Sequence[str]
) -> Axes:
    """A timing profile against the windows' "center" or "half_width"."""
    other, period = "half_width" if along == "center" else "center", quantity.labels.period
    series = [
        Series.of(named(f"{_WINDOW[other]} {value * period:.4g}", quantity, group), part, along)
        for group, own in groups(table)
        for value, part in own.groupby(other)
    ]
    ax = _lines(ax, series, quantity.null, whiskers=series[0].x.size <= _MOST_WHISKERS)
    words = quantity.labels.worded(f"{_WINDOW[along].capitalize()} of the treatment window")
    words = style.time_axis(ax.xaxis, quantity.labels, words)
    style.name_axes(ax, words, style.scaled(ax.yaxis, quantity))
    legend(ax, [*notes_on(ax, series, quantity.level, "band_lower" in table), *notes])
    return ax


def sensitivity(
    table: pd.DataFrame, quantity: Quantity, ax: Axes | None, strength: str, tipping: pd.DataFrame
) -> Axes:
    """A contrast against the assumed `strength` of confounding, with its tipping points."""
    series = [
        Series.of("Estimate" if group is None else f"Group {plain(group)}", own, "strength")
        for group, own in groups(table)
    ]
    ax = _lines(ax, series, quantity.null, whiskers=series[0].x.size == 1)
    marks = []
    for line, row in zip(drawn(ax)[-len(series) :], tipping.to_dict("records"), strict=True):
        where = f" in group {plain(row['group'])}" if "group" in row else ""
        events = {
            "interval": "Interval " + ("reaches" if row["excludes_null"] else "leaves"),
            "estimate": "Estimate reaches",
        }
        for key, words in events.items():
            if np.isfinite(row[key]):
                marks += ax.plot(
                    row[key],
                    quantity.null or 0.0,
                    "D",
                    color=line.get_color(),
                    markerfacecolor="white" if key == "interval" else line.get_color(),
                    markersize=8,
                    markeredgewidth=1.5,
                    zorder=4,
                    label=f"{words} the null at {row[key]:.3g}{where}",
                    gid="tipping",
                )
    style.name_axes(ax, f"{strength} (assumed)", style.scaled(ax.yaxis, quantity))
    notes = notes_on(ax, series, quantity.level, False)
    legend(ax, notes + ["No tipping point in this range"] * (not marks), marks)
    return ax


def along_covariate(
    table: pd.DataFrame, quantity: Quantity, ax: Axes | None, name: str, notes: Sequence[str]
) -> Axes:
    """A contrast against the `value` of the covariate `name`, with both kinds of interval."""
    pointwise, bands = _both_intervals(table, quantity)
    ax = _lines(ax, bands, quantity.null, whiskers=bands[0].x.size <= _MOST_WHISKERS)
    for line, each in zip(drawn(ax)[-len(bands) :], pointwise, strict=True):
        look: dict[str, Any] = {"color": line.get_color(), "gid": "pointwise"}
        if bands[0].x.size <= _MOST_WHISKERS:
            ax.vlines(
                each.x, each.lower, each.upper, linewidth=3, transform=line.get_transform(), **look
            )
        else:
            ax.fill_between(each.x, each.lower, each.upper, alpha=0.18, linewidth=0, **look)
            line.set_marker("None" if len(bands) == 1 else line.get_marker())
    style.name_axes(ax, name, style.scaled(ax.yaxis, quantity))
    legend(ax, [*notes, *_notes_with_gaps(ax, bands, quantity.level, _BOTH)])
    return ax


def across_categories(
    table: pd.DataFrame, quantity: Quantity, ax: Axes | None, name: str, notes: Sequence[str]
) -> Axes:
    """A row for each `value` of the covariate `name`, with both kinds of interval."""
    rows = [
        (named(plain(own["value"].iloc[at]), quantity, group), own.iloc[[at]].assign(value=0))
        for group, own in groups(table)
        for at in range(len(own))
    ]
    bands = [Series.of(words, row, "value") for words, row in rows]
    ax = _forest(ax, bands, quantity, True)
    first, limits = len(drawn(ax)) - len(rows), table[["lower", "upper"]].to_numpy(float)
    lower, upper = limits.clip(*ax.get_xlim()).T
    ax.hlines(
        first + np.arange(len(rows)), lower, upper, style.COLOURS[0], linewidth=3.6, gid="pointwise"
    )
    note = "; ".join(_notes_with_gaps(ax, bands, quantity.level, _BOTH))
    style.name_axes(ax, style.scaled(ax.xaxis, quantity), name, note=f"({note})")
    title = "\n".join(style.wrapped(each, 70) for each in notes)
    ax.set_title(title, loc="left", fontsize="small", color=style.GREY, **style.literal(title))
    return ax


def covariate_size(points: Sequence[int], along: bool) -> tuple[float, float]:
    """In inches, for so many `points` in each subgroup."""
    return (
        style.curves_size(len(points)) if along else style.rows_size(sum(points) + len(points) + 1)
    )


def _both_intervals(table: pd.DataFrame, quantity: Quantity) -> tuple[list[Series], list[Series]]:
    """Each subgroup's curve with its pointwise limits, and with its band."""
    parts = [(named("Estimate", quantity, group), own) for group, own in groups(table)]
    pointwise = [Series.of(name, own.drop(columns="band_lower"), "value") for name, own in parts]
    return pointwise, [Series.of(name, own, "value") for name, own in parts]


def _notes_with_gaps(ax: Axes, series: Sequence[Series], level: float, kind: str) -> list[str]:
    """For a table in which a small count may have been blanked, with this `kind` of interval."""
    first, *rest = notes_on(ax, series, level, False)
    gaps = [each.replace("undefined", "undefined or withheld") for each in rest]
    return [first.replace("pointwise intervals", kind), *gaps]


def calibration(table: pd.DataFrame, quantity: Quantity, ax: Axes | None) -> Axes:
    """Each intervention's estimates against what was `predicted`."""
    series = [Series.of(name, own, "predicted") for name, own in by_strategy(table, quantity)]
    ax = style.axes(ax, (5.6, 4.8))
    for at, each in enumerate(series, start=len(drawn(ax))):
        look = style.look(at, linewidth=0.9)
        error_bars(ax, each, look["color"], 0.0)
        ax.plot(each.x, each.estimate, label=each.name, gid="estimate", zorder=3, **look)
    ax.autoscale_view()
    ends = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(ends, ends, color=style.GREY, linewidth=0.8, zorder=1, gid="null")
    ax.set(xlim=ends, ylim=ends)
    what = f"{uncapitalised(quantity.label)} at {quantity.labels.time(table['time'].iloc[0])}"
    x, y = (
        style.scaled(axis, attrs.evolve(quantity, label=f"{kind} {what}"))
        for axis, kind in ((ax.xaxis, "Predicted"), (ax.yaxis, "Observed"))
    )
    style.name_axes(ax, x, y)
    legend(
        ax,
        [
            "Held out, in groups of like predictions",
            *_notes_with_gaps(ax, series, quantity.level, "intervals"),
        ],
    )
    return ax


def _lines(
    ax: Axes | None, series: Sequence[Series], null: float | None, *, whiskers: bool
) -> Axes:
    ax = style.axes(ax, style.curves_size(len(series)))
    if null == 1 and fits_log_axis(series):
        ax.set_yscale("log")
    if null is not None:
        ax.axhline(null, color=style.GREY, linewidth=0.8, zorder=1, gid="null")
        ax.update_datalim([(series[0].x[0], null)])
    earlier = len(drawn(ax))
    for at, each in enumerate(series):
        look = style.look(earlier + at)
        if whiskers:
            bars = error_bars(ax, each, look["color"], apart(at, len(series)) + 5.0 * earlier)
            look["transform"] = bars.get_transform()
        else:
            _ribbon(ax, each, look["color"], look["linestyle"])
            if each.x.size > _MOST_MARKERS:
                look["markevery"] = _markers(each, earlier + at)
        ax.plot(each.x, each.estimate, label=each.name, gid="estimate", zorder=3, **look)
    ax.autoscale_view()
    if ax.get_yscale() == "log":
        style.plain_log_ticks(ax.yaxis)
    return ax


def _markers(series: Series, position: int) -> list[int]:
    """A few points to mark on a long curve, and any that no line reaches."""
    known = np.pad(np.isfinite(series.estimate), 1)
    marked = known[1:-1] & ~known[:-2] & ~known[2:]
    step = series.x.size // 5
    marked[(position + 1) % step :: step] = True
    return [int(each) for each in np.flatnonzero(marked)]


def _ribbon(ax: Axes, series: Series, colour: str, dashes: object) -> None:
    x, lower, upper = series.x, series.lower, series.upper
    ax.fill_between(x, lower, upper, color=colour, alpha=0.14, linewidth=0, gid="interval")
    for limit in (lower, upper):
        ax.plot(x, limit, color=colour, linestyle=dashes, linewidth=0.6, alpha=0.7, gid="limit")


def _forest(ax: Axes | None, series: Sequence[Series], quantity: Quantity, band: bool) -> Axes:
    ax, null = style.axes(ax, style.rows_size(len(series))), quantity.null
    if null == 1 and fits_log_axis(series):
        ax.set_xscale("log")
    if null is not None:
        ax.axvline(null, color=style.GREY, linewidth=0.8, zorder=1, gid="null")
    colour = style.COLOURS[0]
    for row, each in enumerate(series, start=len(drawn(ax))):
        ax.hlines(row, each.lower, each.upper, colour, linewidth=1.7, gid="interval")
        ax.plot(each.estimate, [row], "o", color=colour, label=each.name, gid="estimate")
    style.name_rows(ax, [line.get_label() for line in drawn(ax)])
    _open_ends(ax, series, colour)
    note = "; ".join(notes_on(ax, series, quantity.level, band))
    style.name_axes(ax, style.scaled(ax.xaxis, quantity), note=f"({note})")
    return ax


def _open_ends(ax: Axes, series: Sequence[Series], colour: str) -> None:
    """An interval with an infinite limit runs to the edge, and ends in an arrow."""
    ax.update_datalim([(x, 0) for s in series for x in (*s.lower, *s.upper) if np.isfinite(x)])
    ax.autoscale_view(scaley=False)
    view = ax.get_xlim()
    for row, each in enumerate(series, start=len(drawn(ax)) - len(series)):
        limits = np.array([each.lower[0], each.upper[0]])
        if (endless := np.isinf(limits)).any():
            ends = limits.clip(*view)
            ax.plot(ends, [row, row], color=colour, linewidth=1.7, gid="open")
            for end, marker in zip(ends[endless], np.array(["<", ">"])[endless], strict=True):
                ax.plot(end, row, marker, color=colour, clip_on=False)
            ax.set_xlim(view)
