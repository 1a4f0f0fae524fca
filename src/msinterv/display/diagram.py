"""A cohort's model as boxes and arrows, with the transitions that were seen."""

from collections.abc import Mapping

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyBboxPatch, Polygon
from matplotlib.textpath import text_to_path

from msinterv._util.arrays import Floats
from msinterv.contracts.model import CENSORED, Transition
from msinterv.display import fonts, style
from msinterv.display.flow import Flow
from msinterv.display.graph_layout import Placement, lay_out

# In points, at the diagram's natural size.
_NAME, _SMALL, _LINE, _PAD = 11.0, 8.5, 1.25, 8.0
_HEAD = np.array([[0.0, 0.0], [-7.5, 3.0], [-7.5, -3.0]])
_INK = "#333333"


@attrs.frozen(eq=False)
class _Diagram:
    names: Mapping[str, str]
    details: Mapping[str, str]
    placement: Placement

    @classmethod
    def of(cls, flow: Flow) -> "_Diagram":
        model = flow.model
        names = {state: style.wrapped(flow.labels.state(state), 16) for state in model.states}
        details, sizes = {}, {}
        for state, name in names.items():
            lines = [f"n = {flow[state]}".replace("= <", "< ")]
            if state in model.revisited:
                lines = [f"{flow[state]} entries"]
            if (None, state) in flow.counts:
                lines.append(f"{flow[None, state]} start here")
            if model.exits(state):
                lines.append(f"{flow[state, CENSORED]} censored")
            details[state] = "\n".join(lines)
            width = max(_width(name, _NAME), _width(details[state], _SMALL), 44.0)
            height = _height(name, _NAME) + _height(details[state], _SMALL)
            sizes[state] = width + 2.5 * _PAD, height + 1.5 * _PAD
        gap = (
            52.0
            + max(_width(flow[s], _SMALL) for s in (model.initial, *model.revisited))
            + 2.0 * len(model.transitions)
        )
        return cls(names, details, lay_out(model, sizes, gap))

    @property
    def corners(self) -> Floats:
        """`(2, 2)`: the lower left and the upper right."""
        boxes = np.array(list(self.placement.boxes.values()))
        points = np.vstack(
            [boxes[:, :2], boxes[:, :2] + boxes[:, 2:], *self.placement.arrows.values()]
        )
        return np.array([points.min(axis=0) - _PAD, points.max(axis=0) + _PAD])

    @property
    def inches(self) -> tuple[float, float]:
        width, height = (self.corners[1] - self.corners[0]) / 72 + 0.1
        return width, height


def size(flow: Flow) -> tuple[float, float]:
    """The diagram's natural width and height, in inches."""
    return _Diagram.of(flow).inches


def draw(flow: Flow, ax: Axes | None = None) -> Axes:
    """Draw the states and the transitions, with their counts."""
    diagram, model = _Diagram.of(flow), flow.model
    new = ax is None
    ax = style.axes(ax, diagram.inches)
    corners = diagram.corners
    ax.set(xlim=corners[:, 0], ylim=corners[:, 1], aspect="equal")
    ax.set_axis_off()
    # Text does not shrink with the axes, so it is sized for the room that they have.
    room = np.ptp(
        ax.figure.transSubfigure.transform(np.array(ax.get_position(original=True))), axis=0
    )
    fit = float(np.min(room * 72 / ax.figure.dpi / np.ptp(corners, axis=0)))
    scale = 1.0 if new else min(fit, 1.4)
    for state in model.states:
        _box(ax, diagram, state, scale, absorbing=not model.exits(state))
    places = _label_places(diagram.placement)
    for move, points in diagram.placement.arrows.items():
        colour, dashes = (_INK, "-") if flow.counts[move] else ("#888888", "--")
        ax.plot(*points[:-2].T, color=colour, linestyle=dashes, linewidth=scale, gid="arrow")
        head = _HEAD * [np.sign(points[-1, 0] - points[0, 0]), 1]
        ax.add_patch(Polygon(points[-1] + head, color=colour, linewidth=0))
        ax.text(
            places[move][0],
            places[move][1],
            flow[move],
            fontsize=(_SMALL + 1) * scale,
            color=_INK,
            ha="center",
            va="center_baseline",
            bbox={"boxstyle": "round,pad=0.18", "facecolor": "white", "edgecolor": "none"},
            gid="count",
        )
    return ax


def _width(text: str, points: float) -> float:
    font = FontProperties(family=fonts.families(text), size=points)
    measure = text_to_path.get_text_width_height_descent
    return max(measure(line, font, ismath=False)[0] for line in text.split("\n"))


def _height(text: str, points: float) -> float:
    return (text.count("\n") + 1) * points * _LINE


def _box(ax: Axes, diagram: _Diagram, state: str, scale: float, *, absorbing: bool) -> None:
    left, bottom, width, height = diagram.placement.boxes[state]
    ax.add_patch(
        FancyBboxPatch(
            (left, bottom),
            width,
            height,
            boxstyle=f"round,pad=0,rounding_size={0.01 if absorbing else 6}",
            facecolor="#E6E6E6" if absorbing else "#E8F2F9",
            edgecolor=_INK if absorbing else style.COLOURS[0],
            linewidth=1.1 * scale,
            gid="state",
        )
    )
    name, details = diagram.names[state], diagram.details[state]
    x = left + width / 2
    y = bottom + (height + _height(details, _SMALL) - _height(name, _NAME)) / 2
    centred = {"ha": "center", **style.literal(name)}
    ax.text(x, y, name, va="bottom", fontsize=_NAME * scale, color="black", **centred)
    ax.text(x, y - 2, details, va="top", fontsize=_SMALL * scale, color=_INK, **centred)


def _label_places(placement: Placement) -> dict[Transition, Floats]:
    """For each arrow, the point nearest its middle that is clear of other arrows and labels."""
    places: dict[Transition, Floats] = {}
    for move, points in sorted(placement.arrows.items(), key=lambda each: len(each[1])):
        start, end = points[0], points[-1]
        candidates = _evenly(points)
        along, length = np.abs(candidates[:, 0] - start[0]), abs(end[0] - start[0])
        candidates = candidates[(along > 16) & (along < length - 24)]
        others = [_evenly(each) for key, each in placement.arrows.items() if key != move]
        others += [
            each + np.array([[-10, 0], [10, 0], [0, 5], [0, -5]]) for each in places.values()
        ]
        clear = np.full(len(candidates), 14.0)
        for each in others:
            # A label is wider than it is tall.
            apart = np.hypot(*((candidates[:, None] - each) * [0.6, 1.0]).T)
            clear = np.minimum(clear, apart.min(axis=0))
        off_centre = np.abs(candidates[:, 0] - (start[0] + end[0]) / 2) / length
        places[move] = candidates[np.argmax(clear - 4 * off_centre)]
    return places


def _evenly(points: Floats) -> Floats:
    points = points if points[0, 0] < points[-1, 0] else points[::-1]
    x = np.linspace(points[0, 0], points[-1, 0], 2 * len(points))
    return np.column_stack([x, np.interp(x, points[:, 0], points[:, 1])])
