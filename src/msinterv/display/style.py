"""What all the plots share: colours, axes, and labels that keep a user's text as text."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from msinterv.display import fonts
from msinterv.display.cells import plain
from msinterv.display.labels import Labels
from msinterv.display.tables import Quantity
from msinterv.errors import DataError

# Okabe and Ito's palette for colour-blind readers, without the yellow that vanishes on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY, SHADE = "#555555", "#EEEEEE"
SIZE = (6.4, 4.2)

# The three cycles have no common factor, so no two curves look the same, even in greyscale.
_DASHES = ("-", (0, (5, 2)), (0, (1, 1.5)), (0, (6, 2, 1, 2)), (0, (5, 1.5, 1, 1.5, 1, 1.5)))
_MARKERS = "os^DvP"
_LEGEND_INSIDE = 5
_LEGEND_ROWS = 16


def literal(*texts: object) -> dict[str, Any]:
    """The properties that draw these texts as they are, in any script that has a font."""
    family = fonts.families("".join(map(str, texts)))
    return {"parse_math": False, "usetex": False, "fontfamily": family}


def look(series: int, **changes: Any) -> dict[str, Any]:
    """The colour, line style and marker of a plot's curve, counted from 0."""
    return {
        "color": COLOURS[series % len(COLOURS)],
        "linestyle": _DASHES[series % len(_DASHES)],
        "marker": _MARKERS[series % len(_MARKERS)],
        "markersize": 5,
        "linewidth": 1.7,
        **changes,
    }


def largest(values: pd.Series | pd.DataFrame, at_least: float) -> float:
    """The largest finite size among them, for the limit of an axis."""
    sizes = np.abs(values.to_numpy(float))
    return float(sizes[np.isfinite(sizes)].max(initial=at_least))


def figure(size: tuple[float, float]) -> Figure:
    """A new pyplot figure, which a notebook shows and `pyplot.show` opens."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The user's axes, or new ones of this size in inches."""
    if ax is None:
        ax = figure(size).add_subplot()
    elif not isinstance(ax, Axes):
        raise DataError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def wrapped(text: object, width: int) -> str:
    """Broken into lines, with no character that a figure or an SVG file cannot hold."""
    return textwrap.fill(plain(text), width, break_on_hyphens=False)


def name_axes(ax: Axes, x: str, y: str = "", *, note: str = "") -> None:
    ax.set_xlabel(f"{wrapped(x, 60)}\n{wrapped(note, 60)}".rstrip(), **literal(x, note))
    ax.set_ylabel(wrapped(y, 44), **literal(y))


def scaled(axis: Axis, quantity: Quantity) -> str:
    """Give an axis the ticks that suit a quantity, and return its name with the unit."""
    if axis.get_scale() == "log":
        plain_log_ticks(axis)
    if quantity.measure == "time":
        return time_axis(axis, quantity.labels, quantity.label)
    if quantity.measure != "probability":
        return quantity.label
    _multiply_ticks(axis, 100)
    return f"{quantity.label} ({'%' if quantity.null is None else 'percentage points'})"


def time_axis(axis: Axis, labels: Labels, words: str = "Time") -> str:
    """`scaled` for times. The data stay in periods, so that a user can draw more on the axes."""
    if labels.period != 1:
        _multiply_ticks(axis, labels.period)
    return labels.with_unit(words)


def _multiply_ticks(axis: Axis, factor: float) -> None:
    axis.set_major_formatter(lambda x, _: ticker.Formatter.fix_minus(f"{round(factor * x, 9):zg}"))


def name_rows(ax: Axes, names: Sequence[object]) -> None:
    """Label the rows 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), [wrapped(each, 32) for each in names], **literal(*names))
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def rows_size(rows: int) -> tuple[float, float]:
    return SIZE[0], min(1.4 + 0.36 * rows, 40.0)


def curves_size(curves: int) -> tuple[float, float]:
    """With room beside the axes for a long legend."""
    return SIZE[0] + 2.2 * (curves > _LEGEND_INSIDE) * (1 + (curves - 1) // _LEGEND_ROWS), SIZE[1]


def legend(
    ax: Axes, handles: Sequence[Artist], *, notes: Sequence[str] = (), outside: bool | None = None
) -> None:
    """A legend of these artists' labels under any notes, by default beside the axes if long."""
    place: dict[str, Any] = {"loc": "best"}
    if outside or (outside is None and len(handles) > _LEGEND_INSIDE):
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.0), "borderaxespad": 0.0}
    # Without a frame, a legend of bare markers looks like more data.
    dots = all(isinstance(each, Line2D) and each.get_linestyle() == "None" for each in handles)
    box = ax.legend(
        handles,
        ["-"] * len(handles),
        title="\n".join(wrapped(note, 40) for note in notes) or None,
        fontsize="small",
        title_fontsize="small",
        alignment="left",
        handlelength=1.6 if outside or dots else 3.2,
        edgecolor="#CCCCCC" if dots else "none",
        ncols=1 + (len(handles) - 1) // _LEGEND_ROWS,
        **place,
    )
    box.get_title().set(color=GREY, **literal(*notes))
    _fill_in(box, handles)


def figure_legend(figure: Figure, handles: Sequence[Artist]) -> None:
    """One legend above all of a figure's panels."""
    style: dict[str, Any] = {"handlelength": 3.2, "frameon": False, "ncols": min(len(handles), 4)}
    _fill_in(
        figure.legend(handles, ["-"] * len(handles), loc="outside upper center", **style), handles
    )


def _fill_in(box: Legend, handles: Sequence[Artist]) -> None:
    # The labels go in afterwards: matplotlib drops an entry whose label starts with an underscore.
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=wrapped(handle.get_label(), 34), **literal(handle.get_label()))


def plain_log_ticks(axis: Axis) -> None:
    """Ticks such as 0.5, 1 and 2 on a log axis, in place of powers of ten."""
    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    if decades < 0.7:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        steps = (1, 2, 3, 5) if decades < 1.5 else (1, 2, 5) if decades < 3 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
