"""The multistate layouts of mstate, etm and survival: the same three subjects in each."""

import pandas as pd
import pytest

from msinterv import Cohort, DataError, DataWarning, MultistateModel

MODEL = MultistateModel({"well": ["ill", "dead"], "ill": ["dead"]})
CODES = {"well": 1, "ill": 2, "dead": 3}
PATHS = [
    [1, "well", 0, 2, "ill"],
    [1, "ill", 2, 4, "censored"],
    [2, "well", 0, 3, "dead"],
    [3, "well", 0, 1, "censored"],
]


def table(columns, text):
    rows = [[int(v) if v.isdigit() else v for v in row.split()] for row in text.split(",")]
    return pd.DataFrame(rows, columns=columns.split())


MSTATE = table(
    "id from to Tstart Tstop status",
    "1 1 2 0 2 1, 1 1 3 0 2 0, 1 2 3 2 4 0, 2 1 2 0 3 0, 2 1 3 0 3 1, 3 1 2 0 1 0, 3 1 3 0 1 0",
)
ETM = table("id from to time", "1 well ill 2, 1 ill cens 4, 2 well dead 3, 3 well cens 1")
SURVIVAL = table(
    "id tstart tstop status istate",
    "1 0 1 none (s0), 1 1 2 ill (s0), 1 2 4 none ill, 2 0 3 dead (s0), 3 0 1 none (s0)",
)
DAILY = table(
    "id tstart tstop state",
    "1 0 1 well, 1 1 2 ill, 1 2 3 ill, 1 3 4 ill, 2 0 3 dead, 2 3 4 dead, 3 0 1 well",
)
OCCUPIED = table(
    "id tstart tstop state", "1 0 2 well, 1 2 4 ill, 2 0 3 well, 2 3 4 dead, 3 0 1 well"
)


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (MSTATE, {"states": CODES}),
        (MSTATE.drop(columns="Tstart"), {"states": CODES}),
        (MSTATE.drop(columns="from"), {"states": CODES}),
        (ETM, {"stop": "time"}),
        (ETM.replace("cens", "gone"), {"stop": "time", "censored": "gone"}),
        (SURVIVAL, {"to_state": "status"}),
        (DAILY, {"to_state": "state"}),
        (OCCUPIED, {"from_state": "state", "to_state": None}),
    ],
)
def test_each_layout_gives_the_same_paths_in_any_row_order(frame, options):
    cohort = Cohort.from_stays(frame.iloc[::-1], MODEL, **options)
    assert cohort.to_frame().to_numpy().tolist() == PATHS
    assert (cohort.ties, cohort.ties_known) == ("treatment_last", True)


def test_two_transitions_at_one_time_put_treatment_first():
    frame = table("id from to time", "1 ill dead 2, 1 well ill 2")
    cohort = Cohort.from_stays(frame, MODEL, stop="time")
    assert cohort.to_frame()["target"].tolist() == ["ill", "dead"]
    assert (cohort.ties, cohort.ties_known) == ("treatment_first", False)


def test_a_return_is_a_state_of_its_own_with_the_same_label():
    model = MultistateModel({"well": ["ill"], "ill": ["cured"], "cured": ["ill again"]})
    frame = table("id to time", "1 ill 1, 1 well 2, 1 ill 5, 2 ill 3, 2 cens 4")
    labels = {"cured": "well", "ill again": "ill"}
    stays = Cohort.from_stays(frame, model, stop="time", states=labels).to_frame()
    assert stays["target"].tolist() == ["ill", "cured", "ill again", "ill", "censored"]


def test_mstates_copies_of_a_row_give_one_value_of_a_changing_covariate():
    frame = MSTATE.assign(marker=[5, 5, 6, 7, 7, 8, 8])
    history = Cohort.from_stays(frame, MODEL, states=CODES, time_varying="marker").history
    assert history.time.tolist() == [0, 2, 0, 0]
    assert history.values["marker"].tolist() == [5, 6, 7, 8]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (table("id from to time", "1 dead cens 1"), {"stop": "time"}, "cannot be left.*id 1 "),
        (ETM.replace({"to": {"ill": "cens"}}), {"stop": "time"}, "another state.*id 1 "),
        (ETM.replace("cens", "well"), {"stop": "time"}, "from 'ill' to 'well'.*id 1 .*states="),
        (ETM.replace("dead", "died"), {"stop": "time"}, "unknown state 'died'.*id 2"),
        (ETM.assign(entry=1), {"stop": "time"}, "no column 'Tstart'"),
        (ETM.assign(entry=1), {"start": "entry", "stop": "time"}, "starts after 0"),
        (MSTATE, {"states": CODES, "status": None}, "overlap.*pass status="),
        (MSTATE.assign(status=1), {"states": CODES}, "two transitions.*3 subjects"),
        (MSTATE, {"states": {"ill": 2, "dead": 2}}, "one label to two"),
        (table("id to time", "1 dead 1, 1 ill 2"), {"stop": "time"}, "from 'dead' to 'ill'"),
    ],
)
def test_paths_that_the_model_lacks_are_refused(frame, options, message):
    with pytest.raises(DataError, match=message):
        Cohort.from_stays(frame, MODEL, **options)


def test_subjects_may_start_in_several_states_but_a_state_without_any_is_a_slip():
    rows = table("id from to time", "1 well dead 2, 2 ill cens 3")
    model = MultistateModel({"well": ["dead"], "ill": ["dead"]})
    stays = Cohort.from_stays(rows, model, stop="time").to_frame()
    assert stays.to_numpy().tolist() == [
        [1, "well", 0, 2, "dead"],
        [2, "ill", 0, 3, "censored"],
    ]
    with pytest.raises(DataError, match=r"\['well', 'ill'\].*spelling"):
        Cohort.from_stays(rows[:1], model, stop="time")


@pytest.mark.parametrize("dead", [0, 2])
@pytest.mark.parametrize(("frame", "to"), [(SURVIVAL, "status"), (DAILY, "state")])
def test_a_cohorts_own_status_column_hides_no_transition(frame, to, dead):
    frame = frame.rename(columns={to: "event"}).assign(status=(frame["id"] == 2) + dead)
    with pytest.warns(DataWarning, match="'status' is not used"):
        cohort = Cohort.from_stays(frame, MODEL, to_state="event", covariates="status")
    assert cohort.to_frame().to_numpy().tolist() == PATHS


def test_a_status_that_may_or_may_not_be_mstates_is_refused():
    frame = table("id to Tstop status", "1 ill 2 0, 2 ill 1 1, 2 dead 3 1")
    with pytest.raises(DataError, match=r"'status' is not 1 for 1 subject: id 1 .*status=None"):
        Cohort.from_stays(frame, MODEL)
    known = Cohort.from_stays(frame.assign(istate=["well", "well", "ill"]), MODEL)
    assert known.to_frame()["target"].tolist() == ["censored", "ill", "dead"]


def test_daily_rows_of_subjects_who_may_have_begun_ill_do_not_pass_in_silence():
    def daily(*paths):
        rows = [
            (id, day, state)
            for id, path in enumerate(paths)
            for day, state in enumerate(path.split(), 1)
        ]
        return pd.DataFrame(rows, columns=["id", "Tstop", "to"])

    with pytest.warns(DataWarning, match="already has a later state for 5 subjects"):
        Cohort.from_stays(daily(*["ill ill"] * 5, "well ill"), MODEL)
    assert not Cohort.from_stays(daily(*["ill ill", "well ill"] * 5), MODEL).notes
