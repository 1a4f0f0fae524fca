import codecs
import gzip
import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from msinterv.data import limits

pytestmark = pytest.mark.filterwarnings("error")

TABLE = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "start": pd.to_datetime(["1970-12-31", "1971-02-01", "1968-03-04", "1972-05-06"]),
        "treated": pd.to_datetime(["1971-01-02", None, "1968-03-04", None]),
        "site": ["Århus", "Köln; Süd, 2", "Århus", "Århus"],
        "age": [30.5, 1251.25, np.nan, -4.0],
    }
)
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")


def csv(**options):
    return TABLE.to_csv(**{"index": False, "lineterminator": "\n", **options})


def assert_is_the_table(frame):
    frame = frame.astype({"start": "datetime64[s]", "treated": "datetime64[s]"})
    expected = TABLE.astype({"start": "datetime64[s]", "treated": "datetime64[s]"})
    pd.testing.assert_frame_equal(frame, expected, check_dtype=False)
    assert frame["age"].dtype == float


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


FORMS = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "CRLF": csv(lineterminator="\r\n"),
    "CR": csv(lineterminator="\r"),
    "semicolons and decimal commas": csv(sep=";", decimal=","),
    "semicolons and points": csv(sep=";"),
    "quoted decimal commas": csv(decimal=","),
    "thousands": csv(sep=";", decimal=",").replace("1251", "1.251"),
    "declared separator": "sep=;\n" + csv(sep=";"),
    "all quoted": csv(quoting=1),
    "title": "Cohort, as of 2020\n\n" + CLEAN,
    "padded title": "Cohort;;;;\n;;;;\n" + csv(sep=";"),
    "empty rows": "\n" + CLEAN.replace("\n3,", "\n\n,,,,\n3,") + "\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n").replace("age,", "age"),
    "row names": csv(index=True),
    "row names with no header cell": csv(index=True, quoting=1).removeprefix('"",'),
    "write.table": csv(index=True, quoting=1, sep=" ").removeprefix('"" '),
    "spaces": csv(sep="|", na_rep="NA").replace("|", " | ").replace("\n", " \n"),
    **{f"missing as {word}": csv(na_rep=word) for word in ("NA", "N/A", ".", "n/a")},
    **{
        f"dates as {form}": csv(date_format=form)
        for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%d%b%Y:%H:%M:%S", "%B %d, %Y")
    },
    "zip": zipped({"export/cohort.csv": CLEAN, "__MACOSX/._cohort.csv": "", "README.txt": "Hi"}),
    "midnight": csv(date_format="%m/%d/%Y 12:00 AM"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_text_gives_the_clean_table(read, form):
    assert_is_the_table(read(FORMS[form]))


def test_a_code_page_is_read_and_named(read):
    with pytest.warns(msi.DataWarning, match="read as cp1252, which gives 'Århus'"):
        assert_is_the_table(read(CLEAN.encode("cp1252")))
    assert read("a,b\nŁódź,1\n".encode("cp1250"), encoding="cp1250")["a"][0] == "Łódź"


def test_a_stray_byte_among_utf_8_names_its_line(read):
    with pytest.raises(msi.DataError, match=r"line 3 has a byte that is not UTF-8.*K\ufffdln"):
        read(CLEAN.encode().replace("ö".encode(), b"\xf6"))
    joined = "a,b\nZürich,1\n".encode() + "Zürich,2\nGenève,3\n".encode("cp1252")
    with pytest.raises(msi.DataError, match=r"line 3 .*2 such bytes"):
        read(joined)


def test_an_archive_gives_any_format_and_a_choice_of_files(read, tmp_path):
    TABLE.to_excel(tmp_path / "a.xlsx", index=False, sheet_name="data")
    book = (tmp_path / "a.xlsx").read_bytes()
    assert_is_the_table(read(zipped({"a.xlsx": book}), "a.zip", sheet="data"))
    both = zipped({"visits.csv": "a,b\n1,2\n", "cohort.xlsx": book})
    with pytest.raises(msi.DataError, match=r"'visits.csv', 'cohort.xlsx'.*sheet="):
        read(both, "a.zip")
    assert_is_the_table(read(both, "a.zip", sheet="cohort.xlsx"))
    with pytest.raises(msi.DataError, match="another archive"):
        read(zipped({"b.zip": both}), "a.zip")
    with pytest.raises(msi.DataError, match="damaged"):
        read(both[:100], "a.zip")


def test_a_format_is_known_by_its_first_bytes_though_compressed(read, samples, tmp_path):
    for version in (114, 118):
        pd.DataFrame({"a": [1.5]}).to_stata(tmp_path / "a.dta", version=version, write_index=False)
        packed = gzip.compress((tmp_path / "a.dta").read_bytes())
        assert read(packed, "a.dta.gz").to_dict("list") == {"a": [1.5]}
    workspace = samples / "workspace.RData"
    assert read(workspace.read_bytes(), "saved").equals(msi.read_table(workspace))


@pytest.mark.parametrize("cell", ["#NULL!", "\\N", ".A", ".z"])
def test_each_programs_mark_for_a_missing_value_is_one(read, cell):
    frame = read(f"age,sex,id\n{cell},{cell},1\n50,f,2\n").drop(columns="id")
    assert frame.isna().to_numpy().tolist() == [[True, True], [False, False]]


def test_letter_case_in_labels_is_merged_aloud_unless_declared(read):
    text = "gene,n\nAA,1\nAA,01\nAa,2+\n"
    with pytest.warns(msi.DataWarning, match="'Aa' became 'AA'"):
        assert read(text, columns=["GENE"])["gene"].tolist() == ["AA"] * 3
    assert read(text, categorical=["gene", "n"]).to_numpy().T.tolist() == [
        ["AA", "AA", "Aa"],
        ["1", "01", "2+"],
    ]


def test_day_and_month_are_decided_by_the_whole_file(read):
    assert read("a,b\n01/02/1970,13/02/1970\n", columns=["a"])["a"][0].month == 2
    assert read("a,b\n01/02/1970,02/13/1970\n")["a"][0].month == 1
    assert read("a,b\n01/02/1970,1\n", day_first=True)["a"][0].month == 2
    assert read("a,b\n01/02/1970,1\n", day_first=False)["a"][0].month == 1


def test_an_open_mark_follows_the_option_or_the_other_columns(read):
    assert read("a;b\n1.234;1\n5;2\n", decimal=",")["a"].tolist() == [1234, 5]
    assert read("a;b\n1.234;1\n5;2\n", decimal=".")["a"].tolist() == [1.234, 5]
    assert read("a;b\n1.234;0,5\n5;2\n")["a"].tolist() == [1234, 5]
    assert read('a,b\n"1,234",0.5\n5,2\n')["a"].tolist() == [1234, 5]
    late = "a;b\n" + "5;2\n" * 300 + "1,234;0,5\n"
    assert read(late).iloc[-1].tolist() == [1.234, 0.5]


def test_long_ids_keep_every_digit(read):
    ids = ["90071992547409931", "90071992547409932"]
    assert read(f"id,b\n{ids[0]},1\n\n{ids[1]},2\n")["id"].tolist() == ids


@pytest.mark.parametrize("late", ["007", "3a", "1.10", "+7", " 07"])
@pytest.mark.parametrize("row", ["{},1\n", "1,{}\n"])
def test_an_odd_id_far_down_the_file_stays_as_written(read, row, late):
    text = row.format("id").replace("1", "x") + "".join(map(row.format, range(500)))
    assert read(text, text=["id"])["id"].tolist() == list(range(500))
    ids = read(text + row.format(late), text=["id"])["id"]
    assert ids.tolist() == [*map(str, range(500)), late.strip()]


def test_ids_and_codes_stay_as_written(read):
    text = "id,site,zip,case,n\n1,1.1,007,a,10\n\n3a,1.10,7,A,9\n"
    frame = read(text, text=["ID", "site", "zip", "case", "n"])
    assert frame.to_numpy().tolist() == [["1", "1.1", "007", "a", 10], ["3a", "1.10", "7", "A", 9]]
    assert frame["n"].dtype == np.int64


@pytest.mark.parametrize("error", [MemoryError(), pd.errors.ParserError("C error: out of memory")])
def test_a_file_too_large_for_memory_says_so(read, monkeypatch, error):
    def exhausted(*arguments, **options):
        raise error

    monkeypatch.setattr(pd, "read_csv", exhausted)
    with pytest.raises(msi.DataError, match=r"cohort\.csv: The file does not fit in memory"):
        read(CLEAN)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_is_refused_before_it_fills_the_memory(read, monkeypatch, pack):
    monkeypatch.setattr("msinterv.data.files._raw.total_memory", lambda: 10_000)
    with pytest.raises(msi.DataError, match="does not fit in memory"):
        read(pack(b"a,b\n" + b"1,2\n" * 2000))
    assert len(read(pack(b"a,b\n" + b"1,2\n" * 1000))) == 1000


SWAPPED = "a,b\n" + "".join(f"1970-0{n}-03,1\n" for n in range(1, 7)) + "25/03/1970,1\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n1,2\n3,4,5\n6,7\n", "Row 4 has 3 cells"),
        ("a,b\n1,x\n2,y\0\n", "Line 3 has a NUL"),
        ("id,age\n1,30,5\n2,40,25\n", "Row 2 has 3 cells"),
        ("a,b\n3,4,5\n1,2\n1,2\n6,7\n", "Row 2 has 3 cells"),
        ('a,b,c\n1,"x,3\n2,y,4\n3,z",5\n4,w,6\n', "quotation mark in row 2"),
        ("1,2\n3,4\n", "Add a header row"),
        ("a,b\n", "no rows"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "neither text"),
        (b"\xd0\xcf\x11\xe0", "Save it as plain xlsx"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:40], "damaged"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_what_is_wrong_or_open_is_named(read, content, message):
    with pytest.raises(msi.DataError, match=f"cohort.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n01/02/1970,1\n", "'01/02/1970' in column 'a'.*--day-first or --month-first"),
        ("a,b\n13/02/1970,02/13/1970\n", "dates disagree"),
        ("a,b\n13/02/70,1\n", "two-digit year"),
        ("a,b\n1970-02-28,1\n1970-02-30,1\n", r"'a'.*row 3 \('1970-02-30'\)"),
        (SWAPPED, "swapped day and month"),
        ("Title\n\na,b\n1,2\n\n3,unknown\n4,5\n", r"'b' holds numbers.*row 6 \('unknown'\)"),
        ("a,b\n" + "1,0\n" * 500 + "1,?\n", r"'b' holds numbers.*row 502 \('\?'\)"),
        ("a,b\n" + "1,never\n" * 9 + "1,3\n1,4\n", "'b' holds numbers.* 9 cells"),
        ("a;b\n1.234;1\n5;2\n", "thousands separator.*decimal="),
        ("a\tb\n1.234\t1\n5\t2\n", "thousands separator.*decimal="),
        ("a,b\n1,-\n2,-\n3,7\n", "'b' holds numbers.* 2 cells"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_what_is_wrong_or_open_in_a_named_column_is_an_error_at_once(read, content, message):
    with pytest.raises(msi.DataError, match=f"cohort.csv: .*{message}"):
        read(content, columns=["a", "b"])


def test_a_file_that_is_cut_short_is_noted(read):
    with pytest.warns(msi.DataWarning, match="fewer in 1 row, first in row 4"):
        read("a,b,c\n1,2,3\n4,5,6\n7,8")


def test_commas_in_quotes_do_not_hide_a_short_row(read):
    with pytest.warns(msi.DataWarning, match="first in row 3"):
        read('a,b,c\n1,"x, y",3\n4,z\n7,z,9\n')


def test_a_missing_file_suggests_its_neighbour(read, tmp_path):
    read(CLEAN)
    with pytest.raises(msi.DataError, match=r"Did you mean 'cohort\.csv'"):
        msi.read_table(tmp_path / "cohrt.csv")


def test_limits_apply_to_files_and_to_what_they_unpack_to(read, monkeypatch):
    with pytest.raises(msi.DataError, match="20,001 columns"):
        read(",".join(f"c{n}" for n in range(20_001)) + "\n" + "1," * 20_000 + "1\n")
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    large = CLEAN.encode() * 50
    for content in (large, gzip.compress(large), zipped({"a.csv": large})):
        with pytest.raises(msi.DataError, match="more than the limit"):
            read(content)


def write_r(frame, path):
    import rdata

    (rdata.write_rds if path.suffix == ".rds" else rdata.write_rda)(path, frame)


def write_with_pyreadstat(frame, path, **options):
    import pyreadstat

    writer = {".sav": "sav", ".dta": "dta", ".xpt": "xport"}[path.suffix]
    getattr(pyreadstat, f"write_{writer}")(frame, str(path), **options)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.xlsx", lambda path: TABLE.to_excel(path, index=False)),
        ("a.xlsx", lambda path: TABLE.to_excel(path, index=False, startrow=3, startcol=1)),
        ("a.xlsx", lambda path: TABLE.to_excel(path, index=False, na_rep="NA")),
        ("a.parquet", lambda path: TABLE.set_index("id").to_parquet(path)),
        ("a.dta", lambda path: TABLE.to_stata(path, write_index=False, version=118)),
        ("a.sav", lambda path: write_with_pyreadstat(TABLE, path)),
        ("a.xpt", lambda path: write_with_pyreadstat(TABLE, path)),
    ],
)
def test_every_format_gives_the_clean_table(tmp_path, name, write):
    write(tmp_path / name)
    assert_is_the_table(msi.read_table(tmp_path / name))


