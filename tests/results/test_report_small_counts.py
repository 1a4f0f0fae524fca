"""What a reader can work out from a report of simulated data that suppresses small counts."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from display_examples import Page, analysis, drawn, new_axes
from msinterv.display.reporting.blocks import Figure

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

# The time of treatment, the end of follow-up, and whether that is a death. The report time is 10.
KINDS = pd.DataFrame(
    [
        (np.nan, 3, 1),
        (np.nan, 4, 0),
        (np.nan, 12, 1),
        (np.nan, 13, 0),
        (2, 5, 1),
        (2, 6, 0),
        (2, 12, 1),
        (2, 13, 0),
        (11, 13, 0),
    ],
    columns=["treatment_time", "time", "event"],
)


def counts_on_show(sizes):
    """Each count of the flow, the follow-up and the last time at risk, with the kinds it sums."""
    read = msi.Cohort.from_frame(KINDS.loc[KINDS.index.repeat(sizes)].reset_index(drop=True))
    result = msi.estimate(read, {"never": msi.NeverTreat(), "all": msi.NaturalCourse()}, [10])
    treated, dead = KINDS["treatment_time"].notna(), KINDS["event"] == 1
    left, ended, everyone = KINDS["treatment_time"] < 10, KINDS["time"] < 10, KINDS["time"] > 0
    flow, moves = read.subject_flow(read.disclosure(5)), read.counts().to_numpy()[:, :2]
    sets = [treated, ~treated & dead, ~treated & ~dead, treated & dead, treated & ~dead]
    yield from zip((flow[tuple(each)] for each in moves), sets, strict=True)
    yield flow["event"], dead
    table = result.follow_up_table(min_count=5).set_index("Subjects")
    at_risk = [each.get_text() for each in drawn(result.plot(new_axes(), min_count=5), "at risk")]
    for name, gone, last in [("never", left, len(at_risk) // 2 - 1), ("all", ~everyone, -1)]:
        yield table[name]["Following it at the start"], everyone
        yield table[name]["Ended in the event"], ~gone & ended & dead
        yield table[name]["Left the strategy"], gone
        yield table[name]["Censored"], ~gone & ended & ~dead
        yield table[name]["Still followed at time 10"], ~gone & ~ended
        yield at_risk[last], ~gone & ~ended


@pytest.mark.parametrize("few", range(len(KINDS)))
def test_no_sum_across_the_tables_and_the_figure_gives_a_few_subjects_away(few):
    sizes = np.array([41, 58, 13, 9, 75, 94, 23, 30, 17])
    sizes[few] = 2
    shown = [(int(text), who) for text, who in counts_on_show(sizes) if text.isdigit()]
    assert len(shown) > 8
    assert all(count == sizes @ who for count, who in shown)
    sums = [who.to_numpy(float) for _, who in shown]
    assert np.linalg.matrix_rank([*sums, np.eye(len(KINDS))[few]]) > np.linalg.matrix_rank(sums)


def test_numbers_at_risk_are_never_only_a_few_apart():
    time = np.repeat([1.5, 3.5, 5.5, 7.5, 12], [30, 2, 30, 1, 40])
    data = pd.DataFrame({"time": time, "event": 1, "treatment_time": np.nan})
    result = msi.estimate(msi.Cohort.from_frame(data), {"all": msi.NaturalCourse()}, [10])
    texts = [each.get_text() for each in drawn(result.plot(new_axes(), min_count=5), "at risk")]
    assert texts == ["103", "73", "*", "*", "40", "40"]


def test_one_subjects_repeated_events_make_no_step_of_their_own():
    rows = [(at, 0, 1, 1) for at in range(20)] + [(at, 1, 10, 0) for at in range(1, 20)]
    rows += [(0, start, start + 1, 1) for start in range(1, 10)]
    data = pd.DataFrame(rows, columns=["id", "start", "stop", "falls"]).assign(treated=0)
    read = msi.Cohort.from_intervals(data, event=None, recurrent=["falls"])
    result = msi.estimate(read, {"all": msi.NaturalCourse()}, [10], estimand="mean_count")
    (curve,) = drawn(result.plot(new_axes(), min_count=5), "estimate")
    assert not {*range(2, 10)} & {*curve.get_xdata()}


def test_many_stops_by_two_subjects_are_not_described_in_the_appendix(tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "drawn", lambda *_, **__: (b"", ""))
    rows = pd.DataFrame({"id": np.arange(100).repeat(60), "period": np.tile(range(60), 100)})
    rows["marker"] = np.random.default_rng(0).normal(size=len(rows))
    rows["on"] = np.where(rows["id"] < 2, rows["period"] % 2 == 0, rows["id"] < 60)
    rows["event"] = (rows["period"] == 59) & (rows["id"] % 3 == 0)
    read = msi.Cohort.from_periods(rows, treatment="on", time_varying=["marker"])
    result = msi.estimate(read, {"fewer": {"stopping": msi.ScaleHazard(0.5)}}, [60])
    assert result.diagnostics().balance_over_time["starts"].max() >= 5
    for min_count, shown in [(None, True), (5, False)]:
        result.report(tmp_path / "report.html", min_count=min_count)
        text = Page((tmp_path / "report.html").read_text(encoding="utf-8")).text
        assert ("Balance at changes of treatment" in text) == shown
        assert ("(stopping)" in text) == shown


def test_a_landmark_by_subgroup_keeps_to_the_rule():
    later = analysis(by="sex").given_survival(to=1)
    plain, hidden = (drawn(later.plot(new_axes(), min_count=n), "at risk") for n in (None, 5))
    for count, text in zip(plain, hidden, strict=True):
        assert text.get_text() in (count.get_text(), "*", "<5")
