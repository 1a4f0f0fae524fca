import runpy
from pathlib import Path

import matplotlib
import pytest
from matplotlib.image import imread

import msinterv as msi

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run an example in an empty directory, and give its variables and its figures' names."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)

    def run(name):
        variables = runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        figures = list((tmp_path / "figures").iterdir())
        assert all(imread(figure).std() > 0.05 for figure in figures)
        return variables, {figure.stem for figure in figures}

    return run


@pytest.mark.filterwarnings("ignore::msinterv.WorkingModelWarning")
def test_the_stanford_example_reaches_the_conclusions_in_the_docs(run, capsys):
    with pytest.warns(msi.SupportWarning) as caught:
        found, figures = run("stanford.py")
    assert any("365 days only 2 untreated" in str(each.message) for each in caught)
    names = ("difference", "risks-by-period", "contrasts-by-period", "diagnostics", "frailty")
    assert figures == {f"stanford-{name}" for name in names}
    # The paper finds no significant difference, overall or between the periods.
    assert found["difference"].to_frame()["p_value"].min() > 0.05
    assert found["between"].to_frame()["p_value"].min() > 0.05
    assert capsys.readouterr().out.count("simultaneous band excludes 0 at: no time") == 3


def test_the_simulated_insemination_cohort_has_the_papers_shape(run, capsys):
    found, figures = run("insemination.py")
    assert figures == {"insemination-simulated"}
    assert capsys.readouterr().out.startswith("SIMULATED DATA")
    assert found["cohort"].covariates.shape == (1896, 4)
    counts = found["cohort"].counts().set_index(["origin", "target"])["count"]
    paper = {("untreated", "event"): 569, ("untreated", "treated"): 863, ("treated", "event"): 163}
    for transition, count in paper.items():
        assert counts[transition] == pytest.approx(count, abs=2 * count**0.5)
    assert len(found["panels"]) == 6
    for rows in found["panels"]:
        end = rows.iloc[-1]
        assert end["estimate"] == pytest.approx(end["truth"], abs=3 * end["se"])


def test_the_new_user_example_finds_both_effects_that_a_crude_analysis_misses(run, capsys):
    found, figures = run("new_users.py")
    assert figures == {"new-users-simulated", "new-users-overlap"}
    assert capsys.readouterr().out.startswith("SIMULATED DATA")
    # The scenario's risks at time 2, from a million paths of another simulator.
    truth = {"assigned A": 0.1952, "assigned B": 0.2362, "always A": 0.1453, "always B": 0.2267}
    table = found["table"].query("time == 2").set_index("intervention")
    naive = found["naive"].set_index("intervention")
    for name, risk in truth.items():
        assert table.loc[name, "lower"] < risk < table.loc[name, "upper"]
    assert all(naive.loc[name, "upper"] < truth[name] for name in ("assigned B", "always B"))


def test_the_target_trial_example_finds_what_baseline_values_miss(run, capsys):
    found, figures = run("when_to_start.py")
    assert figures == {"when-to-start-simulated"}
    assert capsys.readouterr().out.startswith("SIMULATED DATA")
    table, naive = found["table"], found["naive"].iloc[-1]
    assert ((table["estimate"] - table["truth"]).abs() < 3 * table["se"]).all()
    assert naive["upper"] < table["truth"].iloc[-1]


def test_the_sequence_of_trials_finds_the_starters_risks_more_precisely_than_one_trial(run, capsys):
    found, figures = run("sequence_of_trials.py")
    assert figures == {"sequence-of-trials-simulated"}
    assert capsys.readouterr().out.startswith("SIMULATED DATA")
    # From a direct simulation of each person-trial under each strategy.
    truth, table = [0.0976, 0.1547, 0.0792, 0.1745], found["result"].to_frame()
    assert ((table["estimate"] - truth).abs() < 3 * table["se"]).all()
    assert found["errors"] == pytest.approx([0.008, 0.028], abs=5e-4)
