"""The report, the plots and the diagnostics' print-out for simulated new users of two drugs."""

import re

import attrs
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import msinterv as msi
from display_examples import Page, drawn, legend, new_axes, quietly
from msinterv.display.reporting.blocks import Figure
from msinterv.simulation import marker_scenario, two_drug_scenario

A, B = msi.Assign("A"), msi.Assign("B")
BOTH = {"A": A, "B": B, "A kept": msi.Sustained(A), "B kept": msi.Sustained(B)}
ROWS = two_drug_scenario().frame(500, seed=1)
FIRST = ROWS.groupby("id")["treatment"].first()


def analysed(strategies, rows=ROWS):
    options = {"treatment": "treatment", "covariates": ["x"], "time_varying": ["marker"]}
    cohort = quietly(msi.Cohort.from_intervals, rows, **options).labelled(unit="years")
    return quietly(msi.estimate, cohort, strategies, [1.5])


@pytest.fixture(scope="module")
def result():
    return analysed(BOTH)


@pytest.fixture(scope="module")
def diagnostics(result):
    return result.diagnostics()


@pytest.fixture
def report(tmp_path, monkeypatch):
    """A result's report, without its figures: the text, and the tables."""
    monkeypatch.setattr(Figure, "drawn", lambda *_, **__: (b"", ""))

    def report(result, **options):
        result.report(tmp_path / "report.html", **options)
        page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
        return page.text, [table for section in page.tables.values() for table in section]

    return report


def having(tables, header):
    return [table for table in tables if header in table[0]]


def test_intention_to_treat_is_never_called_per_protocol(report):
    text, _ = report(analysed({"A": A, "B": B}))
    assert re.search("Under “A” and “B”, only the treatment at time 0 .*? intention-to-treat", text)
    assert "per-protocol" not in text
    assert "Changes that a strategy sets" not in text


def test_each_strategy_is_named_for_what_it_is_and_compared_with_its_like(report, result):
    text, tables = report(result)
    assert re.search(r"Under “A” and “B”,[^.]* intention-to-treat effect", text)
    assert re.search(r"Under “A kept” and “B kept”,[^.]* per-protocol effect", text)
    (compared,) = having(tables, "P value")
    assert [row[0] for row in compared[1:]] == ["B against A", "B kept against A kept"]
    assert "The chance of treatment at time 0 came from" in text
    assert "stopping 'A', switching from 'A' to 'B'" in text


def test_the_methods_give_exceptions_planned_changes_and_rules_on_moves(report):
    strategies = {
        "excused": msi.Sustained(A, unless="marker > 1.5"),
        "short": msi.Sustained(A, then=msi.Discontinue(between=(0.5, 1))),
        "fewer": {("A", "none"): msi.ScaleHazard(0.5)},
    }
    text, _ = report(analysed(strategies))
    assert "marker > 1.5 first held, treatment was left as observed under “excused”" in text
    assert "“short” planned a change: treatment stops uniformly from 0.5 to 1 years" in text
    assert "Under “fewer”, some of the course of treatment was set" in text
    assert " {('A', 'none'): ScaleHazard(factor=0.5)}" in text
    assert "('untreated', 'treated')" not in text


def test_a_start_that_is_not_kept_up_is_not_per_protocol(report):
    cohort = quietly(marker_scenario(periods=True, stopping=True).cohort, 300, seed=1)
    strategies = {"by 3": msi.TreatBy(3), "never": msi.NeverTreat()}
    text, _ = report(quietly(msi.estimate, cohort, strategies, [6]))
    assert "Under “by 3”, the start of treatment was set, and all later changes were left" in text
    assert re.search(r"Under “never”,[^.]* per-protocol effect", text)


def test_data_that_cannot_show_a_stop_are_said_to_record_none(report):
    frame = ROWS.groupby("id").agg(time=("stop", "max"), event=("event", "max")).assign(drug=FIRST)
    cohort = msi.Cohort.from_frame(frame, treatment="drug")
    text, _ = report(quietly(msi.estimate, cohort, {"kept": msi.Sustained(A)}, [1.5]))
    assert "The data record no stop or switch" in text


