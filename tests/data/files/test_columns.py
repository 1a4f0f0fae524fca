"""Codes stay as they are written, and a column is at fault only when it is used."""

import pickle

import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("error")


def beside(*cells, name="x", separator=","):
    rows = [(at + 1, at % 2, "" if at else 0.5, cell) for at, cell in enumerate(cells)]
    rows = [("time", "event", "treatment_time", name), *rows]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    "cells",
    [("0", "1", "?"), ('"30,5"', '"41,25"', "?"), ("2020-01-15 10:22:01", "2020-03-13", "?")],
)
@pytest.mark.parametrize("role", ["covariates", "time", "event", "weights", "treated", "origin"])
def test_stray_text_is_refused_in_any_role_and_harmless_in_none(read, cells, role):
    frame = read(beside(*cells))
    assert len(msi.Cohort.from_frame(frame)) == 3
    with pytest.raises(msi.DataError, match=r"cohort.csv: Column 'x'.*row 4 \('\?'\)"):
        msi.Cohort.from_frame(frame, **{role: "x"})


def test_the_fault_follows_the_cell_and_goes_with_it(read):
    frame = read(beside('"30,5"', "", '"1.041,25"', "?", "7")).dropna(subset="x")
    moved = pickle.loads(pickle.dumps(frame)).rename(columns={"x": "age"}).merge(frame[["time"]])
    with pytest.raises(msi.DataError, match="holds numbers, but has other text"):
        msi.Cohort.from_frame(moved, covariates=["age"])
    cohort = msi.Cohort.from_frame(moved[moved["age"] != "?"], time="age")
    assert set(cohort.to_frame()["exit"]) == {0.5, 30.5, 1041.25, 7}


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("01/02/1970", "03/04/1970"), "--day-first"),
        (("13/02/70", "14/02/70"), "two-digit year"),
        (("1.234", "5"), "decimal="),
    ],
)
def test_an_open_reading_is_a_warning_until_the_column_is_used(read, cells, message):
    with pytest.warns(msi.DataWarning, match=f"Left as text.*'x'.*{message}"):
        frame = read(beside(*cells, separator="\t").replace("0.5", "1"))
    assert len(msi.Cohort.from_frame(frame)) == 2
    with pytest.raises(msi.DataError, match=message):
        msi.Cohort.from_frame(frame, covariates=["x"])


def test_ids_with_a_letter_serve_as_ids_and_clusters_but_not_as_numbers(read):
    frame = read(beside("1", "2", "3a"))
    assert len(msi.Cohort.from_frame(frame, id="x", cluster="x")) == 3
    for role in ("covariates", "time", "weights"):
        with pytest.raises(msi.DataError, match=r"'x'.*'3a'"):
            msi.Cohort.from_frame(frame, **{role: "x"})


def test_a_name_or_quotation_marks_show_that_numbers_are_codes(read):
    assert read(beside("1.1", "1.10", name="site"))["site"].tolist() == ["1.1", "1.10"]
    assert read(beside("007", "7", name="Patient ID"))["Patient ID"].tolist() == ["007", "7"]
    assert read(beside('"01"', '"10"'))["x"].tolist() == ["01", "10"]
    assert read('"a","b"\n"01","2"\n"10","3"\n')["a"].tolist() == [1, 10]
    assert read(beside("01", "2", "2.0"))["x"].tolist() == [1, 2, 2]


def test_other_numbers_that_merge_are_noted(read):
    with pytest.warns(msi.DataWarning, match=r"1\.1 and 1\.10.*text=\['x'\]"):
        assert read(beside("1.1", "1.10"))["x"].tolist() == [1.1, 1.1]
