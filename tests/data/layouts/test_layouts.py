import numpy as np
import pandas as pd
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("error")

nan = np.nan


def stays(cohort):
    return list(cohort.to_frame().itertuples(index=False, name=None))


def intervals(**changes):
    rows = [
        (1, 0, 2, 0, 0, 50),
        (1, 2, 4, 0, 1, 50),
        (1, 4, 7, 1, 1, 50),
        (2, 0, 3, 0, 1, 60),
        (3, 0, 5, 0, 0, 70),
        (3, 5, 5, 2, 1, 70),
    ]
    frame = pd.DataFrame(rows, columns=["id", "start", "stop", "event", "treated", "age"])
    return frame.assign(**changes).iloc[::-1]


def test_intervals_collapse_to_stays():
    cohort = msi.Cohort.from_intervals(intervals(), covariates=["age"], weights="age")
    assert stays(cohort) == [
        (1, "untreated", 0, 2, "treated"),
        (1, "treated", 2, 7, "1"),
        (2, "untreated", 0, 0, "treated"),
        (2, "treated", 0, 3, "censored"),
        (3, "untreated", 0, 5, "treated"),
        (3, "treated", 5, 5, "2"),
    ]
    assert cohort.covariates["age"].tolist() == cohort.weights.tolist() == [50, 60, 70]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": [0, 1, 4, 0, 0, 5]}, "overlap.*1 subject: id 1 "),
        ({"start": [0, 3, 4, 0, 0, 5]}, "gap.*1 subject: id 1 "),
        ({"start": [0, 2, 4, 1, 0, 5]}, "starts after 0.*id 2 .*origin="),
        ({"stop": [2, 4, 3, 3, 5, 5]}, "comes before.*id 1 "),
        ({"event": [1, 0, 1, 0, 0, 1]}, "after an event.*id 1 "),
        ({"age": [50, 50, 50, 60, 70, 71]}, "'age' changes.*id 3.*time_varying="),
    ],
)
def test_intervals_that_the_model_cannot_express_are_named(changes, message):
    with pytest.raises(msi.DataError, match=message):
        msi.Cohort.from_intervals(intervals(**changes), covariates=["age"])


def test_the_id_may_be_the_index():
    indexed = msi.Cohort.from_intervals(intervals().set_index("id"))
    assert stays(indexed) == stays(msi.Cohort.from_intervals(intervals()))


def test_one_incomplete_row_drops_the_whole_subject():
    frame = intervals(age=[nan, 50, 50, 60, 70, 70])
    with pytest.warns(msi.DataWarning, match="Dropped 1 of 3 subjects"):
        cohort = msi.Cohort.from_intervals(frame, covariates=["age"], missing="drop")
    assert cohort.ids.tolist() == [2, 3]


MODEL = msi.MultistateModel(
    {
        "waiting": ["dead", "treated", "progressed"],
        "progressed": ["treated late", "dead"],
        "treated": ["dead"],
        "treated late": ["dead"],
    }
)
PATHS = [
    ("a", "waiting", 0, 1, "treated"),
    ("a", "treated", 1, 4, "dead"),
    ("b", "waiting", 0, 2, "progressed"),
    ("b", "progressed", 2, 2, "treated late"),
    ("b", "treated late", 2, 2, "dead"),
    ("c", "waiting", 0, 3, "censored"),
    ("d", "waiting", 0, 1, "progressed"),
    ("d", "progressed", 1, 5, "treated late"),
    ("d", "treated late", 5, 5, "censored"),
]


def transitions(*extra, without=None):
    rows = [(who, time, state) for who, _, _, time, state in PATHS if (who, state) != without]
    return pd.DataFrame([*rows, *extra][::-1], columns=["id", "time", "state"])


def test_transitions_in_any_order_give_the_paths():
    frame = transitions(("c", 0, "waiting"))
    assert stays(msi.Cohort.from_transitions(frame, MODEL)) == PATHS
    frame["state"] = frame["state"].str.upper().replace("CENSORED", "end")
    assert stays(msi.Cohort.from_transitions(frame, MODEL, censored="end")) == PATHS


