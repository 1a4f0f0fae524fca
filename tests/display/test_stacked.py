import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import msinterv as msi
from display_examples import AWKWARD, HIDDEN, analysis, drawn, frame, legend, new_axes, quietly

TIMES = tuple(np.linspace(0.2, 2.0, 10))


def test_causes_stack_up_to_their_separately_estimated_risks():
    options = {"causes": 2, "by": "sex"}
    ax = analysis(TIMES, outcome=1, **options).plot_stacked("never", group="m", ax=new_axes())
    bottom = np.zeros(len(TIMES))
    for cause, layer in zip((1, 2), drawn(ax, "layer"), strict=True):
        table = analysis(TIMES, outcome=cause, **options).to_frame()
        top = bottom + table.query("intervention == 'never' and group == 'm'")["estimate"]
        outline = layer.get_paths()[0].vertices
        heights = [outline[outline[:, 0] == time, 1] for time in TIMES]
        assert_allclose([(x.min(), x.max()) for x in heights], np.c_[bottom, top], atol=1e-12)
        bottom = top.to_numpy()
    assert legend(ax) == ["2", "1"]
    assert (ax.get_title(), ax.get_ylabel()) == ("never, sex = m", "Cumulative incidence, stacked")
    assert len({layer.get_hatch() for layer in drawn(ax, "layer")}) == 2


def test_few_distinct_times_give_bars_of_every_state_that_reach_one():
    data = frame().assign(
        time=lambda t: np.ceil(t["time"]), treatment_time=lambda t: t["treatment_time"] // 1
    )
    strategies = {AWKWARD: msi.NaturalCourse(), HIDDEN: msi.NeverTreat()}
    result = quietly(msi.estimate, msi.Cohort.from_frame(data), strategies, [0, 1, 2])
    ax = result.plot_stacked(HIDDEN, ax=new_axes())
    ax.figure.savefig(io.BytesIO(), format="svg")
    event, treated, untreated = np.reshape(drawn(ax, "layer"), (3, 3))
    assert_allclose([bar.get_height() for bar in event], result.to_frame()["estimate"][3:])
    assert_allclose([bar.get_height() for bar in treated], 0, atol=1e-12)
    assert_allclose([bar.get_y() + bar.get_height() for bar in untreated], 1)
    assert [each.get_text() for each in ax.get_xticklabels()] == ["0", "1", "2"]
    assert (ax.get_title(), legend(ax)) == (HIDDEN, ["untreated", "treated", "event"])


def test_no_states_is_an_error():
    with pytest.raises(msi.DataError, match="no state to stack"):
        analysis().plot_stacked("never", states=[], ax=new_axes())
