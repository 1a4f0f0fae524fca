"""A decision tree, from its root on the left to a row for each leaf.

Its table has a row for each leaf: the `path` of `(question, answer)` pairs that leads to it, its
`title` and its `text`.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Rectangle

from msinterv.display import style

# In inches, which are the unit of the drawing too.
_QUESTION, _ANSWER, _LEAF, _ROW, _NOTE = 0.95, 1.15, 2.0, 0.9, 0.6
_ELBOW, _LEAST_WIDTH = 0.15, 4.5
_POINTS = 9.0
_INK = "#222222"


def _depth(table: pd.DataFrame) -> int:
    return max(map(len, table["path"]))


def size(table: pd.DataFrame) -> tuple[float, float]:
    """The natural width and height, in inches."""
    width = _depth(table) * (_QUESTION + _ANSWER) + _LEAF
    return max(width, _LEAST_WIDTH) + 0.1, len(table) * _ROW + _NOTE


def draw(table: pd.DataFrame, note: str, ax: Axes | None = None) -> Axes:
    width, height = size(table)
    ax = style.axes(ax, (width, height))
    ax.set(xlim=(-0.05, width - 0.05), ylim=(height - _ROW / 2, -_ROW / 2))
    ax.set_axis_off()
    # Text does not shrink with the axes, so it is sized for the room that they have.
    room = ax.get_position(original=True).transformed(ax.figure.transSubfigure).size
    points = _POINTS * min(
        1.0, 1.25 * float(np.min(np.divide(room, (width, height)) / ax.figure.dpi))
    )
    left = _depth(table) * (_QUESTION + _ANSWER)

    def write(x: float, y: float, text: str, letters: int, **look: Any) -> None:
        lines = "\n".join(style.wrapped(each, letters) for each in text.splitlines())
        look = {"fontsize": points, "color": _INK, "va": "center", **style.literal(text), **look}
        ax.text(x, y, lines, **look)

    def branch(rows: Sequence[int], level: int) -> tuple[float, float]:
        """Draw the part of the tree with these leaves, and return where it begins."""
        paths = table["path"]
        if len(paths[rows[0]]) == level:
            return left, rows[0] * _ROW
        x, heights = level * (_QUESTION + _ANSWER), []
        for (_, answer), those in itertools.groupby(rows, lambda row: paths[row][level]):
            end, y = branch(list(those), level + 1)
            fork = x + _QUESTION + _ELBOW
            ax.plot(
                [fork, end + 0.3 * (end < left)], [y, y], color=style.GREY, linewidth=1, zorder=1
            )
            write(fork + 0.05, y - 0.04, answer, 15, va="bottom", gid="answer")
            heights.append(y)
        middle = float(np.mean(heights))
        ax.plot([fork, fork], heights, color=style.GREY, linewidth=1)
        ax.plot(
            [x + _QUESTION / 2, fork], [middle, middle], color=style.GREY, linewidth=1, zorder=1
        )
        box = {"boxstyle": "round,pad=0.45", "facecolor": "white", "edgecolor": style.GREY}
        write(
            x + _QUESTION / 2,
            middle,
            paths[rows[0]][level][0],
            12,
            ha="center",
            bbox=box,
            gid="question",
        )
        return x, middle

    branch(range(len(table)), 0)
    for row, (code, leaf) in enumerate(
        zip(pd.factorize(table["title"])[0], table.itertuples(), strict=True)
    ):
        colour, y = style.COLOURS[code % len(style.COLOURS)], row * _ROW
        look: dict[str, Any] = {"facecolor": to_rgba(colour, 0.13), "edgecolor": colour}
        ax.add_patch(Rectangle((left, y - 0.44 * _ROW), _LEAF, 0.88 * _ROW, **look))
        lines = len(style.wrapped(leaf.title, 24).splitlines()), len(leaf.text.splitlines())
        seam = y + (lines[0] - lines[1]) * 0.075
        write(left + 0.1, seam - 0.01, leaf.title, 24, va="bottom", fontweight="bold", gid="leaf")
        write(left + 0.1, seam + 0.02, leaf.text, 30, va="top", gid="text")
    below = (len(table) - 0.5) * _ROW + 0.08
    write(0, below, note, int(width * 16), va="top", color=style.GREY, fontsize=points * 0.88)
    return ax