def test_the_diagram_names_every_state():
    from matplotlib.figure import Figure

    axes = Figure().add_subplot()
    assert msi.Cohort.from_transitions(transitions(), MODEL).plot(axes) is axes
    words = " ".join(text.get_text() for text in axes.texts).split()
    assert {"waiting", "progressed", "treated", "late", "dead"} <= set(words)


def test_a_state_that_nobody_visits_has_no_stays():
    cohort = msi.Cohort.from_transitions(transitions().query("id == 'c'"), MODEL)
    assert stays(cohort) == [PATHS[5]]
    assert cohort.counts()["count"].sum() == 1
    assert len(cohort.counts()) == 11


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (transitions(("c", 1, "progresed")), "unknown state 'progresed'.*id 'c'.*'progressed'"),
        (transitions(("c", 1, "treated late")), "from 'waiting' to 'treated late'.*id 'c'"),
        (transitions(("a", 2, "treated")), "from 'treated' to 'treated'.*id 'a'.*repeated"),
        (transitions(("a", 9, "censored")), "after the end of follow-up.*id 'a'"),
        (transitions(("d", 2, "waiting")), "'waiting', is entered after time 0.*id 'd'"),
        (transitions(without=("d", "censored")), "no end.*id 'd'.*'censored'"),
    ],
)
def test_impossible_paths_are_named(frame, message):
    with pytest.raises(msi.DataError, match=message):
        msi.Cohort.from_transitions(frame, MODEL)


STATES = {"treated": "tx", "treated late": "tx", "progressed": "prog", "dead": ("time", "died")}


def wide(model=MODEL, states=STATES, unmodelled="error", **changes):
    columns = {"tx": [1, 2, nan, 5], "prog": [nan, 2, nan, 1], "time": [4, 2, 3, 5]}
    frame = pd.DataFrame(columns | {"died": [1, 1, 0, 0]} | changes, index=list("abcd"))
    return msi.Cohort.from_wide(frame, model, states=states, unmodelled=unmodelled)


def test_a_shared_column_follows_the_state_and_ties_lose_no_event():
    assert stays(wide()) == PATHS


def test_wide_ties_that_allow_either_order_follow_the_model():
    for first, second in ("xy", "yx"):
        model = msi.MultistateModel({"0": [first, second], "x": ["xy"], "y": ["yx"]})
        states = {"x": "tx", "yx": "tx", "y": "prog", "xy": "prog"}
        path = [row[4] for row in stays(wide(model, states)) if row[0] == "b"]
        assert path == [first, first + second]


def test_wide_causes_come_from_a_status_column():
    model = msi.MultistateModel.competing_risks(["x", "y"])
    states = {"treated": "tx", "x": ("time", "died", 1), "y": ("time", "died", 2)}
    ends = wide(model, states, died=[2, 1, 0, 1]).to_frame().groupby("id")["target"].last()
    assert ends.tolist() == ["y", "x", "censored", "x"]


def test_an_event_with_no_transition_is_refused_or_ignored_aloud():
    message = r"no transition from 'treated' .*'prog'.* row 'a' \(3\)"
    with pytest.raises(msi.DataError, match=message):
        wide(prog=[3, 2, nan, 1])
    with pytest.warns(msi.DataWarning, match=message):
        assert stays(wide(prog=[3, 2, nan, 1], unmodelled="ignore")) == PATHS


def test_a_death_is_never_ignored():
    model = msi.MultistateModel({"waiting": ["treated", "dead"], "treated": ["cured"]})
    states = {"treated": "tx", "cured": "prog", "dead": ("time", "died")}
    with pytest.raises(msi.DataError, match=r"no transition from 'treated' .*'died'"):
        wide(model, states, "ignore", prog=nan)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tx": [9, 2, nan, 5]}, "'tx' comes after the end of follow-up.*row 'a'"),
        ({"states": {"dead": "time"}}, "does not say which column"),
        ({"states": STATES | {"progressed": "tx"}}, "both come from column 'tx'"),
        ({"states": STATES | {"deed": "tx"}}, "Did you mean 'dead'"),
        ({"model": {"a": ["b"]}}, "must be a MultistateModel"),
    ],
)
def test_wide_mistakes_are_named(options, message):
    with pytest.raises(msi.DataError, match=message):
        wide(**options)
