import attrs
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import msinterv as msi
from display_examples import AWKWARD, HIDDEN, analysis, cohort, drawn, legend, new_axes, quietly
from msinterv.display.diagnostic_tables import KINDS


@pytest.fixture(scope="module")
def diagnostics():
    return analysis(names=(HIDDEN, AWKWARD)).diagnostics()


def points(ax):
    return np.concatenate([line.get_xydata() for line in drawn(ax, "series")])


@pytest.mark.parametrize(
    ("kind", "column"),
    [
        ("at_risk", "at_risk"),
        ("weights", "largest_weight"),
        ("censoring", "lowest_censoring_survival"),
    ],
)
def test_support_is_drawn_against_time(diagnostics, kind, column):
    ax = diagnostics.plot(kind, new_axes())
    assert_allclose(points(ax), diagnostics.support[["time", column]])
    assert legend(ax) == [HIDDEN, AWKWARD]
    assert ax.get_ylim()[0] == 0 < diagnostics.support[column].max() < ax.get_ylim()[1]


def test_adherence_shows_nested_ranges(diagnostics):
    ax, row = diagnostics.plot("adherence", new_axes()), diagnostics.adherence.iloc[0]
    ends = np.concatenate([line.get_xdata() for line in drawn(ax, "range")])
    assert ends.tolist() == row[["min", "max", "p05", "p95", "p25", "p75"]].tolist()
    assert drawn(ax, "median")[0].get_xdata()[0] == row["median"]


def test_influence_names_the_subject_who_matters_most(diagnostics):
    ax, last = diagnostics.plot("influence", new_axes()), diagnostics.influential.query("time == 2")
    assert_allclose(points(ax)[:, 0], last["shift_in_se"])
    top = last["shift"].abs().groupby(last["intervention"], sort=False).idxmax()
    assert [each.get_text() for each in ax.texts] == [f"id {each}" for each in last["id"][top]]


def test_balance_keeps_the_worst_covariates_and_says_so(diagnostics):
    names = [f"x{each}" for each in range(40)]
    sizes = {"covariate": names, "standardised_difference": -np.arange(40) / 100}
    table = pd.DataFrame({"intervention": AWKWARD, "time": 2.0, **sizes})
    ax = attrs.evolve(diagnostics, balance=table).plot("balance", new_axes())
    assert [each.get_text() for each in ax.get_yticklabels()] == names[25:]
    assert_allclose(points(ax), np.column_stack([-np.arange(25, 40) / 100, np.arange(15)]))
    assert "15 largest of 40" in " ".join(ax.get_xlabel().split())


def test_calibration_is_observed_against_expected(diagnostics):
    ax = diagnostics.plot("calibration", new_axes())
    assert_allclose(points(ax), diagnostics.calibration[["expected", "observed"]])
    assert legend(ax) == list(diagnostics.calibration["role"].unique())


def test_the_overview_has_every_kind_in_one_figure_with_one_legend_of_strategies():
    pyplot.switch_backend("agg")
    panels = analysis(names=(HIDDEN, AWKWARD), by="sex").diagnostics().plot()
    (figure,) = {ax.figure for ax in panels}
    figure.draw_without_rendering()
    pyplot.close(figure)
    assert len({ax.get_title("left") for ax in panels}) == len(KINDS)
    names = [each.get_text() for each in figure.legends[0].get_texts()]
    assert names == [f"{name}, group {sex}" for name in (HIDDEN, AWKWARD) for sex in "fm"]


def test_an_empty_table_gives_axes_that_say_why():
    exact = quietly(msi.estimate, cohort(), {"at 1": msi.TreatAt(1.0)}, [2.0], bootstrap=3)
    empty = exact.diagnostics()
    for kind in set(KINDS) - {"calibration"}:
        ax = empty.plot(kind, new_axes())
        assert not ax.lines
        assert ax.texts[0].get_text().startswith("No ")
