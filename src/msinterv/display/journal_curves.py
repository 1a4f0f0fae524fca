"""Curves as journals print them: from the origin, with the numbers at risk underneath."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from msinterv._util.arrays import Floats
from msinterv.display import series, style
from msinterv.display.cells import plain
from msinterv.display.series import Series
from msinterv.display.tables import Quantity

# More bands than this would hide each other, and only error bars are drawn.
_MOST_BANDS = 4
_MOST_BARS = 6
_FEW_STEPS = 40
_MOST_ROWS = 12
_LONGEST_NAME = 30
# In points: the height of a row of numbers, and the room that the axis takes above them.
_ROW, _AXIS = 13.0, 48.0
# Units that are not counted in tens, with the steps that suit them.
_ROUND = {"months": (3, 6, 12, 24, 36, 60), "days": (7, 14, 30, 60, 90, 180, 365, 730, 1095, 1825)}


@attrs.frozen(eq=False, kw_only=True)
class Drawing:
    """What to draw.

    Attributes
    ----------
    table
        The tidy table at many times, among which are the `reported` ones.
    steps
        Whether it has every time at which a curve moves.
    at_risk
        If wanted, `count` as text for each curve at the `ticks`.
    """

    table: pd.DataFrame
    reported: Floats
    steps: bool
    ticks: Floats
    at_risk: pd.DataFrame | None
    notes: Sequence[str] = ()
    # A mean count is drawn from 0.
    counts: bool = False


def ticks(first: float, last: float, unit: str | None, whole: bool) -> Floats:
    """Round times along an axis. With `whole`, whole numbers."""
    for step in sorted(_ROUND.get(unit or "", ()), key=lambda each: bool(last % each)):
        if 3 <= (last - first) / step < 7:
            found = step * np.arange(last // step + 1)
            break
    else:
        locator = ticker.MaxNLocator(7, steps=[1, 2, 2.5, 5, 10], integer=whole)
        found = np.array([float(f"{each:.12g}") for each in locator.tick_values(first, last)])
    found = found[(first <= found) & (found <= last)]
    # A landmark gets a tick of its own, and none so near that their numbers would run together.
    return np.append(first, found[found > first + (last - first) / 12])


def size(curves: int, at_risk: bool) -> tuple[float, float]:
    """In inches."""
    width, height = style.curves_size(curves)
    return width + 0.4 * at_risk, height + (at_risk and curves <= _MOST_ROWS) * (
        curves + 1
    ) * _ROW / 72


def draw(drawing: Drawing, quantity: Quantity, ax: Axes | None = None) -> Axes:
    table, labels = drawing.table, quantity.labels
    curves = [Series.of(name, rows, "time") for name, rows in series.by_strategy(table, quantity)]
    reported = [each.take(np.isin(each.x, drawing.reported)) for each in curves]
    ax = style.axes(ax, size(len(curves), drawing.at_risk is not None))
    earlier = len(series.drawn(ax))
    seen = ax.get_ylim() if any(map(series.drawn, ax.get_shared_y_axes().get_siblings(ax))) else ()
    if quantity.null == 1 and series.fits_log_axis([r.take(r.x == r.x[-1]) for r in reported]):
        ax.set_yscale("log")
    if quantity.null is not None:
        ax.axhline(quantity.null, color=style.GREY, linewidth=0.8, zorder=1, gid="null")
    low, high = _view(curves, quantity, ax.get_yscale() == "log")
    if drawing.counts and quantity.null is None and not any(each.estimate[0] for each in curves):
        low = min(low, 0.0)
    for at, each in enumerate(curves):
        look = style.look(earlier + at, marker="")
        if len(curves) <= _MOST_BANDS:
            _band(ax, each, look["color"], drawing.steps, len(curves), (low, high))
        # A last step has no width in which to show its band.
        if len(curves) > 2 or (drawing.steps and each.x.size <= _FEW_STEPS):
            _bars(ax, reported[at], earlier + at, series.apart(at, len(curves)))
        shown = np.where((each.estimate > 0) | (ax.get_yscale() != "log"), each.estimate, np.nan)
        drawstyle = "steps-post" if drawing.steps else "default"
        ax.plot(
            each.x, shown, label=each.name, gid="estimate", zorder=3, drawstyle=drawstyle, **look
        )
    first, last = curves[0].x[[0, -1]]
    ends = [first, last + 0.035 * (last - first), *(ax.get_xlim() if earlier else ())]
    if not earlier:
        ax.set_xticks(drawing.ticks, [f"{each * labels.period:g}" for each in drawing.ticks])
    # Whatever the user draws afterwards still widens the view.
    ax.set_xlim(min(ends), max(ends), auto=None)
    ax.set_ylim(min([low, *seen]), max([high, *seen]), auto=None)
    style.name_axes(ax, labels.with_unit("Time"), style.scaled(ax.yaxis, quantity))
    notes = [*series.notes_on(ax, reported, quantity.level, "band_lower" in table), *drawing.notes]
    if drawing.at_risk is not None and len(curves) + earlier <= _MOST_ROWS:
        _numbers_at_risk(ax, series.by_strategy(drawing.at_risk, quantity), earlier)
    series.legend(ax, notes)
    return ax


def _view(curves: Sequence[Series], quantity: Quantity, logged: bool) -> tuple[float, float]:
    """The y axis's ends. A ratio starts wild, so the first fifth of its time may run off them."""
    parts = [np.array([] if quantity.null is None else [quantity.null])]
    for each in curves:
        settled = each.x >= each.x[0] + (each.x[-1] - each.x[0]) / 5
        kept = settled | (quantity.measure != "number")
        parts += [values[kept] for values in (each.estimate, each.lower, each.upper)]
    values = np.concatenate(parts)
    values = values[np.isfinite(values) & ((values > 0) | (not logged))]
    if logged:
        return float(values.min() / 1.1), float(values.max() * 1.1)
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    margin = 0.04 * (high - low) or 0.5
    if quantity.null is None and quantity.measure != "number":
        # A risk is drawn from 0. A survival curve that stays high would be a sliver above it.
        top = min(high + margin, 1.005) if quantity.measure == "probability" else high + margin
        return (0.0 if low < high / 2 else max(low - margin, 0.0)), top
    return low - margin, high + margin


