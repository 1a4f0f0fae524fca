import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv._util.output import write_whole


def simulated():
    rng = np.random.default_rng(1)
    end, start = rng.integers(1, 200, 120), rng.integers(0, 150, 120)
    return pd.DataFrame(
        {
            "time": end,
            "event": rng.integers(0, 2, 120),
            "treatment_time": np.where(start < end, start, np.nan),
            "age": rng.normal(60, 9, 120).round(1),
            "site": rng.choice(["=north", "south"], 120),
            "w": rng.integers(1, 4, 120),
            "family": np.arange(120) // 2,
        }
    )


@pytest.fixture
def run(command):
    """`command`, in a folder that holds cohort.csv."""
    simulated().to_csv("cohort.csv", index=False)
    return command


NEVER = "estimate cohort.csv --never --times 50"


def test_the_numbers_are_kaplan_meier_on_a_european_export_with_dates(run):
    rows = [
        "Start;End;Dead;Transplant",
        "20.01.1970;21.01.1970;yes;",
        "20.01.1970;22.01.1970;no;",
        "20.01.1970;23.01.1970;yes;",
        "20.01.1970;30.01.1970;no;",
        "20.01.1970;30.01.1970;yes;22.01.1970",
    ]
    write_whole("eu.csv", "\r\n".join(rows).encode("utf-16"))
    status, out, err = run(
        "estimate eu.csv --origin start --time end --event dead --treatment-time transplant "
        "--never --times 1,3 --learners nelson_aalen --format csv"
    )
    assert status == 0
    # One death among five at day 1, and one among the two still untreated at day 3.
    assert pd.read_csv(io.StringIO(out))["estimate"].tolist() == pytest.approx([1 / 5, 3 / 5])
    assert err.startswith("5 subjects, 1 treated, 3 events, 2 censored\n")
    assert "warning: Thin support" in err


@pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")
def test_flags_reach_the_library(run):
    status, out, _ = run(
        "estimate cohort.csv --covariates age --by site --weights w --cluster family "
        "--from-start 40 --name early --window 60 30 --natural "
        "--intervention scale_hazard:factor=2 --contrast early 3 --scale ratio "
        "--between south =north --times 50,100 --estimand rmst --folds 2 --seed 7 --level 0.9 "
        "--interval wald --band --learner-for censoring nelson_aalen --format json --learners",
        "cox:penalty=0.5,formula=bs(age, df=3)",
    )
    assert status == 0
    result = msi.estimate(
        msi.Cohort.from_frame(
            simulated(), covariates=["age", "site"], weights="w", cluster="family"
        ),
        {
            "early": msi.TreatFromStart(40),
            "window 30 to 90": msi.TreatInWindow(60, 30),
            "as observed": msi.NaturalCourse(),
            "scale_hazard:factor=2": msi.ScaleHazard(2),
        },
        times=[50, 100],
        estimand="rmst",
        by="site",
        learners={
            "default": msi.get_learner("cox", penalty=0.5, formula="bs(age, df=3)"),
            "censoring": "nelson_aalen",
        },
        folds=2,
        seed=7,
        level=0.9,
        interval="wald",
    )
    ratio = result.contrast("early", "as observed", scale="ratio")
    found = json.loads(out)
    for key, parts in [
        ("estimates", [result]),
        ("contrasts", [ratio, ratio.between("south", "=north")]),
    ]:
        expected = pd.concat([each.to_frame(band=True) for each in parts], ignore_index=True)
        pd.testing.assert_frame_equal(pd.DataFrame(found[key])[expected.columns], expected)


def test_intervals_and_coded_columns_give_the_same_table(run):
    frame = simulated().rename_axis("who").reset_index()
    treated = frame["treatment_time"].notna()
    frame.assign(
        treatment_time=frame["treatment_time"].fillna(0), tx=treated, event=frame["event"] + 1
    ).to_csv("coded.csv")
    before = frame.assign(a=0, b=frame[["time", "treatment_time"]].min(axis=1), tx=0)
    before.loc[treated, "event"] = 0
    after = frame.assign(a=frame["treatment_time"], b=frame["time"], tx=1)[treated]
    pd.concat([before, after]).to_csv("long.csv", index=False)
    rest = "--from-start 40 --times 50"
    status, expected, _ = run(f"estimate cohort.csv {rest}")
    assert status == 0 and "Cohort of 120 subjects" in expected
    assert run(f"estimate coded.csv --treated tx --censored 1 {rest}")[1] == expected
    long = "long.csv --intervals a b --id who --treated tx --ties treatment_first"
    assert run(f"estimate {long} {rest}")[1] == expected


def test_exported_text_is_no_formula_and_numbers_stay_numbers(run):
    run(
        f"{NEVER} --name =1+1 --natural --name @a;+b --by site --contrast 1 2 --contrast 2 1 "
        "--output out.csv"
    )
    table = pd.read_csv("out.csv")
    assert table["intervention"].unique()[:2].tolist() == ["'=1+1", "'@a;'+b"]
    assert set(table["group"]) == {"'=north", "south"}
    assert table["estimate"].dtype == float and (table["estimate"] < 0).any()


