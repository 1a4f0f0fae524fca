import io
import zipfile

import openpyxl
import pandas as pd
import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("error")


def workbook(*rows, value=b"<v/>"):
    """A workbook, with `value` as what is saved for each of its formulas."""
    book, written, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(written)
    with zipfile.ZipFile(written) as source, zipfile.ZipFile(edited, "w") as target:
        for name in source.namelist():
            part = source.read(name).replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
            if value == b"text":
                part = part.replace(b"><f>", b' t="str"><f>')
            target.writestr(name, part if value == b"text" else part.replace(b"<v/>", value))
    return edited.getvalue()


FORMULAS = [["a", "b"], [1, "=A2+1"], [2, 5], [3, "=A4-1"]]


@pytest.mark.parametrize("value", [b"<v/>", b"", b"<v>0</v>"])
def test_formulas_that_were_never_worked_out_are_noted_where_they_are_read(read, value):
    content = workbook(*FORMULAS, value=value)
    with pytest.warns(msi.DataWarning, match="'b' has 2 formulas with no saved value.* row 2"):
        assert read(content, "a.xlsx")["b"].isna().tolist() == [True, False, True]
    assert read(content, "a.xlsx", columns=["a"])["a"].tolist() == [1, 2, 3]


def test_formulas_with_a_saved_number_or_empty_text_need_no_warning(read):
    assert read(workbook(*FORMULAS, value=b"<v>2</v>"), "a.xlsx")["b"].tolist() == [2, 5, 2]
    assert read(workbook(*FORMULAS, value=b"text"), "a.xlsx")["b"].count() == 1


def test_text_cells_are_numbers_unless_they_have_zeros_in_front(read):
    frame = read(workbook(["a", "b"], ["01", "1"], ["10", "10"]), "a.xlsx")
    assert frame.to_numpy().tolist() == [["01", 1], ["10", 10]]


def test_a_sheet_loses_its_row_of_units_and_its_total(read):
    rows = [["id", "time", "age"], [None, "days", "years"], [1, 5, 50], [2, 8, 61]]
    with pytest.warns(msi.DataWarning, match="left out") as caught:
        frame = read(workbook(*rows, ["Total", 13, 111]), "a.xlsx")
    assert frame.to_numpy().tolist() == rows[2:]
    assert len(caught) == 2


def test_an_old_workbook_is_read(samples):
    with pytest.warns(msi.DataWarning, match="'data' was read"):
        frame = msi.read_table(samples / "old.xls")
    assert frame.to_dict("list") == {
        "id": [1, 2],
        "start": [pd.Timestamp("1970-12-31"), pd.NaT],
        "age": [30.5, 41],
        "dead": [True, False],
    }
