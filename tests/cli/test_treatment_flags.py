"""Treatments with labels on the command line, against the same analyses in Python."""

import json

import pytest

import msinterv as msi
from display_examples import quietly
from msinterv.simulation import two_drug_scenario

ROWS = "estimate rows.csv --intervals start stop --id id --time-varying marker --times 1.5"
DRUGS = f"{ROWS} --treatment treatment"
A, HALF = msi.Assign("A"), msi.ScaleHazard(0.5)


@pytest.fixture
def rows(tmp_path):
    rows = two_drug_scenario().frame(400, seed=1)
    rows["dose"] = rows["treatment"].map({"A": "10", "B": "20", "none": "off"})
    rows.to_csv(tmp_path / "rows.csv", index=False)
    return rows


def answer(command, line):
    status, out, err = command(f"{line} --format json")
    assert status == 0, err
    return json.loads(out)


def risk(cohort, strategy, time=1.5):
    return quietly(msi.estimate, cohort, {"it": strategy}, [time]).to_frame()["estimate"].item()


@pytest.mark.parametrize(
    ("flags", "name", "strategy"),
    [
        ("--assign A", "assigned A", A),
        (
            "--assign A --sustained --unless marker>1",
            "assigned A, sustained, unless marker>1",
            msi.Sustained(A, unless="marker > 1"),
        ),
        (
            "--assign A --sustained --discontinue --uniformly 0.5 1",
            "assigned A, sustained, stop uniformly 0.5 to 1",
            msi.Sustained(A, then=msi.Discontinue(between=(0.5, 1))),
        ),
        (
            "--assign A --sustained --switch-to B --when marker>1 0.5 --unless marker<-1",
            "assigned A, sustained, switch to B within 0.5 of marker>1, unless marker<-1",
            msi.Sustained(
                A, then=msi.SwitchTo("B", when="marker > 1", within=0.5), unless="marker < -1"
            ),
        ),
        ("--never --on A B", "A -> B: never", {("A", "B"): msi.NeverTreat()}),
        (
            "--assign A --and --intervention scale_hazard:factor=0.5 --on A none",
            "assigned A; A -> none: scale_hazard:factor=0.5",
            {"treatment": A, ("A", "none"): HALF},
        ),
    ],
)
def test_the_flags_mean_what_the_classes_do(command, rows, flags, name, strategy):
    cohort = msi.Cohort.from_intervals(rows, treatment="treatment", time_varying=["marker"])
    (found,) = answer(command, f"{DRUGS} {flags}")["estimates"]
    assert found["intervention"] == name
    assert found["estimate"] == pytest.approx(risk(cohort, strategy), rel=1e-6)


def test_on_treatment_acts_on_the_first_start_of_one_drug(command, tmp_path):
    rows = two_drug_scenario(periods=5).frame(400, seed=1)
    rows.loc[(rows["id"] % 2 == 0) & (rows["period"] <= rows["id"] % 3), "treatment"] = "none"
    rows.to_csv(tmp_path / "months.csv", index=False)
    line = "estimate months.csv --periods period --id id --treatment treatment --times 4"
    (found,) = answer(command, f"{line} --never --on treatment B")["estimates"]
    cohort = msi.Cohort.from_periods(rows, treatment="treatment")
    assert found["estimate"] == pytest.approx(risk(cohort, {"treatment:B": msi.NeverTreat()}, 4))


def test_labels_may_be_numbers_beside_a_word_for_no_treatment(command, rows):
    words = answer(command, f"{DRUGS} --assign A --sustained")
    doses = answer(command, f"{ROWS} --treatment dose --untreated off --assign 10 --sustained")
    assert doses["estimates"][0]["estimate"] == pytest.approx(words["estimates"][0]["estimate"])
    first = rows.groupby("id")["dose"].first().value_counts().to_dict()
    counts = [each for each in doses["treatment_counts"] if each["change"] == "at time 0"]
    assert {each["target"]: each["count"] for each in counts} == first


def test_one_row_a_subject_has_the_treatment_at_time_0(command, tmp_path):
    (tmp_path / "one.csv").write_text("time,event,drug\n1,1,A\n3,0,A\n3,0,A\n3,0,A\n1,1,B\n3,0,B\n")
    found = answer(command, "estimate one.csv --treatment drug --assign A --assign B --times 2")
    assert [each["estimate"] for each in found["estimates"]] == pytest.approx([1 / 4, 1 / 2])


@pytest.mark.parametrize(
    ("line", "repair"),
    [
        (f"{ROWS} --assign A", "or --treatment for a column of labels"),
        (f"{ROWS} --treated treatment --assign A", "pass it as --treatment 'treatment'"),
        (f"{ROWS} --treated event --untreated 0 --never", "--untreated needs --treatment"),
        (f"{DRUGS} --treated event --assign A", "--treated cannot be used with --treatment"),
        (f"{DRUGS} --assign C", "The labels are 'A', 'B', and 'none'"),
        (f"{DRUGS} --assign A --unless marker>1", "--unless comes once, after --sustained"),
        (f"{DRUGS} --assign A --sustained --discontinue --never", "with --uniformly or --when"),
        (f"{DRUGS} --assign A --sustained --discontinue --uniformly 2 1", "--uniformly ends at 1"),
        (f"{DRUGS} --assign A --and --assign B", "needs a transition of its own"),
        (f"{DRUGS} --treat-by 1", "write --assign 'A'"),
        (f"{DRUGS} --treat-by 1", "--treat-by 3 --on treatment A --and --never --on treatment B"),
    ],
)
def test_a_wrong_call_names_the_flag_that_repairs_it(command, rows, line, repair):
    status, _, err = command(line)
    assert status == 1
    assert repair in err
