"""Estimates with their intervals: over time, over windows, and over strengths of confounding."""

from collections.abc import Hashable, Sequence

import attrs
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import Transform, offset_copy

from msinterv._util.arrays import Floats
from msinterv.display import style
from msinterv.display.cells import plain
from msinterv.display.tables import Quantity

# With so few points a ribbon would show intervals mostly where none was computed.
_MOST_WHISKERS = 6
_MOST_MARKERS = 15
_WINDOW = {"center": "centre", "half_width": "half-width"}


@attrs.frozen(eq=False)
class _Series:
    """One curve. Each array is `(points,)`."""

    name: str
    x: Floats
    estimate: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, name: str, rows: pd.DataFrame, along: str) -> "_Series":
        limits = ["band_lower", "band_upper"] if "band_lower" in rows else ["lower", "upper"]
        return cls(name, *rows.sort_values(along)[[along, "estimate", *limits]].to_numpy(float).T)


def curves(
    table: pd.DataFrame, quantity: Quantity, ax: Axes | None = None, notes: Sequence[str] = ()
) -> Axes:
    """A tidy table against time or, with one report time, a row for each estimate."""
    series = [
        _Series.of(_named(name, quantity.by, group), rows, "time")
        for name, each in table.groupby("intervention", sort=False)
        for group, rows in _groups(each)
    ]
    times, band = series[0].x, "band_lower" in table
    if times.size == 1:
        ax = _forest(ax, series, quantity.null)
        note = "; ".join(_notes(ax, series, quantity.level, band))
        style.name_axes(ax, f"{quantity.label} at time {times[0]:g}", note=f"({note})")
    else:
        ax = _lines(ax, series, quantity.null, whiskers=times.size <= _MOST_WHISKERS)
        style.name_axes(ax, "Time", quantity.label)
        _legend(ax, [*_notes(ax, series, quantity.level, band), *notes])
    return ax