def test_the_counts_are_those_of_the_rows(report, result):
    text, tables = report(result)
    before = ROWS.groupby("id")["treatment"].shift()
    switched = ROWS.loc[(before == "A") & (ROWS["treatment"] == "B"), "id"].nunique()
    sizes = [str(FIRST.eq(each).sum()) for each in "AB"]
    assert ["At time 0, on A", sizes[0]] in tables[1]
    assert ["Switched from A to B", str(switched)] in tables[1]
    assert "Treatment was started by 500 of 500 subjects, all at time 0." in text
    assert ["Following it at the start", *sizes * 2] in having(tables, "A kept")[-1]
    written = {each.get_text() for each in result.plot(new_axes()).figure.findobj(Text)}
    assert set(sizes) <= written
    assert "500" not in written


def test_min_count_hides_a_small_arm_and_the_arm_that_would_give_it_away(report):
    rows = ROWS.assign(treatment=ROWS["treatment"].mask(ROWS["id"] < 3, "C"))
    smaller = str(FIRST[3:].value_counts().min())
    result = analysed({"A": A, "B": B}, rows)
    shown = report(result)[1]
    assert having(shown, "received")
    assert smaller in {cell for table in shown for row in table for cell in row}
    text, tables = report(result, min_count=5)
    assert ["At time 0, on C", "<5"] in tables[1]
    assert smaller not in {cell for table in tables for row in table for cell in row}
    assert not having(tables, "received")
    assert "Overlap and balance at time 0 are withheld" in text


def test_min_count_leaves_out_counts_and_the_balance_of_rare_moves(report, result, diagnostics):
    least = 60
    moves = diagnostics.balance_over_time.groupby("move")["starts"].max()
    assert moves.min() < least <= moves.max()
    _, tables = report(result, min_count=least)
    assert not {"subjects", "starts", "min", "max", "at risk"} & {
        name for t in tables for name in t[0]
    }
    (balance,) = having(tables, "move")
    assert {row[1] for row in balance[1:]} <= set(moves.index[moves >= least])


def test_the_print_out_has_the_new_tables(diagnostics):
    titles = "Support along the path", "Overlap", "Balance at time 0", "Balance at changes"
    assert all(f"\n{title}" in repr(diagnostics) for title in titles)


def test_overlap_is_drawn_for_one_of_two_treatments(diagnostics):
    ax = diagnostics.plot("overlap", new_axes())
    medians = diagnostics.overlap.query("treatment == 'B'")["median"]
    assert_allclose([line.get_xdata()[0] for line in drawn(ax, "median")], medians)
    assert ax.get_xlabel().startswith("Chance of B at time 0")


def test_balance_at_time_0_is_drawn_before_and_after_weighting(diagnostics):
    ax = diagnostics.plot("first_treatment_balance", new_axes())
    first = ROWS.groupby("id")[["x", "marker"]].first()
    crude = (first[FIRST == "A"].mean() - first.mean()) / first.std(ddof=0)
    assert_allclose(drawn(ax, "unadjusted")[0].get_xdata(), crude)
    assert legend(ax) == ["on A", "on B"]


def test_support_is_drawn_along_each_path(diagnostics):
    ax = diagnostics.plot("support_over_time", new_axes())
    values = np.concatenate([line.get_ydata() for line in drawn(ax, "series")])
    assert_allclose(values, diagnostics.support_over_time["effective_n"])
    assert legend(ax) == list(BOTH)


def test_each_line_of_balance_over_time_is_about_one_move(diagnostics):
    lines = drawn(diagnostics.plot("balance_over_time", new_axes()), "series")
    assert len(lines) == 4
    table = diagnostics.balance_over_time
    for line in lines:
        rows = table[table["covariate"] + ", " + table["move"] == line.get_label()]
        assert_allclose(line.get_ydata(), rows["standardised_difference"])


def test_of_many_working_models_only_the_worst_calibrated_are_named(diagnostics):
    table = pd.DataFrame({"role": list("abcdefghij"), "expected": 20.0, "observed": range(20, 30)})
    ax = attrs.evolve(diagnostics, calibration=table).plot("calibration", new_axes())
    assert legend(ax) == list("cdefghij")
    assert drawn(ax, "others")[0].get_ydata().tolist() == [20, 21]


@pytest.mark.parametrize("kind", ["overlap", "first_treatment_balance", "support_over_time"])
def test_a_plot_with_nothing_to_draw_says_why(kind):
    frame = pd.DataFrame({"time": [1, 2, 3], "event": 1, "treatment_time": [None, 1, None]})
    result = quietly(msi.estimate, msi.Cohort.from_frame(frame), {"n": msi.NeverTreat()}, [2])
    (text,) = result.diagnostics().plot(kind, new_axes()).texts
    assert " here" in text.get_text()
