"""The tables by strategy and the report's parts about the trial, against counts made in pandas."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import msinterv as msi
from display_examples import FIVE_STATES, Page, new_axes, walked
from msinterv.display.reporting.blocks import Figure
from msinterv.simulation import two_drug_scenario

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")

START, LEFT = "Following it at the start", "Left the strategy"


def in_days(n=500):
    rng = np.random.default_rng(0)
    old = rng.random(n) < 0.4
    start = np.ceil(rng.exponential(np.where(old, 25, 70))) * (rng.random(n) > 0.05)
    death, lost = np.ceil(rng.exponential(200, n)) + 0.25, np.ceil(rng.uniform(0, 400, n)) + 0.5
    frame = pd.DataFrame({"time": np.minimum(death, lost), "event": death < lost, "old": old})
    return frame.assign(
        x=rng.normal(size=n), treatment_time=np.where(start < frame.time, start, None)
    )


def in_periods(n=500):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"id": np.arange(n).repeat(8), "period": np.tile(range(8), n)})
    rows["x"] = (rng.random(n) < 0.5)[rows.id] * 1
    rows["on"] = (rng.random(len(rows)) < 0.05 + 0.1 * rows.x).groupby(rows.id).cummax()
    rows["event"], rows["falls"] = rng.random(len(rows)) < 0.04, rng.poisson(0.2, len(rows))
    followed = rows.period < rng.integers(1, 20, n)[rows.id]
    return rows[followed & (rows.groupby("id").event.cumsum() == rows.event)]


DAYS, PERIODS = in_days().astype({"treatment_time": float}), in_periods()
GRACE = {"early": msi.TreatFromStart(within=30), "never": msi.NeverTreat()}


def analysed(frame=DAYS, strategies=GRACE, read=(), **options):
    cohort = msi.Cohort.from_frame(
        frame.astype({"old": int}), covariates=["old", "x"], **dict(read)
    )
    return msi.estimate(cohort.labelled(unit="days", event="death"), strategies, [100], **options)


def by_row(table):
    return table.set_index(table.columns[0])


def expected(left, ends, event, last):
    """`left` is when each one breaks the strategy, or NaN."""
    gone = left <= np.minimum(ends, last)
    return {
        START: (left != 0).sum(),
        "Ended in death": (~gone & event & (ends <= last)).sum(),
        LEFT: (gone & (left > 0)).sum(),
        "Censored": (~gone & ~event & (ends < last)).sum(),
    }


def assert_counts(column, counts):
    assert {row: column[row] for row in counts} == {k: f"{n:,.0f}" for k, n in counts.items()}


@pytest.fixture
def report(tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "drawn", lambda *_, **__: (b"", ""))

    def report(result, **options):
        result.report(tmp_path / "report.html", **options)
        return Page((tmp_path / "report.html").read_text(encoding="utf-8"))

    return report


@pytest.mark.parametrize("ties", ["treatment_first", "treatment_last"])
@pytest.mark.parametrize("early", [GRACE["early"], msi.TreatUniformly(0, 30)])
def test_a_grace_period_is_left_at_its_end_and_never_at_the_start(early, ties):
    result = analysed(strategies=GRACE | {"early": early}, read={"ties": ties}, folds=2)
    table, start = by_row(result.follow_up_table()), DAYS.treatment_time
    for name, left in {"early": np.where(start <= 30, np.nan, 30), "never": start}.items():
        if ties == "treatment_last":
            left = np.where(left < 100, left, np.nan)
        counts = expected(left, DAYS.time, DAYS.event, 100)
        counts["Person-time, days"] = np.fmin(left, DAYS.time.clip(upper=100)).sum()
        counts["Also counted under another strategy"] = (start != 0).sum()
        assert_counts(table[name], counts)


@pytest.mark.parametrize("ties", ["treatment_first", "treatment_last"])
def test_only_those_who_start_at_time_0_follow_a_start_at_once(ties):
    result = analysed(strategies=GRACE | {"early": msi.TreatBy(0)}, read={"ties": ties})
    sizes = [str((DAYS.treatment_time == 0).sum()), str((DAYS.treatment_time != 0).sum())]
    assert by_row(result.follow_up_table()).loc[START].tolist() == sizes
    assert result.baseline_table().iloc[0, 4:6].tolist() == sizes
    assert set(sizes) <= {each.get_text() for each in result.plot(new_axes()).findobj(Text)}


@pytest.mark.parametrize("ties", ["treatment_first", "treatment_last"])
def test_baseline_values_are_those_of_the_followers_as_the_grace_period_ends(ties):
    table = analysed(read={"ties": ties}).baseline_table()
    table = table.set_index(["Weighting", "Characteristic", "Statistic"])
    seen, started = DAYS.event | (DAYS.time > 30), DAYS.treatment_time <= 30
    arms = DAYS[seen & (started | (DAYS.time < 30))], DAYS[seen & ~started]
    shares = [each.old.mean() for each in arms]
    difference = (shares[0] - shares[1]) / DAYS.old.std(ddof=0)
    texts = [f"{each.old.sum()} ({100 * each.old.mean():.0f})" for each in (DAYS, *arms)]
    assert table.loc["before", "old", "yes, n (%)"].tolist() == [*texts, f"{difference:.2f}"]
    both = str((DAYS.event & (DAYS.time < 30) & ~started).sum())
    assert table.iloc[1, 1:3].tolist() == [both, both]
    assert float(table.loc["after", "old", "yes, %"].iloc[-1]) < 0.1 < 0.5 < difference


def test_sustained_drugs_are_left_at_the_first_change_and_count_events_until_then(report):
    rows = two_drug_scenario(recurrent=True).frame(300, seed=1)
    options = {"covariates": ["x"], "time_varying": ["marker"], "recurrent": ["admitted"]}
    cohort = msi.Cohort.from_intervals(rows, treatment="treatment", **options)
    strategies = {drug: msi.Sustained(msi.Assign(drug)) for drug in "AB"}
    result = msi.estimate(cohort.labelled(event={"event": "death"}), strategies, [1.5])
    table, ends = by_row(result.follow_up_table()), rows.groupby("id")[["stop", "event"]].max()
    for drug in "AB":
        left = rows.start.where(rows.treatment != drug).groupby(rows.id).min()
        counts = expected(left, ends.stop, ends.event > 0, 1.5)
        kept = rows[rows.stop <= np.fmin(rows.id.map(left), 1.5)]
        counts["Events that recur (admitted)"] = kept.admitted.sum()
        counts["With at least one (admitted)"] = kept.id[kept.admitted > 0].nunique()
        counts["Person-time"] = np.fmin(left, ends.stop.clip(upper=1.5)).sum()
        assert_counts(table[drug], counts)
    assert "with an active comparator ('A' and 'B'), per protocol." in report(result).sections[None]


def trials(**read):
    cohort = msi.Cohort.from_periods(
        PERIODS, treated="on", covariates=["x"], recurrent=["falls"], **read
    )
    return cohort.labelled(unit="100-day periods").trials(at=range(6))


@pytest.fixture(scope="module")
def treated():
    cohort = trials().labelled(event={"event": "death"})
    strategies = {"start": msi.Assign(True), "never": msi.NeverTreat()}
    return msi.estimate(cohort, strategies, [4], population="treated")


ENTRIES = PERIODS[~PERIODS.groupby("id").on.shift(fill_value=False) & (PERIODS.period < 6)]


def test_trials_count_person_trials_and_persons_apart(treated):
    table, rows = by_row(treated.follow_up_table()), ENTRIES.merge(PERIODS, on="id")
    rows = rows[(rows.period_y - rows.period_x).between(0, 3)]
    for name, own in {"start": rows[rows.on_x], "never": rows[~rows.on_y]}.items():
        entered = ENTRIES[ENTRIES.on == (name == "start")]
        counts = {
            START: len(entered),
            "Distinct persons": entered.id.nunique(),
            "Person-time, days": 100 * len(own),
            "Ended in death": own.event_y.sum(),
            "Distinct persons with death": own.id[own.event_y].nunique(),
            "Events that recur (falls)": own.falls_y.sum(),
            "Reached the end of the data": (
                (own.period_y == 7) & (own.period_x > 4) & ~own.event_y
            ).sum(),
        }
        assert_counts(table[name], counts)
    left = rows[rows.on_y & ~rows.on_x].drop_duplicates(["id", "period_x"])
    assert table.loc[LEFT].tolist() == ["0", str(len(left))]


def test_weighting_gives_each_arm_the_values_of_the_population():
    cohort = msi.Cohort.from_periods(PERIODS, treated="on", covariates=["x"]).trials(at=range(6))
    strategies = {"start": msi.Assign(True), "wait": msi.Assign(False)}
    table = msi.estimate(cohort, strategies, [4], population="treated").baseline_table()
    # The model of the first treatment is saturated, so the balance is exact.
    share = f"{100 * ENTRIES.x[ENTRIES.on].mean():.1f}"
    assert table.iloc[-1].tolist() == ["after", "x", "yes, %", share, share, share, "0.00"]


def test_a_report_of_trials_names_its_design_and_population_and_shows_days(treated, report):
    controls = msi.negative_controls(treated, "start", "never", outcomes="falls")
    contrast = treated.contrast("start", "never")
    page = report(treated, extras=[controls, contrast.hazard_ratio()])
    whom = "Population: the person-trials who start treatment at time 0"
    assert whom in controls.heading() and whom in contrast.e_value().heading()
    assert page.sections["sensitivity-analyses"].count(whom) == 2
    assert whom in page.sections["further-analyses"]
    assert "Negative controls" in page.sections["sensitivity-analyses"]
    ratio = treated.contrast("start", "never", "ratio").to_frame()["estimate"][0]
    away = max(ratio, 1 / ratio)
    e_value = away + np.sqrt(away * (away - 1))
    assert page.tables["sensitivity-analyses"][0][1][1:4] == [
        "400",
        f"{ratio:.2f}",
        f"{e_value:.2f}",
    ]
    protocol = {row[0]: row[1] for row in page.tables["the-target-trial"][0][1:]}
    assert len(protocol) == 8
    assert "each of 6 trials, at intervals of 100 days from 0 days to 500" in protocol["Time zero"]
    assert "For “start”, the analogue of an intention-to-treat" in protocol["Causal contrast"]
    assert "a sequence of target trials" in page.sections[None]
    assert "risk of death at 400 days" in page.sections[None]
    assert not re.search(r"\d 100-day periods", page.text)
    assert treated.plot(new_axes()).get_xticklabels()[-1].get_text() == "400"


def test_where_nothing_ends_follow_up_the_report_speaks_of_no_such_event(report):
    options = {"estimand": "mean_count", "outcome": "falls"}
    result = msi.estimate(trials(event=None), {"start": msi.Assign(True)}, [3], **options)
    assert not re.search("the event\\b|distinct event", report(result).text)


def test_a_rule_on_a_graph_describes_its_own_move_and_is_left_there():
    cohort, move = walked(FIVE_STATES), ("progressed", "treated late")
    result = msi.estimate(cohort, {"no": {move: msi.NeverTreat()}}, [2.0])
    assert result.interventions["no"].endswith("late, counted from entry: it never happens")
    stays = cohort.to_frame()
    left = ((stays.target == "treated late") & (stays.exit <= 2)).sum()
    assert by_row(result.follow_up_table())["no"][LEFT] == str(left)


def test_a_users_description_of_a_rule_on_a_move_stays_as_written():
    class Own(msi.NeverTreat):
        def describe(self):
            return "No treatment is offered"

    result = msi.estimate(walked(FIVE_STATES), {"no": {("progressed", "treated late"): Own()}}, [2])
    assert result.interventions["no"].endswith("counted from entry: No treatment is offered")


def test_a_small_count_follows_neither_from_a_column_nor_from_a_difference():
    started = DAYS.treatment_time == 0
    frame = DAYS.assign(old=DAYS.old & (~started | ((started & DAYS.old).cumsum() <= 2)))
    strategies = {"never": msi.NeverTreat(), "observed": msi.NaturalCourse()}
    result = analysed(frame, strategies)
    shown, hidden = (result.baseline_table(time=0, min_count=n) for n in (None, 5))
    everyone, never = (int(shown.iloc[2, at].split()[0]) for at in (3, 4))
    assert everyone - never == 2
    assert hidden.iloc[2, 4] == "*" == hidden.iloc[2, -1]
    assert set(hidden.query("Statistic == 'yes, %'").iloc[0, 3:]) == {"*"}
    assert hidden.query("Characteristic == 'x'").equals(shown.query("Characteristic == 'x'"))


def test_a_small_ending_is_withheld_with_another_in_the_table_and_the_diagram(
    tmp_path, monkeypatch
):
    result, texts = analysed(), []
    shown = by_row(result.follow_up_table()).drop(columns="early").iloc[4:, 0].astype(int)
    least, drawn = shown.min() + 1, Figure.drawn
    hidden = by_row(result.follow_up_table(min_count=least))["never"][shown.index]
    assert hidden[shown.idxmin()] == f"<{least}"
    assert "*" in hidden.tolist()

    def flow_only(figure, **options):
        texts.append("" if texts else drawn(figure, **options)[1])
        return b"", ""

    monkeypatch.setattr(Figure, "drawn", flow_only)
    result.report(tmp_path / "report.html", min_count=least)
    assert all(f"{row}: {text}" in texts[0] for row, text in hidden.items())


def test_imputed_values_are_shown_as_missing():
    frame = DAYS.assign(x=DAYS.x.mask(DAYS.index < 40))
    result = analysed(frame, read={"missing": "impute"}, imputations=2, grid=15)
    assert result.baseline_table().query("Statistic == 'missing, n'")["All"].tolist() == ["40"]
    assert by_row(result.follow_up_table())["never"][START] == str((DAYS.treatment_time != 0).sum())


def test_the_tables_need_followers_and_a_time_within_the_analysis():
    with pytest.raises(msi.DataError, match="last report time, 100; not 101"):
        analysed().baseline_table(time=101)
    exact = analysed(strategies={"at": msi.TreatAt(10.1)}, bootstrap=2)
    for table in (exact.baseline_table, exact.follow_up_table):
        with pytest.raises(msi.DataError, match="Nobody in the data follows"):
            table()