def size(table: pd.DataFrame) -> tuple[float, float]:
    """The width and height that suit `curves`, in inches."""
    times = table["time"].nunique()
    return style.rows_size(len(table)) if times == 1 else style.curves_size(len(table) // times)


def profile(
    table: pd.DataFrame, quantity: Quantity, ax: Axes | None, along: str, notes: Sequence[str]
) -> Axes:
    """A timing profile against the windows' "center" or "half_width"."""
    other = "half_width" if along == "center" else "center"
    series = [
        _Series.of(_named(f"{_WINDOW[other]} {value:.4g}", quantity.by, group), part, along)
        for group, rows in _groups(table)
        for value, part in rows.groupby(other)
    ]
    ax = _lines(ax, series, quantity.null, whiskers=series[0].x.size <= _MOST_WHISKERS)
    style.name_axes(ax, f"{_WINDOW[along].capitalize()} of the treatment window", quantity.label)
    _legend(ax, [*_notes(ax, series, quantity.level, "band_lower" in table), *notes])
    return ax


def sensitivity(
    table: pd.DataFrame, quantity: Quantity, ax: Axes | None, strength: str, tipping: pd.DataFrame
) -> Axes:
    """A contrast against the assumed `strength` of confounding, with its tipping points."""
    series = [
        _Series.of("Estimate" if group is None else f"Group {plain(group)}", rows, "strength")
        for group, rows in _groups(table)
    ]
    ax = _lines(ax, series, quantity.null, whiskers=series[0].x.size == 1)
    marks = []
    for line, row in zip(_estimates(ax)[-len(series) :], tipping.to_dict("records"), strict=True):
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
    style.name_axes(ax, f"{strength} (assumed)", quantity.label)
    notes = _notes(ax, series, quantity.level, False)
    _legend(ax, notes + ["No tipping point in this range"] * (not marks), marks)
    return ax


def _named(name: str, by: str | None, group: Hashable) -> str:
    return name if by is None else f"{name}, {by} = {plain(group)}"


def _groups(table: pd.DataFrame) -> list[tuple[Hashable, pd.DataFrame]]:
    if "group" not in table:
        return [(None, table)]
    return list(table.groupby("group", sort=False, observed=True))


def _estimates(ax: Axes) -> list[Line2D]:
    """The curves on these axes, those of earlier calls included."""
    return [line for line in ax.lines if line.get_gid() == "estimate"]


def _legend(ax: Axes, notes: list[str], marks: Sequence[Line2D] = ()) -> None:
    earlier = ax.get_legend()
    if earlier is not None:
        lines = "\n".join(style.wrapped(note, 40) for note in notes).splitlines()
        notes = list(dict.fromkeys([*earlier.get_title().get_text().splitlines(), *lines]))
    style.legend(ax, [*_estimates(ax), *marks], notes=notes)


def _notes(ax: Axes, series: Sequence[_Series], level: float, band: bool) -> list[str]:
    kind = "simultaneous bands" if band else "pointwise intervals"
    scale = ", log scale" * ("log" in (ax.get_xscale(), ax.get_yscale()))
    missing = sum(int(np.isnan(each.estimate).sum()) for each in series)
    return [f"{level * 100:g}% {kind}{scale}"] + [f"{missing} undefined, not drawn"] * bool(missing)


def _fits_log_axis(series: Sequence[_Series]) -> bool:
    """A ratio of 0, or a Wald limit below it, would silently fall off a log axis."""
    values = np.concatenate([[each.estimate, each.lower, each.upper] for each in series], axis=None)
    known = values[~np.isnan(values)]
    return bool(known.size and (known > 1e-100).all() and (known < 1e100).all())


def _lines(
    ax: Axes | None, series: Sequence[_Series], null: float | None, *, whiskers: bool
) -> Axes:
    ax = style.axes(ax, style.curves_size(len(series)))
    if null == 1 and _fits_log_axis(series):
        ax.set_yscale("log")
    if null is not None:
        ax.axhline(null, color=style.GREY, linewidth=0.8, zorder=1, gid="null")
        ax.update_datalim([(series[0].x[0], null)])
    earlier = len(_estimates(ax))
    for at, each in enumerate(series):
        look = style.look(earlier + at)
        if whiskers:
            # Shifted on the page and not in the data, so that bars at one time stay apart.
            shift = (at - (len(series) - 1) / 2) * min(5.0, 24 / len(series)) + 5.0 * earlier
            look["transform"] = offset_copy(ax.transData, ax.figure.figure, shift, 0, "points")
            _whiskers(ax, each, look["color"], look["transform"])
        else:
            _ribbon(ax, each, look["color"], look["linestyle"])
            if each.x.size > _MOST_MARKERS:
                look["markevery"] = _markers(each, earlier + at)
        ax.plot(each.x, each.estimate, label=each.name, gid="estimate", zorder=3, **look)
    ax.autoscale_view()
    if ax.get_yscale() == "log":
        style.plain_log_ticks(ax.yaxis)
    return ax


def _markers(series: _Series, position: int) -> list[int]:
    """A few points to mark on a long curve, and any that no line reaches."""
    known = np.pad(np.isfinite(series.estimate), 1)
    marked = known[1:-1] & ~known[:-2] & ~known[2:]
    step = series.x.size // 5
    marked[(position + 1) % step :: step] = True
    return [int(each) for each in np.flatnonzero(marked)]


def _whiskers(ax: Axes, series: _Series, colour: str, transform: Transform) -> None:
    # One broken line, since a legend looks for a place clear of lines but not of collections.
    x = np.repeat(series.x, 3)
    y = np.column_stack([series.lower, series.upper, np.full(series.x.size, np.nan)]).ravel()
    ax.plot(x, y, color=colour, linewidth=1.2, transform=transform, gid="interval")
    ax.update_datalim(np.column_stack([[*x, *series.x], [*y, *series.estimate]]))


def _ribbon(ax: Axes, series: _Series, colour: str, dashes: object) -> None:
    x, lower, upper = series.x, series.lower, series.upper
    ax.fill_between(x, lower, upper, color=colour, alpha=0.14, linewidth=0, gid="interval")
    for limit in (lower, upper):
        ax.plot(x, limit, color=colour, linestyle=dashes, linewidth=0.6, alpha=0.7, gid="limit")


def _forest(ax: Axes | None, series: Sequence[_Series], null: float | None) -> Axes:
    ax = style.axes(ax, style.rows_size(len(series)))
    if null == 1 and _fits_log_axis(series):
        ax.set_xscale("log")
    if null is not None:
        ax.axvline(null, color=style.GREY, linewidth=0.8, zorder=1, gid="null")
    colour = style.COLOURS[0]
    for row, each in enumerate(series, start=len(_estimates(ax))):
        ax.hlines(row, each.lower, each.upper, colour, linewidth=1.7, gid="interval")
        ax.plot(each.estimate, [row], "o", color=colour, label=each.name, gid="estimate")
    style.name_rows(ax, [line.get_label() for line in _estimates(ax)])
    if ax.get_xscale() == "log":
        style.plain_log_ticks(ax.xaxis)
    return ax
