import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("error")

nan = np.nan
STAYS = [
    ("untreated", 0, 0, "treated"),
    ("treated", 0, 5, "event"),
    ("untreated", 0, 0, "event"),
    ("untreated", 0, 3, "treated"),
    ("treated", 3, 3, "event"),
    ("untreated", 0, 8, "censored"),
    ("untreated", 0, 2, "treated"),
    ("treated", 2, 9, "censored"),
]


def table(**changes):
    """Treated at 0, dead at 0, treated and dead on one day, censored, treated and censored."""
    columns = {
        "id": list("abcde"),
        "time": [5, 0, 3, 8, 9],
        "event": [1, 1, 1, 0, 0],
        "treatment_time": [0, nan, 3, nan, 2],
        "age": [50.0, 61.5, 47.0, 58.0, 39.0],
    }
    return pd.DataFrame(columns | changes)


def stays(cohort):
    return list(cohort.to_frame().drop(columns="id").itertuples(index=False, name=None))


def read(options=None, **changes):
    return msi.Cohort.from_frame(table(**changes), **{"id": "id", **(options or {})})


def test_ties_and_time_zero_are_ordinary_stays():
    cohort = read()
    assert stays(cohort) == STAYS
    assert cohort.to_frame()["id"].tolist() == list("aabccdee")
    assert cohort.counts().to_numpy().tolist() == [
        ["untreated", "treated", 3],
        ["untreated", "event", 1],
        ["untreated", "censored", 1],
        ["treated", "event", 2],
        ["treated", "censored", 1],
    ]
    assert stays(pickle.loads(pickle.dumps(cohort))) == STAYS


@pytest.mark.parametrize("unit", [1e-9, 1, 3.15e7])
def test_times_that_differ_by_rounding_are_one_time(unit):
    frame = pd.DataFrame({"time": [0.3, 0.7], "event": 1, "treatment_time": [0.1 + 0.2, nan]})
    frame[["time", "treatment_time"]] *= unit
    _, entry, exit, _ = stays(msi.Cohort.from_frame(frame))[1]
    assert entry == exit == pytest.approx(0.3 * unit)


def test_single_precision_times_keep_their_decimal_value():
    cohort = read(time=np.array([5, 0.3, 3, 8, 9], dtype="float32"))
    assert stays(cohort)[2] == ("untreated", 0, 0.3, "event")


@pytest.mark.parametrize(
    "reshape",
    [
        lambda frame: frame.set_axis([7, 7, 3, 3, 1]),
        lambda frame: frame.set_axis(list("zyxwv")),
        lambda frame: frame.set_axis(pd.MultiIndex.from_product([["x"], range(5)])),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype(object),
        lambda frame: frame.rename(columns=lambda name: f" {name.upper()} "),
    ],
)
def test_index_dtypes_and_spelling_change_nothing(reshape):
    frame = reshape(table())
    before = frame.copy(deep=True)
    cohort = msi.Cohort.from_frame(frame, covariates=["age"])
    assert stays(cohort) == STAYS
    pd.testing.assert_frame_equal(cohort.covariates, table()[["age"]])
    pd.testing.assert_frame_equal(frame, before)


def test_later_edits_to_the_frame_do_not_reach_the_cohort():
    frame = table(w=2.0, id=[1, 2, 3, 4, 5]).astype({"time": float})
    cohort = msi.Cohort.from_frame(frame, id="id", covariates=["age"], weights="w")
    frame.loc[0, ["id", "time", "age", "w"]] = 99
    assert (cohort.ids[0], cohort.covariates["age"][0], cohort.weights[0]) == (1, 50, 2)
    assert stays(cohort) == STAYS


@pytest.mark.parametrize(
    ("event", "censored"),
    [
        ([1.0, 1.0, 1.0, 0.0, 0.0], None),
        ([True, True, True, False, False], None),
        (["yes", "Yes ", "Y", "no", "NO"], None),
        (["1", "1", "1.0", "0", "0"], None),
        (pd.Categorical(["dead", "dead", "dead", "alive", "alive"]), None),
        ([2, 2, 2, 1, 1], 1),
        ([2, 2, 2, 1, 1], "1"),
        ([0, 0, 0, 1, 1], 1),
        (["dead", "dead", "dead", "lost", "moved"], ["Lost", "moved"]),
    ],
)
def test_event_codings_agree(event, censored):
    assert stays(read({"censored": censored}, event=event)) == STAYS


