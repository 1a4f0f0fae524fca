import io
import pickle
import warnings

import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from lifelines import KaplanMeierFitter
from matplotlib import font_manager
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import msinterv as msi
from display_examples import analysis, cohort, drawn, frame, legend, new_axes, quietly
from msinterv.display import fonts


def numbers_at_risk(ax):
    return np.reshape(
        [each.get_text() for each in drawn(ax, "at risk")], (-1, len(ax.get_xticks()))
    )


def test_the_curve_is_kaplan_and_meiers_from_the_origin_whatever_the_tables_times():
    data = frame().assign(treatment_time=np.nan)
    fitted = KaplanMeierFitter().fit(data["time"], data["event"])
    for times in ([2], [0.5, 1, 2]):
        result = quietly(
            msi.estimate,
            msi.Cohort.from_frame(data),
            {"all": "natural_course"},
            times,
            learners="nelson_aalen",
        )
        (line,) = drawn(result.plot(new_axes()), "estimate")
        x, y = line.get_xydata().T
        assert (x[0], x[-1], line.get_drawstyle()) == (0, 2, "steps-post")
        assert set(data["time"][data["time"] < 2]) <= set(x)
        assert_allclose(y, 1 - fitted.predict(x), atol=1e-9)
        assert result.to_frame()["time"].tolist() == times


def marker(**options):
    return msi.simulation.marker_scenario(**options).cohort(400, seed=1)


@pytest.mark.parametrize(
    ("read", "strategy", "times", "options"),
    [
        (cohort, msi.TreatFromStart(0.5), [1, 2], {"grid": 30, "estimand": "rmst", "by": "sex"}),
        (cohort, msi.TreatAt(0.5), [2], {"grid": 20, "bootstrap": 3}),
        (marker, msi.TreatUniformly(0, 0.5), [1, 2], {}),
        (lambda: marker(periods=True), msi.TreatBy(3), [12], {}),
    ],
)
def test_the_curve_passes_through_the_table(read, strategy, times, options):
    result = quietly(
        msi.estimate, quietly(read), {"one": strategy, "never": "never"}, times, **options
    )
    for each in (result, result.contrast("one", "never")):
        curve = each.to_frame(curve=True)
        assert curve["time"].nunique() > 12
        columns = ["estimate", "lower", "upper"]
        assert_allclose(
            curve[curve["time"].isin(times)][columns], each.to_frame()[columns], atol=1e-7
        )


@pytest.mark.parametrize("grid", ["exact", 20])
def test_the_numbers_at_risk_are_those_who_have_followed_each_strategy(grid):
    ax, data = analysis(grid=grid).plot(new_axes()), frame()
    start, end = (
        data["treatment_time"].fillna(np.inf).to_numpy()[:, None],
        data[["time"]].to_numpy(),
    )
    ticks = ax.get_xticks()
    early = (end >= ticks) & ((ticks < 0.5) | (start <= 0.5))
    expected = [early.sum(axis=0), ((end >= ticks) & (start > ticks)).sum(axis=0)]
    assert numbers_at_risk(ax).astype(int).tolist() == np.array(expected).tolist()
    assert [each.get_text() for each in drawn(ax, "at risk of")] == ["early", "never"]
    assert not drawn(analysis(grid=grid).plot(new_axes(), at_risk=False), "at risk")


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_the_numbers_at_risk_are_on_the_figure(layout):
    figure = Figure(layout=layout)
    ax = analysis(by="sex").plot(figure.add_subplot())
    figure.savefig(io.BytesIO(), format="png")
    for text in drawn(ax, "at risk") + drawn(ax, "at risk of"):
        assert all(figure.bbox.contains(*corner) for corner in text.get_window_extent().corners())


def test_small_counts_are_hidden_under_the_curve_and_in_its_steps():
    data, result = frame(), analysis((5.0,), ("a", "never"))
    ax = result.plot(new_axes(), min_count=10)
    shown = numbers_at_risk(ax).ravel()
    assert "<10" in shown
    assert all(int(each) not in range(1, 10) for each in shown[shown != "<10"])
    deaths = np.sort(data["time"][data["treatment_time"].isna() & (data["event"] == 1)])
    between = np.diff(deaths.searchsorted(drawn(ax, "estimate")[1].get_xdata(), "right"))
    assert between.size > 4
    assert ((between == 0) | (between >= 10)).all()


@pytest.mark.parametrize("band", [False, True])
def test_four_strategies_get_bands_and_error_bars_that_say_whose_they_are(band):
    result = analysis(by="sex")
    ax, curve = result.plot(new_axes(), band=band), result.to_frame(band=band, curve=True)
    limits = ["band_lower", "band_upper"] if band else ["lower", "upper"]
    ends = np.concatenate([x.get_ydata().reshape(-1, 3)[:, :2] for x in drawn(ax, "interval")])
    assert_allclose(ends, curve[curve["time"].isin(result.times)][limits])
    assert len(drawn(ax, "band")) == len(legend(ax)) == 4
    assert ax.get_ylim()[0] == 0
    assert ax.get_ylim()[1] > curve[limits[1]].max()


def test_a_ratios_wild_start_does_not_squeeze_the_rest():
    ratio = analysis().contrast("early", "never", "ratio")
    ax, table = ratio.plot(new_axes()), ratio.to_frame()
    low, high = ax.get_ylim()
    assert ax.get_yscale() == "log"
    assert table["lower"].min() / 2 < low < table["lower"].min()
    assert table["upper"].max() < high < 2 * table["upper"].max()


def test_a_pickle_does_not_carry_the_curve():
    result = quietly(msi.estimate, cohort(), {"never": "never"}, [1])
    before, curve = len(pickle.dumps(result)), result.to_frame(curve=True)
    assert len(pickle.dumps(result)) < 1.1 * before
    assert pickle.loads(pickle.dumps(result)).to_frame(curve=True).equals(curve)


def install_font(path, character, monkeypatch):
    """A font with one square, which matplotlib has not listed yet."""
    pen, builder = TTGlyphPen(None), FontBuilder(1000)
    pen.moveTo((0, 0))
    for point in ((0, 700), (700, 700), (700, 0)):
        pen.lineTo(point)
    pen.closePath()
    builder.setupGlyphOrder(names := [".notdef", "square"])
    builder.setupCharacterMap({ord(character): "square"})
    builder.setupGlyf(dict.fromkeys(names, pen.glyph()))
    builder.setupHorizontalMetrics(dict.fromkeys(names, (800, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "A Square Sans", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(path)])
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist])


def test_a_label_in_another_script_is_drawn_with_an_installed_font(tmp_path, monkeypatch):
    install_font(tmp_path / "square.ttf", "治", monkeypatch)
    caches = vars(fonts)["_family_with"], vars(fonts)["_add_new_fonts"]
    labelled = cohort().labelled(unit="治", event="治", treatment="治", covariates={"age": "治"})
    result = quietly(msi.estimate, labelled, {"治": "never"}, [1])
    try:
        for each in caches:
            each.cache_clear()
        for plot in (
            result.plot,
            labelled.plot,
            lambda ax: result.diagnostics().plot("balance", ax),
        ):
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "Glyph")
                plot(new_axes()).figure.savefig(io.BytesIO(), format="png")
    finally:
        for each in caches:
            each.cache_clear()


def test_axes_that_share_their_scale_keep_both_plots_in_view():
    left, right = Figure().subplots(1, 2, sharey=True)
    top = analysis((2.0,)).plot(left).get_ylim()[1]
    assert analysis((0.5,)).plot(right).get_ylim()[1] == top
