"""Dates, from the file to the times of follow-up."""

import datetime
import io

import pandas as pd
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*every subject is treated")


@pytest.fixture(params=["read_table", "read_csv"])
def follow_up(request, read):
    """The time at which each stay ends, whoever read the rows of start, treatment and end."""

    def follow_up(*rows):
        text = "start;tx;end;event\n" + "".join(f"{row};1\n" for row in rows)
        ours = request.param == "read_table"
        return ends(read(text) if ours else pd.read_csv(io.StringIO(text), sep=";"))

    return follow_up


def ends(frame):
    cohort = msi.Cohort.from_frame(frame, origin="start", time="end", treatment_time="tx")
    return cohort.to_frame()["exit"].tolist()


@pytest.mark.parametrize(
    "row",
    [
        "01. März 2020;11. Mrz. 2020;24. Dez. 2020",
        "1er mars 2020;11 mars 2020;24 déc. 2020",
        "1 de marzo de 2020;11-mar-2020;24 dic 2020",
        "1 maart 2020;11 mrt 2020;24 december 2020",
        "1st March 2020;11th of March 2020;December 24th, 2020",
        "Sunday, March 1, 2020;Wed 11 Mar 2020;2020-Dec-24",
        "20200301;20200311;20201224",
    ],
)
def test_months_are_read_in_several_languages_and_styles(follow_up, row):
    assert follow_up(row) == [10, 298]


def test_june_and_july_are_told_apart_in_french(follow_up):
    assert follow_up("1 juin 2020;1 juil. 2020;1 août 2020") == [30, 61]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["201911;;202001", "201912;202001;202002"], "YYYYMM, such as 201911"),
        (["01.2020;;03.2020", "02.2020;05.2020;10.2021"], r"MM\.YYYY, such as 01\.2020"),
        (["2019.11;;2020.01", "2019.12;2020.02;2020.10"], r"YYYY\.MM, such as 2019\.11"),
        (["112019;;012020", "122019;012020;022020"], "MMYYYY, such as 012020"),
        (["01022020;;15032020", "13022020;;24122020"], "DDMMYYYY.*such as 01022020"),
        (["191115;;200103", "191201;200105;200228"], "YYMMDD, such as 191115"),
        (["151195;;030196", "011295;050196;280296"], "DDMMYY.*such as 011295"),
        (["201950;;202003", "201952;202001;202020"], "YYYYWW, such as 201950"),
        (["2019350;;2020003"], "YYYYDDD, such as 2019350"),
        ([f"{year}1;{year}3;{year + 1}2" for year in range(2010, 2014)], "YYYYQ, such as 20101"),
        (["201912310800;;202001011730"], "YYYYMMDDhhmm, such as 201912310800"),
        (["20191231080000;;20200101173000"], "YYYYMMDDhhmmss, such as 20191231080000"),
        (["31.12.2019 08.00;;01.01.2020 17.30"], "cannot be read, such as '01.01.2020 17.30'"),
        (["2019-11;;2020-01"], "no day, such as '2020-01'"),
        (["11/2019;;01/2020"], "no day, such as '01/2020'"),
        (["Nov 2019;;Jan 2020"], "no day, such as 'Jan 2020'"),
        (["1 lipca 2020;;5 grudnia 2020"], "cannot be read, such as '5 grudnia 2020'"),
    ],
)
def test_a_form_that_cannot_be_subtracted_is_named_beside_one_that_can(follow_up, rows, message):
    with pytest.raises(msi.DataError, match=f"{message}.*1970-12-31"):
        follow_up(*rows)


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("2019.5;2019.75;2021", [0.25, 1.5]),
        ("21950;21960;22050", [10, 100]),
        ("2001;2003;2010", [2, 9]),
        ("1.25;2.5;11.25", [1.25, 10]),
    ],
)
def test_years_day_numbers_and_ages_are_still_subtracted(follow_up, row, expected):
    assert follow_up(row) == expected


