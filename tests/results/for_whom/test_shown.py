"""Effects, predictions and rules as they are printed, drawn and reported."""

import functools
import html
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import msinterv as msi
from analysis_examples import assert_close, estimate
from for_whom_examples import ARMS, SATURATED, trial

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.SupportWarning")


@functools.cache
def result():
    """Treatment helps up to a score of 3. Seven subjects are in stage IV."""
    frame = trial(lambda f, arm: 0.45 + arm * np.where(f["age"] < 60, -0.3, 0.3))
    frame.loc[:6, "stage"] = "IV"
    frame["score"] = (frame["age"] - 40) // 5
    cohort = msi.Cohort.from_frame(frame, covariates=["marker", "score", "stage"]).labelled(
        unit="years", event="relapse", covariates={"score": "Frailty <index>", "marker": "CRP $"}
    )
    return estimate(cohort, ARMS, 1, learners=SATURATED)


def effect(covariate):
    return result().contrast("now", "never").by_covariate(covariate)


def drawn(item, **options):
    return item.plot(Figure().add_subplot(), **options)


def parts(artists, gid):
    return [each for each in artists if each.get_gid() == gid]


def test_the_curve_is_drawn_with_both_of_its_intervals():
    table, ax = effect("marker").to_frame(band=True), drawn(effect("marker"))
    assert_close(parts(ax.lines, "estimate")[0].get_xydata(), table[["marker", "estimate"]])
    for gid, limits in (
        ("pointwise", ["lower", "upper"]),
        ("interval", ["band_lower", "band_upper"]),
    ):
        heights = parts(ax.collections, gid)[0].get_paths()[0].vertices[:, 1]
        assert_close(np.unique(heights), np.unique(table[limits]))
    assert ax.get_xlabel() == "CRP $"
    assert "risk of relapse at 1 year" in ax.get_ylabel()


def test_each_category_has_a_row_and_a_small_one_can_be_left_out():
    table, ax = effect("stage").to_frame(), drawn(effect("stage"), min_count=10)
    assert [each.get_text() for each in ax.get_yticklabels()] == ["I", "II", "III", "IV"]
    points = [line.get_xdata()[0] for line in parts(ax.lines, "estimate")]
    assert_close(points[:3], table["estimate"][:3])
    assert np.isnan(points[3])


def test_calibration_is_drawn_against_the_predictions():
    model = result().prediction_model()
    lines = parts(drawn(model).lines, "estimate")
    assert [each.get_label() for each in lines] == ["never", "now"]
    assert_close(
        np.vstack([each.get_xydata() for each in lines]),
        model.to_frame()[["predicted", "estimate"]],
    )


def test_the_tree_is_printed_and_drawn_in_the_studys_words():
    rule = msi.learn_timing(result())
    assert "lowest risk of relapse at 1 year\nIf Frailty <index> is at most 3: 'now'\n" in repr(
        rule
    )
    assert "better than each single strategy" in repr(rule)
    texts = drawn(rule).texts
    rows = {
        gid: [(t.get_text(), round(t.get_position()[1])) for t in parts(texts, gid)]
        for gid in ("answer", "leaf")
    }
    assert rows == {"answer": [("at most 3", 0), ("over 3", 1)], "leaf": [("now", 0), ("never", 1)]}
    assert any("subjects" in each.get_text() for each in texts)
    assert not any("subjects" in each.get_text() for each in drawn(rule, min_count=5).texts)


@pytest.mark.parametrize("suffix", [".html", ".docx"])
def test_each_goes_into_the_report_with_small_counts_suppressed(suffix, tmp_path):
    model = result().prediction_model(covariates="score")
    extras = [
        effect("stage"),
        model,
        model.examples(pd.DataFrame({"score": [2]})),
        msi.learn_timing(result()),
    ]
    result().report(path := tmp_path / f"study{suffix}", extras=extras, min_count=10)
    page = (
        path.read_bytes() if suffix == ".html" else zipfile.ZipFile(path).read("word/document.xml")
    )
    text = " ".join(html.unescape(re.sub("<[^>]*>", " ", page.decode())).split())
    for words in (
        "Test of no variation: P =",
        "IV * This compares patients",
        "Calibration of the predicted risk of relapse",
        "Frailty <index> = 2 never 1",
        "If Frailty <index> is at most 3: 'now'. If Frailty <index> is over 3: 'never'.",
        "Learned on 1,200 subjects, and judged on 800 others",
    ):
        assert words in text