def test_several_causes_give_competing_risks():
    assert read(event=[10, 2, 1, 0, 0]).model.absorbing == ("1", "2", "10")
    assert read({"censored": 0}, event=[2, 1, 1, 2, 2]).model.absorbing == ("1", "2")
    cohort = read(event=["relapse", "death", "death", "censored", "censored"])
    assert cohort.model == msi.MultistateModel.competing_risks(["death", "relapse"])
    assert [stay[3] for stay in stays(cohort)[1:5]] == ["relapse", "death", "treated", "death"]


@pytest.mark.parametrize("code", [0, 999, -1, np.inf, "time"])
def test_coded_untreated_need_the_indicator(code):
    frame = pd.concat([table(treated=[1, 0, 1, 0, 1])] * 4, ignore_index=True).drop(columns="id")
    frame["treatment_time"] = frame["treatment_time"].fillna(frame.get(code, code))
    with pytest.raises(msi.DataError, match="pass treated="):
        msi.Cohort.from_frame(frame, missing="drop")
    assert stays(msi.Cohort.from_frame(frame, treated="treated")) == STAYS * 4


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({}, {"time": [5, nan, 3, nan, 9]}, "'time'.*missing.* 2 subjects: id 'b', id 'd'.*drop"),
        ({}, {"time": [5, -1, 3, 8, 9]}, r"'time'.*negative.*id 'b' \(-1\)"),
        ({}, {"time": [5, np.inf, 3, 8, 9]}, "'time' is infinite.*id 'b'"),
        ({}, {"time": [5, "?", 3, 8, 9]}, r"'time' must hold numbers.*id 'b' \('\?'\)"),
        ({}, {"event": [1, None, 1, 0, 0]}, "'event' is missing.*id 'b'"),
        ({}, {"event": [2, 2, 2, 1, 1]}, "ambiguous.*censored=1"),
        ({}, {"event": [1, 0.5, 1, 0, 0]}, "fractional.*id 'b'"),
        ({}, {"event": list("AABBB")}, "'A', 'B'.*censored="),
        ({"censored": "lots"}, {"event": ["dead"] * 4 + ["lost"]}, "Did you mean 'lost'"),
        ({}, {"treatment_time": [6, nan, 3, nan, 2]}, "after the end.*id 'a'.*treated="),
        ({}, {"treatment_time": 0}, "every subject is treated.*treated="),
        ({"treated": "t"}, {"t": [1, 1, 1, 0, 1]}, "'treatment_time'.*missing.*id 'b'"),
        ({"treated": "t"}, {"t": [1, 2, 1, 0, 1]}, "'t' must be 0/1.*id 'b'"),
        ({}, {"id": list("abcdb")}, "repeats the id for 1 subject: id 'b'"),
        ({}, {"id": ["a", None, "c", "d", "e"]}, "no id for 1 row: row 1"),
        ({"time": "tim"}, {}, "Did you mean 'time'"),
        ({"missing": "ignore"}, {}, "'error', 'drop' or 'impute'"),
        ({"weights": "w"}, {"w": [1, 0, 1, 1, 1]}, "'w' is not a positive.*id 'b'.*leave them out"),
        ({"cluster": "c"}, {"c": 1}, "one cluster"),
        ({"covariates": ["age"]}, {"age": [1, 2, nan, 4, 5]}, "'age' is missing.*id 'c'"),
        ({"covariates": ["age"]}, {"age": ["1", "2", "?", "4", "5"]}, "has text.*id 'c'"),
        ({"covariates": ["age", "age"]}, {}, "already listed"),
        ({"covariates": ["id"]}, {}, "'id' cannot be a baseline covariate"),
        ({"covariates": ["event"]}, {}, "'event' cannot be a baseline covariate"),
        ({"covariates": ["entry_time"]}, {"entry_time": 1}, "Rename"),
        ({"covariates": ["time"], "time": "age"}, {}, "Rename"),
        ({"covariates": ["d"]}, {"d": pd.Timestamp("2020")}, "holds dates"),
        ({}, {"time": pd.Timestamp("2020")}, "holds dates. Pass origin="),
        ({"origin": "d"}, {"d": pd.Timestamp("2020")}, "holds dates, but column 'time'"),
    ],
)
def test_bad_data_is_named(options, changes, message):
    with pytest.raises(msi.DataError, match=message):
        read(options, **changes)


def test_dropping_is_reported_and_leaves_no_trace_of_the_dropped():
    extra = table(time=[nan, -1, 4, 4, 4], event=[1, 1, 2, None, 1], site=["x"] * 4 + [None])
    extra.loc[2, "age"] = nan
    frame = pd.concat([extra, table(site=list("ababa"))], ignore_index=True)
    with pytest.warns(msi.DataWarning, match="Dropped 5 of 10 subjects") as caught:
        cohort = msi.Cohort.from_frame(frame, covariates=["age", "site"], missing="drop")
    assert caught[0].filename == __file__
    assert cohort.notes == (str(caught[0].message),)
    assert stays(cohort) == STAYS
    assert cohort.ids.tolist() == [5, 6, 7, 8, 9]
    assert cohort.covariates["site"].cat.categories.tolist() == ["a", "b"]


