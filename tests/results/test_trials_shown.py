"""What a user sees of trials and populations. The counts are worked out from the rows."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import msinterv as msi
from msinterv.cli import main
from msinterv.engine.checks.wording import subjects
from msinterv.results.reporting.privacy import Privacy

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

ARMS = {"start": msi.Assign(True), "wait": msi.Assign(False)}


def simulated(persons=1500, months=8, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": np.arange(persons).repeat(months)})
    rows["period"], rows["x"] = np.tile(range(months), persons), rng.normal(size=persons)[rows.id]
    rows["on"] = (rng.random(len(rows)) < expit(rows.x - 2.5)).groupby(rows.id).cummax()
    rows["event"] = rng.random(len(rows)) < 0.04
    rows["rare"] = (rows.id < 3).astype(int)
    return rows[rows.groupby("id").event.cumsum() == rows.event]


ROWS = simulated()
ENTRIES = ROWS[~ROWS.groupby("id").on.shift(fill_value=False) & (ROWS.period < 6)]
EVENTS = ROWS.event.sum()


@pytest.fixture(scope="module")
def trials():
    return msi.Cohort.from_periods(ROWS, treated="on", covariates=["x"]).trials(at=range(6))


@pytest.fixture(scope="module")
def treated(trials):
    return msi.estimate(trials, ARMS, [2, 4], population="treated")


def words(text):
    return " ".join(str(text).split())


def report(result, folder, **options):
    result.report(folder / "report.html", **options)
    page = re.sub(r"<(svg|style).*?</\1>", "", (folder / "report.html").read_text(), flags=re.S)
    return words(html.unescape(re.sub("<[^>]+>", " ", page)))


def test_the_flow_counts_persons_and_person_trials():
    rows = pd.DataFrame(
        [(0, 0, 0, 1), (0, 1, 0, 1), (1, 0, 1, 1), (1, 1, 1, 1), (2, 0, 0, 0), (3, 0, 0, np.nan)],
        columns=["id", "period", "on", "x"],
    ).assign(event=[0, 1, 0, 0, 0, 0])
    cohort = msi.Cohort.from_periods(rows, treated="on", covariates=["x"], missing="drop")
    assert cohort.flow().iloc[:, 1:].to_numpy().tolist() == [[4, 0], [3, 1]]
    flow = cohort.trials(at=[0, 1], eligible="x > 0").flow()
    assert flow["persons"].tolist() == [4, 3, 3, 3, 2]
    assert flow["excluded"].tolist() == [0, 1, 0, 0, 1]
    assert flow["person_trials"].tolist() == [8, 6, 5, 4, 3]


def test_a_cohort_counts_persons_person_trials_and_events_apart(trials):
    assert f"{len(ENTRIES):,} person-trials of 1,500 persons, with {EVENTS} distinct" in repr(
        trials
    )
    deaths = trials.counts().query("target == 'event'")
    assert deaths["persons"].sum() == EVENTS
    assert deaths["count"].sum() == ENTRIES.id.isin(ROWS.id[ROWS.event]).sum()
    waiting, starting = ENTRIES[~ENTRIES.on], ENTRIES.on.sum()
    arms = trials.treatment_counts().query("change == 'at time 0'")
    assert arms["count"].tolist() == [len(waiting), starting]
    assert arms["persons"].tolist() == [waiting.id.nunique(), starting]
    assert trials.baseline_table()["Starts treatment"][0] == f"{starting:,}"


def test_a_result_names_its_design_and_the_share_cut_short(treated, tmp_path):
    share = (ENTRIES.period + 4 > 8).mean()
    for text in (words(treated), report(treated, tmp_path)):
        assert "6 trials, at intervals of 1 from time 0 to 5" in text
        assert "the person-trials who start treatment at time 0" in text
        assert f"cuts short: 0% at time 2 and {share:.0%} at time 4" in text
        assert not re.search(r"subject|cluster", text, re.I)
    assert "Population: " in repr(treated.contrast("start", "wait"))


def test_balance_is_judged_against_the_population(treated):
    assert not treated.warnings
    diagnostics = treated.diagnostics()
    mean = ENTRIES.x[ENTRIES.on].mean()
    assert mean > ENTRIES.x.mean() + 0.5
    assert diagnostics.balance["cohort_mean"].to_numpy() == pytest.approx(mean, abs=0.01)


def test_influence_is_summed_over_a_persons_trials(treated, trials):
    values = treated.influence_values("wait")[4]
    shifts = ((values - values.mean()) / len(trials)).groupby("id").sum()
    first = treated.diagnostics().influential.query("intervention == 'wait' and time == 4").iloc[0]
    assert first["id"] == shifts.abs().idxmax()
    assert first["shift"] == pytest.approx(shifts[first["id"]])


def test_many_trials_of_a_few_persons_are_still_a_small_count():
    cohort = msi.Cohort.from_periods(ROWS, treated="on", covariates=["rare"]).trials(at=range(6))
    assert ENTRIES.rare.sum() >= 5
    assert cohort.baseline_table(min_count=5)["All"][1] == "<25"


def test_a_warning_names_person_trials_and_a_report_drops_them(trials):
    message = trials.labels.worded(f"It concerns {subjects([(7, 2), (9, 0)])}")
    assert message == "It concerns 2 person-trials: id 7 in trial 2, id 9 in trial 0"
    assert Privacy(False, trials.disclosure(None)).messages([message]) == [
        "It concerns 2 person-trials."
    ]


def test_an_assignment_with_a_grace_period_is_still_intention_to_treat(tmp_path):
    rng = np.random.default_rng(0)
    start, end = np.ceil(rng.exponential([[200], [300]], (2, 400))).clip(max=360)
    frame = pd.DataFrame({"time": end, "event": end < 360, "x": rng.normal(size=400)})
    frame["treatment_time"] = np.where(start < end, start - 0.5, np.nan)
    trials = msi.Cohort.from_frame(frame, covariates=["x"]).trials(at=[0, 30, 60])
    early = (frame["treatment_time"] < 90).sum()
    assert trials.baseline_table()["Starts treatment"][0] == str(early)
    result = msi.estimate(trials.labelled(unit="days"), ARMS, [90])
    text = report(result, tmp_path)
    assert "Treatment starts within 30 days of time 0" in text
    assert re.search("Under “start” and “wait”, only [^.]* intention-to-treat", text)


def test_the_command_gives_what_python_does(treated, tmp_path, capsys):
    ROWS.to_csv(path := tmp_path / "rows.csv", index=False)
    flags = "--periods period --id id --treated on --covariates x --assign 1 --assign 0 --times 2,4"
    line = ["estimate", str(path), *flags.split(), "--format", "json", "--population", "treated"]
    assert not main([*line, "--trials-every", "1", "--eligible", "trial < 6"])
    found = json.loads(capsys.readouterr().out)
    estimates = [row["estimate"] for row in found["estimates"]]
    assert estimates == pytest.approx(treated.to_frame()["estimate"].tolist())
    counts = [found["trials"][key] for key in ("trials", "person_trials", "persons", "events")]
    assert counts == [6, len(ENTRIES), 1500, EVENTS]
    assert main([*line, "--washout", "0"]) == 1
    assert "--washout needs --trials-at or --trials-every" in capsys.readouterr().err
