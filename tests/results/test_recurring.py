"""What a user sees of events that recur, and of states that return."""

import functools
import json

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv.cli import main
from msinterv.display.disclosure import Disclosure
from msinterv.simulation import Scenario, two_drug_scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

MODEL = msi.MultistateModel({"well": ["ill", "dead"], "ill": ["well", "dead"]})
RECOVERY, NATURAL = ("ill", "well"), {"it": msi.NaturalCourse()}
DRUGS = {drug: msi.Assign(drug) for drug in "AB"}
INFECTIONS = pd.DataFrame(
    [(1, 0, 2, 2, 0), (1, 2, 5, 1, 0), (2, 0, 5, 0, 0), (3, 0, 1, 1, 0), (3, 1, 5, 0, 0)],
    columns=["id", "start", "stop", "infected", "treated"],
)


@functools.cache
def admissions():
    cohort = two_drug_scenario(recurrent=True).cohort(600).labelled(unit="years", event="death")
    return msi.estimate(cohort, DRUGS, [1, 2], estimand="mean_count", grid=6)


def relapsing():
    hazards = dict(zip(MODEL.transitions, [0.8, 0.1, 1.5, 0.5], strict=True))
    return Scenario(
        hazards | {"censoring": 0.1}, model=MODEL, first_state={"ill": 0.3}, follow_up=3
    )


def stays(*paths):
    """Each path lists its states, with one unit of time in each."""
    rows = [
        (subject, at + 1, *path[at : at + 2])
        for subject, path in enumerate(paths)
        for at in range(len(path) - 1)
    ]
    return pd.DataFrame(rows, columns=["id", "Tstop", "from", "to"])


def report(result, tmp_path, **options):
    result.report(tmp_path / "report.html", **options)
    return (tmp_path / "report.html").read_text(encoding="utf-8")


def test_events_are_counted_where_none_ends_follow_up():
    cohort = msi.Cohort.from_intervals(INFECTIONS, event=None, recurrent="infected")
    assert cohort.event_counts().to_numpy().tolist() == [["infected", 4, 2, 3]]
    assert "4 events in 2 subjects, at most 3 each" in repr(cohort)
    assert "infected" not in cohort.baseline_table().to_string()


def test_a_count_is_named_for_its_own_event_and_drawn_from_zero():
    result = admissions()
    ax = result.plot()
    assert (ax.get_ylabel(), ax.get_ylim()[0]) == ("Mean number of events (admitted)", 0)
    assert "while alive (admitted) per year" in repr(result.for_estimand("while_alive"))
    assert "among those alive at 1 year" in repr(result.given_survival(1))
    assert len(result.predict({"x": 0, "marker": 0})) == 4


@pytest.mark.parametrize("estimand", ["survival", "rmst", "time_lost"])
def test_survival_is_not_passed_off_as_freedom_from_a_recurring_event(estimand):
    with pytest.raises(msi.DataError, match='"risk" for a first event'):
        admissions().for_estimand(estimand, outcome="admitted")


def test_intervals_for_a_count_by_covariate_are_near_walds():
    table = admissions().contrast("A", "B").by_covariate("x").to_frame()
    np.testing.assert_allclose(table["upper"] - table["lower"], 3.92 * table["se"], rtol=0.35)


def test_the_report_of_a_count_gives_the_events_and_no_percentage(tmp_path):
    counts = two_drug_scenario(recurrent=True).frame(600).groupby("id")["admitted"].sum()
    page = report(admissions(), tmp_path)
    assert f"{counts.sum():,} during follow-up, in {(counts > 0).sum()} subjects" in page
    assert "percentage points" not in page
    assert f"{counts.sum():,} during" not in report(admissions(), tmp_path, min_count=250)


def test_a_report_with_returns_counts_subjects_once(tmp_path):
    result = msi.estimate(relapsing().cohort(300), {"it": {RECOVERY: "never"}}, 2, grid=6)
    page = report(result, tmp_path)
    assert "had all 300 subjects" in page
    assert "could return to the states well and ill" in page


