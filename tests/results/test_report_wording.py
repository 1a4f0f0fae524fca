"""A report's digits, units and sentences, on simulated data."""

import re

import attrs
import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from display_examples import Page, analysis, cohort, frame, new_axes
from msinterv.display.reporting.blocks import Figure
from msinterv.simulation import two_drug_scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

OBSERVED = {"observed": msi.NaturalCourse()}


@pytest.fixture
def report(tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "drawn", lambda *_, **__: (b"", ""))

    def report(result, **options):
        result.report(tmp_path / "report.html", **options)
        return Page((tmp_path / "report.html").read_text(encoding="utf-8"))

    return report


def test_risks_and_their_difference_have_the_same_decimals(report):
    # With no covariate and no loss, the risks are 80 and 113 in 1,000.
    at = np.arange(2000)
    event = (at < 80) | (at >= 2000 - 113)
    rows = pd.DataFrame({"id": at, "start": 0, "stop": 3 - 2 * event, "event": event})
    read = msi.Cohort.from_intervals(
        rows.assign(drug=np.repeat(["A", "B"], 1000)), treatment="drug"
    )
    page = report(msi.estimate(read, {drug: msi.Assign(drug) for drug in "AB"}, [2]))
    for words in ("been 8.0% (", "and 11.3% (", "it is 3.3 percentage points higher"):
        assert words in page.sections[None]
    assert [row[-1].split()[0] for row in page.tables["results"][0][1:]] == ["8.0%", "11.3%"]


def restricted_means(unit, factor):
    data = frame()
    data[["time", "treatment_time"]] *= factor
    read = msi.Cohort.from_frame(data, covariates=["age"]).labelled(unit=unit)
    strategies = {"early": msi.TreatFromStart(within=factor), "never": msi.NeverTreat()}
    return msi.estimate(read, strategies, [2 * factor, 3 * factor], estimand="rmst")


def test_periods_are_shown_as_the_same_data_in_days_are(report):
    periods, days = restricted_means("32-day periods", 1), restricted_means("days", 32)
    assert repr(periods) == repr(days)
    assert repr(periods.contrast("early", "never")) == repr(days.contrast("early", "never"))
    # The first table is that of support.
    assert len({repr(each.diagnostics()).split("\n\n")[0] for each in (periods, days)}) == 1
    ours, theirs = report(periods), report(days)
    for section in ("results", "estimates", "diagnostics"):
        assert ours.tables[section] == theirs.tables[section]
    assert periods.to_frame()["time"].max() == 3


def test_axes_of_periods_are_labelled_in_days():
    result = restricted_means("32-day periods", 1)
    curves, points = (result.plot(new_axes(), curve=each) for each in (True, False))
    support = result.diagnostics().plot("at_risk", new_axes())
    for axis in (curves.yaxis, points.xaxis, points.yaxis, support.xaxis):
        assert axis.get_label_text().endswith("(days)")
        assert axis.get_major_formatter()(2) == "64"


def test_a_report_with_no_plot_of_overlap_says_why(report):
    without = msi.estimate(cohort(), {"never": msi.NeverTreat(), **OBSERVED}, [2])
    assert "There is no plot of overlap" in report(without).text
    assert "There is no plot of overlap" not in report(analysis()).text


def test_a_count_has_the_risk_of_death_beside_it(report):
    rows = two_drug_scenario(recurrent=True).frame(400, seed=1)
    read = msi.Cohort.from_intervals(rows, treatment="treatment", recurrent=["admitted"])
    strategies, read = {"A": msi.Assign("A")}, read.labelled(event="death")
    page = report(msi.estimate(read, strategies, [2], estimand="mean_count", grid=6))
    header, row = page.tables["results"][-1]
    risk = msi.estimate(read, strategies, [2], outcome="event", grid=6).to_frame()["estimate"][0]
    assert header[-1].startswith("Risk of death")
    assert row[-1].startswith(f"{100 * risk:.0f}%")


def test_a_covariate_of_true_and_false_has_one_row():
    data = frame().assign(female=lambda each: each["sex"] == "f")
    table = msi.Cohort.from_frame(data, covariates=["female"]).baseline_table()
    assert table["Statistic"].tolist() == ["n", "yes, n (%)"]
    assert table["All"][1].startswith(f"{data['female'].sum()} (")


def test_the_treatment_goes_by_its_label(report):
    read = msi.simulation.marker_scenario(True, True).cohort(300, seed=1)
    page = report(msi.estimate(read.labelled(treatment="statin"), {"no": msi.NeverTreat()}, [3]))
    assert "Stopped statin" in page.sections["subjects"]
    assert re.search("hazards? of starting statin", page.sections["methods"])


def test_the_wording_of_an_exclusion_does_not_make_a_cohort_one_of_new_users(report):
    read = attrs.evolve(cohort(), exclusions=(("those who moved away", 7),))
    assert "dispensing" not in report(msi.estimate(read, OBSERVED, [2])).text
