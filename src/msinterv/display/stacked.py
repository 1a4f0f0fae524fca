"""The probabilities of several states under one intervention, stacked."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from msinterv.display import style
from msinterv.display.labels import Labels

# With so few times an area would be mostly interpolation.
_MOST_BARS = 6
_HATCHES = ("", "//", "..", "\\\\", "xx", "--")


def draw(table: pd.DataFrame, title: str, labels: Labels, ax: Axes | None, *, causes: bool) -> Axes:
    """Stack the columns, the first at the bottom, over the index's times: as bars if few."""
    times, shares = table.index.to_numpy(), table.to_numpy().T
    tops = shares.cumsum(axis=0)
    ax = style.axes(ax, (style.SIZE[0] + 0.8, style.SIZE[1]))
    layers: list[Artist] = []
    for at, (state, share, top) in enumerate(zip(table.columns, shares, tops, strict=True)):
        look = {"label": labels.state(state), "gid": "layer", **_fill(at)}
        if times.size > _MOST_BARS:
            layers.append(ax.fill_between(times, top - share, top, **look))
        else:
            bars = ax.bar(np.arange(times.size), share, 0.6, top - share, **look)
            bars[0].set_label(look["label"])
            layers.append(bars[0])
    if times.size > _MOST_BARS:
        ax.set_xlim(times[0], times[-1])
        style.time_axis(ax.xaxis, labels)
    else:
        ax.set_xticks(range(times.size), [f"{time * labels.period:g}" for time in times])
        ax.set_xlim(-0.7, times.size - 0.3)
    highest = float(tops.max())
    ax.set_ylim(0, max(min(1.08 * highest, 1.0), highest) or 1.0)
    what = "Cumulative incidence" if causes else "Probability"
    style.name_axes(ax, labels.with_unit("Time"), f"{what}, stacked")
    ax.set_title(style.wrapped(title, 56), fontsize="medium", **style.literal(title))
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
