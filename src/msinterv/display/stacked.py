"""The probabilities of several states under one intervention, stacked."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from msinterv.display import style
from msinterv.display.cells import plain
from msinterv.errors import DataError

if TYPE_CHECKING:
    from msinterv.results.result import Result

# With so few times an area would be mostly interpolation.
_MOST_BARS = 6
_HATCHES = ("", "//", "..", "\\\\", "xx", "--")


def draw(
    by_state: Mapping[str, "Result"],
    intervention: str,
    group: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Stack each state's estimates, the first at the bottom: as areas, or as bars for few times."""
    if not by_state:
        raise DataError("There is no state to stack. Name at least one in states=.")
    first = next(iter(by_state.values()))
    times = first.times
    shares = np.array([each._curves[intervention, group].estimate for each in by_state.values()])
    tops = shares.cumsum(axis=0)
    ax = style.axes(ax, (style.SIZE[0] + 0.8, style.SIZE[1]))
    layers: list[Artist] = []
    for at, (state, share, top) in enumerate(zip(by_state, shares, tops, strict=True)):
        look = {"label": state, "gid": "layer", **_fill(at)}
        if times.size > _MOST_BARS:
            layers.append(ax.fill_between(times, top - share, top, **look))
        else:
            bars = ax.bar(np.arange(times.size), share, 0.6, top - share, **look)
            bars[0].set_label(state)
            layers.append(bars[0])
    if times.size > _MOST_BARS:
        ax.set_xlim(times[0], times[-1])
    else:
        ax.set_xticks(range(times.size), [f"{time:g}" for time in times])
        ax.set_xlim(-0.7, times.size - 0.3)
    highest = float(tops.max())
    ax.set_ylim(0, max(min(1.08 * highest, 1.0), highest) or 1.0)
    causes = set(by_state) <= set(first.cohort.model.absorbing)
    style.name_axes(
        ax, "Time", "Cumulative incidence, stacked" if causes else "Probability, stacked"
    )
    where = "" if first.by is None else f", {first.by} = {plain(group)}"
    ax.set_title(style.wrapped(f"{intervention}{where}", 56), fontsize="medium", **style.PLAIN)
    style.legend(ax, layers[::-1], notes=["Cause" if causes else "State"], outside=True)
    return ax


def _fill(layer: int) -> dict[str, Any]:
    colour = style.COLOURS[layer % len(style.COLOURS)]
    return {
        "facecolor": tuple(0.6 + 0.4 * np.array(to_rgb(colour))),
        "edgecolor": colour,
        "hatch": _HATCHES[layer % len(_HATCHES)],
        "linewidth": 1.0,
    }
