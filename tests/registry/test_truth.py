"""From raw tables to the simulated truth."""

import pandas as pd
import pytest

import msinterv as msi
from msinterv.cli import main
from registry_examples import registry_of, simulated, tables

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")


@pytest.mark.parametrize(
    ("design", "persons", "other"), [("new_users", 10_000, "B"), ("trials", 5000, "none")]
)
def test_intention_to_treat_and_per_protocol_recover_the_truth(design, persons, other):
    data = msi.simulation.SimulatedRegistry(persons, seed=1)
    draw = getattr(simulated(*tables(data)), design)
    every = {"every": 30} if design == "trials" else {}
    cohort = draw(["A", "B"], washout=180, eligible="age >= 50", **every)
    strategies = {label: msi.Assign(label) for label in ("A", other)}
    strategies |= {f"stay on {name}": msi.Sustained(each) for name, each in strategies.items()}
    found = msi.estimate(cohort, strategies, times=[360]).to_frame()
    truth = data.truth(strategies, [360], design=design, n=20_000)
    error = (found["se"] ** 2 + truth["mc_se"] ** 2) ** 0.5
    assert ((found["estimate"] - truth["truth"]).abs() < 3 * error).all()
    assert error.max() < 0.015


def test_the_demo_goes_from_the_tables_to_a_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--registry"]) == 0
    assert "A simulated registry" in capsys.readouterr().out
    report = (tmp_path / "msinterv-registry.html").read_text(encoding="utf-8")
    assert "Excluded were those with no dispensing of A or B" in report
    assert "unusable values were excluded" not in report


def test_an_event_as_the_outcome_counts_only_those_after_time_zero():
    # Everyone bled before. Of each four, one bleeds twice within 100 days and one after them.
    ids = range(200)
    bleeds = [(each, day) for each in ids for day in (300, *[(420, 450), (600,), (), ()][each % 4])]
    registry = registry_of([(each, 400, "A", 900) for each in ids])
    registry = registry.with_events(pd.DataFrame(bleeds, columns=["id", "date"]), name="bleed")
    for covariates in (None, []):
        cohort = registry.new_users("A", covariates=covariates)
        result = msi.estimate(cohort, {"": msi.NaturalCourse()}, times=[100], outcome="bleed")
        assert result.to_frame()["estimate"].item() == pytest.approx(1 / 4, abs=0.005)