def test_dropped_subjects_are_reported_on_standard_error_only(run):
    frame = simulated()
    frame.loc[2, "age"] = np.nan
    frame.to_csv("cohort.csv", index=False)
    status, _, err = run(f"{NEVER} --covariates age")
    assert status == 1 and "data row 3" in err and "--missing drop" in err
    status, out, err = run(f"{NEVER} --covariates age --missing drop")
    assert status == 0 and "119 subjects" in out
    assert "warning: Dropped 1 of 120" in err and "Dropped" not in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("estimate cohort.csv --never", "--times"),
        ("estimate cohort.csv --times 5", "at least one strategy"),
        ("estimate cohrt.csv --never --times 5", "Did you mean 'cohort.csv'"),
        (f"{NEVER} --times soon", "not a list"),
        (f"{NEVER} --times 900", "past all follow-up"),
        (f"{NEVER} --covariates agee", "Did you mean 'age'"),
        (f"{NEVER} --event site", "Name it in --censored, or pass --censored 0"),
        (f"{NEVER} --treatment-time family", "pass --treated,"),
        (f"{NEVER} --learners coxx", "Did you mean 'cox'"),
        (f"{NEVER} --learners cox:penalti=1", "penalty"),
        (f"{NEVER} --learners cox:1", "option=value"),
        (f"{NEVER} --from-start -3", "within"),
        (f"{NEVER} --never", "Two strategies"),
        (f"{NEVER} --contrast never 2", "no strategy '2'"),
        (f"{NEVER} --between a b", "--by and --contrast"),
        (f"{NEVER} --intervals a b", "--id and --treated"),
        (f"{NEVER} --day-first --month-first", "not allowed"),
        (f"{NEVER} --output cohort.csv", "overwrite the data"),
        (f"{NEVER} --output no/such.csv", "folder does not exist"),
        (f"{NEVER} --plot a.txt", ".png"),
    ],
)
def test_a_mistake_gives_a_message_and_no_output(run, line, message):
    status, out, err = run(line)
    assert status in (1, 2) and not out
    assert err.startswith("msinterv: error: ") and message in err
    assert os.listdir() == ["cohort.csv"]


def test_a_failed_write_leaves_the_old_file_and_no_other(run, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    write_whole("out.json", "old")
    monkeypatch.setattr(os, "fsync", full)
    status, _, err = run(f"{NEVER} --output out.json")
    assert status == 1 and "out.json: No space left" in err
    assert sorted(os.listdir()) == ["cohort.csv", "out.json"]
    with open("out.json") as file:
        assert file.read() == "old"


def test_the_demo_prints_the_contrast_and_saves_a_figure(run):
    status, out, _ = run("demo")
    assert status == 0 and "103 subjects" in out and "within 30 days - never" in out
    with open("msinterv-demo.png", "rb") as file:
        assert file.read(4) == b"\x89PNG"


def test_the_report_and_the_figure_keep_a_name_as_text(run):
    status, _, err = run(
        f"{NEVER} --natural --contrast 2 1 --scale ratio --report a.html --plot a.svg --name",
        "<b>a & $b$</b>",
    )
    assert status == 0, err
    for name in ("a.html", "a.svg"):
        with open(name, encoding="utf-8") as file:
            assert "&lt;b&gt;a &amp; $b$&lt;/b&gt; / never" in file.read()


def test_plugins_lists_the_names(run):
    rows = [row.split()[:2] for row in run("plugins")[1].splitlines()]
    assert ["learner", "cox"] in rows and ["estimand", "risk"] in rows


def test_the_module_runs_as_a_program():
    command = [sys.executable, "-m", "msinterv", "--version"]
    assert subprocess.check_output(command, text=True) == f"msinterv {msi.__version__}\n"


def test_the_studys_words_reach_the_table_and_the_report(run, tmp_path):
    words = "--unit weeks --event-label stroke --treatment-label statin --covariate-label AGE Age"
    status, out, _ = run(
        f"{NEVER} --covariates age {words} --report r.html --min-count 5 --title T"
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert not status
    assert all(each in out for each in ("Risk of stroke", "time (weeks)", "Statin never starts"))
    assert all(each in page for each in ("<h1>T</h1>", "stroke at 50 weeks", "for Age.", "&lt;5"))
    content = json.loads(run(f"{NEVER} --unit weeks --cause-label event stroke --format json")[1])
    assert (content["estimand"], content["labels"]["states"]) == ("Risk", {"event": "stroke"})


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--min-count 5", "acts on --report and --plot"),
        ("--min-count 0 --report r.html", "--min-count must be"),
        ("--title T", "Add --report"),
        ("--covariate-label age Age", "no covariate 'age'"),
    ],
)
def test_words_and_rules_that_would_do_nothing_are_refused(run, flags, message):
    status, _, error = run(f"{NEVER} {flags}")
    assert status == 1
    assert message in error