def _band(
    ax: Axes, curve: Series, colour: str, steps: bool, among: int, view: tuple[float, float]
) -> None:
    # Infinity cannot be drawn, nor 0 on a log axis, so those limits end just off the plot.
    span = view[1] - view[0]
    floor = view[0] / 2 if ax.get_yscale() == "log" else view[0] - span
    lower, upper = (each.clip(floor, view[1] + span) for each in (curve.lower, curve.upper))
    look: dict[str, Any] = {"color": colour, "linewidth": 0, "step": "post" if steps else None}
    alpha = 0.16 if among <= 2 else 0.09
    ax.fill_between(
        curve.x, lower, upper, ~np.isnan(curve.estimate), alpha=alpha, gid="band", **look
    )


def _bars(ax: Axes, reported: Series, position: int, shift: float) -> None:
    """Where bands overlap, these show whose limits are whose."""
    stride = -(-reported.x.size // _MOST_BARS)
    some = reported.take(np.arange(reported.x.size)[::-1] % stride == 0)
    look = style.look(position, linestyle="none", markersize=4)
    bars = series.error_bars(ax, some, look["color"], shift)
    bars.set(marker="_", markersize=4, linewidth=1.0)
    ax.plot(some.x, some.estimate, transform=bars.get_transform(), zorder=4, gid="reported", **look)


def _numbers_at_risk(ax: Axes, rows: Sequence[tuple[str, pd.DataFrame]], earlier: int) -> None:
    def write(text: str, x: float, row: int, **look: Any) -> None:
        place = ax.get_xaxis_transform() if look["ha"] == "center" else ax.transAxes
        offset = (look.pop("left", 0.0), -_AXIS - _ROW * row)
        ax.annotate(
            text,
            (x, 0),
            offset,
            xycoords=place,
            textcoords="offset points",
            va="center",
            fontsize="small",
            annotation_clip=False,
            **style.literal(text),
            **look,
        )

    widest = max(len(text) for _, own in rows for text in own["count"])
    left = -10.0 - 2.7 * widest
    if not earlier:
        write("Number at risk", 0, 0, ha="right", left=left, fontweight="bold")
    for row, (name, own) in enumerate(rows, start=earlier + 1):
        colour = style.look(row - 1)["color"]
        write(_shortened(name), 0, row, ha="right", left=left, color=colour, gid="at risk of")
        for time, count in zip(own["time"], own["count"], strict=True):
            write(count, time, row, ha="center", gid="at risk")
    _make_room(ax, _AXIS + _ROW * (earlier + len(rows) + 1), [name for name, _ in rows])


def _shortened(name: str) -> str:
    """Its two ends, since names often differ only in their last words. The legend has it whole."""
    name, half = plain(name), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def _make_room(ax: Axes, below: float, names: Sequence[str]) -> None:
    """Without a layout engine, what is written beside the axes would fall off the figure."""
    figure = ax.figure.figure
    if figure.get_layout_engine() is None and ax.figure is figure:
        width, height = figure.get_size_inches() * 72
        box, longest = ax.get_position(), min(max(14, *map(len, names)), _LONGEST_NAME)
        left = min(max(box.x0, (30 + 5.2 * longest) / width), (box.x0 + box.x1) / 2)
        bottom = min(max(box.y0, below / height), (box.y0 + box.y1) / 2)
        ax.set_position((left, bottom, box.x1 - left, box.y1 - bottom))
        ax.set_in_layout(True)
