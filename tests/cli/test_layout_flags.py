"""Each layout and strategy from the command line, against the same analysis in Python."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")


def estimates(output):
    status, out, err = output
    assert status == 0, err
    return pd.read_csv(io.StringIO(out))


def simulated_periods():
    rng = np.random.default_rng(2)
    rows = pd.DataFrame({"id": np.arange(200).repeat(4), "k": np.tile(range(4), 200)})
    rows["cd4"], rows["egfr"] = rng.normal(size=(2, 800)).round(2)
    rows["art"] = rng.random(800) < 0.3
    rows["dead"] = rng.random(800) < 0.1
    return rows[rows.groupby("id")["dead"].cumsum() == rows["dead"]]


def test_periods_measurements_and_rules_reach_the_library(command):
    rows = simulated_periods()
    rows.to_csv("rows.csv", index=False)
    labs = rows[rows["k"] % 2 == 0].rename(columns={"id": "who"})
    labs.to_csv("labs.csv", index=False)
    output = command(
        "estimate rows.csv --periods k --id id --event dead --treated art --time-varying cd4 "
        "--measurements labs.csv --measurement-id who --measurement-time k --measured egfr "
        "--lag cd4 --first egfr --since egfr --uniformly 0 2 --treat-by 2 --last 1 --sustained "
        "--when cd4<0 1 --regressor glm:formula=cd4+egfr --times 4 --format csv"
    )
    cohort = msi.Cohort.from_periods(
        rows, period="k", event="dead", treated="art", time_varying="cd4"
    )
    cohort = cohort.with_measurements(labs, id="who", time="k", columns="egfr")
    strategies = {
        "uniformly 0 to 2": msi.TreatUniformly(0, 2),
        "by 2, sustained": msi.Sustained(msi.TreatBy(2, last=1)),
        "within 1 of cd4<0": msi.TreatWhen("cd4 < 0", within=1),
    }
    expected = msi.estimate(
        cohort.with_history(lag="cd4", first="egfr", since="egfr"),
        strategies,
        [4],
        regressor=msi.get_regressor("glm", formula="cd4 + egfr"),
    )
    pd.testing.assert_frame_equal(estimates(output), expected.to_frame(), check_dtype=False)
    assert "only --sustained prevents it" in output[2]


# Of four subjects, one dies well at 2 and one dies ill at 5. The others are censored at 9.
FILES = {
    "--stays --id id --label well 1 --label ill 2 --label dead 3": (
        "id,from,to,Tstart,Tstop,status a,1,2,0,2,0 a,1,3,0,2,1 b,1,2,0,1,1 b,1,3,0,1,0 "
        "b,2,3,1,5,1 c,1,2,0,3,1 c,2,3,3,9,0 d,1,2,0,9,0"
    ),
    "--stays --id id --stop t --status none": (
        "id,to,t,status a,dead,2,x b,ill,1,x b,dead,5,x c,ill,3,x c,cens,9,x d,cens,9,x"
    ),
    "--transitions to --id id --censored gone": (
        "id,to,time a,dead,2 b,ill,1 b,dead,5 c,ill,3 c,gone,9 d,gone,9"
    ),
    "--entry ill onset --entry dead time,cnsr,0": "onset,time,cnsr ,2,0 1,5,0 3,9,1 ,9,1",
}


@pytest.mark.parametrize("flags", FILES)
def test_each_multistate_layout_gives_the_risks_worked_by_hand(command, tmp_path, flags):
    (tmp_path / "a.csv").write_text("\n".join(FILES[flags].split()))
    output = command(
        f"estimate a.csv {flags} --model well:ill,dead;ill:dead --natural --never --on well ill "
        "--times 6 --learners nelson_aalen --format csv"
    )
    table = estimates(output)
    assert table["intervention"].tolist() == ["as observed", "well -> ill: never"]
    assert table["estimate"].tolist() == pytest.approx([2 / 4, 1 / 3])
    assert output[2].startswith("4 subjects, 2 ill, 2 events, 2 censored\n")


def test_a_strategy_may_set_several_transitions(command, tmp_path):
    rows = "id,time,state 1,1,ill 1,2,tx 1,5,dead 2,1,ill 2,3,dead 3,1,tx 3,6,censored 4,6,censored"
    (tmp_path / "a.csv").write_text("\n".join(rows.split()))
    line = (
        "estimate a.csv --transitions state --id id --model well:tx,ill;ill:tx,dead --model "
        "tx->dead --times 4 --learners nelson_aalen --format csv --never"
    )
    table = estimates(command(f"{line} --on well tx --and --never --on ill tx"))
    # Two of the three who are not treated at once fall ill, and the one left untreated dies.
    assert table["estimate"].tolist() == pytest.approx([2 / 3])
    assert "Follow it with --on FROM TO" in command(line)[2]


def one_row(**columns):
    frame = {"time": range(1, 9), "event": [1, 0] * 4, "treatment_time": [0.5, None, None, 1] * 2}
    return pd.DataFrame(frame | columns)


def summary(command, flags):
    status, out, err = command(f"estimate a.csv --natural --times 4 --format json {flags}")
    assert status == 0, err
    content = json.loads(out)
    return [each["count"] for each in content["counts"]], " ".join(content["warnings"])


def test_treatment_is_at_baseline_only_if_the_file_has_no_treatment_time(command):
    frame = one_row(arm=[1, 0, 0, 1] * 2)
    frame.to_csv("a.csv", index=False)
    line = "estimate a.csv --treated arm --natural --times 4"
    assert "starts at time 0" not in command(line)[1]
    frame.rename(columns={"treatment_time": "wait"}).to_csv("a.csv", index=False)
    _, out, err = command(line)
    assert "starts at time 0" in out and "pass --treatment-time 'wait'" in err
    assert "'wait'" not in command(f"{line} --treatment-time none")[2]


def test_a_repeated_id_is_seen_though_no_flag_names_it(command):
    one_row(patient=[1, 1, 2, 2, 3, 3, 4, 4]).to_csv("a.csv", index=False)
    assert "use --intervals or --periods" in summary(command, "")[1]


def test_ids_and_clusters_stay_as_written(command):
    ids, sites = [*"1234567", "3a"], ["1.1", "1.10", "01", "1"] * 2
    one_row(id=ids, site=sites).to_csv("a.csv", index=False)
    status, out, _ = command("estimate a.csv --id id --cluster site --natural --times 4")
    assert status == 0 and "Clusters: 4" in out


def test_competing_causes_may_have_a_column_each(command):
    one_row(other=[0, 1, 0, 0] * 2).to_csv("a.csv", index=False)
    assert summary(command, "--competing other --outcome event")[0] == [4, 2, 2, 0, 2, 0, 2]


def test_a_contrast_carries_its_warnings_in_the_commands_words(command):
    frame = pd.DataFrame({"time": range(1, 201), "event": 1, "treatment_time": np.nan})
    frame.loc[[3, 150], "treatment_time"] = 1
    frame.to_csv("a.csv", index=False)
    line = "estimate a.csv --never --from-start 2 --contrast 1 2 --times 9"
    (thin,) = json.loads(command(f"{line} --format json")[1])["contrasts"]
    assert "Thin support for 'within 2'" in " ".join(thin["warnings"])
    before, after = command(line)[1].split("never - within 2")
    assert "Warning: Thin support" in after and "Warning: Thin support" not in before
    assert "diagnostics()" not in after


def test_the_file_is_read_once_and_unused_columns_are_never_at_fault(command, monkeypatch):
    one_row(patient=[*"1122334", "?"], visit_id="01/02/2020").to_csv("a.csv", index=False)
    calls, read_csv = [], pd.read_csv
    monkeypatch.setattr(pd, "read_csv", lambda *a, **k: calls.append(a) or read_csv(*a, **k))
    warnings = summary(command, "")[1]
    assert "'patient' looks like the subject's id" in warnings and "visit_id" not in warnings
    assert len(calls) == 1


def test_a_cohort_that_exhausts_memory_is_not_blamed_on_the_grid(command, monkeypatch):
    def exhausted(*arguments, **options):
        raise MemoryError

    one_row().to_csv("a.csv", index=False)
    monkeypatch.setattr(msi.Cohort, "from_frame", exhausted)
    assert "a.csv: The file does not fit" in command("estimate a.csv --never --times 4")[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--time-varying x", "--time-varying needs --intervals or --periods or --stays"),
        ("--stays --id id", "--stays needs --id and --model"),
        ("--entry b time --model a:b --treated x", "--treated cannot be used with --model"),
        ("--entry b time --model a:b:c", "--model cannot read 'a:b:c'"),
        ("--entry b time --model a:b,c", "--entry does not say"),
        ("--start time", "write --intervals START STOP"),
        ("--stays --id id --model a:b --event event", "--event cannot be used with --model"),
        ("--stays --id id --model a->b,b->c,a->c", "'Tstop'. The choices are"),
        ("--stays --id id --model a:b --stop time", "Name another with --to-state"),
        ("--id id --measurements b.csv --measured x --measurement-time t", "--measurement-time."),
        ("--last 1", "just after --treat-by"),
        ("--and", "a strategy after --and"),
        ("--and --natural", "a transition of its own"),
        ("--when x<1 soon", "a condition and a time"),
        ("--lag x", "Name them in --time-varying, or add them with --measurements"),
        ("--id id --measurements b.csv --measured x", "--outside ignore"),
        ("--id id --measurements b.csv --measured x --outside ignore", "--missing drop"),
        ("--id id --measurements b.csv --measured x --output b.csv", "overwrite the data"),
    ],
)
def test_a_mistake_is_explained_in_flags(command, flags, message):
    one_row(id=range(8)).to_csv("a.csv", index=False)
    pd.DataFrame({"id": [0, 1], "time": [0, 99], "x": 1}).to_csv("b.csv", index=False)
    status, out, err = command(f"estimate a.csv --times 4 --never {flags}")
    assert (status, out) == (1, "") and message in err
