"""Strategies that lead to a state or a treatment in which nobody is followed."""

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from analysis_examples import PROGRESSION, estimate
from warning_examples import NATURAL, NEVER, followed_along_history, read, rounded

N = 2000
DEATH, START = np.random.default_rng(0).exponential([[5], [3]], (2, N))
FRAME = pd.DataFrame({"time": np.minimum(DEATH, START), "event": DEATH < START})
FRAME["treatment_time"] = FRAME["time"].where(~FRAME["event"])
COHORT = read(FRAME)
REFUSAL = "'mine' cannot be estimated: follow-up ends at "


def assert_covers(result, truth):
    row = result.to_frame().iloc[0]
    assert abs(row["estimate"] - truth) < 3 * row["se"] < 0.07


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        msi.ScaleHazard(2),
        msi.NaturalCourse(),
        msi.TreatFromStart(1),
        msi.TreatAt(1),
        msi.DelayUntil(1),
        msi.Sustained(msi.TreatBy(1, last=0.5)),
    ],
    ids=str,
)
def test_whatever_needs_the_time_after_treatment_is_refused(change, history):
    cohort = followed_along_history(COHORT) if history else COHORT
    with pytest.raises(msi.DataError, match=f"^{REFUSAL}treatment"):
        estimate(cohort, NEVER | {"mine": change}, 3)


@pytest.mark.parametrize("extra", [0.001, 1], ids=["a moment", "a month"])
def test_one_step_of_follow_up_after_treatment_is_none(extra):
    frame = rounded(FRAME, 12)
    frame["time"] += extra * ~frame["event"]
    with pytest.raises(msi.DataError, match=REFUSAL):
        estimate(read(frame), {"mine": msi.ScaleHazard(2)}, 36)


def test_three_who_are_followed_do_not_stand_for_all_the_treated():
    frame = FRAME.copy()
    frame.loc[frame.index[~frame["event"]][:3], "time"] += 5
    with pytest.raises(msi.DataError, match=REFUSAL):
        estimate(read(frame), {"mine": msi.TreatAt(1)}, 3)


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize("change", [msi.NeverTreat(), msi.DelayUntil(4)], ids=str)
def test_what_treats_nobody_in_time_is_answered(change, history):
    cohort = followed_along_history(COHORT) if history else COHORT
    assert_covers(estimate(cohort, {"mine": change}, 3), 1 - np.exp(-3 / 5))


def test_an_estimand_that_ends_at_treatment_is_answered_and_no_other_after_it():
    result = estimate(COHORT, NATURAL, 3, estimand="occupation", outcome="untreated")
    assert_covers(result, np.exp(-3 * (1 / 5 + 1 / 3)))
    with pytest.raises(msi.DataError, match="follow-up ends at treatment"):
        result.for_estimand("risk")


def test_treatment_as_a_competing_event_gives_the_risk_before_it():
    moves = FRAME.assign(id=range(N), state=np.where(FRAME["event"], "dead", "transplant"))
    model = msi.MultistateModel({"waiting": ["transplant", "dead"]})
    twice = {"twice": {("waiting", "transplant"): msi.ScaleHazard(2)}}
    result = estimate(msi.Cohort.from_transitions(moves, model), twice, 3, outcome="dead")
    rate = 1 / 5 + 2 / 3
    assert_covers(result, (1 - np.exp(-3 * rate)) / 5 / rate)


def test_any_state_of_a_general_model_counts():
    paths = [[("treated", 1), ("dead", 2)], [("progressed", 1), ("dead", 2.5)], [("censored", 4)]]
    paths.append([("progressed", 1), ("treated late", 2), ("censored", 2)])
    moves = [(at, *move) for at, path in enumerate(paths * 10) for move in path]
    table = pd.DataFrame(moves, columns=["id", "state", "time"])
    cohort = msi.Cohort.from_transitions(table, PROGRESSION, ties="treatment_first")
    with pytest.raises(msi.DataError, match=f"{REFUSAL}entry into 'treated late'"):
        estimate(cohort, {"mine": {("waiting", "treated"): "never"}}, 3.5)
    result = estimate(
        cohort, {"mine": {("progressed", "treated late"): "never"}}, 3.5, learners="nelson_aalen"
    )
    assert result.to_frame()["estimate"].item() == pytest.approx(0.75)


def test_follow_up_that_ends_at_stopping_allows_only_sustained_treatment():
    death, stop = np.ceil(4 * DEATH), np.ceil(4 * START)
    rows = pd.DataFrame({"id": np.arange(N).repeat(6), "period": np.tile(range(6), N)})
    who, period = rows["id"], rows["period"]
    drug = np.where(period < stop[who], np.where(who % 2, "A", "B"), "none")
    rows = rows.assign(drug=drug, event=(period + 1 == death[who]) & (drug != "none"))
    rows = rows[(period < death[who]) & (period <= stop[who])]
    cohort = msi.Cohort.from_periods(rows, treatment="drug")
    with pytest.raises(msi.DataError, match=f"{REFUSAL}stopping"):
        estimate(cohort, {"mine": msi.Assign("A")}, 6)
    assert_covers(estimate(cohort, {"mine": msi.Sustained(msi.Assign("A"))}, 6), 1 - np.exp(-0.3))
