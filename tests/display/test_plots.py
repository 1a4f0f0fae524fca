import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import msinterv as msi
from display_examples import AWKWARD, HIDDEN, analysis, cohort, drawn, legend, new_axes, quietly

MANY = tuple(np.linspace(0.1, 2.0, 20))


def ribbon(collection, x):
    """The lowest and the highest point of a filled area, at each x."""
    points = np.concatenate([path.vertices for path in collection.get_paths()])
    at = [points[np.isclose(points[:, 0], each), 1] for each in x]
    return np.array([(each.min(), each.max()) for each in at])


@pytest.mark.parametrize(
    ("band", "limits", "words"),
    [
        (False, ["lower", "upper"], "90% pointwise intervals"),
        (True, ["band_lower", "band_upper"], "90% simultaneous bands"),
    ],
)
def test_many_times_give_a_line_and_a_named_ribbon_for_each_group(band, limits, words):
    result, ax = analysis(MANY, by="sex", level=0.9), new_axes()
    assert result.plot(ax, band=band, curve=False) is ax
    parts = result.to_frame(band=band).groupby(["intervention", "group"])
    for (_, rows), line, area in zip(parts, drawn(ax, "estimate"), ax.collections, strict=True):
        assert_allclose(line.get_xydata(), rows[["time", "estimate"]])
        assert_allclose(ribbon(area, MANY), rows[limits])
    assert legend(ax) == ["early, sex = f", "early, sex = m", "never, sex = f", "never, sex = m"]
    assert ax.get_legend().get_title().get_text() == words
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time", "Risk (%)")
    assert not drawn(ax, "null")


def test_few_times_give_whiskers_that_are_all_in_view():
    ax, table = analysis().plot(new_axes(), curve=False), analysis().to_frame()
    ends = np.concatenate(
        [each.get_ydata().reshape(-1, 3)[:, :2] for each in drawn(ax, "interval")]
    )
    assert_allclose(ends, table[["lower", "upper"]])
    assert ax.get_ylim()[0] < ends.min() < ends.max() < ax.get_ylim()[1] < ends.max() + 0.1
    assert ax.get_xlim()[0] < 0.5 < 2 < ax.get_xlim()[1] < 2.5


def test_one_time_gives_a_row_for_each_estimate():
    contrast = analysis((2.0,), by="sex").contrast("early", "never")
    ax, table = contrast.plot(new_axes(), curve=False), contrast.to_frame()
    rows = [each.get_text() for each in ax.get_yticklabels()]
    assert rows == ["early - never, sex = f", "early - never, sex = m"]
    points = [each.get_xydata()[0] for each in drawn(ax, "estimate")]
    assert_allclose(points, np.column_stack([table["estimate"], [0, 1]]))
    ends = [each.get_segments()[0][:, 0] for each in ax.collections]
    assert_allclose(ends, table[["lower", "upper"]])
    assert (
        ax.get_xlabel()
        == "Risk difference at time 2 (percentage points)\n(95% pointwise intervals)"
    )
    assert ax.get_xlim()[1] >= 0


@pytest.mark.parametrize(
    ("scale", "null", "axis"), [("difference", 0, "linear"), ("ratio", 1, "log")]
)
def test_a_contrast_shows_its_null(scale, null, axis):
    ax = analysis((1.0, 2.0)).contrast("early", "never", scale).plot(new_axes())
    assert list(drawn(ax, "null")[0].get_ydata()) == [null, null]
    assert ax.get_ylim()[0] < null < ax.get_ylim()[1]
    assert ax.get_yscale() == axis


def test_undefined_ratios_are_gaps_that_the_legend_counts():
    ratio = quietly(analysis((1e-6, 1.0, 2.0)).contrast, "early", "never", "ratio")
    ax = ratio.plot(new_axes(), curve=False)
    assert np.isnan(drawn(ax, "estimate")[0].get_ydata()).tolist() == [True, False, False]
    assert "1 undefined, not drawn" in ax.get_legend().get_title().get_text()
    assert ax.get_xlim()[0] <= 1e-6


@pytest.mark.parametrize("times", [(1e-6,), (1e-7, 1e-6)])
def test_a_ratio_that_is_undefined_everywhere_can_be_drawn(times):
    ax = quietly(analysis(times).contrast, "early", "never", "ratio").plot(new_axes())
    ax.figure.savefig(io.BytesIO(), format="svg")
    assert np.isnan(drawn(ax, "estimate")[0].get_xydata()).any()


def test_a_limit_below_zero_keeps_a_ratio_off_the_log_axis():
    result = analysis((0.1, 2.0), interval="wald", level=1 - 1e-12)
    ratio = result.contrast("early", "never", "ratio")
    lowest = ratio.to_frame()["lower"].min()
    assert ratio.plot(new_axes()).get_ylim()[0] < lowest < 0


