import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

import msinterv as msi
from display_examples import AWKWARD, FIVE_STATES, HIDDEN, drawn, new_axes, walked
from msinterv.display import diagram
from msinterv.display.flow import Flow
from msinterv.display.graph_layout import lay_out

MODELS = [
    {"untreated": ["treated", "dead"], "treated": ["dead"]},
    {"untreated": ["treated", "a", "b", "c"], "treated": ["a", "b", "c"]},
    FIVE_STATES,
    {AWKWARD: [HIDDEN, "a state with a name that is much too long for a line"]},
]


def test_each_count_lies_on_the_arrow_between_its_states():
    frame = pd.DataFrame(
        {"time": 2, "event": [1, 1, 0, 0, 0, 0, 0, 0], "treatment_time": [None] * 3 + [1] * 5}
    )
    ax = msi.Cohort.from_frame(frame).plot(new_axes())
    words = [each for each in ax.texts if each.get_gid() is None]
    boxes = {
        tuple(x.get_text() for x in words if box.get_bbox().contains(*x.get_position())): box
        for box in drawn(ax, "state")
    }
    assert list(boxes) == [
        ("untreated", "n = 8\n1 censored"),
        ("treated", "n = 5\n5 censored"),
        ("event", "n = 2"),
    ]
    found = {}
    for arrow, count in zip(drawn(ax, "arrow"), drawn(ax, "count"), strict=True):
        points, (x, y) = arrow.get_xydata(), count.get_position()
        assert np.interp(x, *points.T) == pytest.approx(y)
        ends = [
            name
            for (name, _), box in boxes.items()
            if any(box.get_bbox().padded(5).contains(*points[end]) for end in (0, -1))
        ]
        found[tuple(ends)] = count.get_text(), arrow.get_linestyle()
    assert found == {
        ("untreated", "treated"): ("5", "-"),
        ("untreated", "event"): ("2", "-"),
        ("treated", "event"): ("0", "--"),
    }


@pytest.mark.parametrize("shrink", [1.0, 0.6])
@pytest.mark.parametrize("exits", MODELS)
def test_text_fits_its_box_and_no_label_covers_another(exits, shrink):
    cohort = walked(exits)
    figure = Figure(
        figsize=np.multiply(
            diagram.size(Flow.of(cohort.model, cohort.counts(), cohort.labels)), shrink
        ),
        layout="constrained",
        dpi=200,
    )
    ax = cohort.plot(figure.add_subplot())
    FigureCanvasAgg(figure).draw()
    boxes = [each.get_window_extent() for each in drawn(ax, "state")]
    for text in ax.texts:
        extent = text.get_window_extent()
        if text.get_gid() == "count":
            assert not extent.count_overlaps(boxes)
        else:
            assert any(box.contains(*extent.min) and box.contains(*extent.max) for box in boxes)
    counts = [each.get_window_extent() for each in drawn(ax, "count")]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(counts, 2))


@st.composite
def graphs(draw):
    exits = {}
    for target in range(1, draw(st.integers(2, 8))):
        for origin in draw(st.sets(st.integers(0, target - 1), min_size=1)):
            exits.setdefault(f"s{origin}", []).append(f"s{target}")
    return msi.MultistateModel(exits)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(graphs())
def test_in_any_graph_boxes_are_apart_and_no_arrow_runs_through_one(model):
    sizes = {state: (50 + 9 * at, 30 + 20 * (at % 3)) for at, state in enumerate(model.states)}
    layout = lay_out(model, sizes, 70)
    boxes = {state: Bbox.from_bounds(*box) for state, box in layout.boxes.items()}
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes.values(), 2))
    assert tuple(layout.arrows) == model.transitions
    for (origin, target), points in layout.arrows.items():
        assert boxes[origin].padded(1e-6).contains(*points[0])
        assert boxes[target].padded(1e-6).contains(*points[-1])
        x = np.arange(points[0, 0] + 0.5, points[-1, 0] - 0.5)
        path = np.column_stack([x, np.interp(x, *points.T)])
        assert not any(box.count_contains(path) for box in boxes.values())
