"""The field's habits of coding: read as they are meant, or with a warning where that is open."""

import numpy as np
import pandas as pd
import pytest

from msinterv import Cohort, DataError, DataWarning, MultistateModel

NA = np.nan
ENDS = MultistateModel({"well": ["relapse", "dead"]})


def subjects(**changes):
    columns = {"time": range(1, 9), "event": [1, 1, 1, 0] * 2, "treatment_time": [NA, 1] * 4}
    return pd.DataFrame(columns | changes)


def ends(cohort):
    return cohort.to_frame().groupby("id").last()[["exit", "target"]].to_numpy().tolist()


@pytest.mark.parametrize("name", ["id", "USUBJID", "PatientID", "pat_no", "registry_key"])
def test_an_unused_id_that_repeats_is_named(name):
    visits = subjects(**{name: list("abcdefgh")}).iloc[np.arange(8).repeat(2)]
    for frame in (visits, visits.set_index(name)):
        with pytest.warns(DataWarning, match=f"'{name}' looks like.*8 values in 16 rows"):
            Cohort.from_frame(frame)
    states = {"relapse": "treatment_time", "dead": ("time", "event")}
    with pytest.warns(DataWarning) as caught:
        Cohort.from_wide(visits, ENDS, states=states)
    assert any("looks like the subject's id" in str(each.message) for each in caught)
    assert Cohort.from_frame(visits, cluster=name).notes == ()