def test_the_monotone_projection_is_drawn_and_named():
    result = analysis(MANY, by="sex", level=0.9)
    assert any(
        (np.diff(x.get_ydata()) < 0).any() for x in drawn(result.plot(new_axes()), "estimate")
    )
    ax = result.plot(new_axes(), monotone=True)
    assert all((np.diff(line.get_ydata()) >= 0).all() for line in drawn(ax, "estimate"))
    assert "Monotone projection" in ax.get_legend().get_title().get_text()


def test_a_second_plot_on_the_same_axes_adds_curves_that_look_different():
    ax = analysis().plot(new_axes())
    analysis(names=("a", "b")).plot(ax, band=True)
    assert legend(ax) == ["early", "never", "a", "b"]
    lines = drawn(ax, "estimate")
    assert len({x.get_color() for x in lines}) == 4
    assert [each.get_text() for each in drawn(ax, "at risk of")] == legend(ax)
    notes = ax.get_legend().get_title().get_text()
    assert notes == "95% pointwise intervals\n95% simultaneous bands"


@pytest.mark.parametrize("times", [(2.0,), (1.0, 2.0)])
def test_names_stay_text(times):
    ax = analysis(times, (AWKWARD, HIDDEN)).plot(new_axes(), curve=len(times) > 1)
    ax.figure.savefig(io.BytesIO(), format="png")
    texts = ax.get_yticklabels() if len(times) == 1 else ax.get_legend().get_texts()
    assert [each.get_text() for each in texts] == [AWKWARD, HIDDEN]
    assert not any(each.get_parse_math() for each in texts)


def test_without_axes_a_new_figure_is_made_and_no_setting_changes():
    pyplot.switch_backend("agg")
    before, mine = dict(matplotlib.rcParams), pyplot.figure()
    ax = analysis().plot()
    assert ax.figure is pyplot.gcf() is not mine
    assert dict(matplotlib.rcParams) == before
    pyplot.close(mine)
    pyplot.close(ax.figure)


def test_something_other_than_axes_is_refused():
    with pytest.raises(msi.DataError, match="one matplotlib Axes, not a Figure"):
        analysis().plot(new_axes().figure)


@pytest.mark.parametrize(
    ("along", "other", "names", "label"),
    [
        ("center", "half_width", ["half-width 0.2", "half-width 0.4"], "Centre"),
        ("half_width", "center", ["centre 0.5", "centre 1", "centre 1.5"], "Half-width"),
    ],
)
def test_a_profile_runs_along_either_side_of_its_table(along, other, names, label):
    windows = {"centers": [0.5, 1, 1.5], "half_widths": [0.2, 0.4]}
    profile = quietly(
        msi.timing_profile, cohort(), **windows, time=2, reference=msi.NeverTreat(), scale="ratio"
    )
    ax = profile.plot(new_axes(), against=along)
    parts = profile.to_frame().groupby(other)
    for (_, rows), line in zip(parts, drawn(ax, "estimate"), strict=True):
        assert_allclose(line.get_xydata(), rows[[along, "estimate"]])
    assert legend(ax) == names
    assert ax.get_xlabel() == f"{label} of the treatment window"
    assert (ax.get_ylabel(), ax.get_yscale()) == ("Risk ratio at time 2", "log")


def test_a_frailty_check_marks_its_tipping_points_on_the_null():
    ratios = {"treatment": 0.02, "event": 50, "event_after_treatment": 50}
    result = analysis((1.2,), ("early", "never", "observed"), grid=20)
    check = msi.frailty_check(
        result, "early", "observed", frailty=msi.BinaryConfounder(0.5, ratios), strengths=[12, 25]
    )
    ax = check.plot(new_axes())
    interval, estimate = check.tipping_points.loc[0, ["interval", "estimate"]]
    assert_allclose(
        drawn(ax, "estimate")[0].get_xydata(), check.to_frame()[["strength", "estimate"]]
    )
    assert_allclose(
        [x.get_xydata()[0] for x in drawn(ax, "tipping")], [[interval, 0], [estimate, 0]]
    )
    assert legend(ax)[1:] == [
        f"Interval reaches the null at {interval:.3g}",
        f"Estimate reaches the null at {estimate:.3g}",
    ]


def test_a_frailty_check_says_when_nothing_tips():
    check = msi.frailty_check(analysis(by="sex", grid=20), "early", "never", strengths=[0.1])
    ax = check.plot(new_axes())
    assert legend(ax) == ["Group f", "Group m"]
    assert "No tipping point" in ax.get_legend().get_title().get_text()