def test_one_of_several_tables_is_chosen_by_name(tmp_path):
    tables = {"one": pd.DataFrame({"a": [1.5]}), "two": pd.DataFrame({"a": [2.5]})}
    write_r(tables, tmp_path / "a.rda")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name, frame in tables.items():
            frame.to_excel(book, sheet_name=name, index=False)
    with pytest.raises(msi.DataError, match=r"'one', 'two'.*sheet="):
        msi.read_table(tmp_path / "a.rda")
    with pytest.warns(msi.DataWarning, match="'one' was read"):
        assert msi.read_table(tmp_path / "a.xlsx")["a"][0] == 1.5
    for name in ("a.rda", "a.xlsx"):
        assert msi.read_table(tmp_path / name, sheet="two")["a"][0] == 2.5


def test_a_cover_sheet_is_passed_over(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame(columns=["Exported today"]).to_excel(book, sheet_name="cover", index=False)
        TABLE.to_excel(book, sheet_name="data", index=False)
    with pytest.warns(msi.DataWarning, match="'data' was read"):
        assert_is_the_table(msi.read_table(tmp_path / "a.xlsx"))


def test_stray_text_in_a_workbook_names_the_cell(tmp_path):
    TABLE.assign(age=[1.234, "?", 3, 4]).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(msi.DataError, match=r"'age'.* 1 cell: row 3 \('\?'\)"):
        msi.read_table(tmp_path / "a.xlsx", columns=["age"])


@pytest.mark.parametrize(
    ("name", "library"),
    [("a.parquet", "pyarrow.parquet"), ("a.sas7bdat", "pyreadstat"), ("a.rds", "rdata")],
)
def test_a_damaged_file_and_a_missing_library_are_told_apart(read, monkeypatch, name, library):
    with pytest.raises(msi.DataError, match="damaged"):
        read(CLEAN, name)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(msi.DataError, match=f"pip install {library.partition('.')[0]}$"):
        read(CLEAN, name)
