import numpy as np
import pandas as pd
import pyreadstat
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("error")

DAY = pd.Timestamp("2020-04-01")
# Days to 1 April 2020 from 1 January 1960, and from 14 October 1582.
SAS, SPSS = 22006, 159781


@pytest.fixture
def saved(tmp_path):
    def saved(kind, columns, **options):
        getattr(pyreadstat, f"write_{kind}")(
            pd.DataFrame(columns), str(tmp_path / f"a.{kind}"), **options
        )
        return tmp_path / f"a.{kind}"

    return saved


@pytest.mark.parametrize(
    ("kind", "forms", "number", "expected"),
    [
        ("dta", "%td %tdDD/NN/CCYY %-tdMon_CCYY %d %dD_m_Y", SAS, DAY),
        ("dta", "%tc %tcDDmonCCYY_HH:MM", SAS * 864e5, DAY),
        ("dta", "%9.0g %ty", 2020, 2020),
        ("sav", "MOYR8 QYR8 WKYR10 EDATE10 DATETIME20", SPSS * 86400, DAY),
        ("sav", "TIME8 DTIME11", 36 * 3600, pd.Timedelta(hours=36)),
        ("sav", "WKDAY3 MONTH3 DOLLAR8", 4, 4),
        ("xport", "MONYY7. WORDDATE18. YYMMDDN8. E8601DA10. YEAR4. YYQ6.", SAS, DAY),
        ("xport", "DATETIME20. DTDATE9. E8601DT19. DATEAMPM22.", SAS * 86400, DAY),
        ("xport", "TIME8. HHMM5.", 36 * 3600, pd.Timedelta(hours=36)),
        ("xport", "BEST12. DAYSFMT8. YEARGRP4.", 4, 4),
    ],
)
def test_the_display_format_says_what_a_number_is(saved, kind, forms, number, expected):
    formats = {f"c{at}": form for at, form in enumerate(forms.split())}
    columns = {"id": [1.0, 2.0], **{name: [number, np.nan] for name in formats}}
    frame = msi.read_table(saved(kind, columns, variable_format=formats))[list(formats)]
    assert frame.iloc[0].tolist() == [expected] * len(formats)
    assert frame.iloc[1].isna().all()


@pytest.mark.parametrize(
    ("form", "number", "day"),
    [
        ("%tm", 723, "2020-04-01"),
        ("%tq", -1, "1959-10-01"),
        ("%th", 121, "2020-07-01"),
        ("%tw", 3121, "2020-01-08"),
    ],
)
def test_statas_periods_become_their_first_day_aloud(saved, form, number, day):
    path = saved("dta", {"a": [float(number)]}, variable_format={"a": form})
    with pytest.warns(msi.DataWarning, match="first day.*in days"):
        assert msi.read_table(path)["a"][0] == pd.Timestamp(day)


@pytest.mark.parametrize(
    ("form", "message"), [("%tbbank", "business calendar"), ("%td", "10,000 years")]
)
def test_a_format_that_gives_no_date_is_named_when_used(saved, form, message):
    columns = {"time": [1.0], "event": [1.0], "treatment_time": [np.nan], "odd": [1.9e12]}
    frame = msi.read_table(saved("dta", columns, variable_format={"odd": form}))
    assert len(msi.Cohort.from_frame(frame)) == 1
    with pytest.raises(msi.DataError, match=f"'odd'.*{message}"):
        msi.Cohort.from_frame(frame, time="odd")


def test_strings_stay_as_written_unless_they_are_dates_or_have_decimal_commas(saved):
    columns = {
        "code": ["01", "1", "3a"],
        "day": ["2020-04-01"] * 3,
        "weight": ["70,5", "81", ""],
    }
    frame = msi.read_table(saved("dta", columns))
    assert frame["code"].tolist() == columns["code"]
    assert frame.iloc[0].tolist() == ["01", DAY, 70.5]


def test_value_labels_become_categories_only_for_nominal_codes(saved):
    columns = {"stage": [3.0, 1, 2], "age": [50.0, 999, 60]}
    labels = {"stage": {1: "low", 2: "middle", 3: "high"}, "age": {999: "unknown"}}
    path = saved("sav", columns, variable_value_labels=labels)
    with pytest.warns(msi.DataWarning, match=r"'age'.*999 = unknown"):
        assert msi.read_table(path)["age"].tolist() == [50, 999, 60]
    stage = msi.read_table(path, columns=["stage"])["stage"]
    assert stage.tolist() == ["high", "low", "middle"]
    assert stage.cat.categories.tolist() == ["low", "middle", "high"]


@pytest.fixture
def coded(saved):
    def coded(*names):
        columns = {"time": [1.0, 2, 3], "event": [0.0, 1, 1], "treatment_time": [0.5, None, None]}
        labels = {"event": {code: name for code, name in enumerate(names) if name}}
        return msi.read_table(saved("sav", columns, variable_value_labels=labels))

    return coded


@pytest.mark.parametrize(
    "names",
    [
        ("Alive", "Dead"),
        ("No", "Yes"),
        ("still here", "gone"),
        ("Event-free", "Relapse"),
        ("Alive, no relapse", "Alive, relapse"),
        ("Censored", "Not censored"),
        ("Single", "Married"),
        (None, "Died"),
    ],
)
def test_an_indicator_coded_the_usual_way_stays_numbers(coded, names):
    assert coded(*names)["event"].tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    "names", [("Dead", "Alive"), ("Event", "Censored"), ("Relapse", "No event")]
)
def test_labels_overrule_codes_that_run_the_other_way(coded, names):
    with pytest.warns(msi.DataWarning, match="reverse of the usual"):
        frame = coded(*names)
    assert msi.Cohort.from_frame(frame).counts().query("target == 'event'")["count"].sum() == 1


@pytest.mark.parametrize(
    "names", [("Décédé", "Vivant"), ("Yes", "No"), (None, "Alive"), ("Relapse", "Disease-free")]
)
def test_reversed_labels_that_leave_censoring_open_are_quoted(coded, names):
    with pytest.warns(msi.DataWarning, match="reverse of the usual"):
        frame = coded(*names)
    with pytest.raises(msi.DataError, match=names[1]):
        msi.Cohort.from_frame(frame)


@pytest.mark.parametrize("where", ["value", "label"])
def test_a_transport_file_in_windows_1252_is_read_and_says_so(saved, where):
    texts = {"value": "Crohn's", "label": "Patient's"} | {where: "Crohn~s"}
    file = saved("xport", {"dx": [texts["value"], "none"]}, column_labels=[texts["label"]])
    file.write_bytes(file.read_bytes().replace(b"Crohn~s", b"Crohn\x92s"))
    with pytest.warns(msi.DataWarning, match="read as cp1252"):
        table = msi.read_table(file.rename(file.with_suffix(".xpt")))
    assert table["dx"].tolist() == [texts["value"].replace("~", "’"), "none"]
