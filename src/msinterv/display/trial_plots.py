"""The figures of a trial's report: the flow of subjects to the arms, and balance between them."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from msinterv.display import style
from msinterv.display.course_plots import BALANCED

# In inches.
_WIDTH, _LINE, _PADDING, _GAP, _CHARACTER = 7.0, 0.165, 0.16, 0.3, 0.068
_ARMS_IN_A_ROW = 3


@attrs.frozen
class Box:
    """Some lines of text, the first in bold. One that is `aside` holds those who are excluded."""

    lines: Sequence[str]
    aside: bool = False


@attrs.frozen
class _Placed:
    title: str
    body: str
    left: float
    top: float
    width: float

    @classmethod
    def of(cls, box: Box, middle: float, top: float, width: float) -> "_Placed":
        letters = (width - _PADDING) / _CHARACTER
        title = style.wrapped(box.lines[0], int(letters / 1.1))
        body = "\n".join(style.wrapped(each, int(letters)) for each in box.lines[1:])
        return cls(title, body, middle - width / 2, top, width)

    @property
    def bottom(self) -> float:
        return self.top + _PADDING + _LINE * len(f"{self.title}\n{self.body}".splitlines())


_Point = tuple[float, float]


def _layout(steps: Sequence[Box], arms: Sequence[Box]) -> tuple[list[_Placed], list[list[_Point]]]:
    """The boxes, and the path of each arrow. Heights count down from the top."""
    boxes: list[_Placed] = []
    arrows: list[list[_Point]] = []
    middle, top, last = _WIDTH / 2, 0.0, 0.0
    for step in steps:
        if step.aside:
            box = _Placed.of(step, _WIDTH - 1.55, top - _GAP / 2, 3.1)
            level = (box.top + box.bottom) / 2
            arrows.append([(middle, level), (box.left, level)])
            top = box.bottom + _GAP / 2
        else:
            box = _Placed.of(step, middle, top, 3.6)
            arrows += [[(middle, last), (middle, top)]] * bool(boxes)
            top, last = box.bottom + _GAP, box.bottom
        boxes.append(box)
    across = 2 if len(arms) == _ARMS_IN_A_ROW + 1 else min(len(arms), _ARMS_IN_A_ROW)
    trunk = [(middle, last), (middle, top - _GAP / 2)]
    for first in range(0, len(arms), across or 1):
        share, level = (_WIDTH - 0.2) / across, top - _GAP / 2
        way = [*trunk, (0.0, trunk[1][1]), (0.0, level)] if first else trunk
        for at, arm in enumerate(arms[first : first + across]):
            centre = 0.1 + (at + 0.5) * share
            boxes.append(_Placed.of(arm, centre, top + _GAP / 3, min(share - 0.12, 3.6)))
            arrows.append([*way, (centre, level), (centre, boxes[-1].top)])
        top = max(each.bottom for each in boxes) + _GAP
    return boxes, arrows


def flow_size(steps: Sequence[Box], arms: Sequence[Box]) -> tuple[float, float]:
    return _WIDTH + 0.2, max(each.bottom for each in _layout(steps, arms)[0]) + 0.2


def flow(steps: Sequence[Box], arms: Sequence[Box], ax: Axes) -> None:
    boxes, arrows = _layout(steps, arms)
    for box in boxes:
        corner, height = (box.left, box.top), box.bottom - box.top
        ax.add_patch(Rectangle(corner, box.width, height, fill=False, edgecolor=style.GREY))
        lines = [(line, "bold") for line in box.title.splitlines()]
        lines += [(line, "normal") for line in box.body.splitlines()]
        for at, (line, weight) in enumerate(lines):
            x, y = box.left + _PADDING / 2, box.top + _PADDING / 2 + _LINE * (at + 0.5)
            look = {"fontsize": 8.5, "fontweight": weight, **style.literal(line)}
            ax.text(x, y, line, va="center", in_layout=False, **look)
    for *path, end in arrows:
        ax.plot(*np.transpose(path), color=style.GREY, linewidth=1)
        head = {"arrowstyle": "-|>", "color": style.GREY, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", end, path[-1], arrowprops=head)
    ax.set(xlim=(-0.05, _WIDTH + 0.05), ylim=(max(each.bottom for each in boxes) + 0.05, -0.05))
    ax.set_axis_off()


def balance(differences: pd.DataFrame, ax: Axes) -> None:
    """Each `covariate`'s standardised difference `before` and `after` weighting."""
    ax, rows = style.axes(ax), np.arange(len(differences))
    ax.axvspan(0, BALANCED, color=style.SHADE, linewidth=0)
    lines = []
    for at, (when, fill) in enumerate({"before": "none", "after": "full"}.items()):
        look = style.look(1 - at, linestyle="none", fillstyle=fill, clip_on=False)
        lines += ax.plot(differences[when], rows, label=f"{when} weighting", gid=when, **look)
    style.name_rows(ax, list(differences["covariate"]))
    ax.set_xlim(0, 1.15 * style.largest(differences[["before", "after"]], 2 * BALANCED))
    style.name_axes(ax, "Standardised difference", note=f"(shaded: under {BALANCED})")
    style.legend(ax, lines, outside=True)