def test_covariates_become_floats_and_categories():
    stage = pd.Categorical(["hi", "lo", "hi", "lo", "lo"], categories=["lo", "mid", "hi"])
    cohort = read(
        {"covariates": ["n", "late", "site é.1", "stage"], "cluster": "site é.1"},
        n=[1, 2, 3, 4, 5],
        late=[True, False, True, True, False],
        stage=stage,
        **{"site é.1": list("zazab")},
    )
    matrix, names = msi.design_matrix(cohort.covariates)
    assert names == ["n", "late[True]", "site é.1[b]", "site é.1[z]", "stage[hi]"]
    assert matrix[0].tolist() == [1, 1, 0, 1, 1]
    assert cohort.clusters.tolist() == [2, 0, 2, 0, 1]


def many(**columns):
    return pd.concat([table()] * 10, ignore_index=True).drop(columns="id").assign(**columns)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"P{n}" for n in range(50)], "'x' has 50 levels.*If it is an id"),
        ([f"{n % 20} kg" for n in range(50)], "'x' holds numbers with a unit"),
        ([f"{n % 20},5" for n in range(50)], "decimal comma"),
    ],
)
def test_ids_and_quantities_do_not_become_categories(values, message):
    with pytest.raises(msi.DataError, match=message):
        msi.Cohort.from_frame(many(x=values), covariates=["x"])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (range(100, 150), "looks like an id"),
        ("same", "is constant"),
        (["m", "M"] * 25, "differ only in letter case"),
        (["1.5", "2.5"] * 25, "used as a number"),
    ],
)
def test_doubtful_covariates_are_named(values, message):
    with pytest.warns(msi.DataWarning, match=f"'x'.*{message}"):
        msi.Cohort.from_frame(many(x=values), covariates=["x"])


def test_limits_refuse_quickly():
    frame = pd.concat([table()] * 2000, ignore_index=True).assign(x=np.arange(10_000) % 2001)
    with pytest.raises(msi.DataError, match=r"2,001 levels.*limit is 2,000"):
        msi.Cohort.from_frame(frame.astype({"x": "category"}), covariates=["x"])
    with pytest.raises(msi.DataError, match="more than 5,000 columns"):
        msi.Cohort.from_frame(frame, covariates=range(5001))
    with pytest.raises(msi.DataError, match="limit is 50 causes"):
        msi.Cohort.from_frame(frame, event="x")


@pytest.mark.parametrize(
    "write",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.astype("datetime64[s]"),
        lambda dates: dates.astype("timestamp[us][pyarrow]"),
        lambda dates: dates.astype("timestamp[us][pyarrow]").astype("date32[pyarrow]"),
        lambda dates: dates.dt.tz_localize("Europe/Copenhagen"),
        lambda dates: dates.dt.strftime("%Y-%m-%d"),
        lambda dates: dates.dt.strftime("%d/%m/%Y"),
        lambda dates: dates.dt.strftime("%Y%m%d").astype(float),
        lambda dates: (dates - pd.Timestamp("1960")).dt.days,
    ],
)
def test_dates_become_days_since_the_origin(write):
    # Follow-up spans a month's end and the change to summer time.
    frame = table(start=datetime.datetime(2021, 3, 26))
    for name in ("time", "treatment_time"):
        frame[name] = write(frame["start"] + pd.to_timedelta(frame[name], unit="D"))
    frame["start"] = write(frame["start"])
    assert stays(msi.Cohort.from_frame(frame, origin="start")) == STAYS


def test_time_spans_become_days():
    spans = {name: pd.to_timedelta(table()[name] * 24, "h") for name in ("time", "treatment_time")}
    assert stays(read(**spans)) == STAYS
    with pytest.raises(msi.DataError, match="no common unit"):
        read(time=spans["time"])


def test_display_has_the_counts_and_escapes_labels():
    cohort = read({"covariates": ["<i>"]}, event=["<b>", "x", "x", "no", "no"], **{"<i>": 1.0})
    assert "5 subjects" in repr(cohort)
    assert ["untreated", "->", "treated", "3"] in [row.split() for row in repr(cohort).split("\n")]
    page = cohort._repr_html_()
    assert "&lt;b&gt;" in page and "&lt;i&gt;" in page
    assert "<b>" not in page and "<i>" not in page