def test_the_ids_of_sites_and_of_single_rows_get_no_warning():
    frame = subjects(id=range(8), site_id=[1, 2] * 4, family_no=np.arange(8) // 2, lipid=[0, 1] * 4)
    assert Cohort.from_frame(frame).notes == ()


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_censored", "OS_CENS", "alive"])
def test_an_event_column_that_is_named_for_censoring_gets_a_warning(name):
    frame = subjects().rename(columns={"event": name}).assign(start=0, treated=0, id=range(8))
    with pytest.warns(DataWarning, match="pass censored=1"):
        Cohort.from_frame(frame, event=name)
    with pytest.warns(DataWarning, match="pass censored=1"):
        Cohort.from_intervals(frame, stop="time", event=name)
    with pytest.warns(DataWarning, match=rf"\('time', '{name}', 0\)"):
        Cohort.from_wide(frame, MultistateModel({"a": ["b"]}), states={"b": ("time", name)})
    flipped = Cohort.from_frame(frame, event=name, censored=1)
    assert [time for time, end in ends(flipped) if end == "event"] == [4, 8]
    assert Cohort.from_frame(frame, event=name, censored=0).notes == flipped.notes == ()


@pytest.mark.parametrize(
    "label", ["Lost to follow-up", "Unknown", "Withdrawn", "Emigrated", "LTFU"]
)
def test_a_cause_that_reads_as_censoring_gets_a_warning(label):
    frame = subjects(event=["Dead", "Alive", label, "Dead"] * 2)
    with pytest.warns(DataWarning, match=f"has '{label}'.*censored=, together with 'Alive'"):
        Cohort.from_frame(frame)
    with pytest.warns(DataWarning, match="has 'Alive'"):
        Cohort.from_frame(frame, censored=label)
    assert Cohort.from_frame(frame, censored=["Alive", label]).model.absorbing == ("event",)
    rows = frame.reset_index(names="id")
    model = MultistateModel({"well": ["Dead", label]})
    with pytest.warns(DataWarning, match=f"The model has '{label}'"):
        Cohort.from_transitions(rows, model, state="event", censored="Alive")
    with pytest.warns(DataWarning, match=f"The model has '{label}'"):
        Cohort.from_stays(rows, model, stop="time", to_state="event")
    model = MultistateModel({"well": ["Dead"]})
    cohort = Cohort.from_transitions(rows, model, state="event", censored=["Alive", label])
    assert cohort.counts()["count"].tolist() == [4, 4]


def test_a_code_of_nines_gets_a_warning_and_real_causes_none():
    with pytest.warns(DataWarning, match="has '99'"):
        Cohort.from_frame(subjects(event=[0, 1, 99, 1] * 2))
    labels = ["alive", "Graft lost", "Death, unknown cause", "Discharged alive"]
    assert Cohort.from_frame(subjects(event=labels * 2), censored="alive").notes == ()


def test_an_indicator_alone_means_treatment_from_time_zero():
    frame = subjects(arm=[0, 1] * 4).rename(columns={"treatment_time": "wait"})
    with pytest.warns(DataWarning, match="pass treatment_time='wait'"):
        Cohort.from_frame(frame, treated="arm")
    for cohort in (
        Cohort.from_frame(frame.drop(columns="wait"), treated="arm"),
        Cohort.from_frame(frame, treated="arm", treatment_time=None),
    ):
        treated = cohort.sojourns["treated"]
        assert (treated.subject.tolist(), treated.entry.tolist()) == ([1, 3, 5, 7], [0] * 4)
        assert "Everyone who is treated starts at time 0" in repr(cohort)
    with pytest.raises(DataError, match="no column 'wiat'"):
        Cohort.from_frame(frame, treated="arm", treatment_time="wiat")
    with pytest.raises(DataError, match=r"no column 'treatment_time'.*treated="):
        Cohort.from_frame(frame)


def test_events_after_an_absorbing_state_are_left_out_with_a_note():
    frame = pd.DataFrame({"relapse": [3, NA, NA], "time": [5, 8, 9], "died": [1, 1, 0]})
    states = {"relapse": "relapse", "dead": ("time", "died")}
    with pytest.warns(DataWarning, match=r"ends in the state 'relapse'.*'died'.*1 subject"):
        cohort = Cohort.from_wide(frame, ENDS, states=states)
    assert ends(cohort) == [[3, "relapse"], [8, "dead"], [9, "censored"]]
    with pytest.raises(DataError, match="after the end of follow-up"):
        Cohort.from_wide(frame.assign(relapse=[6, NA, NA]), ENDS, states=states)


def periods(**changes):
    columns = {
        "id": [1, 1, 2, 2, 3, 3],
        "period": [0, 1] * 3,
        "treated": [0, 0, 1, 1, 0, NA],
        "Y": [0, 1, 0, NA, 0, NA],
        "D": [0, 0, 0, 1, 0, NA],
    }
    return pd.DataFrame(columns | changes)


@pytest.mark.parametrize("missing", ["error", "drop"])
def test_an_outcome_may_be_missing_where_something_else_ends_follow_up(missing):
    with pytest.warns(DataWarning, match="last row for 1 subject: id 3"):
        cohort = Cohort.from_periods(periods(), event=["Y", "D"], missing=missing)
    assert ends(cohort) == [[2, "Y"], [2, "D"], [1, "censored"]]
    with pytest.warns(DataWarning, match=r"last row for 2 subjects.*event=\['Y', "):
        cohort = Cohort.from_periods(periods(), event="Y", missing=missing)
    assert ends(cohort) == [[2, "event"], [1, "censored"], [1, "censored"]]
    assert cohort.stopped is None


def test_an_outcome_is_needed_before_the_last_row_and_is_one_of_the_causes():
    with pytest.raises(DataError, match="'Y' is missing for 1 subject: id 1"):
        Cohort.from_periods(periods(Y=[NA, 1, 0, 0, 0, 0]), event="Y")
    with pytest.raises(DataError, match=r"More than one of the columns 'Y', 'D'.*id 2"):
        Cohort.from_periods(periods(Y=[0, 1, 0, 1, 0, NA]), event=["Y", "D"])


def test_a_code_for_censoring_is_not_lost_behind_its_label():
    event = pd.Categorical(["In remission", "Relapse"])
    frame = pd.DataFrame({"time": [1, 2], "event": event, "treatment_time": None})
    with pytest.warns(DataWarning, match="censored=0 makes each of them an event"):
        Cohort.from_frame(frame, censored=0)
    assert not Cohort.from_frame(frame, censored="none").notes


def test_an_empty_column_of_rs_logical_type_means_that_nobody_is_treated():
    frame = pd.DataFrame({"time": [1], "event": 1, "treatment_time": pd.array([None], "boolean")})
    assert Cohort.from_frame(frame).to_frame()["target"].tolist() == ["event"]


def test_causes_that_differ_by_a_slip_of_the_finger_are_named():
    frame = pd.DataFrame({"time": 1, "event": ["alive", "dead", "dead."], "treatment_time": None})
    with pytest.warns(DataWarning, match=r"'dead', 'dead\.', which are taken as different"):
        Cohort.from_frame(frame)