def test_many_moves_by_few_subjects_are_withheld():
    paths = [["well", "ill"] * 8 + ["dead"], *[["well", "dead"]] * 20, *[["ill", "dead"]] * 20]
    cohort = msi.Cohort.from_stays(stays(*paths), MODEL)
    shown, flow = (cohort.subject_flow(Disclosure(least)) for least in (1, 5))
    assert [shown[key] for key in (RECOVERY, "well", (None, "well"))] == ["7", "28", "21"]
    assert (flow[RECOVERY], flow["well", "ill"], flow.subjects) == ("*", "*", "41")
    assert "State at time 0: well (21), ill (20)" in repr(cohort)


def test_a_return_is_drawn_leftward_and_apart_from_its_move():
    ax = msi.Cohort.from_stays(stays(["well", "ill", "well", "dead"]), MODEL).plot()
    there, _, back, _ = (line.get_xydata() for line in ax.lines)
    assert there[0, 0] < there[-1, 0]
    assert back[0, 0] > back[-1, 0]
    assert abs(there[0, 1] - back[-1, 1]) > 10


def test_moves_at_one_time_keep_the_order_of_the_table():
    states = ["well", "ill", "well", "ill", "dead"]
    rows = stays(states).assign(Tstop=[1, 1, 1, 2])
    one = msi.Cohort.from_stays(rows, MODEL)
    other = msi.Cohort.from_transitions(rows, MODEL, time="Tstop", state="to")
    for cohort in (one, other):
        assert cohort.counts()["count"].tolist() == [2, 0, 0, 1, 1, 0]


def test_tied_times_of_unstated_order_can_be_analysed():
    rows = relapsing().cohort(400).to_frame().assign(time=lambda t: np.ceil(10 * t["exit"]))
    cohort = msi.Cohort.from_transitions(
        rows[rows.groupby("id")["state"].transform("first") == "well"], MODEL, state="target"
    )
    result = msi.estimate(cohort, {"it": {RECOVERY: msi.ScaleHazard(2)}}, 20, grid=6)
    assert 0 < result.to_frame()["estimate"].item() < 1


def test_a_model_need_have_no_absorbing_state():
    model = msi.MultistateModel({0: [1], 1: [0]})
    cohort = msi.Cohort.from_stays(stays(*[[0, 1, 0, 0], [1, 0, 1, 1], [1] * 4] * 10), model)
    result = msi.estimate(cohort, NATURAL, 2.5, estimand="time_in_state", outcome=1)
    assert result.to_frame()["estimate"].item() == pytest.approx((1 + 1.5 + 2.5) / 3)
    assert "time in state 1" in repr(result)
    with pytest.raises(msi.DataError, match="can be left again"):
        result.for_estimand("risk")


def test_an_unmeasured_cause_of_recurring_or_earlier_events_breaks_identification():
    check, model = msi.check_identification, admissions().cohort.model
    assert not check(model, msi.NeverTreat(), {"u": ["treatment", "admitted"]})
    assert check(model, msi.NeverTreat(), {"u": ["event", "admitted"]})
    assert not check(MODEL, {RECOVERY: "never"}, {"u": [RECOVERY, ("well", "ill")]})


def test_the_command_takes_recurring_events_and_cycles(tmp_path, capsys):
    def run(table, *flags):
        table.to_csv(path := tmp_path / "rows.csv", index=False)
        assert not main(["estimate", str(path), "--id=id", "--natural", "--format=json", *flags])
        return json.loads(capsys.readouterr().out)["estimates"][0]["estimate"]

    flags = "--intervals start stop --treated treated --event none --recurrent infected --times 4"
    mean = run(INFECTIONS, *flags.split(), "--estimand=mean_count", "--outcome=Infected")
    assert mean == pytest.approx(1)
    rows = stays(*[["well", "ill", "well", "dead"], ["ill", "well", "ill", "ill"]] * 5)
    flags = "--stays --times 2.5 --estimand time_in_state --outcome ill"
    time = run(rows, *flags.split(), "--model", "well: ill, dead; ill: well, dead")
    assert time == pytest.approx((1 + 1.5) / 2)