@pytest.mark.parametrize(
    ("row", "days"),
    [
        ("2020-01-15T00:00:00+01:00;;2020-04-14T00:00:00+02:00", 90),
        ("2020-09-01T08:00:00-04:00;;2020-11-30T08:00:00-05:00", 90),
        ("2020-01-15T00:00:00Z;;2020-04-14T00:00:00+01:00", 90),
        ("2020-01-15T12:00:00+01:00;;2020-01-16T12:00:00-05:00", 1.25),
        ("2020-01-15T11:00:00Z;;2020-01-16T12:00:00+01:00", 1),
    ],
)
def test_summer_time_is_ignored_and_another_zone_is_not(follow_up, row, days):
    assert follow_up(row) == [days]


def test_python_datetimes_with_several_offsets_are_read_alike():
    def parsed(*texts):
        return pd.Series([*map(datetime.datetime.fromisoformat, texts)], dtype=object)

    start = parsed("2020-01-15T00:00+01:00", "2020-09-01T00:00+02:00")
    end = parsed("2020-04-14T00:00+02:00", "2020-11-30T00:00+01:00")
    assert ends(pd.DataFrame({"start": start, "end": end, "tx": None, "event": 1})) == [90, 90]


@pytest.mark.parametrize("none", ["9999-12-31", "31.12.2999", "0001-01-01", "9999-09-09"])
def test_a_placeholder_is_no_date_and_the_user_is_told(follow_up, none):
    with pytest.warns(msi.DataWarning, match="'tx' has a placeholder.* 1 subject"):
        times = follow_up(f"2020-01-01;{none};2020-01-31", "2020-01-01;2020-01-03;2020-01-05")
    assert times == [30, 2, 4]
    with pytest.raises(msi.DataError, match=f"'end' gives no time.*{none.strip('0')[-4:]}"):
        follow_up(f"2020-01-01;;{none}", "2020-01-01;2020-01-03;2020-01-05")


def test_a_placeholder_among_compact_dates_is_no_date(follow_up):
    with pytest.warns(msi.DataWarning, match="placeholder"):
        assert follow_up("20200101;99991231;20200131", "20200101;20200103;20200105") == [30, 2, 4]


def test_a_mistyped_year_is_no_placeholder(follow_up):
    with pytest.raises(msi.DataError, match="3020-01-17"):
        follow_up("2020-01-01;3020-01-17;2020-01-31", "2020-01-01;2020-01-03;2020-01-05")


@pytest.mark.parametrize(
    ("start", "message"),
    [("1900-01-01", "unknown one"), ("1970-01-01", "unknown one"), ("1020-01-15", "115 years")],
)
def test_an_origin_that_is_hardly_real_is_noted(follow_up, start, message):
    with pytest.warns(msi.DataWarning, match=f"{message}.* 1 subject.*{start}"):
        follow_up(f"{start};;2020-03-01", "2020-02-01;2020-02-20;2020-06-30")


def test_the_same_day_among_its_neighbours_is_not_noted(follow_up):
    assert follow_up("1970-01-01;;1970-01-31", "1969-05-01;1969-05-03;1969-05-05") == [30, 2, 4]


@pytest.mark.parametrize(
    "rows",
    [
        ["2020-01-01;0000-00-00;2020-01-31", "2020-01-01;2020-01-03;2020-01-05"],
        ["01.01.2020;00.00.0000;31.01.2020", "01.01.2020;03.01.2020;05.01.2020"],
        ["20200101;0;20200131", "20200101;20200103;20200105"],
    ],
)
def test_a_date_of_zeros_is_no_date(follow_up, rows):
    with pytest.warns(msi.DataWarning, match="placeholder"):
        assert follow_up(*rows) == [30, 2, 4]


def test_compact_dates_go_with_other_dates_and_need_an_origin(follow_up):
    assert follow_up("2020-01-01;20200103;20200201") == [2, 31]
    frame = pd.DataFrame({"time": [20200131, 20200201], "event": 1, "treatment_time": None})
    with pytest.raises(msi.DataError, match=r"'time' holds dates\. Pass origin="):
        msi.Cohort.from_frame(frame.astype(float))
    seconds = frame.assign(time=[20200131, 86400]).astype(float)
    assert msi.Cohort.from_frame(seconds).to_frame()["exit"].tolist() == [20200131, 86400]


def test_local_midnights_that_were_written_in_utc_are_whole_days_apart(follow_up):
    with pytest.warns(msi.DataWarning, match="rounded to whole days"):
        assert follow_up("2020-01-14T23:00:00Z;;2020-04-13T22:00:00Z") == [90]
